"""Conditions against what does not deform: rollers, and obstacles given by a distance."""

import math
from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.problem import Condition
from ddadagrad.mesh.fields import Field, require, sampled
from ddadagrad.mesh.groups import EXTERIOR
from ddadagrad.mesh.mesh import Mesh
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
# The number of Newton steps towards an obstacle's surface. One is exact for a true distance, and
# for other formulas the convergence is quadratic.
_PROJECTION_STEPS = 8
# Multiplies the mesh's shortest edge to give the step of the distance's central differences. Their
# error is of the order of its square, and round-off costs only four digits.
_DIFFERENCE_STEP = 1e-4
# Multiplies the mesh's shortest edge to give the distance within which Newton's method has reached
# the surface. The mesh could not resolve a better tangent plane.
_PROJECTION_TOLERANCE = 1e-6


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


def obstacle_nodes(conditions: Conditions, obstacle: Condition, layout: Layout) -> Array:
    """List the owned nodes on which an obstacle acts. Collective."""
    on_boundary = replace(obstacle, boundary=obstacle.boundary or (EXTERIOR,))
    selected = np.zeros(layout.nodes, bool)
    with layout.team.together():
        selected[conditions.nodes(on_boundary)] = True
    return np.flatnonzero(selected[: layout.owned_nodes])


def _distance_gradients(distance: Field, mesh: Mesh, places: Array) -> Array:
    """Differentiate by central differences, dividing by the steps as they were rounded."""
    steps = _DIFFERENCE_STEP * mesh.spacing * np.eye(mesh.dimension)
    ahead, behind = places[:, None] + steps, places[:, None] - steps
    rise = sampled(distance, mesh, ahead) - sampled(distance, mesh, behind)
    return rise / np.diagonal(ahead - behind, axis1=1, axis2=2)


def tangent_planes(obstacle: Condition, mesh: Mesh, places: Array) -> tuple[Array, Vector]:
    """Return the obstacle's unit normal near each place, and the place's height above it.

    `places` and the normals have shape (count, dimension). Newton's method projects each place on
    to the surface, so the formula need not be a true distance. The height is infinite at a place
    outside the obstacle where the formula has no slope. Not collective.
    """
    distance = obstacle.by_component(1, spread=True)[0]
    initial = sampled(distance, mesh, places)
    require(~np.isnan(initial), initial, places, f"{obstacle.title}: the distance must be a number")
    projections = places.copy()
    with np.errstate(all="ignore"):
        normals, heights = np.zeros_like(places), np.where(initial > 0, math.inf, -math.inf)
        for step in range(_PROJECTION_STEPS):
            gradients = _distance_gradients(distance, mesh, projections)
            lengths = np.linalg.norm(gradients, axis=1)
            remaining = sampled(distance, mesh, projections) / lengths
            new_normals = gradients / lengths[:, None]
            new_heights = remaining + ((places - projections) * new_normals).sum(axis=1)
            accepted = np.isfinite(new_heights)
            if step > 0:
                # The first plane is the fallback. A later one replaces it only if Newton's method
                # has reached the surface, and the place is still on the same side.
                accepted &= abs(remaining) < _PROJECTION_TOLERANCE * mesh.spacing
                accepted &= new_heights * initial >= 0
            normals[accepted], heights[accepted] = new_normals[accepted], new_heights[accepted]
            projections -= remaining[:, None] * new_normals
    require(
        heights > -math.inf,
        initial,
        places,
        f"{obstacle.title}: the distance must have a slope where it is negative",
    )
    return normals, heights


def obstacle_rows(
    obstacle: Condition, mesh: Mesh, nodes: Array, source: int, around: Vector
) -> Rows:
    """Keep each node above the obstacle's tangent plane nearest to its displaced place.

    `around` is the displacement at which to linearise, of shape (layout.size,). Not collective.
    """
    displacements = around.reshape(mesh.points.shape)[nodes]
    normals, heights = tangent_planes(obstacle, mesh, mesh.points[nodes] + displacements)
    bounds = (normals * displacements).sum(axis=1) - heights
    rows = Rows.at_nodes(nodes, normals, bounds, source, len(around))
    return rows.chosen(np.flatnonzero(np.isfinite(heights)))
