"""`scipy_method`: the solver as a custom method of `scipy.optimize.minimize`."""

import importlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import LinearOperator

from ddadagrad.api.callables import Solver, minimize
from ddadagrad.arrays import Array
from ddadagrad.core.result import Progress
from ddadagrad.errors import InputError
from ddadagrad.methods.settings import OPTION_NAMES
from ddadagrad.parallel.launch import world

_STATUS = {"converged": 0, "max_cycles": 1, "max_time": 1, "stopped": 99}
_RENAMED = {"maxiter": "max_cycles", "gtol": "tol"}
_KEYWORDS = {*OPTION_NAMES, *inspect.signature(Solver).parameters} - {"gradient", "options"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Array,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Pass this as `method`. The objective is evaluated for reports only, never to find a step."""
    if not callable(jac):
        raise InputError("ddadagrad needs the gradient: pass jac=function, or jac=True")
    if constraints:
        raise InputError("ddadagrad takes bounds, but no other constraints")
    counts = {"nfev": 0, "njev": 0, "nhev": 0}

    def counted(function: Callable[..., Any], name: str) -> Callable[..., Any]:
        def call(*vectors: Array) -> Any:
            counts[name] += 1
            return function(*vectors, *args)

        return call

    options |= {ours: options.pop(theirs) for theirs, ours in _RENAMED.items() if theirs in options}
    if unknown := sorted(options.keys() - _KEYWORDS):
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
    options = {name: value for name, value in options.items() if name in _KEYWORDS}
    if callable(hess):
        hessian = counted(hess, "nhev")
        if isinstance(hessian(np.clip(x0, *_limits(bounds))), LinearOperator):
            options["hessian_product"] = lambda x, direction: hessian(x) @ direction
        else:
            options["hessian"] = hessian
    elif callable(hessp):
        options["hessian_product"] = counted(hessp, "nhev")
    if world() and not options.keys() & {"comm", "gradient_rows", "checkpoint"}:
        # SciPy's methods know no ranks, so each may well have a problem of its own.
        options["comm"] = importlib.import_module("mpi4py.MPI").COMM_SELF
    objective, gradient = counted(fun, "nfev"), counted(jac, "njev")
    report = _adapted(callback, objective) if callback else None
    result = minimize(gradient, x0, _limits(bounds), callback=report, **options)
    if disp:
        print(f"{result.message} Cycles: {result.cycles}; criticality: {result.criticality:.3e}")
    return optimize.OptimizeResult(
        x=result.x,
        fun=np.asarray(objective(result.x.copy())).item(),
        jac=np.array(gradient(result.x.copy()), dtype=float).ravel(),
        success=result.converged,
        status=_STATUS.get(result.status, 2),
        message=result.message,
        nit=result.cycles,
        criticality=result.criticality,
        **counts,
    )


def _limits(bounds: Any) -> tuple[Any, Any]:
    """SciPy's bounds are a Bounds, or one (low, high) pair a variable, with None for no bound."""
    if bounds is None or isinstance(bounds, optimize.Bounds):
        return (-np.inf, np.inf) if bounds is None else (bounds.lb, bounds.ub)
    try:
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        lower, upper = np.array(pairs, dtype=float).reshape(-1, 2).T
    except (TypeError, ValueError):
        raise InputError("bounds must be a Bounds, or one (low, high) pair a variable") from None
    return lower, upper


def _adapted(callback: Callable[..., Any], objective: Callable[..., Any]) -> Callable[..., bool]:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        wants_result = False

    def report(now: Progress) -> bool:
        try:
            if now.cycle and wants_result:
                state = {"x": now.x.copy(), "fun": objective(now.x.copy()), "nit": now.cycle}
                callback(intermediate_result=optimize.OptimizeResult(state))
            elif now.cycle:
                callback(now.x.copy())
        except StopIteration:
            return True
        return False

    return report
