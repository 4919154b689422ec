"""Write VTK's parallel unstructured grid: a .vtu from each rank, and a .pvtu that lists them.

Pieces never overwrite older ones, since each save has a number of its own in their names. The one
rename of the .pvtu thus changes the whole result, and only then are the older pieces removed.
"""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ddadagrad.errors import InputError
from ddadagrad.io.atomic import replacing, sync, writing
from ddadagrad.io.result_file import pvtu_text, write_vtu
from ddadagrad.mesh.slabs import Slab, SlabReader
from ddadagrad.parallel.team import Team

_PIECE_NAME = re.compile(r"save-(\d+)-rank-\d+\.vtu")


def _folder_of(path: Path) -> Path:
    path = path.resolve()
    return path.with_name(f"{path.stem}_{path.suffix[1:]}")


def check_folder(path: Path) -> None:
    """Refuse a .pvtu whose pieces would have no place."""
    folder = _folder_of(path)
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"cannot write {path}: {folder} is for its pieces, and is not a folder")


def _pieces_in(folder: Path) -> dict[Path, int]:
    """Find our own files, each with the number of its save."""
    matches = {file: _PIECE_NAME.fullmatch(file.name) for file in folder.iterdir()}
    return {file: int(match[1]) for file, match in matches.items() if match}


class _Save(NamedTuple):
    """One writing of a .pvtu."""

    path: Path
    folder: Path
    number: int

    @classmethod
    def begin(cls, path: Path) -> "_Save":
        """Make the folder, and choose a number that no piece in it has."""
        check_folder(path)
        folder = _folder_of(path)
        with writing(folder):
            folder.mkdir(exist_ok=True)
            return cls(path, folder, 1 + max(_pieces_in(folder).values(), default=0))

    def piece(self, rank: int) -> Path:
        """Name a rank's file."""
        return self.folder / f"save-{self.number}-rank-{rank}.vtu"

    def listing(self, own: SlabReader, ranks: int) -> str:
        """Return the text of the .pvtu."""
        return pvtu_text(own, [f"{self.folder.name}/{self.piece(r).name}" for r in range(ranks)])

    def publish(self, index: str) -> None:
        """Make these pieces the result."""
        with writing(self.folder):
            sync(self.folder)
        with replacing(self.path) as draft:
            draft.write_text(index, "utf-8")

    def tidy(self) -> None:
        """Remove the pieces that the .pvtu does not list: the older ones, or ours if we failed."""
        with suppress(OSError):
            text = self.path.read_text("utf-8", "replace") if self.path.exists() else ""
            listed = {int(number) for number in _PIECE_NAME.findall(text)}
            for file, number in _pieces_in(self.folder).items():
                if number not in listed:
                    file.unlink()
            if not listed:
                self.folder.rmdir()


def write_pvtu(pieces: Iterable[tuple[Path, Slab]], team: Team) -> None:
    """Write some .pvtu files, given with this rank's piece of each. All ranks call this.

    No older file is replaced until every rank has written its pieces of all of them.
    """
    begun: list[_Save] = []
    indexes: list[str] = []

    def publish() -> None:
        for save, index in zip(begun, indexes, strict=True):
            save.publish(index)

    def tidy() -> None:
        for save in begun:
            save.tidy()

    try:
        for path, piece in pieces:
            save = team.from_root(partial(_Save.begin, path))
            begun.append(save)
            own, file = piece.alone(), save.piece(team.rank)
            with team.together(), writing(file):
                write_vtu(file, own)
                sync(file)
            if team.rank == 0:
                indexes.append(save.listing(own, team.size))
        team.on_root(publish)
    except InputError:
        team.on_root(tidy)
        raise
    team.on_root(tidy)
