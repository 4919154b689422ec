"""`ddadagrad train`."""

import importlib.util
import io
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from ddadagrad.cli.arguments import CHECKPOINT_OPTIONS, TRAINING_FLAGS
from ddadagrad.cli.outcome import RESUME_HINT, exit_code, is_paused, record_of, write_line
from ddadagrad.errors import InputError
from ddadagrad.io.atomic import replacing
from ddadagrad.io.checkpoint import checkpoint_targets
from ddadagrad.io.plots import PLOT_SUFFIXES, write_curves
from ddadagrad.io.records import as_json, write_history
from ddadagrad.io.run_files import RunFiles, Target
from ddadagrad.io.text import noting_files
from ddadagrad.parallel.memory import peak_memory
from ddadagrad.parallel.team import Team

_TARGETS = {"output": (".pt", ".pth"), "plot": PLOT_SUFFIXES, "history": None}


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
    targets = [Target(role, files[role], _TARGETS[role]) for role in _TARGETS if role in files]
    targets += checkpoint_targets(arguments.checkpoint)
    team.on_root(lambda: RunFiles.of(files).writing(*targets))
    size = {name: getattr(arguments, name) for name in ("depth", "data", "samples")}
    with team.together(), noting_files() as read:
        task = learning_task(arguments.task, arguments.seed or 0, **size)
    team.on_root(lambda: RunFiles().reading(read).writing(*targets))  # `data` may be a folder
    names = [
        "decay_at",
        *CHECKPOINT_OPTIONS,
        *(name.replace("-", "_") for name, _, _ in TRAINING_FLAGS),
    ]
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    options = {**task.options, **given}

    def show(row: dict[str, float]) -> None:
        if team.rank == 0:
            print(_line(row), file=sys.stderr, flush=True)

    hooks: dict[str, Any] = {"measure": task.measure, "until": task.until, "callback": show}
    result = train(task.model, task.loss, task.data, comm=comm, **hooks, **options)

    def write() -> None:
        if "output" in files:
            # PyTorch turns a failed write into a RuntimeError that hides its cause.
            torch.save(task.model.state_dict(), content := io.BytesIO())
            with replacing(files["output"]) as draft:
                draft.write_bytes(content.getbuffer())
        if "history" in files:
            write_history(files["history"], result.history)
        if "plot" in files:
            title = f"{arguments.task}, {options['method']}"
            write_curves(files["plot"], result.history, title, task.pictures(task.model))

    if not is_paused(result):
        team.on_root(write)
    last = {name: column[-1] for name, column in result.history.items()}
    record = {"task": arguments.task, "method": options["method"], **_measures(last)}
    record |= record_of(result)
    record["peak_memory_bytes"] = peak_memory(team)
    if team.rank == 0:
        outcome = "The stopping rule was met." if result.converged else result.message
        outcome = RESUME_HINT if is_paused(result) else outcome
        write_line(f"{outcome}\n{_line(last)}", sys.stderr if arguments.json else sys.stdout)
        if arguments.json:
            write_line(as_json(record | {"message": outcome}), sys.stdout)
    return exit_code(result)
