"""OFF and OBJ files. Gmsh writes a second-order cell to them as a polygon, corners first."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import Contents, type_with
from ddadagrad.io.meshes.numbers import as_integers, numbers_by_line
from ddadagrad.io.text import decoded

_KINDS = {3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"}


def _off(text: str) -> tuple[Array, list[Array]]:
    values, ends = numbers_by_line(re.sub(r"\A\s*\w*OFF", "", text).encode())
    (points, faces), firsts = as_integers(values[:2]).tolist(), ends[:-1]
    lines, sizes = firsts[points:], np.diff(ends)
    counts = as_integers(values[lines])
    if (
        min(points, faces) < 0
        or len(firsts) != points + faces
        or (sizes[:points] < 3).any()
        or (sizes[points:] <= counts).any()
    ):
        raise InputError(
            f"it does not hold the {points:,} points and {faces:,} faces that it announces"
        )
    blocks = [values[lines[counts == n, None] + 1 + np.arange(n)] for n in np.unique(counts)]
    return values[firsts[:points, None] + np.arange(3)], list(map(as_integers, blocks))


def _obj(text: str) -> tuple[Array, list[Array]]:
    points: list[list[str]] = []
    faces = defaultdict(list)
    for key, *words in filter(None, map(str.split, text.split("\n"))):
        if key == "v":
            points.append(words[:3])
        elif key == "f":
            numbers = [int(word.partition("/")[0]) for word in words]
            faces[len(numbers)].append(
                [n - 1 if n > 0 else len(points) + n if n else -1 for n in numbers]
            )
    return np.array(points, float), [np.array(block, int) for block in faces.values()]


def _cell_type(points: Array, cells: Array) -> str:
    nodes = cells.shape[1]
    if nodes < 3:
        raise InputError("it has a face of fewer than three corners, so it is cut short or damaged")
    if nodes > 4:
        start, end, middle = points[cells[:, [0, 1, 3 if nodes == 6 else 4]].T]
        if np.linalg.norm(middle - (start + end) / 2) > 0.25 * np.linalg.norm(end - start):
            return "polygon"
    return type_with(_KINDS.get(nodes, "polygon"), nodes)


def read(content: bytes, path: Path) -> Contents:
    """Return the faces as cells."""
    counted, text = path.suffix.lower() == ".off", re.sub(r"#.*", "", decoded(content))
    points, blocks = (_off if counted else _obj)(text)
    contents = Contents(points.astype(float))
    for cells in blocks:
        contents.add_cells(_cell_type(points, cells), cells)
    if not counted and (unused := contents.unused_nodes()):
        if not text.endswith("\n"):
            raise InputError(
                "it ends within a line, and some vertices are in no face: it is cut short"
            )
        contents.notices.append(f"{unused:,} vertices are in no face; is the file whole?")
    return contents
