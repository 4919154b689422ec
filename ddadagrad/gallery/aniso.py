"""The paper's Aniso: a DeepONet learns the solutions of an anisotropic Poisson equation."""

from itertools import pairwise
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from scipy import linalg, sparse
from torch import nn

from ddadagrad.arrays import Array
from ddadagrad.gallery.task import Task, gain, xavier
from ddadagrad.io.atomic import replacing
from ddadagrad.io.plots import Picture
from ddadagrad.jit import cache_folder
from ddadagrad.learning.epochs import Rows

_CELLS, _WIDTH, _OUTPUTS = 34, 128, 126
_TRAINING_SHARE = 0.85
_OPTIONS = {
    "method": "dd",
    "subdomains": 10,
    "learning_rate": 0.1,
    "batch_size": 1062,
    "decay_at": (130, 145, 160),
    "epochs": 1000,
}


def solutions(angles: Array, ratios: Array) -> Array:
    """Solve -div(K∇z) = 1 on (-1, 1)², with z = 0 on its boundary, by Q1 elements."""
    inner, h = _CELLS - 1, 2 / _CELLS

    def line(*stencil: float) -> Any:
        return sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(inner, inner))

    bend, mass, slope = (
        line(-1 / h, 2 / h, -1 / h),
        line(h / 6, 2 * h / 3, h / 6),
        line(-0.5, 0.0, 0.5),
    )
    parts = sparse.kron(bend, mass), -2 * sparse.kron(slope, slope), sparse.kron(mass, bend)
    bands = np.array(
        [[np.pad(part.diagonal(-k), (0, k)) for k in range(inner + 2)] for part in parts]
    )
    fields = np.zeros((len(angles), _CELLS + 1, _CELLS + 1))
    for field, cos, sin, ratio in zip(fields, np.cos(angles), np.sin(angles), ratios, strict=True):
        tensor = cos**2 + ratio * sin**2, (1 - ratio) * cos * sin, sin**2 + ratio * cos**2
        z = linalg.solveh_banded(
            np.tensordot(tensor, bands, 1), np.full(inner**2, h * h), lower=True
        )
        field[1:-1, 1:-1] = z.reshape(inner, inner)
    return fields.reshape(len(angles), -1)


def _dataset(samples: int) -> tuple[Array, Array]:
    """Return α and log₁₀(1/β), scaled to (-1, 1), and the solutions, from the cache if whole."""
    draws = np.random.default_rng(0).random((samples, 2))
    path = cache_folder() / f"aniso-v1-{samples}.npz"
    try:
        with np.load(path) as kept:
            if np.array_equal(kept["draws"], draws):
                return 2 * draws - 1, kept["solutions"]
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        pass
    fields = solutions(np.pi * draws[:, 0], 10 ** (-6 * draws[:, 1])).astype(np.float32)
    with replacing(path) as draft:
        np.savez(draft, draws=draws, solutions=fields)
    return 2 * draws - 1, fields


def _dense(layers: int) -> nn.Sequential:
    widths = [2, *[_WIDTH] * (layers - 1), _OUTPUTS]
    return nn.Sequential(
        *[m for pair in pairwise(widths) for m in (nn.Linear(*pair), nn.ReLU())][:-1]
    )


class _Moments(nn.Module):
    """A module of its own, so that a subdomain can keep its output when its inputs are frozen."""

    def forward(self, features: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        return torch.cat([features.T @ features, targets @ features])


class DeepONet(nn.Module):
    """The inner product of a branch, of the parameters, and a trunk, of the mesh's nodes."""

    nodes: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        self.branch, self.trunk, self.moments = _dense(6), _dense(4), _Moments()
        ticks = torch.linspace(-1, 1, _CELLS + 1)
        self.register_buffer("nodes", torch.cartesian_prod(ticks, ticks))

    def forward(self, parameters: torch.Tensor) -> torch.Tensor:
        """Predict the solution at each node."""
        return self.branch(parameters) @ self.trunk(self.nodes).T


def _loss(model: Any, parameters: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Return the mean square error less a constant, expanded so that a frozen half costs little."""
    moving, other = model.branch(parameters), model.trunk(model.nodes)
    if not moving.requires_grad:
        moving, other, targets = other, moving, targets.T
    gram, cross = model.moments(other, targets).split([_OUTPUTS, len(moving)])
    return (moving * (moving @ gram - 2 * cross)).sum() / targets.numel()


def _until(rows: Rows) -> bool:
    gains = [gain(rows, name, 100) for name in ("training_loss", "validation_loss")]
    # Before the last decay of the rate, one spike of the loss would pass for a plateau.
    return rows[-1]["parallel_cost"] >= 160 and any(g is not None and -g < 1e-4 for g in gains)


def task(seed: int, samples: int = 5000) -> Task:
    """Return the task. The data is the same for every seed."""
    parameters, targets = (torch.tensor(each, dtype=torch.float32) for each in _dataset(samples))
    split = round(_TRAINING_SHARE * samples)

    def measure(model: nn.Module) -> dict[str, float]:
        errors = (model(parameters) - targets).norm(dim=1).double()
        losses = errors.square() / targets.shape[1]
        return {
            "training_loss": losses[:split].mean().item(),
            "validation_loss": losses[split:].mean().item(),
            "validation_error": (errors[split:] / targets[split:].norm(dim=1)).mean().item(),
        }

    def pictures(model: nn.Module) -> list[Picture]:
        true, predicted = targets[split:], model(parameters[split:]).detach()
        errors = (predicted - true).norm(dim=1) / true.norm(dim=1)
        median = errors.argsort()[len(errors) // 2]
        titles = "A validation field, of median error", f"Predicted, off by {errors[median]:.1%}"
        return [
            Picture(title, fields[median].view(_CELLS + 1, -1).numpy(), "viridis")
            for title, fields in zip(titles, (true, predicted), strict=True)
        ]

    data = parameters[:split], targets[:split]
    return Task(xavier(DeepONet(), seed), _loss, data, measure, _until, _OPTIONS, pictures)
