"""Number a rank's few nodes out of a whole mesh's many, without a table as long as the whole."""

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.jit import kernel

# Fibonacci hashing multiplies by 2⁶⁴ over the golden ratio, and keeps the leading bits.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@kernel
def _number(names: Array, slots: Array, known: Array, count: int, out: Array) -> tuple[int, int]:
    """Number names until `known` is full. Return how many names are done, and the new count."""
    mask = np.uint64(len(slots) - 1)
    for k in range(len(names)):
        slot = (np.uint64(names[k]) * _GOLDEN >> np.uint64(32)) & mask
        while slots[slot] >= 0 and known[np.uint64(slots[slot])] != names[k]:
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] < 0:
            if count == len(known):
                return k, count
            slots[slot], known[count] = count, names[k]
            count += 1
        out[k] = slots[slot]
    return len(names), count


class Numbering:
    """Numbers distinct integers from zero, in the order in which it first sees them."""

    def __init__(self) -> None:
        self._known, self._count = np.empty(0, np.int64), 0
        self._reserve(2**12)

    def _reserve(self, capacity: int) -> None:
        """Make a hash table with open addressing, which is at most half full."""
        names = self.names
        self._slots, self._known = np.full(2 * capacity, -1, np.int32), np.empty(capacity, np.int64)
        _number(names, self._slots, self._known, 0, np.empty(len(names), np.int32))

    @property
    def names(self) -> Array:
        """The integers that have been seen, by their numbers."""
        return self._known[: self._count]

    def numbers(self, names: Array) -> Array:
        """Return the numbers of an array of integers. Those that are new get the next ones."""
        flat = np.ascontiguousarray(names, np.int64).reshape(-1)
        out, first = np.empty(len(flat), np.int32), 0
        while True:
            done, self._count = _number(
                flat[first:], self._slots, self._known, self._count, out[first:]
            )
            first += done
            if first == len(flat):
                return out.reshape(names.shape)
            self._reserve(4 * len(self._known))
