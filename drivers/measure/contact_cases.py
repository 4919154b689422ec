"""Solve problem files as given, with the sides swapped, and with twice the load steps.

It prints the size of each force side by side, and the worst penetration. Neither change should
alter a force by more than the mesh explains.
"""

import argparse
import os
import tempfile
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path

from studies import table

import numpy as np
from assembly import as_toml
from contact_judge import Deformed

import ddadagrad

# The cases of contact in the folder that DDADAGRAD_CASES names.
CASES = """bellows/one-step bellows/further shallow-bellows bolt carried-through deep-overlap
thin-skins two-layers-against hovering-arc hex20-half-covered small-punch-ignored overhang-pressure
shared-node-pressure flat-punch-edge resume-other-ranks slides-on one-side-two-partners o-ring-steel
o-ring-rigid never-settles false-unbounded faceted-fit"""
_FORCES = {"reactions": "reaction", "obstacle_forces": "obstacle", "contact_forces": "contact"}


def problem_of(cases: Path, name: str) -> Path:
    """Return the problem file of a case."""
    return cases / (f"{name}.toml" if "/" in name else f"{name}/problem.toml")


def swap_sides(document: dict) -> None:
    """Exchange `boundary` and `against` in every pair."""
    for pair in document.get("contact", ()):
        pair["boundary"], pair["against"] = pair.get("against", pair["boundary"]), pair["boundary"]


def double_steps(document: dict) -> None:
    """Halve the load step."""
    document["steps"] = {"count": 2 * document.get("steps", {"count": 1})["count"]}


def changed(path: Path, folder: Path, change: Callable[[dict], object]) -> Path:
    """Write a changed copy of a problem file, which uses the same mesh."""
    document = tomllib.loads(path.read_text(encoding="utf-8"))
    document["mesh"]["file"] = str(path.resolve().parent / document["mesh"]["file"])
    change(document)
    (folder / path.name).write_text(as_toml(document), encoding="utf-8")
    return folder / path.name


def deformed_of(result: ddadagrad.Solution, folder: Path) -> Deformed | None:
    """Return a result's geometry on rank 0, and None elsewhere. All ranks call this."""
    result.save(folder / "result.npz")
    if result.gather() is None:
        return None
    with np.load(folder / "result.npz") as saved:
        prefix = "cells_"
        cells = {n.removeprefix(prefix): saved[n] for n in saved if n.startswith(prefix)}
        return Deformed(saved["points"], cells, saved["solution"])


def _column(path: Path, folder: Path, **options: float) -> dict[str, object]:
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = ddadagrad.solve(path, **options)
    except ddadagrad.InputError:
        return {"status": "refused"}
    column: dict[str, object] = {"status": result.status, "cycles": result.cycles}
    if result.converged:
        for key, name in _FORCES.items():
            for number, force in enumerate(getattr(result, key), 1):
                column[f"{name} {number}"] = f"{np.linalg.norm(force):.6g}"
        found = deformed_of(result, folder).penetration()
        column["penetration"] = f"{found.length:.2g}, or {found.share:.2g} of what is allowed"
    return column


def main() -> None:
    """Print a Markdown table for each problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "problems", nargs="*", help="files, or names of cases in $DDADAGRAD_CASES; default: all"
    )
    parser.add_argument("--max-time", type=float, help="seconds a solve; default: no limit")
    arguments, cases = parser.parse_args(), Path(os.environ.get("DDADAGRAD_CASES", "."))
    options = {"max_time": arguments.max_time} if arguments.max_time else {}
    changes = {"as given": lambda _: None, "swapped": swap_sides, "twice the steps": double_steps}
    for name in arguments.problems or CASES.split():
        path = Path(name) if Path(name).is_file() else problem_of(cases, name)
        if not path.is_file():
            parser.error(f"{name} is neither a file nor a case in DDADAGRAD_CASES")
        with tempfile.TemporaryDirectory() as scratch:
            columns = [
                _column(changed(path, Path(scratch), change), Path(scratch), **options)
                for change in changes.values()
            ]
        keys = dict.fromkeys(key for column in columns for key in column)
        rows = [[key, *(column.get(key, "") for column in columns)] for key in keys]
        print(table([name, *changes], rows), flush=True)


if __name__ == "__main__":
    main()
