"""The ranks that solve one problem, and all communication between them."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.parallel.launch import limit_running_threads

T = TypeVar("T")


@dataclass
class Traffic:
    """What one rank has sent: allreduces, neighbour messages and the bytes of both."""

    reductions: int = 0
    messages: int = 0
    bytes: int = 0


class Team:
    """A wrapper of an mpi4py communicator. A team of one rank sends nothing, and needs no MPI.

    The constructor and all methods are collective, except `swap`, `send` and `receive`. Items may
    be any objects that can be pickled.

    Attributes:
        given: the caller's communicator, or None. Messages travel on a duplicate of it.
        traffic: what this rank has sent in `reduce` and `swap`.
        seconds: this rank's time in those two, waiting included.
    """

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not hasattr(comm, "Get_rank"):
            raise InputError(f"comm must be an mpi4py communicator, not {comm!r}")
        self.given = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.traffic = Traffic()
        self.seconds = {"halo": 0.0, "reductions": 0.0}
        if self.size > 1:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            limit_running_threads()
            self._mpi = MPI
            self._operations: dict[np.ufunc, Any] = {
                np.add: MPI.SUM,
                np.maximum: MPI.MAX,
                np.minimum: MPI.MIN,
            }
            self._comm = _private_copy(comm)
            # Unlike the plain communicator, this one can send objects of more than 2 GiB.
            self._objects = pkl5.Intracomm(self._comm)

    def reduce(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Allreduce in place, with np.add, np.maximum or np.minimum, and return `values`.

        The array must be contiguous, and have the same shape and type on all ranks.
        """
        if self.size > 1:
            self.traffic.reductions += 1
            self.traffic.bytes += values.nbytes
            began = time.perf_counter()
            self._comm.Allreduce(self._mpi.IN_PLACE, values, self._operations[operation])
            self.seconds["reductions"] += time.perf_counter() - began
        return values

    def sum(self, *scalars: Any) -> Sequence[float]:
        """Return the sum of each scalar over the ranks, from one allreduce. True counts as one."""
        if self.size == 1:
            return scalars
        totals: list[float] = self.reduce(np.array(scalars, dtype=float)).tolist()
        return totals

    def swap(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        """Send some buffers and fill others, each keyed by the neighbour's rank.

        Only those neighbours take part. Each must post a matching buffer of the same size.
        """
        began = time.perf_counter()
        requests = [self._comm.Irecv(buffer, rank) for rank, buffer in incoming.items()]
        requests += [self._comm.Isend(buffer, rank) for rank, buffer in outgoing.items()]
        self.traffic.messages += len(outgoing)
        self.traffic.bytes += sum(buffer.nbytes for buffer in outgoing.values())
        self._mpi.Request.Waitall(requests)
        self.seconds["halo"] += time.perf_counter() - began

    def broadcast(self, item: T) -> T:
        """Return rank 0's item on every rank."""
        return item if self.size == 1 else self._objects.bcast(item)

    def scatter(self, items: list[T] | None) -> T:
        """Return this rank's item of rank 0's list."""
        return cast(T, items[0] if items and self.size == 1 else self._objects.scatter(items))

    def gather(self, item: T) -> list[T]:
        """Return all ranks' items on rank 0, and an empty list elsewhere."""
        return [item] if self.size == 1 else self._objects.gather(item) or []

    def allgather(self, item: T) -> list[T]:
        """Return all ranks' items on every rank, in the order of the ranks."""
        return [item] if self.size == 1 else self._comm.allgather(item)

    def alltoall(self, items: list[T]) -> list[T]:
        """Send item r to rank r, and return the item that each rank sent to this one."""
        return items if self.size == 1 else self._objects.alltoall(items)

    def exchange(self, items: Mapping[int, T]) -> dict[int, T]:
        """Send items to a few other ranks, and return those sent to this one, by sender.

        `items` is keyed by the receiver, which need not know beforehand who will send to it.
        """
        if self.size == 1:
            return {}
        # The all-to-all turns flags of whom this rank sends to into flags of who sends to it.
        flags = np.zeros(self.size, np.uint8)
        flags[list(items)] = 1
        self._comm.Alltoall(self._mpi.IN_PLACE, flags)
        requests = [self._objects.isend(item, rank) for rank, item in items.items()]
        senders = np.flatnonzero(flags).tolist()
        received = {rank: self._objects.recv(source=rank) for rank in senders}
        for request in requests:
            request.wait()
        return received

    def send(self, item: object, rank: int) -> None:
        """Send an item to another rank, which must call `receive`."""
        self._objects.send(item, rank)

    def receive(self, rank: int) -> Any:
        """Wait for the item that another rank passes to `send`."""
        return self._objects.recv(source=rank)

    def deal(self, whole: T, share_of: Callable[[T, range], T]) -> T:
        """Scatter rank 0's `whole` down a binary tree, and return this rank's share of it.

        The other ranks' `whole` is ignored. `share_of(part, ranks)` cuts from a part what a range
        of ranks needs. So the cutting takes log₂(size) rounds, and rank 0 does not do it all.
        """
        ranks = range(self.size)
        while len(ranks) > 1:
            low, high = ranks[: len(ranks) // 2], ranks[len(ranks) // 2 :]
            if self.rank == low[0]:
                self.send(share_of(whole, high), high[0])
                whole = share_of(whole, low)
            elif self.rank == high[0]:
                whole = self.receive(low[0])
            ranks = low if self.rank in low else high
        return whole

    @contextmanager
    def serving(self, items: Mapping[str, T]) -> Iterator[Callable[[int, str], T]]:
        """Yield `fetch(rank, name)`, with which rank 0 can get any rank's `items` one at a time.

        The other ranks answer its requests until it leaves the block, and only then enter theirs.
        """

        def fetch(rank: int, name: str) -> T:
            if rank == 0:
                return items[name]
            self.send(name, rank)
            return self.receive(rank)

        if self.rank > 0:
            while (wanted := self.receive(0)) is not None:
                self.send(items[wanted], 0)
        try:
            yield fetch
        finally:
            if self.rank == 0:
                for rank in range(1, self.size):
                    self.send(None, rank)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If a block raises InputError on some ranks, raise the lowest one's on all ranks.

        The block must call no collective, since a rank that has failed would not join it.
        """
        failure = None
        try:
            yield
        except InputError as error:
            failure = str(error)
        for message in self.allgather(failure):
            if message is not None:
                raise InputError(message)

    def on_root(self, task: Callable[[], T]) -> T | None:
        """Run a task on rank 0, and return None elsewhere. All ranks raise its InputError."""
        with self.together():
            outcome = task() if self.rank == 0 else None
        return outcome

    def from_root(self, task: Callable[[], T]) -> T:
        """Run a task on rank 0 alone, and return its outcome on all ranks."""
        return cast(T, self.broadcast(self.on_root(task)))


# Once created, this holds the key of the MPI attribute that caches a communicator's duplicate.
_copy_key: list[int] = []


def _private_copy(comm: Any) -> Any:
    """Return a duplicate of a communicator, which keeps our messages apart from the caller's.

    MPI allows only so many communicators, so one duplicate is reused, and freed with the original.
    """
    if not _copy_key:
        _copy_key.append(type(comm).Create_keyval(delete_fn=lambda _, __, copy: copy.Free()))
    if comm.Get_attr(_copy_key[0]) is None:
        comm.Set_attr(_copy_key[0], comm.Dup())
    return comm.Get_attr(_copy_key[0])


def rank_of_subdomain(subdomain: int | Array, subdomains: int, ranks: int) -> Array:
    """Return the rank that owns a subdomain, or each of an array of them.

    A rank gets consecutive subdomains, because METIS tends to put those side by side.
    """
    return np.asarray(subdomain, dtype=np.int64) * ranks // subdomains
