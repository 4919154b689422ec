"""How a vector is spread over ranks, and how the copies of a node are kept equal."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Keys, scramble
from ddadagrad.parallel.team import Team

Combination = Sequence[tuple[Array, Any]]


class Layout:
    """A rank's nodes: first those it owns, then ghosts, which are copies of other ranks' nodes.

    A vector holds `block` values a node. Without `owners`, the rank holds the whole vector.
    """

    def __init__(
        self, keys: Keys, block: int = 1, team: Team | None = None, owners: Array | None = None
    ) -> None:
        self.keys = keys
        self.block = block
        self.team = team or Team()
        self.nodes = len(keys)
        self.ghost_owners = np.empty(0, int) if owners is None else owners[owners != self.team.rank]
        self.owned_nodes = self.nodes - len(self.ghost_owners)
        self.size = self.nodes * block
        self.owned = self.owned_nodes * block
        self.total = int(self.team.sum(self.owned)[0])
        self.borrowed: dict[int, Array] = {}
        self.lent: dict[int, Array] = {}
        self._buffers: dict[tuple[Any, int], tuple[dict[int, Array], dict[int, Array]]] = {}
        self._interface: tuple[Array, Array, int] | None = None
        if self.team.size > 1:
            self._connect()

    @classmethod
    def whole(cls, nodes: int, block: int = 1) -> "Layout":
        """Describe a vector that this rank holds entirely."""
        return cls(np.arange(nodes, dtype=np.uint64), block)

    def variables(self, nodes: Array) -> Array:
        """Return the places of some nodes' values in a vector."""
        places: Array = (nodes[:, None] * self.block + np.arange(self.block)).ravel()
        return places

    def _connect(self) -> None:
        ranks = range(self.team.size)
        ghosts = [self.owned_nodes + np.flatnonzero(self.ghost_owners == rank) for rank in ranks]
        wanted = self.team.alltoall([self.keys[nodes] for nodes in ghosts])
        self.borrowed = {rank: nodes for rank, nodes in enumerate(ghosts) if len(nodes)}
        found = _locate(self.keys[: self.owned_nodes], np.concatenate(wanted))
        by_rank = np.split(found, np.cumsum([len(keys) for keys in wanted])[:-1])
        self.lent = {rank: nodes for rank, nodes in enumerate(by_rank) if len(nodes)}

    def _pass_on(self, combination: Combination, to_owners: bool) -> None:
        """Send one message to each neighbour, whatever the number of vectors."""
        if not self.lent and not self.borrowed:
            return
        tables = [vector.reshape(self.nodes, -1) for vector, _ in combination]
        shape = (tables[0].dtype, len(tables) * tables[0].shape[1])
        if shape not in self._buffers:
            self._buffers[shape] = (
                {rank: np.empty(len(at) * shape[1], shape[0]) for rank, at in self.lent.items()},
                {r: np.empty(len(at) * shape[1], shape[0]) for r, at in self.borrowed.items()},
            )
        sides = list(zip((self.lent, self.borrowed), self._buffers[shape], strict=True))
        (sources, outgoing), (targets, incoming) = sides[::-1] if to_owners else sides
        for rank, nodes in sources.items():
            slots = outgoing[rank].reshape(len(tables), len(nodes), -1)
            for table, slot in zip(tables, slots, strict=True):
                table.take(nodes, axis=0, out=slot, mode="clip")
        self.team.swap(outgoing, incoming)
        for rank, nodes in targets.items():
            slots = incoming[rank].reshape(len(tables), len(nodes), -1)
            for table, slot, (_, operation) in zip(tables, slots, combination, strict=True):
                table[nodes] = operation(table[nodes], slot) if to_owners else slot

    def share(self, *vectors: Array) -> None:
        """Overwrite each ghost with its owner's value."""
        self._pass_on([(vector, None) for vector in vectors], to_owners=False)

    def combine(self, combination: Combination) -> None:
        """Combine all copies of each node, for each pair of a vector and a ufunc."""
        self._pass_on(combination, to_owners=True)
        self._pass_on(combination, to_owners=False)

    def collect(self, vector: Array) -> None:
        """Add each ghost's value to its owner's."""
        self._pass_on([(vector, np.add)], to_owners=True)

    def add_up(self, vector: Array) -> None:
        """Replace each copy of a node by the sum of all its copies."""
        self.combine([(vector, np.add)])

    def add_up_globally(self, vector: Array) -> None:
        """Do as `add_up` does, with one allreduce over every rank's shared nodes."""
        if self.team.size == 1:
            return
        if self._interface is None:
            self._interface = self._number_interface()
        nodes, numbers, count = self._interface
        table = vector.reshape(self.nodes, self.block)
        summed = np.zeros((count, self.block))
        summed[numbers] = table[nodes]
        table[nodes] = self.team.reduce(summed)[numbers]

    def lent_nodes(self) -> Array:
        """List the owned nodes of which other ranks hold copies."""
        return np.unique(np.concatenate([np.empty(0, int), *self.lent.values()]))

    def _number_interface(self) -> tuple[Array, Array, int]:
        lent = self.lent_nodes()
        counts = self.team.allgather(len(lent))
        numbers = np.full(self.nodes, -1)
        numbers[lent] = sum(counts[: self.team.rank]) + np.arange(len(lent))
        self.share(numbers)
        nodes = np.flatnonzero(numbers >= 0)
        return nodes, numbers[nodes], sum(counts)


def _locate(keys: Keys, wanted: Keys) -> Array:
    """Find a few keys among many, without sorting the many."""
    shift = np.uint64(44)
    sieve = np.zeros(1 << 20, dtype=bool)
    sieve[scramble(wanted) >> shift] = True
    candidates = np.flatnonzero(sieve[scramble(keys) >> shift])
    candidates = candidates[np.argsort(keys[candidates])]
    ordered = keys[candidates]
    first = np.searchsorted(ordered, wanted)
    if np.any(np.searchsorted(ordered, wanted, side="right") != first + 1):
        raise RuntimeError("a ghost node does not match exactly one node of its owner")
    found: Array = candidates[first]
    return found
