"""Write an HDF5 file without ever letting the library see a write fail.

After a failed write, as on a full disk, HDF5 cannot close the file and later crashes the process.
So it writes through an object of ours, which holds the error back until the file is closed.
"""

import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Array


class _ForgivingFile(io.FileIO):
    """From its first `error` on, this keeps writes in memory, where reads still find them."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, content, done = self.tell(), memoryview(data).cast("B"), 0
        try:
            while not self.error and done < len(content):
                done += os.pwrite(self.fileno(), content[done:], start + done)
        except OSError as error:
            # Its traceback would keep a view of the library's buffer alive after that is freed.
            self.error = error.with_traceback(None)
        if self.error:
            self._unwritten.append((start, bytes(content)))
        self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        view[:] = os.pread(self.fileno(), len(view), start).ljust(len(view), b"\0")
        for place, content in self._unwritten:
            low, high = max(start, place), min(start + len(view), place + len(content))
            if low < high:
                view[low - start : high - start] = content[low - place : high - place]
        self.seek(start + len(view))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def add_dataset(
    path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype, pieces: Iterable[Array]
) -> None:
    """Add an array, given by stretches of rows, to a file that is made if need be."""
    import h5py

    mode = "r+" if path.exists() else "w"
    with _ForgivingFile(path, "r+" if mode == "r+" else "w+") as file:
        with h5py.File(file, mode) as store:
            dataset, done = store.create_dataset(name, shape, dtype), 0
            for piece in pieces:
                if file.error:
                    break
                dataset[done : done + len(piece)] = piece
                done += len(piece)
        if file.error:
            raise file.error
