"""Conditions against what does not deform: rollers, and obstacles given by a distance."""

import math
from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.problem import Condition
from ddadagrad.mesh.fields import Field, require, sampled
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.prepare import EXTERIOR
from ddadagrad.mesh.surface import unit_vectors
from ddadagrad.parallel.layout import Layout

# Facets whose normals differ by more than this meet at an edge, where both normals hold.
_CREASE = math.cos(math.radians(50))
_PROJECTIONS = 8


def roller_rows(conditions: Conditions, roller: Condition, source: int, layout: Layout) -> Rows:
    """Fix the displacement along each node's outward normal, which its owner works out."""
    mesh, block = conditions.mesh, layout.block
    with layout.team.together():
        surface = conditions.surface(roller, outer=True)
        values = np.zeros(layout.nodes)
        at = np.unique(surface.facets)
        values[at] = sampled(roller.by_component(1, spread=True)[0], mesh, mesh.points[at])
        require(np.isfinite(values), values, mesh.points, f"{roller.title} must be a finite number")
    areas, nodes = surface.at(surface.kind.places).areas.reshape(-1, block), surface.facets.ravel()
    # A quarter-point facet has no normal at one corner.
    areas += 1e-9 * np.repeat(
        areas.reshape(-1, len(surface.kind.nodes), block).sum(axis=1),
        len(surface.kind.nodes),
        axis=0,
    )
    pieces = []
    for _ in range(block):
        seeds, normals = np.zeros((2, layout.nodes, block))
        order = np.argsort(areas @ np.sqrt([2.0, 3.0, 5.0])[:block])  # alike on any partition
        seeds[nodes[order]] = unit_vectors(areas[order])
        alike = (unit_vectors(areas) * seeds[nodes]).sum(axis=1) > _CREASE
        np.add.at(normals, nodes[alike], areas[alike])
        nodes, areas = nodes[~alike], areas[~alike]
        layout.update_ghosts(normals)
        layout.update_ghosts(values)
        at = np.flatnonzero(normals.any(axis=1))
        pieces.append(
            Rows.at_nodes(
                at, unit_vectors(normals[at]), values[at], source, layout.size, equal=True
            )
        )
    return Rows.joined(pieces)


def obstacle_nodes(conditions: Conditions, obstacle: Condition, layout: Layout) -> Array:
    """List the nodes that an obstacle acts on."""
    selected = np.zeros(layout.nodes)
    with layout.team.together():
        selected[conditions.nodes(replace(obstacle, boundary=obstacle.boundary or (EXTERIOR,)))] = (
            1.0
        )
    layout.update_ghosts(selected)
    return np.flatnonzero(selected)


def _slopes(distance: Field, mesh: Mesh, places: Array) -> Array:
    steps = 1e-4 * mesh.spacing * np.eye(mesh.dimension)
    ahead, behind = places[:, None] + steps, places[:, None] - steps
    rise = sampled(distance, mesh, ahead) - sampled(distance, mesh, behind)
    return rise / np.diagonal(ahead - behind, axis1=1, axis2=2)


def tangent_planes(obstacle: Condition, mesh: Mesh, places: Array) -> tuple[Array, Vector]:
    """Return the obstacle's normal near each place, and the place's height above it.

    Newton's method finds the surface, so the formula need not be a true distance.
    """
    distance, feet = obstacle.by_component(1, spread=True)[0], places.copy()
    first = sampled(distance, mesh, places)
    require(~np.isnan(first), first, places, f"{obstacle.title}: the distance must be a number")
    with np.errstate(all="ignore"):
        normals, heights = np.zeros_like(places), np.where(first > 0, math.inf, -math.inf)
        for count in range(_PROJECTIONS):
            slopes, values = _slopes(distance, mesh, feet), sampled(distance, mesh, feet)
            lengths = np.linalg.norm(slopes, axis=1)
            left, units = values / lengths, slopes / lengths[:, None]
            above = left + ((places - feet) * units).sum(axis=1)
            known = np.isfinite(above) & (
                (count == 0) | (abs(left) < 1e-6 * mesh.spacing) & (above * first >= 0)
            )
            normals[known], heights[known] = units[known], above[known]
            feet -= left[:, None] * units
    require(
        heights > -math.inf,
        first,
        places,
        f"{obstacle.title}: the distance must have a slope where it is negative",
    )
    return normals, heights


def obstacle_rows(
    obstacle: Condition, mesh: Mesh, nodes: Array, source: int, around: Vector
) -> Rows:
    """Keep each node above the tangent plane that is nearest to its displaced place."""
    moved = around.reshape(mesh.points.shape)[nodes]
    normals, heights = tangent_planes(obstacle, mesh, mesh.points[nodes] + moved)
    rows = Rows.at_nodes(
        nodes, normals, (normals * moved).sum(axis=1) - heights, source, len(around)
    )
    return rows.chosen(np.flatnonzero(np.isfinite(heights)))
