"""`ddadagrad doctor`: what is installed and launched, what is wrong, and how to mend it."""

import importlib.metadata
import importlib.util
import json
import os
import re
import shutil
import socket
import subprocess
import sys
from argparse import Namespace
from collections import Counter
from typing import Any

from ddadagrad import __version__
from ddadagrad.errors import InputError
from ddadagrad.parallel.launch import OPEN_MPI_ADVICE, THREAD_VARIABLES, launcher_rank, world

_EXTRAS = {"mpich": "mpich", "petsc": "petsc4py", "torch": "torch"}
_PROBE = (
    "from mpi4py import MPI; "
    "print(MPI.COMM_WORLD.size, ' '.join(MPI.Get_library_version().splitlines()[0].split()))"
)
_MUMPS_PROBE = (
    "from mpi4py import MPI; "
    "from ddadagrad.direct.petsc import Team, obstacle_to_mumps; "
    "print(obstacle_to_mumps(Team()) or '')"
)
_NO_MPI = "load your site's MPI module, or on a laptop install the 'mpich' extra"


def _version(distribution: str) -> str | None:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return None


def _probe(*launcher: str, script: str = _PROBE) -> tuple[list[str], str]:
    """Start MPI in other processes, since a failed start can end the one that tries.

    Return what they print, and what they or the launcher complain of.
    """
    try:
        command = [*launcher, sys.executable, "-c", script]
        done = subprocess.run(command, capture_output=True, text=True, timeout=30, input="")
    except (OSError, subprocess.TimeoutExpired) as error:
        return [], str(error)
    if done.returncode:
        return [], " ".join(re.sub(r"-{5,}", "", done.stderr + done.stdout).split())[:900]
    return done.stdout.replace("\0", "").splitlines(), ""


def _alone(report: dict[str, Any], problems: list[str]) -> None:
    answers, _ = _probe()
    report["mpi_library"] = answers[0].partition(" ")[2] if answers else None
    if not answers:
        problems.append(f"MPI cannot start, so only one rank can run: {_NO_MPI}")
    elif report["launcher"] is None:
        problems.append("no mpiexec is on PATH: activate the environment or module that has it")
    elif "SLURM_JOB_ID" not in os.environ:  # there, the test would become a job step
        answers, complaint = _probe(report["launcher"], "-n", "2")
        if not "".join(answers).startswith("2"):
            mend = (
                f"it says: {complaint}"
                if complaint
                else "put that library's own mpiexec first on PATH"
            )
            problems.append(
                f"{report['launcher']} does not start 2 ranks of {report['mpi_library']}: {mend}"
            )


def _together(comm: Any, report: dict[str, Any], problems: list[str]) -> None:
    from mpi4py import MPI

    report["mpi_library"] = " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0")
    cores = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    everyone = comm.allgather((socket.gethostname(), set(cores), __version__))
    report["ranks_by_host"] = dict(Counter(host for host, _, _ in everyone))
    for host, ranks in report["ranks_by_host"].items():
        count = len(set().union(*(usable for name, usable, _ in everyone if name == host)))
        if ranks > count:
            problems.append(
                f"{host} has {ranks} ranks on {count} core(s), which is slow: use fewer"
            )
    if len({version for _, _, version in everyone}) > 1:
        problems.append("the hosts have different releases of ddadagrad: install one on all")


def _mumps(comm: Any) -> str:
    """Say whether MUMPS can run. Its lack is no problem, since the built-in solver stands in."""
    from ddadagrad.direct.petsc import INSTALL_MUMPS, NOT_INSTALLED, obstacle_to_mumps
    from ddadagrad.parallel.team import Team

    obstacle: str | None = NOT_INSTALLED
    if comm is not None:
        obstacle = obstacle_to_mumps(Team(comm))
    elif importlib.util.find_spec("petsc4py"):
        answers, complaint = _probe(script=_MUMPS_PROBE)
        obstacle = answers[-1] if answers else f"PETSc cannot start ({complaint})"
    return f"no: {obstacle}. This installs it: {INSTALL_MUMPS}" if obstacle else "available"


def run(arguments: Namespace) -> int:
    """Print the report; return 1 if something is wrong."""
    from ddadagrad.jit import cache_folder

    threads = {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}
    in_step = "SLURM_STEP_NUM_TASKS" in os.environ
    report: dict[str, Any] = {
        "ddadagrad": __version__,
        "python": sys.version.split()[0],
        "mpi_library": None,
        "launcher": "srun" if in_step else shutil.which("mpiexec"),
        "ranks_by_host": {socket.gethostname(): 1},
        "threads": threads or "1 a rank",
        "extras": {extra: _version(name) for extra, name in _EXTRAS.items()},
        "mumps": None,
        "kernel_cache": str(cache_folder()),
    }
    problems: list[str] = []
    try:
        comm = world()
        if comm is None:
            _alone(report, problems)
        else:
            _together(comm, report, problems)
        report["mumps"] = _mumps(comm)
    except InputError as error:
        problems.append(str(error))
    if sum(report["ranks_by_host"].values()) > 1 and set(threads.values()) - {"1"}:
        problems.append(f"each rank starts several threads: unset {', '.join(threads)}")
    if "Open MPI" in (report["mpi_library"] or ""):
        report["note"] = OPEN_MPI_ADVICE
    if launcher_rank() == 0:
        print(
            json.dumps(report | {"problems": problems})
            if arguments.json
            else _text(report, problems)
        )
    return 1 if problems else 0


def _text(report: dict[str, Any], problems: list[str]) -> str:
    lines = []
    for name, value in report.items():
        if isinstance(value, dict):
            value = ", ".join(f"{key}: {each or 'not installed'}" for key, each in value.items())
        label = name.replace("_", " ").replace("mpi", "MPI").replace("mumps", "MUMPS")
        lines.append(f"{label:<14} {value or 'none'}")
    return "\n".join(
        [*lines, *(f"PROBLEM: {each}" for each in problems or ())]
        + ["No problem found."] * (not problems)
    )
