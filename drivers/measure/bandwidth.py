"""Measure memory bandwidth, and the share of it that each main kernel reaches on ball at 960².

Under mpiexec, all ranks run the bandwidth test at once. The kernels are private functions.
"""

import statistics
import time
from collections.abc import Callable

from studies import table

import numba
import numpy as np
from mpi4py import MPI

from ddadagrad.api.setup import find_problem, set_up
from ddadagrad.core.box import slopes
from ddadagrad.methods.options import Options
from ddadagrad.parallel.team import Team
from ddadagrad.simd.lanes import LANES
from ddadagrad.steps.chebyshev import ScaledStep


@numba.njit
def triad(out: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Run STREAM's triad."""
    for i in range(len(out)):
        out[i] = first[i] + 2.0 * second[i]


def seconds(task: Callable[[], object], between: Callable[[], object]) -> float:
    """Return the median time of a task, with the caches emptied before each try."""
    times = []
    for _ in range(9):
        between()
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def main() -> None:
    """Print the bandwidth and, on one rank, a Markdown table."""
    comm, vectors = MPI.COMM_WORLD, np.ones((3, 10**7))
    rate = comm.allreduce(vectors.nbytes / seconds(lambda: triad(*vectors), comm.Barrier))
    if comm.rank == 0:
        print(f"triad on {comm.size} rank(s): {rate / 1e9:.1f} GB/s\n")
    if comm.size > 1:
        return
    setup = set_up(
        find_problem("ball", 960, None, Team()), Team(), None, Options({"max_cycles": 1})
    )
    setup.run(None, None)
    top, coarse = setup.hierarchy.top, setup.hierarchy.below[0]
    starts, columns, sources, _ = top.model.matrix.slices
    # Slices that share their values read them from memory once.
    distinct = np.diff(starts)[sources[:-1] == starts[:-1]].sum()
    matrix = starts.nbytes + columns.nbytes + sources.nbytes + 8 * LANES * int(distinct)
    vector, children = top.x.nbytes, sum(part.nbytes for part in coarse.link.children.rows)
    product = matrix + 3 * vector
    kernels = {
        "gradient, a matrix product": (lambda: top.model.gradient(top.x, top.g), product),
        "smoother: a gradient and a step": (
            lambda: ScaledStep(1.0, 4.0)(top),
            product + 8 * vector,
        ),
        "slope guard": (lambda: slopes(top, top.scaling, top.weights, top.g), 4 * vector),
        "restriction": (lambda: coarse.link.restrict(top, coarse.level), children + 6.125 * vector),
    }
    rows = []
    for name, (task, moved) in kernels.items():
        speed = moved / seconds(task, lambda: triad(*vectors))
        rows.append(
            [name, f"{moved / len(top.x):.0f}", f"{speed / 1e9:.1f}", f"{speed / rate:.0%}"]
        )
    print(table(["kernel", "bytes an unknown", "GB/s", "of the triad"], rows))


if __name__ == "__main__":
    main()
