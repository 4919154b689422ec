"""The geometry of a rigid body that is known only by a formula for its distance.

The formula is positive outside the body and negative inside, and need not be a true distance. Where
it has a kink, as `max` and `min` make, the body has an edge. Places have shape (..., dimension).
Nothing here communicates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.mesh.fields import Field, Formula, require, sampled
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.surface import unit_vectors

# The number of Newton steps towards the surface. One is exact for a true distance, and for other
# formulas the convergence is quadratic.
_PROJECTION_STEPS = 8
# These multiply the mesh's shortest edge. The first gives the step of the central differences:
# their error is of the order of its square, and round-off costs only four digits. The second gives
# the distance within which a place is on the surface, as the mesh could resolve no better tangent
# plane. The third gives a move after which no difference reaches across an edge any more.
_DIFFERENCE_STEP, _ON_SURFACE, _CLEAR_OF_EDGE = 1e-4, 1e-6, 4e-4
# The formula has a kink where its one-sided slopes differ by more than this share of its gradient.
_KINK = 0.01
# Two faces meet in an edge if their normals differ by more than this angle.
LEAST_EDGE = math.radians(2)
# These are added in turn to a way off an edge, for as long as that runs along the kink.
_DETOURS = np.array([[0, 0, 0], [1.0, -0.9, 0.1], [-1.3, 0.2, 1.4], [0.3, 1.9, -1.2]])
# A search along a line samples it at these fractions, and then again between the samples of
# interest. After so many rounds it has found a wall a millionth as thick as the line is long.
_FRACTIONS, _ROUNDS = np.linspace(0, 1, 17), 6
# A ray's way out of the body is sought at these multiples of the move that clears an edge.
_WAYS_OUT = np.append(0.0, 1.4 ** np.arange(56))


class Planes(NamedTuple):
    """For each of some places, a tangent plane of the body.

    `normals` point out of the body. `heights` are those of the places above their planes, and are
    infinite where there is no plane. `feet` are the points at which the planes touch the body.
    """

    normals: Array
    heights: Vector
    feet: Array

    def chosen(self, at: Array) -> "Planes":
        """Keep some."""
        return Planes(*(column[at] for column in self))

    def put(self, at: Array, others: "Planes") -> None:
        """Overwrite some."""
        for column, values in zip(self, others, strict=True):
            column[at] = values

    def under(self, places: Array) -> "Planes":
        """Return the same planes, with the heights of other places."""
        heights = ((places - self.feet) * self.normals).sum(axis=1)
        return self._replace(heights=np.where(np.isfinite(self.heights), heights, math.inf))


def first_below(function: Callable[[Array, Array], Array], levels: Vector) -> Vector:
    """Find where each of some functions on [0, 1] first falls below its level, or NaN if nowhere.

    `function` takes the numbers of some of them, and a row of arguments for each. Where no sample
    is below the level, the search goes on around the lowest, and so finds a dip between samples.
    """
    found, which = np.full(len(levels), math.nan), np.arange(len(levels))
    low, high = np.zeros(len(levels)), np.ones(len(levels))
    for _ in range(_ROUNDS):
        if not len(which):
            break
        samples, row = low[:, None] + (high - low)[:, None] * _FRACTIONS, np.arange(len(which))
        excess = np.nan_to_num(function(which, samples) - levels[which, None], nan=math.inf)
        is_below = (excess < 0).any(axis=1)
        at = np.where(is_below, (excess < 0).argmax(axis=1), excess.argmin(axis=1))
        found[which[is_below]] = samples[row, at][is_below]
        low = samples[row, np.maximum(at - 1, 0)]
        high = samples[row, np.minimum(at + ~is_below, len(_FRACTIONS) - 1)]
        may_dip = excess.min(axis=1) < abs(np.diff(excess, axis=1)).max(axis=1)
        going = np.where(is_below, at > 0, may_dip)
        which, low, high = which[going], low[going], high[going]
    return found


@dataclass(frozen=True)
class Distance:
    """A body's formula, with the title by which messages name it and the mesh that sets scales."""

    title: str
    field: Field
    mesh: Mesh

    @property
    def tolerance(self) -> float:
        """The distance within which a place is on the surface."""
        return _ON_SURFACE * self.mesh.spacing

    @property
    def clearance(self) -> float:
        """The move that takes a place on an edge clearly on to one of its faces."""
        return _CLEAR_OF_EDGE * self.mesh.spacing

    def at(self, time: Any) -> "Distance":
        """Return the body at another t, or at an array of them that broadcasts with the places."""
        field = self.field.at(time) if isinstance(self.field, Formula) else self.field
        return Distance(self.title, field, self.mesh)

    def __call__(self, places: Array) -> Array:
        """Evaluate the formula."""
        return sampled(self.field, self.mesh, places)

    def slopes(self, places: Array) -> tuple[Vector, Array, Mask]:
        """Return the values and gradients at a list of places, and mark those on a kink."""
        steps = _DIFFERENCE_STEP * self.mesh.spacing * np.eye(self.mesh.dimension)
        ahead, behind = places + steps[:, None], places - steps[:, None]
        values = self(np.concatenate([places[None], ahead, behind]))
        here, there, back = values[0], *np.split(values[1:], 2)
        # The steps count as they were rounded.
        widths = np.diagonal(ahead - behind, axis1=0, axis2=2)
        with np.errstate(all="ignore"):
            gradients, jumps = (there - back).T / widths, 2 * (there + back - 2 * here).T / widths
        return here, gradients, abs(jumps).max(axis=1) > _KINK * np.linalg.norm(gradients, axis=1)

    def off_edges(self, places: Array, ways: Array) -> Array:
        """Move a list of places that are on kinks just clear of those, if possible in some ways."""
        moved, stuck = places.copy(), np.ones(len(places), bool)
        for detour in _DETOURS[:, : self.mesh.dimension]:
            moved[stuck] = (places + self.clearance * (ways + detour))[stuck]
            if not (stuck := self.slopes(moved)[2]).any():
                break
        return moved

    def are_of_one_face(self, first: Planes, second: Planes, angle: float) -> Mask:
        """Compare planes in pairs: a face turns gradually, within an angle, and has no step."""
        turns, chords = second.normals - first.normals, second.feet - first.feet
        angles = np.linalg.norm(turns, axis=1)
        steps = abs(((first.normals + second.normals) * chords).sum(axis=1))
        alike: Mask = steps <= angles * np.linalg.norm(chords, axis=1) + self.clearance
        alike &= angles < angle
        # A third of the way across an edge, the normal has turned fully or not at all.
        at = np.flatnonzero(alike & (angles > LEAST_EDGE))
        between = unit_vectors(self.slopes(first.feet[at] + chords[at] / 3)[1])
        misses = np.linalg.norm(between - first.normals[at] - turns[at] / 3, axis=1)
        alike[at] = misses < angles[at] / 4
        return alike

    def nearest_planes(self, places: Array) -> Planes:
        """Project a list of places on to the surface, by Newton's method.

        A place whose projection ends on an edge gets the plane of the face that decides its value.
        One outside the body where the formula has no slope gets none.
        """
        initial = self(places)
        demand = f"{self.title}: the distance must"
        require(~np.isnan(initial), initial, places, f"{demand} be a number")
        heights = np.where(initial > 0, math.inf, -math.inf)
        planes, projections = Planes(np.zeros_like(places), heights, places.copy()), places.copy()
        with np.errstate(all="ignore"):
            for step in range(_PROJECTION_STEPS):
                values, gradients, on_edge = self.slopes(projections)
                lengths = np.linalg.norm(gradients, axis=1)
                remaining, normals = values / lengths, gradients / lengths[:, None]
                new_heights = remaining + ((places - projections) * normals).sum(axis=1)
                accepted = np.isfinite(new_heights)
                if step > 0:
                    # The first plane is the fallback. A later one replaces it only if Newton's
                    # method has reached a face, and the place is still on the same side.
                    accepted &= (abs(remaining) < self.tolerance) & ~on_edge
                    accepted &= new_heights * initial >= 0
                projections = projections - remaining[:, None] * normals
                planes.put(accepted, Planes(normals, new_heights, projections).chosen(accepted))
                if step > 0 and not (abs(remaining) > self.tolerance**2 / self.mesh.spacing).any():
                    break
        require(heights > -math.inf, initial, places, f"{demand} have a slope where it is negative")
        return planes

    def planes_ahead(
        self, places: Array, ways: Array, reaches: Vector, *, grazing: bool = False
    ) -> Planes:
        """Follow rays through the body, and return the planes at which they come out of it.

        The rays start at a list of places, along unit vectors. One that is not in the body within
        its reach, or never leaves it, gives no plane. With `grazing`, the surface counts as inside.
        """
        scales = np.linalg.norm(self.slopes(places)[1], axis=1)
        levels = np.nan_to_num(scales) * (self.tolerance if grazing else -self.tolerance)

        def along(which: Array, lengths: Array) -> Array:
            return self(places[which, None] + lengths[..., None] * ways[which, None])

        entries = reaches * first_below(lambda at, s: along(at, reaches[at, None] * s), levels)
        hit = np.flatnonzero(np.isfinite(entries))
        lengths = entries[hit, None] + self.clearance * _WAYS_OUT
        last = (along(hit, lengths) > levels[hit, None]).argmax(axis=1)
        leaves = np.flatnonzero(last)
        hit, low, high = hit[leaves], *(lengths[leaves, last[leaves] - k] for k in (1, 0))
        spans = high - low
        exits = low + spans * first_below(
            lambda at, s: -along(hit[at], low[at, None] + spans[at, None] * s), -levels[hit]
        )
        beyond = places[hit] + (np.fmin(exits, high) + self.clearance)[:, None] * ways[hit]
        planes = Planes(np.zeros_like(places), np.full(len(places), math.inf), places.copy())
        planes.put(hit, self.nearest_planes(beyond).under(places[hit]))
        return planes

    def planes_across_edges(self, starts: Array, ends: Array) -> Planes:
        """Return the plane beyond the edge that lies between each start on a face and its end.

        Where the normal turns gradually, there is none.
        """

        def normals(places: Array) -> Array:
            flat = self.slopes(places.reshape(-1, places.shape[-1]))[1]
            return unit_vectors(flat).reshape(places.shape)

        moves, turns = ends - starts, normals(ends) - normals(starts)
        middles = ((normals(starts) + turns / 2) * turns).sum(axis=1)

        def turned(at: Array, fractions: Array) -> Array:
            places = starts[at, None] + fractions[..., None] * moves[at, None]
            return -(normals(places) * turns[at, None]).sum(axis=2)

        edges = starts + np.nan_to_num(first_below(turned, -middles))[:, None] * moves
        before, beyond = (edges + side * self.clearance * unit_vectors(moves) for side in (-1, 1))
        (_, near, near_on_edge), (_, far, far_on_edge) = self.slopes(before), self.slopes(beyond)
        sharp = np.linalg.norm(unit_vectors(far) - unit_vectors(near), axis=1) > LEAST_EDGE
        sharp &= ~(near_on_edge | far_on_edge)
        planes = Planes(np.zeros_like(starts), np.full(len(starts), math.inf), starts.copy())
        planes.put(sharp, self.nearest_planes(beyond[sharp]))
        return planes
