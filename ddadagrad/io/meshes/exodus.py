"""Exodus II files, in netCDF's classic form or in HDF5: blocks, side sets and node sets."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes import hdf5
from ddadagrad.io.meshes.contents import TAGS, Contents, type_with
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.groups import facets_of
from ddadagrad.mesh.mesh import row_keys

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


class _Block(NamedTuple):
    name: str
    written: str
    kind: str
    cells: Array


class _Sides(NamedTuple):
    """The part of a side set that lies in one block. Elements and sides count from 0."""

    number: int
    names: list[str]
    elements: Array
    sides: Array


def _kind_of(written: str, nodes: int, dimension: int) -> str:
    if written.startswith("SHELL") and nodes in (2, 3, 6):
        return "line" if nodes == 2 or (nodes, dimension) == (3, 2) else "triangle"
    return _KINDS.get(written[:3], written)


def _facets(block: _Block, elements: Array, sides: Array) -> Array:
    return block.cells[elements[:, None], np.array(_SIDES[block.kind])[sides]]


def _is_shell(contents: Contents, block: _Block, sets: list[_Sides]) -> bool:
    """Say whether a block's sides 1 and 2 are its two faces, so that its edges count from 3."""
    if KINDS[block.kind].dimension != 2:
        return False
    elements = np.concatenate([each.elements for each in sets])
    sides = np.concatenate([each.sides for each in sets])
    in_space = contents.points.shape[1] == 3
    if "SHELL" in block.written or (in_space and sides.max() >= len(_SIDES[block.kind])):
        return True
    if block.kind != "triangle" or not in_space:
        return False
    # Exodus takes a triangle with three coordinates for a shell, but many writers do not. The rule
    # that puts all listed edges on the block's outline is the likelier one.
    _, edges, counts = facets_of({"triangle": block.cells[:, :3]})
    outline = row_keys(edges[counts == 1])
    plane_fits, shell_fits = (
        np.isin(row_keys(_facets(block, elements[own >= 0], own[own >= 0])), outline).all()
        for own in (sides, sides - 2)
    )
    shell = bool(shell_fits and not plane_fits)
    rule = "faces, as in a shell" if shell else "edges, as in a plane"
    contents.notices.append(
        f"the file does not say whether the triangles of {block.name} are shells; in "
        f"{', '.join(each.names[0] for each in sets)}, their sides 1 and 2 are taken for {rule}"
    )
    return shell


def _name_sides(contents: Contents, block: _Block, sets: list[_Sides], *, in_body: bool) -> None:
    faces, kind = 2 if _is_shell(contents, block, sets) else 0, KINDS[block.kind]
    for number, names, elements, sides in sets:
        if len(wrong := sides[(sides < 0) | (sides >= faces + len(_SIDES[kind.name]))]):
            raise InputError(
                f"its side set {names[0]} uses side {wrong[0] + 1}, which no {block.written} has"
            )
        on_face = sides < faces
        found = {
            kind.name: block.cells[elements[on_face], : len(kind.corners)],
            kind.facet_kind: _facets(block, elements[~on_face], sides[~on_face] - faces),
        }
        for cell_type, members in found.items():
            if not len(members):
                continue
            # Among the body's cells, a bare number means a block.
            if cell_type != kind.name or not in_body:
                contents.mark_cells(TAGS, number, cell_type, members)
            for name in names:
                contents.name_cells(name, cell_type, members)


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
        kind = _kind_of(written, cells.shape[1], len(axes))
        cell_type = type_with(kind, cells.shape[1])
        contents.mark_cells(TAGS, number, cell_type, cells)
        for name in names:
            contents.name_cells(name, cell_type, cells)
        blocks.append(_Block(names[0], written, kind, cells))
    if count not in (None, sum(len(block.cells) for block in blocks)):
        raise InputError(f"its blocks do not hold the {count:,} elements that it announces")
    others = contents.add_body(
        [(f"{b.name} ({b.written})", type_with(b.kind, b.cells.shape[1]), b.cells) for b in blocks]
    )
    contents.note_left_out("the blocks of the highest dimension", others)
    top, first = max((KINDS[block.kind].dimension for block in blocks), default=0), 0
    side_sets = [
        _Sides(number, names, *(arrays[f"{a}_ss{place}"].astype(int) - 1 for a in ("elem", "side")))
        for place, number, names in _sets(arrays, "ss", "elem_ss", "sideset")
    ]
    for block in blocks:
        sets = [
            _Sides(number, names, elements[own] - first, sides[own])
            for number, names, elements, sides in side_sets
            if (own := (elements >= first) & (elements < first + len(block.cells))).any()
        ]
        if sets and block.kind in _SIDES:
            _name_sides(contents, block, sets, in_body=KINDS[block.kind].dimension == top)
        first += len(block.cells)
    for place, _, names in _sets(arrays, "ns", "node_ns", "nodeset"):
        for name in names:
            contents.name_nodes(name, arrays[f"node_ns{place}"].astype(int) - 1)
    return contents
