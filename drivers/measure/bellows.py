"""Compress a rubber bellows with ddadagrad and with CalculiX, on one mesh and one thread each.

CalculiX is tried with each type of contact, several penalties and several increments. Its fastest
run counts, of those whose force is comparable to ours; a run that is already slower is stopped.
ddadagrad has its defaults, and its time includes reading the mesh but not compiling.
"""

import argparse
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent))

from studies import table

from contact_cases import deformed_of
from peers.calculix_rubber import RubberDeck, Setting

import ddadagrad

_CONTACTS = {"nodes": "NODE TO SURFACE", "faces": "SURFACE TO SURFACE"}
# A soft penalty lets the folds sink into each other, which lowers the force and speeds CalculiX up.
# Its force may differ from ours by this share.
_COMPARABLE = 0.06


def _ours(path: Path, folder: Path, limit: float) -> tuple[ddadagrad.Solution, float]:
    """Solve twice, since the first run loads or compiles the kernels, and judge the result."""
    for _ in range(2):
        began = time.perf_counter()
        result = ddadagrad.solve(path, max_time=limit)
        seconds = time.perf_counter() - began
    overlap = deformed_of(result, folder).penetration()
    fault = f", but WRONG: a penetration of {overlap}" if overlap.share > 1 else ""
    print(f"ddadagrad: {result.status} in {result.cycles} cycles{fault}")
    print(f"a force of {-result.reactions[1][1]:.4g}, in {seconds:.2f} s\n", flush=True)
    return result, seconds


def main() -> None:
    """Print each run's force and seconds, and how the times compare."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", type=Path, help="the bellows' problem file")
    parser.add_argument("--contacts", nargs="+", choices=_CONTACTS, default=[*_CONTACTS])
    parser.add_argument("--penalties", type=float, nargs="+", default=[10, 30, 100, 1000, 3])
    parser.add_argument("--increments", type=int, nargs="+", default=[2, 1, 3, 4, 6, 12])
    parser.add_argument("--force", type=float, help="what to compare with; default: our force")
    parser.add_argument("--max-time", type=float, default=300, help="seconds a run")
    arguments, fastest = parser.parse_args(), None
    with tempfile.TemporaryDirectory() as folder:
        result, ours = _ours(arguments.problem, Path(folder), arguments.max_time)
        wanted = arguments.force or -result.reactions[1][1]
        deck = RubberDeck(arguments.problem, Path(folder))
        print(
            table(["CalculiX's contact", "penalty", "increments", "force", "seconds"], []), end=""
        )
        settings = product(arguments.penalties, arguments.increments, arguments.contacts)
        for penalty, count, contact in settings:
            setting = Setting(_CONTACTS[contact], penalty, 1 / count)
            run = deck.solve(setting, fastest.seconds if fastest else arguments.max_time)
            force = "failed or stopped" if run.force is None else f"{-run.force:.4g}"
            print(
                f"| {contact} | {penalty:g} | {count} | {force} | {run.seconds:.2f} |", flush=True
            )
            if run.force is not None and abs(-run.force / wanted - 1) <= _COMPARABLE:
                fastest = run
    if not fastest:
        sys.exit(f"No run of CalculiX came within {_COMPARABLE:.0%} of a force of {wanted:.4g}.")
    print(f"\nCalculiX's fastest comparable run: {-fastest.force:.4g} in {fastest.seconds:.2f} s.")
    print(f"That is {fastest.seconds / ours:.1f} times our time.")


if __name__ == "__main__":
    main()
