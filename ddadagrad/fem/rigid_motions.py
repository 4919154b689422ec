"""Rigid motions that no support prevents: those that the load drives, and those that are idle."""

from collections.abc import Iterator

import numpy as np

from ddadagrad.arrays import Array, Box, Mask, Vector
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.matrix import BlockMatrix

_MOST_BODIES = 100
# A motion is free if it moves held nodes by less than this, and idle under a load below that share.
HELD, BALANCED = 1e-7, 1e-9


class _Body:
    """One body's motions, as rows for this rank's variables on it. All ranks make each call."""

    def __init__(self, name: str, nodes: Array | None, points: Array, layout: Layout) -> None:
        self._points = points = points[: layout.owned_nodes] if nodes is None else points[nodes]
        self.variables = slice(layout.owned) if nodes is None else layout.variables(nodes)
        self._name, self._layout, self.team = name, layout, layout.team
        self._frame: tuple[Vector, float] | None = None

    @property
    def frame(self) -> tuple[Vector, float]:
        """The centre and half the diagonal of its bounding box."""
        if self._frame is None:
            ends = [(t.max(initial=-np.inf), -t.min(initial=np.inf)) for t in self._points.T]
            high, low = self.team.reduce(np.array(ends), np.maximum).T
            self._frame = (high - low) / 2, float(np.linalg.norm(high + low)) / 2
        return self._frame

    @property
    def name(self) -> str:
        centre, radius = self.frame
        place = ", ".join(f"{t:.4g}" for t in np.where(abs(centre) > 1e-9 * radius, centre, 0))
        return f"{self._name} around ({place})"

    def rows(self, chosen: Array, turns: bool) -> Array:
        """Return how far each translation, then each rotation, moves some of its variables."""
        nodes, axes = np.divmod(chosen, self._layout.block)
        rows = np.eye(self._layout.block)[axes]
        if not turns:
            return rows
        (centre, radius), flat = self.frame, ((0, 0), (0, 3 - self._layout.block))
        arms = np.pad((self._points[nodes] - centre) / radius, flat)
        return np.hstack([rows, np.cross(arms, np.pad(rows, flat))[:, 2 * flat[1][1] :]])

    def free_of(self, held: Mask, turns: bool) -> Array:
        """Return orthonormal columns: the motions that leave the held variables in place."""
        rows = self.rows(np.flatnonzero(held[self.variables]), turns)
        sizes, motions = np.linalg.eigh(self.team.reduce(rows.T @ rows))
        return motions[:, sizes <= HELD**2 * sizes.max()]


def in_words(motion: Vector, block: int, *, signed: bool) -> str:
    """Describe a motion, which has its translations first."""
    if block == 1:
        return ("rise" if motion[0] > 0 else "sink") if signed else "rise or sink"
    shift, turn = motion[:block], motion[block:]
    if abs(turn).max(initial=0) > 1e-3 * abs(motion).max():
        return "turn" if block == 2 else f"turn about {_axis(turn, signed=False)}"
    return f"move along {_axis(shift, signed=signed)}"


def _axis(way: Vector, *, signed: bool) -> str:
    way = (way / np.linalg.norm(way)).round(2) + 0.0
    if np.count_nonzero(way) > 1:
        return f"({', '.join(f'{t:g}' for t in way)})"
    return "-" * bool(signed and way.min() < 0) + "xyz"[abs(way).argmax()]


class RigidMotions:
    """For an energy that translations leave alone. `matrix` is its Hessian, if that is constant."""

    def __init__(
        self, points: Array, numbers: Array | None, layout: Layout, matrix: BlockMatrix | None
    ) -> None:
        self._points, self._layout, self._matrix = points, layout, matrix
        self._bodies = [_Body("the body", None, points, layout)]
        if numbers is not None:
            own = numbers[: layout.owned_nodes]
            count = layout.team.largest(own.max(initial=0) + 1)
            self._bodies = [
                _Body(f"body {k + 1} of {count}", np.flatnonzero(own == k), points, layout)
                for k in range(min(count, _MOST_BODIES))
            ]
        self._turns: bool | None = None if matrix and layout.block > 1 else False

    def _turning_is_free(self) -> bool:
        """Say whether small rotations cost no energy, as in linear elasticity."""
        layout, matrix = self._layout, self._matrix
        if self._turns is None and matrix:
            skew = np.array([[0, 1, -0.7], [-1, 0, 0.4], [0.7, -0.4, 0]])[
                : layout.block, : layout.block
            ]
            arms, forces = self._points - self._bodies[0].frame[0], np.zeros((2, layout.size))
            for force, gradient in zip(forces, (skew, abs(skew)), strict=True):
                matrix.multiply((arms @ gradient).ravel(), force, force)
            turned, sheared = layout.team.sum(*abs(forces[:, : layout.owned]).sum(axis=1))
            self._turns = bool(turned < 1e-6 * sheared)
        return bool(self._turns)

    def _loose(self, held: Mask) -> Iterator[tuple[_Body, Array]]:
        for body in self._bodies:
            free = body.free_of(held, self._turns is not False)
            if free.shape[1] and self._turns is None and not self._turning_is_free():
                free = body.free_of(held, False)
            if free.shape[1]:
                yield body, free

    def all_held(self, box: Box) -> bool:
        """Say whether fixed variables alone hold every body."""
        return not list(self._loose(box[0] == box[1]))

    def driven(self, g: Vector, box: Box) -> str | None:
        """Describe a motion along which the energy falls without end. g is any gradient."""
        for body, free in self._loose(box[0] == box[1]):
            own = g[body.variables]
            rows = body.rows(np.arange(len(own)), bool(self._turns)) @ free
            slope, (load,) = body.team.reduce(own @ rows), body.team.sum(abs(own).sum())
            lower, upper = (np.isfinite(bound[body.variables]) for bound in box)
            motion = steepest(
                body.team, slope, np.vstack([rows[lower], -rows[upper]]), BALANCED * load
            )
            if motion is not None:
                words = in_words(free @ motion, self._layout.block, signed=True)
                return f"The load makes {body.name} {words}, and nothing holds it."
        return None

    def idle(self, x: Vector, box: Box) -> list[str]:
        """Describe the motions that turn a solution into another."""
        remarks = []
        for body, free in self._loose((x <= box[0]) | (x >= box[1])):
            plain = np.eye(len(free))[np.linalg.norm(free, axis=1) > 1 - 1e-6]
            sizes, rest = np.linalg.eigh(free @ free.T - plain.T @ plain)
            motions = [*plain, *rest.T[sizes > 0.5]]
            words = dict.fromkeys(in_words(m, self._layout.block, signed=False) for m in motions)
            remarks.append(f"{body.name.capitalize()} is free to {' and '.join(words)}.")
        if len(remarks) > 4:
            remarks[3:] = [f"So are {len(remarks) - 3} more bodies."]
        return [*remarks, "This is one solution of many."] if remarks else []


def steepest(team: Team, slope: Vector, rows: Array, least: float) -> Vector | None:
    """Project the steepest descent on to the motions with rows·motion ≥ 0, by cutting planes."""
    motion, planes = -slope, np.empty((0, len(slope)))
    for _ in range(200):
        if not np.linalg.norm(motion) > least:
            return None
        margins = rows @ motion / np.linalg.norm(motion)
        worst = rows[[margins.argmin()]] if margins.min(initial=0) < -HELD else rows[:0]
        cuts = team.joined(worst)
        if not len(cuts):
            return motion
        if len(slope) == 1:
            return None
        planes = np.vstack([planes, cuts])
        from scipy.optimize import nnls

        motion = nnls(planes.T, slope)[0] @ planes - slope
    return None
