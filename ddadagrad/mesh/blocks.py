"""A table with a row for each node of a mesh file, of which each rank keeps one block of rows."""

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.parallel.rendezvous import answered, sent_to
from ddadagrad.parallel.team import Team


def block_of(rank: int, rows: int, ranks: int) -> slice:
    """Return a rank's block of consecutive rows."""
    length = -(-rows // ranks)
    return slice(min(rank * length, rows), min((rank + 1) * length, rows))


class RowRequest:
    """Asks for some nodes' rows of tables in blocks. All ranks call each method.

    `asked` has, for each rank, the places in this rank's block that it has asked for.
    """

    def __init__(self, nodes: Array, rows: int, team: Team) -> None:
        length = -(-rows // team.size)
        self._team, self._homes = team, (nodes // length).astype(np.min_scalar_type(team.size))
        self.asked = sent_to(self._homes, (nodes % length).astype(np.int32), team)

    def fetch(self, block: Array) -> Array:
        """Given this rank's block of a table, return a row for each node that it asked for."""
        return answered(self._homes, [block.take(at, axis=0) for at in self.asked], self._team)
