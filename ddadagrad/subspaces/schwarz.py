"""Overlapping subdomains as a subspace: local ADAGB2 on each, then one weighted sum of steps."""

from collections.abc import Iterator

import numpy as np

from ddadagrad.arrays import Array, Mask, allocate
from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level
from ddadagrad.core.model import DivisibleModel
from ddadagrad.core.work import WorkLog
from ddadagrad.methods.method import Method
from ddadagrad.parallel.layout import places_by_value
from ddadagrad.parallel.team import rank_of_subdomain
from ddadagrad.sparse.graph import Graph
from ddadagrad.subspaces.grids import Discretisation
from ddadagrad.subspaces.subdomain import Subdomain, WholePiece

# How each variant weighs a subdomain's nodes when it prolongs, and when it restricts.
_VARIANTS = {
    "as": ("all", "all"),
    "ras": ("own", "all"),
    "wras": ("shared", "all"),
    "ash": ("all", "own"),
    "rash": ("own", "own"),
    "wash": ("all", "shared"),
}
# Where the subdomains' steps are averaged, their mean is multiplied by this. They all mend the same
# error, so the mean is safe up to twice its length.
_OVER_RELAXATION = 1.7


def _grown(graph: Graph, own: Array, rim: Array, overlap: int) -> tuple[Mask, Array]:
    """Mark a subdomain's nodes, their overlap and one more ring, and list that ring.

    `rim` includes all of its nodes that have a neighbour outside.
    """
    held, ring = np.zeros(graph.nodes, dtype=bool), rim
    held[own] = True
    for _ in range(min(overlap + 1, graph.nodes)):
        ring = graph.reach(ring, held) if len(ring) else ring
    return held, ring


class Decomposition:
    """This rank's subdomains, out of `parts` on all ranks.

    On a mesh, a rank holds the nodes of its subdomains and their overlap. A problem from callables
    is *replicated*: each rank holds all of its variables, but runs only its own subdomains.
    """

    def __init__(
        self, model: DivisibleModel, source: Discretisation, method: Method, work: WorkLog
    ) -> None:
        layout, graph, labels = source.grids[0].layout, source.grids[0].graph, source.labels
        settings = method.settings
        self.parts, self._sync, self._work = source.subdomains, settings.sync, work
        self._team = team = source.team
        self._replicated = layout.team.size < team.size
        variant = _VARIANTS[settings.schwarz]
        groups = places_by_value(labels[: layout.owned_nodes])
        self._averages = method.averages_subdomains
        # A rank's only subdomain can work in the parent's own arrays, if its step is taken whole.
        taken_whole = settings.schwarz in ("wras", "ras") and not self._averages
        alone = len(groups) == 1 and not self._replicated and taken_whole
        coverings = allocate(layout.nodes, zeroed=True)
        self.subdomains: list[Subdomain] = []
        for number, own in groups.items():
            if rank_of_subdomain(number, self.parts, team.size) == team.rank:
                rim = layout.sent_nodes() if alone else own
                held, ring = _grown(graph, own, rim, settings.overlap)
                kind = WholePiece if alone and held.all() else Subdomain
                self.subdomains.append(kind(number, model, layout, held, ring))
                coverings[slice(None) if kind is WholePiece else self.subdomains[-1].nodes] += 1
                coverings[ring] -= 1
        if self._replicated:
            team.reduce(coverings)
        else:
            layout.add_up(coverings)
        for subdomain in self.subdomains:
            subdomain.weigh(variant, labels, coverings)
            work.subdomains.append(subdomain.level.tally)

    def restrict(self, parent: Level) -> Iterator[Level]:
        """Yield each subdomain in turn, and add its step to this rank's sum once it has run."""
        (step,) = parent.scratch(1)
        if not self.subdomains:
            step.fill(0.0)
        longest = 0
        for subdomain in self.subdomains:
            level = subdomain.start_from(parent)
            before = level.tally.evaluations
            try:
                yield level
            finally:
                subdomain.release()
            longest = max(longest, level.tally.evaluations - before)
            subdomain.add_step(parent, step, first=subdomain is self.subdomains[0])
        self._work.longest_calls.append(longest)

    def prolong(self, parent: Level, moved: int) -> bool:
        """Synchronise: sum the ranks' steps, and take the sum."""
        layout = parent.layout
        if not self._team.sum(moved)[0]:
            return False
        (step,) = parent.scratch(1)
        if self._replicated:
            self._team.reduce(step)
        elif self._sync == "allreduce":
            layout.add_up_globally(step)
        else:
            layout.add_up(step)
        if self._averages:
            step *= min(1.0, _OVER_RELAXATION / self.parts)
        if self.subdomains:
            self.subdomains[0].move(parent, step)
        else:
            take_step(parent, step)
        return True
