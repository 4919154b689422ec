"""Exodus II files, in netCDF's classic form or in HDF5: blocks, side sets and node sets."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes import hdf5
from ddadagrad.io.meshes.contents import TAGS, Contents, type_with
from ddadagrad.mesh.cells import KINDS

_KINDS = {"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "HEX": "hexahedron"}
_KINDS |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "line")
_KINDS |= {"SPH": "vertex", "CIR": "vertex", "WED": "wedge", "PYR": "pyramid"}
_SIDES = {
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quad": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetra": ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    "hexahedron": (
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (0, 4, 7, 3),
        (0, 3, 2, 1),
        (4, 5, 6, 7),
    ),
}
_WANTED = re.compile(
    r"coord[xyz]?|connect\d+|(eb|ns|ss)_(prop1|names)|node_ns\d+|(elem|side)_ss\d+"
)


def _variables(content: bytes, path: Path) -> tuple[dict[str, Array], dict[str, str], int | None]:
    """Return the mesh's arrays, each block's type, and the count of elements."""
    if content.startswith(hdf5.SIGNATURE):
        with hdf5.opened(path) as file:
            arrays = {name: hdf5.values(file[name]) for name in file if _WANTED.fullmatch(name)}
            types = {n: file[n].attrs["elem_type"] for n in arrays if n.startswith("connect")}
            count = len(file["num_elem"]) if "num_elem" in file else None
    elif content[:4] in (b"CDF\x01", b"CDF\x02"):
        from scipy.io import netcdf_file

        with netcdf_file(io.BytesIO(content), mmap=False) as file:
            arrays = {n: v.data for n, v in file.variables.items() if _WANTED.fullmatch(n)}
            types = {n: file.variables[n].elem_type for n in arrays if n.startswith("connect")}
            count = file.dimensions.get("num_elem")
    else:
        raise InputError("it is neither classic netCDF nor HDF5; convert it with 'nccopy -k nc4'")
    spelled = {n: t if isinstance(t, str) else hdf5.text(t) for n, t in types.items()}
    return arrays, spelled, count


def _sets(
    arrays: dict[str, Array], code: str, data: str, word: str
) -> Iterator[tuple[int, int, list[str]]]:
    """Yield each set's place, number and names."""
    for place in sorted(int(name[len(data) :]) for name in arrays if name.startswith(data)):
        numbers, names = arrays.get(f"{code}_prop1"), arrays.get(f"{code}_names")
        number = place if numbers is None else int(numbers[place - 1])
        given = "" if names is None else hdf5.text(names[place - 1])
        yield place, number, list(dict.fromkeys(filter(None, [given, f"{word}_{number}"])))


def read(content: bytes, path: Path) -> Contents:
    """Groups have their own names, and names such as `block_1`, `sideset_1` and `nodeset_1`."""
    arrays, types, count = _variables(content, path)
    axes = (
        arrays["coord"]
        if "coord" in arrays
        else [arrays[f"coord{a}"] for a in "xyz" if f"coord{a}" in arrays]
    )
    contents, blocks = Contents(np.array(axes, float).T), []
    for place, number, names in _sets(arrays, "eb", "connect", "block"):
        written, cells = types[f"connect{place}"].upper(), arrays[f"connect{place}"].astype(int) - 1
        cell_type = type_with(kind := _KINDS.get(written[:3], written), cells.shape[1])
        contents.add_cells(cell_type, cells)
        contents.mark_cells(TAGS, number, cell_type, cells)
        for name in names:
            contents.name_cells(name, cell_type, cells)
        blocks.append((kind, cells, "SHELL" in written or (kind == "triangle" and len(axes) == 3)))
    if count not in (None, sum(len(cells) for _, cells, _ in blocks)):
        raise InputError(f"its blocks do not hold the {count:,} elements that it announces")
    for place, number, names in _sets(arrays, "ss", "elem_ss", "sideset"):
        elements, sides = (arrays[f"{each}_ss{place}"].astype(int) - 1 for each in ("elem", "side"))
        for kind, cells, shell in blocks:
            own = (elements >= 0) & (elements < len(cells))
            # A shell counts its two faces before its edges.
            edges = sides - 2 * (shell and (kind == "quad" or sides[own].min(initial=2) >= 2))
            if kind in _SIDES and (own := own & (edges >= 0)).any():
                facets = cells[elements[own, None], np.array(_SIDES[kind])[edges[own]]]
                contents.mark_cells(TAGS, number, KINDS[kind].facet_kind, facets)
                for name in names:
                    contents.name_cells(name, KINDS[kind].facet_kind, facets)
            elements = elements - len(cells)
    for place, _, names in _sets(arrays, "ns", "node_ns", "nodeset"):
        for name in names:
            contents.name_nodes(name, arrays[f"node_ns{place}"].astype(int) - 1)
    return contents
