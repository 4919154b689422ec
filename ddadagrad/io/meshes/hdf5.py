"""Open HDF5 files, which hold MED, CGNS, XDMF's numbers and newer Exodus files."""

import functools
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.text import note_file
from ddadagrad.parallel.memory import host_memory, require_memory

SIGNATURE = b"\x89HDF"
_WALK = """
import resource, sys, h5py
seconds = int(sys.argv[2]) + round(resource.getrusage(resource.RUSAGE_SELF).ru_utime)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
with h5py.File(sys.argv[1], "r", locking=False) as file:
    def look(_, item):
        for name in item.attrs:
            try:
                item.attrs[name]
            except (OSError, TypeError):
                pass
    look("", file)
    file.visititems(look)
"""


@functools.lru_cache(8)
def _can_be_walked(path: Path, size: int, modified: int) -> bool:
    command = [sys.executable, "-c", _WALK, str(path), str(2 + size // 2**21)]
    return subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL).returncode >= 0


def require_sound(path: Path) -> None:
    """Damage can make the library crash or loop for ever, so another process looks first."""
    if not _can_be_walked(path, path.stat().st_size, path.stat().st_mtime_ns):
        raise InputError(f"{path.name} is a damaged HDF5 file")


def opened(path: Path) -> Any:
    """Open for reading, without a lock: network disks lack them."""
    import h5py

    if not path.is_file():
        raise InputError(f"it needs {path}, which is not a file")
    note_file(path)
    require_sound(path)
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
