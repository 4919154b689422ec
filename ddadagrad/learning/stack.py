"""A stack of like blocks, read as forward Euler on an ODE, so that depth is a mesh in time."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy import sparse

from ddadagrad.errors import InputError


class ResidualStack(torch.nn.Module):
    """Applies q ← q + Δt·block(q) for each block in turn, with Δt = horizon / depth."""

    def __init__(self, blocks: Iterable[torch.nn.Module], horizon: float = 1.0) -> None:
        super().__init__()
        self.blocks, self.horizon = torch.nn.ModuleList(blocks), horizon
        shapes = {tuple((n, p.shape) for n, p in b.named_parameters()) for b in self.blocks}
        if len(shapes) != 1:
            raise InputError("a ResidualStack needs blocks that all have the same parameters")

    def forward(self, state: torch.Tensor) -> torch.Tensor:
        """Integrate to the horizon."""
        for block in self.blocks:
            state = torch.add(state, block(state), alpha=self.horizon / len(self.blocks))
        return state


def trainable(module: torch.nn.Module) -> dict[str, torch.nn.Parameter]:
    """Return the parameters that training moves, by name."""
    return {name: each for name, each in module.named_parameters() if each.requires_grad}


def shallower(module: torch.nn.Module) -> tuple[torch.nn.Module, Any] | None:
    """Copy a module with its stacks half as deep; give P, which is linear in time, too."""
    coarse, fine = copy.deepcopy(module), trainable(module)
    parents: dict[str, list[tuple[str, float]]] = {}
    for path, stack in list(coarse.named_modules()):
        if not isinstance(stack, ResidualStack) or len(stack.blocks) < 3:
            continue
        depth, prefix = len(stack.blocks), f"{path}.blocks".lstrip(".")
        fewer = (depth + 1) // 2 if depth > 3 else 2
        kept = np.linspace(0, depth - 1, fewer).round().astype(int)
        for k, time in enumerate(np.linspace(0, fewer - 1, depth)):
            hats = [(j, 1 - abs(time - j)) for j in range(fewer) if abs(time - j) < 1 - 1e-9]
            for name in trainable(stack.blocks[k]):
                parents[f"{prefix}.{k}.{name}"] = [(f"{prefix}.{j}.{name}", s) for j, s in hats]
        stack.blocks = torch.nn.ModuleList(stack.blocks[int(k)] for k in kept)
    if not parents:
        return None
    columns = {name: column for column, name in enumerate(trainable(coarse))}
    blocks: list[list[Any]] = [[None] * len(columns) for _ in fine]
    for row, (name, parameter) in zip(blocks, fine.items(), strict=True):
        for parent, share in parents.get(name, [(name, 1.0)]):
            if parent not in columns:
                raise InputError("each block of a ResidualStack needs its own, like parameters")
            row[columns[parent]] = share * sparse.eye_array(parameter.numel())
    return coarse, sparse.block_array(blocks, format="csr")
