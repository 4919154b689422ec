"""The integrals of the mortar method, over the segments in which two surfaces overlap."""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Index, Vector
from ddadagrad.fem.contact.segments import Segments, reference_point
from ddadagrad.jit import inlined, kernel
from ddadagrad.mesh.cells import KINDS, CellKind
from ddadagrad.mesh.surface import Surface

# Bounds the correction of a quadrature point on a curved master facet, in reference coordinates.
# It comes from one Newton step, which cannot be trusted further than a fraction of the facet.
_LARGEST_SHIFT = 0.2
# Bounds the twist of a quadrilateral of unit radius that is integrated as a parallelogram. The
# error of the smaller rule is a high power of the twist, so it is then below round-off.
_NEGLIGIBLE_TWIST = 1e-6

# A facet's monomials: the powers of s and t in each, and its coefficient in each shape function.
Polynomials = tuple[Array, Array]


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


@inlined
def _sample(
    polynomials: Polynomials, nodes: Array, s: float, t: float, shapes: Vector, frame: Array
) -> None:
    """Write the shape functions, and the place, two tangents and area vector as rows of `frame`.

    A line is given a second tangent along z, so that it needs no formulas of its own.
    """
    powers, coefficients = polynomials
    of_s, of_t, by_s, by_t = (1.0, s, s * s), (1.0, t, t * t), (0.0, 1.0, 2 * s), (0.0, 1.0, 2 * t)
    frame[:] = 0.0
    for node in range(len(shapes)):
        value = along = across = 0.0
        for k in range(len(powers)):
            i, j, coefficient = powers[k, 0], powers[k, 1], coefficients[k, node]
            value += coefficient * of_s[i] * of_t[j]
            along += coefficient * by_s[i] * of_t[j]
            across += coefficient * of_s[i] * by_t[j]
        shapes[node] = value
        for axis in range(nodes.shape[1]):
            frame[0, axis] += value * nodes[node, axis]
            frame[1, axis] += along * nodes[node, axis]
            frame[2, axis] += across * nodes[node, axis]
    if nodes.shape[1] == 2:
        frame[2, 2] = 1.0
    for axis in range(3):
        after, last = (axis + 1) % 3, (axis + 2) % 3
        frame[3, axis] = frame[1, after] * frame[2, last] - frame[1, last] * frame[2, after]


@inlined
def _dot(first: Array, row: int, second: Array, other: int) -> float:
    total = first[row, 0] * second[other, 0] + first[row, 1] * second[other, 1]
    return total + first[row, 2] * second[other, 2]


@inlined
def _shift_to_normal(slave: Array, master: Array) -> tuple[float, float]:
    """Return Newton's step on a curved master towards the slave point's true normal."""
    a, b = _dot(slave, 1, master, 1), _dot(slave, 1, master, 2)
    c, d = _dot(slave, 2, master, 1), _dot(slave, 2, master, 2)
    x = _dot(slave, 1, slave, 0) - _dot(slave, 1, master, 0)
    y = _dot(slave, 2, slave, 0) - _dot(slave, 2, master, 0)
    s, t = (d * x - b * y) / (a * d - b * c), (a * y - c * x) / (a * d - b * c)
    most = _LARGEST_SHIFT
    return min(max(s, -most), most), min(max(t, -most), most)


@kernel
def _integrate(
    surface: tuple[Array, Index, Vector],
    polynomials: Polynomials,
    segments: Segments,
    chosen: Array,
    rule: Array,
    revolved: bool,
    curved: bool,
    out: Integrals,
) -> None:
    """Add some segments' integrals, with the plain shape functions as the slave's."""
    (points, facets, signs), count = surface, surface[1].shape[1]
    own_nodes, nodes = np.empty((count, points.shape[1])), np.empty((count, points.shape[1]))
    own, other, slave, master = np.empty(count), np.empty(count), np.empty((4, 3)), np.empty((4, 3))
    for k in chosen:
        first, second, corners = segments.slaves[k], segments.masters[k], segments.corners[k]
        # Differences from one node keep the digits that large coordinates would lose.
        origin = points[facets[first, 0]]
        for node in range(count):
            for axis in range(len(origin)):
                own_nodes[node, axis] = points[facets[first, node], axis] - origin[axis]
                nodes[node, axis] = points[facets[second, node], axis] - origin[axis]
        ex, ey = corners[1, 0] - corners[0, 0], corners[1, -1] - corners[0, -1]
        fx, fy = corners[-1, 0] - corners[0, 0], corners[-1, -1] - corners[0, -1]
        size = abs(ex) if len(corners) == 2 else abs(ex * fy - ey * fx)
        for point in range(len(rule)):
            x = corners[0, 0] + rule[point, 0] * ex + rule[point, 1] * fx
            y = corners[0, -1] + rule[point, 0] * ey + rule[point, 1] * fy
            s, t, stretch = reference_point(segments.slave_outlines[k], x, y)
            _sample(polynomials, own_nodes, s, t, own, slave)
            s, t, _ = reference_point(segments.master_outlines[k], x, y)
            _sample(polynomials, nodes, s, t, other, master)
            if curved:
                along, across = _shift_to_normal(slave, master)
                _sample(polynomials, nodes, s + along, t + across, other, master)
            area, other_area = (
                math.sqrt(_dot(slave, 3, slave, 3)),
                math.sqrt(_dot(master, 3, master, 3)),
            )
            weight = rule[point, 2] * size / stretch * area
            if revolved:
                weight *= 2 * math.pi * (origin[0] + slave[0, 0])
            for node in range(count):
                share = weight * own[node]
                for column in range(count):
                    out.masses[k, node, column] += share * own[column]
                    out.mixed_masses[k, node, column] += share * other[column]
                for axis in range(len(origin)):
                    out.slave_normals[k, node, axis] += share * signs[first] * slave[3, axis] / area
                    normal = signs[second] * master[3, axis] / other_area
                    out.master_normals[k, node, axis] += share * normal


def _rule(kind: CellKind, *, twisted: bool) -> Array:
    """Return two coordinates and a weight for each point on the reference simplex."""
    if kind.simplex:
        points, weights = kind.linear.quadrature(3)
        return np.column_stack([points[:, 0], points[:, 1:].sum(axis=1), weights])
    # A quadrilateral that is not a parallelogram has no polynomial inverse, and needs more points.
    points, weights = KINDS["quad"].quadrature(8 if twisted else 4)
    # Duffy's transformation collapses the square on to the triangle.
    widths = 1 - points[:, 0]
    return np.column_stack([points[:, 0], points[:, 1] * widths, weights * widths])


def integrals_over(surface: Surface, segments: Segments) -> Integrals:
    """Integrate over each segment, on the surface as it lies."""
    kind, count, block = surface.kind, len(segments.slaves), surface.points.shape[1]
    nodes, (powers, coefficients) = len(kind.nodes), kind.polynomials
    found = Integrals(*(np.zeros((count, nodes, width)) for width in (nodes, nodes, block, block)))
    is_twisted = np.zeros(count, bool)
    for p in () if kind.simplex else (segments.slave_outlines, segments.master_outlines):
        is_twisted |= abs(p[:, 0] - p[:, 1] + p[:, 2] - p[:, 3]).max(axis=1) > _NEGLIGIBLE_TWIST
    arrays = np.ascontiguousarray(surface.points), surface.facets, surface.signs
    polynomials = np.pad(powers, ((0, 0), (0, 2 - kind.dimension))), coefficients
    for twisted in np.unique(is_twisted):
        chosen, rule = np.flatnonzero(is_twisted == twisted), _rule(kind, twisted=twisted)
        _integrate(
            arrays, polynomials, segments, chosen, rule, surface.revolved, bool(kind.middles), found
        )
    if not kind.middles:
        return found
    masses, *rest = (kind.lumping.T @ each for each in found)
    return Integrals(masses @ kind.lumping, *rest)
