"""A rank's piece of a graph of points, and the piece of a coarser graph that goes with it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.parallel.layout import Layout, places_by_value
from ddadagrad.parallel.team import Team, rank_of_subdomain

# Some rows, with nodes by name: whose they are, their lengths, and their columns.
NamedRows = tuple[Array, Array, Array]


def places_of(wanted: Array, names: Array) -> Array:
    """Find where some names stand among others."""
    order = np.argsort(names, kind="stable")
    return order.astype(np.int32)[np.searchsorted(names[order], wanted)]


def _pattern(rows: Array, columns: Array, size: int) -> SciPyMatrix:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))


@dataclass(frozen=True)
class PointGraph:
    """Own nodes come first, and their rows are complete.

    A node's name is `parts` times its number in the whole mesh, plus its subdomain. So names
    tell owners, and give an order that the ranks do not affect.
    """

    names: Array
    points: Array
    pattern: SciPyMatrix
    parts: int
    team: Team

    @cached_property
    def layout(self) -> Layout:
        """How the nodes are spread."""
        return Layout(self.names.view(np.uint64), 1, self.team, self._owners(self.names))

    @property
    def labels(self) -> Array:
        """Each node's subdomain."""
        return (self.names % self.parts).astype(np.int32)

    def _owners(self, names: Array) -> Array:
        return rank_of_subdomain(names % self.parts, self.parts, self.team.size)

    def _named(self, nodes: Array) -> NamedRows:
        rows = self.pattern[nodes]
        return self.names[nodes], np.diff(rows.indptr), self.names[rows.indices]

    def _placed(self, names: Array, own_points: Array, pattern: SciPyMatrix) -> "PointGraph":
        points = np.empty((len(names), own_points.shape[1]))
        points[: len(own_points)] = own_points
        graph = replace(self, names=names, points=points, pattern=pattern)
        graph.layout.update_ghosts(points)
        return graph

    def widened(self) -> "PointGraph":
        """Add the rows of own nodes' neighbours. Each row lists its nodes by rising name."""
        if self.team.size == 1:
            return replace(self, pattern=self.pattern.sorted_indices())
        owned = self.layout.owned_nodes
        own = self.pattern[:owned]
        outward = own[:, owned:].tocoo()
        borders = places_by_value(self.layout.ghost_owners[outward.col])
        given = {rank: self._named(np.unique(outward.row[at])) for rank, at in borders.items()}
        received = self.team.exchange(given).values()
        ring, lengths, columns = _joined([self._named(np.arange(0)), *received])
        names = np.concatenate([self.names[:owned], ring])
        names = np.concatenate([names, np.setdiff1d(columns, names)])
        order = np.argsort(names).astype(np.int32)
        ranking = [np.searchsorted(names[order], each) for each in (self.names, columns)]
        lengths = np.concatenate([[0], np.diff(own.indptr), lengths])
        starts = np.pad(np.cumsum(lengths), (0, len(names) + 1 - len(lengths)), "edge")
        columns = np.concatenate(
            [ranking[0].astype(np.int32)[own.indices], ranking[1]], dtype=np.int32
        )
        pattern = sparse.csr_array(
            (np.ones(len(columns), bool), columns, starts.astype(np.int32)), (len(names),) * 2
        )
        pattern.sort_indices()
        pattern.indices, pattern.has_sorted_indices = order[pattern.indices], False
        return self._placed(names, self.points[:owned], pattern)

    def _with_owners(self, names: Array, points: Array) -> tuple[Array, Array]:
        """Send some points to their names' owners, and return this rank's by rising name."""
        given = {
            r: (names[at], points[at]) for r, at in places_by_value(self._owners(names)).items()
        }
        kept = given.pop(self.team.rank, (names[:0], points[:0]))
        pieces = [kept, *self.team.exchange(given).values()]
        names, points = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(names)
        return names[order], points[order]

    def projected(self, roots: Array, names: Array, parents: Array, starts: Array) -> "PointGraph":
        """Return the graph of PᵀAP, given own roots, their coarse names, and each node's parents'.

        It has every entry to which this rank's rows of A add, and is symmetric.
        """
        owned, (own, points) = self.layout.owned_nodes, self._with_owners(names, self.points[roots])
        names = np.concatenate([own, np.unique(parents[self._owners(parents) != self.team.rank])])
        rows = np.ones(len(parents), bool), places_of(parents, names), starts.astype(np.int32)
        transfer = sparse.csr_array(rows, (len(self.names), len(names)))
        pattern = transfer[:owned].T.tocsr() @ (self.pattern[:owned] @ transfer)
        share = replace(self, names=names, points=points, pattern=pattern)
        if self.team.size == 1:
            return share
        ghosts = places_by_value(self._owners(names[len(own) :]))
        given = {rank: share._named(len(own) + at) for rank, at in ghosts.items()}
        received = self.team.exchange(given).values()
        heads, lengths, columns = _joined([share._named(np.arange(0)), *received])
        names = np.concatenate([names, np.setdiff1d(columns, names)])
        heads, columns = np.repeat(places_of(heads, names), lengths), places_of(columns, names)
        pattern.resize((len(names),) * 2)
        pattern = pattern + _pattern(heads, columns, len(names))
        pattern = pattern + pattern.T + sparse.eye_array(len(names), dtype=bool, format="csr")
        return self._placed(names, points, pattern)

    def gathered(self) -> "PointGraph":
        """Return the whole graph on every rank."""
        owned = self.layout.owned_nodes
        own = *self._named(np.arange(owned)), self.points[:owned]
        heads, lengths, columns, points = map(self.team.joined, own)
        names = np.sort(heads)
        rows = np.repeat(np.searchsorted(names, heads), lengths)
        pattern = _pattern(rows, np.searchsorted(names, columns), len(names))
        return PointGraph(names, points[np.argsort(heads)], pattern, self.parts, Team())


def _joined(pieces: list[NamedRows]) -> NamedRows:
    heads, lengths, columns = map(np.concatenate, zip(*pieces, strict=True))
    return heads, lengths, columns
