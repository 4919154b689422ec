"""Time ddadagrad beside active sets, an interior point and CalculiX, on parts in contact.

Each solver runs on one thread, from its problem file to a relative error of 1e-6. The matrix peers
use our reader and assembly. Their warm-up picks their fastest setting for each part, and they are
stopped at their first iterate that is accurate enough; ddadagrad has its defaults and its own test.

The peers named p-* are for quadratic cells: an active set on CG with p-multigrid, whose first-order
level is solved by MUMPS, GAMG or hypre. With --large, CalculiX gets a table of its own.
"""

import argparse
import math
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from pathlib import Path

sys.path.append(str(Path(__file__).parent / "measure"))

from studies import table

import benchmarks
import numpy as np
import reference
import shapes
from peers import active_sets, calculix, interior_point, pardiso
from peers.contest import ACCURACY, Answer, Judge, discretised

import ddadagrad

Solver = Callable[[Judge], Answer]
_PETSC = "needs petsc4py with MUMPS: conda-forge has it"
_PARDISO = "needs PARDISO: pip install pypardiso (x86 only)"
PEERS = {
    "mumps": _PETSC,
    "gamg": _PETSC,
    "p-mumps": _PETSC,
    "p-gamg": _PETSC,
    "p-hypre": "needs petsc4py with hypre: conda-forge has it",
    "pardiso": _PARDISO,
    "interior-point": _PARDISO,
    "calculix": "needs ccx on the PATH: apt install calculix-ccx",
}
_USUAL_PEERS = ["mumps", "gamg", "interior-point", "calculix"]
_LARGE_PEERS = ["p-mumps", "p-gamg", "p-hypre", "pardiso", "calculix"]
# CalculiX has a penalty and a test of its own, so it is allowed more, and its error is shown.
_ALLOWED = {"calculix": 1e-3}


def installed(peer: str) -> bool:
    """Say whether a peer can run here."""
    if peer == "calculix":
        return bool(shutil.which("ccx"))
    if peer in ("pardiso", "interior-point"):
        return bool(find_spec("pypardiso"))
    if not find_spec("petsc4py"):
        return False
    from petsc4py import PETSc

    return PETSc.Sys.hasExternalPackage("hypre" if peer == "p-hypre" else "mumps")


def settings_of(peer: str, path: Path, exact: np.ndarray, scratch: Path) -> dict[str, Solver]:
    """Return a peer in each of the settings that are worth a trial."""
    if peer == "calculix":
        return {"": calculix.Deck(path, scratch, exact).solve}
    if peer == "interior-point":
        return {"": partial(interior_point.solve, path)}
    if peer == "pardiso":
        settings = pardiso.SETTINGS
    else:
        from peers import p_multigrid, petsc_linear

        if peer in p_multigrid.SETTINGS and discretised(path).order != 2:
            raise NotImplementedError("its cells are of first order")
        settings = (petsc_linear.SETTINGS | p_multigrid.SETTINGS)[peer]
    return {name: partial(active_sets.solve, path, **given) for name, given in settings.items()}


@dataclass
class Runs:
    """One solver's runs on one part."""

    solver: Solver
    setting: str = ""
    allowed: float = ACCURACY
    seconds: list[float] = field(default_factory=list)
    error: float = 0.0
    cut_off: bool = False

    @property
    def counts(self) -> bool:
        """Whether every answer was accurate enough."""
        return self.error <= self.allowed

    @property
    def median(self) -> float:
        """The median of the seconds."""
        return statistics.median(self.seconds)

    def add(self, truth: reference.Reference, exact: np.ndarray, limit: float) -> None:
        """Time a run and check its answer. Every solver's answer goes through here."""
        began = time.perf_counter()
        answer = self.solver(Judge(exact, began + limit))
        self.seconds.append(time.perf_counter() - began)
        error = math.inf if answer.x is None else truth.errors(*answer)[0]
        self.error = max(self.error, error if math.isfinite(error) else math.inf)
        self.cut_off = not self.counts and self.seconds[-1] >= limit

    def cell(self, base: float | None) -> str:
        """Give the seconds, and their ratio to `base`."""
        if self.cut_off:
            return f"> {self.seconds[-1]:.1f}" + (f": {self.ratio(base)}" if base else "")
        if not self.counts:
            return f"missed, error {self.error:.0e}" if self.error < math.inf else "failed"
        text = f"{self.median:.2f}"
        text += f" ({min(self.seconds):.2f}–{max(self.seconds):.2f})" * (len(self.seconds) > 1)
        text += f", error {self.error:.0e}" * (self.allowed > ACCURACY)
        return text + (f": {self.ratio(base)}" if base else "")

    @property
    def least(self) -> float:
        """The seconds that it needs, or a lower bound on them."""
        return self.seconds[-1] if self.cut_off else self.median

    def ratio(self, base: float) -> str:
        """Give the ratio to `base`, or a lower bound on it."""
        return f"**{'> ' * self.cut_off}{self.least / base:.1f}×**"


def fastest(trials: list[Runs], add: Callable[[Runs, float], None], limit: float) -> Runs:
    """Run each setting once, for no longer than the best before it took."""
    for trial in trials:
        add(trial, limit)
        limit = min(limit, trial.median) if trial.counts else limit
    return min(trials, key=lambda trial: (not trial.counts, not trial.cut_off, trial.median))


def tightly_solved(path: Path) -> reference.Reference:
    """Return our own solution, far beyond ACCURACY, for a part that `reference` cannot solve.

    The peers check it: each finds its own active set, and counts only if it arrives here too.
    """
    result = ddadagrad.solve(path, rtol=1e-11)
    if not result.converged:
        raise reference.UnverifiedError(result.message)
    return reference.Reference(result.points, result.x, result.active)


def compare(
    path: Path, peers: list[str], arguments: argparse.Namespace, scratch: Path
) -> list[str]:
    """Return a row. A peer that misses, is cut off, or is far behind the best one, runs once."""
    options = {"max_time": arguments.max_time} if arguments.max_time else {}

    def solve(_: Judge | None) -> Answer:
        result = ddadagrad.solve(path, **options)
        return Answer(result.points, result.x)

    # Either way, this loads the kernels too.
    if arguments.large:
        truth = tightly_solved(path)
    else:
        truth = reference.kept(path, arguments.folder, *solve(None))
    exact = truth.at(discretised(path).meshes[0].points).ravel()

    def add(runs: Runs, limit: float) -> None:
        runs.add(truth, exact, limit)

    ours, others, absent = Runs(solve), {}, {}
    add(ours, math.inf)
    limit = max(arguments.patience * ours.seconds.pop(), 5.0)
    for peer in peers:
        try:
            settings = settings_of(peer, path, exact, scratch)
        except NotImplementedError as reason:
            absent[peer] = f"not posed: {reason}"
            continue
        trials = [Runs(run, name, _ALLOWED.get(peer, ACCURACY)) for name, run in settings.items()]
        others[peer] = fastest(trials, add, limit)
    best = min((runs.median for runs in others.values() if runs.counts), default=0.0)
    close = [runs for runs in others.values() if runs.counts and runs.median < max(5 * best, 5.0)]
    for runs in close:
        runs.seconds.clear()  # that was the warm-up
    for _ in range(arguments.repeats):
        add(ours, math.inf)
        for runs in close:
            if runs.counts:
                add(runs, 2 * limit)
    base = ours.median if ours.counts else None
    cells = [absent.get(peer) or others[peer].cell(base) for peer in peers]
    ranked = [peer for peer, runs in others.items() if runs.counts or runs.cut_off]
    verdict = "–"
    if base and ranked:
        peer = min(ranked, key=lambda name: others[name].least)
        verdict = f"{others[peer].ratio(base)}, {peer} {others[peer].setting}".strip()
    return [path.stem, f"{exact.size:,}", ours.cell(None), *cells, verdict]


LARGE = {
    "quadratic-bracket": lambda folder, scale: shapes.bracket(folder, round(500_000 * scale), 2),
    "pin-in-lug": lambda folder, scale: benchmarks.pin_in_lug(folder, round(0.82 / scale**0.37, 2)),
}


def against_calculix(path: Path, setting: str, scratch: Path) -> list[str]:
    """Return a row for a large part. CalculiX runs once, and is never cut off."""
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        ours = ddadagrad.solve(path)
        seconds.append(time.perf_counter() - began)
    deck = calculix.Deck(path, scratch, ours.x.ravel(), setting)
    began = time.perf_counter()
    theirs = deck.solve(Judge(ours.x, began + 1e5))
    taken, best = time.perf_counter() - began, statistics.median(seconds)
    row = [path.stem, f"{ours.unknowns:,}", str(ours.cycles), f"{best:.1f}"]
    if theirs.x is None:
        return [*row, "failed", "", ""]
    support = discretised(path).finest.conditions.supports
    held = np.concatenate([at for number, at in support if number == len(ours.reactions) - 1])
    force = np.bincount(held % 3, deck.forces().ravel()[held])
    misses = [
        np.linalg.norm(a - b) / np.linalg.norm(b)
        for a, b in ((theirs.x, ours.x), (force, np.array(ours.reactions[-1])))
    ]
    return [*row, f"{taken:.0f}: **{taken / best:.0f}×**", *(f"{miss:.2%}" for miss in misses)]


def print_against_calculix(paths: list[Path], setting: str) -> None:
    """Print the large parts' table for CalculiX, each row as soon as it is known."""
    heads = ["part", "unknowns", "cycles", "ddadagrad", "calculix", "u differs", "reaction differs"]
    print("\n" + table(heads, []), end="", flush=True)
    for path in paths:
        with tempfile.TemporaryDirectory() as scratch:
            row = against_calculix(path, setting, Path(scratch))
        print("|", " | ".join(row), "|", flush=True)


def print_contest(paths: list[Path], peers: list[str], arguments: argparse.Namespace) -> None:
    """Print the table of all peers, each row as soon as it is known."""
    print(table(["part", "unknowns", "ddadagrad", *peers, "best peer"], []), end="", flush=True)
    for path in paths:
        try:
            with tempfile.TemporaryDirectory() as scratch:
                row = compare(path, peers, arguments, Path(scratch))
        except (reference.UnverifiedError, NotImplementedError) as reason:
            print(f"Left out: {path} has no reference: {reason}", file=sys.stderr)
        else:
            print("|", " | ".join(row), "|", flush=True)


def main() -> None:
    """Print a Markdown table of seconds: the median, the range, and the ratio to ours."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="problem files, in place of our parts")
    parser.add_argument("--parts", nargs="*", choices=shapes.PARTS, default=list(shapes.PARTS))
    parser.add_argument("--brackets", nargs="+", type=int, default=[], metavar="UNKNOWNS")
    parser.add_argument(
        "--peers", nargs="*", choices=PEERS, help="default: all that suit the parts"
    )
    parser.add_argument("--large", nargs="+", choices=LARGE, help="these alone, of quadratic cells")
    parser.add_argument("--scale", type=float, default=1, help="of their numbers of unknowns")
    parser.add_argument("--contact", choices=calculix.CONTACT_SETTINGS, default="faces")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--patience", type=float, default=30, help="cut off at so many times ours")
    parser.add_argument("--max-time", type=float, help="ddadagrad's seconds; default: no limit")
    parser.add_argument("--folder", type=Path, default=Path("results/parts"))
    arguments = parser.parse_args()
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    wanted = arguments.peers
    if wanted is None:
        wanted = _LARGE_PEERS if arguments.large else _USUAL_PEERS
    peers = [peer for peer in wanted if installed(peer)]
    for peer in wanted:
        if peer not in peers:
            print(f"Left out: {peer} {PEERS[peer]}", file=sys.stderr)
    if arguments.large:
        paths = [LARGE[name](arguments.folder, arguments.scale) for name in arguments.large]
        matrix_peers = [peer for peer in peers if peer != "calculix"]
        if matrix_peers or not peers:
            print_contest(paths, matrix_peers, arguments)
        if "calculix" in peers:
            print_against_calculix(paths, arguments.contact)
        return
    paths = arguments.files or [shapes.PARTS[name](arguments.folder) for name in arguments.parts]
    paths += [shapes.bracket(arguments.folder, unknowns) for unknowns in arguments.brackets]
    print_contest(paths, peers, arguments)


if __name__ == "__main__":
    main()
