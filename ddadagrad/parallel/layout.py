"""How a vector is distributed over the ranks, and how its ghost values are exchanged."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ddadagrad.arrays import Array, Keys
from ddadagrad.jit import inlined, kernel
from ddadagrad.parallel.halo import Halo, Operation
from ddadagrad.parallel.team import Team

# Vectors, each with the ufunc that combines two copies of one of its entries.
Combination = Sequence[tuple[Array, np.ufunc]]
# Fibonacci hashing multiplies a key by this, which is 2⁶⁴ over the golden ratio.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_EMPTY = -1


def places_by_value(values: Array) -> dict[int, Array]:
    """For each integer in a flat array, such as a rank or a label, list its places in order."""
    if not len(values):
        return {}
    if values.min() == values.max():
        return {int(values[0]): np.arange(len(values))}
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    cuts = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(values)]
    return {int(ordered[first]): order[first:end] for first, end in pairwise(cuts)}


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
        has_guests: whether any rank has ghosts and owns nothing. Such a *guest* of a small level
            only restricts to it and prolongs from it, so it takes no part in that level's products.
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
        self._is_guest = self.owned_nodes == 0 < self.nodes
        total, guests = self.team.sum(self.owned, self._is_guest)
        self.total, self.has_guests = int(total), guests > 0
        self.receive_lists: dict[int, Array] = {}
        self.send_lists: dict[int, Array] = {}
        self._halos: dict[tuple[np.dtype, int, int, bool], Halo] = {}
        self._among_owners: Halo | None = None
        self._interface: tuple[Array, Array, int] | None = None
        if self.team.size > 1:
            self._find_lists()
        if self.has_guests:
            self._among_owners = self._halo_without_guests()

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
        wanted = self.team.exchange_keys(
            {rank: self.keys[ghosts] for rank, ghosts in self.receive_lists.items()}
        )
        if wanted:
            found = _locate(self.keys[: self.owned_nodes], np.concatenate(list(wanted.values())))
            first = 0
            for rank, keys in wanted.items():
                self.send_lists[rank] = found[first : first + len(keys)]
                first += len(keys)

    def _halo_without_guests(self) -> Halo:
        """Tell each owner whether this rank is a guest, and leave out the ranks that say so."""
        answer = np.array([self._is_guest], np.uint64)
        told = self.team.exchange_keys(dict.fromkeys(self.receive_lists, answer), self.send_lists)
        sent = {rank: nodes for rank, nodes in self.send_lists.items() if not told[rank][0]}
        received = {} if self._is_guest else self.receive_lists
        return Halo(self.team, sent, received, width=self.block)

    def _scatter(
        self, vectors: Sequence[Array], operations: Sequence[Operation], *, to_owners: bool
    ) -> None:
        """Send owners' values to their ghosts, or else ghosts' values to their owners."""
        if not self.send_lists and not self.receive_lists:
            return
        first, count = vectors[0], len(vectors)
        key = first.dtype, first.size, count, to_owners
        if key not in self._halos:
            lists, width = (self.send_lists, self.receive_lists), first.size // self.nodes
            sent, received = reversed(lists) if to_owners else lists
            self._halos[key] = Halo(
                self.team, sent, received, width=width, vectors=count, dtype=first.dtype
            )
        self._halos[key].exchange(vectors, operations)

    def update_ghosts(self, *vectors: Array) -> None:
        """Overwrite each ghost with its owner's value.

        Any number of values a node will do, as in shape (nodes,) or (nodes, k), provided that the
        vectors of one call have the same size and type. That holds for the next three methods too.
        """
        self._scatter(vectors, (None,) * len(vectors), to_owners=False)

    def update_product(self, product: Array) -> None:
        """Update the ghosts of a matrix's product with a vector. A guest gets zeros instead."""
        if self._among_owners is None or product.dtype != float:
            self.update_ghosts(product)
        elif self._is_guest:
            product.fill(0.0)
        else:
            self._among_owners.exchange([product], [None])

    def update_guests(self, vector: Array) -> None:
        """Bring guests up to date with a vector that has been computed from products."""
        if self.has_guests:
            self.update_ghosts(vector)

    def combine(self, combination: Combination) -> None:
        """Reduce each vector over all copies of a node, and give every copy the result."""
        vectors, operations = zip(*combination, strict=True)
        self._scatter(vectors, operations, to_owners=True)
        self.update_ghosts(*vectors)

    def collect(self, vector: Array) -> None:
        """Add each ghost's value to its owner's, and leave the ghosts as they are."""
        self._scatter([vector], [np.add], to_owners=True)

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
        sent = np.zeros(self.owned_nodes if self.send_lists else 0, dtype=bool)
        for nodes in self.send_lists.values():
            sent[nodes] = True
        return np.flatnonzero(sent)

    def shared_nodes(self) -> Array:
        """List the nodes that other ranks hold too, owned ones before ghosts. Not collective."""
        return np.concatenate([self.sent_nodes(), np.arange(self.owned_nodes, self.nodes)])

    def _number_interface(self) -> tuple[Array, Array, int]:
        """Number all ranks' shared nodes; return this rank's, their numbers, and the count."""
        sent = self.sent_nodes()
        numbers = np.full(self.nodes, -1)
        numbers[sent] = self.team.sum_before(len(sent)) + np.arange(len(sent))
        self.update_ghosts(numbers)
        nodes = np.flatnonzero(numbers >= 0)
        return nodes, numbers[nodes], int(self.team.sum(len(sent))[0])


@inlined
def _slot_of(key: np.uint64, wanted: Keys, table: Array) -> int:
    """Probe a hash table of places in `wanted`, until the key or an empty slot turns up."""
    mask = len(table) - 1
    slot = np.int64((key * _GOLDEN) >> np.uint64(32)) & mask
    while table[slot] != _EMPTY and wanted[table[slot]] != key:
        slot = (slot + 1) & mask
    return slot  # type: ignore[return-value]


@kernel
def _match(keys: Keys, wanted: Keys, table: Array, found: Array) -> bool:
    """Write each wanted key's place among the keys, and say whether each has exactly one."""
    for k in range(len(wanted)):
        table[_slot_of(wanted[k], wanted, table)], found[k] = k, _EMPTY
    for place in range(len(keys)):
        last = table[_slot_of(keys[place], wanted, table)]
        if last != _EMPTY:
            if found[last] != _EMPTY:
                return False
            found[last] = place
    # Several neighbours may want the same key, and the table holds only the last of them.
    for k in range(len(wanted)):
        found[k] = found[table[_slot_of(wanted[k], wanted, table)]]
        if found[k] == _EMPTY:
            return False
    return True


def _locate(keys: Keys, wanted: Keys) -> Array:
    """Find a few keys among many, in one pass over them."""
    # In a table that is so empty, most of the many keys are dismissed at the first probe.
    table = np.full(2 ** (8 * len(wanted)).bit_length(), _EMPTY, np.int32)
    found = np.empty(len(wanted), np.int64)
    if not _match(keys, wanted, table, found):
        raise RuntimeError("a ghost node does not match exactly one node of its owner")
    return found
