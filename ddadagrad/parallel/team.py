"""The ranks that solve one problem, and all communication between them."""

import itertools
import math
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np

from ddadagrad.arrays import Array, Keys
from ddadagrad.errors import InputError
from ddadagrad.parallel.launch import limit_running_threads

T = TypeVar("T")
# Items and buffers travel with tag 0. Notices that an item is on its way take these two in turn,
# since a rank may begin the next exchange while another still listens for the last one's.
_NOTICE_TAGS = (1, 2)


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
        traffic: what this rank has sent in reductions and through channels.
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
            self._comm, self._notice_tags = _private_copy(comm)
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
        """Send some buffers and fill others, once. See `Channel`, which repeats that cheaply."""
        Channel(self, outgoing, incoming).swap()

    def largest(self, count: int) -> int:
        """Return the largest of the ranks' whole numbers."""
        return int(self.reduce(np.array([count], np.int64), np.maximum)[0])

    def sum_before(self, count: int) -> int:
        """Return the sum of the lower ranks' counts, which is where this rank's numbers begin."""
        before = np.zeros(1, np.int64)
        if self.size > 1:
            self._comm.Exscan(np.array([count], np.int64), before)
        return int(before[0]) if self.rank else 0

    def ranks_on_host(self) -> int:
        """Count the ranks that share this one's memory, itself included."""
        if self.size == 1:
            return 1
        return _ranks_on_host(self._comm)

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

    def joined(self, rows: Array) -> Array:
        """Return all ranks' rows as one array, in the order of the ranks.

        Unlike `allgather`, this unpickles nothing for each rank. The arrays hold the same kind of
        number, and have the same shape but for their lengths.
        """
        if self.size == 1:
            return rows
        # SciPy chooses the width of its indices by the size of each rank's matrix.
        rows = np.ascontiguousarray(rows, np.int64 if rows.dtype.kind == "i" else rows.dtype)
        lengths = np.empty(self.size, np.int64)
        self._comm.Allgather(np.array([len(rows)], np.int64), lengths)
        whole = np.empty((lengths.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Allgatherv(rows, [whole, lengths * math.prod(rows.shape[1:])])
        return whole

    def alltoall(self, rows: Array, sent: Array, received: Array) -> Array:
        """Send `sent[r]` consecutive rows to rank r, and return those that arrive, by sender.

        `received[r]` rows come from rank r. It is one MPI call, which pickles nothing. The arrays
        of all ranks have the same type, and the same shape but for their lengths.
        """
        if self.size == 1:
            return rows
        rows = np.ascontiguousarray(rows)
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        # Counted in rows and not in bytes, a table of many gigabytes is within MPI's integers.
        row = self._mpi.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
        outgoing, incoming = (
            [table.reshape(-1).view(np.uint8), (counts, np.cumsum(counts) - counts), row]
            for table, counts in ((rows, sent), (arrived, received))
        )
        self._comm.Alltoallv(outgoing, incoming)
        row.Free()
        return arrived

    def exchange(self, items: Mapping[int, T]) -> dict[int, T]:
        """Send items to a few other ranks, and return those sent to this one, by rising sender.

        `items` is keyed by the receiver, which need not know beforehand who will send to it.
        """
        if self.size == 1:
            return {}
        senders = self._senders_of(items)
        requests = [self._objects.isend(item, rank) for rank, item in items.items()]
        received = {rank: self._objects.recv(source=rank, tag=0) for rank in sorted(senders)}
        for request in requests:
            request.wait()
        return received

    def exchange_keys(
        self, keys: Mapping[int, Keys], senders: Iterable[int] | None = None
    ) -> dict[int, Keys]:
        """Do as `exchange` does for contiguous arrays of keys, which are sent without pickling.

        If all ranks know their `senders`, then only neighbours wait for each other.
        """
        if self.size == 1:
            return {}
        senders = self._senders_of(keys) if senders is None else senders
        comm, kind, status = self._comm, self._mpi.UINT64_T, self._mpi.Status()
        requests = [comm.Isend([sent, kind], rank) for rank, sent in keys.items()]
        received = {}
        for rank in sorted(senders):
            message = comm.Mprobe(rank, 0, status)
            received[rank] = np.empty(status.Get_count(kind), np.uint64)
            requests.append(message.Irecv([received[rank], kind]))
        self._mpi.Request.Waitall(requests)
        return received

    def _senders_of(self, receivers: Iterable[int]) -> list[int]:
        """Find the ranks that name this one as a receiver, by a non-blocking consensus.

        A rank enters a barrier once its own notices have been taken, and listens for others' until
        all ranks have entered. So its work grows with its neighbours, and not with the team.
        """
        comm, mpi, tag = self._comm, self._mpi, next(self._notice_tags)
        nothing, status = [None, 0, mpi.BYTE], mpi.Status()
        senders: list[int] = []
        listening = comm.Irecv(nothing, mpi.ANY_SOURCE, tag)

        def listen_until(request: Any) -> None:
            nonlocal listening
            while mpi.Request.Waitany([listening, request], status) == 0:
                senders.append(status.Get_source())
                listening = comm.Irecv(nothing, mpi.ANY_SOURCE, tag)

        for notice in [comm.Issend(nothing, rank, tag) for rank in receivers]:
            listen_until(notice)
        listen_until(comm.Ibarrier())
        listening.Cancel()
        listening.Wait(status)
        return senders if status.Is_cancelled() else [*senders, status.Get_source()]

    def send(self, item: object, rank: int) -> None:
        """Send an item to another rank, which must call `receive`."""
        self._objects.send(item, rank)

    def receive(self, rank: int) -> Any:
        """Wait for the item that another rank passes to `send`."""
        return self._objects.recv(source=rank, tag=0)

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
        lowest = self.size - self.largest(0 if failure is None else self.size - self.rank)
        if lowest < self.size:
            raise InputError(failure if self.size == 1 else self._objects.bcast(failure, lowest))

    def on_root(self, task: Callable[[], T]) -> T | None:
        """Run a task on rank 0, and return None elsewhere. All ranks raise its InputError."""
        with self.together():
            outcome = task() if self.rank == 0 else None
        return outcome

    def from_root(self, task: Callable[[], T]) -> T:
        """Run a task on rank 0 alone, and return its outcome on all ranks."""
        return cast(T, self.broadcast(self.on_root(task)))


class Channel:
    """Persistent requests that send some buffers and fill others, keyed by the neighbour's rank.

    Each neighbour has a channel with matching buffers, and all swap theirs in the same order.
    """

    def __init__(self, team: Team, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        self.team, self.outgoing, self.incoming = team, outgoing, incoming
        self._bytes = sum(buffer.nbytes for buffer in outgoing.values())
        comm, mpi = team._comm, team._mpi
        self._requests = [comm.Recv_init(buffer, rank, 0) for rank, buffer in incoming.items()]
        self._requests += [comm.Send_init(buffer, rank, 0) for rank, buffer in outgoing.items()]
        self._start, self._wait = mpi.Prequest.Startall, mpi.Request.Waitall
        weakref.finalize(self, _free_requests, mpi, self._requests)

    def swap(self) -> None:
        """Send the outgoing buffers, and wait until the incoming ones are full."""
        team, began = self.team, time.perf_counter()
        self._start(self._requests)
        self._wait(self._requests)
        team.traffic.messages += len(self.outgoing)
        team.traffic.bytes += self._bytes
        team.seconds["halo"] += time.perf_counter() - began


def _free_requests(mpi: Any, requests: list[Any]) -> None:
    if not mpi.Is_finalized():
        for request in filter(None, requests):
            request.Free()


# The keys of the MPI attributes in which communicators keep what is worked out once for each.
_attribute_keys: dict[str, int] = {}


def _private_copy(comm: Any) -> tuple[Any, Iterator[int]]:
    """Return a duplicate of a communicator, and the tags for the notices that travel on it.

    The duplicate keeps our messages apart from the caller's. MPI allows only so many
    communicators, so it is reused, and freed with the original.
    """
    if "copy" not in _attribute_keys:
        _attribute_keys["copy"] = comm.Create_keyval(delete_fn=lambda _, __, kept: kept[0].Free())
    if comm.Get_attr(_attribute_keys["copy"]) is None:
        comm.Set_attr(_attribute_keys["copy"], (comm.Dup(), itertools.cycle(_NOTICE_TAGS)))
    return cast(tuple[Any, Iterator[int]], comm.Get_attr(_attribute_keys["copy"]))


def _ranks_on_host(comm: Any) -> int:
    """Split the communicator by shared memory, once in its life, and count this rank's part."""
    from mpi4py import MPI

    if "host" not in _attribute_keys:
        _attribute_keys["host"] = comm.Create_keyval()
    if comm.Get_attr(_attribute_keys["host"]) is None:
        host = comm.Split_type(MPI.COMM_TYPE_SHARED)
        comm.Set_attr(_attribute_keys["host"], host.Get_size())
        host.Free()
    return int(comm.Get_attr(_attribute_keys["host"]))


def rank_of_subdomain(subdomain: int | Array, subdomains: int, ranks: int) -> Array:
    """Return the rank that owns a subdomain, or each of an array of them.

    A rank gets consecutive subdomains, because METIS tends to put those side by side.
    """
    return np.asarray(subdomain, dtype=np.int64) * ranks // subdomains
