import math

import numpy as np
import pytest
from helpers import GALLERY_ENERGIES, unit_mesh, write_problem

import ddadagrad
from ddadagrad import Energy, InputError

ENDS = '[[dirichlet]]\nwhere = "x == 0 or x == 1"\nvalue = 0'


@pytest.mark.parametrize("p", [1.5, 3.0])
def test_the_p_laplacian_has_its_closed_form(tmp_path, p):
    energy = Energy(lambda z, gradient, p: (gradient @ gradient + 1e-8) ** (p / 2) / p, {"p": p})
    path = write_problem(tmp_path, unit_mesh("triangle", 8), ENDS, refine=3)
    result, q = ddadagrad.solve(path, energy=energy, load=1, subdomains=3), p / (p - 1)
    assert result.converged
    assert result.cycles <= 8
    np.testing.assert_allclose(
        result.x, (0.5**q - abs(result.points[:, 0] - 0.5) ** q) / q, atol=6e-4
    )


def test_a_reaction_term_has_its_closed_form(tmp_path):
    energy = Energy(lambda z, gradient: gradient @ gradient / 2 + (z - 1) ** 2 * 2)
    result = ddadagrad.solve(
        write_problem(tmp_path, unit_mesh("triangle", 8), ENDS, 3), energy=energy
    )
    np.testing.assert_allclose(
        result.x, 1 - np.cosh(2 * result.points[:, 0] - 1) / np.cosh(1), atol=1e-4
    )


@pytest.mark.parametrize(
    "density",
    [
        lambda z, g: math.sqrt(z),
        lambda z, g: z if z > 0 else -z,
        lambda z, g: g,
        lambda z, g: g @ g + (z == 2),
        lambda z: z,
        lambda z, g: np.arctan(z),
    ],
)
def test_a_density_that_cannot_be_recorded_is_refused(density):
    with pytest.raises(InputError, match="density"):
        ddadagrad.solve("ball", cells=4, energy=Energy(density))


def test_a_sequence_follows_its_bounds_and_loads():
    solver = ddadagrad.MeshSolver("membrane", cells=60, subdomains=2, tol=1e-10)
    first = solver.solve()
    assert first.energy == pytest.approx(GALLERY_ENERGIES["membrane", 60], abs=1e-10)
    assert solver.solve().cycles == 0
    x = solver.points[:, 0]
    free = solver.solve(lower=-np.inf, load=-2)
    np.testing.assert_allclose(free.x, x * (x - 2), atol=1e-7)
    held = solver.solve(upper=free.x, load=0)
    np.testing.assert_allclose(held.x, free.x, atol=1e-12)
    with pytest.raises(InputError, match="above the upper"):
        solver.solve(lower=1)
    assert solver.solve().cycles == 0
