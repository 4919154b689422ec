"""Thin, slender and loose solids, with default options."""

import numpy as np
import pytest
from helpers import (
    CLAMP,
    PART_REFERENCES,
    STEEL,
    assert_part_is_right,
    box_mesh,
    on_any_ranks,
    write_problem,
)

import ddadagrad
from ddadagrad.subspaces import direct_level

FLOOR = '[[bound]]\ncomponent = "y"\nlower = "-0.3 - y"\n'


@pytest.mark.parametrize("name", PART_REFERENCES)
def test_reference_parts(parts, name):
    assert_part_is_right(parts, name)


@pytest.mark.parametrize("seed", [1, 2, 5, 8])
def test_random_parts_match_a_direct_solve(gmsh, tmp_path, seed):
    from sweep import check_part

    assert check_part(tmp_path, seed).faults == []


def test_a_stiffness_jump_ends_at_round_off_and_says_so(parts):
    result = ddadagrad.solve(parts / "layers.toml")
    assert result.converged
    assert result.cycles <= 5
    assert "as exact as round-off allows" in result.message
    assert abs(result.x).max() == pytest.approx(0.060633, rel=result.error_estimate)
    assert result.error_estimate < 1e-3


def test_bodies_that_may_slide_are_solved_and_named(parts):
    result = ddadagrad.solve(parts / "resting.toml")
    assert result.converged
    assert all(f"Body {k} of 2" in result.message for k in (1, 2))
    assert "free to move along x" in result.message


@pytest.mark.parametrize("p", [1.5, 4.0, 6.0])
def test_the_p_laplacian_is_not_called_unbounded(parts, p):
    energy = ddadagrad.Energy(lambda z, slope, p: (slope @ slope + 1e-8) ** (p / 2) / p, {"p": p})
    result = ddadagrad.solve(parts / "disc.toml", energy=energy)
    assert result.converged
    assert result.x.max() == pytest.approx((p - 1) / p, rel=1e-2)


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("load = [0, -1]\n", "move along -y"),
        ("load = [1, -1]\n" + FLOOR, "move along x"),
        ('load = [0, -1]\n[[dirichlet]]\nwhere = "x + y == 0"\nvalue = 0', "turn"),
    ],
)
def test_a_load_that_nothing_holds_is_named(tmp_path, rest, words):
    result = ddadagrad.solve(
        write_problem(tmp_path, box_mesh("quad", (4, 1), (8, 2)), STEEL + rest)
    )
    assert (result.status, result.cycles) == ("unbounded", 0)
    assert words in result.message


@pytest.fixture
def plate(tmp_path):
    mesh = box_mesh("hexahedron", (100, 1, 50), (40, 2, 20))
    return write_problem(tmp_path, mesh, f"{STEEL}load = [0, -0.01, 0]\n{CLAMP}{FLOOR}")


def test_a_thin_part_is_factorised_unless_memory_or_the_user_forbids(plate, monkeypatch):
    result = ddadagrad.solve(plate)
    assert (result.converged, result.factorised_level) == (True, 0)
    assert result.cycles <= 3
    assert ddadagrad.solve(plate, factorise="coarsest", max_cycles=8).factorised_level > 0
    monkeypatch.setattr(direct_level, "_SHARE_OF_MEMORY", 1e-5)
    assert ddadagrad.solve(plate, max_cycles=8).factorised_level > 0


@on_any_ranks
def test_subdomains_are_factorised_where_the_whole_does_not_fit(plate, monkeypatch, request):
    if request.config.getoption("--only-mpi"):
        plate = request.getfixturevalue("comm").bcast(plate)
    exact = ddadagrad.solve(plate)
    asked = ddadagrad.solve(plate, subdomains=6, factorise="subdomains")
    assert (asked.converged, asked.factorised_level) == (True, 1)
    assert asked.cycles <= 54
    assert asked.energy == pytest.approx(exact.energy, rel=1e-8)
    room = direct_level.MemoryBudget(finest=3e6, coarse=1e9, distributed=0, subdomains=6)
    monkeypatch.setattr(direct_level.MemoryBudget, "of", lambda *_: room)
    solver = ddadagrad.MeshSolver(plate, subdomains=6)
    assert solver.solve().energy == pytest.approx(exact.energy, rel=1e-8)
    assert "each factorised" in str(solver)


def test_a_run_with_factorised_subdomains_resumes(plate, tmp_path):
    options, seen = {"subdomains": 4, "factorise": "subdomains"}, []
    ddadagrad.solve(plate, checkpoint=tmp_path / "c", max_cycles=3, **options)
    resumed = ddadagrad.solve(
        plate, checkpoint=tmp_path / "c", resume=True, max_cycles=6, callback=seen.append, **options
    )
    assert (seen[0].cycle, resumed.cycles) == (3, 6)
    whole = ddadagrad.solve(plate, max_cycles=6, **options)
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-9)


def test_the_direct_level_moves_up_and_a_resumed_run_follows(plate, tmp_path, monkeypatch):
    monkeypatch.setattr(direct_level.DirectLevels, "expected_cycles", lambda self: 0.0)
    monkeypatch.setattr(direct_level, "_HIERARCHY_PER_ENTRY", 0.0)
    assert ddadagrad.solve(plate, max_cycles=2).factorised_level > 0
    whole = ddadagrad.solve(plate)
    assert (whole.converged, whole.factorised_level) == (True, 0)
    assert whole.cycles <= 7
    for stop in 2, whole.cycles - 1:
        ddadagrad.solve(plate, checkpoint=tmp_path / str(stop), max_cycles=stop)
        seen = []
        resumed = ddadagrad.solve(
            plate, checkpoint=tmp_path / str(stop), resume=True, callback=seen.append
        )
        assert seen[0].cycle == stop
        np.testing.assert_array_equal(resumed.x, whole.x)


def test_a_met_tolerance_owns_up_to_a_large_error(plate):
    exact = ddadagrad.solve(plate).x
    loose = ddadagrad.solve(plate, tol=300, factorise="coarsest")
    error = np.linalg.norm(loose.x - exact) / np.linalg.norm(exact)
    assert loose.converged
    assert 1e-3 < error < 10 * loose.error_estimate
    assert "relative error may be" in loose.message
