"""A start by nested iteration on a caller's coarse gradients."""

import numpy as np

from ddadagrad.algebraic.callables import typical_size
from ddadagrad.arrays import Array, SciPyMatrix, Vector
from ddadagrad.core.box import start_at
from ddadagrad.core.level import Level
from ddadagrad.core.model import Model
from ddadagrad.methods.quasi_newton import QuasiNewton
from ddadagrad.solver import rough
from ddadagrad.solver.run import Run
from ddadagrad.subspaces.hierarchy import Hierarchy

# Each coarse problem is solved until its criticality has fallen so far, in at most so many steps.
_REDUCTION, _STEPS = 1e-3, 20
# A coarse model whose curvature is off by more than this factor is taken to be in other units, as
# when finite differences leave out the cells' volume. A smaller factor is only its discretisation.
_OTHER_UNITS = 1.7


class _Corrected(Model):
    """A coarse model, tau-corrected to have the gradient `force` at the point x."""

    def __init__(self, model: Model, x: Vector, force: Vector) -> None:
        self.model, self.epsilon, self.factor = model, model.epsilon, 1.0
        self._force, self._at_start = force, np.empty(len(x))
        model.gradient(x, self._at_start)

    def gradient(self, x: Array, out: Array) -> None:
        self.model.gradient(x, out)
        out[:] = self._force + self.factor * (out - self._at_start)


def coarse_start(hierarchy: Hierarchy, x: Vector | None) -> bool:
    """Solve roughly on each coarse level, from the coarsest up. Keep the result if it is lower."""
    top, method = hierarchy.top, hierarchy.method
    assert isinstance(method, QuasiNewton)
    if method.gradient_noise or not np.isfinite(top.gradient()).all():
        return False
    levels = [top]
    for depth, transfer in enumerate(method.transfers, start=1):
        levels.append(_level_below(hierarchy, depth, levels[-1], transfer))
        _match_scales(levels[-2], levels[-1], transfer)
    change = np.zeros(len(levels[-1].x))
    for depth in range(len(levels) - 1, 0, -1):
        level, below = levels[depth], method.with_transfers(method.transfers[depth:])
        start = level.x.copy()
        level.schedule = below.top_schedule(level, None, None)
        rough.move_to(level, start + change, only_downhill=True)
        Run.begin(level, below, None, _REDUCTION).finish(_STEPS)
        change = method.transfers[depth - 1] @ (level.x - start)
    rough.move_to(top, top.x + change, only_downhill=True)
    return True


def _level_below(hierarchy: Hierarchy, depth: int, fine: Level, transfer: SciPyMatrix) -> Level:
    """A coarse variable takes the value and the bounds of the fine one that it moves most."""
    nearest, tally = transfer.argmax(axis=0), hierarchy.work.levels[depth]
    force = np.where(fine.lower < fine.upper, fine.gradient(), 0.0) @ transfer
    model = _Corrected(hierarchy.source.pose(depth).model, fine.x[nearest], force)
    tally.evaluations += 1
    level = Level(hierarchy.source.grids[depth].layout, model, tally, scaled=True)
    level.lower, level.upper = fine.lower[nearest], fine.upper[nearest]
    start_at(level, fine.x[nearest])
    level.g[:], level.evaluated = force, True
    return level


def _match_scales(fine: Level, coarse: Level, transfer: SciPyMatrix) -> None:
    """Compare the two levels' curvatures along a smooth move, and rescale the coarse model."""
    length = fine.model.epsilon ** (1 / 3) * typical_size(fine.x, fine.lower, fine.upper)
    upward = np.count_nonzero(fine.upper - fine.x < length) <= np.count_nonzero(
        fine.x - fine.lower < length
    )
    wanted = coarse.x + (length if upward else -length)
    move, works = np.clip(wanted, coarse.lower, coarse.upper) - coarse.x, []
    for level, step in (fine, transfer @ move), (coarse, move):
        end, probed = np.clip(level.x + step, level.lower, level.upper), np.empty(len(step))
        level.evaluate(end, probed)
        works.append(float((end - level.x) @ (probed - level.gradient())))
    if min(works) > 0 and max(works) > _OTHER_UNITS * min(works):
        assert isinstance(coarse.model, _Corrected)
        coarse.model.factor = works[0] / works[1]
