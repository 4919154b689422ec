"""Find the nodes that pass through a partner on the straight way between two displacements."""

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.fem.contact.surfaces import NONE, ContactSurfaces
from ddadagrad.mesh.box_tree import BoxTree, boxes_around
from ddadagrad.mesh.surface import area_vectors, unit_vectors

# A node passes a facet when it gets this share of the slave's facet size behind it. Contact holds
# only in the mean, and a straight way cuts the corners of a curved surface.
_MARGIN = 0.25
_BISECTIONS = 12


def _seen_from(simplices: Array, points: Array) -> tuple[Array, Vector]:
    """Return each simplex's unit normal, and each point's height above it."""
    normals = unit_vectors(area_vectors((simplices[:, 1:] - simplices[:, :1]).transpose(0, 2, 1)))
    return normals, ((points - simplices[:, 0]) * normals).sum(axis=1)


def _lies_over(simplices: Array, points: Array) -> Mask:
    sides = simplices[:, 1:] - simplices[:, :1]
    offsets = sides @ (points - simplices[:, 0])[..., None]
    shares = (np.linalg.pinv(sides @ sides.transpose(0, 2, 1)) @ offsets)[..., 0]
    return np.asarray((shares.min(axis=1) > 0) & (shares.sum(axis=1) < 1))


def passages(
    surfaces: ContactSurfaces, begun: Vector, u: Vector, swapped: tuple[int, ...]
) -> tuple[Vector, Vector, Array, Array, Mask]:
    """Return for each passage its final depth, the margin, its place, its pair, and its side.

    The nodes are this rank's own, and the facets those that it holds. Not collective.
    """
    surface, table = surfaces.surface, surfaces.pair_table(swapped)
    kind, sizes, classes = surface.kind, surfaces.sizes, surfaces.classes
    start, end = (surface.moved(each).points for each in (begun, u))
    # A node is followed once for each class of its facets, from a little inside one of them, so
    # that it does not count as passing a partner along whose edge it moves.
    facet, corner = np.nonzero(surface.facets < surfaces.layout.owned_nodes)
    if abs(end - start).max(initial=0.0) < _MARGIN * sizes.min(initial=np.inf) / 3:
        facet = corner = facet[:0]
    nodes = surface.facets[facet, corner]
    firsts = np.unique(nodes * np.int64(len(table)) + classes[facet], return_index=True)[1]
    facet, nodes = facet[firsts], nodes[firsts]
    ways = np.stack(
        [
            p[nodes] + 0.01 * (p[surface.facets[facet]].mean(axis=1) - p[nodes])
            for p in (start, end)
        ],
        axis=1,
    )
    swept = boxes_around(np.concatenate([start[surface.facets], end[surface.facets]], axis=1))
    widened = np.array([[-1], [1]]) * _MARGIN
    way, other = BoxTree(swept + widened * sizes[:, None, None]).meetings(
        boxes_around(ways) + widened * sizes[facet, None, None]
    )

    as_slave, as_master = (
        table[classes[facet[way]], classes[other]],
        table[classes[other], classes[facet[way]]],
    )
    margins = _MARGIN * np.maximum(
        sizes[facet[way]] * (as_slave != NONE), sizes[other] * (as_master != NONE)
    )
    # Most nodes move too little against a facet to get that far behind it.
    moves = (end - start)[surface.facets]
    means = moves.mean(axis=1)
    spreads = np.linalg.norm(moves - means[:, None], axis=2).max(axis=1, initial=0.0)
    against = np.linalg.norm(ways[way, 1] - ways[way, 0] - means[other], axis=1) + spreads[other]
    cases, parts = np.flatnonzero((margins > 0) & (against > margins)), np.array(kind.flat_parts)
    case, part = np.repeat(cases, len(parts)), np.tile(np.arange(len(parts)), len(cases))
    way, other, margins = way[case], other[case], margins[case]
    as_slave, as_master = as_slave[case], as_master[case]
    corners = np.take_along_axis(surface.facets[other], parts[part], axis=1)
    before, after = (
        surface.signs[other] * _seen_from(p[corners], ways[way, k])[1]
        for k, p in enumerate((start, end))
    )
    sinks = np.flatnonzero((before > -margins) & (after < before.clip(None, 0) - margins))

    def at(times: Vector) -> tuple[Array, Array]:
        first, last, ends = start[corners[sinks]], end[corners[sinks]], ways[way[sinks]]
        return first + times[:, None, None] * (last - first), ends[:, 0] + times[:, None] * (
            ends[:, 1] - ends[:, 0]
        )

    times, signs = np.full(len(sinks), 0.5), surface.signs[other[sinks]]
    for step in range(2, _BISECTIONS + 2):
        times += np.sign(signs * _seen_from(*at(times))[1] + margins[sinks]) / 2**step
    simplices, points = at(times)
    centres = np.tile(kind.irregular_point, (len(sinks), 1))
    own = sum(surface.moved(each).located(facet[way[sinks]], centres)[1] for each in (begun, u))
    opposed = signs * (_seen_from(simplices, points)[0] * own).sum(axis=1) < 0
    passes = opposed & _lies_over(simplices, points)
    found = sinks[passes]
    pairs = np.where(as_slave == NONE, as_master, as_slave)[found]
    return -after[found], margins[found], points[passes], pairs, as_master[found] != NONE
