"""Sums, maxima and tall matrices for the box solvers, whose vectors may be spread over ranks."""

import math

import numpy as np
from scipy import linalg

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.parallel.team import Team


class Reductions:
    """Each rank of the team passes its own rows, perhaps none, and all get the same answer."""

    def __init__(self, team: Team) -> None:
        self.team = team

    def dot(self, first: Vector, second: Vector) -> np.float64:
        """Return an inner product."""
        return np.float64(self.team.sum(first @ second)[0])

    def norm(self, vector: Vector) -> np.float64:
        """Return the 2-norm."""
        return np.float64(np.sqrt(self.dot(vector, vector)))

    def count(self, marked: Array) -> int:
        """Count the entries that are not zero."""
        return int(self.team.sum(np.count_nonzero(marked))[0])

    def any(self, marked: Mask) -> bool:
        """Say whether any entry is set."""
        return self.count(marked) > 0

    def largest(self, values: Vector) -> np.float64:
        """Return the largest entry, but at least zero. A NaN among them gives NaN."""
        own = np.float64(values.max(initial=0.0))
        if self.team.size == 1:
            return own
        # MPI leaves open what the maximum of a NaN is, so that ranks might disagree on it.
        pair = np.array([0.0, 1.0] if math.isnan(own) else [own, 0.0])
        value, undefined = self.team.reduce(pair, np.maximum)
        return np.float64(math.nan if undefined else value)

    def inner(self, first: Array, second: Array) -> Array:
        """Return firstᵀ·second, for columns of shapes (n, j) and (n, k), or for a vector first."""
        return self.team.reduce(first.T @ second)

    def orthonormal(self, columns: Array) -> Array:
        """Return Q of the columns' QR factorisation. The ranks' R factors are factorised again."""
        if self.team.size == 1:
            return np.asarray(linalg.qr(columns, mode="economic", check_finite=False)[0])
        q, r = np.linalg.qr(columns)
        first = self.team.sum_before(len(r))
        return q @ np.linalg.qr(self.team.joined(r))[0][first : first + len(r)]


# For a small matrix that each rank holds whole.
ALONE = Reductions(Team())
