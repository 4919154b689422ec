"""A problem's bounds, Dirichlet values and loads on one mesh."""

import math

import numpy as np

from ddadagrad.arrays import Array, Vector, allocate, as_index
from ddadagrad.errors import InputError
from ddadagrad.fem.energies import work_of_load
from ddadagrad.fem.problem import Condition, Problem
from ddadagrad.forms.energy import Energy
from ddadagrad.forms.integral import Integral
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.fields import require, sampled
from ddadagrad.mesh.mesh import Cells, Mesh
from ddadagrad.mesh.prepare import EXTERIOR, distinct


class Conditions:
    """Evaluates conditions on a rank's mesh, and notes in `reach` how much each one selects."""

    def __init__(self, problem: Problem, mesh: Mesh, block: int) -> None:
        self.problem, self.mesh, self.block = problem, mesh, block
        self.reach: dict[str, int] = {}

    def _nodes(self, condition: Condition) -> Array | slice:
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

    def _facets(self, condition: Condition) -> Cells:
        mesh = self.mesh
        kind = KINDS[next(iter(mesh.cells))].facet_kind
        none = np.empty((0, len(KINDS[kind].corners)), np.uint32)
        groups = [mesh.groups[name].get(kind, none) for name in condition.boundary or [EXTERIOR]]
        facets = distinct(np.concatenate(groups))
        if condition.where is not None:
            facets = facets[sampled(condition.where, mesh, mesh.points[facets]).all(axis=1)]
        self.reach[f"{condition.title} selects no whole side of a cell"] = len(facets)
        return {kind: as_index(facets)}

    def _values(
        self, condition: Condition, may_be: float
    ) -> list[tuple[Array | slice, int, Array]]:
        """Return nodes, a component and its values, which are finite or else `may_be`."""
        nodes = self._nodes(condition)
        points, found = self.mesh.points[nodes], []
        for component, field in condition.by_component(self.block, spread=True).items():
            values = sampled(field, self.mesh, points)
            sound = np.isfinite(values) | (values == may_be)
            require(sound, values, points, f"{condition.title} must be a finite number")
            found.append((nodes, component, values))
        return found

    def box(self) -> tuple[Vector, Vector]:
        """Return the bounds. Dirichlet values are equal bounds, and the last one given wins."""
        problem, shape = self.problem, (len(self.mesh.points), self.block)
        lower, upper = (allocate(math.prod(shape)).reshape(shape) for _ in range(2))
        lower[:], upper[:] = -math.inf, math.inf
        sides = (lower, problem.lower, np.maximum, -1), (upper, problem.upper, np.minimum, 1)
        for bound, conditions, tighter, side in sides:
            for condition in conditions:
                for nodes, component, values in self._values(condition, side * math.inf):
                    kept = bound[nodes, component]
                    bound[nodes, component] = tighter(kept, values, out=kept)
        for condition in problem.dirichlet:
            for nodes, component, values in self._values(condition, 0.0):
                lower[nodes, component] = upper[nodes, component] = values
        return lower.ravel(), upper.ravel()

    def check_order(self, lower: Vector, upper: Vector) -> None:
        """Refuse bounds that leave no room."""
        for first in np.flatnonzero(lower > upper)[:1]:
            place = ", ".join(f"{t:.6g}" for t in self.mesh.points[first // self.block])
            raise InputError(
                f"the lower bound {lower[first]:.6g} is above the upper bound "
                f"{upper[first]:.6g} at ({place})"
            )

    def offset(self) -> Vector:
        """Return the gradient of minus the loads' work."""
        problem, mesh = self.problem, self.mesh
        offset, zero = (allocate(len(mesh.points) * self.block, zeroed=True) for _ in range(2))
        loads = [(Condition("load", problem.load), mesh.cells)]
        loads += [(traction, self._facets(traction)) for traction in problem.tractions]
        for load, cells in loads:
            given = load.by_component(self.block, spread=False)
            if all(field == 0 for field in given.values()):
                continue
            names = [f"{load.title} ({axis})" for axis in "xyz"] if self.block > 1 else [load.title]
            parameters = {names[k]: given.get(k, 0.0) for k in range(self.block)}
            work = Energy(work_of_load, parameters, problem.energy.vector)
            for kind, block in cells.items():
                Integral.of(work, mesh, kind, block).add("gradient", zero, offset)
        return offset
