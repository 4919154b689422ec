"""Array types and their memory, and the 64-bit keys that name a node alike on every rank."""

import contextlib
import itertools
import mmap
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
Vector = NDArray[np.float64]
Box = tuple[Vector, Vector]
# SciPy has no types of its own.
SciPyMatrix = Any
Mask = NDArray[np.bool_]
Keys = NDArray[np.uint64]
# Unsigned, so that compiled loops skip the test for a negative index.
Index = NDArray[np.uint32]

_HUGE_PAGE = 2**21
_STAGGERS = itertools.cycle(range(0, 4096, 320))


def as_index(values: ArrayLike) -> Index:
    """Convert to the contiguous index type that kernels are compiled for."""
    return np.ascontiguousarray(values, dtype=np.uint32)


def allocate(count: int, dtype: DTypeLike = float, *, zeroed: bool = False) -> Array:
    """Return an array that starts on a cache line. Pages that are never written cost nothing.

    A large one lies on huge pages, whose first touch is several times cheaper for each byte.
    """
    itemsize = np.dtype(dtype).itemsize
    size = count * itemsize
    if size < _HUGE_PAGE // 2 or not hasattr(mmap, "MADV_HUGEPAGE"):
        room = (np.zeros if zeroed else np.empty)(size + 64, np.uint8)
        return np.ndarray(count, dtype, room, -room.ctypes.data % 64)
    mapping = mmap.mmap(-1, size + 2 * _HUGE_PAGE, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    first = -np.frombuffer(mapping, np.uint8).ctypes.data % _HUGE_PAGE
    with contextlib.suppress(OSError):  # a system without huge pages
        mapping.madvise(mmap.MADV_HUGEPAGE, first, round(size / _HUGE_PAGE + 0.01) * _HUGE_PAGE)
    # Arrays that all began on a page would compete for the same cache sets.
    return np.ndarray(count, dtype, mapping, first + next(_STAGGERS))


def copied(values: Array) -> Array:
    """Return a flat copy, allocated as above."""
    copy = allocate(values.size, values.dtype)
    copy[:] = values.reshape(-1)
    return copy


def vectors(count: int, size: int) -> list[Vector]:
    """Allocate vectors in one piece, which the system can then back with huge pages."""
    pitch = size + -size % 512 + 72  # whole lines, and not the same cache sets for all
    return list(allocate(count * pitch).reshape(count, pitch)[:, :size])


def scramble(keys: Any) -> Any:
    """Mix the bits of 64-bit keys one-to-one, with SplitMix64's constants."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))
