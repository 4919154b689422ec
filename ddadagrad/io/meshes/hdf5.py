"""Open HDF5 files, which hold MED, CGNS, XDMF's numbers and newer Exodus files."""

from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.parallel.memory import host_memory, require_memory

SIGNATURE = b"\x89HDF"


def opened(path: Path) -> Any:
    """Open for reading, without a lock: network disks lack them."""
    import h5py

    if not path.is_file():
        raise InputError(f"it needs {path}, which is not a file")
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        raise InputError(
            f"{path.name} is not a whole HDF5 file, so it is cut short or damaged"
        ) from None


def values(dataset: Any) -> Array:
    """Read a dataset. A damaged one may claim any size."""
    size = float(dataset.size) * dataset.dtype.itemsize
    if size > 2000 * dataset.file.id.get_filesize():
        raise InputError(f"its {dataset.name} claims more numbers than the file can hold")
    require_memory(size, host_memory(), dataset.name)
    return np.asarray(dataset[()])


def text(letters: Any) -> str:
    """Decode a name of fixed width."""
    return np.asarray(letters).tobytes().partition(b"\0")[0].decode(errors="replace").strip()
