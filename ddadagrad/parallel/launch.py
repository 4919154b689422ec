"""Start-up under a launcher: find the ranks, check them, and end together."""

import functools
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from ddadagrad.errors import InputError

# Innermost launcher first: mpiexec inside a SLURM step sets both kinds.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
_RANK_VARIABLES = (
    "OMPI_COMM_WORLD_RANK",
    "MV2_COMM_WORLD_RANK",
    "PMI_RANK",
    "PMIX_RANK",
    "PALS_RANKID",
)
OPEN_MPI_ADVICE = (
    "Open MPI kills the ranks about a second after SIGTERM or Ctrl-C, often before a checkpoint is "
    "whole. To pause a run, send SIGUSR1 to mpiexec"
)
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _first_number(names: tuple[str, ...]) -> tuple[str, int] | None:
    for name in names:
        if os.environ.get(name, "").isdigit():
            return name, int(os.environ[name])
    return None


def is_alone_by_choice() -> bool:
    """Say whether the user has told us to ignore the launcher."""
    return os.environ.get("DDADAGRAD_SERIAL", "") not in ("", "0")


def launcher_rank() -> int:
    """Return this process's rank as the launcher tells it, without starting MPI."""
    found = _first_number((*_RANK_VARIABLES, "SLURM_PROCID"))
    return found[1] if found and not is_alone_by_choice() else 0


def _threads_are_chosen() -> bool:
    return any(name in os.environ for name in THREAD_VARIABLES)


def limit_threads() -> None:
    """Ask for one BLAS thread, unless the user chose. Call it before NumPy is imported."""
    if not _threads_are_chosen():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


@functools.cache
def limit_running_threads() -> None:
    """Do the same for libraries that are loaded already, as in a user's own script."""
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
    """Use one BLAS thread for a while. Others, once woken, spin and slow what follows."""
    with (
        nullcontext() if _threads_are_chosen() else _thread_pools().limit(limits=1, user_api="blas")
    ):
        yield


def world() -> Any:
    """Return MPI's world communicator, or None for a process that was started alone."""
    if is_alone_by_choice():
        return None
    promised = _first_number(_SIZE_VARIABLES)
    launched = promised[1] > 1 if promised else _first_number(_RANK_VARIABLES) is not None
    if not launched and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "started by an MPI launcher, but mpi4py finds no MPI library "
            f"({str(error).splitlines()[0]}). Load your site's MPI, or install the 'mpich' extra"
        ) from None
    if MPI.COMM_WORLD.Get_size() == 1:
        told = promised if promised and promised[1] > 1 else None
        if promised is None and (rank := _first_number(_RANK_VARIABLES)) and rank[1] > 0:
            told = rank
        if told:
            library = " ".join(MPI.Get_library_version().splitlines()[0].split())
            raise InputError(
                f"the launcher set {told[0]}={told[1]}, but MPI sees this process as rank 0 of 1, "
                f"so each process would solve the whole problem. mpi4py uses '{library}': start "
                "the job with that library's own mpiexec, or under SLURM with 'srun --mpi=pmi2' "
                "(MPICH) or 'srun --mpi=pmix' (Open MPI). If this process is meant to run alone, "
                "as in an interactive 'srun' shell, set DDADAGRAD_SERIAL=1"
            )
    return MPI.COMM_WORLD


@contextmanager
def abort_on_error(comm: Any) -> Iterator[None]:
    """End the whole job if this rank fails alone; the others would wait for it for ever."""
    try:
        yield
    except InputError:
        raise
    except Exception:
        if comm is None or comm.Get_size() == 1:
            raise
        report = f"ddadagrad: rank {comm.Get_rank()} failed:\n{traceback.format_exc()}"
        print(report, file=sys.stderr, flush=True)
        comm.Abort(70)
