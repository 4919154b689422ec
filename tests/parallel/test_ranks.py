"""Run by ci/test under mpiexec, on 2 ranks or more."""

import meshio
import numpy as np
import pytest
from helpers import (
    FILE_REFERENCES,
    GALLERY_ENERGIES,
    OBSTACLE,
    assert_part_is_right,
    scattered_mesh,
    setup_of,
    unit_mesh,
    write_problem,
)
from mpi4py import MPI

import ddadagrad
from ddadagrad import InputError
from ddadagrad.steps.overlapped import is_overlapped

pytestmark = pytest.mark.mpi(min_size=2)


def written(comm, *arguments, **keywords):
    return comm.bcast(write_problem(*arguments, **keywords) if comm.rank == 0 else None)


@pytest.mark.parametrize("sync", ["neighbor", "allreduce"])
@pytest.mark.parametrize("name", FILE_REFERENCES)
def test_problem_files(meshes, name, sync):
    energy, unknowns, active, tolerance = FILE_REFERENCES[name]
    result = ddadagrad.solve(meshes / f"{name}.toml", sync=sync)
    assert (result.converged, result.unknowns, result.active) == (True, unknowns, active)
    assert result.energy == pytest.approx(energy, rel=tolerance)


@pytest.mark.parametrize("sync", ["neighbor", "allreduce"])
@pytest.mark.parametrize(("name", "cells"), GALLERY_ENERGIES)
def test_gallery(name, cells, sync):
    result = ddadagrad.solve(name, cells=cells, sync=sync)
    assert result.energy == pytest.approx(GALLERY_ENERGIES[name, cells], abs=2e-11)


def assert_same_as_alone(comm, problem, **options):
    options = {"subdomains": 5, "max_cycles": 3} | options
    together = ddadagrad.solve(problem, **options)
    alone = ddadagrad.solve(problem, comm=MPI.COMM_SELF, **options)
    assert together.cycles > 0
    np.testing.assert_allclose(
        together.history["criticality"], alone.history["criticality"], 1e-6, equal_nan=False
    )
    assert (together.cost, together.parallel_cost) == (alone.cost, alone.parallel_cost)
    for name, values in comm.bcast(together.gather()).items():
        np.testing.assert_allclose(values, alone.gather()[name], atol=1e-10, equal_nan=False)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"overlap": 0},
        {"overlap": 5, "schwarz": "as"},
        {"method": "ml"},
        {"preset": "paper"},
        {"noise": 1e-7},
        {"noise": 1e-7, "preset": "paper"},
    ],
    ids=str,
)
def test_ranks_change_nothing_but_round_off(comm, options):
    assert_same_as_alone(comm, "minsurf", cells=240, **options)


def test_nor_do_they_on_aggregated_levels(comm, shared_path):
    assert_same_as_alone(comm, written(comm, shared_path, scattered_mesh(130)))


def test_nor_in_three_dimensions(comm, shared_path):
    assert_same_as_alone(comm, written(comm, shared_path, unit_mesh("tetra", 2, 0.1), refine=4))


def test_no_rank_holds_the_fine_mesh(comm):
    source = setup_of("ball", 480, comm=comm).source
    for grid in source.grids[:3]:
        assert grid.layout.nodes < 1.25 * grid.layout.total / comm.size
    assert source.grids[-1].layout.nodes == 256


def test_messages_a_cycle_are_few_and_allreduce_replaces_some(comm):
    def per_cycle(sync):
        one, two = (ddadagrad.solve("ball", sync=sync, max_cycles=k).traffic for k in (1, 2))
        return {name: two[name] - one[name] for name in one}

    near, everywhere = per_cycle("neighbor"), per_cycle("allreduce")
    assert near["reductions"] <= 14
    assert near["messages"] <= 9 * (comm.size - 1)
    assert everywhere["reductions"] == near["reductions"] + 2
    assert everywhere["messages"] < near["messages"]


def test_a_further_level_adds_one_reduction_and_six_exchanges_to_a_cycle(comm):
    def per_cycle(cells):
        one, two = (ddadagrad.solve("ball", cells=cells, max_cycles=k).traffic for k in (1, 2))
        return {name: two[name] - one[name] for name in one}

    fewer, more = per_cycle(120), per_cycle(240)
    assert more["reductions"] <= fewer["reductions"] + 1
    assert more["messages"] <= fewer["messages"] + 6 * (comm.size - 1)


def test_a_whole_solve_sends_little(comm):
    traffic = ddadagrad.solve("ball", cells=480).traffic
    assert traffic["reductions"] <= 125
    assert traffic["messages"] <= 140 * (comm.size - 1)


@pytest.mark.parametrize("options", [{}, {"overlap": 1, "coarse_steps": 5}], ids=str)
def test_overlapped_smoothing_changes_nothing_but_round_off(comm, options):
    hierarchy = setup_of("ball", 240, comm=comm, **options).hierarchy
    assert is_overlapped(hierarchy.below[0].level.schedule)
    assert_same_as_alone(comm, "ball", cells=240, **options)


@pytest.mark.parametrize("method", ["ml-dd", "dd", "adagb2"])
def test_more_ranks_than_cells_and_a_rank_with_no_node(comm, shared_path, method):
    triangle = np.array([[0.0, 0], [1, 0], [0, 1]]), {"triangle": [[0, 1, 2]]}
    path = written(comm, shared_path, triangle, OBSTACLE.replace("or x == 1 or y == 0", ""))
    if comm.rank == 0:
        (shared_path / "parts").write_text("7\n7\n7\n")
    for partition in (None, shared_path / "parts"):
        result = ddadagrad.solve(path, method=method, partition=partition)
        assert result.converged
        np.testing.assert_allclose(comm.bcast(result.gather())["solution"], [0, -0.2, 0])


def test_an_error_that_one_rank_finds_is_raised_on_all(comm, shared_path):
    body = OBSTACLE.replace("-0.3 + 0.1*x", "log(x + y - 0.01)")
    with pytest.raises(InputError, match="must be a finite number"):
        ddadagrad.solve(written(comm, shared_path, unit_mesh("triangle", 4), body, 3))
    with pytest.raises(InputError, match="at least one subdomain a rank"):
        ddadagrad.solve("ball", subdomains=1)


@pytest.mark.parametrize("name", ["r.vtu", "r.xdmf", "r.npz"])
def test_results_are_written_from_slabs(comm, shared_path, name):
    points, cells = unit_mesh("quad", 6, shake=0.2)
    mixed = {
        "quad": cells["quad"][1::2],
        "triangle": cells["quad"][::2][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3),
    }
    result = ddadagrad.solve(written(comm, shared_path, (points, mixed), refine=4))
    assert len(result._last.slab().arrays["solution"]) < 1.15 * result.unknowns / comm.size
    result.save(shared_path / name)
    whole = comm.bcast(result.gather())
    if name == "r.npz":
        saved = np.load(shared_path / name)
        places, values, blocks = (
            saved["points"],
            saved["solution"],
            [saved[f"cells_{k}"] for k in mixed],
        )
    else:
        mesh = meshio.read(shared_path / name)
        places, values, blocks = mesh.points, mesh.point_data["solution"], mesh.cells_dict.values()
    np.testing.assert_array_equal(values, whole["solution"])
    rims = [places[block, 0] + 1j * places[block, 1] for block in blocks]
    assert sum(abs((z.conj() * np.roll(z, 1, 1)).imag.sum(1)).sum() for z in rims) == pytest.approx(
        2
    )


def test_checkpoints_move_between_numbers_of_ranks(comm, shared_path):
    options = {"cells": 120, "subdomains": 5, "checkpoint": shared_path}
    whole = ddadagrad.solve("minsurf", subdomains=5)
    ddadagrad.solve("minsurf", max_cycles=2, **options)
    if comm.rank == 0:
        ddadagrad.solve("minsurf", max_cycles=4, resume=True, comm=MPI.COMM_SELF, **options)
    seen = []
    resumed = ddadagrad.solve("minsurf", resume=True, callback=seen.append, **options)
    assert (seen[0].cycle, resumed.status) == (4, "converged")
    assert (resumed.cycles, resumed.cost, resumed.parallel_cost) == (
        whole.cycles,
        whole.cost,
        whole.parallel_cost,
    )
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-10)


@pytest.mark.parametrize("name", ["ball", "minsurf"])
def test_the_same_ranks_resume_bit_for_bit(shared_path, name):
    options = {"cells": 240, "start": 0.0, "max_cycles": 8}
    whole = ddadagrad.solve(name, **options)
    ddadagrad.solve(name, checkpoint=shared_path, **options | {"max_cycles": 2})
    seen = []
    resumed = ddadagrad.solve(
        name, checkpoint=shared_path, resume=True, callback=seen.append, **options
    )
    assert seen[0].cycle == 2 < resumed.cycles
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_levels_below_the_partitioned_one_are_shared_only_when_small(comm):
    grids = setup_of("ball", 240, comm=comm, subdomains=300).source.grids
    assert [grid.layout.team.size > 1 for grid in grids] == [True, True, False, False, False]
    assert_same_as_alone(comm, "minsurf", cells=240, subdomains=300)


@pytest.mark.parametrize("name", ["short-beam", "rod", "sphere"])
def test_parts(parts, name):
    assert_part_is_right(parts, name)


def test_a_loose_body_is_named_alike_on_all_ranks(comm, parts):
    messages = comm.allgather(ddadagrad.solve(parts / "resting.toml").message)
    assert len(set(messages)) == 1
    assert "Body 2 of 2" in messages[0]
