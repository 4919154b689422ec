"""The dual mortar method: one condition for each node of a surface, on its weighted gap.

A pair's `boundary` is the slave (non-mortar) side, and `against` is the master (mortar) side,
unless they have changed roles. The test functions are biorthogonal to the shape functions on the
part of each slave facet that faces the master. So a slave node's gap involves only its own
displacement, the master's, and that of slave nodes which have no condition.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, SciPyMatrix, Vector
from ddadagrad.fem.contact.integrals import integrals_over
from ddadagrad.fem.contact.patches import (
    Covered,
    contact_normals,
    dual_basis,
    ends_of,
    patches_of,
    with_conditions,
)
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.contact.search import Pairing
from ddadagrad.fem.contact.segments import Segments
from ddadagrad.fem.contact.surfaces import NONE, ContactSurfaces
from ddadagrad.mesh.cells import CellKind
from ddadagrad.mesh.surface import Surface, unit_vectors
from ddadagrad.parallel.layout import Layout

# A facet of which less than this share is covered is left out, as its mass matrix is all round-off.
_LEAST_COVER = 1e-5
# Bounds the entries of `Mortar.jumps` that are dropped. Its entries are of order one, so these are
# the round-off of exact zeros, and would only add couplings to the matrix.
_NEGLIGIBLE_WEIGHT = 1e-12
# Multiplies the size of the coordinates to give the initial gap that counts as zero. Otherwise the
# sign of its round-off, which differs with the ranks, would decide which nodes start in contact.
_NEGLIGIBLE_GAP = 1e-13
# A node faces its partner if a segment comes this near to it, in the facet's own coordinates.
_AT_NODE = 0.05


class Matches(NamedTuple):
    """Each two facets that overlap: the master, and the overlap's centre in its coordinates.

    For each node of the slave, there is its row or -1, and its function's integral there.
    """

    masters: Array
    centres: Array
    rows: Array
    weights: Array


@dataclass(frozen=True)
class Mortar:
    """The mortar operators of all pairs, with a row for each condition on a node of this rank.

    Attributes:
        nodes: (rows,) the slave nodes. One on an edge may have several rows.
        nearest: so many rows come first, with each node's nearest partner.
        pairs: (rows,) the pair that covers most of each.
        normals: (rows, block) the unit normals, out of the slave.
        areas: (rows,) the shares of the area that faces the master.
        sizes: (rows,) the mean size of the facets.
        faces: (rows,) whether the node itself lies across from the master, and not beyond its edge.
        faced: (layout.nodes,) the same for the master's nodes.
        shortfalls: (rows,) at a node beyond that edge, how far the extrapolated gap is below the
            least true one. It is added, or a tilted corner would be pushed across a gap.
        ends: (rows, 2) for a node amid a side, that side's corners; else the node twice.
        jumps: (rows, layout.nodes) takes nodal values to the weighted mean of the master's value
            less the slave's.
        shares: (rows, layout.nodes) the positive weight of each row's pressure in that of each
            master node.
        loads: (rows, pairs) the share of each row's force that acts on each pair's `boundary`.
        slave: the facets that have a condition, as they lay.
    """

    layout: Layout
    nodes: Array
    nearest: int
    pairs: Array
    normals: Array
    areas: Vector
    sizes: Vector
    faces: Mask
    faced: Mask
    shortfalls: Vector
    ends: Array
    jumps: SciPyMatrix
    shares: SciPyMatrix
    loads: SciPyMatrix
    slave: Surface
    matches: Matches

    def rows(self, points: Array, first_source: int) -> Rows:
        """Return the conditions that no weighted normal gap is negative.

        `points` are the undeformed coordinates, of shape (layout.nodes, block).
        """
        jumps, block = self.jumps.tocoo(), points.shape[1]
        rows, columns = jumps.coords
        own = self.nodes[rows] == columns
        directions = np.zeros_like(self.normals)
        directions[rows[own]] = jumps.data[own, None] * self.normals[rows[own]]
        values = jumps.data[~own, None] * self.normals[rows[~own]]
        places = (
            np.repeat(rows[~own], block),
            (block * columns[~own, None] + np.arange(block)).ravel(),
        )
        others = sparse.csr_array((values.ravel(), places), (len(self.nodes), points.size))
        initial_gaps = ((self.jumps @ points) * self.normals).sum(axis=1) + self.shortfalls
        sizes = (abs(self.jumps) @ abs(points)).max(axis=1) + self.sizes
        initial_gaps[abs(initial_gaps) < _NEGLIGIBLE_GAP * sizes] = 0.0
        sources = first_source + self.pairs
        uncoupled = Rows.at_nodes(self.nodes, directions, -initial_gaps, sources, points.size)
        return replace(uncoupled, others=others)

    def _at_ends(self, gaps: Vector) -> Array:
        """Return the rows' gaps at the two ends of each row's side, or else its own. Collective."""
        at_nodes = np.full(self.layout.nodes, math.nan)
        at_nodes[self.nodes[: self.nearest]] = gaps[: self.nearest]
        self.layout.update_ghosts(at_nodes)
        at_ends = at_nodes[self.ends]
        known = np.isfinite(at_ends).all(axis=1) & (np.arange(len(gaps)) < self.nearest)
        return np.where(known[:, None], at_ends, gaps[:, None])

    def at_nodes(self, gaps: Vector) -> Vector:
        """Turn the rows' gaps into those at their nodes. Collective.

        The row of a node amid a side holds the gap's Bézier control point, and not its value.
        """
        return (gaps + self._at_ends(gaps).mean(axis=1)) / 2

    def overshoots(self, gaps: Vector) -> Vector:
        """Return how far each control point is beyond the least gap on its side. Collective."""
        first, second = (self._at_ends(gaps) - gaps[:, None]).clip(0).T
        return first * second / np.maximum(first + second, 1e-300)

    def drifts(self, displacements: Array) -> tuple[Vector, Vector]:
        """Return how far each row slides, in sizes of its facets, and by what angle they turn.

        `displacements` has shape (layout.nodes, block), and counts from where the surfaces lay.
        """
        jumps = self.jumps @ displacements
        tangential = jumps - self.normals * (jumps * self.normals).sum(axis=1, keepdims=True)
        before, after = (
            unit_vectors(each.summed(each.at(each.kind.places).areas)[self.nodes])
            for each in (self.slave, self.slave.moved(displacements))
        )
        return np.linalg.norm(tangential, axis=1) / self.sizes, np.linalg.norm(
            after - before, axis=1
        )

    def pressures(self, forces: Vector, gaps: Vector) -> Vector:
        """Return the pressure at the owned nodes of all surfaces, from the rows'. Collective."""
        on_slaves, on_masters = np.zeros((2, self.layout.nodes))
        of_rows, near = forces / self.areas, gaps < self.sizes / 2
        np.maximum.at(on_slaves, self.nodes, of_rows * self.faces)
        sums = self.shares.T @ np.column_stack([of_rows * near, near])
        self.layout.collect(sums)
        np.divide(sums[:, 0], sums[:, 1], out=on_masters, where=self.faced & (sums[:, 1] > 0))
        return np.maximum(on_slaves, on_masters)


def _assembled(blocks: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> SciPyMatrix:
    """Sum local matrices in the order in which they come. Rows that are negative are left out."""
    kept = rows >= 0
    entries = (rows[:, :, None].astype(np.int64) * shape[1] + columns[:, None, :])[kept]
    places, place_of_entry = np.unique(entries.ravel(), return_inverse=True)
    sums = np.bincount(place_of_entry, blocks[kept].ravel(), len(places))
    return sparse.csr_array((sums, np.divmod(places, shape[1])), shape, dtype=float)


def _starts_of_runs(*columns: Array) -> Array:
    changes = np.diff(columns, prepend=-1, axis=1).any(axis=0)
    return np.flatnonzero(changes)


def _reduced(operation: np.ufunc, values: Array, starts: Array) -> Array:
    return operation.reduceat(values, starts) if len(starts) else values


def _without_slivers(surface: Surface, pairing: Pairing) -> Pairing:
    segments = pairing.segments
    sides = segments.on_slave[:, 1:] - segments.on_slave[:, :1]
    cover = np.bincount(segments.slaves, abs(np.linalg.det(sides)), len(surface.facets))
    kept = cover[segments.slaves] > _LEAST_COVER
    return pairing._replace(segments=segments.chosen(kept), pairs=pairing.pairs[kept])


def _shared_nodes(surface: Surface, segments: Segments, layout: Layout) -> Mask:
    """Mark the nodes that two facing facets have in common. Collective."""
    slave, master = surface.facets[segments.slaves], surface.facets[segments.masters]
    shared = np.zeros(layout.nodes)
    shared[slave[(slave[:, :, None] == master[:, None, :]).any(axis=2)]] = 1.0
    layout.update_ghosts(shared)
    return shared > 0


def _reached(kind: CellKind, corners: Array) -> Mask:
    """Mark the nodes of a facet that lie in the box around each segment on it."""
    low, high = corners.min(axis=1)[:, None] - _AT_NODE, corners.max(axis=1)[:, None] + _AT_NODE
    return np.asarray(((low <= kind.places) & (kind.places <= high)).all(axis=2))


def _loads(
    surfaces: ContactSurfaces, slaves: Array, masters: Array, areas: Array, rows: Array, count: int
) -> SciPyMatrix:
    """A row's force acts on the pair that names its facets in that order, and against the reverse.

    In self-contact the two would cancel, so the first counts alone.
    """
    table, (slave, master) = surfaces.pair_table(), surfaces.classes[[slaves, masters]]
    forward, reverse = table[slave, master], table[master, slave]
    pairs = np.column_stack([forward, np.where(reverse == forward, NONE, reverse)])
    blocks = areas[..., None] * ((pairs != NONE) * [1, -1])[:, None]
    return _assembled(blocks, rows, pairs.clip(0), (count, len(surfaces.pairs)))


def mortar_of(
    surfaces: ContactSurfaces, u: Vector, pairing: Pairing, *, finite: bool = False
) -> Mortar:
    """Return the operators for surfaces that were paired under a displacement. Collective.

    Each rank integrates over the slave facets around its own nodes.
    """
    surface, layout = surfaces.surface.moved(u), surfaces.layout
    kind, (segments, pairs, _) = surface.kind, _without_slivers(surface, pairing)

    # Sum over each two facets that overlap, which is a *match*, and over each slave facet.
    starts = _starts_of_runs(segments.slaves, segments.masters)
    matches = integrals_over(surface, segments).summed(starts)
    slaves, masters, pairs = segments.slaves[starts], segments.masters[starts], pairs[starts]
    facets, firsts, of_match = np.unique(slaves, return_index=True, return_inverse=True)
    slave, heights, by_facet = surface.chosen(facets), segments.heights, starts[firsts]
    shapes, _, areas = slave.quadrature()
    covered = Covered(
        slave,
        matches.summed(firsts),
        _reduced(np.minimum, heights.min(axis=1), by_facet),
        _reduced(np.maximum, heights.max(axis=1), by_facet),
        surfaces.sizes[facets],
        np.linalg.norm(areas, axis=2) @ shapes @ kind.lumping,
    )
    shared = _shared_nodes(surface, segments, layout)
    patches, good = with_conditions(covered, patches_of(covered, layout), shared, layout)
    (duals, own), members, count = dual_basis(covered, good), patches.members, len(patches.nodes)

    shape, rows, columns = (count, layout.nodes), members[of_match], surface.facets[masters]
    slave_matrix = _assembled(own, members, slave.facets, shape)
    mixed = duals[of_match] @ matches.mixed_masses
    areas = patches.summed(own.sum(axis=2))
    scale = sparse.diags_array(1 / areas, shape=(count, count))
    jumps = sparse.csr_array(scale @ (_assembled(mixed, rows, columns, shape) - slave_matrix))
    jumps.data[abs(jumps.data) < _NEGLIGIBLE_WEIGHT] = 0.0
    jumps.eliminate_zeros()

    weights = abs(matches.mixed_masses @ kind.lumping)
    by_pair = _assembled(
        weights.sum(axis=2)[..., None], rows, pairs[:, None], (count, len(surfaces.pairs))
    )
    faces = patches.summed(_reduced(np.maximum, _reached(kind, segments.on_slave), by_facet)) > 0
    faced = np.zeros(layout.nodes)
    faced[surface.facets[segments.masters][_reached(kind, segments.on_master)]] = 1.0
    layout.combine([(faced, np.maximum)])
    normals = contact_normals(covered, patches, duals, surfaces.skin.creased, finite=finite)
    lowest = np.full(count + 1, math.inf)
    np.minimum.at(lowest, members, covered.lowest[:, None])
    shortfalls = (lowest[:-1] - (jumps @ surface.points * normals).sum(axis=1)).clip(0) * ~faces
    each_once = np.ones(members.shape)
    return Mortar(
        layout=layout,
        nodes=patches.nodes,
        nearest=patches.nearest,
        pairs=by_pair.argmax(axis=1) if count else np.empty(0, int),
        normals=normals,
        areas=areas,
        sizes=patches.summed(covered.sizes[:, None] * each_once) / patches.summed(each_once),
        faces=faces,
        faced=faced > 0,
        shortfalls=shortfalls,
        ends=ends_of(slave, patches.nodes),
        jumps=jumps,
        # A master node's pressure is a mean of the slave's with positive weights. The dual
        # functions change sign, so to interpolate with them would overshoot.
        shares=_assembled(weights, rows, columns, shape),
        loads=scale @ _loads(surfaces, slaves, masters, mixed.sum(axis=2), rows, count),
        slave=slave,
        matches=Matches(
            masters, segments.on_master[starts].mean(axis=1), rows, weights.sum(axis=2)
        ),
    )
