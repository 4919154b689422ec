"""A coarse factor that is kept while the active set moves."""

import json

import numpy as np
import pytest
from helpers import CLAMP, STEEL, box_mesh, on_any_ranks, write_problem

import ddadagrad
from ddadagrad.direct.builtin import GatheredCholesky
from ddadagrad.methods import method
from ddadagrad.parallel.launch import world
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces import direct_level

FLOOR = '[[bound]]\ncomponent = "y"\nlower = "-0.01 - y"\n'


def solve(path, **options):
    return ddadagrad.solve(path, factorise="coarsest", levels=3, **options)


@pytest.fixture
def block(tmp_path):
    body = f"{STEEL}load = [0, -100]\n{CLAMP}{FLOOR}"
    path = write_problem(tmp_path, box_mesh("quad", (4, 1), (40, 10)), body, refine=2)
    return Team(world()).broadcast(path)


@pytest.fixture
def factors(monkeypatch):
    made, factor = [], GatheredCholesky.factor
    monkeypatch.setattr(GatheredCholesky, "factor", lambda *given: made.append(1) or factor(*given))
    return made


def test_it_takes_fewer_factors_and_no_more_cycles(block, factors, monkeypatch):
    monkeypatch.setattr(method, "WORTH_KEEPING", np.inf)
    exact, renewed = solve(block, nested=False), len(factors)
    monkeypatch.setattr(method, "WORTH_KEEPING", 0)
    kept = solve(block, nested=False)
    assert (kept.converged, kept.active) == (True, exact.active)
    assert kept.factorised_level == exact.factorised_level > 0
    assert kept.energy == pytest.approx(exact.energy, rel=1e-11)
    assert kept.cycles <= exact.cycles + 1
    assert 0 < len(factors) - renewed <= renewed / 2


@on_any_ranks
def test_a_resumed_run_rebuilds_it_on_one_rank_alone(block, factors, monkeypatch):
    monkeypatch.setattr(method, "WORTH_KEEPING", 0)
    monkeypatch.setattr(direct_level, "MOST_REPEATED", 0)
    whole, folder = solve(block), block.parent / "saved"
    assert bool(factors) == (Team(world()).rank == 0)
    assert solve(block, checkpoint=folder, max_cycles=3).cycles == 3 < whole.cycles
    resumed = solve(block, checkpoint=folder, resume=True)
    np.testing.assert_array_equal(resumed.x, whole.x)
    # Older releases would take the factor's matrix for a vector, so they must refuse it.
    assert json.loads((folder / "checkpoint-000001/manifest.json").read_text())["version"] == 2


@pytest.mark.mpi
def test_one_ranks_factor_is_dropped_when_a_resumed_run_takes_another_level(block, monkeypatch):
    monkeypatch.setattr(method, "WORTH_KEEPING", 0)
    monkeypatch.setattr(direct_level, "MOST_REPEATED", 0)
    options = {"checkpoint": block.parent / "saved", "refine": 3}
    first = ddadagrad.solve(block, factorise="coarsest", max_cycles=2, **options)
    resumed = ddadagrad.solve(block, factorise="subdomains", resume=True, max_cycles=3, **options)
    assert (first.factorised_level, resumed.factorised_level, resumed.cycles) == (3, 1, 3)
