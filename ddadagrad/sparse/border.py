"""The rows of a matrix to which several ranks add."""

import numpy as np

from ddadagrad.arrays import Array, scramble
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.matrix import BlockMatrix


class BorderRows:
    """Keeps this rank's share of those rows apart, so that it need not be worked out again."""

    def __init__(self, matrix: BlockMatrix) -> None:
        layout, self._values = matrix.layout, matrix.values
        self.nodes = layout.shared_nodes()
        listing = matrix.graph.listing(self.nodes)
        self._places = matrix.places(listing.entries)
        self._rows = rows = self.nodes[listing.rows()]
        keys = scramble(layout.keys[rows]) + layout.keys[listing.columns]
        owners = np.full(len(rows), layout.team.rank)
        ghost = rows >= layout.owned_nodes
        owners[ghost] = layout.ghost_owners[rows[ghost] - layout.owned_nodes]
        self._entry_layout = Layout(keys, layout.block**2, layout.team, owners)
        self._share = self._sums = self._values[self._places]

    def separate(self) -> None:
        """Leave only this rank's share in the matrix."""
        self._values[self._places] = self._share

    def join(self) -> None:
        """Add all ranks' shares to the owners' rows."""
        self._share = self._values[self._places]
        sums = self._share.copy()
        self._entry_layout.collect(sums)
        self._values[self._places] = sums

    def changed(self) -> Array:
        """List the nodes whose rows differ from those at the last call, some more than once."""
        before, self._sums = self._sums, self._values[self._places]
        nodes: Array = self._rows[(before != self._sums).any(axis=(1, 2))]
        return nodes
