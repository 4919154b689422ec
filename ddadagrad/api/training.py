"""`train`: the recursion on a PyTorch module."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from ddadagrad.core.result import Result
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.gallery import aniso, indpines
from ddadagrad.gallery.task import Task
from ddadagrad.io.checkpoint import checkpoints_for
from ddadagrad.io.image_file import read_image
from ddadagrad.learning.data import samples_of
from ddadagrad.learning.epochs import Epochs, Measure, Rows
from ddadagrad.learning.models import Loss
from ddadagrad.learning.network import Network
from ddadagrad.methods.options import Options
from ddadagrad.methods.resolve import resolve
from ddadagrad.methods.settings import checked, checked_number
from ddadagrad.methods.training import NETWORK_NEEDS, Training, network_options
from ddadagrad.parallel.launch import abort_on_error, world
from ddadagrad.parallel.team import Team
from ddadagrad.solver.driver import drive
from ddadagrad.solver.monitor import asks_to_stop
from ddadagrad.solver.start import Start
from ddadagrad.subspaces.hierarchy import Hierarchy


class _Default(int):
    """A number that can be told from an equal one that the caller gave."""


# A DataLoader's own batch size overrides this, but not the caller's.
_BATCH_SIZE = _Default(128)


def _method(options: Options) -> Training:
    method = resolve(options, defaults=network_options(options.preset, options.method))
    for name, needed in NETWORK_NEEDS.items():
        if getattr(method.settings, name) != needed:
            raise InputError(f"for a network, {name} must be {needed}")
    return cast(Training, method)


def train(
    model: torch.nn.Module,
    loss: Loss,
    data: Any,
    *,
    method: str = "adagb2",
    learning_rate: float = 0.01,
    batch_size: int = _BATCH_SIZE,
    epochs: float = 100,
    decay_at: Sequence[float] = (),
    bounds: Any = None,
    measure: Measure | None = None,
    until: Callable[[Rows], bool] | None = None,
    callback: Callable[[dict[str, float]], object] | None = None,
    comm: Any = None,
    **options: Any,
) -> Result:
    """Train a model in place, on loss(model, *batch). An epoch is one unit of parallel cost.

    `data` is some tensors, a Dataset or a DataLoader.
    Each epoch adds a row to the history, with what `measure(model)` returns. The run has
    converged once `until(rows)` is true. The rate falls tenfold at each epoch in `decay_at`.
    """
    began, comm = time.perf_counter(), world() if comm is None else comm
    with abort_on_error(comm), torch.random.fork_rng(devices=[]), torch.enable_grad():
        team = Team(comm)
        rate = checked_number("learning_rate", learning_rate, float, 1e-300, 1e300)
        training = _method(Options.of({"method": method, "gamma": rate, **options}))
        budget = checked_number("epochs", epochs, float, 0)
        samples = samples_of(data)
        wanted = (samples.batch_size or batch_size) if batch_size is _BATCH_SIZE else batch_size
        size = min(checked_number("batch_size", wanted, int, 1), samples.count)
        source = Network(model, loss, samples, size, bounds, training, team)
        hierarchy, share = Hierarchy(source), size / samples.count

        def decide(rows: Rows) -> str | None:
            asked = callback is not None and asks_to_stop(callback(dict(rows[-1])))
            if until and until(rows):
                return "converged"
            if asked:
                return "stopped"
            return "max_epochs" if rows[-1]["parallel_cost"] >= budget else None

        decays = [checked_number("decay_at", each, float, 0) for each in decay_at]
        epochs_run = Epochs(
            source, hierarchy, training.learning_rate, share, decays, measure, decide
        )
        store = checkpoints_for(hierarchy, f"network {type(model).__name__}")
        x0 = team.broadcast(source.models[0].flat())
        result = drive(
            hierarchy, Start(x0, reference=x0), epochs_run, time.perf_counter() - began, store
        )
        costs = share * result.cost, share * result.parallel_cost
        epochs_run.record(result.cycles, costs, result.solve_seconds, result.criticality)
    return replace(
        result,
        status=epochs_run.status or result.status,
        cost=costs[0],
        parallel_cost=costs[1],
        history={
            name: np.array([row[name] for row in epochs_run.rows]) for name in epochs_run.rows[0]
        },
    )


def learning_task(name: str, seed: int = 0, **size: Any) -> Task:
    """Return "indpines", which takes `depth` and `data`, or "aniso", which takes `samples`."""
    seed = checked("seed", seed)
    given = {key: value for key, value in size.items() if value is not None}
    valid = {"indpines": ("depth", "data"), "aniso": ("samples",)}
    if name not in valid:
        raise unknown_name("task", name, valid)
    if unknown := [key for key in given if key not in valid[name]]:
        raise unknown_name(f"option of {name}", unknown[0], valid[name])
    if name == "aniso":
        return aniso.task(seed, checked_number("samples", given.get("samples", 5000), int, 10, 1e6))
    data = read_image(Path(given["data"])) if "data" in given else None
    return indpines.task(seed, checked_number("depth", given.get("depth", 17), int, 1, 1e4), data)
