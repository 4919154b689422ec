"""`ddadagrad solve`."""

import sys
from argparse import Namespace
from contextlib import ExitStack, nullcontext
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.api.mesh_setup import MeshSetup
from ddadagrad.api.setup import find_problem, set_up
from ddadagrad.api.solution import Solution
from ddadagrad.cli.arguments import solver_options
from ddadagrad.cli.outcome import RESUME_HINT, exit_code, is_paused, record_of, write_line
from ddadagrad.cli.progress import showing
from ddadagrad.fem.problem import Problem
from ddadagrad.io.plots import PLOT_SUFFIXES
from ddadagrad.io.records import as_json, write_history
from ddadagrad.io.result_names import result_target
from ddadagrad.io.run_files import RunFiles, Target
from ddadagrad.io.series import SeriesWriter
from ddadagrad.methods.options import Options
from ddadagrad.parallel.memory import peak_memory
from ddadagrad.parallel.signals import defer_from_now
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces.hierarchy import Hierarchy

_OF_SOLUTION = (
    "energy",
    "max_von_mises",
    "max_contact_pressure",
    "max_displacement",
    "reactions",
    "obstacle_forces",
    "contact_forces",
    "tie_forces",
    "obstacle_travels",
    "steps",
)
_TARGETS = ("output", "plot", "history")


def run(arguments: Namespace, comm: Any) -> int:
    """Solve, report and write the results."""
    with ExitStack() as cleanup:
        return _run(arguments, Team(comm), cleanup)


def _with_targets(known: RunFiles, files: dict[str, Path], steps: int) -> RunFiles:
    if "output" in files:
        known = known.writing(result_target(files["output"], steps))
    others = {"plot": PLOT_SUFFIXES, "history": None}
    return known.writing(*(Target(r, files[r], others[r]) for r in others if r in files))


def _run(arguments: Namespace, team: Team, cleanup: ExitStack) -> int:
    problem = find_problem(arguments.problem, arguments.cells, arguments.refine, team)
    flags = {name: getattr(arguments, name) for name in (*_TARGETS, "partition")}
    files = {**problem.files, **{name: Path(v) for name, v in flags.items() if v is not None}}
    steps = (problem.steps or 1) if isinstance(problem, Problem) else 1
    check = partial(_with_targets, files=files, steps=steps)
    # Most clashes show at once. Only the set-up finds the further files that a mesh is made of.
    team.on_root(partial(check, RunFiles.of(files)))
    setup = set_up(problem, team, files.get("partition"), Options.of(solver_options(arguments)))
    known, series = team.on_root(partial(check, setup.files)) or RunFiles(), None
    if "output" in files:
        series = SeriesWriter(files["output"], team, known, steps)
        cleanup.callback(series.close)
    with team.together():
        defer_from_now()
    settings, speaks = setup.hierarchy.settings, team.rank == 0
    if speaks:
        notes = [f"note: {notice}" for notice in setup.notices]
        print(
            *notes, _heading(problem.name, setup.hierarchy), sep="\n", file=sys.stderr, flush=True
        )
    if isinstance(setup, MeshSetup):
        setup.series, setup.keeps_steps = series, bool(series and series.needs_steps_again)
    if speaks and isinstance(setup, MeshSetup) and setup.problem.steps:
        setup.announce = lambda step: print(
            f"t = {step.t:.6g}: {step.status} in {step.cycles} cycle(s)", file=sys.stderr
        )
    with showing(settings) if speaks else nullcontext() as callback:
        solution = setup.run(None, callback)
    record: dict[str, Any] = {
        "problem": problem.name,
        "method": settings.method,
        "preset": settings.preset,
    }
    record |= record_of(solution) | {name: getattr(solution, name) for name in _OF_SOLUTION}
    record["max_penetration"] = getattr(solution, "max_penetration", None)
    record["force_names"] = solution._names.forces
    setup.hierarchy.release()
    del setup  # its levels are the bulk of the memory, and writing needs some
    written = [] if is_paused(solution) else _write(solution, series, files, team)
    memory = peak_memory(team)
    more = {"levels": list(map(asdict, solution.levels)), "peak_memory_bytes": memory}
    if speaks:
        summary = _summary(solution, memory, written)
        write_line(summary, sys.stderr if arguments.json else sys.stdout)
        if arguments.json:
            write_line(as_json(record | more), sys.stdout)
    return exit_code(solution)


def _write(
    solution: Solution, series: SeriesWriter | None, files: dict[str, Path], team: Team
) -> list[Path]:
    if series:
        solution._finish(series)
    if "history" in files:
        team.on_root(lambda: write_history(files["history"], solution.history))
    if "plot" in files:
        solution.plot(files["plot"])
    return [files[name] for name in _TARGETS if name in files]


def _heading(name: str, hierarchy: Hierarchy) -> str:
    return (
        f"{name}: {hierarchy.top.layout.total:,} unknowns, {len(hierarchy.depths)} level(s), "
        f"{hierarchy.subdomains} subdomain(s), {hierarchy.source.team.size} rank(s); "
        f"{hierarchy.settings.method}, {hierarchy.settings.preset}"
    )


def _factorised(solution: Solution) -> str:
    rows = [row for row in solution.levels if row.name == f"level {solution.factorised_level}"]
    solver = "MUMPS" if solution.direct_solver == "mumps" else "the built-in solver"
    return "".join(f"{row.name}, of {row.unknowns:,} unknowns, by {solver}" for row in rows)


def _peak(value: float | None) -> str:
    return "" if value is None else f"at most {value:.6g}"


def _forces(solution: Solution, key: str) -> str:
    """Give each force of one kind a line, after its name."""
    forces, names = getattr(solution, key), solution._names.forces[key]
    noise = 1e-7 * np.abs(forces).max(initial=0)
    rows = (np.where(np.abs(force) > noise, force, 0.0).ravel() for force in forces)
    width = max(map(len, names), default=0)
    return "\n".join(
        f"{name:<{width}}  ({', '.join(f'{t:.6g}' for t in row)})"
        for name, row in zip(names, rows, strict=True)
    )


def _travels(solution: Solution) -> str:
    named = zip(solution._names.forces["obstacle_forces"], solution.obstacle_travels, strict=True)
    return "\n".join(f"{name}  {travel:.6g}" for name, travel in named if travel)


def _summary(solution: Solution, memory: int, written: list[Path]) -> str:
    outcome = "Converged" if solution.converged else f"NOT CONVERGED ({solution.status})"
    rows = {
        "criticality": f"{solution.criticality:.3e} (relative {solution.relative_criticality:.1e})",
        "error": f"{solution.error_estimate:.0e}, estimated and relative",
        "energy": f"{solution.energy:.11g}",
        "von Mises": _peak(solution.max_von_mises),
        "pressure": _peak(solution.max_contact_pressure or None),
        "penetration": _peak(getattr(solution, "max_penetration", None)),
        "reactions": _forces(solution, "reactions"),
        "obstacles": _forces(solution, "obstacle_forces"),
        "travels": _travels(solution),
        "contacts": _forces(solution, "contact_forces"),
        "ties": _forces(solution, "tie_forces"),
        "on a bound": f"{solution.active:,} of {solution.unknowns:,} unknowns",
        "factorised": _factorised(solution),
        "cost": f"{solution.cost:,.1f} gradients ({solution.parallel_cost:,.1f} in parallel)",
        "time": f"{solution.setup_seconds:.2f} s set-up, {solution.solve_seconds:.2f} s solve",
        "memory": f"{memory / 2**20:,.0f} MiB on the largest rank",
        "wrote": ", ".join(map(str, written)),
    }
    advice = " ".join(["", *solution.remarks]) if solution.converged else f" {solution.message}"
    advice = f" {RESUME_HINT}" if is_paused(solution) else advice
    lines = [
        f"  {'' if number else name:<12} {line}"
        for name, text in rows.items()
        for number, line in enumerate(text.splitlines())
    ]
    return "\n".join([f"{outcome} after {solution.cycles:,} cycle(s).{advice}", *lines])
