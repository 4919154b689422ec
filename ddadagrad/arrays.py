"""Array types, and the 64-bit keys that name a node alike on every rank."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]
Keys = NDArray[np.uint64]
# Unsigned, so that compiled loops skip the test for a negative index.
Index = NDArray[np.uint32]


def as_index(values: Any) -> Index:
    """Convert to the contiguous index type that kernels are compiled for."""
    return np.ascontiguousarray(values, dtype=np.uint32)


def in_lines(count: int, dtype: Any = float, make: Any = np.empty) -> Array:
    """Allocate from the start of a cache line, so that no eight doubles straddle two."""
    room = make(count + 64, dtype)
    first = -room.ctypes.data % 64 // room.itemsize
    return room[first : first + count]


def vectors(count: int, size: int) -> list[Vector]:
    """Allocate vectors in one piece, which the system can then back with huge pages."""
    pitch = size + -size % 512 + 72  # whole lines, and not the same cache sets for all
    return list(in_lines(count * pitch).reshape(count, pitch)[:, :size])


def scramble(keys: Any) -> Any:
    """Mix the bits of 64-bit keys one-to-one, with SplitMix64's constants."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))
