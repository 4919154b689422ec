"""What a reader finds in a mesh file, and the step from that to a `RawMesh`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.curves import in_standard_order
from ddadagrad.mesh.groups import cells_of_tag
from ddadagrad.mesh.raw import RawMesh

Parts = dict[str, list[Array]]
# The array of a format that has its own numbers for groups.
TAGS = "tags"
_USUAL_ARRAYS = (TAGS, "gmsh:physical", "medit:ref", "CellEntityIds")
# An array with more values than this numbers cells, and not groups.
_MOST_TAGS = 5000
_MOST_LISTED = 25


class _Marked(NamedTuple):
    marks: Array | int
    kind: str
    cells: Array


def type_with(kind: str, nodes: int) -> str:
    """Name the type of a kind of cell with so many nodes."""
    return kind if kind in KINDS and nodes == len(KINDS[kind].corners) else f"{kind}{nodes}"


class Numbering:
    """Finds the places of a file's own numbers, which may have gaps and come in any order."""

    def __init__(self, numbers: Array, what: str = "node") -> None:
        self._what, self._order = what, np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        for twice in self._sorted[1:][self._sorted[1:] == self._sorted[:-1]][:1]:
            raise InputError(f"it lists {what} {twice} twice")
        self._table: Array | None = None
        if len(numbers) and 0 < self._sorted[0] <= self._sorted[-1] < 8 * len(numbers):
            self._table = np.full(self._sorted[-1] + 2, -1, np.int32)
            self._table[numbers] = np.arange(len(numbers))

    def find(self, numbers: Array) -> Array:
        """Return the place in the file of each number, or -1."""
        if self._table is not None:
            found = self._table.take(numbers, mode="clip")
        elif len(self._sorted):
            at = np.searchsorted(self._sorted, numbers).clip(max=len(self._sorted) - 1)
            found = np.where(self._sorted[at] == numbers, self._order[at], -1)
        else:
            found = np.full(numbers.shape, -1)
        return found

    def places(self, numbers: Array) -> Array:
        """Likewise, for numbers that must all be listed."""
        found = self.find(numbers)
        if found.min(initial=0) < 0:
            raise InputError(f"it uses {self._what} {numbers[found < 0][0]}, but does not list it")
        return found


def corners_of(cell_type: str, cells: Array) -> tuple[str, Array]:
    """Return the first-order kind of a type such as `tetra10`, and the cells' corners."""
    kind = cell_type.rstrip("0123456789")
    if kind not in KINDS:
        raise InputError(
            f"{kind} cells are not supported; use triangles, quadrilaterals, tetrahedra "
            "or hexahedra"
        )
    count = len(KINDS[kind].corners)
    if len(cells) and (
        cells.ndim != 2
        or cells.shape[1] != int(cell_type[len(kind) :] or count)
        or cells.shape[1] < count
    ):
        raise InputError(f"its {kind} cells have a wrong number of nodes")
    return kind, cells[:, :count] if len(cells) else np.empty((0, count), int)


@dataclass
class Contents:
    """Cells and groups, collected block by block. Types are named as in `tetra10`."""

    points: Array
    notices: list[str] = field(default_factory=list)
    # As in `RawMesh`.
    planes: dict[str, str] = field(default_factory=dict)
    _cells: Parts = field(default_factory=lambda: defaultdict(list))
    _named: dict[str, Parts] = field(default_factory=lambda: defaultdict(lambda: defaultdict(list)))
    _arrays: dict[str, list[_Marked]] = field(default_factory=lambda: defaultdict(list))
    _higher: Parts = field(default_factory=lambda: defaultdict(list))

    def _checked(self, nodes: Array) -> Array:
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(self.points):
            raise InputError("it uses a node that it does not list, so it is cut short or damaged")
        return nodes

    def add_cells(self, cell_type: str, cells: Array) -> None:
        """Add a block of cells."""
        kind, corners = corners_of(cell_type, self._checked(cells))
        if len(cells) and cell_type != kind:
            self._higher[cell_type].append(cells)
        for each, block in _uncollapsed(kind, corners):
            self._cells[each].append(block)

    def name_cells(self, name: str, cell_type: str, cells: Array) -> None:
        """Add cells or facets to a named group."""
        for kind, block in _uncollapsed(*corners_of(cell_type, self._checked(cells))):
            self._named[name][kind].append(block)

    def name_nodes(self, name: str, nodes: Array) -> None:
        """Add nodes to a named group."""
        self._named[name]["nodes"].append(self._checked(nodes))

    def mark_cells(self, array: str, marks: Array | int, cell_type: str, cells: Array) -> None:
        """Give cells or facets their values, or one value, in an array of integers."""
        if np.ndim(marks) and len(cells) != np.size(marks):
            raise InputError(f"its array {array!r} does not have one value for each cell")
        self._arrays[array].append(_Marked(marks, *corners_of(cell_type, self._checked(cells))))

    def add_body(self, blocks: list[tuple[str, str, Array]]) -> list[str]:
        """Of blocks with a name, a type and cells, add those of the highest dimension.

        Return the names of the others. They are shells or bars, which add no stiffness here.
        """
        dimensions = [KINDS[corners_of(*block[1:])[0]].dimension for block in blocks]
        top, others = max(dimensions, default=0), []
        for (name, cell_type, cells), dimension in zip(blocks, dimensions, strict=True):
            if dimension == top:
                self.add_cells(cell_type, cells)
            else:
                others.append(name)
        return others

    def note_left_out(self, used: str, names: Iterable[str]) -> None:
        """Say in one notice what is `used` of the file, and what is not, if there is any such."""
        if unique := list(dict.fromkeys(names)):
            more = ", and more" if len(unique) > _MOST_LISTED else ""
            listed = ", ".join(unique[:_MOST_LISTED])
            self.notices.append(f"only {used} are used; left out: {listed}{more}")

    def unused_nodes(self) -> int:
        """Count the nodes that are in no cell."""
        used = np.zeros(len(self.points), bool)
        for blocks in *self._cells.values(), *self._higher.values():
            for block in blocks:
                used[block] = True
        return int(np.count_nonzero(~used))

    def _chosen(self, tags: str | None) -> Iterator[_Marked]:
        """For each dimension, take the array asked for, the format's own, or the only one."""
        wanted = [name for name in self._arrays if tags and name.casefold() == tags.casefold()]
        if tags and not wanted:
            raise unknown_name("integer array", tags, self._arrays)
        for dimension in range(4):
            having = {
                name: own
                for name, blocks in self._arrays.items()
                if (own := [block for block in blocks if KINDS[block.kind].dimension == dimension])
            }
            usual = [name for name in (*wanted, *_USUAL_ARRAYS) if name in having]
            if usual or len(having) == 1:
                yield from having[usual[0] if usual else next(iter(having))]

    def _tagged(self, tags: str | None) -> Iterator[tuple[int, str, Array]]:
        for marks, kind, cells in self._chosen(tags):
            values = np.unique(marks).tolist()
            for value in values if len(values) <= _MOST_TAGS else ():
                members = cells[np.ravel(marks) == value] if values[1:] else cells
                yield from ((int(value), *block) for block in _uncollapsed(kind, members))

    def raw_mesh(self, tags: str | None = None) -> RawMesh:
        """Join the blocks. `tags` names the array whose values are to name groups."""
        groups, cells = dict(self._named), _joined(self._cells)
        top = max((KINDS[kind].dimension for kind in cells if len(cells[kind])), default=0)
        # Each dimension may number its groups apart. A bare number means the facets' first.
        meant: dict[int, int] = {}
        for tag, kind, members in sorted(
            self._tagged(tags), key=lambda each: (KINDS[each[1]].dimension != top - 1, each[0])
        ):
            dimension = KINDS[kind].dimension
            bare = meant.setdefault(tag, dimension) == dimension and str(tag) not in self._named
            if bare or dimension == top:
                name = str(tag) if bare else cells_of_tag(str(tag))
                groups.setdefault(name, defaultdict(list))[kind].append(members)
        higher = {
            name: block
            for name, block in _joined(self._higher).items()
            if KINDS[name.rstrip("0123456789")].dimension == top
        }
        points, notices = np.asarray(self.points, dtype=float), list(self.notices)
        if others := ", ".join(sorted(higher.keys() - KINDS.keys())):
            notices.append(f"using only the corner nodes of the {others} cells")
        notices += _notices_of_loose_cells(cells, top, len(points))
        quadratic = {n: in_standard_order(points, n, b) for n, b in higher.items() if n in KINDS}
        joined = {name: _joined(group) for name, group in groups.items()}
        return RawMesh(points, cells, joined, notices, list(self._arrays), quadratic, self.planes)


def _notices_of_loose_cells(cells: dict[str, Array], top: int, node_count: int) -> list[str]:
    """Most formats list facets to name them. One that reaches beyond the body is a shell or bar."""
    lower = {kind: block for kind, block in cells.items() if 0 < KINDS[kind].dimension < top}
    if not lower:
        return []
    in_body = np.zeros(node_count, bool)
    for kind, block in cells.items():
        if KINDS[kind].dimension == top:
            in_body[block] = True
    counts = {kind: np.count_nonzero(~in_body[b].all(axis=1)) for kind, b in lower.items()}
    listed = ", ".join(f"{count:,} {kind} cell(s)" for kind, count in counts.items() if count)
    return [f"shells and bars are not solved; left out: {listed} off the body"] if listed else []


def _uncollapsed(kind: str, cells: Array) -> list[tuple[str, Array]]:
    """Older programs write a triangle as a quadrilateral with one corner twice."""
    if kind == "quad":
        distinct = cells != np.roll(cells, 1, axis=1)
        if (three := distinct.sum(axis=1) == 3).any():
            return [
                (kind, cells[~three]),
                ("triangle", cells[three][distinct[three]].reshape(-1, 3)),
            ]
    return [(kind, cells)]


def _joined(parts: Parts) -> dict[str, Array]:
    return {kind: np.concatenate(b) if b[1:] else b[0] for kind, b in parts.items()}
