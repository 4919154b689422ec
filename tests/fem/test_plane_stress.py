"""The thickness that plane stress finds at each point, against a root search in one variable."""

import numpy as np
import pytest
from helpers import box_mesh, write_problem
from scipy.optimize import brentq

import ddadagrad
from ddadagrad import Energy

EDGES = 'where = "x == 0 or x == 1 or y == 0 or y == 1"'
C10, C01 = 1.0, 0.2
SHEAR = 2 * (C10 + C01)


def mooney_rivlin(stretches, bulk):
    volume = np.prod(stretches)
    b = np.square(stretches) * volume ** (-2 / 3)
    kirchhoff = 2 * C10 * b - 2 * C01 / b
    return (kirchhoff - kirchhoff.mean()) / volume + bulk * (volume - 1)


def rubber(bulk):
    return f'kind = "mooney-rivlin"\nc10 = {C10}\nc01 = {C01}\nbulk_modulus = {bulk}'


def closed_form(first, second, bulk):
    """Take the root that is nearest to a kept volume, as it is on the branch from no strain."""

    def across(thickness):
        return mooney_rivlin([first, second, thickness], bulk)[2]

    kept = 1 / (first * second)
    trials = kept * 1.01 ** (-np.sign(across(kept)) * np.arange(600))
    beyond = next(k for k, each in enumerate(trials) if across(each) * across(kept) <= 0)
    thickness = brentq(across, kept, trials[beyond], xtol=1e-15) if beyond else kept
    return mooney_rivlin([first, second, thickness], bulk)[:2]


def sheet(folder, energy, first, second, cells=1, more=""):
    value = f'value = ["{first - 1} * t * x", "{second - 1} * t * y"]'
    body = f'[energy]\nplane = "stress"\n{energy}\n{more}\n[[dirichlet]]\n{EDGES}\n{value}'
    return write_problem(folder, box_mesh("quad", (1, 1), (cells, cells)), body)


@pytest.mark.parametrize("ratio", [1, 2, 10, 30, 100, 1e4])
def test_stresses_match_the_closed_form_at_large_stretches(tmp_path, ratio):
    bulk = ratio * SHEAR
    for stretches in (0.4, 0.4), (0.63, 0.63), (0.4, 3), (0.5, 0.8), (1.1, 1), (3, 1), (3, 3):
        result = ddadagrad.solve(sheet(tmp_path, rubber(bulk), *stretches))
        right = closed_form(*stretches, bulk)
        assert result.converged
        assert abs(result.gather()["stress"][:, :2] - right).max() <= 1e-8 * abs(right).max()


def test_a_sheet_that_is_squeezed_in_steps_is_in_compression(tmp_path):
    path = sheet(tmp_path, rubber(2.4), 0.7, 0.7, 2, "[steps]\ncount = 10")
    np.testing.assert_allclose(ddadagrad.solve(path).gather()["stress"][:, :2], -2.13159, rtol=1e-5)


def test_a_density_with_no_best_thickness_is_no_success(tmp_path):
    def ever_thicker(u, gradient):
        return np.sum(gradient[:2, :2] ** 2) - np.log1p(gradient[2, 2]) * (2 + gradient[0, 0])

    path = sheet(tmp_path, rubber(5), 1.1, 1, 2)
    result = ddadagrad.solve(path, energy=Energy(ever_thicker, vector=True))
    assert result.status == "not_finite"
