"""The training method: steps at a learning rate, where AdaGrad's weights alone set the scale."""

from typing import Any

from ddadagrad.core.level import Iteration, Level, Subspace, TaylorStep
from ddadagrad.methods.method import Method, Smoother
from ddadagrad.methods.settings import Settings
from ddadagrad.steps.learning_rate import LearningRate, MomentumStep, RateStep

# What a network fixes, and what it takes unless the caller says otherwise.
NETWORK_NEEDS = {"step": "rate", "overlap": 0, "coarse_model": "plain"}
_FOR_NETWORKS = {"coarsening": 2, "tol": 0.0, "memory": 0, "nested": False, "max_cycles": 2**62}
_FOR_NETWORKS |= {"local_steps": 25, "guard": False}
_PAPER = {"taylor_steps": 3, "varsigma": 1e-4}
_TUNED: dict[str, Any] = {"taylor_steps": 8, "smoothing_steps": 2, "coarsest_steps": 40}
# Gradients of different mini-batches cannot be compared, so no call is turned away or held back.
_TUNED |= {"kappa_1st": 0.0, "kappa_2nd": 1e12, "varsigma": None}
# A lower level takes few steps, so its running mean must forget sooner than ADAGB2's.
_TUNED |= {"momentum": 0.8}
_TUNED_BY_METHOD: dict[str, dict[str, Any]] = {
    "adagb2": {"momentum": 0.9},
    "dd": {"taylor_steps": 0},
}


def network_options(preset: str, method: str) -> dict[str, Any]:
    """Return the defaults for a network."""
    of_preset = _PAPER if preset == "paper" else _TUNED | _TUNED_BY_METHOD.get(method, {})
    return {**NETWORK_NEEDS, **_FOR_NETWORKS, **of_preset}


class Training(Method):
    """The steps of all levels follow `learning_rate`, which starts at the option `gamma`."""

    def __init__(self, settings: Settings, gradient_noise: float = 0.0) -> None:
        super().__init__(settings, gradient_noise)
        self.learning_rate = LearningRate(settings.gamma)
        if not settings.memory:
            # Release 0.1 stored secants for networks. They go unused, and must not bar a resume.
            self.defining_options = tuple(n for n in self.defining_options if n != "memory")

    @property
    def averages_subdomains(self) -> bool:
        """With momentum, each subdomain mends much the same error, so their sum overshoots."""
        return self.settings.momentum > 0

    def smoother(self, level: Level, parent: Level | None = None) -> Smoother:
        """Return the source of steps at the rate. A subdomain warms up as its parent does."""
        settings = self.settings
        step: TaylorStep = RateStep(self.learning_rate)
        if settings.momentum:
            clock = (parent or level).tally
            step = MomentumStep(self.learning_rate, settings.momentum, settings.kappa_s, clock)
        return lambda count: [step] * count

    def taylor(self, smoother: Smoother, count: int) -> list[Iteration]:
        """Unless Step 4 tests each step, they run as one iteration, which spares their marks."""
        if self.settings.kappa_gs or not count:
            return super().taylor(smoother, count)
        return [Iteration(smoother(count), self.guards_by_slope())]

    def guards_by_slope(self, subspace: Subspace | None = None) -> bool:
        """Steps at a learning rate overshoot by design, but a sum of subdomains' steps must not."""
        return self.settings.guard and subspace is not None and subspace.parts > 1
