"""The element types of Abaqus and CalculiX, and the numbers of their faces."""

import re
from typing import NamedTuple

from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import type_with

_SOLIDS = {4: "tetra", 10: "tetra", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_FAMILIES = (
    ("solid", re.compile(r"(?:C|DC|DCC|AC|EC|EMC|FC|F|Q|QEC)3D(\d\d?)[A-Z]*"), _SOLIDS),
    (
        "plane",
        re.compile(r"(?:CPEG?|CPS|(?:C|CG|DC|DCC|AC)AX|(?:DC|DCC|AC|EMC|WARP)2D)(\d)[A-Z]*"),
        _SHEETS,
    ),
    ("shell", re.compile(r"(?:S|STRI|DS|M3D|R3D|SFM3D)(\d)[A-Z]*5?"), _SHEETS),
    ("line", re.compile(r"(?:T[23]D|R2D|RB[23]D|DC1D)(\d)[A-Z]*"), {2: "line", 3: "line"}),
)
_BEAM = re.compile(r"B[23]([123])[A-Z]*")
FACES = {
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quad": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetra": ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    "hexahedron": (
        (0, 1, 2, 3),
        (4, 7, 6, 5),
        (0, 4, 5, 1),
        (1, 5, 6, 2),
        (2, 6, 7, 3),
        (3, 7, 4, 0),
    ),
}


class ElementType(NamedTuple):
    """A type that can be a cell or a facet."""

    family: str
    kind: str
    nodes: int

    @property
    def cell_type(self) -> str:
        """Its name among all formats."""
        return type_with(self.kind, self.nodes)


def plane_of(name: str, known: ElementType) -> str | None:
    """Return the `plane` that a type stands for, unless that is plane strain or it has none."""
    if "AX" in name:
        return "axisymmetric"
    return "stress" if name.startswith("CPS") or known.family == "shell" else None


def element_type(name: str) -> ElementType | None:
    """Return None for springs, masses and the like."""
    if beam := _BEAM.fullmatch(name):
        return ElementType("line", "line", 3 if beam[1] == "2" else 2)
    for family, pattern, kinds in _FAMILIES:
        if found := pattern.fullmatch(name):
            if (nodes := int(found[1])) in kinds:
                return ElementType(family, kinds[nodes], nodes)
            if family == "solid":
                raise InputError(
                    f"{name} is a wedge or a pyramid, which is not supported; mesh with tetrahedra "
                    "or hexahedra alone"
                )
    return None
