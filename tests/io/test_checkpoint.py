import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from helpers import GALLERY_ENERGIES, MPIEXEC, ROOT, SAMPLES, launch, reported

import ddadagrad
from ddadagrad import InputError

minsurf = partial(ddadagrad.solve, "minsurf", cells=60)


def test_the_version_1_sample_resumes(tmp_path):
    shutil.copytree(SAMPLES / "checkpoints-v1", tmp_path / "c")
    seen = []
    result = ddadagrad.solve(
        "minsurf", cells=16, checkpoint=tmp_path / "c", resume=True, callback=seen.append
    )
    assert seen[0].cycle == 2
    assert result.energy == pytest.approx(ddadagrad.solve("minsurf", cells=16).energy, abs=1e-12)


def test_two_are_kept_and_a_damaged_one_gives_way_to_the_other(tmp_path, capsys):
    minsurf(checkpoint=tmp_path, checkpoint_every=1, max_cycles=4)
    older, newer = sorted(tmp_path.iterdir())
    os.truncate(newer / "rank-0.npz", 999)
    assert minsurf(checkpoint=tmp_path, resume=True, max_cycles=3).cycles == 3
    assert (
        f"cut short or altered, and fails its checksum; resuming from {older.name}"
        in capsys.readouterr().err
    )


@pytest.mark.parametrize("name", ["manifest.json", "shared.npz", "rank-0.npz"])
@pytest.mark.parametrize("damage", ["truncated", "flipped", "missing"])
def test_damage_is_named(tmp_path, name, damage):
    minsurf(checkpoint=tmp_path, max_cycles=1)
    (path,) = tmp_path.glob(f"*/{name}")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content if damage == "flipped" else content[:100])
    if damage == "missing":
        path.unlink()
    with pytest.raises(InputError, match="checkpoint-000001 is damaged"):
        minsurf(checkpoint=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (
            partial(ddadagrad.solve, "ball", cells=60),
            "not of this ball.*it is of minsurf with 3,721",
        ),
        (partial(minsurf, cells=30), "3,721 unknowns"),
        (partial(minsurf, load=1e-3), "gradient differs"),
        (partial(minsurf, method="ml"), "method = ml-dd, not ml"),
    ],
)
def test_another_problems_checkpoint_is_refused(tmp_path, other, words):
    minsurf(checkpoint=tmp_path, max_cycles=1)
    with pytest.raises(InputError, match=words):
        other(checkpoint=tmp_path, resume=True)
    with pytest.raises(InputError, match="holds checkpoints"):
        other(checkpoint=tmp_path)
    assert minsurf(checkpoint=tmp_path, resume=True).converged


def test_a_full_disk_spares_the_last_checkpoint(tmp_path, monkeypatch):
    def no_room(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    minsurf(checkpoint=tmp_path, max_cycles=1)
    monkeypatch.setattr(np, "savez", no_room)
    with pytest.raises(InputError, match=r"cannot write a checkpoint.*No space left"):
        minsurf(checkpoint=tmp_path, resume=True)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint-000001"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_to_one_rank_stops_all_with_a_checkpoint(tmp_path, number):
    program = f"""
import os, sys
from ddadagrad.cli.main import main
from ddadagrad.solver import run
cycle = run.catch_up
if os.environ["PMI_RANK"] == "1":
    run.catch_up = lambda *given: os.kill(os.getpid(), {int(number)}) or cycle(*given)
sys.exit(main("solve minsurf --method dd --checkpoint saved --output r.npz --json".split()))
"""
    done = launch("-c", program, ranks=2, cwd=tmp_path)
    assert (done.returncode, json.loads(done.stdout)["cycles"]) == (3, 1)
    assert not (tmp_path / "r.npz").exists()
    resumed = ddadagrad.solve("minsurf", method="dd", checkpoint=tmp_path / "saved", resume=True)
    assert resumed.energy == pytest.approx(GALLERY_ENERGIES["minsurf", 120], abs=1e-10)


def test_sigterm_to_mpiexec_and_then_more_ranks(tmp_path):
    solve = ["solve", "membrane", "--cells", "60", "--method", "dd", "--checkpoint", str(tmp_path)]
    command = [MPIEXEC, "-n", "2", sys.executable, "-m", "ddadagrad", *solve, "--tol", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL) as job:
        job.stderr.readline()
        job.terminate()
        job.communicate()
    assert job.returncode == 3
    record = reported(*solve, "--resume", ranks=3)
    assert record["energy"] == pytest.approx(GALLERY_ENERGIES["membrane", 60], abs=1e-9)


def test_max_time_pauses(tmp_path):
    from ddadagrad.cli.main import main

    assert main(["solve", "ball", "--max-time", "0", "--checkpoint", str(tmp_path)]) == 3
    assert main(["solve", "ball", "--resume", "--checkpoint", str(tmp_path)]) == 0


def test_killed_runs_resume():
    done = launch(ROOT / "drivers/measure/kill_and_resume.py", "--runs", 2)
    assert done.stdout.startswith("2 of 2"), done.stderr
