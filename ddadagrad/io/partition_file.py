"""Partitions in gpmetis's text format: one line a node, with the number of its part."""

from pathlib import Path

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.atomic import replacing
from ddadagrad.io.text import decoded, read_bytes


def read_partition(path: Path) -> Array:
    """Return each node's part, counted from 0."""
    labels = []
    for number, line in enumerate(decoded(read_bytes(path, "partition")).split("\n"), start=1):
        if word := line.strip():
            if not (word.isdecimal() and len(word) < 10):
                raise InputError(f"{path}, line {number}: {word[:20]!r} is not a part's number")
            labels.append(int(word))
    if not labels:
        raise InputError(f"the partition {path} is empty")
    return np.array(labels)


def write_partition(path: Path, labels: Array) -> None:
    """Write each node's part."""
    with replacing(path) as draft:
        draft.write_text("".join(f"{label}\n" for label in labels.tolist()))
