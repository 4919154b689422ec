"""Record each rank's own processor time between its MPI calls, and replay it on a larger machine.

Ranks that share a core wait for each other, which processor time outside MPI does not see. The
replay gives each a core of its own, and charges a latency and a bandwidth for the messages.
"""

import argparse
import json
import math
import os
import pickle
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple

# Of the collectives, these pass one item along a tree, and these pass all ranks' items through one.
_TREES = "reduce", "broadcast", "sum_before"
_GATHERS = "scatter", "gather", "allgather", "joined"
COLLECTIVES = (*_TREES, *_GATHERS, "alltoall", "exchange")
# What rank 0 does alone by design.
SERIAL = ("reading", "METIS")


class Event(NamedTuple):
    """Work, then a call. `sent` has bytes by rank; a collective's are under -1."""

    seconds: float
    kind: str
    sent: dict[int, int]
    sources: tuple[int, ...] = ()


def _bytes_of(item: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(item, 5, buffer_callback=buffers.append)
    return len(head) + sum(buffer.raw().nbytes for buffer in buffers)


class Recorder:
    """Wraps the calls of every team of several ranks."""

    def __init__(self) -> None:
        from ddadagrad.io import problem_file
        from ddadagrad.mesh import distribute
        from ddadagrad.parallel.team import Channel, Team

        def swapped(channel: Channel) -> tuple:
            sent = {rank: buffer.nbytes for rank, buffer in channel.outgoing.items()}
            return "swap", sent, tuple(channel.incoming)

        def exchanged(_: Team, items: dict, senders: Any = None) -> tuple:
            if senders is None:
                return "exchange", {-1: _bytes_of(items)}
            return "swap", {rank: _bytes_of(item) for rank, item in items.items()}, tuple(senders)

        self.restart()
        self._wrap(Team, "reduce", lambda _, values, *__: ("reduce", {-1: values.nbytes}))
        for name in COLLECTIVES[1:-1]:
            self._wrap(Team, name, lambda _, item, *__, name=name: (name, {-1: _bytes_of(item)}))
        self._wrap(Team, "exchange", exchanged)
        self._wrap(Team, "exchange_keys", exchanged)
        self._wrap(Channel, "swap", swapped)
        self._wrap(Team, "send", lambda _, item, rank: ("send", {rank: _bytes_of(item)}))
        self._wrap(Team, "receive", lambda _, rank: ("receive", {}, (rank,)))
        problem_file.read_mesh = self._named("reading", problem_file.read_mesh)
        distribute.partition = self._named("METIS", distribute.partition)

    def restart(self) -> None:
        """Forget all events."""
        self.events: list[Event] = []
        self._since = time.thread_time()

    def close(self, kind: str) -> None:
        """End a stretch of work without a call."""
        self.events.append(Event(time.thread_time() - self._since, kind, {}))
        self._since = time.thread_time()

    def _named(self, kind: str, function: Callable) -> Callable:
        @wraps(function)
        def named(*arguments: Any, **keywords: Any) -> Any:
            self.close("work")
            outcome = function(*arguments, **keywords)
            self.close(kind)
            return outcome

        return named

    def _wrap(self, owner: type, name: str, describe: Callable) -> None:
        """Record a method of a team or a channel. `describe` gives the rest of its `Event`."""
        call = getattr(owner, name)

        def recorded(caller: Any, *arguments: Any) -> Any:
            if getattr(caller, "team", caller).size == 1:
                return call(caller, *arguments)
            seconds = time.thread_time() - self._since
            self.events.append(Event(seconds, *describe(caller, *arguments)))
            outcome = call(caller, *arguments)
            self._since = time.thread_time()
            return outcome

        setattr(owner, name, recorded)


@dataclass(frozen=True)
class Network:
    """Seconds a message, Python's share included, and bytes a second."""

    latency: float
    bandwidth: float

    def seconds(self, size: float) -> float:
        """Return the time of one message."""
        return self.latency + size / self.bandwidth

    def collective(self, kind: str, sizes: list[int], ranks: int) -> float:
        """Trees take log₂(ranks) rounds. What is gathered all passes through one rank."""
        rounds = math.ceil(math.log2(ranks))
        if kind in _TREES:
            return rounds * self.seconds(max(sizes))
        volume = sum(sizes) * ranks / len(sizes) if kind in _GATHERS else max(sizes)
        return 2 * rounds * self.latency + volume / self.bandwidth  # sizes go first


def replayed(traces: list[list[Event]], network: Network, ranks: int | None = None) -> float:
    """Return the seconds on a core a rank. Collectives are priced as if among so many `ranks`."""
    arrivals: dict[tuple[int, int], deque[float]] = defaultdict(deque)
    clocks, waiting = [0.0] * len(traces), {}

    def run(rank: int) -> Any:
        for event in traces[rank]:
            clocks[rank] += event.seconds
            if event.kind in COLLECTIVES:
                waiting[rank] = event
                while rank in waiting:
                    yield
                continue
            for target, size in event.sent.items():
                clocks[rank] += network.seconds(size)
                arrivals[rank, target].append(clocks[rank])
            for source in event.sources:
                while not arrivals[source, rank]:
                    yield
                clocks[rank] = max(clocks[rank], arrivals[source, rank].popleft())

    running = [run(rank) for rank in range(len(traces))]
    while running := [each for each in running if next(each, False) is None]:
        if len(waiting) == len(traces):
            sizes = [event.sent[-1] for event in waiting.values()]
            price = network.collective(waiting[0].kind, sizes, ranks or len(traces))
            clocks[:] = [max(clocks) + price] * len(traces)
            waiting.clear()
    return max(clocks)


def by_kind(trace: list[Event]) -> Counter:
    """Sum a rank's seconds of reading, of METIS and of its `own` work, and count its messages."""
    sums: Counter = Counter()
    for event in trace:
        sums[event.kind if event.kind in SERIAL else "own"] += event.seconds
        sums["collectives"] += event.kind in COLLECTIVES
        sums["messages"] += len(event.sent) * (event.kind not in COLLECTIVES)
    return sums


def recorded(problem: str, ranks: int, repeats: int = 1, **options: Any) -> dict[str, Any]:
    """Run a solve after one that loads the kernels.

    With the option `alone`, each rank solves the problem by itself. More ranks than cores need Open
    MPI, which lets a waiting rank give up its core: Debian's, or the one that MPIEXEC names.
    """
    launcher, environment = ["mpiexec"], os.environ | {"OMP_NUM_THREADS": "1"}
    open_mpi = os.environ.get("MPIEXEC") or shutil.which("mpiexec.openmpi")
    if ranks > (os.cpu_count() or 1) and open_mpi:
        launcher = [open_mpi, "--oversubscribe", "--bind-to", "none", "--allow-run-as-root"]
        environment |= {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_btl": "^tcp"}
        if "MPIEXEC" not in os.environ:
            environment["MPI4PY_LIBMPI"] = "libmpi.so.40"
    with tempfile.NamedTemporaryFile() as file:
        command = [__file__, problem, json.dumps(options), str(repeats), file.name]
        subprocess.run(
            [*launcher, "-n", str(ranks), sys.executable, *command], env=environment, check=True
        )
        record = pickle.load(file)
    return record | {"traces": [[Event(*e) for e in trace] for trace in record["traces"]]}


def _resident(name: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(name))


def _network(comm: Any) -> tuple[float, float]:
    """Time our own halo exchange between two ranks."""
    import numpy as np

    from ddadagrad.parallel.team import Channel, Team

    team, times = Team(comm), []
    for size, tries in (1, 1000), (2**17, 50):
        outgoing, incoming = ({1 - team.rank: np.zeros(size)} for _ in range(2))
        channel, began = Channel(team, outgoing, incoming), time.perf_counter()
        for _ in range(tries):
            channel.swap()
        times.append((time.perf_counter() - began) / tries)
    return times[0], 2**20 / times[1]


def _record(problem: str, options: dict, repeats: int, target: Path) -> None:
    import ctypes
    import gc

    from mpi4py import MPI

    import ddadagrad
    from ddadagrad.mesh.distribute import Distribution

    comm, walls, runs = MPI.COMM_WORLD, [], []
    network = _network(comm) if comm.size == 2 else None
    refined = Distribution.refined
    if options.pop("alone", False):
        options["comm"] = MPI.COMM_SELF

    def forget_peak() -> None:
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")

    def solve() -> dict:
        result = ddadagrad.solve(problem, **options)
        return {name: getattr(result, name) for name in ("unknowns", "cycles", "status")}

    def timed() -> float:
        comm.Barrier()
        began = time.perf_counter()
        solve()
        return comm.allreduce(time.perf_counter() - began, MPI.MAX)

    facts = solve()
    walls = [timed() for _ in range(repeats * (comm.size <= (os.cpu_count() or 1)))]
    forget_peak()
    idle = _resident("VmRSS")
    Distribution.refined = lambda *given: (forget_peak(), refined(*given))[1]
    solve()
    memory, Distribution.refined = comm.gather(_resident("VmHWM") - idle), refined
    recorder = Recorder()
    for _ in range(repeats):
        comm.Barrier()
        recorder.restart()
        solve()
        recorder.close("work")
        runs.append(recorder.events)
    middle = sorted(range(repeats), key=lambda k: by_kind(runs[k])["own"])[repeats // 2]
    traces = comm.gather([tuple(event) for event in runs[comm.bcast(middle)]])
    if comm.rank == 0:
        facts |= {"wall": statistics.median(walls or [math.nan]), "network": network}
        target.write_bytes(pickle.dumps(facts | {"traces": traces, "memory": memory}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="One rank of `recorded`.")
    for name, kind in ("problem", str), ("options", json.loads), ("repeats", int), ("target", Path):
        parser.add_argument(name, type=kind)
    _record(**vars(parser.parse_args()))
