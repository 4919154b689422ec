"""Choose among the box solvers by their cost, and keep what they can use again."""

import math
import sys

import numpy as np

from ddadagrad.arrays import Array, SciPyMatrix, Vector
from ddadagrad.direct.box_qp import BoxProblem, minimiser
from ddadagrad.direct.condensation import Condensation
from ddadagrad.direct.systems import IndefiniteError, SparseSystem
from ddadagrad.sparse.cholesky import Analysis

# The interior point takes some twenty factorisations, so columns may cost a few.
_FACTORS_WORTH = 6
_FEWEST_COLUMNS, _MOST_COLUMNS = 48, 1500
_NEUTRAL, _LEAST_ENERGY = 30 * sys.float_info.epsilon, 4 * sys.float_info.epsilon


class BoxSolver:
    """Minimises quadratics on one pattern. A step depends on its arguments alone.

    A Galerkin product has gathered more round-off than a matrix that is not `projected`.
    """

    def __init__(
        self, upper: SciPyMatrix, rounds: int, block: int = 1, *, projected: bool = False
    ) -> None:
        self._least_energy = math.inf if projected else _LEAST_ENERGY
        self.upper, self.analysis, self.rounds = upper, Analysis(upper, block), rounds
        self._system: SparseSystem | None = None
        self._condensation: Condensation | None = None
        self._earlier_factorisations = 0

    @property
    def factorisations(self) -> int:
        """How many there have been."""
        return self._earlier_factorisations + (self._system.factorisations if self._system else 0)

    def set_matrix(self, values: Vector) -> None:
        """Take B's values on the pattern."""
        if self._system is None or not np.array_equal(values, self._system.given):
            self._earlier_factorisations = self.factorisations
            self._system = self._condensation = None
            if np.isfinite(values).all():
                self._system = SparseSystem(self.upper, values, self.analysis)

    def step(self, x: Vector, g: Vector, below: Vector, above: Vector) -> Vector:
        """Return the step within its bounds that minimises the model at x."""
        system = self._system
        if system is None or not np.isfinite(g).all():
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
        sides = problem.sides_at(step) * movable
        return np.where(sides < 0, below, np.where(sides > 0, above, step / scale))

    def _minimise(self, system: SparseSystem, problem: BoxProblem, x: Vector) -> Vector:
        movable, sides, price = problem.below < problem.above, problem.sides(), self.analysis.cost
        bounded = movable & (np.isfinite(problem.below) | np.isfinite(problem.above))
        # Kept columns may take about as much memory as the factor.
        most = min(_FACTORS_WORTH * price.factor / price.column, price.memory / (8 * bounded.sum()))
        most = int(np.clip(most, _FEWEST_COLUMNS, _MOST_COLUMNS))
        if np.count_nonzero(sides * movable) < most:
            kept = self._condensation
            if not kept or ((kept.movable != movable) | (kept.bounded != bounded)).any():
                self._condensation = kept = Condensation(system, movable, bounded)
            step, exact = kept.minimise(problem, most)
            if exact:
                held = movable & (problem.sides_at(step) != 0)
                return _without_drift(problem, x, step, self._idle(_vanishing(kept.modes, held)))
            sides = problem.sides_at(step)
        step = minimiser(system, problem, sides, self.rounds)
        free = movable & (problem.sides_at(step) == 0)
        return _without_drift(problem, x, step, self._idle(system.soft_modes(free)))

    def _idle(self, modes: Array) -> Array:
        """Leave out the soft modes that do cost energy, as a stiff part on a soft one has."""
        if not (modes.shape[1] and self._system):
            return modes
        energies, mixes = np.linalg.eigh(modes.T @ self._system.multiply(modes))
        return modes @ mixes[:, energies < self._least_energy]


def _vanishing(modes: Array, held: Array) -> Array:
    """Combine modes into those that leave the held variables in place."""
    sizes, mixes = np.linalg.eigh(modes[held].T @ modes[held])
    return modes @ mixes[:, sizes < 1e-10 / len(modes)]


def _without_drift(problem: BoxProblem, x: Vector, step: Vector, modes: Array) -> Vector:
    """A motion that neither costs nor gains energy is driven by round-off alone: take it out."""
    if modes.shape[1]:
        free = problem.sides_at(step) == 0
        modes = modes * free[:, None]
        noise = _NEUTRAL * np.linalg.norm(x + step) + 1e-10 * np.linalg.norm(problem.g)
        if np.linalg.norm(problem.g @ modes) <= noise:
            steady = step - modes @ (step @ modes)
            if ((problem.below <= steady) & (steady <= problem.above)).all():
                return steady
    return step.clip(problem.below, problem.above)
