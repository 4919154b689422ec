"""Nastran's bulk data, in free, small or large fields. Property numbers name the groups."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import TAGS, Contents, Numbering, type_with
from ddadagrad.io.meshes.frames import Frame, from_cylindrical, from_spherical
from ddadagrad.io.meshes.includes import Includes

_INCLUDE = re.compile(r"^include[ \t]+('[^'\n]*'|\S+).*", re.I | re.M)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")
# Each element's kind, and the numbers of nodes that it may have.
_ELEMENTS = {
    name: (kind, counts)
    for kind, counts, names in (
        ("line", (2,), "CBAR CBEAM CROD"),
        ("triangle", (3,), "CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3"),
        ("triangle", (3, 6), "CTRIA6 CPLSTN6 CPLSTS6 CTRAX6 CTRIAX CTRIAX6"),
        ("quad", (4,), "CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4"),
        ("quad", (4, 8), "CQUAD8 CPLSTN8 CPLSTS8 CQUADX8"),
        ("quad", (4, 8, 9), "CQUAD CQUAD9 CQUADX"),
        ("tetra", (4, 10), "CTETRA CTETRA_"),
        ("hexahedron", (8, 20), "CHEXA CHEXA_"),
        ("wedge", (6,), "CPENTA CPENTA_"),
        ("pyramid", (5,), "CPYRAM CPYRA CPYRA_"),
    )
    for name in names.split()
}
_AXISYMMETRIC = ("CTRAX", "CTRIAX", "CQUADX")
_PLANE_STRESS = ("CPLSTS", "CTRIA3", "CTRIA6", "CTRIAR", "CQUAD4", "CQUAD8", "CQUADR")


def _cards(text: str) -> Iterator[list[str]]:
    """Yield each card's name and its data fields, without the marks of continuation."""
    card: list[str] = []
    for whole in text.split("\n"):
        line = whole.partition("$")[0].expandtabs(8).rstrip()
        if not line or line.lstrip().startswith(("#", "//")):
            continue
        free = "," in line
        head, *fields = line.split(",") if free else [line[:8]]
        head, count = head.strip(), 4 if "*" in head else 8
        if not free:
            fields = [line[k : k + 64 // count] for k in range(8, 72, 64 // count)]
        fields = [field.strip() for field in fields]
        if len(fields) > count and (len(fields) == count + 1) and not fields[-1].isdecimal():
            fields.pop()
        if head[:1] not in ("", "+", "*"):
            yield from [card] * bool(card)
            card = [head.rstrip("*")]
        card += fields + [""] * (-len(fields) % count)
    yield from [card] * bool(card)


def _real(field: str) -> float:
    try:
        return float(field or 0)
    except ValueError:
        return float(_BARE_EXPONENT.sub("E", field.replace("D", "E").replace(" ", "")))


class _Bulk:
    def __init__(self) -> None:
        self.nodes: list[tuple[int, int]] = []
        self.places: list[list[float]] = []
        self.systems: dict[int, tuple[str, int, Array]] = {}
        self.elements: dict[tuple[str, str], list[list[int]]] = defaultdict(list)
        self.default_system, self.left_out = 0, dict[str, None]()

    def take(self, name: str, fields: list[str]) -> None:
        fields = fields + [""] * 24
        if name == "GRID":
            self.nodes.append((int(fields[0]), int(fields[1] or -1)))
            self.places.append([_real(field) for field in fields[2:5]])
        elif name in _ELEMENTS:
            kind, counts = _ELEMENTS[name]
            nodes = [int(field or 0) for field in fields[2 : 2 + counts[-1]]]
            if name == "CTRIAX6":  # it lists corners and middle nodes by turns
                nodes = nodes[::2] + nodes[1::2]
            count = max((n for n in counts if all(nodes[:n])), default=0)
            if not count:
                raise ValueError
            if any(nodes[count:]):
                self.left_out[f"the middle nodes of {name} elements that lack some"] = None
            self.elements[name, type_with(kind, count)].append(
                [int(fields[1] or fields[0] or 0), *nodes[:count]]
            )
        elif name in ("CORD2R", "CORD2C", "CORD2S"):
            points = np.reshape([_real(field) for field in fields[2:11]], (3, 3))
            self.systems[int(fields[0])] = name[-1], int(fields[1] or 0), points
        elif name == "GRDSET":
            self.default_system = int(fields[1] or 0)
        elif name.startswith("="):
            raise InputError("it repeats cards with '='; export the mesh written out in full")
        else:
            self.left_out[name[:8]] = None

    def placed(self, system: int, places: Array, depth: int = 0) -> Array:
        if system == 0:
            return places
        if system not in self.systems or depth > 20:
            raise InputError(
                f"it has nodes in the coordinate system {system}, which no CORD2R, C or S "
                "defines; export them in the basic system"
            )
        kind, reference, points = self.systems[system]
        origin, on_z, in_plane = self.placed(reference, points, depth + 1)
        if kind == "S":
            places = from_spherical(places[:, 0], places[:, 2], 90 - places[:, 1])
        places = from_cylindrical(places) if kind == "C" else places
        return Frame.along(origin, in_plane - origin, on_z - origin).placed(places)


def _note_planes(contents: Contents, body: list[tuple[str, Array]]) -> None:
    """Record what planar cells stand for, and turn a section about the z axis into the xy plane."""
    for name, _ in body:
        if name.startswith(_AXISYMMETRIC):
            contents.planes[name] = "axisymmetric"
        elif name.startswith(_PLANE_STRESS):
            contents.planes[name] = "stress"
    if "axisymmetric" in contents.planes.values():
        extent = np.ptp(contents.points[np.concatenate([c.ravel() for _, c in body])], axis=0)
        if extent[1] <= 1e-9 * extent[2]:
            contents.points = contents.points[:, [0, 2, 1]]
            contents.notices.append("the section lies in the xz plane, so its z is called y here")


def read(content: bytes, path: Path) -> Contents:
    """Return the cells, and their groups by property number."""
    text, bulk = Includes(path, _INCLUDE).expanded(content).upper(), _Bulk()
    *before, data = re.split(r"^ *BEGIN +BULK.*", text, maxsplit=1, flags=re.M)
    data, *after = re.split(r"^ *ENDDATA", data, maxsplit=1, flags=re.M)
    if not after and (before or "CREATED BY GMSH" in text[:100]):
        raise InputError("it has no ENDDATA, so it is cut short")
    for name, *fields in _cards(data):
        try:
            bulk.take(name, fields)
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"its card {name} {''.join(fields[:1])[:20]} lacks a number, or has a wrong one"
            ) from None
    numbers, systems = np.array(bulk.nodes, np.int64).reshape(-1, 2).T
    points, systems = (
        np.reshape(bulk.places, (-1, 3)),
        np.where(systems < 0, bulk.default_system, systems),
    )
    for system in np.unique(systems).tolist():
        points[systems == system] = bulk.placed(system, points[systems == system])
    contents, numbering = Contents(points), Numbering(numbers)
    blocks = []
    for (name, cell_type), listed in bulk.elements.items():
        rows = np.array(listed, np.int64)
        blocks.append((name, cell_type, cells := numbering.places(rows[:, 1:])))
        contents.mark_cells(TAGS, rows[:, 0], cell_type, cells)
    others = contents.add_body(blocks)
    left_out = [*(f"{name} elements" for name in others), *bulk.left_out]
    contents.note_left_out("the deck's mesh and property numbers", left_out)
    _note_planes(contents, [(name, cells) for name, _, cells in blocks if name not in others])
    return contents
