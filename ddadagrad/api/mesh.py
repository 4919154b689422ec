"""`solve` and `MeshSolver`: the Python interfaces for gallery problems and problem files."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ddadagrad.algebraic.inputs import real_array
from ddadagrad.api.setup import MeshSetup, find_problem, set_up, with_mesh
from ddadagrad.api.solution import FileName, Solution
from ddadagrad.arrays import Array, Vector
from ddadagrad.core.options import Options
from ddadagrad.errors import InputError
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.problem import Problem
from ddadagrad.forms.energy import Energy
from ddadagrad.mesh.fields import require, sampled
from ddadagrad.parallel.launch import abort_on_error, world
from ddadagrad.parallel.team import Team
from ddadagrad.solver.monitor import Callback
from ddadagrad.subspaces.hierarchy import Hierarchy


def _changed(problem: Problem, energy: Energy | None, load: Any) -> Problem:
    if not isinstance(energy, Energy | None):
        raise InputError("energy must be a ddadagrad.Energy")
    load = problem.load if load is None else tuple(load) if np.ndim(load) else load
    return replace(problem, energy=energy or problem.energy, load=load)


def _nodal(setup: MeshSetup, given: Any, title: str, may_be: float = 0.0) -> Vector:
    """Take a number or function, one of those a component, or an array over the rank's nodes."""
    mesh, layout = setup.source.meshes[0], setup.hierarchy.top.layout
    points, vector = mesh.points[: layout.owned_nodes], np.empty(layout.size)
    with layout.team.together():
        listed = isinstance(given, tuple | list) and len(given) != layout.block
        if listed or (isinstance(given, np.ndarray) and given.ndim):
            values = real_array(given, title)
        else:
            fields = given if isinstance(given, tuple | list) else (given,) * layout.block
            values = np.column_stack([sampled(field, mesh, points) for field in fields])
        if values.size != layout.owned:
            raise InputError(f"{title} needs {layout.block} value(s) at each of the rank's points")
        for column in values.reshape(-1, layout.block).T:
            require(
                np.isfinite(column) | (column == may_be), column, points, f"{title} must be finite"
            )
    vector[: layout.owned] = values.ravel()
    layout.share(vector)
    return vector


def _announce(notices: list[str]) -> None:
    for notice in notices:
        warnings.warn(notice, stacklevel=3)


def solve(
    problem: FileName,
    *,
    cells: int | None = None,
    refine: int | None = None,
    partition: FileName | None = None,
    energy: Energy | None = None,
    load: Any = None,
    start: Any = None,
    callback: Callback | None = None,
    comm: Any = None,
    **options: Any,
) -> Solution:
    """Solve a gallery problem or a problem file, on all ranks of `comm` (default: the launcher's).

    `energy` and `load` replace the problem's own, and `start` replaces nested iteration.
    `callback` gets a `Progress` each cycle, and stops the run by returning True.
    """
    comm = world() if comm is None else comm
    with abort_on_error(comm):
        team = Team(comm)
        found = find_problem(problem, cells, refine, team, has_energy=energy is not None)
        if energy is not None or load is not None:
            found = _changed(with_mesh(found, "a new energy or load"), energy, load)
        setup = set_up(found, team, partition, Options.of(options))
        _announce(setup.notices)
        if start is not None and isinstance(setup, MeshSetup):
            start = _nodal(setup, start, "start")
        return setup.run(start, callback)


class MeshSolver:
    """A mesh that is read, partitioned and refined once, for a sequence of problems.

    The arguments are those of `solve`. Printing a solver shows its levels.
    """

    def __init__(
        self,
        problem: FileName,
        *,
        cells: int | None = None,
        refine: int | None = None,
        partition: FileName | None = None,
        energy: Energy | None = None,
        load: Any = None,
        comm: Any = None,
        **options: Any,
    ) -> None:
        self._comm = world() if comm is None else comm
        with abort_on_error(self._comm):
            team = Team(self._comm)
            found = find_problem(problem, cells, refine, team, has_energy=energy is not None)
            posed = _changed(with_mesh(found, "MeshSolver"), energy, load)
            self._setup = MeshSetup(posed, team, partition, Options.of(options))
        _announce(self._setup.notices)
        self._last: Vector | None = None

    @property
    def points(self) -> Array:
        """The nodes that this rank owns, in the order of a solution's `x`."""
        return (
            self._setup.source.meshes[0]
            .points[: self._setup.hierarchy.top.layout.owned_nodes]
            .copy()
        )

    def solve(
        self,
        start: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        energy: Energy | None = None,
        load: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """Solve from `start`, or else from the last solution. What is changed stays changed."""
        setup = self._setup
        with abort_on_error(self._comm):
            x0 = self._last if start is None else _nodal(setup, start, "start")
            box = self._box(lower, upper)
            if energy is not None or load is not None:
                self._pose(_changed(setup.source.problem, energy, load))
            setup.hierarchy.top.lower[:], setup.hierarchy.top.upper[:] = box
            solution = setup.run(x0, callback)
        self._last = setup.hierarchy.top.x.copy()
        return solution

    def _box(self, lower: Any, upper: Any) -> tuple[Vector, Vector]:
        source, top = self._setup.source, self._setup.hierarchy.top
        if lower is None and upper is None:
            return top.lower, top.upper
        unbounded = replace(source.problem, lower=(), upper=())
        conditions = Conditions(unbounded, source.meshes[0], source.block)
        held = conditions.box()[0]
        top.layout.share(held)
        low = top.lower if lower is None else _nodal(self._setup, lower, "lower", -math.inf)
        high = top.upper if upper is None else _nodal(self._setup, upper, "upper", math.inf)
        low, high = (np.where(held > -math.inf, held, bound) for bound in (low, high))
        with source.team.together():
            conditions.check_order(low, high)
        return low, high

    def _pose(self, problem: Problem) -> None:
        source = self._setup.source
        if problem.energy.vector != source.problem.energy.vector:
            raise InputError("a new energy must have the same number of components")
        before = source.problem, source.finest
        try:
            source.problem = problem
            self._setup.hierarchy = Hierarchy(source, source.settings)
        except InputError:
            source.problem, source.finest = before
            raise

    def __str__(self) -> str:
        return str(self._setup.hierarchy)
