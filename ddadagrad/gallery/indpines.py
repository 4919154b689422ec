"""The paper's IndPines: a ResNet, read as an ODE, classifies pixels of a hyperspectral image.

The data is by Baumgardner, Biehl and Landgrebe (2015), under CC BY 3.0.
"""

from typing import Any

import numpy as np
import torch
from torch import nn

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.gallery.task import Task, gain, xavier
from ddadagrad.io.plots import Picture
from ddadagrad.learning.epochs import Rows
from ddadagrad.learning.stack import ResidualStack

_WIDTH, _HORIZON, _BETA = 50, 3.0, 1e-3
_TRAINING_SHARE = 8100 / 10249
_OPTIONS = {
    "method": "ml",
    "learning_rate": 0.1,
    "batch_size": 128,
    "decay_at": (35, 55),
    "epochs": 300,
}


def _shipped() -> tuple[Array, Array]:
    try:
        from tensorly.datasets import load_indian_pines
    except ImportError:
        raise InputError(
            "the Indian Pines data comes with tensorly: install it, or give a copy"
        ) from None
    bunch = load_indian_pines()
    return bunch.tensor, bunch.ticks[0]


def _loss(model: Any, spectra: torch.Tensor, classes: torch.Tensor) -> torch.Tensor:
    _, stack, head = model
    step = stack.horizon / len(stack.blocks)
    controls = nn.utils.parameters_to_vector(stack.parameters()).view(len(stack.blocks), -1)
    squares = step * controls.square().sum() + controls.diff(dim=0).square().sum() / step
    squares = squares + head.weight.square().sum() + head.bias.square().sum()
    return nn.functional.cross_entropy(model(spectra), classes) + _BETA / 2 * squares


def _until(rows: Rows) -> bool:
    names = "training_accuracy", "validation_accuracy"
    gains = [gain(rows, name, 15) for name in names]
    # Before the last decay of the rate, noise alone would pass for a plateau.
    settled = rows[-1]["parallel_cost"] >= 70 and any(g is not None and g < 1e-3 for g in gains)
    return settled or any(rows[-1][name] > 0.98 for name in names)


def task(seed: int, depth: int = 17, data: tuple[Array, Array] | None = None) -> Task:
    """Split the labelled pixels by the seed, and standardise them on the training part."""
    image, labels = data or _shipped()
    if image.shape[:-1] != labels.shape or not np.isfinite(image).all() or (labels > 0).sum() < 5:
        raise InputError("the data needs finite spectra, with one label each; 0 is no label")
    chosen = np.random.default_rng(seed).permutation(np.flatnonzero(labels > 0))
    split = round(_TRAINING_SHARE * len(chosen))
    pixels = image.reshape(labels.size, -1)[chosen].astype(float)
    spread = pixels[:split].std(axis=0)
    pixels = (pixels - pixels[:split].mean(axis=0)) / np.where(spread > 0, spread, 1)
    spectra = torch.tensor(pixels, dtype=torch.float32)
    kinds, numbers = np.unique(labels.ravel()[chosen], return_inverse=True)
    classes = torch.tensor(numbers)

    def measure(model: nn.Module) -> dict[str, float]:
        right = (model(spectra).argmax(dim=1) == classes).double()
        training, validation = right[:split].mean().item(), right[split:].mean().item()
        return {"training_accuracy": training, "validation_accuracy": validation}

    def pictures(model: nn.Module) -> list[Picture]:
        maps = np.full((2, labels.size), np.nan)
        maps[:, chosen] = numbers, model(spectra).argmax(dim=1).numpy()
        rows = labels.shape[0] if labels.ndim > 1 else 1
        return [
            Picture(title, values.reshape(rows, -1), "tab20")
            for title, values in zip(("Labelled classes", "Predicted classes"), maps, strict=True)
        ]

    blocks = [nn.Sequential(nn.Linear(_WIDTH, _WIDTH), nn.ReLU()) for _ in range(depth)]
    model = nn.Sequential(
        nn.Linear(spectra.shape[1], _WIDTH, bias=False),
        ResidualStack(blocks, _HORIZON),
        nn.Linear(_WIDTH, len(kinds)),
    )
    training = spectra[:split], classes[:split]
    return Task(xavier(model, seed), _loss, training, measure, _until, _OPTIONS, pictures)
