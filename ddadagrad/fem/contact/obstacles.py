"""The tangent planes by which a rigid obstacle acts on a body's nodes.

On a smooth obstacle, a node takes the nearest plane. Elsewhere that may be of the wrong face: a
node under a flat punch is soon nearer to its side than to its bottom, and one that a thin plate has
passed is nearest to its back. Each node is therefore followed through the increment, and is held by
the face that it met first. In a hollow edge or corner, it also gets the planes of the other faces.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.contact.distance import LEAST_EDGE, Distance, Planes, first_below
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.problem import Condition
from ddadagrad.mesh.groups import EXTERIOR
from ddadagrad.mesh.surface import Surface, sides_near, unit_vectors
from ddadagrad.parallel.layout import Layout
from ddadagrad.subspaces.basis import selection

# Two planes near a node are of one face if their normals differ by less than this angle. Under
# small strains, a plane in use stays until it differs by the second, so that none swings.
_SAME_FACE, _STILL_SAME_FACE = math.radians(20), math.radians(30)
# A face opposes a body's surface if the cosine between its normal and the inward one is above this.
_OPPOSING_COSINE = 0.5
# A face is sought up to this many times as far from a node as it is estimated to be.
_REACH = 3.0
# Along a ray that meets it at a slant, a face may advance by this many times as far as it moves.
_SLANT = 1.5
# The ways in which other faces are sought from a node, within its tangent plane, by dimension.
_AROUND = {
    2: np.array([[1.0], [-1.0]]),
    3: np.array([[math.cos(a), math.sin(a)] for a in 0.3 + np.arange(8) * math.pi / 4]),
}
# Shorter probes are made too, since deep inside a low step the nearest face is its top.
_NEARER = (1.0, 1 / 6, 1 / 36)


def _dots(first: Array, second: Array) -> Vector:
    return np.einsum("...i,...i", first, second)


class _Entries(NamedTuple):
    """Where and when some nodes go into an obstacle, and its normals there.

    `reaches` bound how far along those the nodes are, in the end, from the faces that they met.
    """

    at: Array
    points: Array
    times: Vector
    ways: Array
    reaches: Vector


class Obstacle:
    """An obstacle within one increment. All ranks call the constructor and each public method.

    Displacements have shape (layout.size,), with ghosts up to date.

    Attributes:
        nodes: the owned nodes on which it acts.
        rows: their conditions.
    """

    def __init__(
        self,
        conditions: Conditions,
        source: int,
        obstacle: Condition,
        layout: Layout,
        displacements: tuple[Vector, Vector],
        *,
        finite: bool,
    ) -> None:
        """`displacements` are that with which the increment began, and that to linearise at."""
        mesh, problem, team = conditions.mesh, conditions.problem, layout.team
        self._mesh, self._team, self._finite = mesh, team, finite
        self._distance = Distance(obstacle.title, obstacle.by_component(1, spread=True)[0], mesh)
        self._since, self._until = problem.span
        self._begun, latest = displacements
        on_boundary = replace(obstacle, boundary=obstacle.boundary or (EXTERIOR,))
        selected = np.zeros(layout.nodes, bool)
        with team.together():
            selected[conditions.nodes(on_boundary)] = True
        self.nodes = np.flatnonzero(selected[: layout.owned_nodes])
        self._starts = self._places(self._begun)
        # How far from a node that begins inside its face may be.
        overlap = self._initial_overlap()
        self._overlap_reach = max(_REACH * overlap, mesh.spacing) if overlap else 0.0
        with team.together():
            self._owners, self._planes = self._all_planes(latest)
            if not finite:
                self._move_planes_to_undeformed_nodes()
        nodes, normals = self.nodes[self._owners], self._planes.normals
        bounds = -self._planes.under(mesh.points[nodes]).heights
        self.rows = Rows.at_nodes(nodes, normals, bounds, source, layout.size)

    def _places(self, u: Vector) -> Array:
        return self._mesh.points[self.nodes] + u.reshape(self._mesh.points.shape)[self.nodes]

    def _inward(self, at: Array) -> Array:
        """Return the body's inward normal at some of the `nodes`, as the increment began."""
        mesh = self._mesh
        if not len(at):
            return np.zeros((0, mesh.dimension))
        surface = Surface.of(mesh, sides_near(mesh, self.nodes[at])[0])
        surface = surface.chosen(np.flatnonzero(~surface.inner)).moved(self._begun)
        normals = np.zeros_like(mesh.points)
        np.add.at(normals, surface.facets, surface.at(surface.kind.irregular_point[None]).areas)
        return -unit_vectors(normals[self.nodes[at]])

    def _initial_overlap(self) -> float:
        """Return the furthest that any node is inside at t = 0, if the increment begins there."""
        if self._since:
            return 0.0
        with self._team.together(), np.errstate(all="ignore"):
            values, gradients, _ = self._distance.at(0.0).slopes(self._starts)
            depths = -values / np.linalg.norm(gradients, axis=1)
        deepest = depths[np.isfinite(depths) & (depths > self._distance.tolerance)].max(initial=0.0)
        return float(self._team.reduce(np.array([deepest]), np.maximum)[0])

    # Which planes a node gets. An `at` lists places in `nodes`.

    def _all_planes(self, u: Vector) -> tuple[Array, Planes]:
        """Return the planes at a displacement, and for each the place of its node in `nodes`."""
        places = self._places(u)
        planes = self._first_planes(places)
        owners = np.flatnonzero(np.isfinite(planes.heights))
        pieces = [(owners, planes.chosen(owners)), *self._planes_in_hollows(places, planes)]
        columns = zip(*((at, *each) for at, each in pieces), strict=True)
        owners, *joined = map(np.concatenate, columns)
        return owners, Planes(*joined)

    def _first_planes(self, places: Array) -> Planes:
        """Return each node's nearest plane, unless it has gone in through another face."""
        distance = self._distance
        planes = distance.nearest_planes(places)
        on_edge = np.flatnonzero(distance.slopes(places)[2] & (planes.heights < self._mesh.spacing))
        if len(on_edge):
            within = distance.off_edges(places[on_edge], self._inward(on_edge))
            planes.put(on_edge, distance.nearest_planes(within).under(places[on_edge]))
        # A node that has not moved yet may be just in line with an edge, and then counts as under
        # it. One that has moved and only touches a face has come to lie beside it.
        unmoved = (places == self._starts).all(axis=1)
        touches = unmoved & (abs(planes.heights) <= distance.tolerance)
        for chosen, grazing in (~touches, False), (touches, True):
            entries = self._entries(np.flatnonzero(chosen), places, grazing=grazing)
            nearest = planes.chosen(entries.at)
            doubted = _dots(entries.ways, nearest.normals) < math.cos(_SAME_FACE)
            doubted |= (nearest.heights > distance.tolerance) & (entries.reaches > nearest.heights)
            if doubted.any():
                entries = _Entries(*(column[doubted] for column in entries))
                met, is_found = self._faces_met(entries, places, grazing=grazing)
                is_found &= ~distance.are_of_one_face(met, nearest.chosen(doubted), _SAME_FACE)
                planes.put(entries.at[is_found], met.chosen(is_found))
        return planes

    def _entries(self, at: Array, places: Array, *, grazing: bool) -> _Entries:
        """Follow some nodes on straight paths to their places, while t goes through the increment.

        With `grazing`, to touch the surface is to enter.
        """
        distance, starts, moves = self._distance, self._starts[at], (places - self._starts)[at]
        if not len(at):
            return _Entries(at, moves, np.zeros(0), moves, np.zeros(0))

        def body_at(fractions: Array) -> Distance:
            return distance.at(self._since + fractions * (self._until - self._since))

        def on_path(which: Array, fractions: Array) -> Array:
            return body_at(fractions)(
                starts[which, None] + fractions[..., None] * moves[which, None]
            )

        scales = np.nan_to_num(np.linalg.norm(distance.slopes(places[at])[1], axis=1))
        fractions = first_below(on_path, scales * distance.tolerance * (1 if grazing else -1))
        enters = np.isfinite(fractions)
        at, fractions = at[enters], fractions[enters]
        entries = starts[enters] + fractions[:, None] * moves[enters]
        _, gradients, on_edge = body_at(fractions).slopes(entries)
        if on_edge.any():
            body = body_at(fractions[on_edge])
            within = body.off_edges(entries[on_edge], self._inward(at[on_edge]))
            gradients[on_edge] = body.slopes(within)[1]
        ways = np.nan_to_num(unit_vectors(gradients))
        if self._overlap_reach:
            ways[fractions == 0] = self._ways_out_of_overlap(
                at[fractions == 0], ways[fractions == 0]
            )
        advances = abs(distance(entries)) / np.maximum(np.linalg.norm(gradients, axis=1), 1e-300)
        behind = np.nan_to_num(advances - _dots(places[at] - entries, ways), posinf=0.0)
        times = self._since + fractions * (self._until - self._since)
        return _Entries(at, entries, times, ways, _REACH * behind.clip(min=0.0))

    def _faces_met(self, entries: _Entries, places: Array, *, grazing: bool) -> tuple[Planes, Mask]:
        """Seek the faces through which nodes went in, along those faces' normals.

        Such a ray may come out of another part of the obstacle instead. That shows in a plane that
        is further from the entry than the obstacle and the node have moved.
        """
        at, points, times, ways, reaches = entries
        planes = self._distance.planes_ahead(places[at], ways, reaches, grazing=grazing)
        values, gradients, _ = self._distance.at(times).slopes(planes.feet)
        advances = abs(values) / np.maximum(np.linalg.norm(gradients, axis=1), 1e-300)
        allowed = _SLANT * advances + np.linalg.norm(places[at] - points, axis=1)
        allowed += self._overlap_reach + self._distance.clearance
        return planes, np.isfinite(planes.heights) & (_dots(planes.feet - points, ways) <= allowed)

    def _ways_out_of_overlap(self, at: Array, nearest: Array) -> Array:
        """Nodes that begin inside have met no face, so prefer one that opposes the body's own."""
        inward, ways = self._inward(at), nearest.copy()
        askew = np.flatnonzero(_dots(inward, nearest) < _OPPOSING_COSINE)
        rays = self._starts[at[askew]], inward[askew], np.zeros(len(askew))
        planes = self._distance.at(0.0).planes_ahead(*rays, grazing=True)
        better = abs(planes.heights) < self._overlap_reach
        better &= _dots(planes.normals, inward[askew]) > _OPPOSING_COSINE
        ways[askew[better]] = planes.normals[better]
        return ways

    def _planes_in_hollows(self, places: Array, first: Planes) -> list[tuple[Array, Planes]]:
        """Probe around the near nodes' first planes, for other faces that rise from those."""
        distance, spacing, dimension = self._distance, self._mesh.spacing, self._mesh.dimension
        near = np.flatnonzero(first.heights < spacing)
        normals, around = first.normals[near], np.vstack([f * _AROUND[dimension] for f in _NEARER])
        tangents = np.linalg.svd(normals[:, None])[2][:, 1:]
        radii = np.maximum(spacing, -_REACH * first.heights[near])
        probes = first.feet[near, None] + radii[:, None, None] * (around @ tangents)
        at, probes = np.repeat(near, len(around)), probes.reshape(-1, dimension)
        values, gradients, _ = distance.slopes(probes)
        rises = values < -distance.tolerance * np.linalg.norm(gradients, axis=1)
        rises &= _dots(unit_vectors(gradients), first.normals[at]) < math.cos(LEAST_EDGE)
        at, pieces = at[rises], []
        if len(at):
            others = distance.planes_across_edges(first.feet[at], probes[rises])
            others, taken = others.under(places[at]), first.normals.copy()
            left = np.isfinite(others.heights)
            for _ in range(dimension - 1):
                left &= _dots(others.normals, taken[at]) < math.cos(LEAST_EDGE)
                by_height = np.flatnonzero(left)[np.argsort(others.heights[left], kind="stable")]
                lowest = by_height[np.unique(at[by_height], return_index=True)[1]]
                pieces.append((at[lowest], others.chosen(lowest)))
                taken[at[lowest]] = others.normals[lowest]
        return pieces

    def _move_planes_to_undeformed_nodes(self) -> None:
        """Under small strains, the displacement only decides on the face."""
        undeformed = self._mesh.points[self.nodes[self._owners]]
        nearest = self._distance.nearest_planes(undeformed)
        alone = np.bincount(self._owners)[self._owners] == 1
        alike = alone & self._distance.are_of_one_face(nearest, self._planes, _SAME_FACE)
        self._planes.put(alike, nearest.chosen(alike))

    # What a solution makes of them.

    def heights(self, u: Vector) -> Vector:
        """Return each node's height above the obstacle itself. This is not collective."""
        return self._distance.nearest_planes(self._places(u)).heights

    def is_outdated(self, u: Vector, pressed: Mask, tolerance: float) -> bool:
        """Say whether a node is beyond its face, or a row that is `pressed` is no longer on one.

        The answer is this rank's own, and nothing is communicated.
        """
        owners, planes = self._all_planes(u)
        # All pairs of a plane in use and a new one of the same node.
        count = len(self.nodes)
        old, new = (selection(self._owners, count) @ selection(owners, count).T).nonzero()
        alike = self._distance.are_of_one_face(
            self._planes.chosen(old), planes.chosen(new), _STILL_SAME_FACE
        )
        is_beyond, hovers = planes.heights < -tolerance, pressed.copy()
        if self._finite:
            alike &= planes.heights[new] <= tolerance
        else:  # a plane that is in use stands for its whole face
            is_beyond[new[alike]] = False
        hovers[old[alike]] = False
        return bool(is_beyond.any() or hovers.any())
