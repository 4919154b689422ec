"""Read the numbers of a section of a file in turn, whether it is text or binary."""

import warnings
from typing import Any, Literal, Protocol

import numpy as np

from ddadagrad.arrays import Array, allocate
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.decimals import scan_decimals
from ddadagrad.jit import kernel

ByteOrder = Literal["<", ">"]


@kernel
def _whole_numbers(text: Array, out: Array) -> int:
    """Return how many there are, or -1 if the text holds anything else."""
    count = value = digits = 0
    negative = False
    for at in range(len(text) + 1):
        letter: Any = np.int64(text[at] if at < len(text) else 32)
        if 48 <= letter <= 57 and digits < 18:
            value, digits = 10 * value + letter - 48, digits + 1
        elif letter == 45 and not (digits or negative):
            negative = True
        elif letter > 32 or (negative and not digits):
            return -1
        elif digits:
            out[count] = -value if negative else value
            count, value, digits, negative = count + 1, 0, 0, False
    return count


def numbers_in(text: bytes | memoryview) -> Array:
    """Return the numbers between white space: as integers if all are such, which is far quicker."""
    letters, whole = np.frombuffer(text, np.uint8), allocate(len(text) // 2 + 1, np.int64)
    if (count := _whole_numbers(letters, whole)) >= 0:
        return whole[:count]
    # A file with more words than this that are not plain decimals goes to NumPy as a whole.
    values, others = whole.view(float), np.empty((len(text) // 400 + 1, 3), np.int64)
    count, other_count = scan_decimals(letters, values, others)
    if count < 0:
        return _by_numpy(text)
    if other_count:
        places, starts, ends = others[:other_count].T.tolist()
        rest = _by_numpy(b" ".join(text[a:b] for a, b in zip(starts, ends, strict=True)))
        if len(rest) != other_count:  # NumPy splits words such as 1-2
            return _by_numpy(text)
        values[places] = rest
    return values[:count]


def _by_numpy(text: bytes | memoryview) -> Array:
    try:
        with warnings.catch_warnings(action="error"):
            return np.fromstring(bytes(text).replace(b"D", b"e").replace(b"d", b"e"), sep=" ")
    except (ValueError, DeprecationWarning):
        for word in bytes(text).split():
            try:
                float(word.lower().replace(b"d", b"e"))
            except ValueError:
                raise InputError(f"{word[:20].decode('latin-1')!r} is not a number") from None
        raise InputError("it holds text where numbers belong") from None


class Numbers(Protocol):
    """A cursor over a section."""

    def take(self, code: str, count: int) -> Array:
        """Return the next numbers. The code is NumPy's, for their binary form."""

    def finished(self) -> bool:
        """Say whether nothing is left."""

    def integers(self, code: str, count: int) -> list[int]:
        """Return the next few, which must be whole."""
        return self.take(code, count).tolist()


def _ended() -> InputError:
    return InputError("it holds fewer numbers than its counts say, so it is cut short or damaged")


def as_integers(values: Array) -> Array:
    """Convert numbers that must be whole."""
    if values.dtype.kind == "f" and not ((abs(values) < 2**53) & (values == values.round())).all():
        raise InputError("it holds a fraction where a count or a node's number belongs")
    return values.astype(np.int64, copy=False)


class TextNumbers(Numbers):
    """Numbers between white space."""

    def __init__(self, text: bytes | memoryview) -> None:
        self.values, self.position = numbers_in(text), 0

    def take(self, code: str, count: int) -> Array:
        """Return the next numbers."""
        if not 0 <= count <= len(self.values) - self.position:
            raise _ended()
        self.position += count
        values = self.values[self.position - count : self.position]
        return values.astype(float, copy=False) if code[0] == "f" else as_integers(values)

    def finished(self) -> bool:
        """Say whether nothing is left."""
        return self.position == len(self.values)


class BinaryNumbers(Numbers):
    """Numbers in either order of bytes."""

    def __init__(self, content: bytes | memoryview, order: ByteOrder) -> None:
        self.content, self.order, self.position = content, order, 0

    def records(self, dtype: np.dtype, count: int) -> Array:
        """Return the next records."""
        if not 0 <= count * dtype.itemsize <= len(self.content) - self.position:
            raise _ended()
        first, self.position = self.position, self.position + count * dtype.itemsize
        return np.frombuffer(self.content, dtype.newbyteorder(self.order), count, first)

    def take(self, code: str, count: int) -> Array:
        """Return the next numbers."""
        return self.records(np.dtype(code), count).astype(float if code[0] == "f" else np.int64)

    def finished(self) -> bool:
        """Say whether only white space is left."""
        rest = self.content[self.position :]
        return len(rest) < 8 and not bytes(rest).strip()


def numbers_by_line(text: bytes) -> tuple[Array, Array]:
    """Return the numbers, and where those of each line that has any end."""
    letters, values = np.frombuffer(b"\n" + text + b"\n", np.uint8), numbers_in(text)
    inked = letters > 32
    starts = np.flatnonzero(inked[1:] & ~inked[:-1])
    if len(values) != len(starts):
        raise InputError("it holds text where numbers belong")
    ends = np.unique(np.searchsorted(starts, np.flatnonzero(letters == 10)))
    return values, ends[ends > 0]
