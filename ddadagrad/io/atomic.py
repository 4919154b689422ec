"""Write files whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from ddadagrad.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into an InputError that names the file."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot write {path}: {reason}") from None


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def real(path: Path) -> Path:
    """Follow links. Unlike `Path.resolve`, this does not raise if they form a loop."""
    return Path(os.path.realpath(path))


class Drafts:
    """Files that wait in a hidden folder beside their places, and then take them all together."""

    def __init__(self) -> None:
        self._folders: dict[Path, Path] = {}
        self._drafts: dict[Path, Path] = {}

    def _hidden(self, path: Path, kind: str) -> Path:
        # A rename cannot cross file systems, so each folder of results gets its own hidden one.
        if path.parent not in self._folders:
            name = tempfile.mkdtemp(prefix=".ddadagrad-", dir=path.parent)
            self._folders[path.parent] = Path(name)
        (folder := self._folders[path.parent] / kind).mkdir(exist_ok=True)
        return folder / path.name

    def add(self, path: Path) -> Path:
        """Return where to write what will replace `path`. Add a file that lists others last."""
        with writing(path):
            self._drafts[path] = self._hidden(path, "new")
        return self._drafts[path]

    def publish(self, obsolete: Sequence[Path] = ()) -> None:
        """Put the drafts in place and remove the `obsolete` files; on failure, change nothing."""
        for path, draft in self._drafts.items():
            with writing(path):
                sync(draft)
        *listed, last = self._drafts
        old = [path for path in (*obsolete, *listed) if os.path.lexists(path)]
        # The file that lists the others leaves first and arrives last. Thus even a process that
        # is killed between two renames leaves no list that names the files of two runs.
        if old and os.path.lexists(last):
            old.insert(0, last)
        with writing(last):
            moves = [(path, self._hidden(path, "old")) for path in old]
            self._move([*moves, *((draft, path) for path, draft in self._drafts.items())])
        self.close()

    def _move(self, moves: Sequence[tuple[Path, Path]]) -> None:
        done = []
        try:
            for source, target in moves:
                source.replace(target)
                done.append((source, target))
        except BaseException:
            # Should the way back fail too, the hidden folders hold the only copy, and must stay.
            folders, self._folders = self._folders, {}
            for source, target in reversed(done):
                target.replace(source)
            self._folders = folders
            raise

    def close(self) -> None:
        """Drop whatever was not published."""
        for folder in self._folders.values():
            shutil.rmtree(folder, ignore_errors=True)
        self._folders, self._drafts = {}, {}


def check_target(path: Path) -> None:
    """Refuse a path that could not be written, so that no solve is wasted on it."""
    with closing(Drafts()) as drafts:
        draft = drafts.add(real(path))
        with writing(path):
            draft.touch()
            if path.exists() and not path.is_file():
                raise InputError(f"cannot write {path}: it exists, and is not a plain file")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to. On success it replaces `path`."""
    path = real(path)
    with closing(Drafts()) as drafts, writing(path):
        yield drafts.add(path)
        drafts.publish()
