"""Nearly incompressible solids at finite strains, and the advice where a solve fails."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import box_mesh, level_of, quadratic, write_problem

import ddadagrad
from ddadagrad.direct.builtin import GatheredCholesky
from ddadagrad.fem.loading import increment
from ddadagrad.steps.direct import DirectStep

CLAMP = '[[dirichlet]]\nwhere = "x == 0"\nvalue = 0\n'


def rubber(poisson_ratio):
    """A shear modulus of one."""
    young = 2 * (1 + poisson_ratio)
    return f'[energy]\nkind = "neo-hookean"\nyoung = {young}\npoisson_ratio = {poisson_ratio}\n'


def disc():
    """A disc of radius one that lies on y = 0, with a slightly uneven rim."""
    points, cells = box_mesh("triangle", (2, 2), (12, 12))
    x, y = (points - 1).T
    x = x + 0.05 * (1 - x**2)
    return np.column_stack([x * np.sqrt(1 - y**2 / 2), 1 + y * np.sqrt(1 - x**2 / 2)]), cells


def seal(folder, poisson_ratio, steps):
    walls = "y", "2 - 0.5*t - y", "1.1 - x", "x + 1.1"
    text = "order = 2\n" + rubber(poisson_ratio) + f"[steps]\ncount = {steps}\n"
    text += "".join(f'[[obstacle]]\ndistance = "{wall}"\n' for wall in walls)
    return write_problem(folder, disc(), text)


def strip(folder, poisson_ratio=0.4999):
    """A cantilever that a dead load at its end bends by most of a right angle."""
    text = "order = 2\n" + rubber(poisson_ratio) + CLAMP
    text += '[[traction]]\nwhere = "x == 10"\nvalue = [0, -0.00125]\n'
    return write_problem(folder, box_mesh("triangle", (10, 0.5), (40, 2)), text)


@pytest.mark.parametrize("poisson_ratio", [0.49, 0.4999])
def test_a_seal_takes_few_cycles_in_any_steps(tmp_path, poisson_ratio):
    one, four = (ddadagrad.solve(seal(tmp_path, poisson_ratio, steps)) for steps in (1, 4))
    assert (one.converged, four.converged) == (True, True)
    assert max(one.cycles, four.cycles / 2) <= 50
    assert one.obstacle_forces[1][1] == pytest.approx(four.obstacle_forces[1][1], rel=0.01)


def test_a_strip_bends_as_the_elastica(tmp_path):
    """With PL²/EI = 1.5, Bisshopp and Drucker's tip sinks by 0.411 L and draws back by 0.108 L."""
    result = ddadagrad.solve(strip(tmp_path))
    assert result.converged
    np.testing.assert_allclose(
        result.x[result.points[:, 0] == 10].mean(axis=0), [-1.08, -4.11], atol=0.1
    )
    assert result.cycles <= 22


def test_a_run_resumes_bit_for_bit_from_every_cycle(tmp_path):
    path = strip(tmp_path)
    whole = ddadagrad.solve(path)
    for cycle in range(1, whole.cycles):
        folder = tmp_path / str(cycle)
        ddadagrad.solve(path, checkpoint=folder, max_cycles=cycle)
        resumed = ddadagrad.solve(path, checkpoint=folder, resume=True)
        np.testing.assert_array_equal(resumed.x, whole.x)
        assert resumed.cycles == whole.cycles


def block(folder, rest, **options):
    text = rubber(0.3) + CLAMP + rest
    return ddadagrad.solve(
        write_problem(folder, box_mesh("triangle", (1, 1), (4, 4)), text), **options
    )


def pushed(value):
    return f'[[dirichlet]]\nwhere = "x == 1"\nvalue = ["{value}", 0]\n'


@pytest.mark.parametrize(
    ("rest", "options", "advice"),
    [
        (pushed(0.3), {"max_cycles": 1}, "Raise max_cycles"),
        (pushed(0.3), {"tol": 1e-30}, "loosen it"),
        (pushed(-1.5), {}, "Multiply the loads by t"),
        (pushed("-1.5*t"), {}, "Apply the load in [steps]"),
        (pushed("-1.5*t") + "[steps]\ncount = 1", {}, "more steps will hardly help"),
    ],
)
def test_the_advice_fits_the_cause(tmp_path, rest, options, advice):
    result = block(tmp_path, rest, **options)
    assert not result.converged
    assert advice in result.message
    assert ("loosen" in result.message) == ("tol" in options)


def test_a_solve_that_runs_away_is_cut_back(tmp_path, monkeypatch):
    results, drive = [], increment.drive

    def runs_away_at_first(*arguments, **keywords):
        results.append(drive(*arguments, **keywords))
        return results[-1] if len(results) > 1 else replace(results[0], status="unbounded")

    monkeypatch.setattr(increment, "drive", runs_away_at_first)
    assert block(tmp_path, pushed("0.3*t") + "[steps]\ncount = 1").converged
    assert len(results) == 3


def test_a_matrix_that_is_definite_only_among_the_free_variables_gets_an_exact_step():
    matrix = np.array([[1.0, 2, 0], [2, 1, 0.5], [0, 0.5, 1]])
    level = level_of(quadratic(matrix, [5, -1, 1]), np.zeros(3), lower=[0, -np.inf, -np.inf])
    DirectStep(GatheredCholesky(level.matrix.graph, level.layout), rounds=4)(level)
    np.testing.assert_allclose(level.x, [0, 2, -2], atol=1e-12)


def test_a_resumed_run_keeps_the_force_of_bounds_that_differ_by_round_off(tmp_path):
    """Other ranks sum the bounds of contact in another order."""
    floor = '[[obstacle]]\nwhere = "x == 1"\ndistance = "{!r} - x"\n'
    saved = block(tmp_path, floor.format(0.9), checkpoint=tmp_path / "saved")
    resumed = block(tmp_path, floor.format(0.9 + 1e-15), checkpoint=tmp_path / "saved", resume=True)
    assert (resumed.converged, resumed.cycles) == (True, saved.cycles)
    np.testing.assert_allclose(resumed.obstacle_forces, saved.obstacle_forces)
