"""Rollers: supports that hold a surface along its normal, and let it slide."""

import math

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.problem import Condition
from ddadagrad.mesh.fields import require, sampled
from ddadagrad.mesh.surface import Surface, unit_vectors
from ddadagrad.parallel.layout import Layout

# Bounds from below the cosine between two facets' normals that are averaged at a node. The angle
# lies between those of a coarsely meshed curve and of a true edge, where both normals must hold.
_CREASE_COSINE = math.cos(math.radians(50))
# Multiplies a facet's mean normal, which is added to its normal at each node. A quarter-point facet
# has no normal at one corner; this gives it one, and is too small to matter elsewhere.
_MEAN_NORMAL_SHARE = 1e-9
# Normals are sorted by their component along this direction. Its entries have irrational ratios,
# so that different normals hardly ever tie, and the order is the same on any partition.
_SORTING_DIRECTION = np.sqrt([2.0, 3.0, 5.0])


def _area_vectors_at_nodes(surface: Surface, block: int) -> Array:
    """Return each facet's outward area vector at each of its nodes, in the order of `facets`."""
    count = len(surface.kind.nodes)
    areas = surface.at(surface.kind.places).areas.reshape(-1, block)
    sums = areas.reshape(-1, count, block).sum(axis=1)
    areas += _MEAN_NORMAL_SHARE * np.repeat(sums, count, axis=0)
    return areas


def roller_rows(conditions: Conditions, roller: Condition, source: int, layout: Layout) -> Rows:
    """Return equations that fix the displacement along the outward normal. Collective.

    A node on an edge or a corner gets one equation for each face that meets there. Only a node's
    owner is sure to hold all its facets, and the equations are those of the owned nodes.
    """
    mesh, block = conditions.mesh, layout.block
    with layout.team.together():
        surface = conditions.surface(roller, outer=True)
        values = np.zeros(layout.nodes)
        at = np.unique(surface.facets)
        values[at] = sampled(roller.by_component(1, spread=True)[0], mesh, mesh.points[at])
        require(np.isfinite(values), values, mesh.points, f"{roller.title} must be a finite number")
    areas, nodes = _area_vectors_at_nodes(surface, block), surface.facets.ravel()
    pieces = []
    # In each pass, a node picks one of its remaining facets as a seed, and averages the normals
    # that are close to the seed's. The facets beyond a crease remain for the next pass.
    for _ in range(block):
        seeds, normals = np.zeros((2, layout.nodes, block))
        order = np.argsort(areas @ _SORTING_DIRECTION[:block])
        seeds[nodes[order]] = unit_vectors(areas[order])
        same_face = (unit_vectors(areas) * seeds[nodes]).sum(axis=1) > _CREASE_COSINE
        np.add.at(normals, nodes[same_face], areas[same_face])
        nodes, areas = nodes[~same_face], areas[~same_face]
        at = np.flatnonzero(normals[: layout.owned_nodes].any(axis=1))
        directions = unit_vectors(normals[at])
        pieces.append(Rows.at_nodes(at, directions, values[at], source, layout.size, equal=True))
    return Rows.joined(pieces)
