"""`solve_petsc` and `TaoSolver`. petsc4py is imported only when they are used."""

import time
from collections.abc import Callable
from typing import Any

from ddadagrad.core.result import Progress, Result
from ddadagrad.io.checkpoint import checkpoints_for
from ddadagrad.methods.options import Options
from ddadagrad.methods.settings import OPTION_NAMES
from ddadagrad.parallel.launch import abort_on_error
from ddadagrad.solver.driver import drive
from ddadagrad.solver.monitor import Callback
from ddadagrad.solver.start import Start
from ddadagrad.subspaces.hierarchy import Hierarchy

_REASONS = {
    "converged": "CONVERGED_GTTOL",
    "max_cycles": "DIVERGED_MAXITS",
    "not_finite": "DIVERGED_NAN",
    "stalled": "DIVERGED_LS_FAILURE",
}


def solve_petsc(
    gradient: Callable[[Any, Any], None],
    x: Any,
    bounds: Any = (None, None),
    hessian: Any = None,
    *,
    update_hessian: Callable[[Any, Any], None] | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Minimise from the Vec x, and leave the result in it. `gradient(x, g)` fills the Vec g.

    `hessian` is a Mat, which `update_hessian(x, hessian)` refills if it is not constant.
    """
    from ddadagrad.interop.petsc_problem import PetscProblem

    began = time.perf_counter()
    with abort_on_error(x.comm.tompi4py()):
        source = PetscProblem(gradient, x, bounds, hessian, update_hessian, Options.of(options))
        hierarchy = Hierarchy(source)
        store = checkpoints_for(hierarchy, "PETSc problem")
        start = Start(source.start, reference=source.start)
        result = drive(hierarchy, start, callback, time.perf_counter() - began, store)
        hierarchy.release()
    x.array[:] = result.x
    return result


class TaoSolver:
    """Select it with `-tao_type python -tao_python_type ddadagrad.TaoSolver`."""

    def __init__(self) -> None:
        self.result: Result | None = None
        self._options: dict[str, Any] = {}

    def setFromOptions(self, tao: Any) -> None:  # noqa: N802
        """Read -tao_ddadagrad_<option> for each solver option."""
        from petsc4py import PETSc

        given = PETSc.Options((tao.getOptionsPrefix() or "") + "tao_ddadagrad_")
        self._options = {name: given.getString(name) for name in OPTION_NAMES if name in given}

    def solve(self, tao: Any) -> None:
        """Run on TAO's callbacks, bounds and tolerances, and report as its own solvers do."""
        x, (gatol, grtol, gttol) = tao.getSolution(), tao.getTolerances()
        matrix, preconditioner, routine = tao.getHessian()
        hessian = preconditioner or matrix
        if not hessian or hessian.getType() in ("python", "shell", "mffd"):
            hessian = None
        tao.computeVariableBounds(*[x.duplicate(), x.duplicate()])

        calls, budget, own_test = 0, tao.getMaximumFunctionEvaluations(), tao.getConvergenceTest()
        watched = bool(tao.getMonitor() or own_test) or _monitored(tao)
        reasons = tao.ConvergedReason
        tao.setConvergedReason(reasons.CONTINUE_ITERATING)

        def gradient(at: Any, out: Any) -> None:
            nonlocal calls
            calls += 1
            tao.computeGradient(at, out)

        def report(now: Progress) -> bool:
            if watched:  # the objective is evaluated for monitors and the caller's test alone
                x.array[:] = now.x
                tao.setIterationNumber(now.cycle)
                tao.monitor(its=now.cycle, f=tao.computeObjective(x), res=now.criticality, step=1.0)
            if own_test and not tao.getConvergedReason():
                own_test[0](tao, *own_test[1], **own_test[2])
            if 0 <= budget <= calls and not tao.getConvergedReason():
                tao.setConvergedReason(reasons.DIVERGED_MAXFCN)
            return bool(tao.getConvergedReason())

        limits = {"tol": gatol or None, "rtol": gttol or grtol or None}
        self.result = result = solve_petsc(
            gradient,
            x,
            tuple(bound or None for bound in tao.getVariableBounds()),
            hessian,
            update_hessian=(lambda at, _: tao.computeHessian(at, matrix, hessian))
            if routine
            else None,
            callback=report,
            **(limits | {"max_cycles": tao.getMaximumIterations()} | self._options),
        )
        given = tao.getConvergedReason()
        given = 0 if result.converged and given == reasons.DIVERGED_MAXFCN else given
        if not watched:
            tao.monitor(its=result.cycles, f=tao.computeObjective(x), res=result.criticality)
        if final_gradient := tao.getGradient()[0]:
            tao.computeGradient(x, final_gradient)
        reason = _REASONS.get(result.status, "DIVERGED_USER")
        reason = "CONVERGED_GATOL" if result.converged and result.criticality <= gatol else reason
        tao.setIterationNumber(result.cycles)
        tao.setConvergedReason(given or getattr(reasons, reason))


def _monitored(tao: Any) -> bool:
    from petsc4py import PETSc

    prefix = (tao.getOptionsPrefix() or "") + "tao_monitor"
    return any(name.startswith(prefix) for name in PETSc.Options().getAll())
