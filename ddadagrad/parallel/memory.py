"""How much memory a rank may use, and how much it has used."""

import math
import os
import re
import resource
import socket
import sys
from collections import Counter
from pathlib import Path

from ddadagrad.errors import InputError
from ddadagrad.parallel.team import Team

# Where each version of control groups keeps a limit, by its controller in /proc/self/cgroup.
_GROUP_LIMITS = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}
# Beyond this, a rank's 31-bit indices could overflow.
_ADDRESSABLE = 64 * 2**30


def _text(path: Path | str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _status_bytes(name: str) -> int | None:
    found = re.search(rf"^{name}:\s*(\d+)", _text("/proc/self/status"), re.MULTILINE)
    return 1024 * int(found[1]) if found else None


def _shared_memory() -> float:
    """Return the host's memory, or the lowest limit of our control group and its parents."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    groups = dict(re.findall(r"^\d+:([^:]*):/(.*)", _text("/proc/self/cgroup"), re.MULTILINE))
    for controller, (root, name) in _GROUP_LIMITS.items():
        own = Path(next((g for names, g in groups.items() if controller in names.split(",")), ""))
        texts = (_text(Path(root, group, name)).strip() for group in (own, *own.parents))
        limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


def _own_memory() -> float:
    """Return what `ulimit -v` and `ulimit -d` still leave to this process."""
    left = [math.inf]
    for kind, name in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(max(limit - (_status_bytes(name) or 0), 0))
    return min(left)


def host_memory() -> float:
    """Return the bytes that this process could use if it were alone."""
    return min(_shared_memory(), _own_memory())


def memory_per_rank(team: Team) -> float:
    """Return the least memory that a rank has, if each host's is shared evenly."""
    hosts = team.allgather((socket.gethostname(), _shared_memory(), _own_memory()))
    ranks_on = Counter(name for name, _, _ in hosts)
    return min(min(shared / ranks_on[name], own) for name, shared, own in hosts)


def require_memory(needed: float, available: float, what: str) -> None:
    """Refuse a size that cannot fit, before anything is allocated for it."""
    available = min(available, _ADDRESSABLE)
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 2**30:.3g} GiB on a rank, which can use "
            f"{available / 2**30:.3g} GiB. Choose a smaller size, or use more hosts"
        )


def peak_memory(team: Team) -> int:
    """Return the largest rank's peak resident memory, in bytes."""
    peak = _status_bytes("VmHWM")
    if peak is None:  # only now, since it counts the parent's memory at the time of the fork
        unit = 1 if sys.platform == "darwin" else 1024
        peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(team.allgather(peak))
