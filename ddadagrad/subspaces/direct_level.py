"""Which level to factorise. The choice rests on counted work, so a run repeats exactly.

Work is in the units of sparse/cholesky.py.
"""

from functools import cache, partial
from typing import NamedTuple

from ddadagrad.arrays import Index, Keys
from ddadagrad.core.level import Level
from ddadagrad.methods.settings import Settings
from ddadagrad.parallel.memory import host_memory, memory_per_rank
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.cholesky import CostEstimate
from ddadagrad.sparse.dissection import estimated_factor
from ddadagrad.sparse.gathered import whole_graph
from ddadagrad.steps.direct import DirectStep
from ddadagrad.subspaces.grids import Grid

# A cycle's visit to a level: for each entry, and whatever its size.
_VISIT_PER_ENTRY, _VISIT = 12.0, 1e6
_ANALYSIS_PER_ENTRY = 80.0
# The finest level is factorised once, and columns of its inverse cost half as much again, or more.
# A coarse one is factorised anew for as long as the active set moves.
_FINEST_FACTORS, _MOST_FACTORS, _COARSE_FACTORS = 1.5, 5.0, 5.0
# A Hessian that varies is factorised so many times as often.
_RENEWALS = 4.0
# Each further level above the factorised one makes a solve this much longer: a scalar, a solid.
_CYCLES_PER_LEVEL = 1.01, 1.35
_SHARE_OF_MEMORY, _SHARE_OF_HOST = 0.6, 0.3
_NOT_WORTH_SPREADING = 2**30
# The subdomains' factors together, beside that of the whole.
_LOCAL_FILL = 0.6
# For each entry, the least that aggregation, Galerkin products and a solid's cycles add up to.
_HIERARCHY_PER_ENTRY = 220.0


class MemoryBudget(NamedTuple):
    """The bytes for a factor of the finest level or a subdomain, and for one of a coarse level."""

    finest: float
    coarse: float
    subdomains: int

    @classmethod
    def of(cls, team: Team, settings: Settings, subdomains: int) -> "MemoryBudget":
        """Share memory among subdomains, so that ranks change a choice only if it is scarce."""
        parts = subdomains if settings.decomposed else 1
        share = _SHARE_OF_MEMORY * memory_per_rank(team)
        share = min(share, max(share * team.size / parts, _NOT_WORTH_SPREADING))
        return cls(share, max(share, _SHARE_OF_HOST * team.broadcast(host_memory())), parts)

    def holds_in_parts(self, whole: CostEstimate) -> bool:
        """Say whether the subdomains' factors would fit, given the price of the whole."""
        return self.subdomains > 1 and _LOCAL_FILL * whole.memory <= self.subdomains * self.finest


class Choice(NamedTuple):
    """The level to factorise, and whether to factorise the finest one's subdomains too."""

    level: int
    subdomains: bool = False


def _estimated_price(rows: tuple[Index, Index, Keys], block: int) -> CostEstimate:
    flops, fill = estimated_factor(*rows)
    return CostEstimate.of(flops * block**3, fill * block**2, len(rows[1]) * block**2 / 2)


def needs_no_coarse_levels(grid: Grid, settings: Settings, room: MemoryBudget) -> bool:
    """Say whether a solid is so thin that its factor costs less than any hierarchy would."""
    layout = grid.layout
    if layout.block == 1 or not settings.chooses_direct_level or settings.factorise != "auto":
        return False
    cheap = False
    if rows := whole_graph(grid.graph, layout):
        price = _estimated_price(rows, layout.block)
        cheap = price.factor < _HIERARCHY_PER_ENTRY * len(rows[1]) * layout.block**2
        cheap &= 2 * price.memory < room.finest
    return layout.team.broadcast(cheap)


class DirectLevels:
    """Prices the factors of some grids, finest first, and makes their direct steps."""

    def __init__(
        self, grids: list[Grid], settings: Settings, room: MemoryBudget, *, constant: bool
    ) -> None:
        self.constant, self._renewals = constant, 1.0 if constant else _RENEWALS
        self._growth = _CYCLES_PER_LEVEL[grids[0].layout.block > 1]
        self._grids, self._rounds = grids, settings.coarsest_steps
        self._room = room
        self._steps: dict[int, DirectStep] = {}
        self._local_steps: dict[int, DirectStep] = {}
        self._entries, self._estimate = cache(self._count_entries), cache(self._estimate_price)
        self._too_large: set[int] = set()

    def step(self, index: int) -> DirectStep:
        """Return a level's step, whose pattern is analysed once. Coarser ones are let go."""
        if index not in self._steps:
            grid = self._grids[index]
            self._steps = {
                index: DirectStep(grid.graph, grid.layout, self._rounds, projected=index > 0)
            }
        return self._steps[index]

    def local_step(self, number: int, level: Level) -> DirectStep:
        """Return the step of a subdomain of the finest level."""
        if number not in self._local_steps:
            self._local_steps[number] = DirectStep(level.matrix.graph, level.layout, self._rounds)
        return self._local_steps[number]

    def borrow(self, other: "DirectLevels") -> None:
        """Take over the steps, with their analyses and factors, on graphs that are the same."""
        graphs = dict(enumerate(grid.graph for grid in self._grids))
        self._steps = {
            k: step for k, step in other._steps.items() if other._grids[k].graph is graphs.get(k)
        }
        self._local_steps = other._local_steps if other._grids[0].graph is graphs[0] else {}

    def _count_entries(self, index: int) -> float:
        graph, layout = self._grids[index].graph, self._grids[index].layout
        return layout.block**2 * layout.team.sum(graph.entry_count(layout.owned_nodes))[0]

    def _estimate_price(self, index: int) -> CostEstimate:
        layout = self._grids[index].layout
        rows = whole_graph(self._grids[index].graph, layout)
        return layout.team.broadcast(
            _estimated_price(rows, layout.block) if rows else CostEstimate(0, 0, 0)
        )

    def _work(
        self, index: int, cycles: float, price: CostEstimate, active: float | None, shares: int
    ) -> float:
        """Return the work of a solve in so many cycles, if this level is factorised.

        `active` counts the finest level's active bounds; None stands for the level in use. Levels
        above it are worked on in so many `shares` at once; a factor is not.
        """
        analysis = 0.0 if active is None else _ANALYSIS_PER_ENTRY * self._entries(index)
        if index == 0:
            columns = min((active or 0) * price.column, _MOST_FACTORS * price.factor)
            return analysis + self._renewals * (_FINEST_FACTORS * price.factor + columns)
        cycle = sum(_VISIT_PER_ENTRY * self._entries(k) / shares + _VISIT for k in range(index))
        factors = 1.0 if active is None else self._renewals * _COARSE_FACTORS
        return analysis + factors * price.factor + cycles * (cycle + 8 * price.column + _VISIT)

    def _fits(self, index: int, price: CostEstimate) -> bool:
        room = self._room.coarse if index else self._room.finest
        return index not in self._too_large and price.memory <= room

    def first(self, last: int) -> Choice:
        """Choose for a solid's start. Subdomains share the cycles, which favours a lower level."""
        alone = self.best(last, cycles := self.expected_cycles())
        if alone.level == 0 or alone.subdomains:
            return alone
        return self.best(last, cycles, shares=self._room.subdomains)

    def best(
        self, last: int, cycles: float, active: float | None = None, shares: int = 1
    ) -> Choice:
        """Return the choice with the least work ahead, if the `last` would need so many cycles.

        In a solve that is under way, `active` bounds are known.
        """
        best, known, price, room = last, last, self._estimate(last), self._room
        work_of = partial(self._work, shares=shares)
        least = work_of(last, cycles, price, 0 if active is None else None)
        for index in range(last - 1, -1, -1):
            cycles /= self._growth
            # A finer level's factor is seldom smaller for each entry, which spares most estimates.
            hoped = CostEstimate(
                price.factor / 2 * self._entries(index) / self._entries(known), 0.0, 0.0
            )
            if work_of(index, cycles, hoped, active or 0) > least:
                continue
            known, price = index, self._estimate(index)
            work = work_of(index, cycles, price, active or 0)
            if work < least and self._fits(index, price):
                best, least = index, work
            elif work < least and index == 0 and room.holds_in_parts(price):
                return self.with_subdomains(last)
        if best < last and not self._fits(best, self.step(best).cost):
            self._too_large.add(best)
            return self.best(last, cycles * self._growth**last, active, shares)
        return Choice(best)

    def with_subdomains(self, last: int) -> Choice:
        """Coarse levels lock in bending, so subdomains' factors need the finest one that fits."""
        split = self._room.subdomains > 1
        levels = (k for k in range(int(split), last) if self._fits(k, self._estimate(k)))
        return Choice(next((k for k in levels if self._fits(k, self.step(k).cost)), last), split)

    def expected_cycles(self) -> float:
        """Return the cycles that a solid takes on all grids, unless it is thin."""
        return 14 * self._growth ** (len(self._grids) - 2)
