"""How a vector is distributed over the ranks, and how its ghost values are exchanged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Keys
from ddadagrad.parallel.team import Team

# Vectors, each with the ufunc that combines two copies of one of its entries.
Combination = Sequence[tuple[Array, np.ufunc]]
# Masks the low bits of a key, which index a table of one mebibyte. That is small enough to stay in
# cache, and has far more entries than a rank usually has ghosts.
_SIEVE_MASK = 2**20 - 1


class _Buffers(NamedTuple):
    """By neighbour: the places of the values in a vector, and a message with a row per vector."""

    places: dict[int, Array]
    messages: dict[int, Array]

    @classmethod
    def of(cls, lists: dict[int, Array], dtype: np.dtype, vectors: int, width: int) -> "_Buffers":
        """Allocate for send lists or receive lists, and vectors with `width` values a node."""
        places = {
            rank: (nodes[:, None] * width + np.arange(width)).ravel()
            for rank, nodes in lists.items()
        }
        messages = {rank: np.empty((vectors, len(at)), dtype) for rank, at in places.items()}
        return cls(places, messages)


def places_by_value(values: Array) -> dict[int, Array]:
    """For each integer in a flat array, such as a rank or a label, list its places in order."""
    if len(values) and values.min() == values.max():
        return {int(values[0]): np.arange(len(values))}
    order = np.argsort(values, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(values[order])) + 1)
    return {int(values[places[0]]): places for places in groups if len(places)}


class Layout:
    """A rank's nodes: first those it owns, then ghosts, which are copies of other ranks' nodes.

    A vector has shape (size,), and holds `block` consecutive values for each node. The methods
    that exchange values work in place. They are collective, though a rank waits only for its
    neighbours, except in `add_up_globally`.

    Attributes:
        keys: (nodes,) the nodes' names, which are the same on every rank.
        nodes, owned_nodes: the numbers of this rank's nodes, with and without the ghosts.
        size, owned: the lengths of a vector, with and without the ghosts.
        total: the number of owned values, summed over the ranks.
        ghost_owners: (nodes - owned_nodes,) the rank that owns each ghost.
        send_lists: for each neighbouring rank, the owned nodes of which it has ghosts.
        receive_lists: for each neighbouring rank, the ghosts that it owns, in the order of its
            send list.
    """

    def __init__(
        self, keys: Keys, block: int = 1, team: Team | None = None, owners: Array | None = None
    ) -> None:
        """Find the send and receive lists. Collective over `team`, which by default is this rank.

        `keys` lists the owned nodes first. `owners` has the same shape, and gives each node's
        rank. Without it, this rank owns all its nodes.
        """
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
        self._buffers: dict[tuple[np.dtype, int, int], tuple[_Buffers, _Buffers]] = {}
        self._interface: tuple[Array, Array, int] | None = None
        if self.team.size > 1:
            self._find_lists()

    @classmethod
    def whole(cls, nodes: int, block: int = 1) -> "Layout":
        """Describe a vector that this rank holds entirely."""
        return cls(np.arange(nodes, dtype=np.uint64), block)

    def variables(self, nodes: Array) -> Array:
        """Return the places of some nodes' values in a vector, with shape (len(nodes) * block,)."""
        places: Array = (nodes[:, None] * self.block + np.arange(self.block)).ravel()
        return places

    def _find_lists(self) -> None:
        """Tell each owner the keys of our ghosts, and look up the keys that others tell us."""
        self.receive_lists = {
            rank: self.owned_nodes + ghosts
            for rank, ghosts in places_by_value(self.ghost_owners).items()
        }
        wanted = self.team.exchange(
            {rank: self.keys[ghosts] for rank, ghosts in self.receive_lists.items()}
        )
        if wanted:
            found = _locate(self.keys[: self.owned_nodes], np.concatenate(list(wanted.values())))
            ends = np.cumsum([len(keys) for keys in wanted.values()])
            self.send_lists = dict(zip(wanted, np.split(found, ends[:-1]), strict=True))

    def _buffers_for(self, dtype: np.dtype, vectors: int, width: int) -> tuple[_Buffers, _Buffers]:
        """Return the buffers of the send lists and of the receive lists, which are reused."""
        key = dtype, vectors, width
        if key not in self._buffers:
            self._buffers[key] = (
                _Buffers.of(self.send_lists, dtype, vectors, width),
                _Buffers.of(self.receive_lists, dtype, vectors, width),
            )
        return self._buffers[key]

    def _scatter(self, combination: Combination, *, to_owners: bool) -> None:
        """Copy owners' values to their ghosts, or else combine ghosts' values into their owners'.

        One message goes to each neighbour, whatever the number of vectors.
        """
        if not self.send_lists and not self.receive_lists:
            return
        first = combination[0][0]
        owned, ghosts = self._buffers_for(first.dtype, len(combination), first.size // self.nodes)
        source, target = (ghosts, owned) if to_owners else (owned, ghosts)
        for rank, places in source.places.items():
            for k, (vector, _) in enumerate(combination):
                # No place is out of range, but in its default mode NumPy would buffer the output.
                vector.take(places, None, source.messages[rank][k], "clip")
        self.team.swap(source.messages, target.messages)
        for rank, places in target.places.items():
            for k, (vector, operation) in enumerate(combination):
                values = target.messages[rank][k]
                if to_owners:
                    values = operation(vector.take(places), values)
                vector.put(places, values)

    def update_ghosts(self, *vectors: Array) -> None:
        """Overwrite each ghost with its owner's value.

        Any number of values a node will do, as in shape (nodes,) or (nodes, k), provided that the
        vectors of one call have the same size and type. That holds for the next three methods too.
        """
        self._scatter([(vector, np.add) for vector in vectors], to_owners=False)

    def combine(self, combination: Combination) -> None:
        """Reduce each vector over all copies of a node, and give every copy the result."""
        self._scatter(combination, to_owners=True)
        self._scatter(combination, to_owners=False)

    def collect(self, vector: Array) -> None:
        """Add each ghost's value to its owner's, and leave the ghosts as they are."""
        self._scatter([(vector, np.add)], to_owners=True)

    def add_up(self, vector: Array) -> None:
        """Replace each copy of a node by the sum of all its copies."""
        self.combine([(vector, np.add)])

    def add_up_globally(self, vector: Array) -> None:
        """Do as `add_up` does to a vector of shape (size,), in one allreduce over shared nodes."""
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
        """List the owned nodes of which other ranks have ghosts. Not collective."""
        return np.unique(np.concatenate([np.empty(0, int), *self.send_lists.values()]))

    def shared_nodes(self) -> Array:
        """List the nodes that other ranks hold too, owned ones before ghosts. Not collective."""
        return np.concatenate([self.sent_nodes(), np.arange(self.owned_nodes, self.nodes)])

    def _number_interface(self) -> tuple[Array, Array, int]:
        """Number all ranks' shared nodes; return this rank's, their numbers, and the count."""
        sent = self.sent_nodes()
        counts = self.team.allgather(len(sent))
        numbers = np.full(self.nodes, -1)
        numbers[sent] = sum(counts[: self.team.rank]) + np.arange(len(sent))
        self.update_ghosts(numbers)
        nodes = np.flatnonzero(numbers >= 0)
        return nodes, numbers[nodes], sum(counts)


def _locate(keys: Keys, wanted: Keys) -> Array:
    """Find a few keys among many, sorting only those whose low bits match a wanted key's."""
    sieve = np.zeros(_SIEVE_MASK + 1, dtype=bool)
    sieve[wanted.view(np.int64) & _SIEVE_MASK] = True
    candidates = np.flatnonzero(sieve.take(keys.view(np.int64) & _SIEVE_MASK))
    candidates = candidates[np.argsort(keys[candidates])]
    ordered = keys[candidates]
    first = np.searchsorted(ordered, wanted)
    if np.any(np.searchsorted(ordered, wanted, side="right") != first + 1):
        raise RuntimeError("a ghost node does not match exactly one node of its owner")
    found: Array = candidates[first]
    return found
