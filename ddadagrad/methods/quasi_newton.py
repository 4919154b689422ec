"""The quasi-Newton method: ADAGB2 on one level, with the limited-memory BFGS matrix as B.

This is what the `tuned` preset runs where nothing but the gradient is known.
"""

import math
from typing import Any

from ddadagrad.core.box import Criticality
from ddadagrad.core.level import Iteration, Level, Subspace
from ddadagrad.errors import InputError
from ddadagrad.methods.method import Method, Smoother
from ddadagrad.methods.settings import Settings
from ddadagrad.methods.stopping import CriticalityTest, StoppingTest
from ddadagrad.steps.quasi_newton import QuasiNewtonStep

# B can be far off, and the scaled criticality with it, so this many cycles in a row must pass.
_CONFIRMATIONS = 4


def quasi_newton_options(unknowns: int) -> dict[str, Any]:
    """Return the defaults for a problem of which only the gradient is known."""
    pairs = 10 if unknowns > 10_000 else 30
    return {"method": "adagb2", "step": "quasi-newton", "memory": pairs, "kappa_s": 1e12}


class QuasiNewton(Method):
    """A cycle is one step. The option `memory` counts that step's pairs."""

    scales_variables = True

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

    def smoother(self, level: Level, parent: Level | None = None) -> Smoother:
        """Return the source of the level's step, which becomes its curvature too."""
        settings = self.settings
        noise = self.gradient_noise + math.sqrt(settings.noise * level.layout.total)
        exact = settings.curvature == "product"
        step = QuasiNewtonStep(level, settings.memory, settings.kappa_s, noise, exact_lengths=exact)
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
        return CriticalityTest(level, tol, rtol, reference, confirmations=_CONFIRMATIONS)
