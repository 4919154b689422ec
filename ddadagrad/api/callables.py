"""`minimize`, `solve_quadratic` and `Solver`: problems that every rank holds whole."""

import time
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ddadagrad.algebraic.black_box import BlackBox, Structure
from ddadagrad.algebraic.callables import UserGradient
from ddadagrad.algebraic.hessians import ColouredHessian, GivenHessian
from ddadagrad.algebraic.inputs import checked_bounds, checked_quadratic, checked_vector, real_array
from ddadagrad.arrays import Array, Box, Vector
from ddadagrad.core.result import Result
from ddadagrad.errors import InputError
from ddadagrad.io.checkpoint import checkpoints_for
from ddadagrad.methods.direct import may_solve_densely
from ddadagrad.methods.options import Options
from ddadagrad.parallel.launch import abort_on_error, world
from ddadagrad.parallel.team import Team
from ddadagrad.solver.driver import drive
from ddadagrad.solver.monitor import Callback
from ddadagrad.solver.start import Start, nested_start
from ddadagrad.subspaces.hierarchy import Hierarchy

Gradient = Callable[[Array], Any]
_SAME: Any = object()


class Solver:
    """A hierarchy that is built once, for a sequence of problems with one pattern.

    The arguments are those of `minimize`. Printing a solver shows its levels.
    """

    _name = "function"

    def __init__(
        self,
        gradient: Gradient,
        x0: Any,
        bounds: Any = None,
        sparsity: Any = None,
        *,
        hessian: Any = None,
        hessian_product: Callable[[Array, Array], Any] | None = None,
        gradient_rows: Callable[[Array, Array], Any] | None = None,
        transfers: Sequence[Any] | None = None,
        coarse_gradients: Sequence[Gradient] | None = None,
        block_size: int | None = None,
        coordinates: Any = None,
        near_null_space: Any = None,
        comm: Any = None,
        **options: Any,
    ) -> None:
        comm = world() if comm is None else comm
        with abort_on_error(comm):
            team = Team(comm)
            with team.together():
                shape = real_array(x0, "x0").shape or (1,)
            model = UserGradient(_function(gradient), shape, team)
            model.rows, model.product = gradient_rows, hessian_product
            structure = Structure(
                sparsity,
                hessian,
                transfers,
                coarse_gradients,
                block_size,
                coordinates,
                near_null_space,
            )
            self._set_up(model, x0, bounds, structure, Options.of(options), team)

    def _set_up(
        self,
        model: UserGradient | Vector,
        x0: Any,
        bounds: Any,
        structure: Structure,
        options: Options,
        team: Team,
    ) -> None:
        began, self._comm = time.perf_counter(), team.given
        with team.together():
            x = checked_vector(x0, "x0")
            box = checked_bounds(bounds, len(x))
        self._shape = np.shape(x0) or (1,)
        x, box = _as_on_first_rank(team, x, box)
        self._first = self._x = np.clip(x, *box)
        self._source = source = BlackBox(model, self._x, box, structure, options, team)
        if source.user and team.size > 1 and not (source.noise or source.user.rows):
            with team.together():
                first = source.user.evaluate(self._x)
            _require_alike(team, "gradient", first)
        self._hierarchy = Hierarchy(source)
        self._store = checkpoints_for(self._hierarchy, self._name)
        tally = self._hierarchy.top.tally
        tally.evaluations = 2 if source.user else 0  # the test for noise
        if isinstance(source.curvature, ColouredHessian):
            tally.evaluations += source.curvature.tally.evaluations
            source.curvature.tally = tally
        self._setup_seconds, self._warm = time.perf_counter() - began, False

    def solve(
        self,
        x0: Any = None,
        *,
        bounds: Any = _SAME,
        gradient: Gradient | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Solve from x0, or else from the last solution. New bounds or a new gradient stay."""
        source = self._source
        with abort_on_error(self._comm):
            with source.team.together():
                x = self._x if x0 is None else checked_vector(x0, "x0", source.size)
                box = source.box if bounds is _SAME else checked_bounds(bounds, source.size)
            if gradient is not None and source.user:
                if source.user.rows:
                    raise InputError("a new gradient would not match gradient_rows")
                source.user.function = _function(gradient)
            x, (source.box[0][:], source.box[1][:]) = _as_on_first_rank(source.team, x, box)
            if self._warm and isinstance(source.curvature, GivenHessian):
                source.curvature.forget()
            start = Start(x, reference=self._first, rule=None if self._warm else nested_start)
            result = drive(self._hierarchy, start, callback, self._setup_seconds, self._store)
        self._x, self._setup_seconds, self._warm = result.x.copy(), 0.0, True
        return replace(result, x=result.x.reshape(self._shape))

    def __str__(self) -> str:
        return str(self._hierarchy)


def _function(gradient: Gradient) -> Gradient:
    if not callable(gradient):
        raise InputError(f"the gradient must be a function, not {type(gradient).__name__}")
    return gradient


def _as_on_first_rank(team: Team, x: Vector, box: Box) -> tuple[Vector, Box]:
    """Ranks that drew different random starts must still solve one problem."""
    if len(set(team.allgather(len(x)))) > 1:
        raise InputError("every rank must pass the whole of x0, of one size")
    _require_alike(team, "bounds", *box)
    return team.broadcast((x, box))


def _require_alike(team: Team, what: str, *vectors: Vector) -> None:
    """All ranks solve one problem together, so a rank with its own would get another's answer."""
    if team.size == 1:
        return
    alike = team.allgather(all(map(_is_close, vectors, team.broadcast(vectors))))
    if not all(alike):
        raise InputError(
            f"rank {alike.index(False)} and rank 0 differ in their {what}, but solve one "
            "problem together. For one problem a rank, pass comm=MPI.COMM_SELF"
        )


def _is_close(own: Vector, first: Vector) -> bool:
    """Allow for the round-off of sums that ranks may take in different orders."""
    largest = np.max(abs(first), initial=0, where=np.isfinite(first))
    return own.shape == first.shape and np.allclose(
        own, first, rtol=1e-5, atol=1e-9 * largest, equal_nan=True
    )


def minimize(
    gradient: Gradient,
    x0: Any,
    bounds: Any = None,
    sparsity: Any = None,
    method: str = "ml-dd",
    preset: str = "tuned",
    subdomains: int | None = None,
    tol: float | None = None,
    comm: Any = None,
    callback: Callback | None = None,
    **more: Any,
) -> Result:
    """Minimise a function, known by its gradient, within bounds = (lower, upper).

    `sparsity` is a matrix with the Hessian's pattern; without it or a `hessian`, there is one
    level. `more` takes the keywords of `Solver`, and solver options.
    """
    choices: dict[str, Any] = {
        "method": method,
        "preset": preset,
        "subdomains": subdomains,
        "tol": tol,
    }
    solver = Solver(gradient, x0, bounds, sparsity, comm=comm, **choices, **more)
    return solver.solve(callback=callback)


class QuadraticSolver(Solver):
    """A solver of ½xᵀAx - bᵀx, whose subdomains multiply only their own rows."""

    _name = "quadratic"

    def __init__(
        self,
        matrix: Any,
        rhs: Any,
        bounds: Any,
        x0: Any,
        comm: Any,
        options: Options,
        structure: Structure | None = None,
    ) -> None:
        with abort_on_error(comm):
            team = Team(comm)
            with team.together():
                matrix = checked_quadratic(
                    matrix, may_be_dense=not structure and may_solve_densely(options)
                )
                size = matrix.shape[0]
                rhs = rhs if np.ndim(rhs) else np.full(size, rhs)
                self.offset = -checked_vector(rhs, "rhs", size)
                x0 = np.zeros(size) if x0 is None else checked_vector(x0, "x0", size)
            _require_alike(team, "matrix or rhs", matrix @ np.cos(np.arange(size)), self.offset)
            model: UserGradient | Vector = self.offset
            if isinstance(matrix, np.ndarray):
                model = UserGradient(lambda x: matrix @ x + self.offset, (size,), team)
                structure = Structure(dense=matrix)
            else:
                structure = replace(structure or Structure(), hessian=matrix)
            self._set_up(model, x0, bounds, structure, options, team)


def solve_quadratic(
    matrix: Any,
    rhs: Any,
    bounds: Any = None,
    x0: Any = None,
    *,
    callback: Callback | None = None,
    **more: Any,
) -> Result:
    """Minimise ½xᵀAx - bᵀx within bounds, for a symmetric matrix A, sparse or dense."""
    comm = world() if (given := more.pop("comm", None)) is None else given
    names = [each.name for each in fields(Structure) if each.name != "dense"]
    known = {name: more.pop(name) for name in names if name in more}
    structure = Structure(**known) if known else None
    for name in ("hessian_product", "gradient_rows"):  # the matrix gives both
        more.pop(name, None)
    solver = QuadraticSolver(matrix, rhs, bounds, x0, comm, Options.of(more), structure)
    return solver.solve(callback=callback)
