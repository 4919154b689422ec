"""Open HDF5 files, which hold MED, CGNS, XDMF's numbers and newer Exodus files."""

import functools
import signal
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
# The timer starts anew at each object, since a sound file may have any number of them. Its signal
# ends the process, even within the library.
_WALK = """
import resource, signal, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import h5py
print("ready", flush=True)
signal.signal(signal.SIGPROF, signal.SIG_DFL)
def allow_time():
    signal.setitimer(signal.ITIMER_PROF, float(sys.argv[2]))
def look(_, item):
    allow_time()
    for name in item.attrs:
        try:
            item.attrs[name]
        except (OSError, TypeError):
            pass
allow_time()
with h5py.File(sys.argv[1], "r", locking=False) as file:
    look("", file)
    file.visititems(look)
"""
_SECONDS_AN_OBJECT = 2.0


@functools.lru_cache(8)
def _fault_in_walking(path: Path, size: int, modified: int) -> str | None:
    command = [sys.executable, "-c", _WALK, str(path), str(_SECONDS_AN_OBJECT + size // 2**21)]
    done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
    # A process that dies before it opens the file tells nothing about it.
    if done.returncode >= 0 or b"ready" not in done.stdout:
        return None
    if done.returncode == -signal.SIGKILL:
        raise MemoryError("the system killed the process that looks through the file")
    if done.returncode == -signal.SIGPROF:
        return "the library does not return from it"
    return f"the library crashes on it ({signal.strsignal(-done.returncode)})"


def require_sound(path: Path) -> None:
    """Damage can make the library crash or loop for ever, so another process looks first."""
    if fault := _fault_in_walking(path, path.stat().st_size, path.stat().st_mtime_ns):
        raise InputError(f"{path.name} is a damaged HDF5 file: {fault}")


def opened(path: Path) -> Any:
    """Open for reading, without a lock: network disks lack them."""
    import h5py

    if not path.is_file():
        raise InputError(f"it needs {path}, which is not a file")
    note_file(path)
    require_sound(path)
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if error.errno or "alloc" in str(error):  # the system's fault, and not the file's
            raise
        raise InputError(
            f"{path.name} is not a whole HDF5 file, so it is cut short or damaged ({error})"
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
