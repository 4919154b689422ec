"""A quasi-Newton step that uses coarse levels, where no level has a matrix.

BFGS updates begin from an additive multilevel preconditioner, as Bramble, Pasciak and Xu's, in
place of a multiple of the identity. It needs only the transfers and one curvature for each level.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from ddadagrad.arrays import Array, Box, Mask, SciPyMatrix, Vector
from ddadagrad.core.level import Level
from ddadagrad.core.state import State
from ddadagrad.steps.pairs import Pairs
from ddadagrad.steps.quasi_newton import QuasiNewtonStep, StepSettings

# A coarse variable is left out if more than this share of its basis function is held by bounds.
_MOST_HELD = 0.3
# A level helps if the curvature along its basis functions is this many times below that of the
# level above. Where it is not, as for a smoothing operator, the plain step does better.
_SOFTER = 1.5
# If the levels stop getting softer before this ratio to the finest, the problem needs none of them.
_SOFTEST = 20.0
# A pair tells of the free variables' Hessian if at most this share of its square move is on others.
_MOST_ELSEWHERE = 1e-4
_HALVINGS = 30


class MultilevelBfgsStep(QuasiNewtonStep):
    """`transfers` are the prolongations, finest first. The level's rank holds all its variables."""

    def __init__(
        self, level: Level, settings: StepSettings, transfers: Sequence[SciPyMatrix]
    ) -> None:
        super().__init__(level, settings)
        self._transfers, self._restrictions = transfers, [each.T.tocsr() for each in transfers]
        self._column_sums = [each.sum(axis=1) for each in self._restrictions]
        # The preconditioner's factor on each level that helps, from the finest down.
        self._level_weights: list[float] = []

    @property
    def _uses_levels(self) -> bool:
        return len(self._level_weights) > 1

    def _add_pair(self, pair: Array, *, conjugate: bool) -> None:
        """Conjugate pairs would keep old moves of variables that bounds now hold."""
        super()._add_pair(pair, conjugate=conjugate and not self._uses_levels)

    def _unheld(self, free: Mask) -> list[Mask]:
        """Mark on each level the variables that take part, given those of the finest."""
        masks = [free]
        for restriction, sums in zip(self._restrictions, self._column_sums, strict=True):
            masks.append(restriction @ ~masks[-1] <= _MOST_HELD * sums)
        return masks

    def _coarse_units(self) -> list[Vector]:
        """Return each level's units. The stiffest fine variables decide a coarse one's."""
        units = [self._scale]
        for restriction, sums in zip(self._restrictions, self._column_sums, strict=True):
            stiffness = restriction @ units[-1] ** -2
            units.append(np.where(sums > 0, np.sqrt(sums / stiffness), 1.0))
        return units

    def _prolonged(self, vector: Vector, depth: int, masks: list[Mask]) -> Vector:
        for index in range(depth - 1, -1, -1):
            vector = self._transfers[index] @ (vector * masks[index + 1])
        return vector * masks[0]

    def _change_units(self, scale: Vector) -> None:
        """Measure the levels' curvatures too, by a random probe on each."""
        super()._change_units(scale)
        level, random = self.level, np.random.default_rng(self._steps)
        masks, units = self._unheld(level.lower < level.upper), self._coarse_units()
        # The probes start a little inside the box, since clipping would make a smooth one rough.
        length = float(np.median((self._perturbation / scale)[masks[0]])) if masks[0].any() else 0
        room = np.minimum(2 * length * scale, (level.upper - level.lower) / 2)
        base = np.clip(level.x, level.lower + room, level.upper - room)
        at_base, probed = np.empty((2, len(scale)))
        if np.array_equal(base, level.x):
            at_base = level.gradient()
        else:
            level.evaluate(base, at_base)
        self._level_weights = []
        curvatures: list[float] = []
        for depth, unit in enumerate(units):
            signs = random.choice([-length, length], len(unit))
            end = base + self._prolonged(signs * unit, depth, masks)
            end = np.clip(end, level.lower, level.upper)
            level.evaluate(end, probed)
            move = end - base
            curvature = move @ (probed - at_base) / np.sum((move / scale) ** 2)
            if not (curvature > 0 and (depth == 0 or _SOFTER * curvature < curvatures[-1])):
                break
            # A smooth function gets 1 / curvature in all from this level and those above it.
            share = 1 / curvature - (1 / curvatures[-1] if curvatures else 0.0)
            gain = np.sum((self._prolonged(unit, depth, masks) / scale) ** 2) / masks[depth].sum()
            self._level_weights.append(float(share / gain))
            curvatures.append(float(curvature))
        if (
            curvatures
            and _SOFTEST * curvatures[-1] > curvatures[0]
            and len(curvatures) < len(units)
        ):
            self._level_weights = []

    def _preconditioner(self, variables: Array, free: Mask) -> Callable[[Vector], Vector]:
        """Return it as a function of vectors on some variables, in the step's units."""
        masks, scale = self._unheld(free), self._scale[variables]
        levels = zip(self._level_weights, self._coarse_units(), strict=False)
        diagonals = [weight * unit**2 for weight, unit in levels]

        def on_level(force: Vector, depth: int) -> Vector:
            force = force * masks[depth]
            move = diagonals[depth] * force
            if depth + 1 < len(diagonals):
                below = on_level(self._restrictions[depth] @ force, depth + 1)
                move += self._transfers[depth] @ below * masks[depth]
            return move

        def precondition(force: Vector) -> Vector:
            whole = np.zeros(len(free))
            whole[variables] = force / scale
            return on_level(whole, 0)[variables] / scale

        return precondition

    def _scaled_step(self, variables: Array, g: Vector, box: Box) -> Vector:
        """Take a projected two-metric step. Those that a plain step takes to a bound go there."""
        if not self._uses_levels:
            return super()._scaled_step(variables, g, box)
        level, cauchy = self.level, -self._level_weights[0] * g
        reached = level.x[variables] + cauchy * self._scale[variables]
        is_free = (level.lower[variables] < reached) & (reached < level.upper[variables])
        free = np.zeros(len(level.x), bool)
        free[variables] = is_free
        self._pairs.set_free(free)
        precondition = self._preconditioner(variables[is_free], free)
        direction = cauchy.copy()
        direction[is_free] = -_two_loops(self._pairs, variables[is_free], g[is_free], precondition)
        for _ in range(_HALVINGS):
            step = np.clip(direction, *box)
            if g @ step < 0:
                return step
            direction /= 2
        return np.clip(cauchy, *box)

    def dump(self, state: State) -> None:
        """Add the levels' weights too."""
        super().dump(state)
        state.facts["level_weights"] = self._level_weights

    def load(self, state: State) -> None:
        """Take them back."""
        super().load(state)
        self._level_weights = state.facts.get("level_weights", [])


def _two_loops(
    pairs: Pairs, variables: Array, g: Vector, precondition: Callable[[Vector], Vector]
) -> Vector:
    """Multiply g by the inverse BFGS matrix of the free variables, by Nocedal's recursion.

    Each of its two loops is a triangular solve with the pairs' products.
    """
    cross = pairs.free_products[::2, 1::2]
    slots = np.argsort(-pairs.ages)
    elsewhere = 1 - np.diag(pairs.free_products)[::2] / np.diag(pairs.products)[::2]
    slots = slots[((elsewhere < _MOST_ELSEWHERE) & (np.diag(cross) > 0))[slots]]
    if not len(slots):
        return precondition(g)
    upper, moves, changes = cross[np.ix_(slots, slots)], 2 * slots, 2 * slots + 1

    def combination(columns: Array, factors: Vector) -> Vector:
        every = np.zeros(2 * len(pairs))
        every[columns] = factors
        return pairs.combined(variables, every)

    newest = pairs.columns[variables, changes[-1]]
    length = upper[-1, -1] / (newest @ precondition(newest))
    first = solve_triangular(upper, pairs.times(variables, g)[moves], check_finite=False)
    middle = length * precondition(g - combination(changes, first))
    left = np.diag(upper) * first - pairs.times(variables, middle)[changes]
    return middle + combination(moves, solve_triangular(upper, left, "T", check_finite=False))
