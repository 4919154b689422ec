"""The dual mortar method: one condition for each node of a surface, on its weighted gap.

A pair's `boundary` is the slave (non-mortar) side, and `against` is the master (mortar) side,
unless they have changed roles. `overlap.py` has the weights.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, SciPyMatrix, Vector
from ddadagrad.fem.contact.overlap import Overlap, assembled, rows_along
from ddadagrad.fem.contact.patches import contact_normals, ends_of, patches_of, with_conditions
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.contact.search import Pairing
from ddadagrad.fem.contact.segments import Segments
from ddadagrad.fem.contact.surfaces import NONE, ContactSurfaces
from ddadagrad.mesh.cells import CellKind
from ddadagrad.mesh.surface import Surface, unit_vectors
from ddadagrad.parallel.layout import Layout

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
        initial_gaps = ((self.jumps @ points) * self.normals).sum(axis=1) + self.shortfalls
        sizes = (abs(self.jumps) @ abs(points)).max(axis=1) + self.sizes
        initial_gaps[abs(initial_gaps) < _NEGLIGIBLE_GAP * sizes] = 0.0
        sources = first_source + self.pairs
        return rows_along(self.jumps, self.nodes, self.normals, -initial_gaps, sources, equal=False)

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
    return assembled(blocks, rows, pairs.clip(0), (count, len(surfaces.pairs)))


def mortar_of(
    surfaces: ContactSurfaces, u: Vector, pairing: Pairing, *, finite: bool = False
) -> Mortar:
    """Return the operators for surfaces that were paired under a displacement. Collective.

    Each rank integrates over the slave facets around its own nodes.
    """
    overlap, layout = Overlap(surfaces, u, pairing), surfaces.layout
    surface, segments, covered = overlap.surface, overlap.segments, overlap.covered
    kind, slave, masters = surface.kind, covered.surface, overlap.masters
    shared = _shared_nodes(surface, segments, layout)
    patches, good = with_conditions(covered, patches_of(covered, layout), shared, layout)
    jumps, areas, pairs, duals, mixed, weights, rows = overlap.projection(patches, good)
    members, count = patches.members, len(patches.nodes)

    faces = patches.summed(overlap.by_facet(np.maximum, _reached(kind, segments.on_slave))) > 0
    faced = np.zeros(layout.nodes)
    faced[surface.facets[segments.masters][_reached(kind, segments.on_master)]] = 1.0
    layout.combine([(faced, np.maximum)])
    normals = contact_normals(covered, patches, duals, surfaces.skin.creased, finite=finite)
    lowest = np.full(count + 1, math.inf)
    np.minimum.at(lowest, members, covered.lowest[:, None])
    shortfalls = (lowest[:-1] - (jumps @ surface.points * normals).sum(axis=1)).clip(0) * ~faces
    each_once, scale = np.ones(members.shape), sparse.diags_array(1 / areas, shape=(count, count))
    return Mortar(
        layout=layout,
        nodes=patches.nodes,
        nearest=patches.nearest,
        pairs=pairs,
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
        shares=assembled(weights, rows, surface.facets[masters], jumps.shape),
        loads=scale @ _loads(surfaces, overlap.slaves, masters, mixed.sum(axis=2), rows, count),
        slave=slave,
        matches=Matches(
            masters, segments.on_master[overlap.starts].mean(axis=1), rows, weights.sum(axis=2)
        ),
    )
