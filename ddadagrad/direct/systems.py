"""Dense and sparse matrices, with the factorisations that the box solvers ask for."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import linalg

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.direct.box_qp import Solve
from ddadagrad.direct.factorisation import Factor, Factorisation
from ddadagrad.direct.reductions import ALONE, Reductions

# These multiples of the identity are added to the unit diagonal in turn, until a factor exists.
# The first ones outweigh round-off where B is singular: truncation can make columns of P dependent,
# and a body can float. The others are for a Hessian that is indefinite.
_SINGULAR_SHIFTS = (2e-15, 1e-13, 1e-10)
_INDEFINITE_SHIFTS = (1e-8, 1e-6, 1e-4, 1e-2, 1.0, 1e3)
_SHIFTS = _SINGULAR_SHIFTS + _INDEFINITE_SHIFTS
# A shift damps every mode that is softer than itself, and the bending or rolling of rubber is many
# orders softer than the diagonal. So one of the latter shifts is bisected so many times.
_BISECTIONS = 2
# It is then multiplied by this, since a matrix that is only just definite gives a huge step.
_MARGIN = 1.5
# A mode is soft if its Rayleigh quotient is below _SOFT_MODE, which is round-off beside the unit
# diagonal. Such a mode leaves a tiny pivot, so none is sought if all pivots exceed _SOFT_PIVOT.
_SOFT_MODE, _SOFT_PIVOT = 1e-13, 1e-6
# The search starts with enough random vectors for one loose body's six rigid motions, and takes
# more, up to a limit, while all of them turn out soft.
_PROBES, _MOST_PROBES = 8, 128

Made = TypeVar("Made")


class IndefiniteError(ArithmeticError):
    """No shift makes the matrix positive definite."""


def _with_least_shift(
    attempt: Callable[[float], Made | None], shifts: Sequence[float]
) -> tuple[Made, float]:
    """Return a factor and its shift. An `attempt` that fails may spoil the earlier factors."""
    for shift in shifts:
        if (factor := attempt(shift)) is not None:
            break
    else:
        raise IndefiniteError
    if shift in _SINGULAR_SHIFTS:
        return factor, shift
    too_small = _SHIFTS[_SHIFTS.index(shift) - 1]
    del factor  # two factors at once might not fit in memory
    for _ in range(_BISECTIONS):
        middle = math.sqrt(too_small * shift)
        too_small, shift = (middle, shift) if attempt(middle) is None else (too_small, middle)
    if (factor := attempt(_MARGIN * shift)) is None:
        raise IndefiniteError
    return factor, _MARGIN * shift


class DenseSystem:
    """A small matrix, as an array that this rank holds whole."""

    across = ALONE

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def multiply(self, x: Vector) -> Vector:
        """Return Bx."""
        return self.matrix @ x

    def solver(self, free: Mask, extra: Vector | None = None) -> Solve:
        """Factorise among the free variables."""
        at = np.flatnonzero(free)
        if not len(at):
            return np.zeros_like

        def attempt(shift: float) -> Array | None:
            among = self.matrix.take(at, axis=0).take(at, axis=1)
            among.flat[:: len(at) + 1] += shift if extra is None else shift + extra[at]
            factor, failed = linalg.lapack.dpotrf(among.T, overwrite_a=True, clean=False)
            return None if failed else factor

        factor, _ = _with_least_shift(attempt, _SHIFTS)

        def solve(right: Vector) -> Vector:
            x = np.zeros(len(right))
            x[at] = linalg.lapack.dpotrs(factor, right[at])[0]
            return x

        return solve


class SparseSystem:
    """A factorisation's matrix in variables that are multiplied by `scale`, so its diagonal is one.

    Vectors have this rank's `size` variables, and the factorisation's team calls each method.
    """

    def __init__(self, factorisation: Factorisation, diagonal: Vector, across: Reductions) -> None:
        self._factorisation, self.across, self.size = factorisation, across, len(diagonal)
        # A variable with a zero diagonal is coupled to nothing, as where truncation empties a row.
        self.stiff = diagonal != 0
        self.scale = np.sqrt(np.where(self.stiff, abs(diagonal), 1.0))
        # The last factor, with the free variables and the added diagonal that it was made for.
        self._factored: tuple[Mask, Vector, Factor] | None = None
        self._shift, self.factorisations = 0.0, 0
        # The variables among which B is known to be indefinite, which spares the small shifts.
        self._indefinite: Mask | None = None

    @cached_property
    def _product(self) -> Callable[[Array], Array]:
        return self._factorisation.product(1 / self.scale)

    def multiply(self, x: Array) -> Array:
        """Return Bx, for a vector or for columns."""
        return self._product(x)

    def factor(
        self, free: Mask, extra: Vector | None = None, shifts: Sequence[float] = _SHIFTS
    ) -> Factor:
        """Factorise B + diag(extra) among the free variables, with the identity for the others.

        The last factor is kept, and returned again for the same variables and diagonal.
        """
        added = np.where(free, 0.0, 1.0) + (0.0 if extra is None else extra)
        if self._factored:
            was_free, was_added, kept = self._factored
            if not self.across.any((free != was_free) | (added != was_added)):
                return kept
            del kept  # two factors at once might not fit in memory
            self._factored = None
        known = self._indefinite
        if known is not None and not self.across.any((free != known) | (added != ~known)):
            shifts = [shift for shift in shifts if shift not in _SINGULAR_SHIFTS]

        def attempt(shift: float) -> Factor | None:
            factor = self._factorisation.factor(free / self.scale, added, shift)
            self.factorisations += 1
            return factor if factor.definite else None

        factor, self._shift = _with_least_shift(attempt, shifts)
        self._factored = free, added, factor
        return factor

    def is_convex(self, free: Mask) -> bool:
        """Say whether B has no negative curvature among some variables, but for round-off."""
        try:
            self.factor(free, shifts=_SINGULAR_SHIFTS)
        except IndefiniteError:
            self._indefinite = free
            return False
        return self._shift in _SINGULAR_SHIFTS

    def regular_variables(self) -> Mask | None:
        """Return the last factor's free variables, if B is regular among them without help."""
        if self._factored is None:
            return None
        free, added, _ = self._factored
        helped = self.across.any(added[free] != 0) or self._shift > _SHIFTS[0]
        return None if helped or self.soft_modes(free).shape[1] else free

    def substitute(self, right: Vector) -> Vector:
        """Solve with the last factor."""
        assert self._factored is not None
        return self._factored[2].solve(right)

    def solver(self, free: Mask, extra: Vector | None = None) -> Solve:
        """Factorise among the free variables. The solver holds no factor, to spare memory."""
        self.factor(free, extra)
        return lambda right: self.factor(free, extra).solve(right * free)

    def inverse_columns(self, free: Mask, extra: Vector, variables: Array) -> Array:
        """Return some columns of the inverse of `factor`. See `Factorisation.inverse_columns`."""
        return self._factorisation.inverse_columns(self.factor(free, extra), self.size, variables)

    def soft_modes(self, free: Mask, extra: Vector | None = None) -> Array:
        """Return orthonormal columns that cost next to no energy, by inverse iteration."""
        factor, count, across = self.factor(free, extra), _PROBES, self.across
        free_count = across.count(free)
        if factor.least_pivot > _SOFT_PIVOT or not free_count:
            return np.empty((self.size, 0))
        while True:
            count = min(count, free_count)
            draws = np.random.default_rng(across.team.rank).standard_normal((self.size, count))
            modes = draws * free[:, None]
            for _ in range(2):
                modes = across.orthonormal(factor.solve(modes))
            energies, mixes = np.linalg.eigh(across.inner(modes, self.multiply(modes)))
            soft = abs(energies) < _SOFT_MODE
            if not soft.all() or count >= min(_MOST_PROBES, free_count):
                return modes @ mixes[:, soft] * free[:, None]
            count *= 4
