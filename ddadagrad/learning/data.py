"""The samples that `train` draws its batches from: tensors, a Dataset or a DataLoader."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils import data as loading

from ddadagrad.errors import InputError

# These visit each sample once an epoch, as our own order does.
_PLAIN_SAMPLERS = loading.RandomSampler, loading.SequentialSampler


@dataclass(frozen=True)
class Samples:
    """So many samples. `batch` gives the loss's arguments for some of their numbers."""

    count: int
    batch: Callable[[torch.Tensor], list[Any]]
    # A DataLoader's own.
    batch_size: int | None = None


def samples_of(data: Any) -> Samples:
    """Check the caller's data."""
    if isinstance(data, loading.DataLoader):
        return _of_loader(data)
    if isinstance(data, loading.Dataset):
        return _of_dataset(data, loading.default_collate)
    return _of_tensors([data] if torch.is_tensor(data) else data)


def _of_tensors(given: Sequence[Any]) -> Samples:
    tensors = [torch.as_tensor(each) for each in given]
    if len({len(each) for each in tensors}) != 1 or not len(tensors[0]):
        raise InputError("data must be tensors with the same number of samples, at least 1")
    return Samples(len(tensors[0]), lambda rows: [each.index_select(0, rows) for each in tensors])


def _of_dataset(dataset: Any, collate: Callable[[list[Any]], Any]) -> Samples:
    if isinstance(dataset, loading.IterableDataset) or not hasattr(dataset, "__len__"):
        raise InputError("a Dataset needs a length and items by number, so that batches can repeat")
    if not len(dataset):
        raise InputError("the Dataset has no samples")
    if type(dataset) is loading.TensorDataset and collate is loading.default_collate:
        return _of_tensors(dataset.tensors)

    def batch(rows: torch.Tensor) -> list[Any]:
        collated = collate([dataset[row] for row in rows.tolist()])
        is_one_argument = isinstance(collated, Mapping) or not isinstance(collated, Sequence)
        return [collated] if is_one_argument else list(collated)

    return Samples(len(dataset), batch)


def _of_loader(loader: loading.DataLoader[Any]) -> Samples:
    """Take its samples, its batch size and its way to collate. The order is ours, by the seed."""
    dataset, sampler = loader.dataset, loader.sampler
    if loader.batch_size is None:
        raise InputError("the DataLoader needs a batch_size, and no batch_sampler")
    if isinstance(sampler, loading.SubsetRandomSampler):
        dataset = loading.Subset(dataset, sampler.indices)
    elif not isinstance(dataset, loading.IterableDataset) and type(sampler) not in _PLAIN_SAMPLERS:
        raise InputError(
            f"train draws all samples alike and shares them among the ranks itself, so it cannot "
            f"follow a {type(sampler).__name__}"
        )
    samples = _of_dataset(dataset, loader.collate_fn)
    return Samples(samples.count, samples.batch, loader.batch_size)
