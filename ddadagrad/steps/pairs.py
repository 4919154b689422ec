"""The last moves of a quasi-Newton method, and the changes of the gradient along them.

Each new pair is made conjugate to the older ones, as far as they all agree with one symmetric
Hessian, after Vlček and Lukšan. On a quadratic, BFGS updates with such pairs keep every older
secant equation, so they converge as if each step had had an exact line search.
"""

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector, allocate
from ddadagrad.jit import kernel
from ddadagrad.parallel.team import Team

# For two pairs of one symmetric Hessian, s₁ᵀy₂ = s₂ᵀy₁. They count as such if the square of the
# difference is below this times s₁ᵀy₁·s₂ᵀy₂.
_ASYMMETRY = 1e-4
# A conjugate move must keep this share of its curvature, or it would be mostly cancellation.
_LEAST_KEPT = 1e-4


@kernel
def _add_weighted_rows(table: Array, variables: Array, weights: Vector, out: Vector) -> None:
    """Four rows at a time, so that the sums are loaded and stored less often."""
    whole = len(variables) // 4 * 4
    for k in range(0, whole, 4):
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        first, second = table[variables[k]], table[variables[k + 1]]
        third, fourth = table[variables[k + 2]], table[variables[k + 3]]
        for j in range(len(out)):
            out[j] += a * first[j] + b * second[j] + c * third[j] + d * fourth[j]
    for k in range(whole, len(variables)):
        for j in range(len(out)):
            out[j] += weights[k] * table[variables[k], j]


@kernel
def _combine(table: Array, variables: Array, factors: Vector, out: Vector) -> None:
    for k in range(len(variables)):
        row, total = table[variables[k]], 0.0
        for j in range(len(factors)):
            total += row[j] * factors[j]
        out[k] = total


@kernel
def _store(
    table: Array, live: Mask, free: Mask, pair: Array, factors: Array, column: int, sums: Array
) -> None:
    """Write a pair, less a combination of the columns, into two columns.

    Add their products with all columns to `sums`: [0] for the held variables, [1] for the free.
    """
    of_moves, of_changes = factors[0], factors[1]
    for i in range(len(table)):
        if not live[i]:
            continue
        row, move, change = table[i], pair[0, i], pair[1, i]
        for j in range(len(of_moves)):
            move -= row[j] * of_moves[j]
            change -= row[j] * of_changes[j]
        row[column], row[column + 1] = move, change
        with_move, with_change = sums[np.intp(free[i]), 0], sums[np.intp(free[i]), 1]
        for j in range(len(with_move)):
            with_move[j] += row[j] * move
            with_change[j] += row[j] * change


@kernel
def _conjugating_factors(
    products: Array, of_new: Array, curvature: float, newest_first: Array, factors: Array
) -> bool:
    """Find the multiple of each column to subtract, by Gram-Schmidt on the products alone.

    Return False if that shows a direction of negative curvature.
    """
    for slot in newest_first:
        s, y = 2 * slot, 2 * slot + 1
        own, move_by_change, change_by_move = products[s, y], of_new[0, y], of_new[1, s]
        shared = move_by_change * change_by_move / own
        symmetric = (move_by_change - change_by_move) ** 2 < _ASYMMETRY * curvature * own
        if symmetric and shared > (1 + _LEAST_KEPT) * curvature:
            return False
        if symmetric and 0 < shared < (1 - _LEAST_KEPT) * curvature:
            factors[0, s], factors[1, y] = move_by_change / own, change_by_move / own
            curvature -= shared
            for column in range(of_new.shape[1]):
                of_new[0, column] -= factors[0, s] * products[s, column]
                of_new[1, column] -= factors[1, y] * products[y, column]
    return True


class Pairs:
    """A ring of pairs, with a row for each of this rank's own variables.

    So work on a few `variables`, as where most lie on their bounds, reads only their rows. All
    ranks call each method.

    Attributes:
        count: the pairs that were added. The newest has overwritten the oldest in its *slot*.
        plain_left: so many more pairs are stored as they come. Conjugate ones mislead where the
            function is not convex, so none are made until the ring has turned once since then.
        free: the variables over which `free_products` are summed.
    """

    def __init__(self, capacity: int, size: int, team: Team) -> None:
        self._capacity, self._team = capacity, team
        self._table = allocate(size * 2 * capacity, zeroed=True).reshape(size, 2 * capacity)
        self._products, self._free_products = np.zeros((2, 2 * capacity, 2 * capacity))
        # For each variable, the further pairs after which its row will hold nothing but zeros.
        self._lives = np.zeros(size, np.int16)
        self.count, self.plain_left, self.free = 0, 0, np.ones(size, bool)

    def __len__(self) -> int:
        return min(self.count, self._capacity)

    @property
    def columns(self) -> Array:
        """Each slot's move s, whose length is about one, and then its change y."""
        return self._table[:, : 2 * len(self)]

    @property
    def products(self) -> Array:
        """The inner products of the columns."""
        return self._products[: 2 * len(self), : 2 * len(self)]

    @property
    def free_products(self) -> Array:
        """The same, over the free variables."""
        return self._free_products[: 2 * len(self), : 2 * len(self)]

    @property
    def ages(self) -> Array:
        """For each slot, how many pairs came after its own."""
        return (self.count - 1 - np.arange(len(self))) % self._capacity

    @property
    def curvatures(self) -> Vector:
        """For each slot, sᵀy."""
        return np.diagonal(self.products, 1)[::2]

    def times(self, variables: Array, values: Vector) -> Vector:
        """Return the columns' products with a vector that is zero but for some variables."""
        out = np.zeros(2 * len(self))
        _add_weighted_rows(self._table, variables, values, out)
        return self._team.reduce(out)

    def combined(self, variables: Array, factors: Vector) -> Vector:
        """Return a combination of the columns, at some variables."""
        _combine(self._table, variables, factors, out := np.empty(len(variables)))
        return out

    def add(self, pair: Array, *, conjugate: bool) -> None:
        """Store a move of length one and its change, given as two rows."""
        changing, factors = (pair[0] != 0) | (pair[1] != 0), np.zeros((2, 2 * len(self)))
        self.plain_left = max(self.plain_left - 1, 0) if conjugate else self._capacity
        if not self.plain_left:
            pair, factors = self._conjugation(pair, np.flatnonzero(changing))
        live = changing | (self._lives > 0)
        self._lives -= live
        self._lives[live if factors.any() else changing] = self._capacity
        column, self.count = 2 * (self.count % self._capacity), self.count + 1
        sums = np.zeros((2, 2, 2 * len(self)))
        _store(self._table, live, self.free, pair, factors, column, sums)
        held, free = self._team.reduce(sums)
        for products, new in (self.products, held + free), (self.free_products, free):
            products[:, column : column + 2], products[column : column + 2] = new.T, new

    def _conjugation(self, pair: Array, changing: Array) -> tuple[Array, Array]:
        """Return the pair and the factors to subtract, scaled so that the move has length one."""
        move, change = pair.take(changing, axis=1)
        of_new = np.array([self.times(changing, move), self.times(changing, change)])
        factors, (curvature,) = np.zeros_like(of_new), self._team.sum(move @ change)
        order = self.ages.argsort()
        if not _conjugating_factors(self._products, of_new.copy(), curvature, order, factors):
            self.plain_left = self._capacity
            return pair, 0 * factors
        square = 1 + factors[0] @ (self.products @ factors[0] - 2 * of_new[0])
        length = np.sqrt(max(square, _LEAST_KEPT**2))
        return pair / length, factors / length

    def set_free(self, free: Mask) -> None:
        """Sum `free_products` over other variables. Few change from step to step."""
        changed = np.flatnonzero(free != self.free)
        if self._team.sum(len(changed))[0]:
            rows = self.columns[changed]
            signs = np.where(free[changed], 1.0, -1.0)
            self.free_products[:] += self._team.reduce(signs * rows.T @ rows)
            self.free = free

    def restore(self, moves: Array, changes: Array) -> None:
        """Put a row of each into the slots in use. The caller sets the products to match."""
        self.columns[:, ::2], self.columns[:, 1::2] = moves.T, changes.T
        self._lives.fill(self._capacity)

    def replace(self, moves: Array, changes: Array) -> None:
        """Do as `restore` does with pairs of any length, and compute their products."""
        lengths = np.sqrt(self._team.reduce((moves * moves).sum(axis=1)))[:, None]
        self.restore(moves / lengths, changes / lengths)
        self.products[:] = self.free_products[:] = self._team.reduce(self.columns.T @ self.columns)
        self.free = np.ones(len(self.free), bool)
