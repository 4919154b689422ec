"""Medit's text meshes. References name the groups."""

import re
from pathlib import Path

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import TAGS, Contents, type_with
from ddadagrad.io.meshes.numbers import as_integers, numbers_in
from ddadagrad.io.text import decoded

# Second-order cells come under these names too, or with P2 or Q2 after them.
_KINDS = {"edges": "line", "triangles": "triangle", "quadrilaterals": "quad", "prisms": "wedge"}
_KINDS |= {"tetrahedra": "tetra", "hexahedra": "hexahedron", "hexaedra": "hexahedron"}
_KINDS |= {"pyramids": "pyramid"}


def _rows(key: str, data: str) -> Array:
    values = numbers_in(data.encode())
    (count,), body = as_integers(values[:1]).tolist(), values[1:]
    width = len(body) // count if count > 0 else 0
    if len(body) != count * width or (count and width < 2):
        raise InputError(f"it does not hold the {count:,} {key} that it announces")
    return body.reshape(count, width)


def read(content: bytes, path: Path) -> Contents:
    """Return the cells, and their groups by number."""
    pieces = re.split(r"(?<!\S)([A-Za-z]{3}\w*)", re.sub(r"#.*", "", decoded(content)))
    sections = [(key.lower(), data) for key, data in zip(pieces[1::2], pieces[2::2], strict=True)]
    last = dict(sections)
    for key in sorted({"dimension", "vertices"} - last.keys()):
        raise InputError(f"it has no {key.capitalize()}, so it is cut short or not Medit's")

    dimension, vertices = (
        2 + (last["dimension"].split() == ["3"]),
        _rows("vertices", last["vertices"]),
    )
    if vertices.shape[1] != dimension + 1:
        raise InputError(f"its vertices do not each have {dimension} coordinates and a reference")
    contents = Contents(vertices[:, :-1].astype(float))
    for key, data in sections:
        kind = _KINDS.get(re.sub(r"[pq]\d$", "", key))
        if kind and len(table := as_integers(_rows(key, data))):
            cell_type = type_with(kind, table.shape[1] - 1)
            contents.add_cells(cell_type, table[:, :-1] - 1)
            table = table[table[:, -1] > 0]
            contents.mark_cells(TAGS, table[:, -1], cell_type, table[:, :-1] - 1)
    if "end" not in last:
        contents.notices.append("the mesh has no End, so it may be cut short")
    return contents
