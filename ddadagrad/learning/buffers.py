"""What a module holds besides the parameters that are trained, such as a batch norm's means."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ddadagrad.parallel.team import Team


def take_from_root(module: torch.nn.Module, team: Team) -> None:
    """Give all ranks the buffers and the frozen parameters of rank 0. This is collective."""
    if team.size == 1:
        return
    own = [*module.buffers(), *(each for each in module.parameters() if not each.requires_grad)]
    roots = team.broadcast([each.detach() for each in own])
    for tensor, root in zip(own if team.rank else (), roots, strict=False):
        # Not a copy in place: a buffer may be a broadcast view, or have grown on one rank.
        tensor.data = root


@contextmanager
def buffers_kept(module: torch.nn.Module) -> Iterator[None]:
    """Have the module work on copies of its buffers within a block, and then drop the copies."""
    originals = [
        (owner, name, buffer)
        for owner in module.modules()
        for name, buffer in owner.named_buffers(recurse=False)
    ]
    for owner, name, buffer in originals:
        setattr(owner, name, buffer.clone())
    try:
        yield
    finally:
        for owner, name, buffer in originals:
            setattr(owner, name, buffer)


def renew_statistics(module: torch.nn.Module, run_batch: Callable[[], object], count: int) -> None:
    """Set the running statistics of batch and instance norms to their means over some batches."""
    norms: list[Any] = [
        each
        for each in module.modules()
        if each.training and getattr(each, "track_running_stats", False)
    ]
    if not norms:
        return
    momenta = [norm.momentum for norm in norms]
    # Other buffers may take part in training, which must not depend on how often this is called.
    with buffers_kept(module):
        try:
            for done in range(count):
                for norm in norms:
                    norm.momentum = 1 / (done + 1)
                run_batch()
        finally:
            for norm, momentum in zip(norms, momenta, strict=True):
                norm.momentum = momentum
        found = [(norm.running_mean, norm.running_var) for norm in norms]
    for norm, (mean, variance) in zip(norms, found, strict=True):
        norm.running_mean.copy_(mean)
        norm.running_var.copy_(variance)
