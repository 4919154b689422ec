"""SU2's meshes. Markers name the boundaries."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import Contents, type_with
from ddadagrad.io.meshes.numbers import as_integers, numbers_by_line
from ddadagrad.io.text import decoded

# VTK's numbers.
_TYPES = {
    3: ("line", 2),
    5: ("triangle", 3),
    9: ("quad", 4),
    10: ("tetra", 4),
    12: ("hexahedron", 8),
}
_TYPES |= {
    21: ("line", 3),
    22: ("triangle", 6),
    23: ("quad", 8),
    28: ("quad", 9),
    24: ("tetra", 10),
}
_TYPES |= {25: ("hexahedron", 20), 29: ("hexahedron", 27), 13: ("wedge", 6), 14: ("pyramid", 5)}


def _lines(key: str, count: str, data: str) -> tuple[Array, Array, Array]:
    values, ends = numbers_by_line(data.encode())
    if str(len(ends)) not in count.split()[:1]:
        raise InputError(
            f"its {key}= does not hold the lines that it announces, so it is cut short"
        )
    sizes = np.diff(ends, prepend=0)
    return values, ends - sizes, sizes


def _blocks(values: Array, firsts: Array, sizes: Array) -> Iterator[tuple[str, Array]]:
    values = as_integers(values)
    for code in np.unique(values[firsts]).tolist():
        own = values[firsts] == code
        if code not in _TYPES or (sizes[own] <= _TYPES[code][1]).any():
            raise InputError(f"its cells of type {code} are not supported, or lack nodes")
        yield type_with(*_TYPES[code]), values[firsts[own, None] + 1 + np.arange(_TYPES[code][1])]


def read(content: bytes, path: Path) -> Contents:
    """Return the cells, and the markers by name."""
    pieces = re.split(
        r"^[ \t]*([A-Z_]+)[ \t]*=(.*)", re.sub(r"%.*", "", decoded(content)), flags=re.M
    )
    sections = list(zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True))
    last = {key: (value.strip(), data) for key, value, data in sections}
    if last.get("NZONE", ("1",))[0] != "1":
        raise InputError("it has several zones; save one")
    for key in sorted({"NDIME", "NPOIN", "NELEM"} - last.keys()):
        raise InputError(f"it has no {key}=, so it is cut short")
    dimension, (values, firsts, sizes) = (
        2 + (last["NDIME"][0] == "3"),
        _lines("NPOIN", *last["NPOIN"]),
    )
    if len(set(sizes.tolist())) != 1 or sizes[0] < dimension:
        raise InputError("its points differ in their numbers of coordinates")
    contents, name, markers = Contents(values[firsts[:, None] + np.arange(dimension)]), "", 0
    for block in _blocks(*_lines("NELEM", *last["NELEM"])):
        contents.add_cells(*block)
    for key, value, data in sections:
        name = value.strip() if key == "MARKER_TAG" else name
        if key == "MARKER_ELEMS":
            markers += 1
            for block in _blocks(*_lines(key, value, data)):
                contents.name_cells(name, *block)
    if last.get("NMARK", ("0",))[0] != str(markers):
        raise InputError("it does not hold the markers that it announces, so it is cut short")
    return contents
