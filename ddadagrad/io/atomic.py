"""Write a file whole or not at all."""

import os
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from ddadagrad.errors import InputError, unknown_name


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


@contextmanager
def _draft_folder(path: Path) -> Iterator[Path]:
    with writing(path), tempfile.TemporaryDirectory(prefix=".ddadagrad-", dir=path.parent) as name:
        yield Path(name)


def check_target(path: Path, suffixes: Collection[str] | None = None) -> None:
    """Refuse a path that could not be written, so that no solve is wasted on it."""
    if suffixes is not None and path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: {unknown_name('extension', path.suffix, suffixes)}")
    with _draft_folder(path.resolve()):
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it exists, and is not a plain file")


def check_targets(files: Mapping[str, Path], targets: Mapping[str, Collection[str] | None]) -> None:
    """Check those of a run's files that it will write, and that none of them is another."""
    for role in filter(files.__contains__, targets):
        check_target(files[role], targets[role])
        for other, path in files.items():
            if other != role and path.resolve() == files[role].resolve():
                raise InputError(f"the {role} would overwrite the {other} file {path}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to. On success it replaces `path`, after any files beside it do."""
    path = path.resolve()
    with _draft_folder(path) as folder:
        draft = folder / path.name
        yield draft
        written = sorted(folder.iterdir(), key=draft.__eq__)
        for file in written:
            sync(file)
        for file in written:
            file.replace(path.parent / file.name)
