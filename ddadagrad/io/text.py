"""Read files as editors on any system save them."""

import codecs
from pathlib import Path

from ddadagrad.errors import InputError


def read_bytes(path: Path, what: str) -> bytes:
    """Return a file's content, or refuse with the system's reason."""
    try:
        if path.is_char_device():
            raise InputError(f"cannot read the {what} {path}: it is a device")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None


def decoded(content: bytes) -> str:
    """Decode UTF-8, UTF-16 or Windows-1252; drop a byte-order mark; end lines with a line feed."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", errors="replace")
    elif b"\0" in content[:2]:
        text = content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
