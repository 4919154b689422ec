"""A sparse matrix of which each rank holds some consecutive rows, with global column numbers."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.parallel.layout import places_by_value
from ddadagrad.parallel.team import Team


@dataclass(frozen=True)
class Ownership:
    """Rank r owns the numbers from `starts[r]` up to `starts[r + 1]`."""

    starts: Array
    team: Team

    @classmethod
    def of(cls, count: int, team: Team) -> "Ownership":
        """Give each rank its count of numbers, in the order of the ranks. This is collective."""
        return cls(np.append(0, np.cumsum(team.joined(np.array([count])))), team)

    @property
    def own(self) -> range:
        """This rank's numbers."""
        return range(self.starts[self.team.rank], self.starts[self.team.rank + 1])

    @property
    def total(self) -> int:
        """How many numbers there are."""
        return int(self.starts[-1])

    def owners(self, numbers: Array) -> Array:
        """Return the rank of each number."""
        return np.searchsorted(self.starts, numbers, side="right") - 1

    def foreign(self, numbers: Array) -> Array:
        """List those of some numbers that other ranks own, once each and in rising order."""
        return np.unique(numbers[(numbers < self.own.start) | (numbers >= self.own.stop)])


@dataclass(frozen=True)
class Held:
    """The numbers that a rank holds: a range, and after it some others in rising order.

    The range is the rank's own, unless every rank holds the `whole`.
    """

    own: range
    others: Array
    whole: bool = False

    @property
    def numbers(self) -> Array:
        """All of them, in that order."""
        return np.append(np.arange(self.own.start, self.own.stop), self.others).astype(np.int64)

    def columns_of(self, rows: SciPyMatrix) -> SciPyMatrix:
        """Keep the held columns of some rows, and number them by their places."""
        places, size = rows.indices - self.own.start, len(self.own) + len(self.others)
        outside = np.flatnonzero((places < 0) | (places >= len(self.own)))
        found = np.searchsorted(self.others, rows.indices[outside])
        places[outside] = len(self.own) + found
        kept = np.ones(len(places), bool)
        kept[outside] = np.append(self.others, -1)[found] == rows.indices[outside]
        starts = np.append(0, np.cumsum(kept))[rows.indptr]
        parts = rows.data[kept], places[kept].astype(np.int32), starts.astype(np.int32)
        local = sparse.csr_array(parts, (rows.shape[0], size))
        local.sort_indices()
        return local


@dataclass(frozen=True)
class SpreadMatrix:
    """This rank's `rows`. Every method is collective, and no rank holds more than it needs."""

    rows: SciPyMatrix
    ownership: Ownership

    def fetched(self, numbers: Array) -> SciPyMatrix:
        """Return some rows from any ranks. Their numbers must rise."""
        ownership, team = self.ownership, self.ownership.team
        wanted = {r: numbers[at] for r, at in places_by_value(ownership.owners(numbers)).items()}
        own, first = wanted.pop(team.rank, numbers[:0]), ownership.own.start
        asked = team.exchange(wanted)
        pieces = team.exchange({rank: self.rows[each - first] for rank, each in asked.items()})
        pieces[team.rank] = self.rows[own - first]
        return sparse.vstack([pieces[rank] for rank in sorted(pieces)], format="csr")

    def rows_of(self, held: Held) -> SciPyMatrix:
        """Return the held rows, in their order."""
        if held.whole:
            return self.fetched(held.numbers)
        return sparse.vstack([self.rows, self.fetched(held.others)], format="csr")

    def among(self, held: Held) -> SciPyMatrix:
        """Return the square matrix among the held numbers."""
        return held.columns_of(self.rows_of(held))

    def neighbours(self, rings: int) -> Array:
        """List the other ranks' nodes that lie within some rings of this rank's own."""
        found = ring = self.ownership.foreign(self.rows.indices)
        for _ in range(rings - 1):
            ring = np.setdiff1d(self.ownership.foreign(self.fetched(ring).indices), found)
            found = np.union1d(found, ring)
        return found

    def transposed(self) -> "SpreadMatrix":
        """Return the transpose of a square matrix."""
        held = Held(self.ownership.own, self.ownership.foreign(self.rows.indices))
        own = Held(self.ownership.own, held.others[:0])
        return _summed(held.columns_of(self.rows).T.tocsr(), held, own, self.ownership)

    def projected(self, transfer: "SpreadMatrix", coarse: Ownership) -> "SpreadMatrix":
        """Return PᵀAP, whose rows are spread as `coarse` says."""
        near = Held(self.ownership.own, self.ownership.foreign(self.rows.indices))
        rows = transfer.rows_of(near)
        parents = Held(coarse.own, coarse.foreign(rows.indices))
        rows = parents.columns_of(rows)
        share = rows[: len(near.own)].T.tocsr() @ (near.columns_of(self.rows) @ rows)
        return _summed(share, parents, parents, coarse)


def _summed(share: SciPyMatrix, rows: Held, columns: Held, ownership: Ownership) -> SpreadMatrix:
    """Add up the ranks' shares of a square matrix. Each is among its rank's held numbers."""
    own, width = ownership.own, ownership.total
    parts = share.data, columns.numbers[share.indices], share.indptr
    share = sparse.csr_array(parts, (share.shape[0], width))
    groups = places_by_value(ownership.owners(rows.others))
    given = {rank: (rows.others[at], share[len(own) + at]) for rank, at in groups.items()}
    total = share[: len(own)]
    total.sort_indices()
    if received := list(ownership.team.exchange(given).values()):
        numbers = np.concatenate([each for each, _ in received]) - own.start
        entries = sparse.vstack([each for _, each in received], format="coo")
        total = total + sparse.csr_array(
            (entries.data, (numbers[entries.row], entries.col)), (len(own), width)
        )
    return SpreadMatrix(total, ownership)
