"""Integrals over the overlap of paired surfaces, and the dual mortar projection that they give.

The test functions are biorthogonal to the shape functions on the part of each slave facet that
faces the master. So a slave node's weighted jump involves only its own displacement, the master's,
and that of slave nodes which have no condition.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, SciPyMatrix, Vector
from ddadagrad.fem.contact.integrals import integrals_over
from ddadagrad.fem.contact.patches import Covered, Patches, dual_basis
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.contact.search import Pairing
from ddadagrad.fem.contact.surfaces import ContactSurfaces
from ddadagrad.mesh.surface import Surface

# A facet of which less than this share is covered is left out, as its mass matrix is all round-off.
_LEAST_COVER = 1e-5
# Bounds the entries of `Projection.jumps` that are dropped. Its entries are of order one, so these
# are the round-off of exact zeros, and would only add couplings to the matrix.
_NEGLIGIBLE_WEIGHT = 1e-12


def assembled(blocks: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> SciPyMatrix:
    """Sum local matrices in the order in which they come. Rows that are negative are left out."""
    kept = rows >= 0
    entries = (rows[:, :, None].astype(np.int64) * shape[1] + columns[:, None, :])[kept]
    places, place_of_entry = np.unique(entries.ravel(), return_inverse=True)
    sums = np.bincount(place_of_entry, blocks[kept].ravel(), len(places))
    return sparse.csr_array((sums, np.divmod(places, shape[1])), shape, dtype=float)


def _starts_of_runs(*columns: Array) -> Array:
    changes = np.diff(columns, prepend=-1, axis=1).any(axis=0)
    return np.flatnonzero(changes)


def _without_slivers(surface: Surface, pairing: Pairing) -> Pairing:
    segments = pairing.segments
    sides = segments.on_slave[:, 1:] - segments.on_slave[:, :1]
    cover = np.bincount(segments.slaves, abs(np.linalg.det(sides)), len(surface.facets))
    kept = cover[segments.slaves] > _LEAST_COVER
    return pairing._replace(segments=segments.chosen(kept), pairs=pairing.pairs[kept])


class Projection(NamedTuple):
    """The mortar operator, with a row for each of some patches.

    Attributes:
        jumps: (rows, layout.nodes) takes nodal values to the weighted mean of the master's value
            less the slave's.
        areas: (rows,) the shares of the area that faces the master.
        pairs: (rows,) the pair that covers most of each.
        duals: each slave facet's test functions.
        mixed: for each match, their integrals with the master's shape functions.
        weights: the same for positive functions.
        rows: for each match, the row of each of the slave's nodes, or -1.
    """

    jumps: SciPyMatrix
    areas: Vector
    pairs: Array
    duals: Array
    mixed: Array
    weights: Array
    rows: Array


class Overlap:
    """The overlap around this rank's own nodes. Two facets that overlap are a *match*.

    Nothing here communicates.

    Attributes:
        surface: all named facets, as they lay when they were paired.
        starts: each match's first segment.
        slaves, masters, pairs: each match's two facets, and its pair.
        covered: the slave facets, with their sums.
    """

    def __init__(self, surfaces: ContactSurfaces, u: Vector, pairing: Pairing) -> None:
        self.surface, self._pair_count = surfaces.surface.moved(u), len(surfaces.pairs)
        self.segments, pairs, _ = _without_slivers(self.surface, pairing)
        segments = self.segments
        self.starts = starts = _starts_of_runs(segments.slaves, segments.masters)
        self._integrals = integrals_over(self.surface, segments).summed(starts)
        self.slaves, self.masters = segments.slaves[starts], segments.masters[starts]
        self.pairs = pairs[starts]
        facets, firsts, self._facet_of_match = np.unique(
            self.slaves, return_index=True, return_inverse=True
        )
        slave, self._facet_starts = self.surface.chosen(facets), starts[firsts]
        shapes, _, areas = slave.quadrature()
        self.covered = Covered(
            slave,
            self._integrals.summed(firsts),
            self.by_facet(np.minimum, segments.heights.min(axis=1)),
            self.by_facet(np.maximum, segments.heights.max(axis=1)),
            surfaces.sizes[facets],
            np.linalg.norm(areas, axis=2) @ shapes @ slave.kind.lumping,
        )

    def by_facet(self, operation: np.ufunc, values: Array) -> Array:
        """Reduce the segments' values over each slave facet."""
        return operation.reduceat(values, self._facet_starts) if len(values) else values

    def projection(self, patches: Patches, good: Mask) -> Projection:
        """Return the operator for the patches that have a condition, at the `good` nodes."""
        slave, count = self.covered.surface, len(patches.nodes)
        duals, own = dual_basis(self.covered, good)
        shape, rows = (count, len(slave.points)), patches.members[self._facet_of_match]
        mixed = duals[self._facet_of_match] @ self._integrals.mixed_masses
        of_master = assembled(mixed, rows, self.surface.facets[self.masters], shape)
        of_slave = assembled(own, patches.members, slave.facets, shape)
        areas = patches.summed(own.sum(axis=2))
        scale = sparse.diags_array(1 / areas, shape=(count, count))
        jumps = sparse.csr_array(scale @ (of_master - of_slave))
        jumps.data[abs(jumps.data) < _NEGLIGIBLE_WEIGHT] = 0.0
        jumps.eliminate_zeros()
        weights = abs(self._integrals.mixed_masses @ slave.kind.lumping)
        by_pair = assembled(
            weights.sum(axis=2)[..., None], rows, self.pairs[:, None], (count, self._pair_count)
        )
        pairs = by_pair.argmax(axis=1) if count else np.empty(0, int)
        return Projection(jumps, areas, pairs, duals, mixed, weights, rows)


def rows_along(
    jumps: SciPyMatrix, nodes: Array, ways: Array, bounds: Vector, sources: Array, *, equal: bool
) -> Rows:
    """Return the conditions on the `jumps` of some nodes, each along one of the `ways`."""
    entries, block = jumps.tocoo(), ways.shape[1]
    (rows, columns), size = entries.coords, jumps.shape[1] * block
    own = nodes[rows] == columns
    directions = np.zeros_like(ways)
    directions[rows[own]] = entries.data[own, None] * ways[rows[own]]
    values = entries.data[~own, None] * ways[rows[~own]]
    places = np.repeat(rows[~own], block), (block * columns[~own, None] + np.arange(block)).ravel()
    uncoupled = Rows.at_nodes(nodes, directions, bounds, sources, size, equal=equal)
    return replace(uncoupled, others=sparse.csr_array((values.ravel(), places), (len(nodes), size)))
