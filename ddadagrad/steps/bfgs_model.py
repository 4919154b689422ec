"""The limited-memory BFGS matrix B, and steps that lower its quadratic model within a box."""

import numpy as np
from scipy.linalg import lapack

from ddadagrad.arrays import Array, Box, Vector
from ddadagrad.jit import kernel
from ddadagrad.parallel.team import Team
from ddadagrad.steps.pairs import Pairs

# The model is minimised on at most this many faces of the box, each with a backtracking search of
# at most this many halvings.
_FACES, _HALVINGS = 4, 30


@kernel
def _project(
    step: Vector, direction: Vector, box: Box, base: Vector, trial: Vector, move: Vector
) -> tuple[float, float, float]:
    """Write the end and the move of a clipped step. Sum base·move, move² and those clipped."""
    slope = square = clipped = 0.0
    below, above = box
    for i in range(len(step)):
        wanted = step[i] + direction[i]
        trial[i] = min(max(wanted, below[i]), above[i])
        move[i] = trial[i] - step[i]
        slope += base[i] * move[i]
        square += move[i] * move[i]
        clipped += trial[i] != wanted
    return slope, square, clipped


class BfgsModel:
    """B = θ(I − WM⁻¹Wᵀ) among some variables, in the compact form of Byrd, Nocedal and Schnabel.

    W has the pairs' columns, with the changes divided by θ. Vectors have an entry for each of the
    `variables`. All ranks call each method.
    """

    def __init__(self, pairs: Pairs, theta: float, variables: Array, team: Team) -> None:
        self._pairs, self._theta, self._variables, self._team = pairs, theta, variables, team
        self._factors = np.ones(2 * len(pairs))
        self._factors[1::2] = 1 / theta
        ages, products = pairs.ages, pairs.products
        later = np.where(ages[:, None] < ages, products[::2, 1::2], 0.0) / theta
        self._middle = middle = np.empty_like(products)
        middle[::2, ::2] = products[::2, ::2]
        middle[::2, 1::2], middle[1::2, ::2] = later, later.T
        middle[1::2, 1::2] = np.diag(-pairs.curvatures / theta)

    def _reduced(self, vector: Vector) -> Vector:
        return self._factors * self._pairs.times(self._variables, vector)

    def _expanded(self, inner: Vector) -> Vector:
        return self._pairs.combined(self._variables, self._factors * inner)

    def multiply(self, step: Vector) -> Vector:
        """Return B·step."""
        return self._theta * (step - self._expanded(_solve(self._middle, self._reduced(step))))

    def _newton(self, step: Vector, box: Box, base: Vector, inner: Vector) -> Vector:
        """Minimise on the face that a step has reached, by Sherman, Morrison and Woodbury."""
        free, marked = (box[0] < step) & (step < box[1]), np.zeros(len(self._pairs.free), bool)
        marked[self._variables] = free
        self._pairs.set_free(marked)
        on_face = self._pairs.free_products * self._factors * self._factors[:, None]
        slope = self._reduced(base * free) + on_face @ inner
        inner = inner + _solve(self._middle - on_face, slope)
        return (base + self._expanded(inner)) * free / -self._theta

    def step(self, g: Vector, box: Box) -> Vector:
        """Go to the Cauchy point, and from there by Newton's steps on the faces that it reaches.

        The model's gradient at the step is kept as base + W·inner, which saves passes over W.
        """
        theta, base, inner = self._theta, g, np.zeros(len(self._factors))
        step, trial, move = np.zeros((3, len(g)))
        direction = g / -theta
        for face in range(_FACES):
            if face:
                direction = self._newton(step, box, base, inner)
            for _ in range(_HALVINGS):
                sums = _project(step, direction, box, base, trial, move)
                descent, square, clipped = self._team.sum(*sums)
                if face and not clipped and self._team.sum(g @ trial)[0] < 0:
                    return trial
                reduced = self._reduced(move)
                descent, solved = descent + float(inner @ reduced), _solve(self._middle, reduced)
                if descent < 0 and theta * (square - reduced @ solved) / 2 <= -0.99 * descent:
                    break
                direction = direction / 2
            else:
                break
            step, trial = trial, step
            base, inner = base + theta * move, inner - theta * solved
        return step


def _solve(matrix: Array, right: Vector) -> Vector:
    """Return zeros if the matrix is singular. NumPy's checks would take longer than the solve."""
    if not len(right):
        return right
    *_, solution, singular = lapack.dgesv(matrix, right)
    return np.zeros(len(right)) if singular else solution
