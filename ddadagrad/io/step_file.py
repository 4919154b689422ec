"""A file of arrays that only grows, so that a crash cannot harm those already in it.

Each record is a length of 8 bytes, little-endian; a SHA-256 of 32; and an .npy of that length.
"""

import hashlib
import io
import os
import struct
from typing import IO

import numpy as np

from ddadagrad.arrays import Array

_HEADER = struct.Struct("<Q32s")


def append_record(file: IO[bytes], array: Array) -> None:
    """Add an array at the end."""
    stream = io.BytesIO()
    np.save(stream, array, allow_pickle=False)
    content = stream.getbuffer()
    file.seek(0, os.SEEK_END)
    file.write(_HEADER.pack(len(content), hashlib.sha256(content).digest()))
    file.write(content)
    file.flush()


def read_record(file: IO[bytes], position: int) -> tuple[Array, int]:
    """Return the array at a position, and the next one's position. Damage raises ValueError."""
    room = file.seek(0, os.SEEK_END) - position - _HEADER.size
    if room < 0:
        raise ValueError("it is cut short")
    file.seek(position)
    length, digest = _HEADER.unpack(file.read(_HEADER.size))
    content = file.read(min(length, room))
    if len(content) != length or hashlib.sha256(content).digest() != digest:
        raise ValueError("it is cut short or altered, and fails its checksum")
    return np.load(io.BytesIO(content)), position + _HEADER.size + length
