"""Solve random parts with default options, and compare each with an independent reference.

It exits with 1 unless all converge, each is within 1e-6 or says that round-off limits it, and no
estimate of the error is over 10 times too small.
"""

import argparse
import hashlib
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from studies import remembered, table

import numpy as np
from reference import UnverifiedError, kept
from shapes import random_part

import ddadagrad

ACCURACY, OPTIMISM = 1e-6, 10
# An error below this may be the reference's own, so no estimate is held against it.
RESOLUTION = 1e-11


@dataclass(frozen=True)
class Outcome:
    """One part's solve. Errors are relative, and NaN if no reference could be verified."""

    seed: int
    description: str
    unknowns: int
    contacts: int
    status: str
    cycles: int
    seconds: float
    error: float
    max_error: float
    estimate: float
    round_off: bool

    @property
    def faults(self) -> list[str]:
        """The promises that this solve breaks."""
        return [name for name, broken in FAULTS.items() if broken(self)]

    def cells(self) -> list[object]:
        """Return a row of the table."""
        sizes = [f"{size:.0e}" for size in (self.error, self.max_error, self.estimate)]
        counts = f"{self.unknowns:,}", self.contacts, self.status, self.cycles
        says = "yes" if self.round_off else "no"
        return [self.seed, self.description, *counts, f"{self.seconds:.2f}", *sizes, says]


FAULTS: dict[str, Callable[[Outcome], bool]] = {
    "did not converge": lambda o: o.status != "converged",
    "missed 1e-6 without saying round-off": lambda o: (
        max(o.error, o.max_error) > ACCURACY and not o.round_off
    ),
    "estimated an error over 10 times too small": lambda o: (
        o.error > RESOLUTION and not o.error <= OPTIMISM * o.estimate
    ),
    "could not be compared with a reference": lambda o: bool(np.isnan(o.error)),
}
_HEAD = "seed, part, unknowns, contacts, status, cycles, seconds, error, max-norm, estimate"


def check_part(folder: Path, seed: int, **options: Any) -> Outcome:
    """Solve one random part and measure its error. The folder keeps its mesh and reference."""
    recipe = Path(random_part.__code__.co_filename).read_text(encoding="utf-8")
    key = {"seed": seed, "recipe": hashlib.sha256(recipe.encode()).hexdigest()}

    def mesh() -> dict[str, str]:
        path, description = random_part(folder, seed)
        return {"file": path.name, "description": description}

    part = remembered(folder, key, mesh)
    path, began = folder / part["file"], time.perf_counter()
    result = ddadagrad.solve(path, **options)
    seconds = time.perf_counter() - began
    try:
        reference = kept(path, folder, result.points, result.x)
        contacts, errors = reference.contacts, reference.errors(result.points, result.x)
    except UnverifiedError:
        contacts, errors = 0, (np.nan, np.nan)
    run = result.unknowns, contacts, result.status, result.cycles, seconds
    claims = result.error_estimate, "round-off" in result.message
    return Outcome(seed, part["description"], *run, *errors, *claims)


def main() -> None:
    """Print a Markdown table, and the parts that break each promise."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--folder", type=Path, default=Path("results/sweep"))
    parser.add_argument("--max-time", type=float, help="seconds a part; default: no limit")
    arguments, outcomes = parser.parse_args(), []
    options = {"max_time": arguments.max_time} if arguments.max_time else {}
    print(table([*_HEAD.split(", "), "says round-off"], []), end="", flush=True)
    for seed in range(arguments.first, arguments.first + arguments.count):
        outcomes.append(check_part(arguments.folder, seed, **options))
        print("|", " | ".join(map(str, outcomes[-1].cells())), "|", flush=True)
    print()
    for fault in FAULTS:
        seeds = [str(outcome.seed) for outcome in outcomes if fault in outcome.faults]
        print(f"- {len(seeds)} of {len(outcomes)} {fault}" + ": " * bool(seeds) + ", ".join(seeds))
    sys.exit(any(outcome.faults for outcome in outcomes))


if __name__ == "__main__":
    main()
