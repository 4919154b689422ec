"""The dual mortar method: one condition for each node of a surface, on its weighted gap.

A pair's `boundary` is the slave (non-mortar) side, and `against` is the master (mortar) side. The
test functions are biorthogonal to the shape functions on the part of each slave facet that faces
the master. So a slave node's gap involves only its own displacement and the master's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix, Vector
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.contact.segments import segments_of
from ddadagrad.fem.contact.sides import Sides, sides_of
from ddadagrad.fem.problem import Contact
from ddadagrad.mesh.cells import CellKind
from ddadagrad.mesh.partners import PartnersMissingError
from ddadagrad.mesh.surface import area_vectors, unit_vectors
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.ghost_rows import places_among

# Multiply a slave facet's area to give the least part of it that must face the master, in all and
# for each of its nodes. On a smaller part the mass matrix is nearly singular and the dual functions
# are huge, so the facet is left out.
_LEAST_COVER, _LEAST_NODAL_COVER = 0.05, 1e-6
# Bounds the correction of a quadrature point on a curved master facet, in reference coordinates.
# It comes from one Newton step, which cannot be trusted further than a fraction of the facet.
_LARGEST_SHIFT = 0.2
# Bounds the entries of `Mortar.jumps` that are dropped. Its entries are of order one, so these are
# the round-off of exact zeros, and would only add couplings to the matrix.
_NEGLIGIBLE_WEIGHT = 1e-12
# Multiplies the size of the coordinates to give the initial gap that counts as zero. Otherwise the
# sign of its round-off, which differs with the ranks, would decide which nodes start in contact.
_NEGLIGIBLE_GAP = 1e-13


@dataclass(frozen=True)
class Mortar:
    """The mortar operators of one pair, at the slave nodes that this rank owns.

    Attributes:
        nodes: (slaves,) the slave nodes that face the master.
        normals: (slaves, block) their outward unit normals.
        areas: (slaves,) their shares of the area that faces the master.
        sizes: (slaves,) the mean edge length of their facets.
        jumps: (slaves, layout.nodes) takes nodal values to the weighted mean, at each slave node,
            of the master's value less the slave's.
        shares: (slaves, layout.nodes) the positive weight of each slave node's pressure in that
            of each master node.
    """

    nodes: Array
    normals: Array
    areas: Vector
    sizes: Vector
    jumps: SciPyMatrix
    shares: SciPyMatrix

    def rows(self, points: Array, source: int) -> Rows:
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
        initial_gaps = ((self.jumps @ points) * self.normals).sum(axis=1)
        sizes = (abs(self.jumps) @ abs(points)).max(axis=1) + self.sizes
        initial_gaps[abs(initial_gaps) < _NEGLIGIBLE_GAP * sizes] = 0.0
        uncoupled = Rows.at_nodes(self.nodes, directions, -initial_gaps, source, points.size)
        return replace(uncoupled, others=others)

    def slips(self, displacements: Array) -> Vector:
        """Return how far each slave node slides along the master, in sizes of its facets.

        `displacements` has shape (layout.nodes, block).
        """
        jumps = self.jumps @ displacements
        tangential = jumps - self.normals * (jumps * self.normals).sum(axis=1, keepdims=True)
        return np.linalg.norm(tangential, axis=1) / self.sizes

    def pressures(self, forces: Vector, layout: Layout) -> Vector:
        """Return the pressure at the owned nodes of both surfaces. Collective.

        `forces` has the force of each slave node's condition. It and the result have shape
        (layout.nodes,).
        """
        on_slaves = forces[self.nodes] / self.areas
        sums = self.shares.T @ np.column_stack([on_slaves, np.ones(len(on_slaves))])
        layout.collect(sums)
        pressures: Vector = sums[:, 0] / np.maximum(sums[:, 1], 1e-300)
        pressures[self.nodes] += on_slaves
        return pressures


def _assembled(blocks: Array, rows: Array, columns: Array, size: int) -> SciPyMatrix:
    """Sum local matrices, each with its own rows and columns, in the order in which they come."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    places, place_of_entry = np.unique(
        rows.astype(np.int64).ravel() * size + columns.ravel(), return_inverse=True
    )
    sums = np.bincount(place_of_entry, blocks.ravel(), len(places))
    return sparse.csr_array((sums, np.divmod(places, size)), (size, size))


def _tabulated(kind: CellKind, local: Array) -> Array:
    """Return shape functions and their derivatives, by segment, point, node and derivative."""
    table = kind.tabulated(local.reshape(-1, kind.dimension))
    return table.reshape(*local.shape[:2], len(kind.nodes), -1)


def _projected_on_curved(
    kind: CellKind, slave_places: Array, slave_tangents: Array, master_nodes: Array, local: Array
) -> Array:
    """Correct points on curved master facets so that they lie on the slave points' true normals.

    `local` are the master's reference coordinates, as found on the facets' flat outlines. One
    Newton step makes the difference of the two places orthogonal to the slave's tangents.
    """
    master = master_nodes.transpose(0, 2, 1)[:, None] @ _tabulated(kind, local)
    master_places, master_tangents = master[..., :1], master[..., 1:]
    tangents = slave_tangents.transpose(0, 1, 3, 2)
    shift = np.linalg.solve(
        tangents @ master_tangents, tangents @ (slave_places[..., None] - master_places)
    )
    return local + shift[..., 0].clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)


def _segment_integrals(sides: Sides) -> tuple[Array, Array, Array, Array]:
    """Integrate over the segments in which the two surfaces overlap.

    Return each segment's slave facet, its master facet, and its slave-slave and slave-master mass
    matrices. The slave's functions are the combinations `kind.lumping`, whose integrals are
    positive on quadratic facets too.
    """
    slave, master, kind = sides.slave, sides.master, sides.slave.kind
    no_facets, no_masses = np.empty(0, int), np.empty((0, len(kind.nodes), len(kind.nodes)))
    batches = [(no_facets, no_facets, no_masses, no_masses)]
    segments = segments_of(slave, master, sides.extent)
    for of_slave, of_master, slave_points, master_points, weights in segments:
        table, nodes = _tabulated(kind, slave_points), slave.points[slave.facets[of_slave]]
        places = table[..., 0] @ nodes
        tangents = (nodes - nodes[:, :1]).transpose(0, 2, 1)[:, None] @ table[..., 1:]
        if kind.middles:
            master_nodes = master.points[master.facets[of_master]]
            master_points = _projected_on_curved(
                kind, places, tangents, master_nodes, master_points
            )
        weights = weights * np.linalg.norm(area_vectors(tangents), axis=2)
        if slave.revolved:
            weights = weights * 2 * math.pi * places[..., 0]
        slave_shapes = table[..., 0] @ kind.lumping
        master_shapes = _tabulated(kind, master_points)[..., 0]
        weighted = (slave_shapes * weights[..., None]).transpose(0, 2, 1)
        batches.append((of_slave, of_master, weighted @ slave_shapes, weighted @ master_shapes))
    of_slave, of_master, masses, mixed_masses = map(np.concatenate, zip(*batches, strict=True))
    return of_slave, of_master, masses, mixed_masses


def mortar_of(conditions: Conditions, pair: Contact, around: Vector, layout: Layout) -> Mortar:
    """Pair two surfaces as they lie under the displacement `around`, of shape (layout.size,).

    Collective. Each rank integrates over the slave facets around its own nodes. All raise
    `PartnersMissingError` if one of them does not hold the master nodes that it finds.
    """
    mesh, size, sides = conditions.mesh, layout.nodes, sides_of(conditions, pair, around, layout)
    slave, held = sides.slave, sides.held_masters
    kind, facets = slave.kind, slave.facets
    of_slave, of_master, segment_masses, mixed_masses = _segment_integrals(sides)

    # Sum each slave facet's mass matrix, and leave out the facets that hardly face the master.
    masses = np.zeros((len(facets), *segment_masses.shape[1:]))
    np.add.at(masses, of_slave, segment_masses)
    lumped = masses.sum(axis=2)
    facet_areas = np.linalg.norm(slave.quadrature().areas, axis=2).sum(axis=1)
    covered = lumped.sum(axis=1) > _LEAST_COVER * facet_areas
    covered &= lumped.min(axis=1) > _LEAST_NODAL_COVER * facet_areas
    masses[~covered], lumped[~covered] = np.eye(len(kind.nodes)), 0.0
    kept = covered[of_slave]
    of_slave, of_master, mixed_masses = of_slave[kept], of_master[kept], mixed_masses[kept]
    met, of_master = np.unique(of_master, return_inverse=True)
    places = places_among(layout.keys[held], sides.master_keys[met])
    if layout.team.sum((places < 0).any())[0]:
        raise PartnersMissingError
    rows, columns = facets[of_slave], held[places][of_master]

    # The dual functions' coefficients are the lumped mass matrix times the inverse of the full one.
    # The two matrices that are assembled with them are the M and D of the mortar literature.
    dual_coefficients = lumped[..., None] * np.linalg.inv(masses)
    master_matrix = _assembled(dual_coefficients[of_slave] @ mixed_masses, rows, columns, size)
    slave_blocks = lumped[covered, :, None] * np.linalg.inv(kind.lumping).round(12)
    slave_matrix = _assembled(slave_blocks, facets[covered], facets[covered], size)

    # A node that both surfaces share, as at the tip of a crack, has no gap and gets no condition.
    areas = slave.summed(lumped[..., None])[:, 0]
    nodes = np.setdiff1d(np.flatnonzero(areas[: layout.owned_nodes] > 0), held)
    jumps = sparse.csr_array(
        sparse.diags_array(1 / areas[nodes]) @ (master_matrix - slave_matrix)[nodes]
    )
    jumps.data[abs(jumps.data) < _NEGLIGIBLE_WEIGHT] = 0.0
    jumps.eliminate_zeros()

    normals = slave.summed(slave.at(kind.places).areas * covered[:, None, None])
    lengths = np.linalg.norm(mesh.points[facets[:, 1]] - mesh.points[facets[:, 0]], axis=1)
    sizes = slave.summed((lumped * lengths[:, None])[..., None])[nodes, 0] / areas[nodes]

    # A master node's pressure is a mean of the slave's with positive weights. The dual functions
    # change sign, so to interpolate with them would overshoot.
    shares = _assembled(abs(mixed_masses @ kind.lumping), rows, columns, size)[nodes]
    return Mortar(nodes, unit_vectors(normals[nodes]), areas[nodes], sizes, jumps, shares)
