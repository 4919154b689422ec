"""Medit's text meshes. References name the groups."""

import re
from pathlib import Path

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import TAGS, Contents, type_with
from ddadagrad.io.meshes.numbers import TextNumbers, as_integers
from ddadagrad.io.text import decoded

_TYPES = {"edges": ("line", 2), "triangles": ("triangle", 3), "quadrilaterals": ("quad", 4)}
_TYPES |= {
    "tetrahedra": ("tetra", 4),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
}
_TYPES |= {"edgesp2": ("line", 3), "trianglesp2": ("triangle", 6), "tetrahedrap2": ("tetra", 10)}
_TYPES |= {"quadrilateralsq2": ("quad", 9), "hexahedraq2": ("hexahedron", 27)}
_TYPES |= {"prisms": ("wedge", 6), "pyramids": ("pyramid", 5)}


def read(content: bytes, path: Path) -> Contents:
    """Return the cells, and their groups by number."""
    pieces = re.split(r"(?<!\S)([A-Za-z]{3}\w*)", re.sub(r"#.*", "", decoded(content)))
    sections = [(key.lower(), data) for key, data in zip(pieces[1::2], pieces[2::2], strict=True)]
    last = dict(sections)
    for key in sorted({"dimension", "vertices"} - last.keys()):
        raise InputError(f"it has no {key.capitalize()}, so it is cut short or not Medit's")

    def rows(key: str, data: str, width: int) -> Array:
        numbers = TextNumbers(data.encode())
        table = numbers.take("f8", width * numbers.integers("i4", 1)[0]).reshape(-1, width)
        if not numbers.finished():
            raise InputError(f"its {key} are more than it announces")
        return table

    dimension = 2 + (last["dimension"].split() == ["3"])
    contents = Contents(rows("vertices", last["vertices"], dimension + 1)[:, :-1])
    for key, data in sections:
        if key in _TYPES:
            cell_type, table = (
                type_with(*_TYPES[key]),
                as_integers(rows(key, data, _TYPES[key][1] + 1)),
            )
            contents.add_cells(cell_type, table[:, :-1] - 1)
            table = table[table[:, -1] > 0]
            contents.mark_cells(TAGS, table[:, -1], cell_type, table[:, :-1] - 1)
    if "end" not in last:
        contents.notices.append("the mesh has no End, so it may be cut short")
    return contents
