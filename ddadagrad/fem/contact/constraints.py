"""A problem's rollers, obstacles and pairs around one displacement, as a box in new variables."""

import math
from typing import Any, NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Box, Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.contact.frames import basis_of, chosen_frames
from ddadagrad.fem.contact.mortar import mortar_of
from ddadagrad.fem.contact.rigid import obstacle_nodes, obstacle_rows, roller_rows, tangent_planes
from ddadagrad.fem.contact.rows import BOUND, Rows
from ddadagrad.parallel.layout import Layout

# In sizes of the mesh: the gaps that count as closed, and those too wide to turn a node for.
_CLOSED, _FAR = 2e-8, 0.02
# Under finite strains, pairs are found again until they slide less than this share of a facet.
_SETTLED_SLIP = 0.02


class History(NamedTuple):
    """The displacement at the end of the last load step, and that of the latest solve."""

    begun: Vector
    latest: Vector


class Constraints:
    """Conditions that a node has no variable for are only watched, and get one if they fail.

    With `finite` strains, all are linearised at the latest displacement. With small ones, obstacles
    are so at none, and pairs where the step began.
    """

    def __init__(
        self, conditions: Conditions, box: Box, layout: Layout, history: History, *, finite: bool
    ) -> None:
        problem, mesh, team = conditions.problem, conditions.mesh, layout.team
        self._conditions, self._layout, self._finite = conditions, layout, finite
        ends = np.array(
            [mesh.points.max(axis=0, initial=-math.inf), -mesh.points.min(axis=0, initial=math.inf)]
        )
        size = float(team.reduce(ends, np.maximum).sum(axis=0).max())
        self._closed, self._paired_at = _CLOSED * size, history.latest if finite else history.begun
        self.first_obstacle = len(problem.dirichlet)
        self.first_pair = self.first_obstacle + len(problem.obstacles)
        pieces = [
            roller_rows(conditions, c, k, layout)
            for k, c in enumerate(problem.dirichlet)
            if c.normal
        ]
        self._obstacle_nodes = [
            obstacle_nodes(conditions, each, layout) for each in problem.obstacles
        ]
        with team.together():
            around = history.latest if finite else np.zeros(layout.size)
            for k, (obstacle, nodes) in enumerate(
                zip(problem.obstacles, self._obstacle_nodes, strict=True)
            ):
                pieces.append(obstacle_rows(obstacle, mesh, nodes, self.first_obstacle + k, around))
            self.mortars = [
                mortar_of(conditions, pair, self._paired_at) for pair in problem.contacts
            ]
        conditions.require_reach(team)
        pieces += [m.rows(mesh.points, self.first_pair + k) for k, m in enumerate(self.mortars)]
        rows = Rows.joined(pieces)
        gaps = rows.gaps(history.latest)
        nearest = np.full(self.first_pair + len(self.mortars), math.inf)
        np.minimum.at(nearest, rows.sources, gaps.clip(min=0))
        far = ~rows.equal & (gaps > team.reduce(nearest, np.minimum)[rows.sources] + _FAR * size)
        kept = rows.chosen(np.flatnonzero(~far))
        kept = Rows.joined([*self._plain_rows(np.unique(kept.nodes), box), kept])
        gaps = kept.gaps(history.latest)
        choice = chosen_frames(kept, gaps, max(mesh.spacing, 1e-2 * size), self._closed)
        with team.together():
            self._check(kept, gaps, choice.overruled, first=not history.begun.any())
            self.basis = basis_of(kept, choice, layout)
        self.rows = kept.chosen(taken := np.flatnonzero(choice.slots >= 0))
        self.variables = layout.block * self.rows.nodes + choice.slots[taken]
        idle = np.flatnonzero((choice.slots < 0) & ~choice.overruled & ~kept.equal)
        self._watched = Rows.joined([kept.chosen(idle), rows.chosen(np.flatnonzero(far))])
        self.every_row = rows
        self.box = lower, upper = box[0].copy(), box[1].copy()
        lower[self.basis.variables], upper[self.basis.variables] = -math.inf, math.inf
        lower[self.variables] = self.rows.bounds
        upper[self.variables] = np.where(self.rows.equal, self.rows.bounds, math.inf)
        layout.update_ghosts(lower, upper)

    def _plain_rows(self, nodes: Array, box: Box) -> list[Rows]:
        """State the Dirichlet values and bounds of the nodes that will be turned."""
        layout, (lower, upper) = self._layout, box
        sources = np.full(layout.size, float(BOUND))
        for number, variables in self._conditions.supports:
            sources[variables] = number
        layout.update_ghosts(sources)
        at, axes, pieces = layout.variables(nodes), np.eye(layout.block), []
        fixed = lower[at] == upper[at]
        for chosen, sign, bound in (fixed, 1, lower), (~fixed, 1, lower), (~fixed, -1, upper):
            own = at[chosen & np.isfinite(bound[at])]
            given = (
                own // layout.block,
                sign * axes[own % layout.block],
                sign * bound[own],
                sources[own],
            )
            pieces.append(Rows.at_nodes(*given, layout.size, equal=chosen is fixed))
        return pieces

    def _place(self, node: int) -> str:
        return ", ".join(f"{t:.6g}" for t in self._conditions.mesh.points[node])

    def _check(self, rows: Rows, gaps: Vector, overruled: Array, *, first: bool) -> None:
        problem, block = self._conditions.problem, self._layout.block
        for k, pair in enumerate(problem.contacts):
            own = rows.sources == self.first_pair + k
            if first and not own.any():
                raise InputError(
                    f"{pair.title}: {', '.join(pair.boundary)} nowhere faces "
                    f"{', '.join(pair.against)}"
                )
            if own.any() and overruled[own].all():
                raise InputError(
                    f"{pair.title}: Dirichlet values fix all of its boundary along the normal, so "
                    "its contact cannot be made a box. Swap `boundary` and `against`"
                )
        touching = np.bincount(
            rows.nodes[(gaps <= self._closed) & (rows.sources >= self.first_obstacle)]
        )
        for node in np.flatnonzero(touching > block)[:1]:
            raise self.refusal(node)

    def refusal(self, node: int) -> InputError:
        """Build the error for a node with too many conditions."""
        return InputError(
            f"the conditions cannot be made a box at ({self._place(node)}): more obstacles and "
            "contacts act on that node than it has directions, or they leave it no room"
        )

    def violated(self, u: Vector) -> Array:
        """List the nodes, on this rank, at which a watched condition fails."""
        return self._watched.nodes[self._watched.gaps(u) < -self._closed]

    def gaps(self, u: Vector) -> Vector:
        """Return each node's least gap to an obstacle or a partner, or NaN if it has none."""
        gaps, rows, mesh = (
            np.full(self._layout.nodes, math.nan),
            self.every_row,
            self._conditions.mesh,
        )
        linear = rows.sources >= (self.first_pair if self._finite else self.first_obstacle)
        np.fmin.at(gaps, rows.nodes[linear], rows.gaps(u)[linear])
        for obstacle, nodes in zip(
            self._conditions.problem.obstacles, self._obstacle_nodes, strict=True
        ):
            if self._finite:
                places = mesh.points[nodes] + u.reshape(mesh.points.shape)[nodes]
                gaps[nodes] = np.fmin(gaps[nodes], tangent_planes(obstacle, mesh, places)[1])
        return gaps

    def slip(self, u: Vector) -> float:
        """Return the furthest that a node in contact has slid since it was paired, in facets."""
        moved = (u - self._paired_at).reshape(-1, self._layout.block)
        closed = self.every_row.gaps(u) <= self._closed
        slips = [
            m.slips(moved)[closed[self.every_row.sources == self.first_pair + k]]
            for k, m in enumerate(self.mortars)
        ]
        return float(np.concatenate([[0.0], *slips]).max())

    def hold_at(self, u: Vector) -> bool:
        """Say whether a solution meets the true conditions, so that no renewal is needed."""
        fails: Any = len(self.violated(u)) > 0
        with self._layout.team.together():
            if self._finite:
                gaps, rows = self.gaps(u), self.rows
                pressed = (rows.gaps(u) <= self._closed) & (rows.sources >= self.first_obstacle)
                fails |= (gaps[rows.nodes[pressed]] > 5 * self._closed).any()
                fails |= any(
                    (gaps[nodes] < -5 * self._closed).any() for nodes in self._obstacle_nodes
                )
                fails |= self.slip(u) > _SETTLED_SLIP
        return not self._layout.team.sum(fails)[0]
