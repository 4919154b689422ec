"""Each peer takes a case, a communicator and a deadline, and returns its values at owned nodes."""

import time
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import optimize

from ddadagrad.scaling.petsc_levels import PetscLevel, discretise
from ddadagrad.scaling.petsc_newton import GAMG, configured, is_late, newton

TOLERANCE = 1e-7


def snes(case: dict, comm: object, deadline: float, *, geometric: bool) -> np.ndarray:
    """Run the reduced-space Newton method of `ddadagrad scaling --petsc`."""
    source = discretise(case, comm)
    return newton(case["problem"], source, TOLERANCE, deadline, geometric=geometric)[0]


def _objective_and_gradient(level: PetscLevel, _: object, x: PETSc.Vec, g: PETSc.Vec) -> float:
    """Return the objective too: by two inner products for a quadratic, else by our kernel."""
    level.gradient(None, x, g)
    if not level.is_quadratic:
        return level.problem.model.energy(level.spread(x))
    offset = level.problem.model.offset[: level.layout.owned]
    return (x.dot(g) + level.layout.team.sum(x.array_r @ offset)[0]) / 2


def tao(case: dict, comm: object, deadline: float, *, kind: str) -> np.ndarray:
    """Run `bntr` with GAMG, or `bqnls`, on the finest level."""
    level = PetscLevel(discretise(case, comm), 0)
    x = level.vector(np.clip(0.0, level.problem.lower, level.problem.upper))
    solver = PETSc.TAO().create(level.comm)
    solver.setObjectiveGradient(partial(_objective_and_gradient, level), x.duplicate())
    options = {"tao_type": kind, "tao_gatol": TOLERANCE, "tao_grtol": 0, "tao_max_it": 10**6}
    options["tao_max_funcs"] = 10**7
    if kind == "bntr":
        solver.setHessian(level.hessian, level.matrix)
        options |= {f"tao_bnk_{name}": value for name, value in (GAMG | {"ksp_rtol": 1e-2}).items()}
    solver.setVariableBounds(level.lower, level.upper)
    with configured(solver, options):
        solver.setMonitor(lambda t: is_late(level, deadline) and t.setTolerances(gatol=1e300))
        solver.solve(x)
    return x.array_r.copy()


def lbfgsb(case: dict, comm: object, deadline: float) -> np.ndarray:
    """Run SciPy's L-BFGS-B, on one rank, until our test holds."""
    level = PetscLevel(discretise(case, comm), 0)
    lower, upper = level.problem.lower, level.problem.upper
    point, gradient = level.vector(lower), level.vector(lower)

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        point.array[:] = x
        return _objective_and_gradient(level, None, point, gradient), gradient.array_r.copy()

    def stop(x: np.ndarray) -> None:
        d = np.clip(-gradient.array_r, lower - x, upper - x)
        if d @ d <= TOLERANCE**2 or time.perf_counter() > deadline:
            raise StopIteration

    limits = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**7}
    box, start = optimize.Bounds(lower, upper), np.clip(0.0, lower, upper)
    return optimize.minimize(both, start, jac=True, bounds=box, callback=stop, options=limits).x
