"""Small levels live on few ranks. The others are guests, or hold nothing of them."""

import numpy as np
import pytest
from helpers import CLAMP, STEEL, box_mesh, setup_of, write_problem
from mpi4py import MPI

import ddadagrad
from ddadagrad.mesh import distribute
from ddadagrad.subspaces import grids

pytestmark = pytest.mark.mpi(min_size=2)

FLOOR = '[[bound]]\ncomponent = "y"\nlower = "-0.003 - y"\n'


@pytest.fixture
def agglomerate(monkeypatch):
    """Give small problems the levels that only hundreds of ranks would otherwise bring."""
    monkeypatch.setattr(grids, "SHARED_NODES", 100)
    monkeypatch.setattr(distribute, "SHARED_NODES", 100)
    return lambda fewest: monkeypatch.setattr(grids, "FEWEST_OWN_NODES", fewest)


@pytest.fixture
def beam(comm, shared_path):
    body = f"{STEEL}load = [0, -100]\n{CLAMP}{FLOOR}"
    mesh = box_mesh("quad", (2, 1), (180, 90))
    return comm.bcast(None if comm.rank else write_problem(shared_path, mesh, body))


def test_one_rank_owns_them_and_guests_hold_nothing_further_down(comm, beam, agglomerate):
    agglomerate(10_000)
    source = setup_of(beam, comm=comm, factorise="coarsest").source
    first, second = (grid.layout for grid in source.grids[1:3])
    last = comm.rank == comm.size - 1
    assert (first.owned, second.owned) == (first.total * last, second.total * last)
    assert first.nodes > 0
    assert (second.nodes > 0) == last


@pytest.mark.parametrize("fewest", [400, 10_000])
def test_aggregated_levels_give_one_ranks_iterates(beam, agglomerate, fewest):
    agglomerate(fewest)
    options = {"subdomains": 6, "factorise": "coarsest"}
    together = ddadagrad.solve(beam, **options)
    alone = ddadagrad.solve(beam, comm=MPI.COMM_SELF, **options)
    assert (together.converged, together.active) == (True, alone.active)
    assert together.active > 0
    assert together.energy == pytest.approx(alone.energy, rel=1e-11)
    np.testing.assert_allclose(
        together.history["criticality"][:4], alone.history["criticality"][:4], 1e-5
    )


def test_they_save_messages_and_cost_no_cycles(comm, beam, agglomerate):
    def solved(fewest):
        agglomerate(fewest)
        result = ddadagrad.solve(beam, factorise="coarsest")
        return result.cycles, comm.allreduce(result.traffic["messages"]) / result.cycles

    (spread_cycles, spread), (cycles, gathered) = solved(0), solved(10_000)
    assert cycles <= spread_cycles + 1
    assert gathered < 0.5 * spread


@pytest.mark.parametrize("options", [{}, {"preset": "paper", "method": "ml", "max_cycles": 3}])
def test_the_meshes_below_the_partition_do_likewise(comm, agglomerate, options):
    agglomerate(10_000)
    assert any(grid.layout.has_guests for grid in setup_of("minsurf", 120, comm=comm).source.grids)
    options = {"cells": 120, "subdomains": 5} | options
    together = ddadagrad.solve("minsurf", **options)
    alone = ddadagrad.solve("minsurf", comm=MPI.COMM_SELF, **options)
    assert together.cycles == alone.cycles
    assert together.energy == pytest.approx(alone.energy, rel=1e-11)
