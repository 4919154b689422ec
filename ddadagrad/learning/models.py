"""A module's loss on mini-batches as a model, whole or with most of its layers frozen."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.model import DivisibleModel, LocalModel
from ddadagrad.errors import InputError
from ddadagrad.learning.buffers import buffers_kept, renew_statistics
from ddadagrad.learning.data import Samples
from ddadagrad.learning.reuse import FrozenLayers
from ddadagrad.learning.stack import trainable
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team

Loss = Callable[..., torch.Tensor]
# A norm's statistics are renewed from so many batches: about as many as its running mean remembers.
_BATCHES_FOR_STATISTICS = 10


class Batches:
    """Draws without replacement. Batch k depends on the seed and on k alone."""

    def __init__(self, samples: Samples, size: int, seed: tuple[int, int]) -> None:
        self.samples, self.size, self.seed = samples, size, seed
        self.drawn = 0
        self._order: tuple[int, Any] = (-1, None)

    def latest(self, share: int = 0, shares: int = 1) -> list[Any]:
        """Return the last batch again, or a share of it, and seed dropout and the like for that."""
        epoch, turn = divmod(self.drawn - 1, self.samples.count // self.size)
        if self._order[0] != epoch:
            shuffled = np.random.default_rng([*self.seed, epoch]).permutation(self.samples.count)
            self._order = epoch, torch.from_numpy(shuffled)
        torch.default_generator.manual_seed(hash((*self.seed, self.drawn)) + share)
        rows = self._order[1][turn * self.size : (turn + 1) * self.size]
        return self.samples.batch(rows[share::shares])


def _flat(tensors: Sequence[torch.Tensor]) -> Vector:
    pieces = [each.detach().double().reshape(-1).numpy() for each in tensors]
    return np.concatenate([np.empty(0), *pieces])


def _load(parameters: Sequence[torch.Tensor], x: Array) -> None:
    if not parameters:
        return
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
    """Each gradient is of a new mini-batch.

    A batch is split into so many `shares`, which the team's ranks take in turn. The gradient is
    their mean, weighted by their samples, and so are buffers such as a batch norm's statistics.
    """

    epsilon = float(np.finfo(np.float32).eps)

    def __init__(
        self, module: torch.nn.Module, loss: Loss, batches: Batches, team: Team | None = None
    ) -> None:
        self.module, self.loss, self.batches, self._team = module, loss, batches, team or Team()
        self.shares = 1
        self.parameters = list(trainable(module).values())
        self.ends = np.cumsum([each.numel() for each in self.parameters])

    def flat(self) -> Vector:
        """Return the module's parameters as one vector."""
        return _flat(self.parameters)

    def load(self, x: Array) -> None:
        """Put a vector into the module's parameters."""
        _load(self.parameters, x)

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        self.load(x)
        self.batches.drawn += 1
        if self.shares == 1:
            _differentiate(self.loss(self.module, *self.batches.latest()), self.parameters, out)
            # The loss or the dataset may draw random numbers that are not PyTorch's, and so differ
            # from rank to rank. The ranks must take the same step all the same.
            out[:] = self._team.broadcast(out)
        else:
            self._shared_gradient(out)

    def renew_statistics(self) -> None:
        """Fit the norms' statistics to the loaded parameters, always on the same batches."""
        batches = Batches(self.batches.samples, self.batches.size, self.batches.seed)

        def run_batch() -> None:
            batches.drawn += 1
            self.loss(self.module, *batches.latest())

        count = min(_BATCHES_FOR_STATISTICS, batches.samples.count // batches.size)
        renew_statistics(self.module, run_batch, count)

    def _shared_gradient(self, out: Array) -> None:
        """Sum the gradient and the buffers over the ranks, in one reduction."""
        team, size = self._team, self.batches.size
        buffers = [each for each in self.module.buffers() if each.is_floating_point()]
        sums = np.zeros(len(out) + sum(each.numel() for each in buffers))
        for share in range(team.rank, self.shares, team.size):
            batch = self.batches.latest(share, self.shares)
            _differentiate(self.loss(self.module, *batch), self.parameters, out)
            sums += len(range(share, size, self.shares)) / size * np.append(out, _flat(buffers))
        team.reduce(sums)
        out[:] = sums[: len(out)]
        _load(buffers, sums[len(out) :])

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

    Its steps leave the module's buffers as they were. Each rank takes other subdomains' steps, at
    points that the whole network never visits.
    """

    def __init__(self, whole: NetworkModel, parameters: list[torch.nn.Parameter]) -> None:
        self.whole, self.parameters = whole, parameters
        own = set(map(id, parameters))
        self._others = [each for each in whole.parameters if id(each) not in own]
        self._frozen = FrozenLayers(whole.module, parameters)
        self._batch: list[Any] = []

    def begin_call(self, parent_x: Vector) -> None:
        """Begin a call at the parent's iterate."""
        self.whole.load(parent_x)
        self._batch = self.whole.batches.latest()
        self._frozen.forget()

    @contextmanager
    def _rest_frozen(self) -> Iterator[None]:
        for parameter in self._others:
            parameter.requires_grad_(False)
        try:
            with buffers_kept(self.whole.module), self._frozen.reused():
                yield
        finally:
            for parameter in self._others:
                parameter.requires_grad_(True)

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        _load(self.parameters, x)
        with self._rest_frozen():
            _differentiate(self.whole.loss(self.whole.module, *self._batch), self.parameters, out)
