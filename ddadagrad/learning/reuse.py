"""Reuse of frozen layers' outputs, over a subdomain's steps on one mini-batch.

That a tensor needs no gradient does not make it constant: it may have been detached from a layer
that moves. So an output is reused only for an input of equal values, and only from PyTorch's own
layers, since a user's `forward` may read or write anything.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import torch
from torch.autograd import forward_ad

from ddadagrad.learning.stack import ResidualStack


def _is_standard(layer: torch.nn.Module) -> bool:
    """Say whether a layer, its children apart, uses only its input, parameters and buffers."""
    kind = type(layer)
    if kind is not ResidualStack and not kind.__module__.startswith("torch.nn.modules."):
        return False
    # A weight that another layer computes is a plain attribute.
    borrows = any(isinstance(value, torch.Tensor) for value in vars(layer).values())
    hooked = layer._forward_hooks or layer._forward_pre_hooks
    return not (borrows or hooked or "forward" in vars(layer))


def _carries_no_derivative(value: Any) -> bool:
    return (
        type(value) is torch.Tensor
        and value.layout == torch.strided
        and not value.requires_grad
        and not torch._C._are_functorch_transforms_active()
        and cast(Any, forward_ad).unpack_dual(value).tangent is None
    )


@dataclass
class _Call:
    """One call of a layer. `settings` has all that the output depends on, besides the input."""

    settings: list[object]
    given: torch.Tensor
    output: torch.Tensor
    # Held so that no new tensor can have the id of one of them.
    parameters: list[torch.nn.Parameter]


class FrozenLayers:
    """The standard layers of a module that have none of the `moving` parameters."""

    def __init__(self, module: torch.nn.Module, moving: Iterable[torch.Tensor]) -> None:
        own = set(map(id, moving))
        self._layers = [
            each for each in module.modules() if own.isdisjoint(map(id, each.parameters()))
        ]
        self.forget()

    def forget(self) -> None:
        """Drop the outputs, since the batch or the frozen parameters have changed."""
        self._reusable = [each for each in self._layers if all(map(_is_standard, each.modules()))]
        # By the layer and by its turn, since one evaluation of the loss may call it several times.
        self._calls: dict[tuple[int, int], _Call] = {}
        self._turns: dict[int, int] = {}
        self._nested = False

    def _forward(self, layer: torch.nn.Module, *inputs: Any, **more: Any) -> Any:
        forward = partial(type(layer).forward, layer)
        if self._nested or more or len(inputs) != 1 or not _carries_no_derivative(inputs[0]):
            return forward(*inputs, **more)
        (given,), parameters = inputs, list(layer.parameters())
        settings: list[object] = [given.dtype, *(each.training for each in layer.modules())]
        settings += [(id(each), each._version) for each in parameters]
        turn = self._turns[id(layer)] = self._turns.get(id(layer), 0) + 1
        last = self._calls.get((id(layer), turn))
        if last and last.settings == settings and torch.equal(last.given, given):
            return last.output.clone()  # a copy, since later layers may work in place
        before, self._nested = given.clone(), True
        try:
            output = forward(given)
        finally:
            self._nested = False
        # A layer that works in place has to run each time, for the sake of its input's other users.
        if _carries_no_derivative(output) and output is not given and torch.equal(before, given):
            self._calls[id(layer), turn] = _Call(settings, before, output.clone(), parameters)
        return output

    @contextmanager
    def reused(self) -> Iterator[None]:
        """Reuse outputs within a block, which evaluates the loss once."""
        self._turns.clear()
        for layer in self._reusable:
            vars(layer)["forward"] = partial(self._forward, layer)
        try:
            yield
        finally:
            for layer in self._reusable:
                del vars(layer)["forward"]
