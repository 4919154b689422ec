"""Build the levels of the recursion from a discretisation and the settings."""

import math
from itertools import pairwise

import numpy as np

from ddadagrad.core.box import on_bound
from ddadagrad.core.level import Iteration, Level
from ddadagrad.core.model import DivisibleModel, Model
from ddadagrad.core.noise import NoiseSource
from ddadagrad.core.work import WorkCount, WorkLog
from ddadagrad.methods.settings import Settings
from ddadagrad.steps.quasi_newton import QuasiNewton
from ddadagrad.subspaces import schedules
from ddadagrad.subspaces.coarse import GalerkinLevel, RediscretisedLevel
from ddadagrad.subspaces.direct_level import (
    Choice,
    DirectLevels,
    MemoryBudget,
    needs_no_coarse_levels,
)
from ddadagrad.subspaces.grids import (
    COARSEST_NODES,
    DiscreteProblem,
    Discretisation,
    Grid,
    composed,
)
from ddadagrad.subspaces.level_transfer import LevelTransfer
from ddadagrad.subspaces.linearised import Linearisable
from ddadagrad.subspaces.nodal_basis import NodalBasisTransfer
from ddadagrad.subspaces.schwarz import Decomposition
from ddadagrad.subspaces.subdomain import CurvaturePart


def _is_small(grid: Grid) -> bool:
    return grid.layout.total <= COARSEST_NODES * grid.layout.block


class Hierarchy:
    """The finest level, its subdomains, and the coarse levels below it.

    `depths` lists the grids in use, and `below[k]` is the subspace under the k-th of them.
    """

    def __init__(
        self, source: Discretisation, settings: Settings, earlier: "Hierarchy | None" = None
    ) -> None:
        """Build the levels. Those of an `earlier` problem of a sequence lend their factors."""
        self.source, self.settings = source, settings
        self.problem = source.pose(0)
        self.noise = NoiseSource(settings.noise, settings.noise_decay, settings.seed)
        # A mesh that was not refined has no coarser mesh to rediscretise on.
        self._rediscretise = settings.coarse_model != "galerkin" and source.posed_grids > 1
        self.depths = self._choose_depths()
        self.work = WorkLog([WorkCount(source.grids[depth].layout.total) for depth in self.depths])
        self._kept = {0: self.problem}
        self._model = self._model_of(self.problem)
        self.top = self.level_for(0, self.problem, self._model)
        grids = [source.grids[depth] for depth in self.depths]
        room, curvature = (
            MemoryBudget.of(source.team, settings, source.subdomains),
            self.problem.curvature,
        )
        constant = curvature is None or curvature.constant
        self.direct_levels = DirectLevels(grids, settings, room, constant=constant)
        self.factorised = settings.multilevel and settings.scaled and _is_small(grids[-1])
        choice = Choice(last := len(grids) - 1)
        if earlier and constant == earlier.direct_levels.constant:
            self.factorised = earlier.factorised
            choice = Choice(min(len(earlier.below), last), earlier.exact_subdomains)
            self.direct_levels.borrow(earlier.direct_levels)
        elif not last:
            self.factorised |= grids[0].thin or needs_no_coarse_levels(grids[0], settings, room)
        elif settings.chooses_direct_level and settings.factorise == "subdomains":
            choice = self.direct_levels.with_subdomains(last)
        elif settings.chooses_direct_level and self.top.layout.block > 1:
            # A scalar problem takes too few cycles to repay a larger factor, until it shows more.
            choice = self.direct_levels.first(last)
        self._end_at(choice.level)
        self.below: list[GalerkinLevel | RediscretisedLevel] = [
            self._coarse_level(index) for index in range(1, len(self.depths))
        ]
        self.subdomains = source.subdomains if settings.decomposed else 1
        self.decomposition = self._decompose() if self.subdomains > 1 else None
        self.exact_subdomains: bool = False
        self.factorise(choice)
        # The criticality, extent and error at which the last solve converged, if it did.
        self.solved: tuple[float, float, float] | None = None

    def _end_at(self, index: int) -> None:
        self.factorised |= index < len(self.depths) - 1
        del self.depths[index + 1 :]

    def factorise(self, choice: Choice) -> None:
        """Solve a level directly, and perhaps the subdomains. Drop the levels below it."""
        self._end_at(choice.level)
        del self.below[choice.level :]
        if choice.subdomains and self.decomposition:
            self.exact_subdomains = True
            # B in single precision would drown the bending of a thin part.
            self.top.model = self.problem.model
            for subdomain in self.decomposition.subdomains:
                subdomain.level.curvature = CurvaturePart(self.problem.matrix, subdomain)
        self.reschedule(self.settings)

    def adapt(self, cycles: float) -> bool:
        """Factorise more, if that is cheaper than so many more cycles; say if it was."""
        last = len(self.below)
        if not (self.settings.chooses_direct_level and last) or self.exact_subdomains:
            return False
        (active,) = self.top.layout.team.sum(np.count_nonzero(on_bound(self.top)))
        best = self.direct_levels.best(last, cycles, active)
        if best != Choice(last):
            self.factorise(best)
        return best != Choice(last)

    def reschedule(self, settings: Settings) -> None:
        """Give every level its schedule, for settings that differ at most in their steps."""
        self.settings = settings
        for upper, lower in pairwise(self.below):
            count = settings.coarse_steps if settings.scaled else settings.smoothing_steps
            upper.level.schedule = schedules.v_cycle(count, lower, settings)
        if self.below:
            self.below[-1].level.schedule = self.coarsest_schedule()
        for subdomain in self.decomposition.subdomains if self.decomposition else ():
            level = subdomain.level
            level.schedule = (
                [Iteration([self.direct_levels.local_step(subdomain.number, level)])]
                if self.exact_subdomains
                else schedules.taylor(settings.local_steps, settings)
            )
        coarse = self.below[0] if self.below else None
        self.top.schedule = schedules.top(settings, coarse, self.decomposition)
        if dense := self.problem.dense:
            self.top.curvature, self.top.schedule = dense, [Iteration([dense])]
            self.factorised = self.top.factorised = True
        elif self.factorised and not coarse:
            # Only a quadratic is its own model. Any other problem keeps its smoothing.
            smoothing = self.top.schedule
            if self.problem.model.is_quadratic:
                smoothing, self.top.model = [], self.problem.model
            self.top.schedule = [*smoothing, *self.coarsest_schedule()]
            self.top.factorised = True
        if settings.step == "quasi-newton":
            noise = self.problem.noise + math.sqrt(settings.noise * self.top.layout.total)
            step = QuasiNewton(self.top, settings.memory, settings.kappa_s, noise)
            if settings.curvature == "product":
                step.product = self.top.model.hessian_product
            self.top.curvature, self.top.schedule = step, [Iteration([step])]

    def _choose_depths(self) -> list[int]:
        if not self.settings.multilevel:
            return [0]
        last = (self.source.posed_grids if self._rediscretise else len(self.source.grids)) - 1
        if self.settings.scaled:  # a grid that can be factorised needs none below it
            last = next((k for k in range(1, last) if _is_small(self.source.grids[k])), last)
        stride = self.settings.coarsening.bit_length() - 1
        return [*range(0, last, stride), last][: self.settings.levels]

    def problem_for(self, index: int) -> DiscreteProblem:
        """Pose the problem on the grid of a level. It is kept if Galerkin levels use it."""
        problem = self._kept.get(index) or self.source.pose(self.depths[index])
        if problem.nests:
            self._kept[index] = problem
        return problem

    def level_for(self, index: int, problem: DiscreteProblem, model: Model | None = None) -> Level:
        """Make a level on which the problem itself is solved."""
        layout = self.source.grids[self.depths[index]].layout
        level = Level(layout, model or self._model_of(problem), self.work.levels[index])
        level.curvature, level.lower, level.upper = problem.curvature, problem.lower, problem.upper
        self._add_noise(level, 2 * index)
        return level

    def _model_of(self, problem: DiscreteProblem) -> DivisibleModel:
        cheaper = problem.cheap_hessian or (problem.model.is_quadratic and problem.matrix.area > 1)
        if problem.curvature and cheaper and self.settings.linearised:
            return Linearisable(problem.model, problem.curvature)
        return problem.model

    def _add_noise(self, level: Level, name: int) -> None:
        if self.settings.noise:
            level.noise = self.noise.stream(level.layout, name)

    def _coarse_level(self, index: int) -> GalerkinLevel | RediscretisedLevel:
        depth, settings, tally = self.depths[index], self.settings, self.work.levels[index]
        grids = self.source.grids[self.depths[index - 1] : depth + 1]
        ends, basis = (
            (composed(grids), grids[0].layout, grids[-1].layout, settings.restriction),
            self.problem.basis,
        )
        link = (
            NodalBasisTransfer(ends, basis, grids[0].graph)
            if basis and index == 1
            else LevelTransfer(*ends)
        )
        if not self._rediscretise:
            known = self.problem.nests and depth < self.source.posed_grids
            untruncated = self.problem_for(index).matrix if known else None
            return GalerkinLevel(link, grids[-1].graph, tally, settings, untruncated)
        coarse = RediscretisedLevel(link, self.source.pose(depth), tally, settings)
        self._add_noise(coarse.level, 2 * index)
        return coarse

    def galerkin_level(self, index: int) -> GalerkinLevel:
        """Return a level as a Galerkin one: itself, unless it is rediscretised."""
        coarse, grid = self.below[index - 1], self.source.grids[self.depths[index]]
        if isinstance(coarse, GalerkinLevel):
            return coarse
        return GalerkinLevel(coarse.link, grid.graph, self.work.levels[index], self.settings)

    def coarsest_schedule(self) -> list[Iteration]:
        """Return a direct step if the last level is factorised, or else Taylor steps."""
        settings = self.settings
        if self.factorised:
            return [Iteration([self.direct_levels.step(len(self.depths) - 1)])]
        return schedules.taylor(settings.coarsest_steps, settings)

    def _decompose(self) -> Decomposition:
        source, settings = self.source, self.settings
        parts = Decomposition(self._model, source, settings, self.work)
        for subdomain in parts.subdomains:
            self._add_noise(subdomain.level, 2 * subdomain.number + 1)
        return parts

    def __str__(self) -> str:
        """Tabulate the levels."""
        lines = [f"{'level':>5} {'unknowns':>12}  model"]
        coarse = "rediscretised" if self._rediscretise else "Galerkin"
        for index, tally in enumerate(self.work.levels[: len(self.depths)]):
            model = coarse if index else f"the problem, in {self.subdomains} subdomain(s)"
            model += ", each factorised" * (self.exact_subdomains and not index)
            model += ", factorised" * (self.factorised and index == len(self.below))
            lines.append(f"{index:>5} {tally.unknowns:>12,}  {model}")
        return "\n".join(lines)
