"""A primal-dual active set on PETSc's MUMPS Cholesky, or on its CG with GAMG.

SNES vinewtonrsls is slower with either: it takes more rounds, and sets up anew in each.
"""

from pathlib import Path

import numpy as np
from petsc4py import PETSc

from peers.contest import Answer, Assembled, Judge

_MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_MINIMUM_FILL = {"mat_mumps_icntl_7": 2}
_GAMG = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-2,
    "ksp_max_it": 200,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    # A large last level, solved directly, saves most of the iterations on thin parts.
    "pc_gamg_coarse_eq_limit": 2000,
    "mg_coarse_pc_type": "cholesky",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# No setting is the fastest on all parts, so the benchmark tries each of these on each part.
WITH_MUMPS = {
    "share 0.9": {"options": _MUMPS, "share": 0.9},
    "share 0.99, AMF": {"options": _MUMPS | _MINIMUM_FILL, "share": 0.99},
    "share 0.99": {"options": _MUMPS, "share": 0.99},
    "share 0": {"options": _MUMPS, "share": 0.0},
}
WITH_GAMG = {
    "share 0.9": {"options": _GAMG, "share": 0.9},
    "share 0": {"options": _GAMG, "share": 0.0},
    "share 0.99": {"options": _GAMG, "share": 0.99},
    "share 0.99, rtol 1e-4": {"options": _GAMG | {"ksp_rtol": 1e-4}, "share": 0.99},
}


def _matrices(problem: Assembled) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return the Hessian, and a copy to impose bounds on, with its blocks and rigid-body modes."""
    rows, block, comm = problem.matrix, problem.points.shape[1], PETSc.COMM_SELF
    parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    whole = PETSc.Mat().createAIJ(rows.shape, block, csr=parts, comm=comm)
    held = whole.duplicate(copy=True)
    held.setOption(PETSc.Mat.Option.SPD, True)
    held.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    nodes = PETSc.Vec().createWithArray(problem.points.flatten(), bsize=block, comm=comm)
    held.setNearNullSpace(PETSc.NullSpace().createRigidBody(nodes))
    return whole, held


def _first_guess(problem: Assembled) -> np.ndarray:
    """Return -1 or 1 for the unknowns that start on their lower or upper bound."""
    lower, upper, block = problem.lower, problem.upper, problem.points.shape[1]
    room = 1e-12 * np.ptp(problem.points)
    side = np.where(lower >= -room, -1, (upper <= room) | (lower == upper))
    for axis in range(block):
        floor = lower[axis::block]
        if not side[axis::block].any():  # nothing holds the body, so drop it on to the floor
            side[axis::block][floor >= floor.max() - room] = -1
    return side


def solve(path: Path, judge: Judge, *, options: dict[str, object], share: float) -> Answer:
    """Keep the matrix's pattern, so that the symbolic factor or the interpolation is made once.

    A violated bound enters if its depth is over `share` of the worst. The textbook's 0 suits bulky
    parts, but pins a beam to the floor, from which it then peels by a node or two a round.
    """
    problem = Assembled.of(path)
    lower, upper, side = problem.lower, problem.upper, _first_guess(problem)
    whole, held = _matrices(problem)
    step, residual = whole.createVecs()
    solver, database = PETSc.KSP().create(whole.comm), PETSc.Options("peer_")
    solver.setOptionsPrefix("peer_")
    for name, value in options.items():
        database.setValue(name, value)
    solver.setOperators(held)
    solver.setFromOptions()
    x, diagonal, unchanged = np.zeros(len(side)), problem.matrix.diagonal().mean(), 0
    while unchanged < 12:  # beyond that, only round-off is left
        if not unchanged:
            whole.copy(held, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            held.zeroRowsColumns(np.flatnonzero(side).astype(PETSc.IntType), diagonal)
        x = np.select([side < 0, side > 0], [lower, upper], x)
        residual.array[:] = (problem.rhs - problem.matrix @ x) * (side == 0)
        solver.solve(residual, step)
        x += np.where(side == 0, step.array_r, 0)
        if not np.isfinite(x).all() or judge.stops(x):
            break
        pulls = (side * (problem.matrix @ x - problem.rhs) > 0) & (lower < upper)
        depth = np.maximum(lower - x, x - upper)
        enters = depth > share * max(depth.max(), 0)
        before, side = side, np.where(enters, np.where(x < lower, -1, 1), side * ~pulls)
        unchanged = unchanged + 1 if np.array_equal(side, before) else 0
    for name in options:
        database.delValue(name)
    for each in solver, held, whole:
        each.destroy()
    return Answer(problem.points, x)
