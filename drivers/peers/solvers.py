"""Each peer takes a case, a communicator and a deadline, and returns its values at owned nodes."""

import time

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import optimize

import ddadagrad
from peers.levels import PetscLevel, Shells, discretise

TOLERANCE = 1e-7
_SNES = {
    "snes_type": "vinewtonrsls",
    "snes_vi_zero_tolerance": 1e-14,
    "snes_stol": 0,
    "snes_max_it": 500,
    "ksp_type": "cg",
    "ksp_rtol": 1e-2,
    "ksp_max_it": 100,
    "snes_max_linear_solve_fail": 500,
}
_MG = {
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    # Estimating eigenvalues for Chebyshev at every Newton step would cost more than it gains.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 2,
    "mg_coarse_pc_factor_shift_type": "nonzero",
    "mg_coarse_redundant_pc_factor_shift_type": "nonzero",
}
_GAMG = {"pc_type": "gamg", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
_GAMG["mg_levels_ksp_max_it"] = 1


def _configure(solver: object, options: dict) -> None:
    database = PETSc.Options()
    for name, value in options.items():
        database.setValue(name, value)
    solver.setFromOptions()


def _forget(options: dict) -> None:
    for name in options:
        PETSc.Options().delValue(name)


def _late(level: PetscLevel, deadline: float) -> bool:
    return bool(level.layout.team.sum(time.perf_counter() > deadline)[0])


def snes(
    case: dict, comm: object, deadline: float, *, geometric: bool, **more: object
) -> np.ndarray:
    """Reduced-space Newton, with grid sequencing: a coarser grid's residual falls 1,000 times."""
    source, values = discretise(case, comm), None
    shells, coarsest = Shells(source), source.posed_grids - 1
    for depth in range(coarsest, -1, -1):
        level, grid = PetscLevel(source, depth), source.grids[depth]
        start = 0.0 if values is None else grid.transfer.apply(values, source.block)
        if values is None and source.block > 1:
            # From zero, Newton's line search fails on the wrench. It gets our coarsest solution.
            start = ddadagrad.solve(case["problem"], refine=0, comm=MPI.COMM_SELF).x.ravel()
        x = level.vector(np.clip(start, level.problem.lower, level.problem.upper))
        solver = PETSc.SNES().create(level.comm)
        options = _SNES | (_GAMG if not geometric else _MG | {"pc_mg_levels": coarsest - depth + 1})
        if depth == coarsest and level.comm.size == 1:
            options = _SNES | {"ksp_type": "preonly", "pc_type": "lu"}
        elif geometric:
            solver.setDM(shells.dm(depth, level.comm))
        # Full steps are fastest on the wrench, but diverge on minsurf.
        options["snes_linesearch_type"] = "basic" if source.block > 1 else "bt"
        options |= more | {"snes_atol": TOLERANCE, "snes_rtol": 1e-3 if depth else 0}
        solver.setFunction(level.gradient, x.duplicate())
        solver.setJacobian(level.hessian, level.matrix)
        _configure(solver, options)
        solver.setVariableBounds(level.lower, level.upper)
        solver.setUpdate(lambda s, _, at=level: _late(at, deadline) and s.setTolerances(atol=1e300))
        solver.solve(None, x)
        solver.destroy()
        _forget(options)
        values = level.spread(x).copy()
    return values[: level.layout.owned]


def tao(case: dict, comm: object, deadline: float, *, kind: str) -> np.ndarray:
    """Run `bntr` with GAMG, or `bqnls`, on the finest level."""
    level = PetscLevel(discretise(case, comm), 0)
    x = level.vector(np.clip(0.0, level.problem.lower, level.problem.upper))
    solver = PETSc.TAO().create(level.comm)
    solver.setObjectiveGradient(level.objective_and_gradient, x.duplicate())
    options = {"tao_type": kind, "tao_gatol": TOLERANCE, "tao_grtol": 0, "tao_max_it": 10**6}
    options["tao_max_funcs"] = 10**7
    if kind == "bntr":
        solver.setHessian(level.hessian, level.matrix)
        options |= {
            f"tao_bnk_{name}": value for name, value in (_GAMG | {"ksp_rtol": 1e-2}).items()
        }
    solver.setVariableBounds(level.lower, level.upper)
    _configure(solver, options)
    solver.setMonitor(lambda t: _late(level, deadline) and t.setTolerances(gatol=1e300))
    solver.solve(x)
    solver.destroy()
    _forget(options)
    return x.array_r.copy()


def lbfgsb(case: dict, comm: object, deadline: float) -> np.ndarray:
    """Run SciPy's L-BFGS-B, on one rank, until our test holds."""
    level = PetscLevel(discretise(case, comm), 0)
    lower, upper = level.problem.lower, level.problem.upper
    point, gradient = level.vector(lower), level.vector(lower)

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        point.array[:] = x
        return level.objective_and_gradient(None, point, gradient), gradient.array_r.copy()

    def stop(x: np.ndarray) -> None:
        d = np.clip(-gradient.array_r, lower - x, upper - x)
        if d @ d <= TOLERANCE**2 or time.perf_counter() > deadline:
            raise StopIteration

    limits = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**7}
    box, start = optimize.Bounds(lower, upper), np.clip(0.0, lower, upper)
    return optimize.minimize(both, start, jac=True, bounds=box, callback=stop, options=limits).x
