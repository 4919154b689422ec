"""Overlapping subdomains as a subspace: local ADAGB2 on each, then one weighted sum of steps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Index, Vector, as_index
from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level
from ddadagrad.core.settings import Settings
from ddadagrad.core.work import Ledger, Tally
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import rank_of_subdomain
from ddadagrad.subspaces.graph import Graph
from ddadagrad.subspaces.grids import Discretisation
from ddadagrad.subspaces.models import Shifted

# How each variant weighs a subdomain's nodes when it prolongs, and when it restricts.
_VARIANTS = {
    "as": ("all", "all"),
    "ras": ("own", "all"),
    "wras": ("shared", "all"),
    "ash": ("all", "own"),
    "rash": ("own", "own"),
    "wash": ("all", "shared"),
}


@kernel
def _add_weighted_step(at: Index, shares: Vector, end: Vector, start: Vector, out: Vector) -> None:
    for i in range(len(at)):
        out[at[i]] += shares[i] * (end[i] - start[at[i]])


def _rings(graph: Graph, own: Array, overlap: int) -> tuple[Array, Array]:
    """Return a subdomain's nodes with their overlap, and the ring of nodes around them."""
    inside = np.zeros(graph.nodes, dtype=bool)
    inside[own] = True
    rings = [own]
    while len(rings) < overlap + 2 and len(rings[-1]):
        rings.append(graph.reach(rings[-1], inside))
    return np.concatenate([own[:0], *rings[:-1]]), rings[-1]


class Subdomain:
    """One lower level. It holds the true x on its nodes, and on a frozen ring around them."""

    def __init__(self, number: int, model: Any, layout: Layout, covered: Array, ring: Array):
        self.number = number
        self.nodes = np.sort(np.concatenate([covered, ring]))
        self.whole = len(self.nodes) == layout.nodes
        local = Layout(layout.keys if self.whole else layout.keys[self.nodes], layout.block)
        part = model.part(None if self.whole else self.nodes, local)
        unknowns = getattr(part, "unknowns_evaluated", None) or len(covered) * layout.block
        self.level = Level(local, part, Tally(unknowns))
        # A part that is only the model's Hessian must be given the true gradient at each start.
        self._stands_in = isinstance(part, Shifted)
        self._freeze = getattr(part, "freeze_at", None)
        self.at = as_index(local.variables(self.nodes))
        self.ring = np.searchsorted(self.nodes, ring)
        self.frozen = local.variables(self.ring)
        self.shares, self._borrows = np.empty(0), False
        self.gradient_shares: Vector | None = None
        self.row_sums: Vector | None = None

    def weighting(self, kind: str, labels: Array, coverings: Vector) -> Vector:
        """Return the diagonal of the paper's U, Û or W."""
        shares = np.ones(len(self.nodes))
        if kind == "own":
            shares *= labels[self.nodes] == self.number
        if kind == "shared":
            shares /= coverings[self.nodes]
        shares[self.ring] = 0.0
        return np.repeat(shares, self.level.layout.block)

    def start_from(self, parent: Level, *, scaled: bool) -> Level:
        """Restrict the parent's state."""
        level = self.level
        self._borrows = self.whole and self.row_sums is None and self.gradient_shares is None
        if self._borrows:
            self._borrow(parent)
        else:
            for name in ("x", "g", "lower", "upper", "weights", "mobility"):
                getattr(parent, name).take(self.at, out=getattr(level, name), mode="clip")
        if self.row_sums is not None:  # the steps of several subdomains add up on a node
            level.lower[:] = np.maximum(level.lower, self._share_of_way(level.lower))
            level.upper[:] = np.minimum(level.upper, self._share_of_way(level.upper))
            level.mobility /= self.row_sums if scaled else 1.0
        if self.gradient_shares is not None:
            np.multiply(level.g, self.gradient_shares - 1, out=level.model.shift)
            level.g *= self.gradient_shares
        if self._freeze:
            self._freeze(parent.x)
        if self._stands_in:
            level.model.match(level)
        level.lower[self.frozen] = level.upper[self.frozen] = level.x[self.frozen]
        level.unit = parent.unit
        level.restart(evaluated=True)
        return level

    def _borrow(self, parent: Level) -> None:
        """The rank's whole piece needs no copy of what it only reads."""
        level = self.level
        level.lower, level.upper, level.mobility = parent.lower, parent.upper, parent.mobility
        self._ring_bounds = parent.lower[self.frozen], parent.upper[self.frozen]
        level.borrow(parent.x, parent.g)
        np.copyto(level.weights, parent.weights)

    def give_back(self) -> None:
        """Thaw the ring in the parent's bounds, if they were borrowed."""
        if self._borrows:
            self.level.lower[self.frozen], self.level.upper[self.frozen] = self._ring_bounds

    def _share_of_way(self, bound: Vector) -> Vector:
        assert self.row_sums is not None
        return self.level.x + (bound - self.level.x) / self.row_sums


class Decomposition:
    """This rank's subdomains, out of `parts` on all ranks."""

    def __init__(
        self, top: Level, source: Discretisation, settings: Settings, work: Ledger
    ) -> None:
        layout, graph, labels = top.layout, source.grids[0].graph, source.labels
        self.parts, self.settings, self._work = source.subdomains, settings, work
        self._team = team = source.team
        self._replicated = layout.team.size < team.size
        owned = labels[: layout.owned_nodes]
        order = np.argsort(owned, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(owned[order])) + 1) if len(owned) else []
        coverings = np.zeros(layout.nodes)
        self.subdomains = []
        for own in groups:
            if rank_of_subdomain(owned[own[0]], self.parts, team.size) != team.rank:
                continue
            covered, ring = _rings(graph, own, settings.overlap)
            coverings[covered] += 1
            self.subdomains.append(Subdomain(int(owned[own[0]]), top.model, layout, covered, ring))
        (team.reduce if self._replicated else layout.add_up)(coverings)
        prolonging, restricting = _VARIANTS[settings.schwarz]
        for subdomain in self.subdomains:
            subdomain.shares = subdomain.weighting(prolonging, labels, coverings)
            level = subdomain.level
            if prolonging == "all":
                subdomain.row_sums = np.repeat(coverings[subdomain.nodes], layout.block)
            if restricting != "all":
                subdomain.gradient_shares = subdomain.weighting(restricting, labels, coverings)
                level.model = Shifted(level.model, level.layout.size)
            work.subdomains.append(level.tally)

    def restrict(self, parent: Level) -> Iterator[Level]:
        """Yield each subdomain in turn, and add its step to this rank's sum once it has run."""
        (step,) = parent.scratch(1)
        step.fill(0.0)
        longest = 0
        for subdomain in self.subdomains:
            level = subdomain.start_from(parent, scaled=self.settings.scaled)
            before = level.tally.evaluations
            try:
                yield level
            finally:
                subdomain.give_back()
            longest = max(longest, level.tally.evaluations - before)
            _add_weighted_step(subdomain.at, subdomain.shares, level.x, parent.x, step)
        self._work.longest_calls.append(longest)

    def prolong(self, parent: Level, moved: int) -> bool:
        """Synchronise: sum the ranks' steps, and take the sum."""
        layout = parent.layout
        if not self._team.sum(moved)[0]:
            return False
        (step,) = parent.scratch(1)
        if self._replicated:
            self._team.reduce(step)
        elif self.settings.sync == "allreduce":
            layout.add_up_globally(step)
        else:
            layout.add_up(step)
        take_step(parent, step)
        return True
