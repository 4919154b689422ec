import numpy as np
import pytest
from helpers import (
    FILE_REFERENCES,
    OBSTACLE,
    scattered_mesh,
    unit_mesh,
    write_problem,
)

import ddadagrad
from ddadagrad import InputError


@pytest.mark.parametrize("name", FILE_REFERENCES)
def test_problem_files_match_the_reference(meshes, name):
    energy, unknowns, active, tolerance = FILE_REFERENCES[name]
    result = ddadagrad.solve(meshes / f"{name}.toml")
    assert (result.converged, result.unknowns, result.active) == (True, unknowns, active)
    assert result.energy == pytest.approx(energy, rel=tolerance)


@pytest.mark.parametrize("scale", [1e-9, 1e11])
def test_units_change_nothing(tmp_path, scale):
    mesh = scattered_mesh(8)
    plain = ddadagrad.solve(write_problem(tmp_path, mesh, refine=3))
    body = OBSTACLE.replace("load = -8", f"load = {-8 * scale}\ncoefficient = {scale}")
    scaled = ddadagrad.solve(write_problem(tmp_path, mesh, body, 3))
    assert scaled.converged
    assert scaled.cycles == plain.cycles
    np.testing.assert_allclose(scaled.x, plain.x, atol=1e-10)


def test_refined_beams_need_few_cycles(meshes):
    result = ddadagrad.solve(meshes / "beams.toml", refine=1)
    assert result.converged
    assert result.cycles <= 10


def test_a_mesh_with_no_refinement_gets_coarse_levels(tmp_path):
    result = ddadagrad.solve(write_problem(tmp_path, scattered_mesh(120)), subdomains=4)
    assert result.converged
    assert result.cycles <= 8
    assert len(result.levels) >= 4


def test_contact_forces_and_the_support_carry_the_load(tmp_path):
    body = """
    [energy]
    kind = "linear-elastic"
    young = 2e11
    poisson_ratio = 0.3
    load = [0, -8e4]
    [[dirichlet]]
    where = "x == 0"
    component = "x"
    value = 0
    [[bound]]
    where = "y == 0"
    component = "y"
    lower = "-1e-6 * (1 + x^2)"
    """
    result = ddadagrad.solve(write_problem(tmp_path, unit_mesh("triangle", 8), body, refine=3))
    force = result.gather()["contact_force"]
    assert result.converged
    assert force[:, 1].sum() == pytest.approx(8e4, rel=1e-6)
    assert force.min() >= 0


@pytest.mark.parametrize("refine", [0, 3])
@pytest.mark.parametrize(
    "energy",
    [
        'kind = "poisson"\nload = 1',
        'kind = "minimal-surface"\nload = 1',
        'kind = "linear-elastic"\nyoung = 1\npoisson_ratio = 0.3\nload = [0, 1]',
    ],
)
def test_a_body_with_no_support_is_reported(tmp_path, energy, refine):
    path = write_problem(tmp_path, unit_mesh("triangle", 6), f"[energy]\n{energy}", refine)
    result = ddadagrad.solve(path)
    assert result.status == "unbounded"
    assert "support" in result.message


def test_a_start_that_is_optimal_needs_no_cycle(tmp_path):
    path = write_problem(tmp_path, unit_mesh("triangle", 6), '[energy]\nkind = "poisson"', 2)
    result = ddadagrad.solve(path)
    assert (result.converged, result.cycles, result.energy) == (True, 0, 0)


def test_limits_are_not_success():
    assert ddadagrad.solve("ball", max_cycles=1).status == "max_cycles"
    assert ddadagrad.solve("ball", max_time=0).status == "max_time"
    assert ddadagrad.solve("ball", cells=30, tol=0).status == "stalled"


def test_a_callback_sees_each_cycle_and_can_stop():
    seen = []
    result = ddadagrad.solve("ball", callback=lambda now: seen.append(now) or now.cycle == 2)
    assert (result.status, result.converged) == ("stopped", False)
    assert [now.criticality for now in seen] == list(result.history["criticality"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cells": 1}, "at least 2"),
        ({"cells": 10**6}, "GiB"),
        ({"cells": 10**6 + 1}, "GiB"),
        ({"refine": 1000}, "GiB"),
        ({"method": "newton"}, "valid: ml-dd"),
        ({"tolerance": 1}, "unknown option"),
        ({"tol": -1}, "tol must be"),
        ({"subdomains": 2.5}, "whole number"),
        ({"start": np.nan}, "start must be finite"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        ddadagrad.solve("ball", **options)
