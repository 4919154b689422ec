"""A module's loss on mini-batches as a model, whole or with most of its layers frozen."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.model import DivisibleModel, LocalModel
from ddadagrad.errors import InputError
from ddadagrad.learning.stack import trainable
from ddadagrad.parallel.layout import Layout

Loss = Callable[..., torch.Tensor]


class Batches:
    """Draws without replacement. Batch k depends on the seed and on k alone."""

    def __init__(self, data: Sequence[torch.Tensor], size: int, seed: tuple[int, int]) -> None:
        self.data, self.size, self.seed = data, size, seed
        self.drawn = 0
        self._order: tuple[int, Any] = (-1, None)

    def latest(self) -> list[torch.Tensor]:
        """Return the last batch again, and seed dropout and the like as for it."""
        epoch, turn = divmod(self.drawn - 1, len(self.data[0]) // self.size)
        if self._order[0] != epoch:
            shuffled = np.random.default_rng([*self.seed, epoch]).permutation(len(self.data[0]))
            self._order = epoch, torch.from_numpy(shuffled)
        torch.default_generator.manual_seed(hash((*self.seed, self.drawn)))
        rows = self._order[1][turn * self.size : (turn + 1) * self.size]
        return [tensor.index_select(0, rows) for tensor in self.data]


def _load(parameters: Sequence[torch.Tensor], x: Array) -> None:
    pieces = torch.split(torch.from_numpy(x), [each.numel() for each in parameters])
    with torch.no_grad():
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.copy_(piece.view(parameter.shape))


def _differentiate(value: Any, parameters: Sequence[torch.Tensor], out: Array) -> None:
    if not isinstance(value, torch.Tensor) or value.numel() != 1:
        raise InputError("the loss must return a tensor of one number")
    out.fill(0.0)
    if value.requires_grad:
        pieces = torch.autograd.grad(value, parameters, materialize_grads=True)
        out[:] = torch.cat([piece.to_dense().reshape(-1) for piece in pieces]).double().numpy()


class NetworkModel(DivisibleModel):
    """Each gradient is of a new mini-batch."""

    epsilon = float(np.finfo(np.float32).eps)

    def __init__(self, module: torch.nn.Module, loss: Loss, batches: Batches) -> None:
        self.module, self.loss, self.batches = module, loss, batches
        self.parameters = list(trainable(module).values())
        self.ends = np.cumsum([each.numel() for each in self.parameters])

    def flat(self) -> Vector:
        """Return the module's parameters as one vector."""
        return torch.cat([each.detach().double().reshape(-1) for each in self.parameters]).numpy()

    def load(self, x: Array) -> None:
        """Put a vector into the module's parameters."""
        _load(self.parameters, x)

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        self.load(x)
        self.batches.drawn += 1
        _differentiate(self.loss(self.module, *self.batches.latest()), self.parameters, out)

    def part(self, nodes: Array | None, layout: Layout) -> "Layers":
        """Return the model on some whole parameters."""
        places = (
            range(len(self.ends))
            if nodes is None
            else np.unique(self.ends.searchsorted(nodes, "right"))
        )
        return Layers(self, [self.parameters[place] for place in places])


class Layers(LocalModel):
    """Some layers, on the parent's last mini-batch.

    During a call, a submodule that has none of these layers, and no input that depends on them,
    gives the same output at every step. It runs once.
    """

    def __init__(self, whole: NetworkModel, parameters: list[torch.nn.Parameter]) -> None:
        self.whole, self.parameters = whole, parameters
        own = set(map(id, parameters))
        self._others = [each for each in whole.parameters if id(each) not in own]
        self._frozen = [
            m for m in whole.module.modules() if own.isdisjoint(map(id, m.parameters()))
        ]
        self._batch: list[torch.Tensor] = []
        self._outputs: list[Any] = []
        self._turn, self._nested = 0, False

    def begin_call(self, parent_x: Vector) -> None:
        """Begin a call at the parent's iterate."""
        self.whole.load(parent_x)
        self._batch, self._outputs = self.whole.batches.latest(), []

    def _remembering(self, forward: Any, *inputs: Any, **more: Any) -> Any:
        given = [*inputs, *more.values()]
        constant = all(isinstance(t, torch.Tensor) and not t.requires_grad for t in given)
        if self._nested or not constant:
            return forward(*inputs, **more)
        if self._turn == len(self._outputs):
            self._nested = True
            self._outputs.append(forward(*inputs, **more))
            self._nested = False
        self._turn += 1
        output = self._outputs[self._turn - 1]
        # A copy, since later layers may work in place.
        return output.clone() if isinstance(output, torch.Tensor) else output

    @contextmanager
    def _rest_frozen(self) -> Iterator[None]:
        self._turn, self._nested = 0, False
        for parameter in self._others:
            parameter.requires_grad_(False)
        patched = [module for module in self._frozen if "forward" not in vars(module)]
        for module in patched:
            vars(module)["forward"] = partial(self._remembering, module.forward)
        try:
            yield
        finally:
            for module in patched:
                del vars(module)["forward"]
            for parameter in self._others:
                parameter.requires_grad_(True)

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        _load(self.parameters, x)
        with self._rest_frozen():
            _differentiate(self.whole.loss(self.whole.module, *self._batch), self.parameters, out)
