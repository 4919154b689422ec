"""Other launchers, limits on memory, signals during set-up, and upgrades."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pytest
from helpers import ROOT, command_line, launch, problem_beside

import ddadagrad
from ddadagrad.parallel import memory
from ddadagrad.parallel.team import Team


def test_open_mpi_solves_pauses_and_resumes(tmp_path):
    if not (launcher := shutil.which("mpiexec.openmpi")):
        pytest.skip("needs Debian's openmpi-bin")
    launcher = [
        launcher,
        "--allow-run-as-root",
        "--oversubscribe",
        "-n",
        "2",
        sys.executable,
        "-m",
        "ddadagrad",
    ]
    solve = [
        *launcher,
        "solve",
        "minsurf",
        "--cells",
        "60",
        "--json",
        "--method",
        "dd",
        "--tol",
        "1e-6",
    ]
    saved = ["--checkpoint", str(tmp_path), "--resume"]
    given = {"env": os.environ | {"MPI4PY_LIBMPI": "libmpi.so.40"}, "text": True}

    def run(*command):
        return json.loads(subprocess.run(command, capture_output=True, timeout=240, **given).stdout)

    whole = run(*solve)
    endless = [*solve, "--tol", "0", "--max-cycles", "20"]
    assert run(*endless, *saved)["cycles"] == 20
    resumed = run(*solve, *saved)
    assert (resumed["ranks"], resumed["converged"]) == (2, True)
    assert (resumed["energy"], resumed["cycles"]) == (whole["energy"], whole["cycles"])
    assert "SIGUSR1" in run(*launcher, "doctor", "--json")["note"]
    slow = [
        *launcher,
        "solve",
        "minsurf",
        "--cells",
        "400",
        "--method",
        "dd",
        "--checkpoint",
        str(tmp_path / "b"),
    ]
    with subprocess.Popen(slow, stderr=subprocess.PIPE, stdout=subprocess.PIPE, **given) as job:
        assert "SIGUSR1" in job.stderr.readline()
        next(line for line in job.stderr if line.startswith("cycle"))
        job.send_signal(signal.SIGUSR1)
        assert "--resume" in job.communicate(timeout=60)[0]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_signal_during_set_up_ends_the_run(tmp_path, number):
    os.mkfifo(mesh := tmp_path / "never.msh")
    command = [
        sys.executable,
        "-m",
        "ddadagrad",
        "solve",
        problem_beside(mesh, '[energy]\nkind = "poisson"'),
    ]
    with subprocess.Popen(command) as job, mesh.open("w"):
        job.send_signal(number)
        assert job.wait(30) == -number


def test_a_process_may_ignore_its_launcher():
    shell = {"SLURM_STEP_NUM_TASKS": "2"}
    assert "DDADAGRAD_SERIAL=1" in command_line("solve", "ball", "--cells", 8, env=shell).stderr
    assert (
        command_line(
            "solve", "ball", "--cells", 8, env=shell | {"DDADAGRAD_SERIAL": "1"}
        ).returncode
        == 0
    )


def test_ulimit_is_counted():
    code = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**31, -1))\n"
    code += "import ddadagrad.__main__"
    done = launch("-c", code, "solve", "ball", "--cells", 2560)
    assert (done.returncode, "needs about" in done.stderr) == (2, True)


def test_a_parent_control_group_is_counted_and_proc_may_be_bare(monkeypatch):
    files = {
        "/proc/self/cgroup": "0::/slurm/job/step\n",
        "/sys/fs/cgroup/slurm/job/memory.max": "1000\n",
    }
    monkeypatch.setattr(memory, "_text", lambda path: files.get(str(path), ""))
    assert memory.memory_per_rank(Team()) == 1000
    assert memory.peak_memory(Team()) > 10**7


def test_a_change_to_any_file_renews_the_kernels(tmp_path):
    shutil.copytree(
        ROOT / "ddadagrad", tmp_path / "ddadagrad", ignore=shutil.ignore_patterns("*.pyc")
    )
    environment = {"DDADAGRAD_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    counts = []
    for change in "", "", "\n":
        with (tmp_path / "ddadagrad/arrays.py").open("a") as file:
            file.write(change)
        launch("-c", "from ddadagrad import jit; jit.start_numba()", env=environment, cwd=tmp_path)
        counts.append(len(list(tmp_path.rglob("*.nbc"))))
    assert counts == [1, 1, 2]


@pytest.mark.parametrize("name", ["plain", "run:1", "é"])
def test_xdmf_opens_in_vtk_and_meshio(tmp_path, name):
    import meshio
    import pyvista

    result = ddadagrad.solve("ball", cells=8)
    result.save(path := tmp_path / f"{name}.xdmf")
    for read in pyvista.read, meshio.read:
        assert read(path).point_data["solution"].max() == result.x.max()
