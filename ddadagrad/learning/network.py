"""A network as a discretisation: shallower copies are its levels, groups of layers its parts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch.nn.parameter import is_lazy

from ddadagrad.arrays import Array, Vector
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.learning.buffers import take_from_root
from ddadagrad.learning.data import Samples
from ddadagrad.learning.models import Batches, Loss, NetworkModel
from ddadagrad.learning.optimizer import representable
from ddadagrad.learning.stack import shallower, trainable
from ddadagrad.methods.method import Method
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.grids import DiscreteProblem, Grid, count_subdomains


def layer_labels(module: torch.nn.Module, parts: int) -> Array:
    """Group consecutive layers, within one top-level child where there are parts enough."""
    sizes: dict[str, int] = {}
    for name, parameter in trainable(module).items():
        layer = name.rpartition(".")[0]
        sizes[layer] = sizes.get(layer, 0) + parameter.numel()
    if parts > len(sizes):
        raise InputError(f"the network's {len(sizes)} layer(s) cannot fill {parts} subdomains")
    groups = [[layer] for layer in sizes]

    def price(first: int) -> tuple[bool, int]:
        joined = groups[first] + groups[first + 1]
        children = {layer.partition(".")[0] for layer in joined if "." in layer}
        return len(children) > 1, sum(sizes[layer] for layer in joined)

    while len(groups) > parts:
        first = min(range(len(groups) - 1), key=price)
        groups[first : first + 2] = [groups[first] + groups[first + 1]]
    return np.repeat(np.arange(parts), [sum(sizes[layer] for layer in group) for group in groups])


def _box(module: torch.nn.Module, bounds: Any) -> tuple[Vector, Vector]:
    parameters = trainable(module)
    by_name = bounds if isinstance(bounds, Mapping) else dict.fromkeys(parameters, bounds)
    for name in by_name.keys() - parameters.keys():
        raise unknown_name("parameter", name, parameters)
    sides: tuple[list[Array], list[Array]] = [], []
    for name, parameter in parameters.items():
        lower, upper = by_name.get(name) or (None, None)
        for side, bound in zip(sides, representable(lower, upper, parameter), strict=True):
            side.append(bound.double().expand(parameter.shape).numpy().ravel())
    return np.concatenate(sides[0]), np.concatenate(sides[1])


def _check_and_shape(module: torch.nn.Module, loss: Loss, samples: Samples, size: int) -> None:
    """Refuse what cannot be trained, and let lazy layers find their shapes from one batch."""
    if not trainable(module) or any(p.device.type != "cpu" for p in module.parameters()):
        raise InputError("the model needs parameters to train, all of them on the CPU")
    if any(map(is_lazy, (*module.parameters(), *module.buffers()))):
        loss(module, *samples.batch(torch.arange(size)))
    for name, tensor in (*module.named_parameters(), *module.named_buffers()):
        if is_lazy(tensor):
            raise InputError(f"'{name}' has no shape, since the loss does not call its lazy layer")
    for name, parameter in trainable(module).items():
        if parameter.is_complex():
            raise InputError(f"train needs real parameters, but '{name}' is complex; use ADAGB2")


class Network:
    """Every rank holds the whole network and data, and trains its own subdomains.

    With no subdomains, the ranks share each batch instead.
    """

    def __init__(
        self,
        module: torch.nn.Module,
        loss: Loss,
        samples: Samples,
        batch_size: int,
        bounds: Any,
        method: Method,
        team: Team,
    ) -> None:
        _check_and_shape(module, loss, samples, batch_size)
        take_from_root(module, team)
        self.team, self.method, self.box = team, method, _box(module, bounds)
        settings = method.settings
        self.subdomains = count_subdomains(settings, team.size) if settings.decomposed else 1
        self.labels = layer_labels(module, self.subdomains)
        # A batch norm needs two samples, and every rank must count the same batches.
        shared = not settings.decomposed and batch_size >= 2 * team.size
        self.shares = team.size if shared else 1
        self.models: list[NetworkModel] = []
        self.grids: list[Grid] = []
        while True:
            batches = Batches(samples, batch_size, (settings.seed, len(self.models)))
            self.models.append(NetworkModel(module, loss, batches, team))
            self.models[-1].shares = self.shares
            size = int(self.models[-1].ends[-1])
            wanted = settings.multilevel and len(self.models) < (settings.levels or math.inf)
            below = shallower(module) if wanted else None
            transfer = Transfer.of(below[1]) if below else None
            self.grids.append(Grid(Layout.whole(size), Graph.of(sparse.eye_array(size)), transfer))
            if below is None:
                break
            module = below[0]
        self.posed_grids = len(self.grids)
        if settings.multilevel and self.posed_grids == 1:
            raise InputError("coarse levels need a ResidualStack of at least 3 blocks in the model")

    def pose(self, depth: int) -> DiscreteProblem:
        """Return the network of one depth. Coarse ones take their bounds from their parents."""
        size = self.grids[depth].layout.size
        box = (np.full(size, -math.inf), np.full(size, math.inf)) if depth else self.box
        return DiscreteProblem(self.models[depth], None, *box)
