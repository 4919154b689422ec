"""Truncated multigrid, after Kornhuber, as a schedule of the paper's recursion.

This is what the `tuned` preset runs where B has entries. Chebyshev steps smooth, on the finest
level or on its subdomains. The coarse levels are Galerkin projections that leave out the variables
on a bound, and the last of them is factorised. AdaGrad's radius still bounds each smoothing step,
but only as a safeguard.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from ddadagrad.core.box import Criticality
from ddadagrad.core.level import Iteration, Level, Subspace
from ddadagrad.methods.method import Method, Smoother
from ddadagrad.methods.settings import Settings
from ddadagrad.methods.stopping import CriticalityTest, ErrorTest, StoppingTest
from ddadagrad.parallel.layout import Layout
from ddadagrad.steps.chebyshev import chebyshev_steps
from ddadagrad.steps.cycle import CycleStep, LinearisedRecursion, Recursion
from ddadagrad.steps.overlapped import overlapped
from ddadagrad.steps.round_off import RoundOffSmoother
from ddadagrad.steps.secant import accelerated
from ddadagrad.steps.watchdog import WatchedRecursion

# A level cycles _REPEATS times a call if it has at most this share of the unknowns of the finest
# level, or of the last one that does so. With aggregation that is every other level, so the visits
# to small levels, which cost messages, grow far more slowly than the unknowns.
_SHARE_TO_REPEAT, _REPEATS = 1 / 25, 3


class Multigrid(Method):
    """With `method` = "adagb2" or "dd" there are no coarse levels, and the smoother runs alone."""

    scales_variables = needs_matrix = True

    @classmethod
    def defaults(cls, given: Settings, *, noisy: bool) -> dict[str, Any]:
        """Cycles that converge take tens, so a run that takes a thousand is in trouble."""
        limit = {"max_cycles": 1000} if given.multilevel and given.preset == "tuned" else {}
        return limit | super().defaults(given, noisy=noisy)

    @property
    def converges_linearly(self) -> bool:
        """That takes coarse levels, and gradients that are exact enough to guard the steps."""
        settings = self.settings
        return settings.multilevel and settings.guard and not settings.noise

    @property
    def linearises_cycles(self) -> bool:
        """Galerkin levels are quadratic already, so only the finest level's model changes."""
        return self.converges_linearly and self.settings.coarse_model == "galerkin"

    @property
    def direct_level(self) -> str | None:
        """The estimates of work that choose a level hold for linearised cycles only."""
        if not self.settings.multilevel:
            return None
        return self.settings.factorise if self.linearises_cycles else "coarsest"

    def smoother(self, level: Level, parent: Level | None = None) -> Smoother:
        """Return the source of Chebyshev steps."""
        return partial(chebyshev_steps, kappa_s=self.settings.kappa_s)

    def taylor(self, smoother: Smoother, count: int) -> list[Iteration]:
        """Chebyshev steps descend only together, so they are guarded as one."""
        return [Iteration(smoother(count), self.guards_by_slope())] if count else []

    def cycles_per_call(self, layouts: Sequence[Layout]) -> list[int]:
        """A solid's coarse levels are too stiff in bending, so the cheap ones cycle repeatedly.

        The cycles above such a level then converge almost as if it were factorised. A planar
        body's levels lose too little to repay that.
        """
        counts, above = [1] * len(layouts), layouts[0].total
        if layouts[0].block == 3 and self.linearises_cycles and self.settings.memory:
            for index, layout in enumerate(layouts):
                if layout.total <= _SHARE_TO_REPEAT * above:
                    counts[index], above = _REPEATS, layout.total
        return counts

    def middle_schedule(self, level: Level, coarse: Subspace, cycles: int = 1) -> list[Iteration]:
        """Coarse levels are cheap, so they take their own, larger number of steps.

        Repeated cycles smooth enough with half as many, each of which costs an exchange.
        """
        steps = self.settings.coarse_steps
        if cycles > 1:
            steps = math.ceil(steps / 2)
        cycle = overlapped(level, self.v_cycle(level, steps, coarse))
        return accelerated(level, cycle, cycles) if cycles > 1 else cycle

    def hybrid(self, coarse: list[Iteration], local: list[Iteration]) -> list[Iteration]:
        """The subdomains are the smoother of a V-cycle, so they run before and after."""
        return local + coarse + local

    def stopping_test(
        self, level: Level, tol: float | None, rtol: float | None, reference: Criticality
    ) -> StoppingTest:
        """Where the cycles converge linearly, the lengths of their moves tell the error."""
        kind = ErrorTest if self.converges_linearly else CriticalityTest
        return kind(level, tol, rtol, reference)

    def recursion(self, level: Level, stopping: StoppingTest) -> CycleStep:
        """A test on the criticality may ask for more than cycles reach, so smoothing helps it."""
        cycle: CycleStep = Recursion(level)
        if self.linearises_cycles:
            curved = level.curvature is not None and level.curvature.extrapolates
            cycle = WatchedRecursion(level) if curved else LinearisedRecursion(level)
        if stopping.judges_error:
            return cycle
        return RoundOffSmoother(level, self.settings.kappa_s, otherwise=cycle)


class CoupledMultigrid(Multigrid):
    """Multigrid for bodies in contact, whose ranks exchange ghosts at every smoothing step.

    Subdomains smooth well only if they overlap through the couplings of contact too. Those span
    several facets each, so a rank would repeat the work on most of the contact surface.
    """

    smooths_whole_level = True
