"""The top-level loop: cycles of the recursion until a status."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ddadagrad.arrays import Vector, copied
from ddadagrad.core.box import Criticality, catch_up, criticality
from ddadagrad.core.level import Level
from ddadagrad.core.recursion import run_cycle, smooth
from ddadagrad.core.weights import first_weight
from ddadagrad.methods.settings import Settings
from ddadagrad.methods.stopping import StoppingTest, follows_round_off
from ddadagrad.steps.secant import SecantMemory

_FEW_CYCLES, _FORESIGHT = 12, 10

Observer = Callable[["Run", Criticality], str | None]


@dataclass
class Run:
    """What a run carries from one cycle to the next, besides its level's iterate and weights."""

    level: Level
    settings: Settings
    stopping: StoppingTest
    memory: SecantMemory | None
    cycle: int = 0
    curvature_age: int = 0
    shortened: bool = False
    # Where B was last renewed, if a checkpoint will need to know.
    curved_at: Vector | None = None
    measures: list[Criticality] = field(default_factory=list)
    # This rank's share of the square of the last cycle's move.
    moved: float = math.inf
    # Is told how many more cycles seem needed, and says whether it has made them stronger.
    adapt: Callable[[float], bool] | None = None

    @classmethod
    def begin(
        cls,
        level: Level,
        settings: Settings,
        tol: float | None,
        rtol: float | None,
        cold_start: Vector | None = None,
    ) -> "Run":
        """Start at the level's iterate. `rtol` refers to `cold_start`, or else to that iterate."""
        level.scaling.fill(1.0)
        level.gradient()
        curved_at = _refresh_curvature(level, settings)
        reference = measure(level)
        level.weights.fill(first_weight(settings.varsigma, reference.plain, level.layout.total))
        level.unit = (reference.scaled**2 or 1.0) if settings.scaled else 1.0
        if cold_start is not None:
            (gradient,) = level.scratch(1)
            level.evaluate(cold_start, gradient)
            cold = criticality(level, cold_start, gradient)
            reference = cold if math.isfinite(cold.plain) and cold.scaled > 0 else reference
        if tol is None and rtol is None:
            reference = reference.at_least(1e-6)
        stopping = StoppingTest.of(level, settings, tol, rtol, reference)
        return cls(
            level,
            settings,
            stopping,
            secant_memory(level, settings, reference),
            curved_at=curved_at,
        )

    def finish(self, max_cycles: int, observer: Observer | None = None) -> str:
        """Cycle until there is a status, and return it. A observer may give one too."""
        level = self.level
        earlier = copied(level.x[: level.layout.owned])
        while True:
            now = criticality(level, level.x, exact_gradient(level), self.moved)
            self.measures = [*self.measures[-9:], now]
            request = observer(self, now) if observer else None
            status = self.stopping.status(self.measures) or request
            if (
                status in (None, "stalled")
                and self.stopping.runs_away(self.measures)
                and _falls_for_ever(level)
            ):
                status = "unbounded"
            if status or self.cycle >= max_cycles:
                return status or "max_cycles"
            self._reconsider()
            self._advance()
            self.moved = catch_up(earlier, level.x)

    def _reconsider(self) -> None:
        """Offer a forecast, once enough cycles of one kind have run to make one."""
        recent = self.measures
        informed = len(recent) > 3 and all(now.move < math.inf for now in recent[-3:])
        if self.adapt and informed and not self.level.stiffening:
            cycles = self.stopping.cycles_left(recent)
            if self.cycle < _FEW_CYCLES:  # while the active set moves, the rate says little
                cycles = min(cycles, _FORESIGHT * self.cycle)
            if cycles > _FEW_CYCLES and self.adapt(cycles):
                self.measures = [recent[-1]._replace(move=math.inf)]

    def _advance(self) -> None:
        if self._adjust_stiffening() or self._curvature_is_stale():
            self.curved_at = _refresh_curvature(self.level, self.settings)
            self.curvature_age = 0
        if self.memory:
            self.memory.open_pair(self.level)
        may_linearise = not self.shortened and not self.level.stiffening
        level, settings = self.level, self.settings
        polish = settings.step == "chebyshev" and not self.stopping.by_error
        polish = polish and follows_round_off(self.measures)
        self.shortened = (
            smooth(level, settings) if polish else run_cycle(level, settings, may_linearise)
        )
        if self.memory:
            # After a direct step, a gradient at round-off gives secants that are all noise.
            exact = level.factorised and self.stopping.is_noise(measure(level))
            self.memory.close_pair(level, with_step=not (polish or exact))
        self.cycle += 1
        self.curvature_age += 1

    def _adjust_stiffening(self) -> bool:
        """Stiffen after an overshoot, then relax by degrees; say whether B must follow."""
        level, before = self.level, self.level.stiffening
        if level.curvature is None or level.curvature.constant or self.cycle == 0:
            return False
        unguarded = not self.settings.guard  # then an overshoot would go unseen
        level.stiffening = (
            1.0 if self.shortened or unguarded else before / 3 if before > 0.05 else 0.0
        )
        return level.stiffening != before

    def _curvature_is_stale(self) -> bool:
        """B is dear: check it after the first cycle and on slow progress; renew it if it fails."""
        curvature = self.level.curvature
        if curvature is None or curvature.constant or self.curvature_age == 0:
            return False
        slow = self.measures[-1].scaled > 0.6 * self.measures[-2:][0].scaled
        doubted = self.cycle == 1 or (slow and self.curvature_age >= 2)
        return self.shortened or (doubted and not self._curvature_fits())

    def _curvature_fits(self) -> bool:
        """Say whether B foresees the last cycle's change of gradient to within a tenth."""
        level, owned = self.level, self.level.layout.owned
        if not self.memory or not self.settings.scaled:
            return False
        move, miss = level.scratch(2)
        self.memory.write_latest(move, miss)
        change = miss[:owned] @ miss[:owned]
        level.matrix.multiply(move, miss, miss, -1.0)
        missed, changed = level.layout.team.sum(miss[:owned] @ miss[:owned], change)
        return missed <= 0.01 * changed


def _falls_for_ever(level: Level) -> bool:
    """Say whether the objective still falls, as far as round-off can tell, far beyond x."""
    far, g = level.scratch(2)
    own, x = slice(level.layout.owned), level.x
    for growth in 2.0, 1e3, 1e6:
        level.evaluate(np.clip(growth * x, level.lower, level.upper, out=far), g)
        with np.errstate(all="ignore"):
            way = (far - x)[own]
            slope, square = level.layout.team.sum(way @ g[own], way @ (far / level.scaling)[own])
        if not (square > 0 and slope <= 4 * level.model.epsilon * square):
            return False
    return True


def secant_memory(level: Level, settings: Settings, reference: Criticality) -> SecantMemory | None:
    """Return an empty memory, if the settings ask for the secant step."""
    if not settings.memory or settings.step == "quasi-newton":
        return None
    # Powers of two scale without round-off.
    move, change = (2.0 ** (math.frexp(size)[1] - 1) for size in (reference.step, reference.force))
    return SecantMemory(settings.memory, level.layout.size, (move, change))


def _refresh_curvature(level: Level, settings: Settings) -> Vector | None:
    if not settings.scaled:
        return None
    level.renew_curvature(scaled=True)
    varies = level.curvature is not None and not level.curvature.constant
    return level.x.copy() if varies and settings.checkpoint else None


def exact_gradient(level: Level) -> Vector:
    """Return the gradient at the iterate, without any noise of our own making."""
    gradient = level.gradient()
    if level.noise:
        (gradient,) = level.scratch(1)
        level.model.gradient(level.x, gradient)
    return gradient


def measure(level: Level) -> Criticality:
    """Return the iterate's criticality."""
    return criticality(level, level.x, exact_gradient(level))


def start_at(level: Level, x: Vector | float) -> None:
    """Put the level's iterate at the projection of x."""
    np.clip(x, level.lower, level.upper, out=level.x)
    level.restart(evaluated=False)
