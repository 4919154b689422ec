"""Linear solvers for the active set: PETSc's MUMPS Cholesky, and its CG with GAMG."""

from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from peers.contest import Assembled

MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_MINIMUM_FILL = {"mat_mumps_icntl_7": 2}
GAMG = {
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


def aij(rows: sparse.csr_array, block: int) -> PETSc.Mat:
    """Copy a matrix with sorted rows into PETSc."""
    starts, columns = (
        each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices)
    )
    parts = starts, columns, rows.data
    return PETSc.Mat().createAIJ(rows.shape, block, csr=parts, comm=PETSc.COMM_SELF)


def declare_solid(matrix: PETSc.Mat, points: np.ndarray) -> None:
    """Say that a matrix is positive definite, and give it the rigid-body modes of its nodes."""
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    nodes = PETSc.Vec().createWithArray(points.flatten(), bsize=points.shape[1], comm=matrix.comm)
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(nodes))


class Ksp:
    """Keeps the matrix's pattern, so that the symbolic factor or the interpolation is made once."""

    def __init__(self, problem: Assembled, options: dict[str, object]) -> None:
        self.whole = aij(problem.matrix, problem.points.shape[1])
        self.reduced = self.whole.duplicate(copy=True)
        self.reduced.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        declare_solid(self.reduced, problem.points)
        self._given, self._result = self.whole.createVecs()
        self.diagonal = self.whole.getDiagonal().array_r.mean()
        self._options = options
        for name, value in options.items():
            PETSc.Options("peer_").setValue(name, value)
        self.ksp = PETSc.KSP().create(self.whole.comm)
        self.ksp.setOptionsPrefix("peer_")
        self.ksp.setOperators(self.reduced)
        self.ksp.setFromOptions()

    def hold(self, held: np.ndarray) -> None:
        """Replace the held unknowns' rows and columns by those of a diagonal matrix."""
        self.whole.copy(self.reduced, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.reduced.zeroRowsColumns(np.flatnonzero(held).astype(PETSc.IntType), self.diagonal)

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Multiply by the whole Hessian."""
        self._given.array[:] = x
        self.whole.mult(self._given, self._result)
        return self._result.array_r.copy()

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return the step."""
        self._given.array[:] = residual
        self.ksp.solve(self._given, self._result)
        return self._result.array_r.copy()

    def close(self) -> None:
        """Free the memory, and take back the options."""
        for name in self._options:
            PETSc.Options("peer_").delValue(name)
        for each in self.ksp, self.reduced, self.whole:
            each.destroy()


def _setting(options: dict[str, object], share: float) -> dict[str, object]:
    return {"linear": partial(Ksp, options=options), "share": share}


# No setting is the fastest on all parts, so the benchmark tries each of these on each part.
SETTINGS = {
    "mumps": {
        "share 0.9": _setting(MUMPS, 0.9),
        "share 0.99, AMF": _setting(MUMPS | _MINIMUM_FILL, 0.99),
        "share 0.99": _setting(MUMPS, 0.99),
        "share 0": _setting(MUMPS, 0.0),
    },
    "gamg": {
        "share 0.9": _setting(GAMG, 0.9),
        "share 0": _setting(GAMG, 0.0),
        "share 0.99": _setting(GAMG, 0.99),
        "share 0.99, rtol 1e-4": _setting(GAMG | {"ksp_rtol": 1e-4}, 0.99),
    },
}
