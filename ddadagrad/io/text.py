"""Read files as editors on any system save them."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ddadagrad.errors import InputError

_NOTED: ContextVar[set[Path] | None] = ContextVar("noted", default=None)


@contextmanager
def noting_files() -> Iterator[set[Path]]:
    """Collect the files that are read within a block, since a mesh may be made of several."""
    files: set[Path] = set()
    token = _NOTED.set(files)
    try:
        yield files
    finally:
        _NOTED.reset(token)
        if (outer := _NOTED.get()) is not None:
            outer |= files


def note_file(path: Path) -> None:
    """Tell `noting_files` of a file that is about to be read."""
    if (files := _NOTED.get()) is not None:
        files.add(path.resolve())


def read_bytes(path: Path, what: str) -> bytes:
    """Return a file's content, or refuse with the system's reason."""
    note_file(path)
    try:
        if path.is_char_device():
            raise InputError(f"cannot read the {what} {path}: it is a device")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None


def printable(text: str, encoding: str = "utf-8") -> str:
    """Escape what an encoding lacks, such as the bytes of a file's name that are not UTF-8."""
    return text.encode(encoding, "backslashreplace").decode(encoding)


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
