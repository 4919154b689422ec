"""How much memory a rank may use, and how much it has used."""

import math
import os
import re
import resource
import sys
from pathlib import Path

import numpy as np

from ddadagrad.errors import InputError
from ddadagrad.parallel.team import Team

# The folder and the file in which control groups keep a memory limit, by the controller's name in
# /proc/self/cgroup. That name is empty in version 2, and "memory" in version 1.
_GROUP_LIMITS = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}
# Bounds the bytes that one rank may plan to use, however large its host. In a larger share of a
# problem, the rank's 31-bit indices could overflow.
_ADDRESSABLE = 64 * 2**30


def _text(path: Path | str) -> str:
    """Read a system file, or return nothing where the system does not have it."""
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _status_bytes(name: str) -> int | None:
    """Return one of the sizes that Linux keeps for this process, or None on other systems."""
    found = re.search(rf"^{name}:\s*(\d+)", _text("/proc/self/status"), re.MULTILINE)
    return 1024 * int(found[1]) if found else None


def _host_limit() -> float:
    """Return the host's memory, or the lowest limit of our control group and its parents."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    groups = dict(re.findall(r"^\d+:([^:]*):/(.*)", _text("/proc/self/cgroup"), re.MULTILINE))
    for controller, (root, name) in _GROUP_LIMITS.items():
        paths = [path for names, path in groups.items() if controller in names.split(",")]
        own_group = Path(paths[0] if paths else "")
        for group in own_group, *own_group.parents:
            limit = _text(Path(root, group, name)).strip()
            if limit.isdigit():
                limits.append(int(limit))
    return min(limits)


def _process_limit() -> float:
    """Return what `ulimit -v` and `ulimit -d` still leave to this process."""
    left = math.inf
    for kind, name in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            used = _status_bytes(name) or 0
            left = min(left, max(limit - used, 0))
    return left


def host_memory() -> float:
    """Return the bytes that this process could use if it were alone on its host."""
    return min(_host_limit(), _process_limit())


def memory_per_rank(team: Team) -> float:
    """Return the bytes that every rank can count on, if each host's are shared evenly.

    Collective, with the same answer on all ranks.
    """
    own = min(_host_limit() / team.ranks_on_host(), _process_limit())
    return float(team.reduce(np.array([own]), np.minimum)[0])


def require_memory(needed: float, available: float, what: str) -> None:
    """Refuse `what` before it is allocated, if it needs more bytes than a rank has available."""
    available = min(available, _ADDRESSABLE)
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 2**30:.3g} GiB on a rank, which can use "
            f"{available / 2**30:.3g} GiB. Choose a smaller size, or use more hosts"
        )


def peak_memory(team: Team) -> int:
    """Return the largest rank's peak resident memory, in bytes. Collective."""
    peak = _status_bytes("VmHWM")
    if peak is None:
        # This is only the fallback, since it counts the parent's memory at the time of the fork.
        unit = 1 if sys.platform == "darwin" else 1024
        peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return team.largest(peak)
