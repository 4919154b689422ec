"""A solid's cheap coarse levels cycle several times a call."""

import pytest
from helpers import CLAMP, STEEL, box_mesh, write_problem

import ddadagrad
from ddadagrad.methods import multigrid


def test_they_save_a_third_of_the_cycles(tmp_path, monkeypatch):
    mesh = box_mesh("tetra", (6, 1, 1), (90, 15, 15))
    path = write_problem(tmp_path, mesh, f"{STEEL}load = [0, -100, 0]\n{CLAMP}")
    repeated = ddadagrad.solve(path, factorise="coarsest")
    monkeypatch.setattr(multigrid, "_REPEATS", 1)
    once = ddadagrad.solve(path, factorise="coarsest")
    assert repeated.converged
    assert repeated.energy == pytest.approx(once.energy, rel=1e-10)
    assert repeated.cycles <= 2 / 3 * once.cycles
    assert repeated.levels[3].calls >= 3 * repeated.cycles


def test_round_off_in_the_matrix_does_not_mislead_them_on_a_slender_beam(tmp_path, monkeypatch):
    def on_the_first_coarse_level(_, layouts):
        return [3 if index == 1 else 1 for index in range(len(layouts))]

    monkeypatch.setattr(multigrid.Multigrid, "cycles_per_call", on_the_first_coarse_level)
    mesh = box_mesh("triangle", (12, 1), (720, 60))
    path = write_problem(tmp_path, mesh, f"{STEEL}load = [0, -100]\n{CLAMP}")
    assert ddadagrad.solve(path, factorise="coarsest", max_cycles=9).converged


def test_a_scalar_problem_visits_each_level_once_a_cycle():
    result = ddadagrad.solve("ball", cells=240, nested=False, factorise="coarsest")
    assert {level.calls for level in result.levels[1:]} == {result.cycles}
