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


def scramble(keys: Any) -> Any:
    """Mix the bits of 64-bit keys one-to-one, with SplitMix64's constants."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))
