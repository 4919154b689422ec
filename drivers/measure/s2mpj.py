"""Run S2MPJ's bound-constrained problems, at their default sizes, beside SciPy's L-BFGS-B.

Both get the same budget of gradients and of time. A problem is solved at the first point in the
box whose criticality is at most 1e-5. It needs the optiprofiler package, and it can resume.
"""

import argparse
import time
import warnings
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path

from studies import figure, remembered, table

import numpy as np
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load, s2mpj_select
from scipy import optimize

import ddadagrad

TOLERANCE = 1e-5


class OutOfBudgetError(Exception):
    """Ends a run from inside its gradient."""


def attempt(name: str, solver: str, calls: int, seconds: float) -> dict:
    """Return the gradients that a solver needed, if it got there, and what it claimed."""
    problem, began = s2mpj_load(name), time.perf_counter()
    box, record = (problem.xl, problem.xu), {"calls": 0, "solved_at": None, "claimed": False}

    def criticality(x: np.ndarray, g: np.ndarray) -> float:
        return float(np.linalg.norm(np.clip(-g, box[0] - x, box[1] - x)))

    def gradient(x: np.ndarray) -> np.ndarray:
        nonlocal began
        if record["calls"] >= calls or time.perf_counter() - began > seconds:
            raise OutOfBudgetError
        record["calls"] += 1
        g = problem.grad(x)
        if record["solved_at"] is None and criticality(x, g) <= TOLERANCE:
            record["solved_at"] = record["calls"]
        return g

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal began
        g, before = gradient(x), time.perf_counter()
        value = problem.fun(x)
        began += time.perf_counter() - before  # the objective is not charged to L-BFGS-B
        return value, g

    try:
        if solver == "ddadagrad":
            result = ddadagrad.minimize(gradient, problem.x0, box, tol=TOLERANCE)
            record["claimed"] = result.converged
        else:
            # Its test is in the maximum norm, and ftol would stop it short of any criticality.
            limits = {"gtol": TOLERANCE / np.sqrt(problem.n), "ftol": 0, "maxiter": calls}
            result = optimize.minimize(
                both, problem.x0, jac=True, bounds=np.transpose(box), options=limits
            )
        record["final"] = criticality(result.x, problem.grad(result.x))
    except OutOfBudgetError:
        pass
    return record


def attempt_rescaled(name: str, calls: int, seconds: float) -> dict:
    """Rescale each unknown, stop by the default test, and judge in the original units."""
    problem, began = s2mpj_load(name), time.perf_counter()
    units = 10 ** np.random.default_rng(zlib.crc32(name.encode())).uniform(-6, 6, problem.n)
    record = {"calls": 0, "solved_at": None, "claimed": False}

    def gradient(y: np.ndarray) -> np.ndarray:
        if record["calls"] >= calls or time.perf_counter() - began > seconds:
            raise OutOfBudgetError
        record["calls"] += 1
        g = problem.grad(x := np.clip(y / units, problem.xl, problem.xu))
        record["final"] = float(np.linalg.norm(np.clip(-g, problem.xl - x, problem.xu - x)))
        if record["solved_at"] is None and record["final"] <= TOLERANCE:
            record["solved_at"] = record["calls"]
        return g / units

    with suppress(OutOfBudgetError):
        box = problem.xl * units, problem.xu * units
        result = ddadagrad.minimize(gradient, problem.x0 * units, box)
        gradient(result.x)
        record["claimed"] = result.converged
    return record


def main() -> None:
    """Print the counts, and draw the performance profile."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--folder", type=Path, default=Path("results/s2mpj"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    ddadagrad.minimize(lambda x: x - 1, [0.0, 3.0])  # loads the kernels
    names, needed, rows = sorted(s2mpj_select({"ptype": "b"})), {}, []
    for solver in ("ddadagrad", "L-BFGS-B"):
        limits = {"solver": solver, "calls": arguments.calls, "seconds": arguments.seconds}
        runs = [
            remembered(arguments.folder, {"name": name, **limits}, partial(attempt, name, **limits))
            for name in names
        ]
        needed[solver] = np.array([run["solved_at"] or np.inf for run in runs])
        false = sum(run["claimed"] and not run["final"] <= TOLERANCE for run in runs)
        solved = np.isfinite(needed[solver]).sum()
        rows.append((solver, f"{solved} of {len(names)}", false if solver == "ddadagrad" else "–"))
    limits = {"calls": arguments.calls, "seconds": arguments.seconds}
    runs = [
        remembered(
            arguments.folder,
            {"rescaled": name, **limits},
            partial(attempt_rescaled, name, **limits),
        )
        for name, calls in zip(names, needed["ddadagrad"], strict=True)
        if calls < np.inf
    ]
    solved = sum(run["solved_at"] is not None for run in runs)
    false = sum(run["claimed"] and not run["final"] <= TOLERANCE for run in runs)
    rows.append(("ddadagrad, those with each unknown rescaled", f"{solved} of {len(runs)}", false))
    print(table(["solver", "solved", "false successes"], rows))
    drawing, (axes,) = figure(1)
    best, factors = np.minimum(*needed.values()), 2 ** np.linspace(0, 6, 200)
    for solver, calls in needed.items():
        shares = [np.mean(np.isfinite(calls) & (calls <= factor * best)) for factor in factors]
        axes.semilogx(factors, shares, label=solver)
    axes.set(xlabel="gradients, over the fewer of the two", ylabel="share solved", ylim=(0, 1))
    axes.legend()
    drawing.savefig(arguments.folder / "s2mpj.png")


if __name__ == "__main__":
    main()
