"""A mesh with nodal results, cut into one slab a rank, which rank 0 can stream."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.parallel.team import Team

# The array that gives the nodes of a piece their numbers in the whole mesh.
GLOBAL_ID = "global_id"


@dataclass(frozen=True)
class Slab:
    """A rank's stretch of each array of a result: the whole is all ranks' stretches in turn.

    Its arrays are `points`, the nodal results, and `cells_<kind>`.
    """

    dimension: int
    arrays: dict[str, Array]

    def read_on_root(self, team: Team, reader: Callable[["SlabReader"], None]) -> None:
        """Let rank 0 go through the whole, while it holds one other rank's array at a time."""
        lengths = team.gather({name: len(array) for name, array in self.arrays.items()})
        with team.together(), team.serving(self.arrays) as fetch:
            if team.rank == 0:
                reader(SlabReader(self, lengths, fetch))

    def alone(self) -> "SlabReader":
        """Read these arrays as if they were the whole. This is not collective."""
        lengths = {name: len(array) for name, array in self.arrays.items()}
        return SlabReader(self, [lengths], lambda _, name: self.arrays[name])


class Frame(NamedTuple):
    """The results at one time, in either of two forms. Making one is collective."""

    # This rank's stretch of the whole, in the order that is the same for any number of ranks.
    slab: Callable[[], Slab]
    # This rank's cells as a mesh of their own, whose nodes have a `GLOBAL_ID` among their results.
    piece: Callable[[], Slab]


@dataclass(frozen=True)
class SlabReader:
    """Rank 0's view of all slabs."""

    own: Slab
    lengths: list[dict[str, int]]
    fetch: Callable[[int, str], Array]

    @property
    def kinds(self) -> list[str]:
        """The kinds of cell."""
        return [name[6:] for name in self.own.arrays if name.startswith("cells_")]

    @property
    def results(self) -> list[str]:
        """The names of the nodal results."""
        return [name for name in self.own.arrays if not name.startswith(("cells_", "points"))]

    def length(self, name: str) -> int:
        """Return an array's number of rows."""
        return sum(lengths[name] for lengths in self.lengths)

    def pieces(self, name: str) -> Iterator[Array]:
        """Yield an array, a stretch at a time."""
        return (self.fetch(rank, name) for rank in range(len(self.lengths)))

    def joined(self, name: str) -> Array:
        """Return an array at once."""
        return np.concatenate(list(self.pieces(name)))
