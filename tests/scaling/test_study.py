import json
import os
from importlib.util import find_spec

import pytest
from helpers import OBSTACLE, ROOT, command_line, reported, unit_mesh, write_problem

import ddadagrad
from ddadagrad.cli.arguments import parser, study_options
from ddadagrad.cli.main import main
from ddadagrad.scaling.study import planned

SCRIPT = """
import sys
import numpy as np
from scipy import sparse
from ddadagrad import minimize, Solver

size = int(sys.argv[1])
matrix = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
problem = lambda x: matrix @ x - 1e-3, np.zeros(size), (0, 5), matrix
assert minimize(*problem, "ml-dd", "tuned", 7).subdomains == 3
Solver(*problem).solve()
"""


def curves_of(*words):
    arguments = parser().parse_args(["scaling", *map(str, words)])
    return planned(arguments, study_options(arguments))


def study(folder, kind, *words):
    done = command_line("scaling", kind, "--repeats", 1, "--folder", ".", *words, cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / f"{kind}.json").read_text()), done


def test_each_method_and_size_is_a_curve_that_gets_the_options():
    curves = curves_of(
        "weak", "--cells", 60, 120, "--ranks", 4, 1, "--method", "ml", "dd", "--overlap", 3
    )
    assert [(c.size, c.method) for c in curves] == [
        (60, "ml"),
        (60, "dd"),
        (120, "ml"),
        (120, "dd"),
    ]
    assert [(case.ranks, case.flags) for case in curves[1].cases] == [
        (1, {"cells": "60", "overlap": "3", "method": "dd"}),
        (4, {"cells": "120", "overlap": "3", "method": "dd"}),
    ]


def test_partitions_stay_with_their_ranks(tmp_path):
    for name in "four", "two":
        (tmp_path / name).touch()
    (curve,) = curves_of(
        "strong", "--ranks", 4, 2, "--partition", tmp_path / "four", tmp_path / "two"
    )
    assert [os.path.basename(case.flags["partition"]) for case in curve.cases] == ["two", "four"]


@pytest.mark.parametrize(("dimension", "grown"), [(1, 80), (3, 20)])
def test_a_scripts_work_grows_as_the_ranks_do(dimension, grown):
    sizes = "--size", 10, "--arguments=--n={size} 'a b'", "--dimension", dimension
    (curve,) = curves_of("weak", "--problem", __file__, "--ranks", 1, 8, *sizes)
    one, eight = curve.cases
    assert eight.script_arguments == (f"--n={grown}", "a b")
    assert eight.work == 8 * one.work


@pytest.mark.parametrize(
    ("words", "told"),
    [
        ("strong --method ml fast", "unknown method 'fast'"),
        ("strong --overlap -1", "overlap"),
        ("strong --ranks 0", "ranks"),
        ("strong --repeats 0", "repeats"),
        ("strong --ranks 4 --subdomains 2", "too few for 4 ranks"),
        ("strong --problem absent.toml", "neither a file nor"),
        ("strong --problem absent.py", "does not exist"),
        ("strong --partition absent", "does not exist"),
        ("strong --ranks 1 2 4 --partition a b", "once for each"),
        ("strong --size 5", "for a script"),
        ("strong --cells 8 --refine 1", "not allowed with"),
        ("strong --problem EXAMPLES/callables.py --size 5", "{size} in --arguments"),
        ("strong --problem EXAMPLES/callables.py --petsc", "not a script"),
        ("strong --problem EXAMPLES/lug.toml --petsc", "bounds alone"),
        ("strong --problem EXAMPLES/drum.toml --petsc", "give --tol"),
        ("weak --problem EXAMPLES/drum.toml --ranks 1 2", "one file for each"),
        ("strong --folder EXAMPLES/drum.toml", "cannot make the folder"),
    ],
)
def test_bad_input_is_refused_before_any_run(words, told, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = [word.replace("EXAMPLES", str(ROOT / "drivers/examples")) for word in words.split()]
    assert main(["scaling", *words]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert told in line
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(bool(find_spec("petsc4py")), reason="PETSc is installed")
def test_a_missing_petsc_is_named(capsys):
    assert main(["scaling", "strong", "--petsc"]) == 2
    assert "needs petsc4py" in capsys.readouterr().err


def test_a_study_under_a_launcher_is_refused(monkeypatch, capsys):
    monkeypatch.setenv("PMI_SIZE", "2")
    assert main(["scaling", "strong"]) == 2
    assert "without mpiexec" in capsys.readouterr().err


def test_templates_are_written_but_edits_are_never_undone(tmp_path, capsys):
    command = ["scaling", "templates", "--folder", str(tmp_path)]
    assert main(command) == main(command) == 0
    ours = {path.name: path.read_text() for path in (ROOT / "drivers/slurm").iterdir()}
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == ours
    assert len(ours) == 5
    (tmp_path / "solve.sbatch").write_text("mine")
    assert main(command) == 2
    assert (tmp_path / "solve.sbatch").read_text() == "mine"
    assert "differs" in capsys.readouterr().err


def test_a_script_gets_its_size_and_the_options_and_resumes(tmp_path):
    (tmp_path / "own.py").write_text(SCRIPT)
    words = "--problem", "own.py", "--size", 300, "--arguments", "{size}", "--ranks", 2
    words += "--subdomains", 3, "--method", "dd", "--max-cycles", 4
    (row,), _ = study(tmp_path, "weak", *words)
    assert (row["ranks"], row["unknowns"], row["cycles"]) == (2, 600, 2 * 4)
    assert (row["method"], row["status"]) == ("dd", "max_cycles")
    again, done = study(tmp_path, "weak", *words)
    assert again == [row]
    assert "Running" not in done.stderr


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (
            "from mpi4py.MPI import COMM_WORLD as c\n1 / (1 - c.rank)\nc.Barrier()",
            "ZeroDivisionError",
        ),
        ("print('idle')", "made no solve"),
    ],
)
def test_a_failing_run_gives_one_message(text, told, tmp_path, capsys):
    (tmp_path / "own.py").write_text(text)
    words = "--problem", tmp_path / "own.py", "--ranks", 2, "--folder", tmp_path
    assert main(["scaling", "strong", *map(str, words)]) == 1
    _, line = capsys.readouterr().err.splitlines()
    assert told in line
    assert told in (tmp_path / "failed.log").read_text()


@pytest.mark.petsc
def test_petsc_solves_the_same_problem_beside_us(tmp_path):
    rows, _ = study(tmp_path, "strong", "--cells", 120, "--ranks", 1, 2, "--petsc")
    assert [(row["method"], row["ranks"]) for row in rows] == [
        (method, ranks) for method in ("ml-dd", "petsc") for ranks in (1, 2)
    ]
    assert {row["unknowns"] for row in rows} == {121**2}
    assert rows[0]["cycles"] == reported("solve", "ball", "--tol", 1e-7)["cycles"]
    assert all(0 < row["cycles"] <= 4 for row in rows[2:])


@pytest.mark.petsc
@pytest.mark.parametrize("refine", [0, 2])
def test_newtons_answer_is_ours(tmp_path, refine):
    from ddadagrad.scaling.petsc_levels import discretise
    from ddadagrad.scaling.petsc_newton import newton

    path = write_problem(tmp_path, unit_mesh("triangle", 12), OBSTACLE, refine)
    source = discretise({"problem": path}, None)
    x, _ = newton(path, source, 1e-10, float("inf"), geometric=refine > 0)
    assert sorted(x) == pytest.approx(sorted(ddadagrad.solve(path, tol=1e-10).x.ravel()), abs=1e-8)
