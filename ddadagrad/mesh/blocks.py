"""A table with a row for each node of a mesh file, of which each rank keeps one block of rows."""

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.parallel.rendezvous import Route
from ddadagrad.parallel.team import Team


def block_of(rank: int, rows: int, ranks: int) -> slice:
    """Return a rank's block of consecutive rows."""
    length = -(-rows // ranks)
    return slice(min(rank * length, rows), min((rank + 1) * length, rows))


class RowRequest:
    """Asks for some nodes' rows of tables in blocks. All ranks call each method.

    `asked` lists the places in this rank's block that any rank has asked for.
    """

    def __init__(self, nodes: Array, rows: int, team: Team) -> None:
        homes, places = np.divmod(nodes.astype(np.int64), -(-rows // team.size))
        self._route = Route(homes, team)
        self.asked = self._route.send(places.astype(np.int32))

    def fetch(self, block: Array) -> Array:
        """Given this rank's block of a table, return a row for each node that it asked for."""
        return self._route.reply(block.take(self.asked, axis=0))
