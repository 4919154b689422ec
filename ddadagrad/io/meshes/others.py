"""All other formats, through meshio. What it returns is checked against the file's own counts."""

import io
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.errors import InputError
from ddadagrad.io.meshes import hdf5
from ddadagrad.io.meshes.contents import Contents, type_with
from ddadagrad.io.text import decoded, note_file

_MOST_EMPTY_READS = 100
_ALWAYS_TEXT = (".avs", ".dat", ".tec", ".mdpa", ".wkt", ".vol", ".post", ".dato")
# Patterns whose numbers add up to the count of points, and to that of cells.
_COUNTS = {
    ".vtu": (rb'NumberOfPoints="\s*(\d+)', rb'NumberOfCells="\s*(\d+)'),
    ".vtk": (rb"\nPOINTS +(\d+)", rb"\nCELL_TYPES +(\d+)"),
    ".ply": (rb"\nelement vertex +(\d+)", rb"\nelement face +(\d+)"),
    ".avs": (rb"\A(?:#.*\n)*\s*(\d+)", rb"\A(?:#.*\n)*\s*\d+ +(\d+)"),
    ".dat": (rb"(?i)[ ,](?:N|NODES) *= *(\d+)", rb"(?i)[ ,](?:E|ELEMENTS) *= *(\d+)"),
    ".xml": (rb'<vertices size="(\d+)', rb'<cells size="(\d+)'),
}
_COUNTS[".tec"] = _COUNTS[".dat"]
# What a whole text file ends with.
_ENDINGS = {
    ".stl": rb"endsolid.*",
    ".mdpa": rb"End \w+",
    ".post": rb"\$FIN",
    ".dato": rb"\$FIN",
    ".vol": rb"endmesh[\s\S]*",
}


class _EndGuard:
    """Several of meshio's readers would wait for ever for a line that never comes."""

    _empty_reads = 0

    def readline(self, *size: Any) -> Any:
        line = super().readline(*size)  # type: ignore[misc]
        return self._counted(line)

    def read(self, *size: Any) -> Any:
        return self._counted(super().read(*size))  # type: ignore[misc]

    def _counted(self, found: Any) -> Any:
        self._empty_reads = 0 if found else self._empty_reads + 1
        if self._empty_reads > _MOST_EMPTY_READS:
            raise InputError("it ends too early, so it is cut short")
        return found


class _Binary(_EndGuard, io.BufferedReader):
    pass


class _Text(_EndGuard, io.TextIOWrapper):
    pass


def _guarded_open(path: Any, mode: str = "r", **_: Any) -> Any:
    note_file(Path(path))
    raw = io.FileIO(path)
    return _Binary(raw) if "b" in mode else _Text(io.BufferedReader(raw), "utf-8", "replace")


@contextmanager
def _guarded_meshio() -> Iterator[Any]:
    """Yield meshio, silenced, and with HDF5's locks off: network disks lack them."""
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    import meshio

    spaces = [vars(module) for name, module in sys.modules.items() if name.startswith("meshio.")]
    for space in spaces:
        space["open"] = _guarded_open
    try:
        with (
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            yield meshio
    finally:
        for space in spaces:
            del space["open"]


def _check(content: bytes, suffix: str, mesh: Any) -> None:
    found = len(mesh.points), sum(len(block) for block in mesh.cells)
    for what, pattern, count in zip(
        ("points", "cells"), _COUNTS.get(suffix, ()), found, strict=False
    ):
        stated = [int(number) for number in re.findall(pattern, content)]
        if stated and sum(stated) != count:
            raise InputError(
                f"it announces {sum(stated):,} {what}, but {count:,} can be read: it is cut short, "
                "or has several zones or unsupported cells"
            )
    binary = suffix == ".stl" and len(content) == 84 + 50 * int.from_bytes(content[80:84], "little")
    if (
        suffix in _ENDINGS
        and not binary
        and not re.search(_ENDINGS[suffix] + rb"\s*\Z", content[-10_000:], re.I)
    ):
        raise InputError("it lacks its last line, so it is cut short")


def _cell_type(block: Any) -> str:
    named, nodes = block.type.removeprefix("VTK_LAGRANGE_").lower(), np.shape(block.data)[-1]
    kinds = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
    if named == "polygon" and nodes in (3, 4):
        return "triangle" if nodes == 3 else "quad"
    return block.type if named == block.type else type_with(kinds.get(named, named), nodes)


def read(content: bytes, path: Path) -> Contents:
    """Return the cells, the named sets, and the integer arrays over cells."""
    suffix = path.suffix.lower()
    if content.startswith(hdf5.SIGNATURE):
        hdf5.require_sound(path)
    tidy = decoded(content).lstrip().encode() if suffix in _ALWAYS_TEXT else content
    with _guarded_meshio() as meshio, tempfile.TemporaryDirectory() as folder:
        if not any(path.name.lower().endswith(known) for known in meshio.extension_to_filetypes):
            raise InputError(f"its extension {suffix!r} names no format; save it from Gmsh as .msh")
        if tidy != content:
            (path := Path(folder, path.name)).write_bytes(tidy)
        mesh = meshio.read(path)
    _check(tidy, suffix, mesh)
    contents = Contents(np.asarray(mesh.points, float).reshape(len(mesh.points), -1))
    blocks = [(_cell_type(block), np.asarray(block.data, int)) for block in mesh.cells]
    for block in blocks:
        contents.add_cells(*block)
    for name, arrays in mesh.cell_data.items():
        for (cell_type, cells), marks in zip(blocks, map(np.asarray, arrays), strict=True):
            if marks.size == len(cells) and np.array_equal(marks, marks.round()):
                contents.mark_cells(name, marks, cell_type, cells)
    for name, chosen in mesh.cell_sets.items():
        for (cell_type, cells), rows in zip(blocks, chosen, strict=False):
            if rows is not None and len(rows):
                contents.name_cells(name, cell_type, cells[np.asarray(rows, dtype=int)])
    for name, nodes in mesh.point_sets.items():
        contents.name_nodes(name, np.asarray(nodes, dtype=int))
    return contents
