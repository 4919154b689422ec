import json
import os

import pytest
from helpers import MPIEXEC, command_line, launch, reported

from ddadagrad.errors import InputError
from ddadagrad.parallel.launch import THREAD_VARIABLES, was_launched, world

NO_MPI = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}


def test_help_doctor_and_one_rank_work_where_mpi_cannot_start():
    assert "--checkpoint" in command_line("solve", "--help", env=NO_MPI).stdout
    doctor = command_line("doctor", env=NO_MPI)
    assert doctor.returncode == 1
    assert "'mpich' extra" in doctor.stdout
    assert reported("solve", "ball", env=NO_MPI)["converged"]


def test_the_doctor_counts_ranks_and_notices_a_foreign_launcher(tmp_path):
    report = json.loads(command_line("doctor", "--json", ranks=2).stdout)
    assert list(report["ranks_by_host"].values()) == [2]
    assert "MPICH" in report["mpi_library"]
    assert command_line("doctor", env={"PATH": os.path.dirname(MPIEXEC)}).returncode == 0
    (tmp_path / "mpiexec").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    (tmp_path / "mpiexec").chmod(0o755)
    assert "does not start 2 ranks" in command_line("doctor", env={"PATH": str(tmp_path)}).stdout


def test_a_script_under_mpi_gets_one_thread_a_rank_unless_the_user_chose():
    program = """
import os, sys
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.pop(name, None)
if sys.argv[1] == "chosen":
    os.environ["OMP_NUM_THREADS"] = "2"
import numpy, threadpoolctl, ddadagrad
before = threadpoolctl.threadpool_info()[0]["num_threads"]
ddadagrad.minimize(lambda x: x, [1.0])
after = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
sys.exit(after != (before if sys.argv[1] == "chosen" else 1))
"""
    assert [launch("-c", program, case, ranks=2).returncode for case in ("chosen", "not")] == [0, 0]


def test_ranks_compile_at_once_into_a_fallback_cache(tmp_path):
    (tmp_path / "file").touch()
    nowhere = str(tmp_path / "file" / "below")
    environment = {"DDADAGRAD_CACHE": nowhere, "XDG_CACHE_HOME": nowhere, "TMPDIR": str(tmp_path)}
    program = """
import sys, numpy as np
from mpi4py import MPI
from ddadagrad.core.box import _slope_sums as sums
for kind in ["f4", "f8", "i8"][:: 1 if MPI.COMM_WORLD.rank else -1]:
    one = np.ones(3, kind)
    assert sums(one, 3 * one, one, 2 * one, 3) == (6, 12)
sys.exit(sum(sums.stats.cache_hits.values()) < int(sys.argv[1]))
"""
    assert launch("-c", program, 0, ranks=2, env=environment).returncode == 0
    assert launch("-c", program, 3, ranks=2, env=environment).returncode == 0
    assert len(list(tmp_path.glob("ddadagrad-*/*/*/*.nbc"))) == 3


def test_a_factorisation_has_one_thread_and_gives_the_others_back(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    script = """
import ddadagrad, threadpoolctl
from ddadagrad.direct.solver import BoxSolver
def threads():
    return max(p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas")
step, seen, before = BoxSolver.step, set(), threads()
BoxSolver.step = lambda *given: (seen.add(threads()), step(*given))[1]
ddadagrad.solve("ball", cells=32)
print(*seen, threads() == before)
"""
    assert launch("-c", script).stdout.split() == ["1", "True"]


@pytest.mark.parametrize(
    ("variables", "refused"),
    [
        ({"PMI_ID": "0", "MPI_LOCALNRANKS": "2"}, "MPI_LOCALNRANKS=2"),
        ({"PMI_ID": "1", "MPI_LOCALNRANKS": "1"}, "PMI_ID=1"),
        ({"PMI_ID": "0", "MPI_LOCALNRANKS": "4", "SLURM_STEP_NUM_TASKS": "1"}, "MPI_LOCALNRANKS=4"),
        ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "2"}, "PALS_LOCAL_SIZE=2"),
        ({"PMI_ID": "0", "MPI_LOCALNRANKS": "1", "SLURM_STEP_NUM_TASKS": "2"}, None),
    ],
)
def test_a_foreign_launcher_that_gives_no_size_is_noticed(monkeypatch, variables, refused):
    from mpi4py import MPI  # started before the variables are set, so it is a world of one

    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert was_launched()
    if refused:
        with pytest.raises(InputError, match=refused):
            world()
    else:
        assert world() is MPI.COMM_WORLD
