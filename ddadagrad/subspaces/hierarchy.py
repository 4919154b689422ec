"""Build the levels of the recursion from a discretisation, and let its method schedule them."""

from itertools import pairwise

import numpy as np

from ddadagrad.core.box import on_bound
from ddadagrad.core.level import Iteration, Level, TaylorStep
from ddadagrad.core.model import DivisibleModel, Model
from ddadagrad.core.noise import NoiseSource
from ddadagrad.core.work import WorkCount, WorkLog
from ddadagrad.direct.petsc import require_mumps
from ddadagrad.methods.direct import Direct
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
    """The finest level, which is `top`, its subdomains, and the coarse levels below it.

    A level's `index` counts from 0 at the top. `depths[index]` is its place among the source's
    grids, some of which may be skipped, and `below[index]` is the subspace under it. If the
    hierarchy is `factorised`, its last level takes a direct step. All ranks call each method.
    """

    def __init__(self, source: Discretisation, earlier: "Hierarchy | None" = None) -> None:
        """Build the levels. An `earlier` problem of a sequence hands on its factors."""
        self.source, self.method, self.settings = source, source.method, source.method.settings
        settings = self.settings
        if settings.direct_solver == "mumps" and not earlier:
            require_mumps(source.team)
        self.problem = source.pose(0)
        self.noise = NoiseSource(settings.noise, settings.noise_decay, settings.seed)
        # A mesh that was not refined has no coarser mesh to rediscretise on.
        self._rediscretise = settings.coarse_model != "galerkin" and source.posed_grids > 1
        self.depths = self._choose_depths()
        # A method on one level may still take its start from the coarser problems.
        counted = self.depths if settings.multilevel else range(source.posed_grids)
        self.work = WorkLog([WorkCount(source.grids[depth].layout.total) for depth in counted])
        self._kept = {0: self.problem}
        self._model = self._model_of(self.problem)
        self.top = self.level_for(0, self.problem, self._model)
        self.factorised = self.exact_subdomains = False
        self._direct_levels: DirectLevels | None = None
        choice = self._first_choice(earlier)
        self._end_at(choice.level)
        self.below: list[GalerkinLevel | RediscretisedLevel] = [
            self._coarse_level(index) for index in range(1, len(self.depths))
        ]
        self.subdomains = source.subdomains if settings.decomposed else 1
        self.decomposition = self._decompose() if self.subdomains > 1 else None
        self._apply(choice)
        # The criticality, extent and error at which the last solve converged, if it did.
        self.solved: tuple[float, float, float] | None = None

    # Which levels there are, and which of them are factorised.

    def _choose_depths(self) -> list[int]:
        if not self.settings.multilevel:
            return [0]
        last = (self.source.posed_grids if self._rediscretise else len(self.source.grids)) - 1
        if self.method.direct_level:  # a grid that can be factorised needs none below it
            last = next((k for k in range(1, last) if _is_small(self.source.grids[k])), last)
        halvings = self.settings.coarsening.bit_length() - 1
        return [*range(0, last, halvings), last][: self.settings.levels]

    def _first_choice(self, earlier: "Hierarchy | None") -> Choice:
        """Choose the last level, and decide whether it is factorised."""
        source, method, curvature = self.source, self.method, self.problem.curvature
        grids, last = [source.grids[depth] for depth in self.depths], len(self.depths) - 1
        if not method.direct_level:
            return Choice(last)
        budget = MemoryBudget.of(source.team, method, source.subdomains)
        constant = curvature is None or curvature.constant
        self._direct_levels = DirectLevels(grids, method, budget, source.team, constant=constant)
        if earlier and earlier._direct_levels and earlier._direct_levels.constant == constant:
            self.factorised = earlier.factorised
            self._direct_levels.take_over(earlier._direct_levels)
            return Choice(min(len(earlier.below), last), earlier.exact_subdomains)
        self.factorised = _is_small(grids[-1]) or self.problem.dense is not None
        if not last:
            self.factorised |= grids[0].thin or needs_no_coarse_levels(grids[0], method, budget)
        return self._direct_levels.first()

    def _end_at(self, index: int) -> None:
        self.factorised |= index < len(self.depths) - 1
        del self.depths[index + 1 :]

    def factorise(self, choice: Choice) -> None:
        """Solve a level directly, and perhaps the subdomains, if the method has direct steps.

        A checkpoint's level is passed over if its factor does not fit on the present ranks.
        """
        levels = self._direct_levels
        if levels and (choice.level == len(self.below) or levels.fits(choice.level)):
            self._end_at(choice.level)
            self._apply(choice)

    def adapt(self, cycles: float) -> bool:
        """Factorise more, if that is cheaper than so many more cycles. Say whether it was."""
        last, levels = len(self.below), self._direct_levels
        if not (levels and last) or self.method.direct_level == "coarsest" or self.exact_subdomains:
            return False
        (active,) = self.top.layout.team.sum(np.count_nonzero(on_bound(self.top)))
        best = levels.best(last, cycles, active)
        if best == Choice(last):
            return False
        self.factorise(best)
        return True

    @property
    def direct_solver(self) -> str | None:
        """What factorises the last level, if anything does: "builtin" or "mumps"."""
        if not (self._direct_levels and self.factorised):
            return None
        return self._direct_levels.solvers.get(len(self.below), "builtin")

    @property
    def remarks(self) -> tuple[str, ...]:
        """The advice to install MUMPS, if it would have helped much."""
        return self._direct_levels.remarks if self._direct_levels else ()

    def release(self) -> None:
        """Free a distributed factor, once no more solves will follow."""
        if self._direct_levels:
            self._direct_levels.release()

    # The schedules.

    def _apply(self, choice: Choice) -> None:
        """Drop the levels below the chosen one, and give all others their schedules."""
        del self.below[choice.level :]
        counts = self.method.cycles_per_call([self.source.grids[k].layout for k in self.depths])
        for (upper, lower), cycles in zip(pairwise(self.below), counts[1:], strict=False):
            upper.repeats = cycles > 1
            upper.level.schedule = self.method.middle_schedule(upper.level, lower, cycles)
        if self.below:
            self.below[-1].level.schedule = self.last_schedule(self.below[-1].level)
        if self.decomposition:
            self.exact_subdomains |= choice.subdomains
            self._schedule_subdomains(self.decomposition)
        if self.factorised and not self.below:
            self._turn_direct()
        coarse = self.below[0] if self.below else None
        idle = self.method.smooths_whole_level and not self.exact_subdomains
        subdomains = None if idle else self.decomposition
        self.top.schedule = self.method.top_schedule(self.top, coarse, subdomains)

    def _alone(self, step: TaylorStep) -> list[Iteration]:
        return [Iteration([step], self.method.guards_by_slope())]

    def last_schedule(self, level: Level) -> list[Iteration]:
        """Return a schedule for a level on the last grid: a direct step, or else Taylor steps."""
        if self._direct_levels and self.factorised:
            return self._alone(self._direct_levels.step(len(self.depths) - 1))
        return self.method.coarsest_schedule(level)

    def _schedule_subdomains(self, decomposition: Decomposition) -> None:
        if not (self._direct_levels and self.exact_subdomains):
            for subdomain in decomposition.subdomains:
                subdomain.level.schedule = self.method.subdomain_schedule(subdomain.level, self.top)
            return
        # B in single precision would drown the bending of a thin part.
        self.top.model = self.problem.model
        for subdomain in decomposition.subdomains:
            level = subdomain.level
            level.curvature = CurvaturePart(self.problem.matrix, subdomain)
            level.schedule = self._alone(self._direct_levels.local_step(subdomain.number, level))

    def _turn_direct(self) -> None:
        """The finest level is the factorised one, so multigrid turns into the direct method."""
        assert self._direct_levels is not None
        problem = self.problem
        quadratic = problem.model.is_quadratic or problem.dense is not None
        step = problem.dense or self._direct_levels.step(0)
        self.method = Direct(self.method, step, quadratic=quadratic)
        self.top.factorised = True
        if quadratic:  # the step is exact, so nothing should see B in single precision
            self.top.model = problem.model

    # The levels.

    def problem_for(self, index: int) -> DiscreteProblem:
        """Pose the problem on the grid of a level. It is kept if Galerkin levels use it."""
        problem = self._kept.get(index) or self.source.pose(self.depths[index])
        if problem.nests:
            self._kept[index] = problem
        return problem

    def level_for(self, index: int, problem: DiscreteProblem, model: Model | None = None) -> Level:
        """Make a level, with no schedule yet, on which the problem itself is solved."""
        layout, tally = self.source.grids[self.depths[index]].layout, self.work.levels[index]
        model = model or self._model_of(problem)
        level = Level(layout, model, tally, scaled=self.method.scales_variables)
        level.curvature = problem.dense or problem.curvature
        level.lower, level.upper = problem.lower, problem.upper
        self._add_noise(level, 2 * index)
        return level

    def _model_of(self, problem: DiscreteProblem) -> DivisibleModel:
        """Let B stand in for the model within a cycle, if a product with it is cheaper.

        For a quadratic in blocks, that product is cheaper just by being in single precision.
        """
        cheaper = problem.cheap_hessian or (
            problem.model.is_quadratic and problem.matrix.layout.block > 1
        )
        if problem.curvature and cheaper and self.method.linearises_cycles:
            return Linearisable(problem.model, problem.curvature)
        return problem.model

    def _add_noise(self, level: Level, stream: int) -> None:
        """Levels draw from the even streams of simulated noise, and subdomains from the odd."""
        if self.settings.noise:
            level.noise = self.noise.stream(level.layout, stream)

    def _coarse_level(self, index: int) -> GalerkinLevel | RediscretisedLevel:
        depth, tally, basis = self.depths[index], self.work.levels[index], self.problem.basis
        grids = self.source.grids[self.depths[index - 1] : depth + 1]
        ends = composed(grids), grids[0].layout, grids[-1].layout, self.settings.restriction
        if basis and index == 1:
            link: LevelTransfer = NodalBasisTransfer(ends, basis, self.problem.matrix)
        else:
            link = LevelTransfer(*ends)
        if not self._rediscretise:
            known = self.problem.nests and depth < self.source.posed_grids
            untruncated = self.problem_for(index).matrix if known else None
            grid = grids[-1]
            return GalerkinLevel(link, grid.graph, tally, self.method, untruncated, grid.rings)
        coarse = RediscretisedLevel(link, self.source.pose(depth), tally, self.method)
        self._add_noise(coarse.level, 2 * index)
        return coarse

    def galerkin_level(self, index: int) -> GalerkinLevel:
        """Return a level as a Galerkin one: itself, unless it is rediscretised."""
        coarse, grid = self.below[index - 1], self.source.grids[self.depths[index]]
        if isinstance(coarse, GalerkinLevel):
            return coarse
        return GalerkinLevel(coarse.link, grid.graph, self.work.levels[index], self.method)

    def _decompose(self) -> Decomposition:
        parts = Decomposition(self._model, self.source, self.method, self.work)
        for subdomain in parts.subdomains:
            self._add_noise(subdomain.level, 2 * subdomain.number + 1)
        return parts

    def __str__(self) -> str:
        """Tabulate the levels."""
        lines = [f"{'level':>5} {'unknowns':>12}  model"]
        coarse = "rediscretised" if self._rediscretise else "Galerkin"
        for index, tally in enumerate(self.work.levels[: len(self.depths)]):
            model = coarse if index else f"the problem, in {self.subdomains} subdomain(s)"
            if self.exact_subdomains and index == 0:
                model += ", each factorised"
            if self.factorised and index == len(self.below):
                model += ", factorised"
            lines.append(f"{index:>5} {tally.unknowns:>12,}  {model}")
        return "\n".join(lines)
