"""One exchange with neighbouring ranks, prepared once: pack, send and receive, and unpack."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import DTypeLike

from ddadagrad.arrays import Array, Index, Vector, as_index
from ddadagrad.jit import kernel
from ddadagrad.parallel.team import Channel, Team

# How a value that arrives meets the one in its place. None overwrites it.
Operation = np.ufunc | None
_COPY, _ADD, _MAXIMUM, _MINIMUM = range(4)
_CODES: dict[Operation, int] = {
    None: _COPY,
    np.add: _ADD,
    np.maximum: _MAXIMUM,
    np.minimum: _MINIMUM,
}


@kernel
def _pack(vector: Vector, places: Index, buffer: Array, column: int) -> None:
    for k in range(len(places)):
        buffer[k, column] = vector[places[k]]


@kernel
def _unpack(vector: Vector, places: Index, buffer: Array, column: int, code: int) -> None:
    for k in range(len(places)):
        place, value = places[k], buffer[k, column]
        if code == _ADD:
            value += vector[place]
        elif code == _MAXIMUM:
            value = np.maximum(value, vector[place])
        elif code == _MINIMUM:
            value = np.minimum(value, vector[place])
        vector[place] = value


class Halo:
    """Sends some values of a fixed number of vectors, in one message to each neighbour.

    `sent` and `received` list items by the neighbour's rank, and that neighbour's lists have the
    same lengths. An item is `width` consecutive values of a flattened vector. Values that arrive
    for the same place are applied in the order of `received`, so a sum repeats exactly.
    """

    def __init__(
        self,
        team: Team,
        sent: Mapping[int, Array],
        received: Mapping[int, Array],
        *,
        width: int = 1,
        vectors: int = 1,
        dtype: DTypeLike = float,
    ) -> None:
        self._sources, self._outgoing, outgoing = _buffered(sent, width, vectors, dtype)
        self._targets, self._incoming, incoming = _buffered(received, width, vectors, dtype)
        self._channel = Channel(team, outgoing, incoming)
        # Other types are exchanged only in setting up, which would not repay their compilation.
        self._compiled = np.dtype(dtype) == float

    def exchange(self, vectors: Sequence[Array], operations: Sequence[Operation]) -> None:
        """Send from the vectors, and apply what arrives to them, each with its operation."""
        for column, vector in enumerate(vectors):
            if self._compiled and vector.ndim == 1:
                _pack(vector, self._sources, self._outgoing, column)
            else:
                self._outgoing[:, column] = vector.take(self._sources)
        self._channel.swap()
        for column, vector in enumerate(vectors):
            operation = operations[column]
            if self._compiled and vector.ndim == 1:
                _unpack(vector, self._targets, self._incoming, column, _CODES[operation])
            elif operation is None:
                vector.put(self._targets, self._incoming[:, column])
            else:
                places = np.unravel_index(self._targets, vector.shape)
                operation.at(vector, places, self._incoming[:, column])


def _buffered(
    lists: Mapping[int, Array], width: int, vectors: int, dtype: DTypeLike
) -> tuple[Index, Array, dict[int, Array]]:
    """Return all lists' places, a buffer with a row for each, and each neighbour's part of it."""
    places = np.concatenate([np.empty(0, int), *lists.values()])
    if width > 1:
        places = (places[:, None] * width + np.arange(width)).ravel()
    buffer, messages, first = np.empty((len(places), vectors), dtype), {}, 0
    for rank, items in lists.items():
        messages[rank] = buffer[first : first + width * len(items)]
        first += width * len(items)
    return as_index(places), buffer, messages
