"""The text of a deck, with the files that it includes written out in their places."""

import re
from pathlib import Path

from ddadagrad.errors import InputError
from ddadagrad.io.text import decoded, read_bytes

_DEEPEST, _MOST_FILES, _MOST_REPEATED_BYTES = 20, 10_000, 2**28


class Includes:
    """`statement` matches a whole line that includes a file, and its group 1 the file's name."""

    def __init__(self, path: Path, statement: re.Pattern[str]) -> None:
        self._main, self._statement = path, statement
        self._seen: set[Path] = set()
        self._files = 0
        self._repeated = 0

    def _find(self, name: str, beside: Path) -> Path:
        name = name.strip().strip("\"'").replace("\\", "/").replace("\0", "")[:1000]
        try:
            for folder in self._main.parent, beside.parent:
                path = folder / name
                if not path.exists() and path.parent.is_dir():  # decks from Windows ignore case
                    alike = (
                        p for p in path.parent.iterdir() if p.name.lower() == path.name.lower()
                    )
                    path = next(alike, path)
                if path.is_file():
                    return path.resolve()
        except OSError as error:
            raise InputError(f"it includes {name!r}: {error.strerror}") from None
        raise InputError(f"it includes {name!r}, which is not a file beside it")

    def text_of(self, name: str, within: tuple[Path, ...] = ()) -> str:
        """Return an included file's text."""
        path = self._find(name, within[-1] if within else self._main)
        if path in (self._main.resolve(), *within):
            raise InputError(f"{path.name} includes itself")
        content = read_bytes(path, "included file")
        self._repeated += len(content) * (path in self._seen)
        self._seen.add(path)
        self._files += 1
        if (
            len(within) >= _DEEPEST
            or self._files > _MOST_FILES
            or self._repeated > _MOST_REPEATED_BYTES
        ):
            raise InputError(
                f"its includes go beyond {_DEEPEST} levels, {_MOST_FILES:,} files, "
                "or 256 MiB of repeats"
            )
        return self.expanded(content, (*within, path))

    def expanded(self, content: bytes, within: tuple[Path, ...] = ()) -> str:
        """Decode a file, and replace each statement by its file's text."""
        return self._statement.sub(lambda found: self.text_of(found[1], within), decoded(content))
