"""Solve random assemblies in contact with default options, and judge each result independently.

It exits with 1 if any is wrong with success, or if fewer than 99% converge. The folder keeps each
one's problem file, which `ddadagrad solve` can run again.
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

# The modules in measure/ import each other by their bare names.
sys.path.append(str(Path(__file__).parent / "measure"))

import studies  # noqa: F401

from assemblies import random_assembly
from contact_judge import faults_of

import ddadagrad

VERDICTS = RIGHT, NOT_CONVERGED, REFUSED, WRONG = (
    "right",
    "not converged",
    "refused",
    "WRONG with success",
)


class Outcome(NamedTuple):
    """The verdict on one assembly, with its reason."""

    seed: int
    description: str
    verdict: str
    cycles: int = 0
    reason: str = ""

    def __str__(self) -> str:
        head = f"{self.seed:4} {self.verdict:<18} {self.cycles:5} cycles  {self.description}"
        return f"{head}: {self.reason}" if self.reason else head


def check_assembly(folder: Path, seed: int, **options: Any) -> Outcome:
    """Write, solve and judge one assembly."""
    assembly = random_assembly(seed)
    path, case = assembly.write(folder, f"assembly-{seed}"), (seed, assembly.description)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = ddadagrad.solve(path, **options)
    except ddadagrad.InputError as error:
        return Outcome(*case, REFUSED, reason=str(error))
    except Exception as error:  # One crash must not hide the verdicts on the rest.
        return Outcome(*case, NOT_CONVERGED, reason=f"it crashed with {error!r}")
    if not result.converged:
        return Outcome(*case, NOT_CONVERGED, result.cycles, f"{result.status}. {result.message}")
    faults = faults_of(assembly, result.gather(), result.contact_forces)
    return Outcome(*case, WRONG if faults else RIGHT, result.cycles, "; ".join(faults[:3]))


def main() -> None:
    """Print a line for each assembly, and the seeds of each verdict."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seeds", type=int, nargs="+", help="these, in place of a range")
    parser.add_argument("--folder", type=Path, default=Path("results/contact-sweep"))
    parser.add_argument("--max-time", type=float, help="seconds an assembly; default: no limit")
    arguments, outcomes = parser.parse_args(), []
    options = {"max_time": arguments.max_time} if arguments.max_time else {}
    for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
        outcomes.append(check_assembly(arguments.folder, seed, **options))
        print(outcomes[-1], flush=True)
    print()
    seeds = {name: [str(o.seed) for o in outcomes if o.verdict == name] for name in VERDICTS}
    for name, found in seeds.items():
        listed = f": {' '.join(found)}" if found and name != RIGHT else ""
        print(f"{len(found)} of {len(outcomes)} {name}{listed}")
    sys.exit(bool(seeds[WRONG]) or len(seeds[RIGHT]) < 0.99 * len(outcomes))


if __name__ == "__main__":
    main()
