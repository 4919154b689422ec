"""VTK's own reader joins the pieces, and the .vtu that rank 0 writes is the reference."""

import errno

import numpy as np
import pytest
import released
from helpers import CLAMP, OBSTACLE, STEEL, on_any_ranks, unit_mesh, write_problem
from scipy import sparse
from scipy.spatial import KDTree

import ddadagrad
from ddadagrad import InputError
from ddadagrad.io import pvtu
from ddadagrad.parallel.team import Team

pyvista = pytest.importorskip("pyvista")


def solved(comm, folder, mesh, body=OBSTACLE, refine=0, **options):
    path = comm.bcast(None if comm.rank else write_problem(folder, mesh, body, refine))
    return ddadagrad.solve(path, **options)


def cell_table(grid, numbers):
    rows = [(kind, *row) for kind, block in grid.cells_dict.items() for row in numbers[block]]
    return sorted(rows)


def assert_same_mesh(joined_path, whole_path):
    """Return the joined pieces, and the place of each of their nodes in the whole."""
    joined, whole = pyvista.read(joined_path), pyvista.read(whole_path)
    distances, places = KDTree(whole.points).query(joined.points)
    assert distances.max() < 1e-14
    assert cell_table(joined, places) == cell_table(whole, np.arange(whole.n_points))
    assert set(joined.point_data) == {*whole.point_data, "global_id"}
    for name in whole.point_data:
        np.testing.assert_array_equal(joined[name], whole[name][places], name, strict=True)
    ids = joined["global_id"]
    assert len(set(zip(ids, places, strict=True))) == len(set(ids)) == len(set(places))
    assert joined.GetPointData().GetGlobalIds().GetClassName() == "vtkIdTypeArray"
    return joined, places


def saved_both_ways(result, folder):
    result.save(folder / "r.vtu")
    result.save(folder / "r.pvtu")
    return assert_same_mesh(folder / "r.pvtu", folder / "r.vtu")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@on_any_ranks
@pytest.mark.parametrize("refine", [0, 2])
def test_pieces_join_to_the_whole(comm, shared_path, refine):
    points, cells = unit_mesh("quad", 6, shake=0.2)
    triangles = cells["quad"][::2][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    mixed = {"quad": cells["quad"][1::2], "triangle": triangles}
    result = solved(comm, shared_path, (points, mixed), refine=refine)
    joined, places = saved_both_ways(result, shared_path)
    ids, of_file = joined["global_id"], places < len(points)
    np.testing.assert_array_equal(ids[of_file], places[of_file])
    assert set(ids) == set(range(result.unknowns))


@on_any_ranks
def test_quadratic_cells_of_a_solid(comm, shared_path):
    body = f"order = 2\n{STEEL}load = [0, -1]\n{CLAMP}"
    result = solved(comm, shared_path, unit_mesh("triangle", 4, shake=0.2), body)
    joined, _ = saved_both_ways(result, shared_path)
    assert set(joined.celltypes) == {pyvista.CellType.QUADRATIC_TRIANGLE}


@pytest.mark.mpi
@pytest.mark.parametrize("full", [0, -1])
def test_a_rank_may_have_no_cells(comm, shared_path, full):
    """All ranks but one own a single node, which is no cell's first."""
    points, cells = unit_mesh("quad", 4)
    labels = np.full(len(points), full % comm.size)
    lone = np.setdiff1d(np.arange(len(points)), cells["quad"][:, 0])[: comm.size - 1]
    labels[lone] = np.delete(np.arange(comm.size), full)
    if comm.rank == 0:
        np.savetxt(shared_path / "labels", labels, "%d")
    result = solved(comm, shared_path, (points, cells), partition=shared_path / "labels")
    saved_both_ways(result, shared_path)
    counts = [pyvista.read(file).n_cells for file in (shared_path / "r_pvtu").iterdir()]
    assert sorted(counts) == [0] * (comm.size - 1) + [16]


@on_any_ranks
def test_a_problem_without_a_mesh(comm, shared_path):
    if comm.rank == 0:
        matrix = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
        sparse.save_npz(shared_path / "a.npz", matrix.tocsr())
        np.save(shared_path / "b.npy", np.arange(20.0))
        (shared_path / "q.toml").write_text('[quadratic]\nmatrix = "a.npz"\nrhs = "b.npy"')
    comm.Barrier()
    result = ddadagrad.solve(shared_path / "q.toml")
    joined, _ = saved_both_ways(result, shared_path)
    np.testing.assert_array_equal(joined["global_id"], np.arange(20))
    np.testing.assert_array_equal(joined["solution"], result.x)


@on_any_ranks
def test_load_steps_make_a_series_and_no_rank_collects_them(shared_path, monkeypatch):
    result = released.steps()
    result.save(shared_path / "whole.vtu")
    with monkeypatch.context() as patch:
        for name in "gather", "alltoall", "serving", "send":
            patch.delattr(Team, name)
        patch.delattr(result._last.piece.args[0], "origin")
        result.save(shared_path / "a & b.pvtu")
    reader = pyvista.get_reader(shared_path / "a & b.pvd")
    assert reader.time_values == pytest.approx([1 / 3, 2 / 3, 1])
    assert reader.read()[0]["von_mises"].max() == result.steps[0].max_von_mises
    for end in "_0001", "_0002", "_0003", "":
        assert_same_mesh(shared_path / f"a & b{end}.pvtu", shared_path / f"whole{end}.vtu")


@pytest.mark.mpi
def test_fewer_ranks_leave_no_stale_pieces(comm, shared_path):
    from mpi4py import MPI

    ddadagrad.solve("membrane", cells=12).save(shared_path / "r.pvtu")
    if comm.rank == 0:
        (shared_path / "r_pvtu" / "mine.vtu").touch()
        saved_both_ways(ddadagrad.solve("membrane", cells=8, comm=MPI.COMM_SELF), shared_path)
        names = {file.name for file in (shared_path / "r_pvtu").iterdir()}
        assert names == {"mine.vtu", "save-2-rank-0.vtu"}


@on_any_ranks
def test_one_ranks_failure_spares_the_earlier_series(comm, shared_path, monkeypatch):
    def disk_fills(path, piece, write=pvtu.write_vtu):
        write(path, piece)
        if comm.rank == comm.size - 1 and "0002" in path.parent.name:
            raise OSError(errno.ENOSPC, "No space left on device")

    result = released.steps()
    result.save(shared_path / "r.pvtu")
    before = comm.allgather(contents(shared_path))[0]
    monkeypatch.setattr(pvtu, "write_vtu", disk_fills)
    for name in "r.pvtu", "new.pvtu":
        with pytest.raises(InputError, match=f"rank-{comm.size - 1}.vtu: No space left"):
            result.save(shared_path / name)
    assert contents(shared_path) == before


def test_a_file_in_the_folders_place_is_refused_before_the_solve(tmp_path, capsys):
    from ddadagrad.cli.main import main

    (tmp_path / "r_pvtu").touch()
    assert main(["solve", "ball", "--output", str(tmp_path / "r.pvtu")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "r_pvtu is for its pieces" in line
