"""Send each cell to the ranks that own its nodes, and then grow rings of cells around those.

A node's *name* is its number in the file times the number of parts, plus its part, so that the name
tells the owner. A *table* has a row for each cell: the cell's number, then its nodes' names.
"""

import numpy as np

from ddadagrad.arrays import Array, Mask
from ddadagrad.jit import kernel
from ddadagrad.mesh.numbering import Numbering
from ddadagrad.parallel.layout import places_by_value
from ddadagrad.parallel.rendezvous import Route
from ddadagrad.parallel.team import Team, rank_of_subdomain

# Tables by what they hold: the cells of one kind, or those of one kind in a region.
Tables = dict[tuple[str, ...], Array]


@kernel
def _list_destinations(owners: Array, rows: Array, ranks: Array) -> int:
    """List each row once for each distinct rank among its owners, and count the pairs."""
    count = 0
    for row in range(len(owners)):
        first = count
        for rank in owners[row]:
            if rank not in ranks[first:count]:
                rows[count], ranks[count] = row, rank
                count += 1
    return count


@kernel
def _list_touching(cells: Array, marked: Mask, out: Array) -> int:
    count = 0
    for cell in range(len(cells)):
        touches = False
        for corner in range(cells.shape[1]):
            touches |= marked[np.uint64(cells[cell, corner])]
        if touches:
            out[count] = cell
            count += 1
    return count


def touching(cells: Array, marked: Mask) -> Array:
    """List the cells that have a marked node."""
    found = np.empty(len(cells), np.int64)
    return found[: _list_touching(np.ascontiguousarray(cells), marked, found)]


class Rings:
    """A rank's cells. All ranks call the constructor and `grow`.

    Attributes:
        nodes: numbers the corners that this rank has seen, by their names.
        complete: for each of those, whether the rank has every cell around it.
    """

    def __init__(self, tables: Tables, corners: dict[tuple[str, ...], int], parts: int, team: Team):
        """Route any of the mesh's cells to their owners. Only their first `corners` nodes count."""
        self._corners, self._parts, self._team = corners, parts, team
        self._rank_of_part = rank_of_subdomain(np.arange(parts), parts, team.size).astype(np.int32)
        arrived: Tables = {}
        for key, table in tables.items():
            owners = self.owners(table[:, 1 : 1 + corners[key]])
            rows, ranks = np.empty((2, owners.size), np.int32)
            count = _list_destinations(owners, rows, ranks)
            arrived[key] = Route(ranks[:count], team).send(table, rows[:count])
        self._received = [arrived]
        self.nodes = Numbering()
        self._own_cells = self._numbered(self._received[0])
        self.complete = self.owners(self.nodes.names) == team.rank

    def owners(self, names: Array) -> Array:
        """Return the ranks that own some nodes."""
        return self._rank_of_part.take(names % self._parts)

    def _numbered(self, tables: Tables) -> Tables:
        return {k: self.nodes.numbers(t[:, 1 : 1 + self._corners[k]]) for k, t in tables.items()}

    def grow(self, around: Array | None = None) -> None:
        """Fetch the cells around some nodes, given by name, or else around all that were seen."""
        nodes, own = self.nodes, self._received[0]
        seen = np.arange(len(nodes.names)) if around is None else np.unique(nodes.numbers(around))
        self.complete = np.pad(self.complete, (0, len(nodes.names) - len(self.complete)))
        wanted = nodes.names[seen[~self.complete[seen]]]
        self.complete[seen] = True
        requests = {rank: wanted[at] for rank, at in places_by_value(self.owners(wanted)).items()}
        replies = {}
        for rank, names in self._team.exchange(requests).items():
            marked = np.zeros(len(self.complete), bool)
            marked[nodes.numbers(names)] = True
            replies[rank] = {
                key: own[key].take(touching(cells, marked), axis=0)
                for key, cells in self._own_cells.items()
            }
        empty = {key: table[:0] for key, table in own.items()}
        self._received.append(_joined([empty, *self._team.exchange(replies).values()]))
        self._numbered(self._received[-1])
        self.complete = np.pad(self.complete, (0, len(nodes.names) - len(self.complete)))

    def cells(self) -> Tables:
        """Return each cell that this rank has once, in the file's order, as its nodes' names."""
        return {
            key: table.take(np.unique(table[:, 0], return_index=True)[1], axis=0)[:, 1:]
            for key, table in _joined(self._received).items()
        }


def _joined(several: list[Tables]) -> Tables:
    """Join tables by their keys, all of which the first must have."""
    return {key: np.concatenate([t[key] for t in several if key in t]) for key in several[0]}
