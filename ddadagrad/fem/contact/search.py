"""Find what each slave facet faces: the nearest partner along its normal, however far or deep.

All pairs of a problem are searched at once, so that a nearer partner hides a further one.
"""

from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.fem.contact.segments import Facets, Segments, segments_of
from ddadagrad.fem.contact.surfaces import NONE, ContactSurfaces
from ddadagrad.jit import inlined, kernel
from ddadagrad.mesh.box_tree import BoxTree, boxes_around

# Bounds from below the cosine between a slave normal and the reverse of a master normal. A facet
# that is seen more nearly edge-on projects to a sliver, whose map cannot be inverted reliably.
_LEAST_FACING_COSINE = 0.2
# Two parts of a partner are one sheet if the step between them is below the first share of the
# slave facet's size, plus the second of the gap. Along two normals, one gap differs by that much.
_STEP_BY_SIZE, _STEP_BY_GAP = 5e-3, 0.3
# Where either facet could be the slave, the one that lies further along this direction in the
# undeformed mesh is. Its entries have irrational ratios, so that symmetry makes no ties.
_ORDERING_DIRECTION = np.sqrt([0.23, 0.7, 0.07])


class Roles(NamedTuple):
    """What decides which of two facets is the slave, beyond the problem's own words."""

    # The pairs whose two sides have changed places.
    swapped: tuple[int, ...]
    # The facets that supports hold. A condition on their nodes could not become a bound.
    fixed: Mask


class Pairing(NamedTuple):
    """The segments, the pair of each, and the pairs in which anything faces anything at all."""

    segments: Segments
    pairs: Array
    facing: Array


@inlined
def _height_at(corners: Array, heights: Array, x: float, y: float) -> float:
    """Interpolate within a segment in the slave's plane. Outside it, return infinity."""
    if len(corners) == 2:
        s, t, third = (x - corners[0, 0]) / (corners[1, 0] - corners[0, 0]), 1e-6, heights[0]
    else:
        ex, ey = corners[1, 0] - corners[0, 0], corners[1, 1] - corners[0, 1]
        fx, fy = corners[2, 0] - corners[0, 0], corners[2, 1] - corners[0, 1]
        px, py, area = x - corners[0, 0], y - corners[0, 1], ex * fy - ey * fx
        s, t, third = (px * fy - py * fx) / area, (ex * py - ey * px) / area, heights[2]
    if s < -1e-9 or t < -1e-9 or s + t > 1 + 2e-6:
        return np.inf
    return heights[0] + s * (heights[1] - heights[0]) + t * (third - heights[0])


@kernel
def _mark_front_sheets(
    starts: Array, masters: Array, corners: Array, heights: Array, sizes: Vector, front: Mask
) -> None:
    """Keep each slave facet's nearest segment, and those that join it without a step.

    A facet's segments come by their least height. One whose centre another hides is passed over.
    """
    for facet in range(len(starts) - 1):
        highest = np.nan
        for k in range(starts[facet], starts[facet + 1]):
            lowest, step = heights[k].min(), _STEP_BY_SIZE * sizes[starts[facet]]
            if lowest > highest + step + _STEP_BY_GAP * abs(lowest):
                break
            x, y, height = corners[k, :, 0].mean(), corners[k, :, -1].mean(), heights[k].mean()
            front[k] = True
            for other in range(starts[facet], starts[facet + 1]):
                if masters[other] != masters[k]:
                    front[k] &= (
                        _height_at(corners[other], heights[other], x, y) > height - step / 50
                    )
            if front[k] and not highest > heights[k].max():
                highest = heights[k].max()


def same_sheet(lowest: Vector, highest: Vector, sizes: Vector) -> Mask:
    """Say where a part that begins at some gap joins one that ends at another, as above."""
    return lowest <= highest + _STEP_BY_SIZE * sizes + _STEP_BY_GAP * abs(lowest)


def _front_sheets(segments: Segments, sizes: Vector) -> Segments:
    segments = segments.chosen(np.lexsort((segments.heights.min(axis=1), segments.slaves)))
    starts = np.append(np.flatnonzero(np.diff(segments.slaves, prepend=-1)), len(segments.slaves))
    front, of_slave = np.zeros(len(segments.slaves), bool), sizes[segments.slaves]
    _mark_front_sheets(
        starts, segments.masters, segments.corners, segments.heights, of_slave, front
    )
    segments = segments.chosen(front)
    # Heights that tie are ordered by round-off, and sums must run in one order on any ranks.
    return segments.chosen(np.lexsort((segments.masters, segments.slaves)))


def _is_ahead(surfaces: ContactSurfaces, segments: Segments) -> Mask:
    """Say of each segment whether its slave comes before its master, in an order of all points."""
    surface, places = surfaces.surface, []
    for facets, local in (
        (segments.slaves, segments.on_slave),
        (segments.masters, segments.on_master),
    ):
        place, normal = surface.located(facets, local.mean(axis=1))
        # The two faces of a crack lie in one place, but their bodies do not.
        inward = (
            place
            - normal
            * (surfaces.sizes[segments.slaves] + surfaces.sizes[segments.masters])[:, None]
            / 8
        )
        places.append(inward @ _ORDERING_DIRECTION[: place.shape[1]])
    slave, master = (surfaces.skin.bodies[surface.facets[f, 0]] for f in segments[:2])
    return np.where(slave == master, places[0] > places[1], slave > master)


def paired(surfaces: ContactSurfaces, u: Vector, reach: Vector, roles: Roles) -> Pairing:
    """Pair the slave facets around this rank's own nodes, as they lie under a displacement.

    `reach` says how deep behind each facet a partner may lie. Not collective.
    """
    surface, classes, fixed = surfaces.surface.moved(u), surfaces.classes, roles.fixed
    table, facets = surfaces.pair_table(roles.swapped), Facets(surface)
    # A fixed slave hands its role to its master.
    handed = (table[np.unique(classes[fixed])] != NONE).any(axis=0)
    is_slave, is_master = ((table != NONE).any(axis=axis)[classes] for axis in (1, 0))
    is_near = (surface.facets < surfaces.layout.owned_nodes).any(axis=1)
    slaves = np.flatnonzero((is_slave | handed[classes]) & ~fixed & is_near)
    masters = np.flatnonzero(is_master | (is_slave & fixed))

    def pair_of(slave: Array, master: Array) -> Array:
        given, reverse = (
            table[classes[slave], classes[master]],
            table[classes[master], classes[slave]],
        )
        return np.where((given == NONE) & fixed[master], reverse, given)

    boxes = boxes_around(facets.corners)
    slave, master = BoxTree(boxes[masters]).meetings(boxes[slaves], facets.normals[slaves])
    slave, master = slaves[slave], masters[master]
    cosines = np.einsum("ni,ni->n", facets.normals[slave], facets.normals[master])
    facing = (cosines < -_LEAST_FACING_COSINE) & (pair_of(slave, master) != NONE)
    segments = segments_of(surface, facets, slave[facing], master[facing])

    depths = -segments.heights.mean(axis=1)
    segments = segments.chosen(depths < np.maximum(reach[segments.slaves], reach[segments.masters]))
    facing_pairs = np.unique(pair_of(segments.slaves, segments.masters))
    segments = _front_sheets(segments, surfaces.sizes)

    # In self-contact, or with a pair in both orders, just one of two facets may be the slave.
    reverse = table[classes[segments.masters], classes[segments.slaves]]
    mutual = np.flatnonzero((reverse != NONE) & ~fixed[segments.masters])
    pairs, kept = pair_of(segments.slaves, segments.masters), np.ones(len(reverse), bool)
    if len(mutual):
        turned = np.isin(np.minimum(pairs, reverse)[mutual], roles.swapped)
        kept[mutual] = _is_ahead(surfaces, segments.chosen(mutual)) != turned
    return Pairing(segments.chosen(kept), pairs[kept], facing_pairs)
