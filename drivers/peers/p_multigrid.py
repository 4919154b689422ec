"""CG for quadratic cells, preconditioned by PETSc's PCMG with a first-order coarse level.

The interpolation is truncated at the held unknowns, as in Kornhuber's multigrid. The Galerkin
product is formed once, and then corrected for the few rows that each round changes.
"""

from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from peers.contest import Assembled
from peers.petsc_linear import GAMG, MUMPS, Ksp, aij, declare_solid

_OUTER = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_max_it": 50,
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# PETSc's SOR relaxes a node's unknowns together. By default it sweeps both ways, before and after
# the coarse correction. One forward sweep before and one backward after cost less, and gain less.
_SSOR = {"mg_levels_pc_sor_symmetric": True}
_GAUSS_SEIDEL = {
    "pc_mg_distinct_smoothup": True,
    "mg_levels_pc_sor_forward": True,
    "mg_levels_up_ksp_type": "richardson",
    "mg_levels_up_ksp_max_it": 1,
    "mg_levels_up_pc_type": "sor",
    "mg_levels_up_pc_sor_backward": True,
}
_METIS = {"mat_mumps_icntl_7": 5}
_HYPRE = {
    "ksp_type": "preonly",
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.5,
}
_GAMG = GAMG | {"ksp_type": "preonly"}
# Multiplies the fine matrix's mean diagonal, to give the shift that keeps the coarse matrix
# definite where truncation leaves a coarse unknown nothing to move.
_SHIFT = 1e-11


class PMultigrid(Ksp):
    """`coarse` are the first-order level's options, and `outer` those of CG and its smoother.

    The coarse solver is set up again only when the held unknowns have changed by over `lag` of
    the number in contact. Until then, the older one is still a valid preconditioner.
    """

    def __init__(
        self, problem: Assembled, coarse: dict[str, object], outer: dict[str, object], lag: float
    ) -> None:
        below = {f"mg_coarse_{name}": value for name, value in coarse.items()}
        super().__init__(problem, _OUTER | below | outer)
        self._problem, self._lag, self._block = problem, lag, problem.points.shape[1]
        self._full, self._coarse_points = problem.first_order()
        self._interpolation = aij(self._full, self._block)
        self._truncated = self._interpolation.duplicate(copy=True)
        self.ksp.pc.setMGInterpolation(1, self._truncated)
        self._coarse, self._coarse_held = None, None

    def hold(self, held: np.ndarray) -> None:
        """Truncate the interpolation, and renew the coarse level if it is too old."""
        super().hold(held)
        self._interpolation.copy(self._truncated, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        free = PETSc.Vec().createWithArray(1.0 - held, comm=self.whole.comm)
        self._truncated.diagonalScale(L=free)
        if self._coarse is None:
            self._coarse = self.whole.ptap(self._truncated)
            self._coarse.shift(_SHIFT * self.diagonal)
            declare_solid(self._coarse, self._coarse_points)
            self.ksp.pc.getMGCoarseSolve().setOperators(self._coarse)
            self._coarse_held = held
            return
        changed = np.flatnonzero(held != self._coarse_held)
        in_contact = np.count_nonzero(held & (self._problem.lower < self._problem.upper))
        if len(changed) > self._lag * in_contact:
            self._correct_coarse(held, changed)
            self._coarse_held = held

    def _correct_coarse(self, held: np.ndarray, changed: np.ndarray) -> None:
        """If P changes by D, then PᵀAP changes by X + Xᵀ, where X = DᵀA(P + D/2)."""
        before, after = 1.0 - self._coarse_held, 1.0 - held
        change = sparse.diags_array((after - before)[changed]) @ self._full[changed]
        rows = self._problem.matrix[changed]
        rows.data *= ((before + after) / 2)[rows.indices]
        half = change.T @ (rows @ self._full)
        correction = sparse.csr_array(half + half.T).sorted_indices()
        starts, columns = (a.astype(PETSc.IntType) for a in (correction.indptr, correction.indices))
        self._coarse.setValuesCSR(starts, columns, correction.data, PETSc.InsertMode.ADD)
        self._coarse.assemble()
        self._coarse.setOption(PETSc.Mat.Option.SPD, True)  # which assembly forgets

    def close(self) -> None:
        """Free the memory."""
        super().close()
        for each in self._coarse, self._truncated, self._interpolation:
            each.destroy()


def setting(
    coarse: dict[str, object], smoother: dict[str, object], rtol: float, lag: float
) -> dict[str, object]:
    """Return the active set's keywords, for CG that lowers the residual by `rtol` in each round."""
    outer = smoother | {"ksp_rtol": rtol}
    return {"linear": partial(PMultigrid, coarse=coarse, outer=outer, lag=lag), "share": 0.0}


# A looser tolerance takes more rounds than it saves steps, and Chebyshev smoothing is slower.
SETTINGS = {
    "p-mumps": {
        "SSOR": setting(MUMPS, _SSOR, 0.1, 0.1),
        "SSOR, METIS": setting(MUMPS | _METIS, _SSOR, 0.1, 0.1),
        "Gauss-Seidel, METIS": setting(MUMPS | _METIS, _GAUSS_SEIDEL, 0.1, 0.1),
        "SSOR, METIS, no lag": setting(MUMPS | _METIS, _SSOR, 0.1, 0.0),
        "SSOR, METIS, lag 0.3": setting(MUMPS | _METIS, _SSOR, 0.1, 0.3),
    },
    "p-gamg": {
        "SSOR": setting(_GAMG, _SSOR, 0.1, 0.0),
        "Gauss-Seidel": setting(_GAMG, _GAUSS_SEIDEL, 0.1, 0.1),
        "Gauss-Seidel, rtol 0.2": setting(_GAMG, _GAUSS_SEIDEL, 0.2, 0.1),
    },
    "p-hypre": {
        "SSOR": setting(_HYPRE, _SSOR, 0.2, 0.1),
        "Gauss-Seidel": setting(_HYPRE, _GAUSS_SEIDEL, 0.2, 0.1),
    },
}
