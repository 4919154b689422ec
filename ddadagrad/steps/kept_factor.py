"""A coarse level's direct step that keeps its factor while the active set moves.

Truncation changes the Galerkin matrix in each cycle in which a fine variable meets or leaves a
bound, but only in a few rows. An earlier factor is then so good a preconditioner that a few steps
of conjugate gradients do as much for the cycle as a new factor would.
"""

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level, StatefulStep
from ddadagrad.core.state import State
from ddadagrad.direct.box_qp import BoxProblem
from ddadagrad.direct.factorisation import Factorisation
from ddadagrad.parallel.launch import one_thread
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.steps.direct import DirectStep

# Conjugate gradients stop once rᵀz, which is about twice the energy still to gain, has fallen by
# this factor. The cycle leaves more error than that on the finer levels.
_REDUCTION = 1e-2
# A first step whose length is this near to one shows that the factor is as good as new. It then
# needs no second substitution to tell what is left.
_NEAR_ONE = 0.05
# A factor that needs more steps than this has grown so stale that a new one is cheaper.
_MOST_STEPS = 8
# A factor that is too stiff in a soft mode hides that mode's error from rᵀz, so cycles stagnate.
# It is renewed if rᵀz at the start of a step is above this share of that one cycle earlier.
_STAGNATION = 0.5
# The step is clipped to the box. If that leaves less than this share of its gain, the bounds matter
# too much to be left out, and the exact box solvers take over.
_LEAST_SHARE_OF_GAIN = 0.5
# A factor is kept if its work is above this, since a stale one can cost a cycle or two. Repeated
# visits in a cycle make up for most of its error, so the bound is divided by their square.
WORTH_KEEPING = 1.2e8


class KeptFactorStep(DirectStep, StatefulStep):
    """Tries conjugate gradients with the last factor, and else takes the exact step.

    A cycle on the finest level takes the step so many times: its `visits`.
    """

    lasts_between_calls = True

    def __init__(self, factorisation: Factorisation, rounds: int, visits: int = 1) -> None:
        super().__init__(factorisation, rounds, projected=True)
        # This rank's values of the matrix that was factorised, if that factor is of use.
        self._kept_values: Array | None = None
        # rᵀz at the start of each of the last cycle's steps with that factor, the oldest first.
        self._residuals = np.full(visits, np.inf)
        # A checkpoint's arrays, until the next step computes their factor again.
        self._stored: dict[str, Array] | None = None

    def __call__(self, level: Level) -> None:
        """Take the step."""
        if self._stored is not None:
            stored, self._stored = self._stored, None
            self._factorise_stored(stored, level.matrix)
        if self._kept_values is not None and (step := self._iterate(level)) is not None:
            take_step(level, step)
            return
        super().__call__(level)
        self._residuals.fill(np.inf)
        unusable = self.solver is not None and self.solver.regular_variables() is None
        (objections,) = level.layout.team.sum(unusable)
        self._kept_values = None if objections else level.matrix.values.copy()

    def _precondition(self, residual: Vector, free: Mask) -> Vector:
        right = self.factorisation.from_layout(residual)
        with one_thread():
            solved = self.solver.substitute(right[0]) if self.solver else np.empty(0)
        return self.factorisation.to_layout(solved) * free

    def _iterate(self, level: Level) -> Vector | None:
        """Return a step within the box, or None if the factor does not give a good one soon."""
        matrix, own, team = level.matrix, slice(level.layout.owned), level.layout.team
        g, below, above = level.gradient(), level.lower - level.x, level.upper - level.x
        free = (below < above) & (BoxProblem(g, below, above).sides() == 0)
        step, zero, product = np.zeros((3, len(g)))
        residual = np.where(free, -g, 0.0)
        direction = self._precondition(residual, free)
        (first,) = team.sum(residual[own] @ direction[own])
        earlier, self._residuals = self._residuals[0], np.append(self._residuals[1:], first)
        if first > _STAGNATION * earlier:
            return None
        left, gain = first, 0.0
        for count in range(_MOST_STEPS):
            matrix.multiply(direction, zero, product)
            (curvature,) = team.sum(direction[own] @ product[own])
            if not (left > 0 and curvature > 0):
                return None
            length = left / curvature
            step += length * direction
            residual -= length * product * free
            gain += length * left / 2
            if count == 0 and abs(length - 1) < _NEAR_ONE:
                break
            preconditioned, before = self._precondition(residual, free), left
            (left,) = team.sum(residual[own] @ preconditioned[own])
            if left <= _REDUCTION * first:
                break
            direction = preconditioned + left / before * direction
        else:
            return None
        np.clip(step, below, above, out=step)
        matrix.multiply(step, zero, product)
        (change,) = team.sum(step[own] @ (g[own] + product[own] / 2))
        return step if -change >= _LEAST_SHARE_OF_GAIN * gain else None

    def dump(self, state: State) -> None:
        """Add the factor's matrix, and the variables that it was made for, to a checkpoint."""
        if self._stored:
            state.local |= self._stored
        elif self._kept_values is not None:
            free = self.solver.regular_variables() if self.solver else None
            state.local["kept_matrix"] = self._kept_values
            state.local["kept_residual"] = self._residuals.copy()
            state.local["kept_variables"] = np.empty(0, bool) if free is None else free

    def load(self, state: State) -> None:
        """Take back the matrix. On other ranks it is lost, and the next step is exact."""
        self._stored = {name: a for name, a in state.local.items() if name.startswith("kept_")}

    def _factorise_stored(self, stored: dict[str, Array], like: BlockMatrix) -> None:
        # With other options, the stored factor may be of another level, or on other ranks.
        team = like.layout.team
        if team.sum(not stored)[0]:
            return
        values, free = stored["kept_matrix"], stored["kept_variables"]
        (spread,) = self.factorisation.from_layout(np.zeros(like.layout.size))
        if team.sum((len(values), len(free)) != (len(like.values), len(spread)))[0]:
            return
        self._residuals = np.resize(stored.get("kept_residual", np.inf), len(self._residuals))
        self.set_matrix(BlockMatrix(like.graph, like.layout, values))
        with one_thread():
            failed = self.solver is not None and not self.solver.factorise(free)
        self._kept_values = None if team.sum(failed)[0] else values
