import numpy as np
import pytest
from helpers import quadratic, random_box, random_spd
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from ddadagrad.direct.box_qp import BoxProblem, interior_point
from ddadagrad.direct.builtin import GatheredCholesky
from ddadagrad.direct.solver import BoxSolver
from ddadagrad.direct.systems import DenseSystem


def solver_for(matrix):
    blocks = quadratic(matrix, np.zeros(matrix.shape[0])).matrix
    factorisation = GatheredCholesky(blocks.graph, blocks.layout)
    factorisation.set_matrix(blocks)
    solver = BoxSolver(factorisation, 5)
    solver.matrix_changed()
    return solver


def by_scipy(matrix, g, below, above):
    root, free = np.linalg.cholesky(matrix.toarray()).T, below < above
    step = np.zeros(len(g))
    if free.any():
        target, box = -np.linalg.solve(root.T, g), (below[free], above[free])
        step[free] = optimize.lsq_linear(root[:, free], target, box, "bvls", tol=1e-14).x
    return step


def random_problem(seed, size):
    rng = np.random.default_rng(seed)
    lower, upper = random_box(rng, size)
    x = np.clip(rng.normal(size=size), lower, upper)
    return random_spd(rng, size), x, 3 * rng.normal(size=size), lower - x, upper - x


@given(st.integers(0, 10**6), st.sampled_from([1, 7, 40, 200]))
def test_the_step_is_scipys_minimiser_in_any_units(seed, size):
    matrix, x, g, below, above = random_problem(seed, size)
    unit = 10.0 ** np.random.default_rng(seed).uniform(-8, 8, size)
    scaled = sparse.diags_array(unit) @ matrix @ sparse.diags_array(unit)
    step = solver_for(scaled).step(x / unit, g * unit, below / unit, above / unit)
    assert ((below / unit <= step) & (step <= above / unit)).all()
    np.testing.assert_allclose(step * unit, by_scipy(matrix, g, below, above), atol=1e-9)


@given(st.integers(0, 10**6))
def test_the_interior_point_finds_it_too(seed):
    matrix, _, g, below, above = random_problem(seed, 30)
    below, above = np.maximum(below, -5), np.minimum(above, 5)
    step, _ = interior_point(DenseSystem(matrix.toarray()), BoxProblem(g, below, above), 1.0)
    np.testing.assert_allclose(step, by_scipy(matrix, g, below, above), atol=1e-3)


def test_a_beam_on_a_floor_takes_one_factor():
    size = 300
    bend = sparse.diags_array([1.0, -2, 1], offsets=[0, -1, -2], shape=(size, size))
    matrix, g = sparse.csr_array(bend.T @ bend), np.full(size, 100 / size**4)
    below, above, solver = np.full(size, -1.0), np.full(size, np.inf), solver_for(matrix)
    step = solver.step(np.zeros(size), g, below, above)
    step += solver.step(step, matrix @ step + g, below - step, above)
    force = matrix @ step + g
    assert abs(force[step > -1]).max() < 1e-5 * g[0] < force[step == -1].min()
    assert solver.factorisations == 1


def test_a_floating_chain_is_held_by_its_bounds():
    links = sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(49, 50))
    below = -1 - np.linspace(0, 100, 50) ** 2
    solver = solver_for(links.T @ links)
    step = solver.step(np.zeros(50), np.full(50, 0.01), below, np.full(50, np.inf))
    assert step == pytest.approx(-1 - np.cumsum([0, *np.arange(49, 0, -1) / 100]))
