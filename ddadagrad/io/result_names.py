"""The names of all the files that make up one result."""

import html
import os
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ddadagrad.errors import InputError
from ddadagrad.io.atomic import real
from ddadagrad.io.pvtu import PIECE_NAME, check_folder, folder_of
from ddadagrad.io.run_files import Target, within

RESULT_SUFFIXES = (".vtu", ".pvtu", ".pvd", ".xdmf", ".npz")
# XML cannot hold control characters or bytes that are not UTF-8, and VTK takes \ for a separator.
_UNLINKABLE = re.compile("[\\\\\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_INDEX = '<VTKFile type="Collection"><Collection>\n{}</Collection></VTKFile>\n'


def heavy_path(path: Path) -> Path:
    """Name the HDF5 file of an .xdmf."""
    path = real(path)
    # Readers split the reference at a colon, and VTK takes only ASCII.
    if (plain := re.sub(r"[^ -~]|:|^ ", "_", path.stem)) != path.stem:
        return path.with_name(f"{plain}-{zlib.crc32(os.fsencode(path.name)):08x}.h5")
    return path.with_suffix(".h5")


def _step_suffix(path: Path) -> str:
    return ".pvtu" if path.suffix.lower() == ".pvtu" else ".vtu"


def step_path(path: Path, number: int) -> Path:
    """Name the file of a load step, counted from 1."""
    return path.with_name(f"{path.stem}_{number:04d}{_step_suffix(path)}")


def index_path(path: Path) -> Path:
    """Name the .pvd that lists the steps."""
    return path if path.suffix.lower() == ".pvd" else path.with_suffix(".pvd")


def index_text(files: Mapping[float, Path]) -> str:
    """Return a .pvd that lists a file beside it for each time."""
    lines = (
        f'<DataSet timestep="{t!r}" file="{html.escape(f.name)}"/>\n' for t, f in files.items()
    )
    return _INDEX.format("".join(lines))


def _step_names(path: Path) -> str:
    return rf"{re.escape(path.stem)}_(?!0000)(?:\d{{4}}|[1-9]\d{{4,}})"


def listed_steps(path: Path) -> list[Path]:
    """Return the steps of an earlier series of this name, if its .pvd is as we wrote it."""
    with suppress(OSError, ValueError):
        text = index_path(path).read_text("utf-8")
        found = re.findall(r'timestep="([^"]*)" file="([^"]*)"', text)
        files = {float(t): path.with_name(html.unescape(name)) for t, name in found}
        ours = _step_names(path) + re.escape(_step_suffix(path))
        if text == index_text(files) and all(re.fullmatch(ours, f.name) for f in files.values()):
            return list(files.values())
    return []


def result_target(path: Path, steps: int) -> Target:
    """Describe all that saving the result of some load steps may write."""
    suffix, sides, patterns = path.suffix.lower(), list[Path](), list[str]()
    is_series = suffix == ".pvd" or (steps > 1 and suffix in (".vtu", ".pvtu"))
    bad = _UNLINKABLE.search(path.name) if is_series or suffix == ".pvtu" else None
    if suffix == ".xdmf":
        # Its link is always plain, but VTK looks for the .h5 in a folder cut from this name.
        bad = re.search(r"\\", path.name)
    if bad:
        what = "a byte that is not UTF-8" if bad[0] > "\x7f" else repr(bad[0])
        raise InputError(
            f"cannot write {str(path)!r}: its files refer to each other by name, "
            f"and VTK cannot follow a name with {what}; choose another"
        )
    if suffix == ".xdmf":
        sides.append(heavy_path(path))
    if is_series:
        sides += [index_path(path), *(step_path(path, n) for n in range(1, steps + 1))]
    if suffix == ".pvtu":
        for each in path, *(side for side in sides if side.suffix == ".pvtu"):
            check_folder(each)
        folder = folder_of(path)
        patterns += [re.escape(str(real(folder))), within(folder, PIECE_NAME.pattern)]
        if is_series:
            patterns.append(within(path.parent, f"{_step_names(path)}_pvtu"))
    return Target("output", path, RESULT_SUFFIXES, tuple(sides), tuple(patterns))
