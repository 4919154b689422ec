"""The outer facets of all bodies, and where lines cross them. Each facet is on one rank."""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, Mask, Vector, as_index, scramble
from ddadagrad.jit import kernel
from ddadagrad.mesh.bodies import body_numbers
from ddadagrad.mesh.box_tree import BoxTree, boxes_around
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.mesh import Mesh, row_keys
from ddadagrad.mesh.surface import Surface, area_vectors, outward_signs, unit_vectors
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.rendezvous import Route

# A node is on a crease if a facet's normal there is further than this from their mean.
_CREASE_ANGLE = math.radians(25)
# A line that meets a facet at a smaller cosine is not corrected for the facet's curvature.
_GRAZING = 0.2


@kernel
def _mark_unpaired(cells: Index, sides: Array, names: Keys, marks: Keys) -> None:
    """Toggle a hash of each side at its corners. Those of a side between two cells cancel."""
    for cell in range(len(cells)):
        for side in sides:
            total = np.uint64(0)
            for corner in side:
                total += names[cells[cell, corner]]
            for corner in side:
                marks[cells[cell, corner]] ^= total


@kernel
def _list_marked(cells: Index, sides: Array, marks: Keys, out: Mask) -> None:
    for cell in range(len(cells)):
        for side in range(len(sides)):
            marked = True
            for corner in sides[side]:
                marked &= marks[cells[cell, corner]] != 0
            out[cell, side] = marked


def _outer_facets(mesh: Mesh, owned: int, *, revolved: bool) -> Surface:
    """Return the sides of a single cell that have an owned node, in time linear in the cells."""
    marks, found = np.zeros(len(mesh.keys), np.uint64), []
    centres = []
    corners = {name: np.array(KINDS[name].linear.facets) for name in mesh.cells}
    for name, cells in mesh.cells.items():
        _mark_unpaired(cells, corners[name], scramble(mesh.keys), marks)
    for name, cells in mesh.cells.items():
        marked = np.empty((len(cells), len(corners[name])), bool)
        _list_marked(cells, corners[name], marks, marked)
        cell, side = np.nonzero(marked)
        found.append(cells[cell[:, None], np.array(KINDS[name].facets)[side]])
        centres.append(mesh.points[cells[cell, : len(KINDS[name].corners)]].mean(axis=1))
    sides, kind = np.concatenate(found), KINDS[KINDS[name].facet_kind]
    _, firsts, counts = np.unique(row_keys(mesh.keys[sides]), return_index=True, return_counts=True)
    kept = firsts[(counts == 1) & (sides[firsts] < owned).any(axis=1)]
    sides, inside = as_index(sides[kept]), np.concatenate(centres)[kept]
    signs = outward_signs(kind, mesh.points[sides[:, : len(kind.corners)]], inside)
    return Surface(kind, sides, mesh.points, signs, np.zeros(len(kept), bool), revolved)


@kernel
def _cross_simplices(
    points: Array, facets: Index, simplices: Array, lines: Array, pairs: Array, out: Array
) -> int:
    """Intersect lines with facets' flat parts. Write the pair, the part and the place within it."""
    count, planar = 0, points.shape[1] == 2
    for pair in range(pairs.shape[1]):
        origin, way = lines[pairs[0, pair], 0], lines[pairs[0, pair], 1]
        nodes = facets[pairs[1, pair]]
        for part in range(len(simplices)):
            a, b = points[nodes[simplices[part, 0]]], points[nodes[simplices[part, 1]]]
            ex, ey, px, py = b[0] - a[0], b[1] - a[1], origin[0] - a[0], origin[1] - a[1]
            if planar:
                s, t = (px * way[1] - py * way[0]) / (ex * way[1] - ey * way[0]), 0.0
            else:  # by Cramer's rule, as Möller and Trumbore do
                c, ez, pz = points[nodes[simplices[part, 2]]], b[2] - a[2], origin[2] - a[2]
                fx, fy, fz = c[0] - a[0], c[1] - a[1], c[2] - a[2]
                hx, hy = way[1] * fz - way[2] * fy, way[2] * fx - way[0] * fz
                hz = way[0] * fy - way[1] * fx
                volume = ex * hx + ey * hy + ez * hz
                s = (px * hx + py * hy + pz * hz) / volume
                t = way[0] * (py * ez - pz * ey) + way[1] * (pz * ex - px * ez)
                t = (t + way[2] * (px * ey - py * ex)) / volume
            if s >= 0 and t >= 0 and s + t < 1 and count < len(out):
                out[count, 0], out[count, 1], out[count, 2], out[count, 3] = pair, part, s, t
                count += 1
    return count


class Crossings(NamedTuple):
    """Where lines cross the skin, by line and then by the distance along it, which has a sign.

    Each has the outward normal there and its cosine with the line, which is positive where the
    line leaves a body. The rest describe the facet, as `Skin`'s attributes do.
    """

    lines: Array
    distances: Vector
    normals: Array
    cosines: Vector
    keys: Keys
    bodies: Array
    sizes: Vector
    sagittas: Vector

    def chosen(self, which: Array) -> "Crossings":
        """Keep some crossings."""
        columns: list[Array] = [column[which] for column in self]
        return Crossings(*columns)


class Skin:
    """All ranks call the constructor and `crossings`.

    Attributes:
        surface: this rank's facets, undeformed. It has those whose lowest key is an owned node's.
        keys, sizes: for each of them, a name that all ranks know, and its longest side.
        bodies: (layout.nodes,) the body of each node.
        creased: (layout.nodes,) whether a node is on an edge or a corner of its body.
        sagittas: (layout.nodes,) how far the facets around a node may lie from the smooth surface
            that they stand for.
    """

    def __init__(self, mesh: Mesh, layout: Layout, *, revolved: bool) -> None:
        self._team, self.bodies = layout.team, body_numbers(mesh.topology.graph, layout)
        around = _outer_facets(mesh, layout.owned_nodes, revolved=revolved)
        self._measure_faceting(around, layout)
        keys = mesh.keys[around.facets]
        lowest = around.facets[np.arange(len(keys)), keys.argmin(axis=1)]
        self.surface = around.chosen(np.flatnonzero(lowest < layout.owned_nodes))
        self.keys, self.sizes = row_keys(mesh.keys[self.surface.facets]), self.surface.sizes()

    def _measure_faceting(self, around: Surface, layout: Layout) -> None:
        """A circle's chord of length h, whose normal is off by α at its ends, has a sag of hα/4."""
        normals, nodes = unit_vectors(around.at(around.kind.places).areas), around.facets
        means = unit_vectors(around.summed(normals))[nodes]
        angles = np.linalg.norm(normals - means, axis=2)
        largest, self.sagittas = np.zeros((2, layout.nodes))
        np.maximum.at(largest, nodes, angles)
        np.maximum.at(self.sagittas, nodes, angles * around.sizes()[:, None] / 4)
        layout.update_ghosts(largest, self.sagittas)
        self.creased: Mask = largest > _CREASE_ANGLE
        self.sagittas[self.creased] = 0.0

    def crossings(self, u: Vector, origins: Array, directions: Array) -> Crossings:
        """Follow this rank's lines, both ways, through all ranks' facets under a displacement.

        A line through an edge may be counted twice or never, so origins should be irregular.
        """
        team, surface = self._team, self.surface.moved(u)
        tree = BoxTree(boxes_around(surface.points[surface.facets]))
        lines = np.stack([origins, directions], axis=1)
        if team.size == 1:
            found = self._own_crossings(surface, tree, lines)
        else:
            boxes = team.joined(tree.whole[None])
            ranks = np.flatnonzero(boxes[:, 0, 0] <= boxes[:, 1, 0])
            sent, to = BoxTree(boxes[ranks]).meetings(lines[:, [0, 0]], directions)
            there = Route(ranks[to], team)
            senders = there.send(np.column_stack([np.full(len(sent), team.rank), sent]))
            found = self._own_crossings(surface, tree, there.send(lines, sent))
            ranks, numbers = senders[found.lines].T
            found = Crossings(*map(Route(ranks, team).send, found._replace(lines=numbers)))
        return found.chosen(np.lexsort((found.distances, found.lines)))

    def _own_crossings(self, surface: Surface, tree: BoxTree, lines: Array) -> Crossings:
        kind, points = surface.kind, np.ascontiguousarray(surface.points)
        pairs = np.array(tree.meetings(lines[:, [0, 0]], lines[:, 1]))
        simplices, table = np.array(kind.flat_parts), np.empty((2 * pairs.shape[1], 4))
        table = table[: _cross_simplices(points, surface.facets, simplices, lines, pairs, table)]
        (line, facet), corners = (
            pairs[:, table[:, 0].astype(int)],
            simplices[table[:, 1].astype(int)],
        )
        shares = np.column_stack([1 - table[:, 2] - table[:, 3], table[:, 2:]])[
            :, : kind.dimension + 1
        ]
        nodes, (origins, ways) = surface.facets[facet], lines[line].transpose(1, 0, 2)
        flat = points[np.take_along_axis(nodes, corners, axis=1)]
        offsets = np.einsum("nk,nki->ni", shares, flat) - origins
        signs = surface.signs[facet, None]
        normals = signs * unit_vectors(area_vectors((flat[:, 1:] - flat[:, :1]).transpose(0, 2, 1)))
        cosines, distances = (normals * ways).sum(axis=1), (offsets * ways).sum(axis=1)
        if len(simplices) > 1:
            # Near the origin, the true facet's tangent plane takes the flat part's place.
            near = np.flatnonzero((abs(distances) < self.sizes[facet]) & (abs(cosines) > _GRAZING))
            local = np.einsum("nk,nki->ni", shares[near], kind.places[corners[near]])
            true = points[nodes[near]].transpose(0, 2, 1) @ kind.tabulated(local)
            turned = area_vectors(true[..., 1:])
            rise = ((true[..., 0] - origins[near]) * turned).sum(axis=1)
            distances[near] = rise / (turned * ways[near]).sum(axis=1)
        facts = self.keys[facet], self.bodies[nodes[:, 0]], self.sizes[facet]
        return Crossings(
            line, distances, normals, cosines, *facts, self.sagittas[nodes].max(axis=1)
        )
