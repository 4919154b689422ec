"""Which level to factorise, and with what. The choice rests on counted work, so a run repeats.

Factorising a finer level costs more, and leaves fewer and cheaper cycles. Work is the busiest
rank's, in the units of sparse/cholesky.py: what one entry of a matrix costs in a product with a
vector.
"""

import math
from functools import cache, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ddadagrad.core.level import Level
from ddadagrad.direct.mumps import share_of_rank
from ddadagrad.direct.petsc import INSTALL_MUMPS, obstacle_to_mumps
from ddadagrad.methods.method import Method
from ddadagrad.parallel.memory import host_memory, memory_per_rank
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.cholesky import CostEstimate
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.separators import estimated_in_parts, estimated_whole
from ddadagrad.steps.delegated import MOST_REPEATED, DelegatedStep
from ddadagrad.steps.direct import DirectStep
from ddadagrad.subspaces.grids import Grid

# A cycle's work on a level is _VISIT_PER_ENTRY for each entry of its matrix, which is about the
# number of products that it takes, plus _VISIT for the interpreter, whatever the level's size.
_VISIT_PER_ENTRY, _VISIT = 12.0, 1e6
# The work of ordering and analysing a pattern, for each of its entries, by each direct solver.
_ANALYSIS_PER_ENTRY = {"builtin": 80.0, "mumps": 35.0}
# The work of loading PETSc. It counts even if that is done, so that a second solve chooses alike.
_START_OF_MUMPS = 1.5e8
# MUMPS is recommended to those who lack it, if it would cut the work by this factor.
_WORTH_ADVICE = 2.0
# The level of a run on one rank is kept while it is estimated at up to this times the work of a
# lower one. The cycles then do not rise with the ranks, where they often rise more than foreseen.
_WORTH_SAME_CYCLES = 1.3
# These multiply the work of one factorisation. The finest level is factorised once, and its first
# columns of the inverse cost half as much again; more columns are worth at most _MOST_FACTORS. A
# coarse level keeps its factor while the active set moves. It needs about three, with columns.
_FINEST_FACTORS, _MOST_FACTORS, _COARSE_FACTORS = 1.5, 5.0, 4.0
# A cycle's few steps of conjugate gradients cost as much as so many columns of the inverse.
_COLUMNS_PER_CYCLE = 24.0
# A solve that is under way moves to another level only if that leaves at most this share of the
# work, since the forecast is rough and a better one is a cycle away.
_WORTH_MOVING = 0.9
# A Hessian that varies is factorised this many times as often as a constant one.
_RENEWALS = 4.0
# Each further level above the factorised one multiplies the number of cycles by this. A solid's
# coarse levels are too stiff in bending, while a scalar problem's lose next to nothing.
_SCALAR_GROWTH, _SOLID_GROWTH = 1.01, 1.35
# A level that cycles several times a call multiplies them by only this.
_REPEATED_GROWTH = 1.05
# The cycles that a compact solid takes with two levels.
_SOLID_CYCLES = 14
# Over two levels, a compact body's factor grows as about the 1.5th power of its unknowns. If that
# power is below the first number, coarsening has run out of cells across the thickness, and the
# body takes the second number times as many cycles.
_THIN_EXPONENT, _THIN_CYCLES = 1.1, 3.0
# A factor may take this share of a rank's memory. Only one rank holds a coarse level's, so that
# may take a share of the whole host's memory instead.
_SHARE_OF_MEMORY, _SHARE_OF_HOST = 0.6, 0.3
# A budget is never cut below this many bytes just because there are more subdomains than ranks.
_NOT_WORTH_SPREADING = 2**30
# A grid of up to this many nodes is estimated whole, which is quick. An estimate by parts can
# differ from that by half, which would give a small part a worse level on two ranks than on one.
_MOST_GATHERED = 40_000
# The subdomains' factors together take this times the memory of the whole level's factor.
_LOCAL_FILL = 0.6
# Aggregation, Galerkin products and a solid's cycles take at least this work for each entry.
_HIERARCHY_PER_ENTRY = 220.0


class MemoryBudget(NamedTuple):
    """The bytes for a built-in factor of the finest level or a subdomain, and of a coarse level.

    `distributed` is for the mean rank's part of a factor that MUMPS spreads.
    """

    finest: float
    coarse: float
    distributed: float
    subdomains: int

    @classmethod
    def of(cls, team: Team, method: Method, subdomains: int) -> "MemoryBudget":
        """Share memory among subdomains, so that ranks change a choice only if it is scarce."""
        parts = subdomains if method.settings.decomposed else 1
        of_rank = _SHARE_OF_MEMORY * memory_per_rank(team)
        share = min(of_rank, max(of_rank * team.size / parts, _NOT_WORTH_SPREADING))
        coarse = max(share, _SHARE_OF_HOST * team.broadcast(host_memory()))
        return cls(share, coarse, of_rank, parts)

    def holds_in_parts(self, whole: CostEstimate) -> bool:
        """Say whether the subdomains' factors would fit, given the cost of the whole."""
        return self.subdomains > 1 and _LOCAL_FILL * whole.memory <= self.subdomains * self.finest


class Choice(NamedTuple):
    """The level to factorise, and whether to factorise the finest one's subdomains too."""

    level: int
    subdomains: bool = False


class _Forecast(NamedTuple):
    """A solve would take so many more `cycles` if the `last` level were the factorised one.

    `active` counts the finest level's active bounds. The work on the levels above the factorised
    one is split into so many `shares`, which run at once. In a solve that is `under_way`, the last
    level's analysis is paid for.
    """

    last: int
    cycles: float
    active: float = 0
    shares: int = 1
    under_way: bool = False


# A mesh's graph is priced before it is coarsened and again afterwards, so estimates are kept.
_estimates: WeakKeyDictionary[Graph, CostEstimate] = WeakKeyDictionary()


def _count_entries(grid: Grid) -> float:
    layout = grid.layout
    return layout.block**2 * layout.team.sum(grid.graph.entry_count(layout.owned_nodes))[0]


def _estimated_cost(grid: Grid, entries: float) -> CostEstimate:
    """Estimate the cost of a grid's factor on one rank. A large grid is never gathered."""
    layout, labels, parts = grid.layout, grid.labels, grid.subdomains
    if grid.graph in _estimates:
        return _estimates[grid.graph]
    if labels is None:
        labels = np.append(np.full(layout.owned_nodes, layout.team.rank), layout.ghost_owners)
        parts = layout.team.size
    if parts > 1 and layout.total <= _MOST_GATHERED * layout.block:
        flops, fill = estimated_whole(grid.graph, layout)
    else:
        flops, fill = estimated_in_parts(grid.graph, layout, labels, parts)
    cost = CostEstimate.of(flops * layout.block**3, fill * layout.block**2, entries / 2)
    _estimates[grid.graph] = cost
    return cost


def needs_no_coarse_levels(grid: Grid, method: Method, budget: MemoryBudget) -> bool:
    """Say whether a solid is so thin that its factor costs less than any hierarchy would.

    This is collective over the grid's ranks.
    """
    team, asked = grid.layout.team, method.settings.direct_solver
    if grid.layout.block == 1 or method.direct_level != "auto":
        return False
    entries = _count_entries(grid)
    cost = _estimated_cost(grid, entries)
    if cost.factor >= _HIERARCHY_PER_ENTRY * entries:
        return False
    # With no coarse levels to fall back on, the factor must fit even if it is twice the estimate.
    if asked != "mumps" and 2 * cost.memory < budget.finest:
        return True
    if asked == "builtin" or (asked == "auto" and team.size == 1):
        return False
    fits = 2 * share_of_rank(cost, team.size).memory < budget.distributed
    return fits and obstacle_to_mumps(team) is None


class DirectLevels:
    """Estimates the cost of some grids' factors, and makes their direct steps.

    An `index` is a place in `grids`, where the finest is 0. `constant` says whether B is. All
    ranks call each method, except `local_step`, and they get the same answers.

    Attributes:
        solvers: by index, the direct solver of each level for which one has been chosen.
        remarks: the advice to install MUMPS, once its lack has cost much.
    """

    def __init__(
        self, grids: list[Grid], method: Method, budget: MemoryBudget, team: Team, *, constant: bool
    ) -> None:
        self.constant, self._renewals = constant, 1.0 if constant else _RENEWALS
        self._repeats = method.cycles_per_call([grid.layout for grid in grids])
        growth = _SOLID_GROWTH if grids[0].layout.block > 1 else _SCALAR_GROWTH
        self._growths = [growth if count == 1 else _REPEATED_GROWTH for count in self._repeats]
        self._grids, self._method, self._budget, self._team = grids, method, budget, team
        self.solvers: dict[int, str] = {}
        self.remarks: tuple[str, ...] = ()
        self._steps: dict[int, DirectStep | DelegatedStep] = {}
        self._local_steps: dict[int, DirectStep] = {}
        # This does not refer to self, since a cycle of references would keep the factors alive.
        self._entries = cache(lambda index: _count_entries(grids[index]))
        # The levels whose analysis has shown that their factor does not fit, despite the estimate.
        self._too_large: set[int] = set()
        # The solver that runs wherever `auto` does not put MUMPS in its place.
        self._usual = "mumps" if method.settings.direct_solver == "mumps" else "builtin"

    def step(self, index: int) -> DirectStep | DelegatedStep:
        """Return a level's step, whose pattern is analysed once. Other levels' steps are let go."""
        if index not in self._steps:
            if index not in self.solvers:
                self.solvers[index] = self._solver_for(index)
            grid = self._grids[index]
            method = self._method.with_options(direct_solver=self.solvers[index])
            visits = math.prod(self._repeats[:index])
            make = partial(
                method.direct_step, grid.graph, grid.layout, projected=index > 0, visits=visits
            )
            replicated = grid.layout.team.size < self._team.size
            delegated = replicated and grid.layout.total > MOST_REPEATED
            self._steps = {index: DelegatedStep(make, self._team) if delegated else make()}
        return self._steps[index]

    def local_step(self, number: int, level: Level) -> DirectStep:
        """Return the step of a subdomain of the finest level."""
        if number not in self._local_steps:
            self._local_steps[number] = self._method.direct_step(level.matrix.graph, level.layout)
        return self._local_steps[number]

    def take_over(self, other: "DirectLevels") -> None:
        """Take over the steps, with their analyses and factors, on graphs that are the same."""
        graphs = dict(enumerate(grid.graph for grid in self._grids))
        for index, step in other._steps.items():
            if other._grids[index].graph is graphs.get(index):
                self._steps[index] = step
            elif isinstance(step, DirectStep):
                step.factorisation.release()
        self._local_steps = other._local_steps if other._grids[0].graph is graphs[0] else {}
        self.solvers, self.remarks = other.solvers, other.remarks

    def release(self) -> None:
        """Free a distributed factor now, since the ranks must do that together."""
        for step in self._steps.values():
            if isinstance(step, DirectStep):
                step.factorisation.release()

    # What a level costs, with either solver.

    def _estimate(self, index: int) -> CostEstimate:
        return _estimated_cost(self._grids[index], self._entries(index))

    def _share(self, index: int, cost: CostEstimate, solver: str) -> CostEstimate:
        ranks = self._grids[index].layout.team.size
        return share_of_rank(cost, ranks) if solver == "mumps" else cost

    def _work(self, index: int, cost: CostEstimate, solver: str, ahead: _Forecast) -> float:
        """Return the work ahead with this level, whose factor costs so much on one rank."""
        paid, analysis = ahead.under_way and index == ahead.last, 0.0
        if paid:
            solver = self.solvers.get(index, solver)
        else:
            analysis = _ANALYSIS_PER_ENTRY[solver] * self._entries(index)
            analysis += _START_OF_MUMPS if solver == "mumps" else 0.0
        cost = self._share(index, cost, solver)
        if index == 0:
            columns = min(ahead.active * cost.column, _MOST_FACTORS * cost.factor)
            return analysis + self._renewals * (_FINEST_FACTORS * cost.factor + columns)
        cycle, visits = 0.0, 1
        for above in range(index):
            visits *= self._repeats[above]
            cycle += visits * (_VISIT + _VISIT_PER_ENTRY * self._entries(above) / ahead.shares)
        cycle += visits * (_VISIT + _COLUMNS_PER_CYCLE * cost.column)
        cycles = ahead.cycles / math.prod(self._growths[index : ahead.last])
        factors = 1.0 if paid else self._renewals * _COARSE_FACTORS
        return analysis + factors * cost.factor + cycles * cycle

    def _has_room(self, index: int, memory: float, solver: str) -> bool:
        budget = self._budget
        room = budget.coarse if index else budget.finest
        if solver == "mumps" and self._grids[index].layout.team.size > 1:
            room = budget.distributed
        return index not in self._too_large and memory <= room

    def _fits_as_estimated(self, index: int, solver: str) -> bool:
        memory = self._share(index, self._estimate(index), solver).memory
        return self._has_room(index, memory, solver)

    def _fits_as_analysed(self, index: int) -> bool:
        memory = self.step(index).cost.memory
        return self._has_room(index, memory, self.solvers[index])

    def fits(self, index: int) -> bool:
        """Say whether a level's factor is estimated to fit, with any solver that may run."""
        return self._fits_as_estimated(index, self._usual) or (
            self._may_distribute(index)
            and self._fits_as_estimated(index, "mumps")
            and self._takes_mumps(1.0, instead_of=math.inf)
        )

    # Whether `auto` takes MUMPS.

    def _may_distribute(self, index: int) -> bool:
        auto = self._method.settings.direct_solver == "auto"
        return auto and self._grids[index].layout.team.size > 1

    def _takes_mumps(self, work: float, *, instead_of: float) -> bool:
        """Say whether MUMPS saves work and can run. PETSc is looked for only if it saves."""
        if work >= instead_of:
            return False
        obstacle = obstacle_to_mumps(self._team)
        if obstacle and instead_of > _WORTH_ADVICE * work:
            self.remarks = (
                "MUMPS would spread the factor over the ranks and make this solve much faster, "
                f"but {obstacle}. This installs it: {INSTALL_MUMPS}",
            )
        return obstacle is None

    def _solver_for(self, index: int) -> str:
        if not self._may_distribute(index):
            return self._usual
        ahead = _Forecast(index, _SOLID_CYCLES, shares=self._grids[0].layout.team.size)
        builtin, mumps = (
            self._work(index, self._estimate(index), solver, ahead)
            for solver in ("builtin", "mumps")
        )
        if not self._fits_as_estimated(index, "builtin"):
            builtin = math.inf
        return "mumps" if self._takes_mumps(mumps, instead_of=builtin) else "builtin"

    # Which level.

    def first(self) -> Choice:
        """Choose by the method's rule, before any cycle has run."""
        last, rule = len(self._grids) - 1, self._method.direct_level
        if not last or rule == "coarsest":
            return Choice(last)
        if rule == "subdomains":
            return self._with_subdomains(last)
        if self._grids[0].layout.block == 1:
            # A scalar problem takes too few cycles to repay a larger factor, until it shows more.
            return Choice(last)
        return self.best(last, self.expected_cycles())

    def best(self, last: int, cycles: float, active: float | None = None) -> Choice:
        """Return the choice with the least work ahead, if the `last` would need so many cycles.

        In a solve that is under way, the number of `active` bounds is known.
        """
        ahead = _Forecast(last, cycles, active or 0, under_way=active is not None)
        index = alone = self._cheapest(ahead, "builtin", last)
        if index == 0 < last and not self.fits(0):
            return self._with_subdomains(last)
        # A part whose finest factor pays on one rank is thin, and its cycles are hard to foresee.
        # For any other, subdomains share the work of the cycles, which favours a lower level.
        if index > 0 and self._budget.subdomains > 1:
            shared = ahead._replace(shares=self._budget.subdomains)
            lower = self._cheapest(shared, "builtin", last)
            kept, least = (
                self._work(i, self._estimate(i), "builtin", shared) for i in (alone, lower)
            )
            index = alone if kept < _WORTH_SAME_CYCLES * least else lower
        several = self._grids[0].layout.team.size > 1
        if index > 0 and several and self._method.settings.direct_solver != "builtin":
            index = self._with_mumps(ahead, index, alone)
        if index < last and not self._fits_as_analysed(index):
            self._too_large.add(index)
            return self.best(last, cycles, active)
        return Choice(index)

    def _cheapest(self, ahead: _Forecast, solver: str, lowest: int) -> int:
        """Return the level with the least work, among `lowest` and the finer ones that fit."""
        best, estimated, cost = lowest, lowest, self._estimate(lowest)
        least = self._work(lowest, cost, solver, ahead)
        if ahead.under_way and lowest == ahead.last:
            least *= _WORTH_MOVING
        for index in range(lowest - 1, -1, -1):
            # A finer level's factor is seldom smaller for each entry, which spares most estimates.
            hoped = cost.factor / 2 * self._entries(index) / self._entries(estimated)
            if self._work(index, CostEstimate(hoped, 0.0, 0.0), solver, ahead) > least:
                continue
            estimated, cost = index, self._estimate(index)
            work = self._work(index, cost, solver, ahead)
            if work < least and self._is_possible(index, solver):
                best, least = index, work
        return best

    def _is_possible(self, index: int, solver: str) -> bool:
        """Where one rank cannot hold the finest factor, MUMPS or the subdomains' factors may do."""
        if index > 0 or solver == "mumps":
            return self._fits_as_estimated(index, solver)
        return self.fits(0) or self._budget.holds_in_parts(self._estimate(0))

    def _with_mumps(self, ahead: _Forecast, builtin: int, alone: int) -> int:
        """Return a finer level than the `builtin` solver's best, if that pays with MUMPS.

        `alone` is the level that one rank would choose.
        """
        ahead = ahead._replace(shares=self._grids[0].layout.team.size)
        without = self._work(builtin, self._estimate(builtin), "builtin", ahead)
        index = self._cheapest(ahead, "mumps", builtin)
        if index == builtin and alone < builtin:
            index, gathered = alone, self._work(alone, self._estimate(alone), "builtin", ahead)
            without = min(_WORTH_SAME_CYCLES * without, gathered)
        if index == builtin or self._grids[index].layout.team.size == 1:
            return builtin
        work = self._work(index, self._estimate(index), "mumps", ahead)
        if self._fits_as_estimated(index, "mumps") and self._takes_mumps(work, instead_of=without):
            self.solvers[index] = "mumps"
            return index
        return builtin

    def _with_subdomains(self, last: int) -> Choice:
        """Coarse levels lock in bending, so subdomains' factors need the finest one that fits."""
        split = self._budget.subdomains > 1
        for index in range(1 if split else 0, last):
            if self.fits(index) and self._fits_as_analysed(index):
                return Choice(index, split)
        return Choice(last, split)

    def expected_cycles(self) -> float:
        """Return the cycles that a solid takes on all grids."""
        cycles = _SOLID_CYCLES * math.prod(self._growths[1:-1])
        return _THIN_CYCLES * cycles if self._coarse_levels_lock() else cycles

    def _coarse_levels_lock(self) -> bool:
        """Say whether a body is too few cells thick for its coarse levels to bend."""
        if len(self._grids) < 3 or self._grids[0].layout.block != 3:
            return False
        ratio = self._grids[0].layout.total / self._grids[2].layout.total
        return bool(self._estimate(0).factor < self._estimate(2).factor * ratio**_THIN_EXPONENT)
