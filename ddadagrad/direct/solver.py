"""Choose among the box solvers by their cost, and keep what they can use again."""

import math
import sys

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.direct.box_qp import BoxProblem, minimiser, on_sides
from ddadagrad.direct.condensation import Condensation
from ddadagrad.direct.factorisation import Factorisation
from ddadagrad.direct.reductions import Reductions
from ddadagrad.direct.systems import IndefiniteError, SparseSystem

# Condensation's columns may cost as much as this many factorisations, since the interior point,
# which is the alternative, takes some twenty.
_FACTORS_WORTH = 6
# Whatever their cost, it gets the first number of columns. Beyond the second, its dense problem
# would cost more than the sparse one.
_FEWEST_COLUMNS, _MOST_COLUMNS = 48, 1500
# A force along a mode that is below this times the iterate's norm is the gradient's round-off.
_NEUTRAL = 30 * sys.float_info.epsilon
# A mode of unit length with less energy than this is a rigid motion, and not just a soft one.
_LEAST_ENERGY = 4 * sys.float_info.epsilon


class BoxSolver:
    """Minimises quadratics with a factorisation's matrix. A step depends on its arguments alone.

    The ranks of the factorisation's team call each method together, with their own variables.
    Active sets get so many `rounds` before the interior point takes over. A `projected` matrix is
    a Galerkin product, whose round-off is too large to tell a soft mode from a rigid motion.
    """

    def __init__(
        self, factorisation: Factorisation, rounds: int, *, projected: bool = False
    ) -> None:
        assert factorisation.team is not None
        self._factorisation, self._across = factorisation, Reductions(factorisation.team)
        self._rounds, self._projected = rounds, projected
        self._system: SparseSystem | None = None
        self._condensation: Condensation | None = None
        self._earlier_factorisations = 0

    @property
    def factorisations(self) -> int:
        """How many there have been."""
        return self._earlier_factorisations + (self._system.factorisations if self._system else 0)

    def matrix_changed(self) -> None:
        """Drop all that was computed from the factorisation's earlier values."""
        self._earlier_factorisations = self.factorisations
        self._system = self._condensation = None
        diagonal = self._factorisation.diagonal()
        if diagonal is not None:
            self._system = SparseSystem(self._factorisation, diagonal, self._across)

    def regular_variables(self) -> Mask | None:
        """Return the variables of the last factor, or None if that is no good preconditioner."""
        return self._system.regular_variables() if self._system else None

    def factorise(self, free: Mask) -> bool:
        """Make the factor for some variables the last one, and say whether that could be done."""
        try:
            return self._system is not None and self._system.factor(free).definite
        except IndefiniteError:
            return False

    def substitute(self, right: Vector) -> Vector:
        """Apply the last factor's inverse. Variables that it left out get B's diagonal alone."""
        assert self._system is not None
        return self._system.substitute(right / self._system.scale) / self._system.scale

    def step(self, x: Vector, g: Vector, below: Vector, above: Vector) -> Vector:
        """Return the s with below ≤ s ≤ above that minimises gᵀs + ½sᵀBs, or zero if none does.

        The iterate x only tells how large the round-off in g is.
        """
        system = self._system
        if system is None or self._across.any(~np.isfinite(g)):
            return np.zeros(len(g))
        scale, movable = system.scale, (system.stiff | (g != 0)) & (below < above)
        bounds = (np.where(movable, bound * scale, 0.0) for bound in (below, above))
        problem = BoxProblem(g * movable / scale, *bounds)
        try:
            with np.errstate(all="ignore"):
                step = self._minimise(system, problem, x * scale)
        except IndefiniteError:
            return np.zeros(len(g))
        # Scaling back must not leave a variable just short of its bound.
        return on_sides(problem.sides_at(step) * movable, below, above, step / scale)

    def _minimise(self, system: SparseSystem, problem: BoxProblem, x: Vector) -> Vector:
        """Condense if few bounds are active, and otherwise factorise for each active set."""
        movable, sides = problem.below < problem.above, problem.sides()
        bounded = movable & (np.isfinite(problem.below) | np.isfinite(problem.above))
        most = self._affordable_columns(bounded)
        if self._across.count(sides * movable) < most:
            condensation = self._condensation_for(system, movable, bounded, sides * movable != 0)
            step, exact = condensation.minimise(problem, most)
            if exact:
                held = movable & (problem.sides_at(step) != 0)
                modes = self._vanishing(condensation.modes, held)
                return self._without_drift(problem, x, step, self._rigid(system, modes))
            sides = problem.sides_at(step)
        step = minimiser(system, problem, sides, self._rounds)
        free = movable & (problem.sides_at(step) == 0)
        return self._without_drift(problem, x, step, self._rigid(system, system.soft_modes(free)))

    def _affordable_columns(self, bounded: Mask) -> int:
        """The columns may take the work of a few factors, and about as much memory as one."""
        cost, rows = self._factorisation.cost, self._across.count(bounded) / self._across.team.size
        by_memory = cost.memory / (8 * rows) if rows else math.inf
        most = min(_FACTORS_WORTH * cost.factor / cost.column, by_memory)
        return int(np.clip(most, _FEWEST_COLUMNS, _MOST_COLUMNS))

    def _condensation_for(
        self, system: SparseSystem, movable: Mask, bounded: Mask, pressed: Mask
    ) -> Condensation:
        kept = self._condensation
        if not kept or not kept.serves(movable, bounded, pressed):
            self._condensation = kept = Condensation(system, movable, bounded, pressed)
        return kept

    def _vanishing(self, modes: Array, held: Mask) -> Array:
        """Combine modes into those that leave the held variables in place."""
        sizes, mixes = np.linalg.eigh(self._across.inner(modes[held], modes[held]))
        return modes @ mixes[:, sizes < 1e-10 / self._across.team.sum(len(modes))[0]]

    def _rigid(self, system: SparseSystem, modes: Array) -> Array:
        """Leave out the soft modes that do cost energy, as a stiff part on a soft one has."""
        if self._projected or not modes.shape[1]:
            return modes
        energies, mixes = np.linalg.eigh(self._across.inner(modes, system.multiply(modes)))
        return modes @ mixes[:, energies < _LEAST_ENERGY]

    def _without_drift(self, problem: BoxProblem, x: Vector, step: Vector, modes: Array) -> Vector:
        """Take out a motion that neither costs nor gains energy: round-off alone drives it."""
        across = self._across
        if modes.shape[1]:
            modes = modes * (problem.sides_at(step) == 0)[:, None]
            noise = _NEUTRAL * across.norm(x + step) + 1e-10 * across.norm(problem.g)
            if np.linalg.norm(across.inner(problem.g, modes)) <= noise:
                steady = step - modes @ across.inner(step, modes)
                if not across.any(~((problem.below <= steady) & (steady <= problem.above))):
                    return steady
        return step.clip(problem.below, problem.above)
