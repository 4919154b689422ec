"""Write VTK's parallel unstructured grid: a .vtu from each rank, and a .pvtu that lists them.

Pieces never overwrite older ones, since each save has a number of its own in their names. The one
rename of the .pvtu thus changes the whole result, and only then are the older pieces removed.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

from ddadagrad.errors import InputError
from ddadagrad.io.atomic import Drafts, real, sync, writing
from ddadagrad.io.result_file import pvtu_text, write_vtu
from ddadagrad.mesh.slabs import Slab
from ddadagrad.parallel.team import Team

PIECE_NAME = re.compile(r"save-(\d+)-rank-\d+\.vtu")


def folder_of(path: Path) -> Path:
    """Name the folder of a .pvtu's pieces."""
    path = real(path)
    return path.with_name(f"{path.stem}_{path.suffix[1:]}")


def check_folder(path: Path) -> None:
    """Refuse a .pvtu whose pieces would have no place."""
    folder = folder_of(path)
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"cannot write {path}: {folder} is for its pieces, and is not a folder")


def _pieces_in(folder: Path) -> dict[Path, int]:
    """Find our own files, each with the number of its save."""
    matches = {file: PIECE_NAME.fullmatch(file.name) for file in folder.iterdir()}
    return {file: int(match[1]) for file, match in matches.items() if match}


def _begin_save(path: Path) -> tuple[Path, int]:
    """Make the folder, and choose a number that no piece in it has."""
    check_folder(path)
    folder = folder_of(path)
    with writing(folder):
        folder.mkdir(exist_ok=True)
        return folder, 1 + max(_pieces_in(folder).values(), default=0)


def write_pvtu(path: Path, piece: Slab, team: Team, drafts: Drafts) -> None:
    """Write this rank's piece, and add the .pvtu to rank 0's drafts. All ranks call this."""
    folder, number = team.from_root(lambda: _begin_save(path))
    own = piece.alone()

    def name(rank: int) -> str:
        return f"save-{number}-rank-{rank}.vtu"

    def draft_listing() -> None:
        text = pvtu_text(own, [f"{folder.name}/{name(rank)}" for rank in range(team.size)])
        with writing(path):
            sync(folder)
            drafts.add(real(path)).write_text(text, "utf-8")

    file = folder / name(team.rank)
    with team.together(), writing(file):
        write_vtu(file, own)
        sync(file)
    team.on_root(draft_listing)


def tidy(path: Path) -> None:
    """Remove the pieces that a .pvtu does not list: the older ones, or ours if we failed."""
    folder = folder_of(path)
    with suppress(OSError):
        text = path.read_text("utf-8", "replace") if path.exists() else ""
        listed = {int(number) for number in PIECE_NAME.findall(text)}
        for file, number in _pieces_in(folder).items():
            if number not in listed:
                file.unlink()
        if not listed:
            folder.rmdir()
