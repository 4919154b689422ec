"""How a vector is spread over ranks, and how the copies of a node are kept equal."""

from collections.abc import Sequence

import numpy as np

from ddadagrad.arrays import Array, Keys
from ddadagrad.parallel.team import Team

Combination = Sequence[tuple[Array, np.ufunc]]
# By neighbour: the places in a vector, and a buffer with a row for each vector.
_Side = tuple[dict[int, Array], dict[int, Array]]


def _side(places: dict[int, Array], vectors: int, dtype: np.dtype) -> _Side:
    return places, {rank: np.empty((vectors, len(at)), dtype) for rank, at in places.items()}


def places_by_value(values: Array) -> dict[int, Array]:
    """List, for each rank or label that occurs, the places at which it does."""
    if len(values) and values.min() == values.max():
        return {int(values[0]): np.arange(len(values))}
    order = np.argsort(values, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(values[order])) + 1)
    return {int(values[places[0]]): places for places in groups if len(places)}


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
        self.receive_lists: dict[int, Array] = {}
        self.send_lists: dict[int, Array] = {}
        self._routes: dict[tuple[np.dtype, int, int], tuple[_Side, _Side]] = {}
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
        self.receive_lists = {
            rank: self.owned_nodes + ghosts
            for rank, ghosts in places_by_value(self.ghost_owners).items()
        }
        wanted = self.team.exchange(
            {rank: self.keys[at] for rank, at in self.receive_lists.items()}
        )
        if wanted:
            found = _locate(self.keys[: self.owned_nodes], np.concatenate(list(wanted.values())))
            ends = np.cumsum([len(keys) for keys in wanted.values()])
            self.send_lists = dict(zip(wanted, np.split(found, ends[:-1]), strict=True))

    def _route(self, dtype: np.dtype, vectors: int, width: int) -> tuple[_Side, _Side]:
        """Return the lent and the borrowed side of a message, with buffers that are kept."""
        key = dtype, vectors, width
        if key not in self._routes:
            lent, borrowed = (
                {
                    rank: (at[:, None] * width + np.arange(width)).ravel()
                    for rank, at in side.items()
                }
                for side in (self.send_lists, self.receive_lists)
            )
            self._routes[key] = _side(lent, vectors, dtype), _side(borrowed, vectors, dtype)
        return self._routes[key]

    def _pass_on(self, combination: Combination, to_owners: bool) -> None:
        """Send one message to each neighbour, whatever the number of vectors."""
        if not self.send_lists and not self.receive_lists:
            return
        first = combination[0][0]
        sides = self._route(first.dtype, len(combination), first.size // self.nodes)
        (sources, outgoing), (targets, incoming) = sides[::-1] if to_owners else sides
        for rank, places in sources.items():
            for k, (vector, _) in enumerate(combination):
                vector.take(places, None, outgoing[rank][k], "clip")
        self.team.swap(outgoing, incoming)
        for rank, places in targets.items():
            for k, (vector, operation) in enumerate(combination):
                given = incoming[rank][k]
                vector.put(places, operation(vector.take(places), given) if to_owners else given)

    def update_ghosts(self, *vectors: Array) -> None:
        """Overwrite each ghost with its owner's value."""
        self._pass_on([(vector, np.add) for vector in vectors], to_owners=False)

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

    def sent_nodes(self) -> Array:
        """List the owned nodes of which other ranks hold copies."""
        return np.unique(np.concatenate([np.empty(0, int), *self.send_lists.values()]))

    def shared_nodes(self) -> Array:
        """List the nodes that other ranks hold too: the lent ones, then the ghosts."""
        return np.concatenate([self.sent_nodes(), np.arange(self.owned_nodes, self.nodes)])

    def _number_interface(self) -> tuple[Array, Array, int]:
        lent = self.sent_nodes()
        counts = self.team.allgather(len(lent))
        numbers = np.full(self.nodes, -1)
        numbers[lent] = sum(counts[: self.team.rank]) + np.arange(len(lent))
        self.update_ghosts(numbers)
        nodes = np.flatnonzero(numbers >= 0)
        return nodes, numbers[nodes], sum(counts)


def _locate(keys: Keys, wanted: Keys) -> Array:
    """Find a few keys among many, without sorting the many."""
    low_bits = 2**20 - 1
    sieve = np.zeros(low_bits + 1, dtype=bool)
    sieve[wanted.view(np.int64) & low_bits] = True
    candidates = np.flatnonzero(sieve.take(keys.view(np.int64) & low_bits))
    candidates = candidates[np.argsort(keys[candidates])]
    ordered = keys[candidates]
    first = np.searchsorted(ordered, wanted)
    if np.any(np.searchsorted(ordered, wanted, side="right") != first + 1):
        raise RuntimeError("a ghost node does not match exactly one node of its owner")
    found: Array = candidates[first]
    return found
