"""What the two learning benchmarks have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from ddadagrad.io.plots import Picture
from ddadagrad.learning.epochs import Rows


@dataclass(frozen=True)
class Task:
    """The arguments of `train` for one benchmark. `options` holds its other keywords."""

    model: torch.nn.Module
    loss: Callable[..., torch.Tensor]
    data: tuple[torch.Tensor, ...]
    measure: Callable[[Any], dict[str, float]]
    until: Callable[[Rows], bool]
    options: Mapping[str, Any]
    # The truth, and what a model makes of it.
    pictures: Callable[[Any], list[Picture]]


def xavier(model: torch.nn.Module, seed: int) -> torch.nn.Module:
    """Draw each linear layer's weights by Glorot and Bengio's rule, with zero biases."""
    generator = torch.Generator().manual_seed(seed)
    for layer in model.modules():
        if isinstance(layer, torch.nn.Linear):
            torch.nn.init.xavier_uniform_(layer.weight, generator=generator)
            if layer.bias is not None:
                torch.nn.init.zeros_(layer.bias)
    return model


def gain(rows: Rows, name: str, epochs: int) -> float | None:
    """Sum how far a measure's last value is above each of those before it, as the paper does."""
    if len(rows) <= epochs:
        return None
    return sum(rows[-1][name] - row[name] for row in rows[-1 - epochs : -1])
