"""The rows of a matrix that several ranks hold, or add to."""

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, Mask, Vector, as_index
from ddadagrad.jit import kernel
from ddadagrad.parallel.halo import Halo
from ddadagrad.simd.access import member
from ddadagrad.simd.lanes import LANES
from ddadagrad.sparse.matrix import BlockMatrix


@kernel
def _name_entries(
    starts: Index, columns: Index, keys: Keys, rows: Array, chosen: Mask, names: Keys, out: Index
) -> int:
    """List the entries of those rows that are chosen, and count them.

    Each is named by its row's place in `rows` and by its column's key, which follow one another.
    """
    count = 0
    for place in range(len(rows)):
        s, lane = rows[place] // LANES, rows[place] % LANES
        for bundle in range(starts[s], starts[s + 1] if chosen[rows[place]] else starts[s]):
            column = member(columns, bundle, lane)
            if bundle == starts[s] or column != rows[place]:  # padding repeats the diagonal
                names[2 * count], names[2 * count + 1] = place, keys[column]
                out[count] = bundle * LANES + lane
                count += 1
    return count


@kernel
def _find_entries(
    starts: Index, columns: Index, keys: Keys, rows: Array, found: Mask, names: Keys, out: Index
) -> bool:
    """Find the entries that `_name_entries` named, and mark their rows. Say if all were there."""
    for k in range(len(out)):
        row = rows[names[2 * k]]
        found[row], s, lane = True, row // LANES, row % LANES
        for bundle in range(starts[s], starts[s + 1]):
            if keys[member(columns, bundle, lane)] == names[2 * k + 1]:
                out[k] = bundle * LANES + lane
                break
        else:
            return False
    return True


@kernel
def _save(values: Vector, slots: Index, kept: Array) -> None:
    area = kept.shape[1]
    for k in range(len(slots)):
        for part in range(area):
            kept[k, part] = values[np.uint64(slots[k] * area + part)]


@kernel
def _restore(values: Vector, slots: Index, kept: Array) -> None:
    area = kept.shape[1]
    for k in range(len(slots)):
        for part in range(area):
            values[np.uint64(slots[k] * area + part)] = kept[k, part]


@kernel
def _compare(values: Vector, slots: Index, kept: Array, rows: Index, changed: Mask) -> None:
    """Mark exactly those of the rows that differ from the kept blocks, and keep the new ones."""
    area = kept.shape[1]
    for row in rows:
        changed[row] = False
    for k in range(len(slots)):
        for part in range(area):
            value = values[np.uint64(slots[k] * area + part)]
            changed[rows[k]] |= value != kept[k, part]
            kept[k, part] = value


def _match_entries(
    matrix: BlockMatrix, chosen: Mask
) -> tuple[dict[int, Array], dict[int, Array], Array]:
    """Pair the entries of the chosen ghosts' rows with their owners'. Neighbours all call this.

    Return, by neighbour, the numbers of the blocks in this rank's ghost rows, and of those in its
    own rows. Last come all of those rows.
    """
    layout, graph = matrix.layout, matrix.graph
    pattern, widest = (
        (graph.starts, graph.columns, layout.keys),
        int(np.diff(graph.starts).max(initial=0)),
    )
    told, in_ghosts, in_owners, matched = {}, {}, {}, chosen.copy()
    matched[: layout.owned_nodes] = False
    for rank, rows in layout.receive_lists.items():
        room = widest * len(rows)
        names, entries = np.empty(2 * room, np.uint64), np.empty(room, np.uint32)
        count = _name_entries(*pattern, rows, chosen, names, entries)
        told[rank] = names[: 2 * count]
        if count:
            in_ghosts[rank] = matrix.slots(entries[:count])
    for rank, names in layout.team.exchange_keys(told, layout.send_lists).items():
        entries = np.empty(len(names) // 2, np.uint32)
        if not _find_entries(*pattern, layout.send_lists[rank], matched, names, entries):
            raise RuntimeError("a ghost's row has an entry that its owner's row lacks")
        if len(entries):
            in_owners[rank] = matrix.slots(entries)
    return in_ghosts, in_owners, np.flatnonzero(matched)


def ghost_rows(matrix: BlockMatrix) -> Halo:
    """Return the exchange of a matrix's values that gives each ghost its owner's row."""
    in_ghosts, in_owners, _ = _match_entries(matrix, np.ones(matrix.layout.nodes, dtype=bool))
    return Halo(matrix.layout.team, in_owners, in_ghosts, width=matrix.area)


class BorderRows:
    """Sums the ranks' shares of a matrix in the owners' rows.

    This rank's share of those rows is kept apart, so that it need not be worked out again.

    Attributes:
        nodes: the rows that this rank sends, and those to which other ranks add.
    """

    def __init__(self, matrix: BlockMatrix, contributing: Mask) -> None:
        """Match entries with the neighbours', who all call this.

        `contributing` has an entry for each node, and marks the rows to which this rank ever adds.
        """
        graph, self._values = matrix.graph, matrix.values
        in_ghosts, in_owners, self.nodes = _match_entries(matrix, contributing)
        self._halo = Halo(matrix.layout.team, in_ghosts, in_owners, width=matrix.area)
        listing = graph.listing(self.nodes)
        self._slots = matrix.slots(listing.entries)
        self._rows = as_index(self.nodes[listing.rows()])
        self._share = np.empty((len(self._slots), matrix.area))
        _save(self._values, self._slots, self._share)
        self._sums = self._share.copy()

    def separate(self) -> None:
        """Leave only this rank's share in the matrix."""
        _restore(self._values, self._slots, self._share)

    def join(self) -> None:
        """Add all ranks' shares to the owners' rows. Neighbours call this together."""
        _save(self._values, self._slots, self._share)
        self._halo.exchange([self._values], [np.add])

    def mark_changed(self, changed: Mask) -> None:
        """Write whether each row among `nodes` differs from that at the last call."""
        _compare(self._values, self._slots, self._sums, self._rows, changed)
