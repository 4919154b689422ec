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

COLLECTIVES = ("reduce", "broadcast", "gather", "allgather", "alltoall", "exchange")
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
        from ddadagrad.parallel.team import Team

        self.restart()
        self._wrap(Team, "reduce", lambda values, *_: ({-1: values.nbytes}, ()))
        for name in COLLECTIVES[1:]:
            self._wrap(Team, name, lambda item: ({-1: _bytes_of(item)}, ()))
        self._wrap(
            Team, "swap", lambda out, into: ({r: a.nbytes for r, a in out.items()}, tuple(into))
        )
        self._wrap(Team, "send", lambda item, rank: ({rank: _bytes_of(item)}, ()))
        self._wrap(Team, "receive", lambda rank: ({}, (rank,)))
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

    def _wrap(self, owner: type, kind: str, describe: Callable) -> None:
        call = getattr(owner, kind)

        def recorded(team: Any, *arguments: Any) -> Any:
            if team.size == 1:
                return call(team, *arguments)
            self.events.append(Event(time.thread_time() - self._since, kind, *describe(*arguments)))
            outcome = call(team, *arguments)
            self._since = time.thread_time()
            return outcome

        setattr(owner, kind, recorded)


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
        if kind in ("reduce", "broadcast"):
            return rounds * self.seconds(max(sizes))
        volume = max(sizes) if kind in COLLECTIVES[-2:] else sum(sizes) * ranks / len(sizes)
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
    """Run a solve after one that loads the kernels. More ranks than cores need Open MPI."""
    launcher, environment = ["mpiexec"], os.environ | {"OMP_NUM_THREADS": "1"}
    if ranks > (os.cpu_count() or 1) and shutil.which("mpiexec.openmpi"):
        # It lets a waiting rank give up its core.
        launcher = [
            "mpiexec.openmpi",
            "--oversubscribe",
            *["--allow-run-as-root"] * (not os.getuid()),
        ]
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

    from ddadagrad.parallel.team import Team

    team, times = Team(comm), []
    for size, tries in (1, 1000), (2**17, 50):
        outgoing, incoming = ({1 - team.rank: np.zeros(size)} for _ in range(2))
        began = time.perf_counter()
        for _ in range(tries):
            team.swap(outgoing, incoming)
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
    spread = Distribution.spread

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
    Distribution.spread = lambda *given: (spread(*given), forget_peak())[0]
    solve()
    memory, Distribution.spread = comm.gather(_resident("VmHWM") - idle), spread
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
