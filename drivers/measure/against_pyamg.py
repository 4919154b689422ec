"""Time `ball`, with its obstacle, against pyamg's Ruge-Stüben solver on the problem without it.

Our time runs from nothing to the solution. pyamg is handed its assembled matrix for free.
"""

import argparse
import os
import statistics
import time

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pyamg

import ddadagrad


def plain_problem(cells: int) -> tuple[object, np.ndarray]:
    """Return the five-point matrix, which P1 gives on this mesh, and the right-hand side."""
    x, y = np.meshgrid(*[np.linspace(-2, 2, cells + 1)] * 2)
    edge = 0.471519893402112 - 0.680259411891719 * np.log(np.maximum(np.hypot(x, y), 1))
    edge[1:-1, 1:-1] = 0
    pull = edge[:-2, 1:-1] + edge[2:, 1:-1] + edge[1:-1, :-2] + edge[1:-1, 2:]
    return pyamg.gallery.poisson((cells - 1, cells - 1), format="csr"), pull.ravel()


def main() -> None:
    """Interleave the two solvers, and print medians."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=960)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    matrix, pull = plain_problem(arguments.cells)

    def ours() -> bool:
        return ddadagrad.solve("ball", cells=arguments.cells).converged

    def theirs() -> bool:
        return pyamg.ruge_stuben_solver(matrix).solve(pull, tol=1e-8, return_info=True)[1] == 0

    ours()  # compiles, or loads the compiled kernels
    seconds = {ours: [], theirs: []}
    for _ in range(arguments.repeats):
        for solver, times in seconds.items():
            began = time.perf_counter()
            if not solver():
                raise SystemExit(f"{solver.__name__} did not converge")
            times.append(time.perf_counter() - began)
    for name, times in zip(("ddadagrad", "pyamg"), seconds.values(), strict=True):
        print(f"{name:<10} {statistics.median(times):.2f} s ({min(times):.2f}–{max(times):.2f})")
    print(f"ratio      {statistics.median(seconds[ours]) / statistics.median(seconds[theirs]):.2f}")


if __name__ == "__main__":
    main()
