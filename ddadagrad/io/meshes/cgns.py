"""CGNS files in HDF5, of one unstructured zone. Sections, conditions and families are names."""

from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.errors import InputError
from ddadagrad.io.meshes import hdf5, others
from ddadagrad.io.meshes.contents import Contents, type_with

_TYPES = {2: ("vertex", 1), 3: ("line", 2), 4: ("line", 3), 5: ("triangle", 3), 6: ("triangle", 6)}
_TYPES |= {7: ("quad", 4), 8: ("quad", 8), 9: ("quad", 9), 10: ("tetra", 4), 11: ("tetra", 10)}
_TYPES |= {17: ("hexahedron", 8), 18: ("hexahedron", 20), 19: ("hexahedron", 27)}


def _children(node: Any, label: str) -> dict[str, Any]:
    return {
        n: child for n, child in node.items() if hdf5.text(child.attrs.get("label", b"")) == label
    }


def _data(node: Any) -> Any:
    return hdf5.values(node[" data"]).ravel()


def _family_names(node: Any) -> list[str]:
    return [hdf5.text(_data(child)) for child in _children(node, "FamilyName_t").values()]


def read(content: bytes, path: Path) -> Contents:
    """Return the cells and the groups."""
    if not content.startswith(hdf5.SIGNATURE):
        raise InputError("it is not in HDF5; if it is in ADF, convert it with 'cgnsconvert -h'")
    with hdf5.opened(path) as file:
        bases = _children(file, "CGNSBase_t").values()
        zones = [(base, zone) for base in bases for zone in _children(base, "Zone_t").values()]
        if len(zones) > 1:
            raise InputError(f"it has {len(zones)} zones; merge them into one")
        if zones:
            return _zone(*zones[0])
    return others.read(content, path)  # meshio writes a dialect without labels


def _zone(base: Any, zone: Any) -> Contents:
    grid = zone["GridCoordinates"]
    axes = [_data(grid[f"Coordinate{axis}"]) for axis in "XYZ" if f"Coordinate{axis}" in grid]
    contents, sections = Contents(np.column_stack(axes)), []
    for name, section in _children(zone, "Elements_t").items():
        if (code := int(_data(section)[0])) not in _TYPES:
            raise InputError(
                f"its section {name} has mixed or unsupported cells; export sections of one type"
            )
        first, last = _data(section["ElementRange"]).tolist()
        cells = _data(section["ElementConnectivity"]).reshape(last + 1 - first, _TYPES[code][1]) - 1
        sections.append((first, type_with(*_TYPES[code]), cells))
        contents.add_cells(*sections[-1][1:])
        contents.name_cells(name, *sections[-1][1:])
    for name, condition in _children(zone.get("ZoneBC", {}), "BC_t").items():
        families = _family_names(condition)
        names = {
            name,
            *families,
            *(n for family in families for n in _family_names(base.get(family, {}))),
        }
        key = next(
            k for k in ("PointRange", "PointList", "ElementRange", "ElementList") if k in condition
        )
        numbers = _data(condition[key])
        if key.endswith("Range"):
            most = len(contents.points) + sum(len(cells) for *_, cells in sections)
            numbers = np.arange(max(numbers[0], 0), min(numbers[1], most) + 1)
        place = (
            hdf5.text(_data(condition["GridLocation"])) if "GridLocation" in condition else "Vertex"
        )
        for each in sorted(names):
            if place == "Vertex" and key.startswith("Point"):
                contents.name_nodes(each, numbers - 1)
                continue
            for first, cell_type, cells in sections:
                if len(own := numbers[(numbers >= first) & (numbers < first + len(cells))]):
                    contents.name_cells(each, cell_type, cells[own - first])
    return contents
