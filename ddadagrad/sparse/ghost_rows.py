"""Copy the rows of a sparse matrix from their nodes' owners to the ranks that hold ghosts."""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.parallel.layout import Layout


def places_among(keys: Array, wanted: Array) -> Array:
    """Return the place of each wanted key among distinct `keys`, or -1 where it is not there."""
    if not (len(keys) and wanted.size):
        return np.full(wanted.shape, -1)
    order = np.argsort(keys)
    places = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[places] == wanted, places, -1)


def ghost_entries(layout: Layout, starts: Array, *tables: Array) -> list[Array]:
    """Fetch the entries of the ghosts' rows. Collective.

    `starts` delimits this rank's compressed rows, of which only the owned ones are read. Each
    table has a row for each entry. Return the ghost to which each fetched entry belongs, and then
    its rows of the tables. Ghosts come in no order, and each one's entries in the owner's.
    """
    outgoing = {}
    for rank, nodes in layout.send_lists.items():
        lengths = (starts[nodes + 1] - starts[nodes]).astype(int)
        if lengths.any():
            shifts = np.repeat(starts[nodes + 1] - np.cumsum(lengths), lengths)
            entries = shifts + np.arange(len(shifts))
            outgoing[rank] = lengths, [table[entries] for table in tables]
    pieces = [[np.empty(0, int), *(table[:0] for table in tables)]]
    for rank, (lengths, fetched) in layout.team.exchange(outgoing).items():
        pieces.append([np.repeat(layout.receive_lists[rank], lengths), *fetched])
    return [np.concatenate(column) for column in zip(*pieces, strict=True)]


def with_ghost_rows(layout: Layout, own: SciPyMatrix) -> SciPyMatrix:
    """Fill in the ghosts' rows of a square matrix with a block for each pair of nodes. Collective.

    `own` has entries in the owned rows only. A ghost's row lacks those whose columns this rank
    does not hold.
    """
    if layout.team.size == 1:
        return own
    rows, keys, blocks = ghost_entries(layout, own.indptr, layout.keys[own.indices], own.data)
    columns = places_among(layout.keys, keys)
    kept = np.flatnonzero(columns >= 0)
    kept = kept[np.argsort(rows[kept], kind="stable")]
    starts = own.indptr.copy()
    starts[1:] += np.cumsum(np.bincount(rows[kept], minlength=layout.nodes))
    columns = np.concatenate([own.indices, columns[kept]]).astype(starts.dtype)
    return sparse.bsr_array((np.concatenate([own.data, blocks[kept]]), columns, starts), own.shape)
