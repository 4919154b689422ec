import csv
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from helpers import GALLERY_ENERGIES, OBSTACLE, command_line, launch, problem_beside, reported
from matplotlib.image import imread

from ddadagrad.cli.main import main


def test_a_full_run_on_two_ranks(tmp_path):
    files = "--output", "r.npz", "--history", "h.csv", "--plot", "p.png"
    record = reported("solve", "minsurf", "--cells", 60, *files, ranks=2, cwd=tmp_path)
    assert record["energy"] == pytest.approx(GALLERY_ENERGIES["minsurf", 60], abs=1e-10)
    assert (record["ranks"], record["subdomains"], record["converged"]) == (2, 2, True)
    assert record["peak_memory_bytes"] > 1e7
    assert np.load(tmp_path / "r.npz")["active"].sum() == record["active"]
    rows = list(csv.DictReader((tmp_path / "h.csv").read_text().splitlines()))
    assert len(rows) == record["cycles"] + 1
    assert float(rows[-1]["criticality"]) == record["criticality"]
    assert main(["plot", str(tmp_path / "r.npz"), "--history", str(tmp_path / "h.csv")]) == 0
    for picture in ("p.png", "r.png"):
        red = imread(tmp_path / picture)[..., :3] @ [1, -1, -1] > 0.6
        assert red.sum() > record["active"] / 2


def test_a_log_gets_plain_lines_and_failure_exits_with_1(capsys):
    assert main(["solve", "ball", "--max-cycles", "1", "--json"]) == 1
    out, err = capsys.readouterr()
    assert json.loads(out)["status"] == "max_cycles"
    assert "cycle    1" in err
    assert "NOT CONVERGED" in err
    assert "\x1b" not in err


def test_a_terminal_gets_a_live_display():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "ddadagrad", "solve", "ball", "--cells", "30"]
    subprocess.run(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}, check=True)
    shown = os.read(screen, 1 << 16)
    assert b"\x1b[" in shown
    assert b"finding a start" in shown


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve"], "required"),
        (["solve", "bal"], "membrane, minsurf, ball"),
        (["solve", "ball", "--tol", "small"], "tol must be"),
        (["solve", "ball", "--output", "r.txt"], ".vtu"),
        (["solve", "ball", "--output", "no/such/r.vtu"], "cannot write"),
        (["solve", "ball", "--output", "r.npz", "--history", "r.npz"], "overwrite"),
    ],
)
def test_bad_input_is_refused_before_the_solve(capsys, tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert not list(tmp_path.iterdir())


def test_an_unreadable_mesh_gets_one_message_from_two_ranks(tmp_path):
    (tmp_path / "m.vtu").write_text("not a mesh")
    done = command_line("solve", problem_beside(tmp_path / "m.vtu", OBSTACLE), ranks=2)
    assert done.returncode == 2
    assert done.stdout == ""
    assert done.stderr.count("\n") == 1


def test_a_foreign_launcher_is_refused_before_writing(tmp_path):
    foreign = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"}
    done = command_line("solve", "ball", "--output", "r.npz", env=foreign, cwd=tmp_path)
    assert done.returncode == 2
    assert "--mpi=pmi2" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", ["1 / 0", "os.kill(os.getpid(), 9)"])
def test_one_failing_rank_ends_the_job(fault):
    program = f"""
import os, sys
from ddadagrad.cli.main import main
from ddadagrad.solver import run
if os.environ["PMI_RANK"] == "1":
    run.catch_up = lambda *_: {fault}
sys.exit(main(["solve", "ball"]))
"""
    done = launch("-c", program, ranks=2)
    assert done.returncode not in (0, 1, 2)
    assert ("ZeroDivisionError" in done.stderr) == (fault == "1 / 0")
