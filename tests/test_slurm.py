"""The templates in drivers/slurm, through a real sbatch. `.ci/run` starts a cluster for them."""

import json
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from helpers import GALLERY_ENERGIES, ROOT, command_line, launch

pytestmark = pytest.mark.skipif(
    not os.environ.get("DDADAGRAD_TEST_SLURM"), reason="needs SLURM: as root, run .ci/run"
)


def call(*command, **keywords):
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, **keywords
    ).stdout.strip()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, call("squeue")
        time.sleep(0.1)


def submit(folder, template, *arguments):
    script = ROOT / "drivers/slurm" / f"{template}.sbatch"
    (folder / "log").touch()
    return call(
        "sbatch",
        "--parsable",
        "--output=out",
        "--error=log",
        script,
        *arguments,
        cwd=folder,
    )


def output_of(job, folder):
    wait_for(lambda: not call("squeue", "--noheader", "--jobs", job))
    text = (folder / "out").read_text()
    assert text, (folder / "log").read_text()
    return text


def test_one_solve(tmp_path):
    record = json.loads(output_of(submit(tmp_path, "solve", "minsurf", "--json"), tmp_path))
    assert record["ranks"] == 2
    assert record["energy"] == pytest.approx(GALLERY_ENERGIES["minsurf", 120], abs=1e-10)


def test_a_signalled_job_requeues_itself_and_ends_at_the_same_bits(tmp_path):
    solve = "minsurf", "--preset", "paper", "--cells", "96", "--json"
    job = submit(tmp_path, "requeue", *solve, "--output", "resumed.npz")
    wait_for(lambda: "cycle    2" in (tmp_path / "log").read_text())
    call("scancel", "--signal=USR1", job)
    first, second = map(json.loads, output_of(job, tmp_path).splitlines())
    assert (first["status"], second["status"]) == ("interrupted", "converged")
    assert (tmp_path / "log").read_text().count("cycle    0") == 1
    command_line("solve", *solve, "--output", "whole.npz", ranks=2, cwd=tmp_path)
    resumed, whole = (np.load(tmp_path / name)["solution"] for name in ("resumed.npz", "whole.npz"))
    assert np.array_equal(resumed, whole)


@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_scaling_studies(tmp_path, kind):
    options = "--ranks", 1, 2, "--cells", 60, "--repeats", 1, "--folder", "."
    job = launch(
        ROOT / "drivers/scaling.py", kind, "--submit", *options, cwd=tmp_path
    ).stdout.split()[-1]
    wait_for(lambda: not call("squeue", "--noheader", "--jobs", job))
    one, two = json.loads((tmp_path / f"{kind}.json").read_text())
    assert two["unknowns"] == pytest.approx(one["unknowns"] * (2 if kind == "weak" else 1), rel=0.1)
    assert one["halo"] == 0 < two["halo"]
    assert (tmp_path / f"{kind}.png").exists()
    assert (tmp_path / f"{kind}.csv").read_text().count("\n") == 3


def test_training(tmp_path):
    job = submit(
        tmp_path, "train", "aniso", "--samples", 60, "--epochs", 15, "--json", "--output", "w.pt"
    )
    record = json.loads(output_of(job, tmp_path))
    assert (record["ranks"], record["subdomains"]) == (2, 10)
    assert (tmp_path / "w.pt").exists()


def test_srun_without_pmi_is_refused():
    done = subprocess.run(
        ["srun", "-n2", "--mpi=none", "ddadagrad", "solve", "ball"], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "--mpi=pmi2" in done.stderr


def wrap_command(folder, monkeypatch, lines):
    """Have the templates start a shell script, in which $REAL is the command."""
    script = folder / "bin" / "ddadagrad"
    script.parent.mkdir()
    script.write_text(f"#!/bin/bash\nREAL={shutil.which('ddadagrad')}\n{lines}\n")
    script.chmod(0o755)
    monkeypatch.setenv("PATH", f"{script.parent}:{os.environ['PATH']}")


def state_of(job):
    wait_for(lambda: not call("squeue", "--noheader", "--jobs", job))
    facts = dict(word.partition("=")[::2] for word in call("scontrol", "show", "job", job).split())
    return facts["JobState"], int(facts["Restarts"])


@pytest.mark.parametrize("template", ["solve", "requeue", "train"])
def test_a_killed_task_ends_the_job(tmp_path, monkeypatch, template):
    # The other task never calls MPI, so only srun can end it.
    lines = '[ "$SLURM_PROCID" = 0 ] && exec sleep 600\nkill -KILL $$'
    wrap_command(tmp_path, monkeypatch, lines)
    assert state_of(submit(tmp_path, template)) == ("FAILED", 0)


def test_a_killed_rank_ends_a_solve(tmp_path, monkeypatch):
    wrap_command(tmp_path, monkeypatch, 'echo $$ >"pid$SLURM_PROCID"\nexec "$REAL" "$@"')
    job = submit(tmp_path, "requeue", "minsurf", "--preset", "paper", "--cells", "96")
    wait_for(lambda: "cycle    2" in (tmp_path / "log").read_text())
    os.kill(int((tmp_path / "pid1").read_text()), signal.SIGKILL)
    assert state_of(job) == ("FAILED", 0)


def test_a_paused_job_is_requeued_though_its_exit_code_is_lost(tmp_path, monkeypatch):
    lines = 'trap : USR1\n"$REAL" "$@"\n[ $? != 3 ] || kill -KILL $$'
    wrap_command(tmp_path, monkeypatch, lines)
    job = submit(tmp_path, "requeue", "minsurf", "--preset", "paper", "--cells", "96")
    wait_for(lambda: "cycle    2" in (tmp_path / "log").read_text())
    call("scancel", "--signal=USR1", job)
    assert state_of(job) == ("COMPLETED", 1)
    assert not list(tmp_path.glob("*.paused"))
