"""`ddadagrad train`."""

import importlib.util
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from ddadagrad.cli.arguments import TRAINING_FLAGS
from ddadagrad.errors import InputError
from ddadagrad.io.atomic import check_targets, replacing
from ddadagrad.io.plots import PLOT_SUFFIXES, write_curves
from ddadagrad.io.results import as_json, write_history
from ddadagrad.parallel.memory import peak_memory
from ddadagrad.parallel.team import Team

_TARGETS = {"output": (".pt", ".pth"), "plot": PLOT_SUFFIXES, "history": None}
_REPORTED = (
    "converged status message criticality unknowns active cycles cost parallel_cost void_calls "
    "ranks subdomains setup_seconds solve_seconds"
)


def _measures(row: dict[str, Any]) -> dict[str, float]:
    return {name: v for name, v in row.items() if name.startswith(("training_", "validation_"))}


def _line(row: dict[str, float]) -> str:
    measures = (f"{name.replace('_', ' ')} {value:.4g}" for name, value in _measures(row).items())
    return "  ".join([f"epoch {row['parallel_cost']:6.1f}", *measures, f"{row['seconds']:.1f} s"])


def run(arguments: Namespace, comm: Any) -> int:
    """Train, report and write the results."""
    if not importlib.util.find_spec("torch"):
        raise InputError("training needs PyTorch: install the 'torch' extra")
    import torch

    from ddadagrad.api.training import learning_task, train

    team = Team(comm)
    files = {role: Path(path) for role in (*_TARGETS, "data") if (path := getattr(arguments, role))}
    team.on_root(lambda: check_targets(files, _TARGETS))
    size = {name: getattr(arguments, name) for name in ("depth", "data", "samples")}
    with team.together():
        task = learning_task(arguments.task, arguments.seed or 0, **size)
    names = ["decay_at", *(name.replace("-", "_") for name, _, _ in TRAINING_FLAGS)]
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    options = {**task.options, **given}

    def show(row: dict[str, float]) -> None:
        if team.rank == 0:
            print(_line(row), file=sys.stderr, flush=True)

    hooks: dict[str, Any] = {"measure": task.measure, "until": task.until, "callback": show}
    result = train(task.model, task.loss, task.data, comm=comm, **hooks, **options)

    def write() -> None:
        if "output" in files:
            with replacing(files["output"]) as draft, draft.open("wb") as handle:
                torch.save(task.model.state_dict(), handle)
        if "history" in files:
            write_history(files["history"], result.history)
        if "plot" in files:
            write_curves(files["plot"], result.history, f"{arguments.task}, {options['method']}")

    team.on_root(write)
    last = {name: column[-1] for name, column in result.history.items()}
    record = {"task": arguments.task, "method": options["method"], **_measures(last)}
    record |= {name: getattr(result, name) for name in _REPORTED.split()}
    record["peak_memory_bytes"] = peak_memory(team)
    if team.rank == 0:
        outcome = "The stopping rule was met." if result.converged else result.message
        print(f"{outcome}\n{_line(last)}", file=sys.stderr if arguments.json else sys.stdout)
        if arguments.json:
            print(as_json(record | {"message": outcome}), flush=True)
    return 0 if result.converged else 1
