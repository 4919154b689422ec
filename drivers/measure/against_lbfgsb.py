"""Compare `minimize`, given a gradient and a pattern, with SciPy's L-BFGS-B on CUTEst stencils."""

import argparse
import time

from studies import table

from cutest import Stencil, stencil
from scipy import optimize

import ddadagrad


def ours(problem: Stencil, tolerance: float) -> float:
    """Solve, and return the criticality."""
    box = problem.lower, problem.upper
    result = ddadagrad.minimize(problem.gradient, problem.start, box, problem.matrix, tol=tolerance)
    return problem.criticality(result.x)


def theirs(problem: Stencil, tolerance: float) -> float:
    """Solve until our test holds, which needs no further gradient, and return the criticality."""
    latest = {}

    def both(x):
        latest["f"], latest["g"] = problem.both(x)
        return latest["f"], latest["g"]

    def stop(x):
        step = (-latest["g"]).clip(problem.lower - x, problem.upper - x)
        if step @ step <= tolerance**2:
            raise StopIteration

    box, limits = optimize.Bounds(problem.lower, problem.upper), {"ftol": 0, "gtol": 0}
    result = optimize.minimize(
        both, problem.start, jac=True, bounds=box, callback=stop, options=limits
    )
    return problem.criticality(result.x)


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=500)
    parser.add_argument("--tol", type=float, default=1e-6)
    arguments = parser.parse_args()
    ours(stencil("TORSION1", 60), arguments.tol)  # loads the kernels
    rows = []
    for name in ("TORSION1", "OBSTCLAE"):
        for title, solver in (("ddadagrad", ours), ("L-BFGS-B", theirs)):
            problem, began = stencil(name, arguments.side), time.perf_counter()
            reached = solver(problem, arguments.tol)
            rows.append(
                (name, title, problem.calls, f"{time.perf_counter() - began:.1f}", f"{reached:.1e}")
            )
    print(table(["problem", "solver", "gradient calls", "seconds", "‖d‖"], rows))


if __name__ == "__main__":
    main()
