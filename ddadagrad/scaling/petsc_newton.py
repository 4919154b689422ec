"""PETSc's reduced-space Newton method, vinewtonrsls, with multigrid on our discrete problem."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ddadagrad.api.mesh import solve
from ddadagrad.arrays import Vector
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.parallel.memory import peak_memory
from ddadagrad.scaling.petsc_levels import PetscLevel, Shells, criticality, discretise
from ddadagrad.scaling.study import Case

_NEWTON = {
    "snes_type": "vinewtonrsls",
    "snes_vi_zero_tolerance": 1e-14,
    "snes_stol": 0,
    "snes_max_it": 500,
    "ksp_type": "cg",
    "ksp_rtol": 1e-2,
    "ksp_max_it": 100,
    "snes_max_linear_solve_fail": 500,
}
_GEOMETRIC = {
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    # Estimating eigenvalues for Chebyshev at every Newton step would cost more than it gains.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 2,
    "mg_coarse_pc_factor_shift_type": "nonzero",
    "mg_coarse_redundant_pc_factor_shift_type": "nonzero",
}
GAMG = {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
}
# In grid sequencing, the residual on each coarser grid falls by this factor.
_COARSE_REDUCTION = 1e-3


@contextmanager
def configured(solver: Any, options: dict[str, Any]) -> Iterator[None]:
    """Give a solver options, which its parts read while it runs, and destroy it afterwards."""
    database = PETSc.Options()
    for name, value in options.items():
        database.setValue(name, value)
    try:
        solver.setFromOptions()
        yield
    finally:
        solver.destroy()
        for name in options:
            database.delValue(name)


def is_late(level: PetscLevel, deadline: float) -> bool:
    """Say whether any rank is past the deadline, by `time.perf_counter`. Collective."""
    return bool(level.layout.team.sum(time.perf_counter() > deadline)[0])


def _options(level: PetscLevel, levels: int, *, geometric: bool) -> dict[str, Any]:
    """Return the settings for a grid that has `levels` grids at or below it."""
    if levels == 1 and level.depth and level.comm.size == 1:
        linear: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    else:
        linear = _GEOMETRIC | {"pc_mg_levels": levels} if geometric else GAMG
    # Full steps are fastest on the wrench, but diverge on minsurf.
    search = "basic" if level.layout.block > 1 else "bt"
    reduction = _COARSE_REDUCTION if level.depth else 0
    return _NEWTON | linear | {"snes_linesearch_type": search, "snes_rtol": reduction}


def _coarsest_start(name: str, level: PetscLevel) -> Vector | float:
    """From zero, Newton's method fails on a solid at finite strains, so it gets our solution."""
    is_whole = level.layout.team.size == 1
    if level.layout.block > 1 and level.depth and is_whole and not level.is_quadratic:
        return solve(name, refine=0, comm=MPI.COMM_SELF).x.ravel()
    return 0.0


def newton(
    name: str, source: MeshDiscretisation, tol: float, deadline: float, *, geometric: bool
) -> tuple[Vector, int]:
    """Solve the problem `name` by grid sequencing, to a criticality of `tol`. Collective.

    The preconditioner is Galerkin multigrid on the meshes if `geometric`, and else GAMG. Returns
    the values at this rank's own nodes, and the number of Newton steps on the finest grid.
    """
    shells, coarsest, values = Shells(source), source.posed_grids - 1, None
    for depth in range(coarsest, -1, -1):
        level, transfer = PetscLevel(source, depth), source.grids[depth].transfer
        if values is None:
            start = _coarsest_start(name, level)
        else:
            assert transfer is not None
            start = transfer.apply(values, source.block)
        x = level.vector(np.clip(start, level.problem.lower, level.problem.upper))
        options = _options(level, coarsest - depth + 1, geometric=geometric) | {"snes_atol": tol}
        solver = PETSc.SNES().create(level.comm)
        if options["pc_type"] == "mg":
            solver.setDM(shells.dm(depth, level.comm))
        solver.setFunction(level.gradient, x.duplicate())
        solver.setJacobian(level.hessian, level.matrix)

        def stop_if_late(snes: PETSc.SNES, _: int, level: PetscLevel = level) -> None:
            if is_late(level, deadline):
                snes.setTolerances(atol=1e300)

        with configured(solver, options):
            solver.setVariableBounds(level.lower, level.upper)
            solver.setUpdate(stop_if_late)
            solver.solve(None, x)
            steps = solver.getIterationNumber()
        values = level.spread(x).copy()
    assert values is not None
    return values[: level.layout.owned], steps


def run(case: Case, comm: Any) -> dict[str, Any]:
    """Time one solve, check its answer with our gradient, and return its record. Collective."""
    flags, began = case.flags, time.perf_counter()
    sizes: dict[str, int] = {
        name: int(flags[name]) for name in ("cells", "refine") if name in flags
    }
    source = discretise({"problem": case.problem, **sizes}, comm)
    problem, layout, team = source.pose(0), source.grids[0].layout, source.team
    posed, tol = time.perf_counter(), float(flags["tol"])
    deadline = posed + float(flags.get("max_time", math.inf))
    x, steps = newton(case.problem, source, tol, deadline, geometric=source.posed_grids > 1)
    seconds = team.reduce(np.array([posed - began, time.perf_counter() - posed]), np.maximum)
    reached = criticality(problem, layout, x)
    return {
        "status": "converged" if reached <= tol else "stalled",
        "message": f"SNES stopped at a criticality of {reached:.1e}, after {steps} step(s).",
        "ranks": team.size,
        "unknowns": layout.total,
        "cycles": steps,
        "setup_seconds": seconds[0],
        "solve_seconds": seconds[1],
        "seconds": {},
        "peak_memory_bytes": peak_memory(team),
    }
