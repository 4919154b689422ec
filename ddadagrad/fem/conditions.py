"""A problem's bounds and Dirichlet values on one mesh, and what its conditions select."""

import math

import numpy as np

from ddadagrad.arrays import Array, Vector, allocate
from ddadagrad.errors import InputError
from ddadagrad.fem.problem import Condition, Problem
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.fields import require, sampled
from ddadagrad.mesh.groups import EXTERIOR, distinct
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.surface import Surface
from ddadagrad.parallel.team import Team


class Conditions:
    """Evaluates conditions on a rank's mesh, and notes in `reach` how much each one selects."""

    def __init__(self, problem: Problem, mesh: Mesh, block: int) -> None:
        self.problem, self.mesh, self.block = problem, mesh, block
        self.reach: dict[str, int] = {}
        # The variables that each Dirichlet condition fixes, by its number, as of the last box.
        self.supports: list[tuple[int, Array]] = []

    def nodes(self, condition: Condition) -> Array | slice:
        """Return the nodes that a condition selects."""
        mesh = self.mesh
        if not condition.boundary and condition.where is None:
            return slice(None)
        if condition.boundary:
            members = [m.ravel() for name in condition.boundary for m in mesh.groups[name].values()]
            nodes: Array = np.unique(np.concatenate(members))
        else:
            nodes = np.arange(len(mesh.points))
        if condition.where is not None:
            points = mesh.points[nodes] if condition.boundary else mesh.points
            nodes = nodes[sampled(condition.where, mesh, points) != 0]
        self.reach[f"{condition.title} selects no node"] = len(nodes)
        return nodes

    def surface(self, condition: Condition, *, outer: bool, needed: bool = True) -> Surface:
        """Return the facets that a condition selects. With `outer`, it needs their normals."""
        mesh = self.mesh
        kind = KINDS[KINDS[next(iter(mesh.cells))].facet_kind]
        none = np.empty((0, len(kind.nodes)), np.uint32)
        groups = [
            mesh.groups[name].get(kind.name, none) for name in condition.boundary or [EXTERIOR]
        ]
        facets = distinct(np.concatenate(groups))
        if condition.where is not None:
            corners = mesh.points[facets[:, : len(kind.corners)]]
            facets = facets[sampled(condition.where, mesh, corners).all(axis=1)]
        if needed:
            self.reach[f"{condition.title} selects no whole side of a cell"] = len(facets)
        revolved = self.problem.plane == "axisymmetric"
        if not outer:
            return Surface(
                kind,
                facets,
                mesh.points,
                np.ones(len(facets)),
                np.zeros(len(facets), bool),
                revolved,
            )
        surface = Surface.of(mesh, facets, revolved=revolved)
        for facet in surface.facets[surface.inner][:1]:
            place = ", ".join(f"{t:.6g}" for t in mesh.points[facet].mean(axis=0))
            raise InputError(
                f"{condition.title} is on an inner surface, with cells on both sides, at ({place})"
            )
        return surface

    def _values(
        self, condition: Condition, may_be: float
    ) -> list[tuple[Array | slice, int, Array]]:
        """Return nodes, a component and its values, which are finite or else `may_be`."""
        nodes = self.nodes(condition)
        points, found = self.mesh.points[nodes], []
        for component, field in condition.by_component(self.block, spread=True).items():
            values = sampled(field, self.mesh, points)
            sound = np.isfinite(values) | (values == may_be)
            require(sound, values, points, f"{condition.title} must be a finite number")
            found.append((nodes, component, values))
        return found

    def _prescribed(
        self, support: Condition, begun: Vector | None
    ) -> list[tuple[Array | slice, int, Array]]:
        """Return the nodes that a support holds along an axis, that axis, and their values."""
        if support.listed is None:
            return [] if support.normal else self._values(support, 0.0)
        table = support.listed.find(self.mesh.keys, math.nan)
        if support.approach != "jump":
            (since, until), count = self.problem.span, self.problem.steps or 1
            step_ends = math.ceil(until * count - 1e-9) / count
            left = 1.0 if support.approach == "stay" else (step_ends - until) / (step_ends - since)
            table = (1 - left) * table + (
                0.0 if begun is None else left * begun.reshape(table.shape)
            )
        held = [np.flatnonzero(np.isfinite(column)) for column in table.T]
        return [(nodes, axis, table[nodes, axis]) for axis, nodes in enumerate(held)]

    def box(self, begun: Vector | None = None) -> tuple[Vector, Vector]:
        """Return the bounds for an increment that has `begun` at some displacement, or at zero.

        Dirichlet values are equal bounds, and the last one given wins.
        """
        problem, shape = self.problem, (len(self.mesh.points), self.block)
        lower, upper = (allocate(math.prod(shape)).reshape(shape) for _ in range(2))
        lower[:], upper[:] = -math.inf, math.inf
        sides = (lower, problem.lower, np.maximum, -1), (upper, problem.upper, np.minimum, 1)
        for bound, conditions, tighter, side in sides:
            for condition in conditions:
                for nodes, component, values in self._values(condition, side * math.inf):
                    kept = bound[nodes, component]
                    bound[nodes, component] = tighter(kept, values, out=kept)
        for bound, given in zip((lower, upper), problem.nodal_bounds, strict=True):
            if given is not None and given.size == bound.size:  # on the finest level alone
                bound[:] = given.reshape(shape)
        self.supports = []
        for number, condition in enumerate(problem.dirichlet):
            for nodes, component, values in self._prescribed(condition, begun):
                lower[nodes, component] = upper[nodes, component] = values
                chosen = np.arange(shape[0]) if isinstance(nodes, slice) else nodes.astype(int)
                self.supports.append((number, chosen * self.block + component))
        return lower.ravel(), upper.ravel()

    def check_order(self, lower: Vector, upper: Vector) -> None:
        """Refuse bounds that leave no room."""
        for first in np.flatnonzero(lower > upper)[:1]:
            place = ", ".join(f"{t:.6g}" for t in self.mesh.points[first // self.block])
            raise InputError(
                f"the lower bound {lower[first]:.6g} is above the upper bound "
                f"{upper[first]:.6g} at ({place})"
            )

    def require_reach(self, team: Team) -> None:
        """Refuse a condition that selects nothing on any rank."""
        for complaint, count in zip(self.reach, team.sum(*self.reach.values()), strict=True):
            if count == 0:
                raise InputError(complaint)
