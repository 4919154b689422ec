"""The load steps of a run, each with its recovered forces and stresses."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.result import Result
from ddadagrad.fem.loading.contact_loop import place_of
from ddadagrad.fem.loading.cutback import finish_step
from ddadagrad.fem.loading.increment import IncrementSolver
from ddadagrad.fem.results import recovered


class LoadStep(NamedTuple):
    """A step's last result, with the work of the whole run; its displacement; and its summary."""

    result: Result
    displacement: Vector
    summary: dict[str, Any]
    # The results at this rank's own nodes. The history does not keep them.
    values: dict[str, Array]
    is_last: bool


def load_steps(solver: IncrementSolver) -> Iterator[LoadStep]:
    """Yield each step once it is in the history, up to the last or to one that fails."""
    timed, history = solver.timed, solver.history
    while True:
        result, u, findings = finish_step(solver)
        values, summary, remarks = recovered(timed.source, timed.hierarchy.top)
        count = len(timed.problem.obstacles)
        travels = history.drives.travels if history.drives else np.zeros(count)
        summary["obstacle_travels"] = travels[:count].tolist()
        if findings and timed.problem.contacts:
            summary["max_penetration"] = findings.penetration
        if findings and (fault := findings.faults.get("unasked")):
            remarks["overlap"] = (
                f"At {place_of(fault)}, bodies are {fault.size:.2g} inside each other, where no "
                "[[contact]] keeps them apart."
            )
        if timed.source.faceting:
            remarks["faceting"] = timed.source.faceting
        if result.converged:
            for kind, remark in remarks.items():
                history.remarks.setdefault(kind, remark)
        cycles = result.cycles - sum(record["cycles"] for record in history.records)
        outcome = {"t": history.time, "status": result.status, "cycles": cycles}
        history.records.append(outcome | {"error_estimate": result.error_estimate} | summary)
        is_last = history.time == 1 or not result.converged
        yield LoadStep(result, u, summary, values, is_last)
        if is_last:
            return
        history.advance(u.copy())
