"""Start-up under an MPI launcher: find the ranks, limit their threads, and abort together."""

import functools
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ddadagrad.errors import InputError

# The variables in which launchers give the number of ranks, and each process's rank. The first that
# is set counts.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE")
# Some launchers give only the number of ranks on this host, as MPICH's does with -pmi-port.
_LOCAL_SIZE_VARIABLES = ("MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
_RANK_VARIABLES = (
    "OMPI_COMM_WORLD_RANK",
    "MV2_COMM_WORLD_RANK",
    "PMI_RANK",
    "PMI_ID",
    "PMIX_RANK",
    "PALS_RANKID",
)
OPEN_MPI_ADVICE = (
    "Open MPI kills the ranks about a second after SIGTERM or Ctrl-C, often before a checkpoint is "
    "whole. To pause a run, send SIGUSR1 to mpiexec"
)
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The job's exit code when a rank fails. It is EX_SOFTWARE, an internal error, in sysexits.h.
_INTERNAL_ERROR = 70


def _first_number(names: tuple[str, ...]) -> tuple[str, int] | None:
    """Return the name and value of the first of some environment variables that is a number."""
    for name in names:
        if os.environ.get(name, "").isdigit():
            return name, int(os.environ[name])
    return None


def is_alone_by_choice() -> bool:
    """Say whether the user has set DDADAGRAD_SERIAL, to have the launcher ignored."""
    return os.environ.get("DDADAGRAD_SERIAL", "") not in ("", "0")


def launcher_rank() -> int:
    """Return this process's rank as the launcher tells it, without starting MPI."""
    found = _first_number((*_RANK_VARIABLES, "SLURM_PROCID"))
    return found[1] if found and not is_alone_by_choice() else 0


def _threads_are_chosen() -> bool:
    return any(name in os.environ for name in THREAD_VARIABLES)


def limit_threads() -> None:
    """Ask for one BLAS thread, unless the user has chosen a number.

    The ranks already fill the cores. Libraries read the setting when they load, so this works only
    before NumPy is imported.
    """
    if not _threads_are_chosen():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


@functools.cache
def limit_running_threads() -> None:
    """Do as `limit_threads` does for libraries that are loaded already, as in a user's script."""
    if not _threads_are_chosen():
        from threadpoolctl import threadpool_limits

        limit_threads()
        threadpool_limits(1)
        if "torch" in sys.modules:
            sys.modules["torch"].set_num_threads(1)


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Use one BLAS thread within a block, unless the user has chosen a number.

    Once woken, BLAS's other threads spin for a while, which slows the kernels that follow.
    """
    if _threads_are_chosen():
        yield
        return
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def _size_of_job() -> tuple[str, int] | None:
    """Return the launcher's variable for the number of ranks, and its value, if there is one."""
    size = _first_number(_SIZE_VARIABLES)
    if size or _first_number(_LOCAL_SIZE_VARIABLES):
        return size
    # This comes last, since an mpiexec inside a SLURM step inherits it.
    return _first_number(("SLURM_STEP_NUM_TASKS",))


def was_launched() -> bool:
    """Say whether the environment shows a launcher that may have started several ranks."""
    if size := _size_of_job():
        return size[1] > 1
    return _first_number(_RANK_VARIABLES) is not None


def _evidence_of_other_ranks() -> tuple[str, int] | None:
    """Return a launcher's variable and its value, if they prove that there are several ranks."""
    size = _size_of_job()
    count = size or _first_number(_LOCAL_SIZE_VARIABLES)
    if count and count[1] > 1:
        return count
    rank = _first_number(_RANK_VARIABLES)
    return rank if not size and rank and rank[1] > 0 else None


def world() -> Any:
    """Return MPI's world communicator, or None for a process that was started alone.

    Under a launcher the first call starts MPI, so all ranks must make it.
    """
    if is_alone_by_choice():
        return None
    if not was_launched() and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "started by an MPI launcher, but mpi4py finds no MPI library "
            f"({str(error).splitlines()[0]}). Load your site's MPI, or install the 'mpich' extra"
        ) from None
    # Under the launcher of another MPI library, every process becomes a world of its own.
    if MPI.COMM_WORLD.Get_size() == 1 and (evidence := _evidence_of_other_ranks()):
        variable, value = evidence
        library = " ".join(MPI.Get_library_version().splitlines()[0].split())
        raise InputError(
            f"the launcher set {variable}={value}, but MPI sees this process as rank 0 of 1, "
            f"so each process would solve the whole problem. mpi4py uses '{library}': start "
            "the job with that library's own mpiexec, or under SLURM with 'srun --mpi=pmi2' "
            "(MPICH) or 'srun --mpi=pmix' (Open MPI). If this process is meant to run alone, "
            "as in an interactive 'srun' shell, set DDADAGRAD_SERIAL=1"
        )
    return MPI.COMM_WORLD


@contextmanager
def abort_on_error(comm: Any) -> Iterator[None]:
    """Abort the whole job if this rank fails, since the others would wait for it for ever.

    An InputError passes through, because all ranks raise it together. `comm` is an mpi4py
    communicator, or None for a process that runs alone.
    """
    try:
        yield
    except InputError:
        raise
    except Exception:
        if comm is None or comm.Get_size() == 1:
            raise
        report = f"ddadagrad: rank {comm.Get_rank()} failed:\n{traceback.format_exc()}"
        print(report, file=sys.stderr, flush=True)
        comm.Abort(_INTERNAL_ERROR)


def mark_as_paused() -> None:
    """Create the file that DDADAGRAD_PAUSE_FILE names, which tells a batch script to requeue.

    The exit code cannot be relied on for that. Once one rank has exited with a code other than 0,
    the launcher may kill the rest, and report their signal. So every rank calls this itself.
    """
    if name := os.environ.get("DDADAGRAD_PAUSE_FILE"):
        try:
            Path(name).touch()
        except OSError as error:
            print(f"ddadagrad: cannot create {name}: {error.strerror}", file=sys.stderr, flush=True)
