"""What a reader finds in a mesh file, and the step from that to a `RawMesh`."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.prepare import RawMesh

Parts = dict[str, list[Array]]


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

    def places(self, numbers: Array) -> Array:
        """Return the place in the file of each number."""
        if self._table is not None:
            found = self._table.take(numbers, mode="clip")
        elif len(self._sorted):
            at = np.searchsorted(self._sorted, numbers).clip(max=len(self._sorted) - 1)
            found = np.where(self._sorted[at] == numbers, self._order[at], -1)
        else:
            found = np.full(numbers.shape, -1)
        if found.min(initial=0) < 0:
            raise InputError(f"it uses {self._what} {numbers[found < 0][0]}, but does not list it")
        return found


def corners_of(cell_type: str, cells: Array) -> tuple[str, Array]:
    """Return the first-order kind of a type such as `tetra10`, and the cells' corners."""
    kind = cell_type.rstrip("0123456789")
    if kind not in KINDS:
        raise InputError(
            f"{cell_type} cells are not supported; use triangles, quadrilaterals, tetrahedra "
            "or hexahedra"
        )
    count = len(KINDS[kind].corners)
    return kind, cells[:, :count] if len(cells) else np.empty((0, count), int)


@dataclass
class Contents:
    """Cells and groups, collected block by block. Types are named as in `tetra10`."""

    points: Array
    notices: list[str] = field(default_factory=list)
    _cells: Parts = field(default_factory=lambda: defaultdict(list))
    _named: dict[str, Parts] = field(default_factory=lambda: defaultdict(lambda: defaultdict(list)))
    _tagged: list[tuple[int, str, Array]] = field(default_factory=list)
    _higher: set[str] = field(default_factory=set)

    def add_cells(self, cell_type: str, cells: Array) -> None:
        """Add a block of cells."""
        kind, corners = corners_of(cell_type, cells)
        self._cells[kind].append(corners)
        self._higher |= {cell_type} - {kind}

    def name_cells(self, name: str, cell_type: str, cells: Array) -> None:
        """Add cells or facets to a named group."""
        kind, corners = corners_of(cell_type, cells)
        self._named[name][kind].append(corners)

    def name_nodes(self, name: str, nodes: Array) -> None:
        """Add nodes to a named group."""
        self._named[name]["nodes"].append(nodes)

    def tag_cells(self, tag: int, cell_type: str, cells: Array) -> None:
        """Add cells or facets to a numbered group."""
        self._tagged.append((tag, *corners_of(cell_type, cells)))

    def raw_mesh(self) -> RawMesh:
        """Join the blocks."""
        groups = dict(self._named)
        # Each dimension may number its groups apart. A bare number means the facets' first.
        facet = max((KINDS[kind].dimension for kind in self._cells), default=0) - 1
        meant: dict[int, int] = {}
        ranked = sorted(self._tagged, key=lambda each: (KINDS[each[1]].dimension != facet, each[0]))
        for tag, kind, members in ranked:
            dimension = KINDS[kind].dimension
            if meant.setdefault(tag, dimension) == dimension and str(tag) not in self._named:
                groups.setdefault(str(tag), defaultdict(list))[kind].append(members)
        higher = ", ".join(sorted(self._higher))
        notices = self.notices + [f"using only the corner nodes of the {higher} cells"] * bool(
            higher
        )
        joined = {name: _joined(group) for name, group in groups.items()}
        return RawMesh(np.asarray(self.points, dtype=float), _joined(self._cells), joined, notices)


def _joined(parts: Parts) -> dict[str, Array]:
    return {kind: np.concatenate(b) if b[1:] else b[0] for kind, b in parts.items()}
