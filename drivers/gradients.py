"""Compare `minimize` with its peers, on problems that are known by their gradients.

alone:        the gradient alone, beside SciPy's L-BFGS-B, which is also given the objective
levels:       Poisson control with coarse gradients, beside L-BFGS-B
noise:        sampled gradients, beside projected, averaged AdaGrad at its best rate
calibration:  whether `error_estimate` and `error_tol` can be trusted on those samples

Reference solutions, and the peers' results that hold no time, are kept in the output folder.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterable
from fnmatch import fnmatch
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from measure.studies import remembered, table

# That import sets the number of threads, so it comes before any that loads NumPy.
# isort: split
from measure.gradient_problems import EXACT, SAMPLED, Exact, Sampled, control, interpolation

import numpy as np
from scipy import optimize, stats

import ddadagrad

GOAL = 1e-6
# Single precision does not allow the goal, so the least of these that both solvers reach counts.
ROUGH_GOALS = 1e-2, 1e-3, 1e-4
# Round-off in the objective may stop the peer short of the goal. Then its best of these counts.
GOALS = *ROUGH_GOALS, 1e-5, GOAL
WITH_LEVELS = ("H1", 255), ("H1", 511), ("L2", 127), ("L2", 255)
COARSEST_SIDE = 7
BUDGETS = 1000, 10_000
RATES = 10 ** np.arange(-2.5, 2.6, 0.5)
NO_LIMIT = 10**6


class Spent(NamedTuple):
    """A cost in finest gradients, and processor seconds. Infinite for a goal that was missed."""

    cost: float = math.inf
    seconds: float = math.inf


class Meter:
    """Counts one run's calls, and notes when one of them is first at a point within each goal.

    With no solution to compare with, the error is the criticality over that at the start.
    """

    def __init__(self, problem: Exact, solution: np.ndarray | None) -> None:
        self._problem, self._solution = problem, solution
        if solution is None:
            self._scale = problem.criticality(problem.start, problem.both(problem.start)[1])
        else:
            self._scale = np.linalg.norm(solution)
        self.reached: dict[float, Spent] = {}
        self.cost, self._began = 0.0, time.process_time()

    def spent(self) -> Spent:
        """Return what the run has taken so far, without the time for measuring its errors."""
        return Spent(self.cost, time.process_time() - self._began)

    def error(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """Return the relative error at x."""
        if self._solution is None:
            return self._problem.criticality(x, gradient) / self._scale
        return np.linalg.norm(x - self._solution) / self._scale

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Call the finest level."""
        objective, gradient = self._problem.both(x)
        self.cost += 1
        spent, error = self.spent(), self.error(x, gradient)
        for goal in GOALS:
            if error <= goal:
                self.reached.setdefault(goal, spent)
        self._began = time.process_time() - spent.seconds
        return objective, gradient

    def coarse_gradient(self, coarse: Exact, x: np.ndarray) -> np.ndarray:
        """Call a coarse level, at a cost in proportion to its size."""
        self.cost += x.size / self._problem.start.size
        return coarse.both(x)[1]

    def to(self, goal: float) -> Spent:
        """Return what it took to reach a goal."""
        return self.reached.get(goal, Spent())


def reference(name: str, problem: Exact, folder: Path) -> np.ndarray | None:
    """Return a convex problem's solution, which is computed only once."""
    if problem.stiffness is None:
        return None
    path = folder / f"{name}.npy"
    if not path.exists():
        np.save(path, problem.solve())
    return np.load(path)


def lbfgsb(problem: Exact, solution: np.ndarray | None, max_time: float) -> Meter:
    """Run the peer with its stopping tests off, until it reaches the goal or can go no further."""
    box, meter = optimize.Bounds(*problem.bounds), Meter(problem, solution)

    def stop(_):
        if GOAL in meter.reached or meter.spent().seconds > max_time:
            raise StopIteration

    limits = {"ftol": 0, "gtol": 0, "maxiter": NO_LIMIT, "maxfun": NO_LIMIT}
    optimize.minimize(
        meter.both,
        problem.start,
        jac=True,
        method="L-BFGS-B",
        bounds=box,
        callback=stop,
        options=limits,
    )
    return meter


def ours(problem: Exact, meter: Meter, max_time: float, **given: Any) -> tuple[str, str]:
    """Run with the default tolerance. Return the final cost and status, and the error there."""
    result = ddadagrad.minimize(
        lambda x: meter.both(x)[1],
        problem.start,
        problem.bounds,
        max_time=max_time,
        max_cycles=NO_LIMIT,
        **given,
    )
    error = meter.error(result.x, problem.both(result.x)[1])
    return f"{meter.cost:,.0f} ({result.status})", f"{error:.0e}"


def load_kernels() -> None:
    """Solve a small problem in each way, so that no timed run loads compiled code."""
    small = control(31, "H1")
    pattern = interpolation(15) @ interpolation(15).T
    for given in ({}, {"sparsity": pattern}):
        ddadagrad.minimize(lambda x: small.both(x)[1], small.start, (-9, 9), max_cycles=30, **given)


def shown(value: float, digits: int = 0) -> str:
    """Format a figure, or a dash if it rests on a goal that was missed."""
    return f"{value:,.{digits}f}" if 0 < value < math.inf else "—"


def chosen(names: Iterable[str], arguments: argparse.Namespace) -> list[str]:
    """Return the names that match one of the --cases."""
    return [name for name in names if any(fnmatch(name, case) for case in arguments.cases)]


def alone(arguments: argparse.Namespace) -> str:
    """Tabulate calls and processor time to the goal."""
    load_kernels()
    rows, ratios = [], []
    for name in chosen(EXACT, arguments):
        problem = EXACT[name]()
        solution = reference(name, problem, arguments.folder)
        peer = lbfgsb(problem, solution, arguments.peer_time)
        ways = {name: {}}
        if problem.sparsity is not None:
            ways[f"{name}, with `sparsity`"] = {"sparsity": problem.sparsity}
        for title, given in ways.items():
            meter, goal = Meter(problem, solution), min(peer.reached, default=GOAL)
            end = ours(problem, meter, arguments.max_time, **given)
            if problem.precise:
                common = set(ROUGH_GOALS) & set(meter.reached) & set(peer.reached)
                goal = min(common, default=ROUGH_GOALS[0])
            mine, theirs = meter.to(goal), peer.to(goal)
            calls, seconds = mine.cost / theirs.cost, mine.seconds / theirs.seconds
            if not given:
                ratios.append((calls, seconds))
            aim = f"{'criticality' if solution is None else 'error'} {goal:.0e}"
            counts = shown(mine.cost), shown(theirs.cost), shown(calls, 2)
            times = shown(mine.seconds, 2), shown(theirs.seconds, 2), shown(seconds, 2)
            rows.append((title, aim, *counts, *times, *end))
    if known := [pair for pair in ratios if 0 < pair[0] < math.inf]:
        calls, seconds = (shown(mean, 2) for mean in stats.gmean(known))
        title = f"geometric mean, gradient alone, on {len(known)} of {len(ratios)}"
        rows.append((title, "", "", "", calls, "", "", seconds, "", ""))
    head = "problem", "goal", "calls", "L-BFGS-B's", "ratio", "seconds", "L-BFGS-B's", "ratio"
    return table([*head, "calls at our stop", "error there"], rows)


def levels(arguments: argparse.Namespace) -> str:
    """Tabulate the cost in finest gradients, with a coarse gradient on each halving of the grid."""
    cases, rows = {f"control-{norm}-{side}": (norm, side) for norm, side in WITH_LEVELS}, []
    for name in chosen(cases, arguments):
        norm, side = cases[name]
        problem = control(side, norm)
        solution = reference(name, problem, arguments.folder)

        def peer(problem=problem, solution=solution):
            reached = lbfgsb(problem, solution, arguments.peer_time).reached
            return {"goal": min(reached), "calls": reached[min(reached)].cost}

        key = {"case": name, "peer_time": arguments.peer_time}
        goal, theirs = itemgetter("goal", "calls")(remembered(arguments.folder, key, peer))
        sides = [side >> k for k in range(1, side.bit_length()) if side >> k >= COARSEST_SIDE]
        meter = Meter(problem, solution)
        end = ours(
            problem,
            meter,
            arguments.max_time,
            transfers=[interpolation(each) for each in sides],
            coarse_gradients=[
                partial(meter.coarse_gradient, control(each, norm)) for each in sides
            ],
        )
        cost = meter.to(goal).cost
        rows.append(
            (name, f"{goal:.0e}", shown(cost), shown(theirs), shown(cost / theirs, 2), *end)
        )
    head = "problem", "error", "cost", "L-BFGS-B's calls", "ratio"
    return table([*head, "cost at our stop", "error there"], rows)


def adagrad_errors(problem: Sampled, seed: int) -> dict[str, Any]:
    """Return, for each budget and rate, the error of the mean over the second half of the calls."""
    rng, x = np.random.default_rng(seed), np.tile(problem.start, (len(RATES), 1))
    squares, sums = np.full_like(x, 1e-12), np.zeros((len(BUDGETS), *x.shape))
    for call in range(max(BUDGETS)):
        gradient = problem.gradient(x, rng)
        squares += gradient**2
        x = np.clip(x - RATES[:, None] * gradient / np.sqrt(squares), *problem.bounds)
        for total, budget in zip(sums, BUDGETS, strict=True):
            if budget // 2 <= call < budget:
                total += x / (budget - budget // 2)
    return {"errors": problem.error(sums).tolist()}


def our_errors(problem: Sampled, seed: int) -> list[float]:
    """Return the error of the last iterate within each budget. Every call counts.

    The calls draw the same samples, in the same order, as the peer's do with this seed.
    """
    rng, calls, latest = np.random.default_rng(seed), 0, {}

    def gradient(x):
        nonlocal calls
        calls += 1
        return problem.gradient(x, rng)

    def note(progress):
        latest.update({budget: progress.x.copy() for budget in BUDGETS if calls <= budget})
        return calls >= max(BUDGETS)

    ddadagrad.minimize(gradient, problem.start, problem.bounds, max_cycles=NO_LIMIT, callback=note)
    return [problem.error(latest[budget]) for budget in BUDGETS]


def noise(arguments: argparse.Namespace) -> str:
    """Tabulate median errors. The peer's rate is chosen afterwards, for each budget by itself."""
    rows, seeds = [], range(arguments.seeds)
    for name in chosen(SAMPLED, arguments):
        problem = SAMPLED[name]()
        runs = (
            remembered(
                arguments.folder,
                {"case": name, "seed": seed, "rates": RATES.tolist(), "budgets": BUDGETS},
                partial(adagrad_errors, problem, seed),
            )
            for seed in seeds
        )
        theirs = np.median([run["errors"] for run in runs], axis=0)
        mine = np.median([our_errors(problem, seed) for seed in seeds], axis=0)
        for budget, error, by_rate in zip(BUDGETS, mine, theirs, strict=True):
            best, rate = by_rate.min(), RATES[by_rate.argmin()]
            errors = f"{error:.2e}", f"{best:.2e}"
            rows.append((name, f"{budget:,}", *errors, f"{rate:.2g}", f"{error / best:.2f}"))
    head = "problem", "calls", f"median error of {len(seeds)} seeds", "AdaGrad's", "at the rate"
    return table([*head, "ratio"], rows)


def calibration(arguments: argparse.Namespace) -> str:
    """Tabulate runs that end on `error_tol`, which is harder than ending at a fixed call."""
    rows = []
    for name in chosen(SAMPLED, arguments):
        problem = SAMPLED[name]()
        solve = partial(ddadagrad.minimize, problem.gradient, problem.start, problem.bounds)
        results = [
            solve(seeded=True, seed=seed, error_tol=problem.error_tol, max_cycles=max(BUDGETS))
            for seed in range(arguments.runs)
        ]
        errors = problem.error(np.array([result.x for result in results]))
        covered = errors <= 3 * np.array([result.error_estimate for result in results])
        successes = errors[[result.converged for result in results]]
        worst = shown(successes.max(initial=0) / problem.error_tol, 2)
        cycles = shown(np.median([result.cycles for result in results]))
        within = f"{covered.sum()} of {len(results)}"
        rows.append((name, f"{problem.error_tol:.2g}", cycles, within, len(successes), worst))
    head = "problem", "`error_tol`", "median cycles", "within 3 estimates", "successes"
    return table([*head, "their worst error over `error_tol`"], rows)


def main() -> None:
    """Print a Markdown table for each section."""
    sections: dict[str, Callable[[argparse.Namespace], str]] = {
        section.__name__: section for section in (alone, levels, noise, calibration)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--cases", nargs="+", default=["*"], help="names, or patterns like 'tv-*'")
    parser.add_argument("--max-time", type=float, default=60, help="seconds for each exact run")
    parser.add_argument("--peer-time", type=float, default=300, help="the same for L-BFGS-B")
    parser.add_argument("--seeds", type=int, default=15, help="for each problem of 'noise'")
    parser.add_argument("--runs", type=int, default=100, help="for each problem of 'calibration'")
    parser.add_argument("--folder", type=Path, default=Path("results/gradients"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        print(f"## {name}\n\n{sections[name](arguments)}", flush=True)


if __name__ == "__main__":
    main()
