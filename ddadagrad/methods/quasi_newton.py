"""The quasi-Newton method: ADAGB2 on one level, with the limited-memory BFGS matrix as B.

This is what the `tuned` preset runs where B has no entries. Any transfers give BFGS a multilevel
preconditioner to begin from.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

from ddadagrad.arrays import SciPyMatrix
from ddadagrad.core.box import Criticality
from ddadagrad.core.level import Iteration, Level, Subspace
from ddadagrad.errors import InputError
from ddadagrad.methods.method import Method, Smoother
from ddadagrad.methods.settings import Settings
from ddadagrad.methods.stopping import USELESS_ERROR, CriticalityTest, StoppingTest
from ddadagrad.steps.multilevel_bfgs import MultilevelBfgsStep
from ddadagrad.steps.quasi_newton import QuasiNewtonStep, StepSettings

# B can be far off, and the scaled criticality with it, so this many cycles in a row must pass.
_CONFIRMATIONS = 4


def quasi_newton_options(unknowns: int) -> dict[str, Any]:
    """Return the defaults for a problem of which only the gradient is known."""
    # More pairs save calls, but cost memory and time once they have outgrown the caches.
    pairs = 30 if unknowns <= 10_000 else 20 if unknowns <= 200_000 else 10
    return {"method": "adagb2", "step": "quasi-newton", "memory": pairs, "kappa_s": 1e12}


class _PrecisionTest(CriticalityTest):
    """Also ends a run whose force is lost in the round-off of a gradient of low precision."""

    def __init__(
        self, level: Level, tol: float | None, rtol: float | None, reference: Criticality
    ) -> None:
        super().__init__(level, tol, rtol, reference, confirmations=_CONFIRMATIONS)
        assert isinstance(level.curvature, QuasiNewtonStep)
        self._step = level.curvature

    def at_round_off(self, recent: Sequence[Criticality]) -> bool:
        return self._step.round_off.is_reached or super().at_round_off(recent)

    def round_off(self, now: Criticality) -> float:
        """That force, against the softest curvature seen, tells the error that it leaves."""
        if self._step.round_off.is_reached:
            return now.step / self._extent(now)
        return super().round_off(now)

    def _error_left(self, recent: Sequence[Criticality]) -> float:
        return 0.0 if self._step.round_off.is_reached else super()._error_left(recent)

    def _status_without_progress(self, recent: Sequence[Criticality]) -> str | None:
        if not self._step.round_off.is_reached:
            return super()._status_without_progress(recent)
        good = self.by_default and self.round_off(recent[-1]) < (self.error_tol or USELESS_ERROR)
        return "converged" if good else "stalled"


class QuasiNewton(Method):
    """A cycle is one step. The option `memory` counts that step's pairs."""

    scales_variables = True
    transfers: Sequence[SciPyMatrix] = ()

    def __init__(self, settings: Settings, gradient_noise: float = 0.0) -> None:
        if settings.method != "adagb2" or not settings.memory:
            raise InputError(
                "step = 'quasi-newton' needs method = 'adagb2' and a memory of at least 1"
            )
        super().__init__(settings, gradient_noise)

    @classmethod
    def defaults(cls, given: Settings, *, noisy: bool) -> dict[str, Any]:
        """The step waits until a change of gradient stands out, so it keeps its guard in noise."""
        return quasi_newton_options(0) | {"max_cycles": 20_000}

    def with_transfers(self, transfers: Sequence[SciPyMatrix]) -> Self:
        """Return the same method with some prolongations, the finest first."""
        method = copy.copy(self)
        method.transfers = transfers
        return method

    def smoother(self, level: Level, parent: Level | None = None) -> Smoother:
        """Return the source of the level's step, which becomes its curvature too."""
        settings = self.settings
        noise = self.gradient_noise + math.sqrt(settings.noise * level.layout.total)
        given = StepSettings(
            settings.memory, settings.kappa_s, noise, exact_lengths=settings.curvature == "product"
        )
        step: QuasiNewtonStep
        if self.transfers:
            step = MultilevelBfgsStep(level, given._replace(exact_lengths=False), self.transfers)
        else:
            step = QuasiNewtonStep(level, given)
        level.curvature = step
        return lambda count: [step] * count

    def top_schedule(
        self, level: Level, coarse: Subspace | None, subdomains: Subspace | None
    ) -> list[Iteration]:
        """Return one step."""
        return self.taylor(self.smoother(level), 1)

    def secant_step(self, level: Level, stopping: StoppingTest) -> None:
        """Return none, since B is made of the same pairs."""

    def stopping_test(
        self, level: Level, tol: float | None, rtol: float | None, reference: Criticality
    ) -> StoppingTest:
        """Return the test on the criticality, which must pass several times."""
        return _PrecisionTest(level, tol, rtol, reference)
