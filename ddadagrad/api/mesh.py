"""`solve` and `MeshSolver`: the Python interfaces for gallery problems and problem files."""

import inspect
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddadagrad.algebraic.inputs import checked_vector, real_array
from ddadagrad.api.mesh_setup import MeshSetup
from ddadagrad.api.setup import find_problem, set_up, with_mesh
from ddadagrad.api.solution import FileName, Solution
from ddadagrad.arrays import Array, Vector
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.fem.problem import Condition, Problem
from ddadagrad.forms.energy import Energy, NodalField
from ddadagrad.mesh.fields import require, sampled
from ddadagrad.methods.options import Options
from ddadagrad.parallel.launch import abort_on_error, world
from ddadagrad.parallel.team import Team
from ddadagrad.solver.monitor import Callback


def _changed(problem: Problem, energy: Energy | None, load: Any) -> Problem:
    """A new energy or load holds on every cell, whatever its material."""
    if not isinstance(energy, Energy | None):
        raise InputError("energy must be a ddadagrad.Energy")
    if load is not None:
        materials = tuple(replace(material, load=None) for material in problem.materials)
        problem = replace(problem, load=tuple(load) if np.ndim(load) else load, materials=materials)
    if energy is None:
        return problem
    materials = ()
    if any(each.load is not None for each in problem.materials):  # they must stay for their loads
        materials = tuple(replace(each, energy=energy) for each in problem.materials)
    return replace(problem, energy=energy, materials=materials, missing_key=None)


def _names(key: object, place: int, condition: Condition) -> bool:
    """Say whether a key is a condition's place in the file, or the name of one of its groups."""
    if isinstance(key, str):
        return key.casefold() in map(str.casefold, condition.boundary)
    return key == place


def _with_values(
    conditions: tuple[Condition, ...], given: Any, title: str
) -> tuple[Condition, ...]:
    """Take a list in the file's order, with None to keep a value; or a dict by place or name."""
    if not isinstance(given, dict | list | tuple) or (
        not isinstance(given, dict) and len(given) != len(conditions)
    ):
        raise InputError(f"{title} must be a dict, or a list of {len(conditions)} value(s)")
    changed = list(conditions)
    for key, value in given.items() if isinstance(given, dict) else enumerate(given):
        places = [place for place, each in enumerate(conditions) if _names(key, place, each)]
        if not places:
            raise unknown_name(
                title, key, [*range(len(conditions)), *(n for c in conditions for n in c.boundary)]
            )
        if value is None:
            continue
        for place in places:
            if changed[place].listed is not None:
                raise InputError(
                    f"the values of a deck's {changed[place].title} cannot be replaced"
                )
            changed[place] = replace(
                changed[place], values=tuple(value) if np.ndim(value) else value
            )
    return tuple(changed)


def _with_nodal_fields(setup: MeshSetup, energy: Energy | None) -> Energy | None:
    """Give arrays among the parameters their values at ghost nodes."""
    if not isinstance(energy, Energy):
        return energy
    layout, parameters = setup.hierarchy.top.layout, dict(energy.parameters)
    for name, given in parameters.items():
        if isinstance(given, np.ndarray) and given.ndim:
            with layout.team.together():
                values = checked_vector(given, name) if given.size else given
                if len(given) != layout.owned_nodes:
                    raise InputError(
                        f"the parameter {name} needs a row for each of the rank's points"
                    )
            table = np.zeros((layout.nodes, *given.shape[1:]))
            table[: len(given)] = values.reshape(given.shape)
            layout.update_ghosts(table)
            parameters[name] = NodalField(
                table, f"{name}_gradient" in inspect.signature(energy.density).parameters
            )
    return replace(energy, parameters=parameters)


def _nodal(setup: MeshSetup, given: Any, title: str, may_be: float = 0.0) -> Vector:
    """Return a vector with ghosts. Its values must be finite, or equal to `may_be`.

    `given` is a number or a function, one of those for each component, or an array over the rank's
    own nodes.
    """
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
    layout.update_ghosts(vector)
    return vector


def _announce(notices: Sequence[str]) -> None:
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
        if start is not None and isinstance(found, Problem):
            found = replace(found, nodes_must_stay=True)
        setup = set_up(found, team, partition, Options.of(options))
        _announce(setup.notices)
        if start is not None and isinstance(setup, MeshSetup):
            start = _nodal(setup, start, "start")
        solution = setup.run(start, callback)
        setup.hierarchy.release()
    _announce(setup.doubts if isinstance(setup, MeshSetup) else ())
    return solution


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
            # Each solve starts from the last, so contact surfaces may slide any distance.
            posed = replace(posed, nodes_must_stay=True)
            self._setup = MeshSetup(posed, team, partition, Options.of(options))
        _announce(self._setup.notices)

    @property
    def points(self) -> Array:
        """The nodes that this rank owns, in the order of a solution's `x`."""
        source = self._setup.source
        return source.meshes[0].points[: source.grids[0].layout.owned_nodes].copy()

    def solve(
        self,
        start: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        energy: Energy | None = None,
        load: Any = None,
        dirichlet: Any = None,
        traction: Any = None,
        pressure: Any = None,
        force: Any = None,
        callback: Callback | None = None,
    ) -> Solution:
        """Solve from `start`, or else from the last solution. What is changed stays changed."""
        setup = self._setup
        with abort_on_error(self._comm):
            x0 = setup.last if start is None else _nodal(setup, start, "start")
            problem = _changed(setup.problem, _with_nodal_fields(setup, energy), load)
            if problem.energy.vector != setup.problem.energy.vector:
                raise InputError("a new energy must have the same number of components")
            changes: dict[str, Any] = {}
            for name, given in (
                ("dirichlet", dirichlet),
                ("tractions", traction),
                ("pressures", pressure),
                ("forces", force),
            ):
                if given is not None:
                    changes[name] = _with_values(
                        getattr(problem, name), given, name.removesuffix("s")
                    )
            if lower is not None or upper is not None:
                low, high = problem.nodal_bounds
                low = low if lower is None else _nodal(setup, lower, "lower", -math.inf)
                high = high if upper is None else _nodal(setup, upper, "upper", math.inf)
                changes["nodal_bounds"] = low, high
            problem = replace(problem, **changes) if changes else problem
            if problem is not setup.problem:
                setup.timed.pose(problem, problem.first_time)
            solution = setup.run(None if x0 is None else x0.copy(), callback)
        _announce(setup.doubts)
        return solution

    def __str__(self) -> str:
        return str(self._setup.hierarchy)
