"""Which level to factorise. The choice rests on counted work, so a run repeats exactly.

Factorising a finer level costs more, and leaves fewer and cheaper cycles. Work is in the units of
sparse/cholesky.py: what one entry of a matrix costs in a product with a vector.
"""

from functools import cache, partial
from typing import NamedTuple

from ddadagrad.arrays import Index, Keys
from ddadagrad.core.level import Level
from ddadagrad.methods.method import Method
from ddadagrad.parallel.memory import host_memory, memory_per_rank
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.cholesky import CostEstimate
from ddadagrad.sparse.dissection import estimated_factor
from ddadagrad.sparse.gathered import whole_graph
from ddadagrad.steps.delegated import MOST_REPEATED, DelegatedStep
from ddadagrad.steps.direct import DirectStep
from ddadagrad.subspaces.grids import Grid

# A cycle's work on a level is _VISIT_PER_ENTRY for each entry of its matrix, which is about the
# number of products that it takes, plus _VISIT for the interpreter, whatever the level's size.
_VISIT_PER_ENTRY, _VISIT = 12.0, 1e6
# The work of ordering and analysing a pattern, for each of its entries.
_ANALYSIS_PER_ENTRY = 80.0
# These multiply the work of one factorisation. The finest level is factorised once, and its first
# columns of the inverse cost half as much again; more columns are worth at most _MOST_FACTORS. A
# coarse level is factorised anew in each of the first cycles, while the active set moves.
_FINEST_FACTORS, _MOST_FACTORS, _COARSE_FACTORS = 1.5, 5.0, 5.0
# A Hessian that varies is factorised this many times as often as a constant one.
_RENEWALS = 4.0
# Each further level above the factorised one multiplies the number of cycles by this. A solid's
# coarse levels are too stiff in bending, while a scalar problem's lose next to nothing.
_SCALAR_GROWTH, _SOLID_GROWTH = 1.01, 1.35
# The cycles that a compact solid takes with two levels.
_SOLID_CYCLES = 14
# A factor may take this share of a rank's memory. Only one rank holds a coarse level's, so that
# may take a share of the whole host's memory instead.
_SHARE_OF_MEMORY, _SHARE_OF_HOST = 0.6, 0.3
# A budget is never cut below this many bytes just because there are more subdomains than ranks.
_NOT_WORTH_SPREADING = 2**30
# The subdomains' factors together take this times the memory of the whole level's factor.
_LOCAL_FILL = 0.6
# Aggregation, Galerkin products and a solid's cycles take at least this work for each entry.
_HIERARCHY_PER_ENTRY = 220.0


class MemoryBudget(NamedTuple):
    """The bytes for a factor of the finest level or a subdomain, and for one of a coarse level."""

    finest: float
    coarse: float
    subdomains: int

    @classmethod
    def of(cls, team: Team, method: Method, subdomains: int) -> "MemoryBudget":
        """Share memory among subdomains, so that ranks change a choice only if it is scarce."""
        parts = subdomains if method.settings.decomposed else 1
        share = _SHARE_OF_MEMORY * memory_per_rank(team)
        share = min(share, max(share * team.size / parts, _NOT_WORTH_SPREADING))
        return cls(share, max(share, _SHARE_OF_HOST * team.broadcast(host_memory())), parts)

    def holds_in_parts(self, whole: CostEstimate) -> bool:
        """Say whether the subdomains' factors would fit, given the cost of the whole."""
        return self.subdomains > 1 and _LOCAL_FILL * whole.memory <= self.subdomains * self.finest


class Choice(NamedTuple):
    """The level to factorise, and whether to factorise the finest one's subdomains too."""

    level: int
    subdomains: bool = False


def _estimated_cost(rows: tuple[Index, Index, Keys], block: int) -> CostEstimate:
    flops, fill = estimated_factor(*rows)
    return CostEstimate.of(flops * block**3, fill * block**2, len(rows[1]) * block**2 / 2)


def needs_no_coarse_levels(grid: Grid, method: Method, budget: MemoryBudget) -> bool:
    """Say whether a solid is so thin that its factor costs less than any hierarchy would."""
    layout = grid.layout
    if layout.block == 1 or method.direct_level != "auto":
        return False
    cheap = False
    if rows := whole_graph(grid.graph, layout):
        cost = _estimated_cost(rows, layout.block)
        cheap = cost.factor < _HIERARCHY_PER_ENTRY * len(rows[1]) * layout.block**2
        cheap &= 2 * cost.memory < budget.finest
    return layout.team.broadcast(cheap)


class DirectLevels:
    """Estimates the cost of some grids' factors, and makes their direct steps.

    An `index` is a place in `grids`, where the finest is 0. `constant` says whether B is. All
    ranks call each method, except `local_step`, and they get the same answers.
    """

    def __init__(
        self, grids: list[Grid], method: Method, budget: MemoryBudget, team: Team, *, constant: bool
    ) -> None:
        self.constant, self._renewals = constant, 1.0 if constant else _RENEWALS
        self._growth = _SOLID_GROWTH if grids[0].layout.block > 1 else _SCALAR_GROWTH
        self._grids, self._method, self._budget = grids, method, budget
        self._team = team
        self._steps: dict[int, DirectStep | DelegatedStep] = {}
        self._local_steps: dict[int, DirectStep] = {}
        self._entries, self._estimate = cache(self._count_entries), cache(self._estimate_cost)
        # The levels whose analysis has shown that their factor does not fit, despite the estimate.
        self._too_large: set[int] = set()

    def step(self, index: int) -> DirectStep | DelegatedStep:
        """Return a level's step, whose pattern is analysed once. Other levels' steps are let go."""
        if index not in self._steps:
            grid = self._grids[index]
            make = partial(self._method.direct_step, grid.graph, grid.layout, projected=index > 0)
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
        self._steps = {
            k: step for k, step in other._steps.items() if other._grids[k].graph is graphs.get(k)
        }
        self._local_steps = other._local_steps if other._grids[0].graph is graphs[0] else {}

    def _count_entries(self, index: int) -> float:
        graph, layout = self._grids[index].graph, self._grids[index].layout
        return layout.block**2 * layout.team.sum(graph.entry_count(layout.owned_nodes))[0]

    def _estimate_cost(self, index: int) -> CostEstimate:
        layout = self._grids[index].layout
        rows = whole_graph(self._grids[index].graph, layout)
        return layout.team.broadcast(
            _estimated_cost(rows, layout.block) if rows else CostEstimate(0, 0, 0)
        )

    def _work(
        self, index: int, cycles: float, cost: CostEstimate, active: float | None, shares: int
    ) -> float:
        """Return the work of a solve in so many cycles, if this level is factorised.

        `active` counts the finest level's active bounds. It is None for the level that is
        factorised already, whose analysis is paid for. The work on the levels above is split into
        so many `shares`, which run at once; a factor's is not.
        """
        analysis = 0.0 if active is None else _ANALYSIS_PER_ENTRY * self._entries(index)
        if index == 0:
            columns = min((active or 0) * cost.column, _MOST_FACTORS * cost.factor)
            return analysis + self._renewals * (_FINEST_FACTORS * cost.factor + columns)
        cycle = sum(_VISIT_PER_ENTRY * self._entries(k) / shares + _VISIT for k in range(index))
        factors = 1.0 if active is None else self._renewals * _COARSE_FACTORS
        return analysis + factors * cost.factor + cycles * (cycle + 8 * cost.column + _VISIT)

    def _fits(self, index: int, cost: CostEstimate) -> bool:
        budget = self._budget.coarse if index else self._budget.finest
        return index not in self._too_large and cost.memory <= budget

    def _fits_as_analysed(self, index: int) -> bool:
        return self._fits(index, self.step(index).cost)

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
        cycles = self.expected_cycles()
        alone = self.best(last, cycles)
        if alone.level == 0 or alone.subdomains:
            return alone
        # Subdomains share the work of the cycles and not the factor's, which favours a lower level.
        return self.best(last, cycles, shares=self._budget.subdomains)

    def best(
        self, last: int, cycles: float, active: float | None = None, shares: int = 1
    ) -> Choice:
        """Return the choice with the least work ahead, if the `last` would need so many cycles.

        In a solve that is under way, the number of `active` bounds is known.
        """
        best, estimated, cost = last, last, self._estimate(last)
        work_of = partial(self._work, shares=shares)
        least = work_of(last, cycles, cost, 0 if active is None else None)
        for index in range(last - 1, -1, -1):
            cycles /= self._growth
            # A finer level's factor is seldom smaller for each entry, which spares most estimates.
            hoped = cost.factor / 2 * self._entries(index) / self._entries(estimated)
            if work_of(index, cycles, CostEstimate(hoped, 0.0, 0.0), active or 0) > least:
                continue
            estimated, cost = index, self._estimate(index)
            work = work_of(index, cycles, cost, active or 0)
            if work < least and self._fits(index, cost):
                best, least = index, work
            elif work < least and index == 0 and self._budget.holds_in_parts(cost):
                return self._with_subdomains(last)
        if best < last and not self._fits_as_analysed(best):
            self._too_large.add(best)
            return self.best(last, cycles * self._growth**last, active, shares)
        return Choice(best)

    def _with_subdomains(self, last: int) -> Choice:
        """Coarse levels lock in bending, so subdomains' factors need the finest one that fits."""
        split = self._budget.subdomains > 1
        for index in range(1 if split else 0, last):
            if self._fits(index, self._estimate(index)) and self._fits_as_analysed(index):
                return Choice(index, split)
        return Choice(last, split)

    def expected_cycles(self) -> float:
        """Return the cycles that a solid takes on all grids, unless it is thin."""
        return _SOLID_CYCLES * self._growth ** (len(self._grids) - 2)
