"""Start PETSc for the sake of its MUMPS, or say what stands in the way.

Importing this file imports nothing of PETSc's. Only `obstacle_to_mumps` does.
"""

import ctypes
import functools
import importlib.machinery
import importlib.util
import os
import sys
from typing import Any

import numpy as np

from ddadagrad.errors import InputError
from ddadagrad.parallel.team import Team

INSTALL_MUMPS = "conda install -c conda-forge petsc4py mpi4py"
NOT_INSTALLED = "petsc4py is not installed"
# PETSc gets these in place of the command line, which is ours. Its signal handler would abort a run
# that has been asked to stop at a checkpoint.
_ARGUMENTS = ("ddadagrad", "-no_signal_handler")


@functools.cache
def petsc_library() -> ctypes.CDLL:
    """Open petsc4py's extension without starting PETSc. It leads to PETSc's and MPI's functions."""
    if module := sys.modules.get("petsc4py.PETSc"):
        return ctypes.CDLL(module.__file__)
    from petsc4py.lib import getPathArchPETSc

    folder = os.path.join(*getPathArchPETSc())
    found = importlib.machinery.PathFinder.find_spec("petsc4py.PETSc", [folder])
    if found is None:
        raise ImportError(f"{folder} has no extension for this Python")
    return ctypes.CDLL(found.origin)


def _address_of_mpi(library: ctypes.CDLL) -> int | None:
    function = getattr(library, "MPI_Init", None)
    return function and ctypes.cast(function, ctypes.c_void_p).value


def _obstacle_to_starting() -> str | None:
    """A PETSc on another MPI would crash on our communicators, so it must not even start."""
    if importlib.util.find_spec("petsc4py") is None:
        return NOT_INSTALLED
    try:
        library = petsc_library()
    except (ImportError, OSError) as error:
        return f"petsc4py cannot be loaded ({error})"
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and _address_of_mpi(library) != _address_of_mpi(ctypes.CDLL(mpi.__file__)):
        return "PETSc is not built on the MPI library that mpi4py uses"
    return None


def _obstacle_in_build(petsc: Any) -> str | None:
    """Indices of either width will do."""
    if np.dtype(petsc.ScalarType) != np.float64:
        return f"PETSc is built for {np.dtype(petsc.ScalarType)}, and not for float64"
    if not petsc.Sys.hasExternalPackage("mumps"):
        return "PETSc is built without MUMPS"
    return None


def _is_started() -> bool:
    module = sys.modules.get("petsc4py.PETSc")
    return bool(module and module.Sys.isInitialized())


def _start(*, together: bool) -> None:
    """PETSc starts collectively, so its world is this rank alone unless all ranks are here."""
    import petsc4py

    mpi = sys.modules.get("mpi4py.MPI")
    petsc4py.init(list(_ARGUMENTS), comm=mpi.COMM_SELF if mpi and not together else None)


def obstacle_to_mumps(team: Team) -> str | None:
    """Start PETSc if need be, and return None if all ranks can use MUMPS, or else the reason.

    This is collective, with the same answer on all ranks.
    """
    obstacle = _obstacle_to_starting()
    blocked, started = team.sum(obstacle is not None, _is_started())
    if not blocked:
        if not _is_started():
            mpi = sys.modules.get("mpi4py.MPI")
            _start(together=not started and (not mpi or team.size == mpi.COMM_WORLD.size))
        obstacle = _obstacle_in_build(started_petsc())
        (blocked,) = team.sum(obstacle is not None)
    return next(filter(None, team.allgather(obstacle))) if blocked else None


def require_mumps(team: Team) -> None:
    """Refuse on all ranks, unless all can use MUMPS."""
    if obstacle := obstacle_to_mumps(team):
        raise InputError(
            f"direct_solver = 'mumps' needs PETSc with MUMPS, but {obstacle}. "
            f"This installs it: {INSTALL_MUMPS}"
        )


def started_petsc() -> Any:
    """Return the module petsc4py.PETSc, once `obstacle_to_mumps` has started it."""
    return sys.modules["petsc4py.PETSc"]
