"""Time ddadagrad beside PETSc and SciPy, from the mesh to a criticality of 1e-7.

Run it alone, or under mpiexec for ranks against ranks. All solvers get the same discrete problem,
start and element kernels, and one routine checks their answers. The annulus is included if
DDADAGRAD_MESHES names its folder.
"""

import argparse
import os
import statistics
import time
from functools import partial
from pathlib import Path

from measure.studies import table

import numpy as np
from mpi4py import MPI
from peers import solvers

import ddadagrad
from ddadagrad.scaling.petsc_levels import criticality, discretise

CASES = {
    f"{name} {cells}²": {"problem": name, "cells": cells}
    for cells in (480, 960)
    for name in ("membrane", "minsurf", "ball")
} | {"neohook": {"problem": "neohook"}}
if meshes := os.environ.get("DDADAGRAD_MESHES"):
    CASES["annulus"] = {"problem": Path(meshes, "annulus.toml"), "refine": 7}


def ours(case: dict, comm: object, deadline: float) -> ddadagrad.Solution:
    """Solve with defaults."""
    return ddadagrad.solve(**case, comm=comm, tol=solvers.TOLERANCE)


def in_order_of(points: np.ndarray, answer: object) -> np.ndarray:
    """Return an answer in the peers' order of nodes, which differs where we keep an overlap."""
    if not isinstance(answer, ddadagrad.Solution):
        return answer
    values = np.empty_like(answer.x)
    values[np.lexsort(points[: len(values)].T)] = answer.x[np.lexsort(answer.points.T)]
    return values.ravel()


SOLVERS = {
    "ddadagrad": ours,
    "snes-mg": partial(solvers.snes, geometric=True),
    "snes-gamg": partial(solvers.snes, geometric=False),
    "bntr": partial(solvers.tao, kind="bntr"),
    "bqnls": partial(solvers.tao, kind="bqnls"),
    "l-bfgs-b": solvers.lbfgsb,
}
# A peer is cut off at this many times our median so far. It then gives a lower bound.
PATIENCE = {"bqnls": 150, "l-bfgs-b": 150, "snes-mg": 50, "snes-gamg": 50}


def timed(name: str, case: dict, limit: float) -> tuple[float, object]:
    """Return the slowest rank's seconds, and this rank's answer."""
    comm = MPI.COMM_WORLD
    comm.Barrier()
    began = time.perf_counter()
    answer = SOLVERS[name](case, comm, began + limit)
    return comm.allreduce(time.perf_counter() - began, MPI.MAX), answer


def compare(case: dict, names: list[str], repeats: int) -> list[str]:
    """Interleave the solvers. One that is cut off, or far behind the best peer, runs once."""
    source = discretise(case, MPI.COMM_WORLD)
    check = partial(criticality, source.pose(0), source.grids[0].layout)
    small = case | ({"cells": 30} if "cells" in case else {"refine": 1})
    for name in names:
        timed(name, small, 0.5)  # loads the kernels
    seconds, reached = {name: [] for name in names}, {}
    for _ in range(repeats):
        for name, times in seconds.items():
            base = statistics.median(seconds["ddadagrad"] or [float("inf")])
            close = name == "snes-mg" or min(times, default=0) < 4 * base
            if not times or (reached[name] <= solvers.TOLERANCE and close):
                spent, answer = timed(name, case, PATIENCE.get(name, 20) * base)
                times.append(spent)
                reached[name] = check(in_order_of(source.meshes[0].points, answer))
                del answer
    base, cells = statistics.median(seconds["ddadagrad"]), []
    for name, times in seconds.items():
        middle = statistics.median(times)
        text = f"{middle:.2f}" + f" ({min(times):.2f}–{max(times):.2f})" * (len(times) > 1)
        if not reached[name] <= solvers.TOLERANCE:
            text = f"> {middle:.1f}, ‖d‖ = {reached[name]:.0e}: **> {middle / base:.0f}×**"
        elif name != "ddadagrad":
            text += f": **{middle / base:.1f}×**"
        cells.append(text)
    return cells


def main() -> None:
    """Print a Markdown table of seconds: the median, the range, and the ratio to ours."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=[""], help="parts of names, such as 480")
    parser.add_argument("--peers", nargs="+", choices=list(SOLVERS)[1:], default=list(SOLVERS)[1:])
    parser.add_argument("--repeats", type=int, default=5)
    arguments, comm = parser.parse_args(), MPI.COMM_WORLD
    names = ["ddadagrad", *(p for p in arguments.peers if p != "l-bfgs-b" or comm.size == 1)]
    if comm.rank == 0:
        print(table([f"{comm.size} rank(s)", *names], []), end="", flush=True)
    for title, case in CASES.items():
        if any(part in title for part in arguments.cases):
            cells = compare(case, names, arguments.repeats)
            if comm.rank == 0:
                print("|", " | ".join([title, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
