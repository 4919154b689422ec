"""The integrals of the mortar method, over the segments in which two surfaces overlap."""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.fem.contact.segments import Segments, quadratures
from ddadagrad.mesh.cells import CellKind
from ddadagrad.mesh.surface import Surface, area_vectors, unit_vectors

# Bounds the correction of a quadrature point on a curved master facet, in reference coordinates.
# It comes from one Newton step, which cannot be trusted further than a fraction of the facet.
_LARGEST_SHIFT = 0.2


class Integrals(NamedTuple):
    """For each segment, or each sum of some, the integrals of the slave's functions times others.

    The slave's functions are the combinations `kind.lumping`, whose integrals are positive on
    quadratic facets too. The others are, in turn: the same functions, the master's shape functions,
    the slave's unit normal, and the master's.
    """

    masses: Array
    mixed_masses: Array
    slave_normals: Array
    master_normals: Array

    def summed(self, starts: Array) -> "Integrals":
        """Add up the runs that begin at some places."""
        if not len(starts):
            return self
        return Integrals(*(np.add.reduceat(each, starts) for each in self))


def _tabulated(kind: CellKind, local: Array) -> Array:
    """Return shape functions and their derivatives, by segment, point, node and derivative."""
    table = kind.tabulated(local.reshape(-1, kind.dimension))
    return table.reshape(*local.shape[:2], len(kind.nodes), 1 + kind.dimension)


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


def integrals_over(surface: Surface, segments: Segments) -> Integrals:
    """Integrate over each segment, on the surface as it lies."""
    kind, count, block = surface.kind, len(segments.slaves), surface.points.shape[1]
    nodes = len(kind.nodes)
    found = Integrals(*(np.empty((count, nodes, width)) for width in (nodes, nodes, block, block)))
    for batch, slave_points, master_points, weights in quadratures(kind, segments):
        slaves, masters = segments.slaves[batch], segments.masters[batch]
        table, places = _tabulated(kind, slave_points), surface.points[surface.facets[slaves]]
        # Differences from one node keep the digits that large coordinates would lose.
        origins, master_nodes = places[:, :1], surface.points[surface.facets[masters]]
        slave = (places - origins).transpose(0, 2, 1)[:, None] @ table
        master_nodes = master_nodes - origins
        if kind.middles:
            master_points = _projected_on_curved(
                kind, slave[..., 0], slave[..., 1:], master_nodes, master_points
            )
        master_table, areas = _tabulated(kind, master_points), area_vectors(slave[..., 1:])
        master_areas = area_vectors(
            master_nodes.transpose(0, 2, 1)[:, None] @ master_table[..., 1:]
        )
        weights = weights * np.linalg.norm(areas, axis=2)
        if surface.revolved:
            weights = weights * 2 * math.pi * (slave[..., 0, 0] + origins[..., 0])
        shapes = table[..., 0] @ kind.lumping
        weighted = (shapes * weights[..., None]).transpose(0, 2, 1)
        found.masses[batch] = weighted @ shapes
        found.mixed_masses[batch] = weighted @ master_table[..., 0]
        for out, own, vectors in (
            (found.slave_normals, slaves, areas),
            (found.master_normals, masters, master_areas),
        ):
            out[batch] = weighted @ unit_vectors(vectors) * surface.signs[own, None, None]
    return found
