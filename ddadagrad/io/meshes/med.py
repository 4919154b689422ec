"""Salome's MED files. Each node and cell has a family, and each family lists its groups."""

from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.io.meshes import hdf5
from ddadagrad.io.meshes.contents import Contents, type_with

_TYPES = {
    name: (kind, nodes)
    for kind, sizes in (
        ("vertex", {"PO1": 1}),
        ("line", {"SE2": 2, "SE3": 3, "SE4": 4}),
        ("triangle", {"TR3": 3, "TR6": 6, "TR7": 7}),
        ("quad", {"QU4": 4, "QU8": 8, "QU9": 9}),
        ("tetra", {"TE4": 4, "T10": 10}),
        ("hexahedron", {"HE8": 8, "H20": 20, "H27": 27}),
    )
    for name, nodes in sizes.items()
}


def _table(dataset: Any, width: int) -> Array:
    flat, count = hdf5.values(dataset), dataset.attrs.get("NBR")
    if count is not None and flat.size != count * width:
        raise InputError(f"its {dataset.name} does not hold the {count} rows that it announces")
    return flat.reshape(width, -1).T


def _families(listed: Any) -> dict[str, list[int]]:
    """Return the numbers of the families in each group."""
    groups: dict[str, list[int]] = {}
    for family in listed.values():
        if "GRO" in family:
            for letters in hdf5.values(family["GRO/NOM"]).reshape(family["GRO"].attrs["NBR"], -1):
                groups.setdefault(hdf5.text(letters), []).append(int(family.attrs["NUM"]))
    return groups


def _chosen(meshes: list[str], name: str | None) -> str:
    if not meshes:
        raise InputError("it holds no mesh")
    if name is None and len(meshes) > 1:
        raise InputError(
            f"it holds the meshes {', '.join(map(repr, meshes))}; choose one with 'name' under "
            "[mesh], or with --name for 'ddadagrad info'"
        )
    if name is None or name in meshes:
        return name or meshes[0]
    alike = [mesh for mesh in meshes if mesh.strip().casefold() == name.casefold()]
    if len(alike) != 1:
        raise unknown_name("mesh", name, meshes)
    return alike[0]


def read(content: bytes, path: Path, mesh_name: str | None = None) -> Contents:
    """Return the cells and the groups of the named mesh, or the only one. Fields are ignored."""
    with hdf5.opened(path) as file:
        mesh_name = _chosen(list(file.get("ENS_MAA", ())), mesh_name)
        mesh = step = file["ENS_MAA"][mesh_name]
        if "NOE" not in mesh:
            step = mesh[min(mesh)]
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{mesh_name}", {})
        of_nodes, of_cells = (_families(families.get(kind, {})) for kind in ("NOEUD", "ELEME"))
        contents = Contents(_table(step["NOE/COO"], int(mesh.attrs.get("ESP", mesh.attrs["DIM"]))))
        for name, numbers in of_nodes.items() if "FAM" in step["NOE"] else ():
            contents.name_nodes(
                name, np.flatnonzero(np.isin(hdf5.values(step["NOE/FAM"]), numbers))
            )
        for code, block in step.get("MAI", {}).items():
            if code not in _TYPES:
                raise InputError(
                    f"its {code} cells are not supported; use tetrahedra or hexahedra alone"
                )
            cell_type, cells = type_with(*_TYPES[code]), _table(block["NOD"], _TYPES[code][1]) - 1
            contents.add_cells(cell_type, cells)
            marks = hdf5.values(block["FAM"]) if "FAM" in block else np.zeros(len(cells))
            for name, numbers in of_cells.items():
                if (chosen := np.isin(marks, numbers)).any():
                    contents.name_cells(name, cell_type, cells[chosen])
    return contents
