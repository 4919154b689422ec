"""XDMF files. The first grid is the mesh; others tag its cells or facets, as FEniCS writes them."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes import hdf5
from ddadagrad.io.meshes.contents import Contents, corners_of, type_with
from ddadagrad.io.meshes.numbers import as_integers, numbers_in
from ddadagrad.io.text import decoded, read_bytes
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.mesh import row_keys

_KINDS = {"polyv": "vertex", "polyl": "line", "edg": "line", "tri": "triangle", "qua": "quad"}
_KINDS |= {"tet": "tetra", "hex": "hexahedron"}
# In a mixed topology. The first two give their number of nodes.
_CODES = {1: ("vertex", 0), 2: ("line", 0), 4: ("triangle", 3), 5: ("quad", 4), 6: ("tetra", 4)}
_CODES |= {
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quad", 9),
    36: ("triangle", 6),
    37: ("quad", 8),
}
_CODES |= {38: ("tetra", 10), 48: ("hexahedron", 20), 50: ("hexahedron", 27)}


def _referred(element: Element, root: Element) -> Element:
    """Follow references. The path is the attribute's value, or the text if that value is XML."""
    seen, top = set(), Element("")
    top.append(root)
    while reference := element.get("Reference"):
        where = ((element.text or "") if reference.upper() == "XML" else reference).strip()
        try:
            target = top.find("." + re.sub(r"\s*=\s*", "=", where))
        except (SyntaxError, TypeError):  # ElementTree knows only a part of XPath
            target = None
        if target is None or target.tag != element.tag or target in seen:
            raise InputError(f"its reference {where[:100]!r} leads to no {element.tag}")
        seen.add(element := target)
    return element


def _follow_references(parent: Element, root: Element, depth: int = 0) -> None:
    """Put what they refer to in the place of a grid's children, and of their data items."""
    for place, child in enumerate(parent):
        if child.tag in ("Topology", "Geometry", "Attribute", "DataItem"):
            parent[place] = _referred(child, root)
            if depth == 0:
                _follow_references(parent[place], root, 1)


def _values(parent: Element, path: Path, place: int = 0) -> Array:
    items = parent.findall("DataItem")
    if len(items) <= place or (item := items[place]).get("ItemType", "Uniform") != "Uniform":
        raise InputError(
            f"its {parent.tag} has no plain DataItem; save it with its data written out"
        )
    form, text = item.get("Format", "XML").upper(), (item.text or "").strip()
    whole = "int" in item.get("NumberType", item.get("DataType", "Float")).lower()
    if form == "HDF":
        name, inner = text.rsplit(":", 1)
        with hdf5.opened(path.parent / name) as file:
            found = hdf5.values(file[inner])
    elif form == "BINARY":
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = f"{order}{'i' if whole else 'f'}{item.get('Precision', '4')}"
        found = np.frombuffer(read_bytes(path.parent / text, "data"), dtype)
    else:
        found = numbers_in(text.encode())
        found = found if whole else found.astype(float)
    shape = [int(size) for size in item.get("Dimensions", "").split()]
    if shape and found.size != np.prod(shape):
        raise InputError(f"its {parent.tag} does not hold the numbers that it announces")
    return found.reshape(shape or found.shape)


def _mixed(stream: Array) -> Iterator[tuple[str, Array]]:
    at = 0
    while at < len(stream):
        if (code := int(stream[at])) not in _CODES:
            raise InputError(f"its cells of XDMF's type {code} are not supported")
        (kind, nodes), skipped = _CODES[code], 1 + (code <= 2)
        width = skipped + (nodes or max(int(stream[at + 1]), 1))
        alike = stream[at::width][:4096] == code
        count = len(alike) if alike.all() else int(alike.argmin())
        rows = stream[at : at + count * width].reshape(count, width)
        yield type_with(kind, width - skipped), rows[:, skipped:]
        at += count * width


def _blocks(topology: Element, path: Path) -> list[tuple[str, Array]]:
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    data = as_integers(_values(topology, path))
    first_node = int(topology.get("BaseOffset", topology.get("Offset", "0")))
    if name == "mixed":
        return [(cell_type, cells - first_node) for cell_type, cells in _mixed(data.ravel())]
    kind = next((kind for start, kind in _KINDS.items() if name.startswith(start)), None)
    if kind is None:
        raise InputError(f"its {name} cells are not supported; use tetrahedra or hexahedra alone")
    size = re.search(r"\d+$", name)
    nodes = data.shape[1] if data.ndim == 2 else int(size[0]) if size else len(KINDS[kind].corners)
    return [(type_with(kind, nodes), data.reshape(-1, nodes) - first_node)]


def _points(geometry: Element, path: Path) -> Array:
    form = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if form in ("X_Y", "X_Y_Z"):
        axes = [_values(geometry, path, k).ravel() for k in range(len(form.split("_")))]
        return np.column_stack(axes).astype(float)
    if form not in ("XY", "XYZ"):
        raise InputError(f"its geometry is of the type {form}, not XY, XYZ, X_Y or X_Y_Z")
    return _values(geometry, path).astype(float).reshape(-1, len(form))


def _add_new_cells(contents: Contents, grids: list[list[tuple[str, Array]]]) -> None:
    """Grids on one geometry may each hold a part of the mesh, or repeat its cells to tag them."""
    earlier: dict[str, list[Array]] = {}
    for blocks in grids:
        cornered = [corners_of(*block) for block in blocks]
        for (cell_type, cells), (kind, corners) in zip(blocks, cornered, strict=True):
            known = [row_keys(each) for each in earlier.get(kind, ())]
            new = ~np.isin(row_keys(corners), np.concatenate(known)) if known else slice(None)
            contents.add_cells(cell_type, cells[new])
        for kind, corners in cornered:
            earlier.setdefault(kind, []).append(corners)


def read(content: bytes, path: Path) -> Contents:
    """Return the cells, and each integer attribute over cells as an array."""
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", decoded(content)))
    except ElementTree.ParseError as error:
        raise InputError(f"its XML is cut short or damaged ({error})") from None
    contents, grids = None, []
    for collection in root.iter("Grid"):
        if collection.get("CollectionType") == "Temporal":
            del collection[[child.tag for child in collection].index("Grid") + 1 :]
    for grid in root.iter("Grid"):
        _follow_references(grid, root)
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is None:
            continue
        blocks = _blocks(topology, path)
        if geometry is not None:
            points = _points(geometry, path)
            contents = contents or Contents(points)
            if not np.array_equal(points, contents.points, equal_nan=True):
                raise InputError("it must hold one mesh, but its grids have different points")
            grids.append(blocks)
        for attribute in grid.findall("Attribute"):
            if contents and attribute.get("Center") == "Cell":
                _mark(contents, attribute.get("Name", ""), _values(attribute, path), blocks)
    if contents is None:
        raise InputError("it has no grid with a topology and a geometry")
    _add_new_cells(contents, grids)
    return contents


def _mark(contents: Contents, name: str, marks: Array, blocks: list[tuple[str, Array]]) -> None:
    ends = np.cumsum([len(cells) for _, cells in blocks])
    if marks.size == ends[-1] and np.array_equal(marks, marks.round()):
        for block, own in zip(blocks, np.split(marks.ravel(), ends[:-1]), strict=True):
            contents.mark_cells(name, own, *block)
