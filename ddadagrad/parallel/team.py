"""The ranks that solve one problem. A team of one never touches MPI."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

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
    """Collective operations on an mpi4py communicator, or on one process."""

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not hasattr(comm, "Get_rank"):
            raise InputError(f"comm must be an mpi4py communicator, not {comm!r}")
        self.given = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.traffic = Traffic()
        # Time in MPI, waiting included.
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
            self._objects = pkl5.Intracomm(self._comm)  # lifts pickle's 2 GiB limit

    def reduce(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Combine an array over the ranks, in place."""
        if self.size > 1:
            self.traffic.reductions += 1
            self.traffic.bytes += values.nbytes
            began = time.perf_counter()
            self._comm.Allreduce(self._mpi.IN_PLACE, values, self._operations[operation])
            self.seconds["reductions"] += time.perf_counter() - began
        return values

    def sum(self, *scalars: Any) -> Sequence[float]:
        """Add up several scalars in one allreduce."""
        if self.size == 1:
            return scalars
        totals: list[float] = self.reduce(np.array(scalars, dtype=float)).tolist()
        return totals

    def swap(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        """Send and fill buffers, each keyed by the neighbour's rank."""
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

    def gather(self, item: T) -> list[T]:
        """Return all ranks' items on rank 0, and an empty list elsewhere."""
        return [item] if self.size == 1 else self._objects.gather(item) or []

    def allgather(self, item: T) -> list[T]:
        """Return all ranks' items on every rank."""
        return [item] if self.size == 1 else self._comm.allgather(item)

    def alltoall(self, items: list[T]) -> list[T]:
        """Hand item r to rank r, and return what the others handed to this rank."""
        return items if self.size == 1 else self._objects.alltoall(items)

    def exchange(self, items: Mapping[int, T]) -> dict[int, T]:
        """Hand items to a few other ranks, and return those handed to this one, by sender."""
        if self.size == 1:
            return {}
        addressed = np.zeros(self.size, np.uint8)
        addressed[list(items)] = 1
        self._comm.Alltoall(self._mpi.IN_PLACE, addressed)
        requests = [self._objects.isend(item, rank) for rank, item in items.items()]
        received = {
            rank: self._objects.recv(source=rank) for rank in np.flatnonzero(addressed).tolist()
        }
        for request in requests:
            request.wait()
        return received

    def send(self, item: object, rank: int) -> None:
        """Send any object."""
        self._objects.send(item, rank)

    def receive(self, rank: int) -> Any:
        """Wait for an object."""
        return self._objects.recv(source=rank)

    def deal(self, whole: T, share_of: Callable[[T, range], T]) -> T:
        """Return this rank's share of rank 0's whole, which is halved in log₂(ranks) rounds."""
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
        """Let rank 0 fetch any rank's items by name. The others wait until it leaves the block."""

        def fetch(rank: int, name: str) -> T:
            if rank == 0:
                return items[name]
            self.send(name, rank)
            return self.receive(rank)

        while self.rank > 0 and (wanted := self.receive(0)) is not None:
            self.send(items[wanted], 0)
        try:
            yield fetch
        finally:
            for rank in range(1, self.size) if self.rank == 0 else ():
                self.send(None, rank)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise any rank's InputError on all ranks. The block must call no collective."""
        failure = None
        try:
            yield
        except InputError as error:
            failure = str(error)
        for message in self.allgather(failure):
            if message is not None:
                raise InputError(message)

    def on_root(self, task: Callable[[], T]) -> T | None:
        """Run a task on rank 0 alone, and fail together."""
        with self.together():
            outcome = task() if self.rank == 0 else None
        return outcome

    def from_root(self, task: Callable[[], T]) -> T:
        """Run a task on rank 0 alone, and return its outcome on all ranks."""
        return self.broadcast(self.on_root(lambda: [task()]) or [])[0]


_copy_key: list[int] = []


def _private_copy(comm: Any) -> Any:
    """Keep our messages apart from the caller's, with one duplicate per communicator."""
    if not _copy_key:
        _copy_key.append(type(comm).Create_keyval(delete_fn=lambda _, __, copy: copy.Free()))
    if comm.Get_attr(_copy_key[0]) is None:
        comm.Set_attr(_copy_key[0], comm.Dup())
    return comm.Get_attr(_copy_key[0])


def rank_of_subdomain(subdomain: int | Array, subdomains: int, ranks: int) -> Array:
    """Give each rank a run of consecutive subdomains, which METIS tends to put side by side."""
    return np.asarray(subdomain, dtype=np.int64) * ranks // subdomains
