"""How much memory a rank may use, and how much it has used."""

import os
import resource
import socket
import sys
from collections import Counter
from pathlib import Path

from ddadagrad.errors import InputError
from ddadagrad.parallel.team import Team

_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Beyond this, a rank's 31-bit indices could overflow.
_ADDRESSABLE = 64 * 2**30


def host_memory() -> float:
    """Return this host's memory in bytes, or its container's limit if that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in _GROUP_LIMITS:
        if os.access(name, os.R_OK) and (text := Path(name).read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def memory_per_rank(team: Team) -> float:
    """Return the least memory that a rank has, if each host's is shared evenly."""
    hosts = team.allgather((socket.gethostname(), host_memory()))
    ranks_on = Counter(name for name, _ in hosts)
    return min(memory / ranks_on[name] for name, memory in hosts)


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
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's memory at the time of the fork
        peak = 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    else:
        unit = 1 if sys.platform == "darwin" else 1024
        peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(team.allgather(peak))
