"""`minimize`, `solve_quadratic` and `Solver`: problems from callables and matrices."""

import time
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from ddadagrad.algebraic.agreement import as_on_first_rank, require_alike
from ddadagrad.algebraic.black_box import BlackBox
from ddadagrad.algebraic.callables import UserGradient
from ddadagrad.algebraic.coarse_start import coarse_start
from ddadagrad.algebraic.distributed import CollectiveGradient, DistributedBox
from ddadagrad.algebraic.hessians import ColouredHessian, GivenHessian
from ddadagrad.algebraic.inputs import (
    checked_bounds,
    checked_matrix,
    checked_quadratic,
    checked_vector,
    real_array,
    symmetric_pattern,
)
from ddadagrad.algebraic.structure import Structure
from ddadagrad.arrays import Array, Box, Vector
from ddadagrad.core.result import Result
from ddadagrad.errors import InputError
from ddadagrad.io.checkpoint import checkpoints_for, stored_options
from ddadagrad.methods.direct import may_solve_densely
from ddadagrad.methods.options import Options
from ddadagrad.methods.quasi_newton import QuasiNewton
from ddadagrad.methods.settings import Settings, checked_number
from ddadagrad.parallel.launch import abort_on_error, world
from ddadagrad.parallel.team import Team
from ddadagrad.solver.driver import drive
from ddadagrad.solver.fallback import Fallback
from ddadagrad.solver.monitor import Callback
from ddadagrad.solver.start import Start, nested_start
from ddadagrad.sparse.partition import partition
from ddadagrad.subspaces.hierarchy import Hierarchy

Gradient = Callable[..., Any]
_SAME: Any = object()


class Solver:
    """A hierarchy that is built once, for a sequence of problems with one pattern.

    The arguments are those of `minimize`. Printing a solver shows its levels.
    """

    _name = "function"
    # The number of pairs in the checkpoint of a quasi-Newton run that is resumed.
    _stored_memory: int | None = None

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
        partition: Any = None,
        seeded: bool = False,
        distributed: bool = False,
        comm: Any = None,
        **options: Any,
    ) -> None:
        comm = world() if comm is None else comm
        with abort_on_error(comm):
            team = Team(comm)
            with team.together():
                shape = real_array(x0, "x0").shape or (1,)
            model = _user_gradient(gradient, shape, team, distributed=distributed)
            model.rows, model.product = gradient_rows, hessian_product
            structure = Structure(
                sparsity,
                hessian,
                transfers,
                coarse_gradients,
                block_size,
                coordinates,
                near_null_space,
                partition,
            )
            checked = Options.of(options)
            if seeded and gradient_rows:
                raise InputError("a seeded gradient is called whole, so it takes no gradient_rows")
            model.seed = checked.values.get("seed", Settings.seed) if seeded else None
            self._set_up(model, x0, bounds, structure, checked, team, distributed)

    def _set_up(
        self,
        model: UserGradient | Vector,
        x0: Any,
        bounds: Any,
        structure: Structure,
        options: Options,
        team: Team,
        distributed: bool,
    ) -> None:
        began, self._comm = time.perf_counter(), team.given
        with team.together():
            x = checked_vector(x0, "x0", np.size(x0) if distributed else None)
            box = checked_bounds(bounds, len(x))
        self._shape = np.shape(x0) or (1,)
        if not distributed:
            x, box = as_on_first_rank(team, x, box)
        self._x, self._options = np.clip(x, *box), options
        step = None
        if options.values.get("resume") and options.preset == "tuned":
            # Another release, or a fall-back, may have chosen otherwise than we would at the start.
            stored = stored_options(options.values.get("checkpoint"), team)
            step = stored.get("step")
            if step == "quasi-newton":
                self._stored_memory = stored["memory"]
        kind = DistributedBox if distributed else BlackBox
        self._make = partial(kind, model, structure=structure, team=team)
        self._build(self._x, box, step)
        source = self._source
        self._first = self._x.copy()
        if source.user and team.size > source.holders.size:
            _require_one_gradient(source.user, self._x)
        self._store = checkpoints_for(self._hierarchy, self._name)
        self._setup_seconds, self._warm = time.perf_counter() - began, False

    def _build(self, x: Vector, box: Box, step: str | None) -> None:
        """Set up for one kind of step, at a point of this rank's own variables."""
        self._source = source = self._make(x0=x, box=box, options=self._options, step=step)
        if isinstance(source.method, QuasiNewton) and "memory" not in self._options.values:
            memory = self._stored_memory or source.method.settings.memory
            source.method = source.method.with_options(memory=memory)
        self._hierarchy = Hierarchy(source)
        tally = self._hierarchy.top.tally
        tally.evaluations = source.calls
        if isinstance(source.curvature, ColouredHessian):
            tally.evaluations += source.curvature.tally.evaluations
            source.curvature.tally = tally

    def _with_other_step(self, x: Vector) -> tuple[Hierarchy, Start]:
        """Set up anew: without the matrix if it was used, and with it if it was not."""
        source = self._source
        box = source.box[0][: source.size].copy(), source.box[1][: source.size].copy()
        self._hierarchy.release()
        self._build(x, box, "chebyshev" if source.leaves_out_matrix else "quasi-newton")
        if self._store:
            self._store.follow(self._hierarchy)
        first, x = (self._source.adopt(each, box) for each in (self._first, x))
        return self._hierarchy, Start(x, reference=first, rule=None)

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
                box = source.box[0][: source.size], source.box[1][: source.size]
                box = box if bounds is _SAME else checked_bounds(bounds, source.size)
            if gradient is not None and source.user:
                if source.user.rows:
                    raise InputError("a new gradient would not match gradient_rows")
                source.user.function = _function(gradient)
            first, x = (source.adopt(each, box) for each in (self._first, x))
            if self._warm and isinstance(source.curvature, GivenHessian):
                source.curvature.forget()
            has_models = isinstance(source.method, QuasiNewton) and source.posed_grids > 1
            rule = coarse_start if has_models else nested_start
            result = drive(
                self._hierarchy,
                Start(x, reference=first, rule=None if self._warm else rule),
                callback,
                self._setup_seconds,
                self._store,
                fallback=Fallback(self._with_other_step) if source.has_choice else None,
            )
        self._x, self._setup_seconds, self._warm = result.x.copy(), 0.0, True
        return replace(result, x=result.x.reshape(self._shape))

    def __str__(self) -> str:
        return str(self._hierarchy)


def _require_one_gradient(user: UserGradient, x: Vector) -> None:
    """Compare the ranks' gradients, unless they are samples or only rows of them will be used."""
    if not (user.noise or user.rows or user.seed is not None):
        with user.team.together():
            first = user.evaluate(x)
        require_alike(user.team, "gradient", first)


def _user_gradient(
    gradient: Gradient, shape: tuple[int, ...], team: Team, *, distributed: bool
) -> UserGradient:
    if team.sum(bool(distributed))[0] not in (0, team.size):
        raise InputError("distributed=True must be given on all ranks or on none")
    return (CollectiveGradient if distributed else UserGradient)(_function(gradient), shape, team)


def _function(gradient: Gradient) -> Gradient:
    if not callable(gradient):
        raise InputError(f"the gradient must be a function, not {type(gradient).__name__}")
    return gradient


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
        *,
        distributed: bool = False,
    ) -> None:
        with abort_on_error(comm):
            team, is_operator = Team(comm), hasattr(matrix, "matvec")
            with team.together():
                if is_operator and not distributed and len(set(matrix.shape)) != 1:
                    raise InputError(
                        f"the operator has the shape {matrix.shape}, but must be square"
                    )
                if not (is_operator or distributed):
                    may_be_dense = not structure and may_solve_densely(options)
                    matrix = checked_quadratic(matrix, may_be_dense=may_be_dense)
                size = np.shape(matrix)[0] if np.ndim(matrix) or is_operator else 0
                rhs = rhs if np.ndim(rhs) else np.full(size, rhs)
                self.offset = -checked_vector(rhs, "rhs", size)
                x0 = np.zeros(size) if x0 is None else checked_vector(x0, "x0", size)
            if not distributed:
                require_alike(team, "matrix or rhs", matrix @ np.cos(np.arange(size)), self.offset)
            model: UserGradient | Vector = self.offset
            if is_operator:
                model = self._by_products(matrix, team, distributed=distributed)
            elif isinstance(matrix, np.ndarray) and not distributed:
                model = self._by_products(matrix, team, distributed=False)
                structure = Structure(dense=matrix)
            else:
                structure = replace(structure or Structure(), hessian=matrix)
            self._set_up(model, x0, bounds, structure or Structure(), options, team, distributed)

    def _by_products(self, matrix: Any, team: Team, *, distributed: bool) -> UserGradient:
        offset = self.offset
        return _user_gradient(
            lambda x: matrix @ x + offset, offset.shape, team, distributed=distributed
        )


def solve_quadratic(
    matrix: Any,
    rhs: Any,
    bounds: Any = None,
    x0: Any = None,
    *,
    callback: Callback | None = None,
    **more: Any,
) -> Result:
    """Minimise ½xᵀAx - bᵀx within bounds, for a symmetric A: sparse, dense or an operator."""
    comm = world() if (given := more.pop("comm", None)) is None else given
    names = [each.name for each in fields(Structure) if each.name != "dense"]
    known = {name: more.pop(name) for name in names if name in more}
    structure = Structure(**known) if known else None
    for name in ("hessian_product", "gradient_rows"):  # the matrix gives both
        more.pop(name, None)
    distributed = bool(more.pop("distributed", False))
    arguments = matrix, rhs, bounds, x0, comm, Options.of(more), structure
    return QuadraticSolver(*arguments, distributed=distributed).solve(callback=callback)


def partition_graph(sparsity: Any, parts: int) -> Array:
    """Return METIS's subdomain, from 0 to parts - 1, for each row of a square pattern."""
    pattern = symmetric_pattern(checked_matrix(sparsity, "sparsity", None))
    count = checked_number("parts", parts, int, 1, pattern.shape[0])
    return partition(pattern, count, symmetric=True)
