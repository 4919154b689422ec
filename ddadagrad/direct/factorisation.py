"""What the direct step asks of a sparse factorisation."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.cholesky import CostEstimate
from ddadagrad.sparse.matrix import BlockMatrix


class Factor(Protocol):
    """A Cholesky factor. Its attributes are equal on all ranks that hold it."""

    # Whether all pivots are positive. If not, the factor is of no use.
    definite: bool
    # The least pivot of LDLᵀ, or zero if that is not known.
    least_pivot: float

    def solve(self, right: Array) -> Array:
        """Solve for a vector of shape (n,), or for columns of shape (n, k).

        No column's result may depend on the other columns, beyond round-off.
        """


class Factorisation(Protocol):
    """A symmetric matrix B on one level's graph and `Layout`, and the means to factorise it.

    It spreads the variables over the ranks of `team` in any way that suits it, with no ghosts. This
    rank then has n of them, and the box solvers work on vectors of that length.

    All ranks of the layout call the first three methods together, and those of `team` the others.
    """

    # The busiest rank's work, and the mean memory in `team`. It is equal on all the layout's ranks.
    cost: CostEstimate
    # The ranks that hold the factor, or None on a rank that holds none of it.
    team: Team | None

    def set_matrix(self, matrix: BlockMatrix) -> bool:
        """Take B's values, and tell the ranks of `team` whether they differ from the last ones."""

    def from_layout(self, *vectors: Vector) -> Array:
        """Convert k vectors of length `layout.size` to an array of shape (k, n)."""

    def to_layout(self, vector: Vector) -> Vector:
        """Convert a vector of length n to one of length `layout.size`, with its ghosts."""

    def diagonal(self) -> Vector | None:
        """Return B's diagonal, or None on all ranks if any entry of B is not finite."""

    def product(self, scaling: Vector) -> Callable[[Array], Array]:
        """Return the product of SBS with a vector or with columns, where S = diag(scaling)."""

    def factor(self, scaling: Vector, added: Vector, shift: float) -> Factor:
        """Factorise SBS + diag(added) + shift·I. Earlier factors need not stay valid."""

    def inverse_columns(self, factor: Factor, size: int, variables: Array) -> Array:
        """Return k columns of the last factor's inverse, with shape (n, k), where n is `size`.

        `variables` has shape (k,). It gives each column's place among this rank's variables, and
        −1 if it is another rank's. This default ignores that the right-hand sides are sparse.
        """
        loads, own = np.zeros((size, len(variables))), np.flatnonzero(variables >= 0)
        loads[variables[own], own] = 1.0
        return factor.solve(loads)

    def release(self) -> None:
        """Free what the ranks must free together. All of the layout's call this, as the last."""
        return
