"""No output replaces a file of its own run, and no failure or rerun mixes two results."""

import errno
import gc
import os
import tracemalloc
from pathlib import Path

import full_disk
import meshio
import numpy as np
import pytest
from full_disk import contents, write_problem
from helpers import on_any_ranks

import ddadagrad
from ddadagrad import InputError
from ddadagrad.cli.main import main
from ddadagrad.fem.loading import steps

LATIN_1 = os.fsdecode(b"caf\xe9")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working folder with the problems 1.toml, 2.toml and 3.toml, of so many steps."""
    monkeypatch.chdir(tmp_path)
    for count in 1, 2, 3:
        write_problem(tmp_path, count, cells=4)
    return tmp_path


def use_mesh(name):
    """Give the problems a copy of their mesh under another name, and perhaps in another format."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    points = np.array([[x, y, 0.0] for y in range(3) for x in range(3)])
    cells = np.array([[0, 1, 4, 3]]) + np.array([[0], [1], [3], [4]])
    meshio.Mesh(points, [("quad", cells)]).write(name, "xdmf" if "xmf" in name else None)
    for path in Path().glob("*.toml"):
        path.write_text(path.read_text().replace("square.inp", name))


def assert_refused(command, capsys, words="would overwrite"):
    before = contents(Path())
    capsys.readouterr()
    assert main(command.split(" ")) == 2
    (line,) = capsys.readouterr().err.splitlines()  # so the solve's heading has not been printed
    assert words in line
    assert contents(Path()) == before


@pytest.mark.parametrize(
    ("mesh", "command"),
    [
        ("geo.xmf", "solve 1.toml --output geo.xdmf"),
        ("part_0001.vtu", "solve 3.toml --output part.vtu"),
        ("part_0001.vtu", "solve 1.toml --output part.pvd"),
        ("r_pvtu/save-1-rank-0.vtu", "solve 1.toml --output r.pvtu"),
        ("r_0002_pvtu/save-1-rank-0.vtu", "solve 3.toml --output r.pvtu"),
        ("c/.draft/m.vtu", "solve 1.toml --checkpoint c"),
        ("m.vtu", "solve 1.toml --output r.xdmf --history r.h5"),
        ("m.vtu", "solve 3.toml --output r.vtu --history r.pvd"),
        ("m.vtu", "solve 3.toml --output r.vtu --history r_0003.vtu"),
        ("m.vtu", "solve 1.toml --history 1.toml"),
    ],
)
def test_a_clash_is_refused_before_the_solve(here, capsys, mesh, command):
    use_mesh(mesh)
    assert_refused(command, capsys)


def test_included_files_pieces_and_links_are_guarded(here, capsys):
    Path("square.inp").rename("nodes.txt")
    Path("square.inp").write_text("*INCLUDE, INPUT=nodes.txt\n")
    Path("r_0002.vtu").symlink_to("nodes.txt")
    assert main(["partition", "1.toml", "--subdomains", "2", "--pieces", "p"]) == 0
    for command in (
        "solve 1.toml --history nodes.txt",
        "solve 3.toml --output r.vtu",
        "partition 1.toml --subdomains 2 --output nodes.txt",
        "solve 1.toml --partition p --history nodes.txt",
        "solve 1.toml --partition p --output p/piece-1.npz",
    ):
        assert_refused(command, capsys)


def test_a_solution_guards_its_inputs_from_any_working_folder(here, monkeypatch):
    use_mesh("part_0002.vtu")
    np.save("b.npy", np.ones(2))
    np.savez("a.npz", np.eye(2))
    Path("q.toml").write_text('[quadratic]\nmatrix = "a.npz"\nrhs = "b.npy"')
    Path("r.png").symlink_to("2.toml")
    stepped, quadratic = ddadagrad.solve("2.toml"), ddadagrad.solve("q.toml")
    before = contents(here)
    monkeypatch.chdir(here.parent)
    for write, name in (
        (stepped.save, "part.vtu"),
        (stepped.plot, "r.png"),
        (quadratic.save, "a.npz"),
    ):
        with pytest.raises(InputError, match="would overwrite"):
            write(here / name)
    assert contents(here) == before


@pytest.mark.parametrize("end", ["vtu", "pvtu"])
def test_a_rerun_leaves_nothing_of_a_longer_series(here, end):
    Path(f"r_0009.{end}").write_text("no .pvd lists this")
    for count, ends in (3, ["_0001", "_0002", "_0003"]), (2, ["_0001", "_0002"]), (1, []):
        assert main(["solve", f"{count}.toml", "--output", f"r.{end}"]) == 0
        expected = {f"r{each}.{end}" for each in ("", "_0009", *ends)}
        expected |= {"r.pvd"} if ends else set()
        assert {path.name for path in here.glob("r*.*")} == expected
        assert len(list(here.glob("*_pvtu/*"))) == (1 + len(ends) if end == "pvtu" else 0)


def test_a_series_that_gives_the_mesh_is_not_removed(here):
    assert main(["solve", "3.toml", "--output", "r.vtu"]) == 0
    series = {path: path.read_bytes() for path in [*here.glob("r_*"), here / "r.pvd"]}
    Path("1.toml").write_text(Path("1.toml").read_text().replace("square.inp", "r_0003.vtu"))
    assert main(["solve", "1.toml", "--output", "r.vtu"]) == 0
    assert {path: path.read_bytes() for path in series} == series


@on_any_ranks
@pytest.mark.parametrize("name", ["r.vtu", "r.pvtu", "r.xdmf", "r.npz"])
def test_a_full_disk_leaves_the_earlier_result(shared_path, name):
    refused, harmful = full_disk.trials(name, 3, shared_path, None, seed=1)
    assert (refused > 0, harmful) == (True, 0)


@pytest.mark.parametrize("name", ["r.vtu", "r.xdmf"])
def test_any_rename_may_fail(here, monkeypatch, name):
    def replace(source, target, move=Path.replace):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        move(source, target)

    ddadagrad.solve("3.toml").save(name)
    rerun, before = ddadagrad.solve("2.toml"), contents(here)
    monkeypatch.setattr(Path, "replace", replace)
    for failing in range(9 if name == "r.vtu" else 4):
        calls = iter(range(99))
        with pytest.raises(InputError, match="No space left"):
            rerun.save(name)
        assert contents(here) == before, failing


@pytest.mark.parametrize("stem", [LATIN_1, "a\tb", "a\\b"], ids=["latin-1", "tab", "backslash"])
def test_an_odd_name_works_or_is_refused_before_the_solve(here, capsys, stem):
    for problem, end in ("3", "vtu"), ("1", "pvd"), ("1", "pvtu"):
        assert_refused(f"solve {problem}.toml --output {stem}.{end}", capsys, "cannot follow")
    if "\\" in stem:
        assert_refused(f"solve 1.toml --output {stem}.xdmf", capsys, "cannot follow")
    for end in ["vtu"] if "\\" in stem else ["vtu", "xdmf"]:
        assert main(["solve", "1.toml", "--output", f"{stem}.{end}"]) == 0
        # The exact solution is 2x - x², which these cells have at their nodes.
        assert meshio.read(f"{stem}.{end}").point_data["solution"].max() == pytest.approx(1)
    assert main(["partition", "1.toml", "--subdomains", "2", "--output", stem]) == 0


def test_a_latin_1_name_may_be_a_plots_title(here):
    ddadagrad.solve("1.toml").save(f"{LATIN_1}.npz")
    assert main(["plot", f"{LATIN_1}.npz"]) == 0
    assert Path(f"{LATIN_1}.png").read_bytes().startswith(b"\x89PNG")


def test_the_commands_memory_is_flat_without_the_garbage_collector(here, monkeypatch):
    """The command seldom collects, so a step's arrays must not be caught in reference cycles."""

    def finish_step(solver, finish=steps.finish_step):
        tracemalloc.start()
        held.append(tracemalloc.get_traced_memory()[0])
        return finish(solver)

    held, problem = [], write_problem(here, 8, cells=40)
    assert main(["solve", str(write_problem(here, 2, cells=40)), "--output", "r.vtu"]) == 0
    monkeypatch.setattr(steps, "finish_step", finish_step)
    gc.disable()
    try:
        assert main(["solve", str(problem), "--output", "r.vtu"]) == 0
    finally:
        gc.enable()
        tracemalloc.stop()
    one_vector = 8 * 41**2
    assert (held[-1] - held[3]) / 4 < one_vector
