"""Load steps go to disk as they end, and come back whole."""

import errno
import functools
import gc
import json
import os
import pickle
import shutil
import tempfile
import weakref

import meshio
import numpy as np
import pytest
import released
from helpers import SAMPLES, on_any_ranks

import ddadagrad
from ddadagrad import InputError
from ddadagrad.cli.main import main
from ddadagrad.fem.loading import steps
from ddadagrad.io import step_archive

PROBLEM = released.FOLDER / "steps.toml"
uninterrupted = functools.cache(released.steps)


def series(result, folder):
    """Return each step's displacements and stresses, from the files."""
    result.save(folder / "series.pvd")
    numbers = range(1, len(result.steps) + 1)
    found = [meshio.read(folder / f"series_{n:04d}.vtu").point_data for n in numbers]
    result._team.sum(0)  # so that no rank is still reading when the files are next written
    return np.array([np.hstack([each["solution"], each["stress"]]) for each in found])


def assert_whole(result, folder):
    found = series(result, folder)
    np.testing.assert_allclose(found, series(uninterrupted(), folder), atol=1e-7)


@pytest.fixture
def ended(monkeypatch):
    """A weak reference to the stresses of each step that has ended."""
    references = []

    def recovered(*arguments, recover=steps.recovered):
        found = recover(*arguments)
        references.append(weakref.ref(found[0]["stress"]))
        return found

    monkeypatch.setattr(steps, "recovered", recovered)
    return references


def paused_after(count, ended, folder, **options):
    ended.clear()
    return released.steps(checkpoint=folder, callback=lambda _: len(ended) == count, **options)


def with_count(count, folder):
    shutil.copy(released.FOLDER / "square.inp", folder)
    (folder / "p.toml").write_text(PROBLEM.read_text().replace("count = 3", f"count = {count}"))
    return folder / "p.toml"


def test_neither_memory_nor_checkpoints_hold_earlier_steps(tmp_path, ended):
    held, sizes = [], []
    for count in 2, 4:
        folder = tmp_path / str(count)
        ended.clear()
        result = ddadagrad.solve(
            with_count(count, tmp_path),
            checkpoint=folder,
            callback=lambda _: held.append(sum(each() is not None for each in ended)),
        )
        with np.load(max(folder.glob("checkpoint-*/rank-0.npz"))) as stored:
            sizes.append(sum(stored[n].size for n in stored if not n.startswith("secant")))
        assert len(series(result, tmp_path)) == count
    assert max(held) == 1
    assert sizes[0] == sizes[1]


def test_one_step_writes_nothing_extra(tmp_path, monkeypatch):
    monkeypatch.delattr(step_archive, "append_record")
    assert ddadagrad.solve(with_count(1, tmp_path)).converged
    ddadagrad.solve(with_count(1, tmp_path), checkpoint=tmp_path / "c")
    for saved in (tmp_path / "c").iterdir():
        assert json.loads((saved / "manifest.json").read_text())["version"] == 1


@on_any_ranks
def test_each_step_may_be_taken_on_other_ranks(comm, shared_path, ended):
    from mpi4py import MPI

    folder = shared_path / "c"
    paused_after(1, ended, folder)
    if comm.rank == 0:
        assert len(paused_after(1, ended, folder, resume=True, comm=MPI.COMM_SELF).steps) == 3
    comm.Barrier()
    ended.clear()
    result = released.steps(checkpoint=folder, resume=True)
    assert len(ended) == 1
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)
    assert_whole(result, shared_path)


@on_any_ranks
def test_the_version_2_sample_resumes(comm, shared_path, ended):
    """Two ranks wrote it, in the last of the three steps."""
    if comm.rank == 0:
        shutil.copytree(SAMPLES / "checkpoints-v2", shared_path / "c")
    comm.Barrier()
    result = released.steps(checkpoint=shared_path / "c", resume=True)
    assert len(ended) == 1
    assert_whole(result, shared_path)


def test_steps_within_a_released_checkpoint_move_out_of_it(tmp_path, ended):
    folder = shutil.copytree(released.FOLDER / "steps", tmp_path / "c")
    paused_after(1, ended, folder, resume=True)
    assert json.loads((folder / "checkpoint-000002/manifest.json").read_text())["version"] == 2
    assert_whole(released.steps(checkpoint=folder, resume=True), tmp_path)


def test_what_a_killed_run_wrote_after_its_checkpoint_is_ignored(tmp_path, ended):
    def dies(_):
        if len(ended) == 2:
            raise SystemExit

    folder = tmp_path / "c"
    paused_after(1, ended, folder)
    (used,) = folder.glob("load-steps-*")
    with (used / "rank-0.steps").open("ab") as file:
        file.write(b"half a record")
    ended.pop()
    with pytest.raises(SystemExit):
        released.steps(checkpoint=folder, resume=True, callback=dies)
    (unused,) = set(folder.glob("load-steps-*")) - {used}
    assert_whole(released.steps(checkpoint=folder, resume=True), tmp_path)
    assert not unused.exists()


def test_a_later_solve_in_the_same_folder_spares_an_earlier_solution(tmp_path):
    solver = ddadagrad.MeshSolver(PROBLEM, checkpoint=tmp_path / "c")
    first = solver.solve()
    (segment,) = (tmp_path / "c").glob("load-steps-*")
    solver.solve(load=[0, 0.01])
    assert not segment.exists()
    assert_whole(first, tmp_path)


@on_any_ranks
@pytest.mark.parametrize("damage", ["truncated", "flipped", "missing"])
def test_damage_is_named_at_once(comm, shared_path, damage):
    if comm.rank == 0:
        shutil.copytree(SAMPLES / "checkpoints-v2", shared_path / "c")
        (path,) = shared_path.glob("c/*/rank-1.steps")
        content = bytearray(path.read_bytes())
        content[-9] ^= 1
        path.write_bytes(content if damage == "flipped" else content[:-20])
        if damage == "missing":
            path.unlink()
    comm.Barrier()
    with pytest.raises(InputError, match=r"cannot read the earlier load steps.*rank-1\.steps"):
        released.steps(checkpoint=shared_path / "c", resume=True)


@on_any_ranks
def test_a_full_disk_on_one_rank_is_an_error_on_all(comm, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    if comm.rank == comm.size - 1:
        monkeypatch.setattr(step_archive, "append_record", no_room)
    with pytest.raises(InputError, match=r"TMPDIR.*No space left"):
        released.steps()


def test_beyond_the_limit_files_are_found_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    nameless = released.steps()
    assert os.listdir(tmp_path) == []
    monkeypatch.setattr(step_archive, "_MOST_OPEN_FILES", 0)
    named = released.steps()
    (file,) = tmp_path.iterdir()
    np.testing.assert_array_equal(series(named, tmp_path), series(nameless, tmp_path))
    del named
    gc.collect()
    assert not file.exists()

    result = released.steps(checkpoint=tmp_path / "c")
    shutil.rmtree(tmp_path / "c")
    with pytest.raises(InputError, match=r"earlier load steps.*No such file"):
        result.save(tmp_path / "r.vtu")
    result.save(tmp_path / "r.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "r.npz")["stress"], result.gather()["stress"])


def test_a_pickled_solution_takes_its_steps_along(tmp_path):
    assert_whole(pickle.loads(pickle.dumps(uninterrupted())), tmp_path)


@pytest.mark.parametrize("suffix", [".vtu", ".pvtu"])
def test_the_command_writes_each_step_once_as_it_ends(tmp_path, monkeypatch, suffix):
    listed, first = [], []

    def finish_step(solver, finish=steps.finish_step):
        if solver.history.records:
            listed.append((tmp_path / "r.pvd").read_text().count("<DataSet"))
            first.append((tmp_path / f"r_0001{suffix}").stat().st_ino)
        return finish(solver)

    monkeypatch.setattr(steps, "finish_step", finish_step)
    monkeypatch.delattr(step_archive, "append_record")
    assert main(["solve", str(PROBLEM), "--output", str(tmp_path / f"r{suffix}")]) == 0
    assert listed == [1, 2]
    assert set(first) == {(tmp_path / f"r_0001{suffix}").stat().st_ino}
    assert (tmp_path / "r.pvd").read_text().count(suffix) == 3


def test_the_command_writes_the_steps_from_before_it_resumed(tmp_path, ended):
    paused_after(1, ended, tmp_path / "c")
    (tmp_path / "r_0001.vtu").write_text("of another run")
    flags = "--checkpoint", str(tmp_path / "c"), "--resume", "--output", str(tmp_path / "r.vtu")
    assert main(["solve", str(PROBLEM), *flags]) == 0
    uninterrupted().save(tmp_path / "whole.vtu")
    for end in "_0001.vtu", "_0002.vtu", "_0003.vtu", ".vtu":
        assert (tmp_path / f"r{end}").read_bytes() == (tmp_path / f"whole{end}").read_bytes()


def test_the_command_keeps_the_steps_for_an_xdmf(tmp_path):
    assert main(["solve", str(PROBLEM), "--output", str(tmp_path / "r.xdmf")]) == 0
    assert (tmp_path / "r.xdmf").read_text().count("<Time ") == 3
