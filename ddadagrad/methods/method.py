"""A method: the schedules, guard, stopping test and start that the recursion runs with."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

from ddadagrad.core.box import Criticality, measure
from ddadagrad.core.level import Descent, Iteration, Level, Subspace, TaylorStep
from ddadagrad.direct.builtin import GatheredCholesky
from ddadagrad.direct.factorisation import Factorisation
from ddadagrad.direct.mumps import Mumps
from ddadagrad.methods.settings import Settings
from ddadagrad.methods.stopping import CriticalityTest, StoppingTest
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.graph import Graph
from ddadagrad.steps.cycle import CycleStep, Recursion
from ddadagrad.steps.direct import DirectStep
from ddadagrad.steps.kept_factor import WORTH_KEEPING, KeptFactorStep
from ddadagrad.steps.renewal import CurvatureRenewal
from ddadagrad.steps.secant import SecantStep

# Returns so many Taylor steps for one level. A step with state is the same object each time.
Smoother = Callable[[int], list[TaylorStep]]


class Method(ABC):
    """Builds one algorithm from the recursion's parts. What is defined here is as in the paper.

    A method holds no state of a run, so it can serve a sequence of problems. `gradient_noise` is
    the 2-norm of any random error that the problem's gradient has by itself.
    """

    # Whether levels scale their variables by the curvature. See `Level`.
    scales_variables: ClassVar[bool] = False
    # Whether the steps need B's entries.
    needs_matrix: ClassVar[bool] = False
    # Whether subdomains that are not factorised leave the smoothing to the whole level.
    smooths_whole_level: ClassVar[bool] = False
    # The options that give a checkpoint its meaning. Any other may change when a run resumes.
    defining_options: tuple[str, ...] = (
        *("method", "preset", "step", "memory"),
        *("noise", "noise_decay", "seed"),
    )

    def __init__(self, settings: Settings, gradient_noise: float = 0.0) -> None:
        self.settings, self.gradient_noise = settings, gradient_noise

    @classmethod
    def defaults(cls, given: Settings, *, noisy: bool) -> dict[str, Any]:
        """Return the defaults that override the preset's, in view of the options that are given."""
        # Differences of noisy gradients mislead, so the weights alone control the step.
        return {"guard": False, "memory": 0} if noisy else {}

    def with_options(self, **changes: Any) -> Self:
        """Return the same method with some other settings."""
        method = copy.copy(self)
        method.settings = replace(self.settings, **changes)
        return method

    # What the problem and the hierarchy must supply.

    @property
    def curvature_probe(self) -> str:
        """How the steps find the Hessian's product with a vector: a value of `curvature`."""
        return "none"

    @property
    def direct_level(self) -> str | None:
        """The rule for the level to factorise, which is a value of `factorise`; or None."""
        return None

    @property
    def linearises_cycles(self) -> bool:
        """Whether a whole cycle may run on the quadratic model, with the guard at its end."""
        return False

    @property
    def converges_linearly(self) -> bool:
        """Whether each cycle cuts the error by a steady factor that is well below one."""
        return False

    @property
    def averages_noise(self) -> bool:
        """Whether a run turns to averaging once its progress drowns in noise.

        The paper's steps take noise as it comes, and simulated noise that decays needs no mean.
        """
        settings = self.settings
        wanted = settings.stochastic is not False and not settings.noise_decay
        return wanted and self.scales_variables and settings.preset == "tuned"

    @property
    def averages_subdomains(self) -> bool:
        """Whether the subdomains' steps are averaged, where the paper adds them."""
        return False

    # The schedules. Each is for one level, and runs once at each cycle or call.

    @abstractmethod
    def smoother(self, level: Level, parent: Level | None = None) -> Smoother:
        """Return the source of one level's Taylor steps. A subdomain has a `parent`."""

    def taylor(self, smoother: Smoother, count: int) -> list[Iteration]:
        """Return Taylor steps as iterations: one step each, so that each is guarded."""
        return [Iteration([step], self.guards_by_slope()) for step in smoother(count)]

    def guards_by_slope(self, subspace: Subspace | None = None) -> bool:
        """Say whether the guard shortens an overshoot of Taylor steps, or of a descent."""
        return self.settings.guard

    def descent(self, smoother: Smoother, subspace: Subspace) -> list[Iteration]:
        """Return a recursive iteration, which becomes one Taylor step if it is void."""
        settings = self.settings
        descent = Descent(subspace, settings.kappa_1st, settings.kappa_2nd, settings.kappa_gs)
        return [Iteration(smoother(1), self.guards_by_slope(subspace), descent)]

    def v_cycle(self, level: Level, count: int, coarse: Subspace) -> list[Iteration]:
        """Return ML's schedule: Taylor steps, a descent to the coarse level, and Taylor steps."""
        smoother = self.smoother(level)
        smoothing = self.taylor(smoother, count)
        return smoothing + self.descent(smoother, coarse) + smoothing

    def cycles_per_call(self, layouts: Sequence[Layout]) -> list[int]:
        """Say how often each level, from the finest down, cycles when the one above calls it."""
        return [1] * len(layouts)

    def middle_schedule(self, level: Level, coarse: Subspace, cycles: int = 1) -> list[Iteration]:
        """Return the schedule of a coarse level that has another below it."""
        return cycles * self.v_cycle(level, self.settings.smoothing_steps, coarse)

    def coarsest_schedule(self, level: Level) -> list[Iteration]:
        """Return the schedule of the coarsest level, if it is not factorised."""
        return self.taylor(self.smoother(level), self.settings.coarsest_steps)

    def subdomain_schedule(self, level: Level, parent: Level) -> list[Iteration]:
        """Return the schedule of a subdomain that is not factorised: local ADAGB2."""
        return self.taylor(self.smoother(level, parent), self.settings.local_steps)

    def top_schedule(
        self, level: Level, coarse: Subspace | None, subdomains: Subspace | None
    ) -> list[Iteration]:
        """Return the finest level's schedule, for ADAGB2, ML, DD or ML-DD."""
        settings = self.settings
        if coarse and not settings.decomposed:
            return self.v_cycle(level, settings.smoothing_steps, coarse)
        smoother = self.smoother(level)
        if not settings.decomposed:
            return self.taylor(smoother, max(settings.taylor_steps, 1))
        if subdomains:
            local = settings.exchanges * self.descent(smoother, subdomains)
        else:  # one subdomain alone is the level itself
            local = settings.exchanges * self.taylor(smoother, settings.local_steps)
        if coarse:
            return self.hybrid(self.descent(smoother, coarse), local)
        return local + self.taylor(smoother, settings.taylor_steps)

    def hybrid(self, coarse: list[Iteration], local: list[Iteration]) -> list[Iteration]:
        """Return ML-DD's order of the coarse level's iteration and the subdomains'."""
        return coarse + local

    def factorisation(self, graph: Graph, layout: Layout) -> Factorisation:
        """Return the factorisation for a level or a subdomain. This is collective.

        Where `auto` calls for MUMPS, subspaces/direct_level.py has put that name in its place.
        """
        if self.settings.direct_solver == "mumps":
            return Mumps(graph, layout)
        return GatheredCholesky(graph, layout)

    def direct_step(
        self, graph: Graph, layout: Layout, *, projected: bool = False, visits: int = 1
    ) -> DirectStep:
        """Return the direct step for a level or a subdomain, which a cycle `visits` so often.

        This is collective.
        """
        factorisation, rounds = self.factorisation(graph, layout), self.settings.coarsest_steps
        if projected and factorisation.cost.factor > WORTH_KEEPING / visits**2:
            return KeptFactorStep(factorisation, rounds, visits)
        return DirectStep(factorisation, rounds, projected=projected)

    # The run.

    def stopping_test(
        self, level: Level, tol: float | None, rtol: float | None, reference: Criticality
    ) -> StoppingTest:
        """Return the test that ends a run on a level."""
        return CriticalityTest(level, tol, rtol, reference)

    def recursion(self, level: Level, stopping: StoppingTest) -> CycleStep:
        """Return the step that runs the level's schedule."""
        return Recursion(level)

    def secant_step(self, level: Level, stopping: StoppingTest) -> SecantStep | None:
        """Return the step that accelerates the cycles, if there is one."""
        if not self.settings.memory:
            return None

        def is_futile() -> bool:
            """After a direct step, a gradient at round-off gives secants that are all noise."""
            return level.factorised and stopping.is_noise(measure(level))

        return SecantStep(level, self.settings.memory, stopping.reference, is_futile)

    def cycle(self, level: Level, stopping: StoppingTest) -> list[CycleStep]:
        """Return the steps of one cycle: renew B, run the schedule, and accelerate."""
        settings, secants = self.settings, self.secant_step(level, stopping)
        renewal = CurvatureRenewal(
            level, secants, guarded=settings.guard, checkpointed=bool(settings.checkpoint)
        )
        steps = [renewal, self.recursion(level, stopping)]
        return [*steps, secants] if secants else steps

    @property
    def improves_start(self) -> bool:
        """Whether the problem may improve the start, as by nested iteration."""
        return self.settings.nested
