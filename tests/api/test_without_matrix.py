"""Gradients alone, in single precision, with levels, and with a matrix that does not help."""

import numpy as np
import pytest
from helpers import on_any_ranks
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.fft import dstn
from scipy.sparse.linalg import aslinearoperator

from ddadagrad import minimize, solve_quadratic
from ddadagrad.parallel.launch import world
from ddadagrad.parallel.team import Team
from ddadagrad.steps.bfgs_model import BfgsModel
from ddadagrad.steps.pairs import Pairs


def laplacian(side):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line, format="csr")


def transfers_below(side):
    sides = [(side + 1) // 2**k - 1 for k in range(side.bit_length() - 2)]
    hats = [(1 - abs(np.arange(2 * n + 1)[:, None] - 2 * np.arange(n) - 1) / 2) for n in sides[1:]]
    return [sparse.kron(*2 * [sparse.csr_array(hat.clip(0))]) for hat in hats], sides[1:]


def control(side, order):
    """Steer a Poisson problem to a target, at a cost in the control's L² or H¹ norm."""
    t = np.arange(1, side + 1) / (side + 1)
    line = (2 - 2 * np.cos(np.pi * t)) * (side + 1) ** 2
    modes = np.add.outer(line, line)
    target = dstn(np.outer(np.sin(2 * np.pi * t) * np.exp(t), np.sin(np.pi * t)), 1, norm="ortho")

    def gradient(u):
        u = dstn(u.reshape(side, side), 1, norm="ortho")
        force = (u / modes - target / 2) / modes + 1e-6 * modes**order * u
        return dstn(force, 1, norm="ortho").ravel() / (side + 1) ** 2

    return gradient


def lbfgsb(gradient, size, box):
    """Return its solution of a quadratic, and the calls to come within 1e-5 of that."""
    offset, tried = gradient(np.zeros(size)), []

    def both(x):
        tried.append(x.copy())
        g = gradient(x)
        return x @ (g + offset) / 2, g

    limits = {"ftol": 0, "gtol": 0}
    x = optimize.minimize(both, np.zeros(size), jac=True, bounds=[box] * size, options=limits).x
    return x, 1 + np.argmax(np.linalg.norm(tried - x, axis=1) < 1e-5 * np.linalg.norm(x))


def distance(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_conjugate_pairs_keep_every_secant_equation_of_a_quadratic(seed, count):
    rng, pairs = np.random.default_rng(seed), Pairs(12, 40, Team())
    root, moves = rng.normal(size=(60, 40)), rng.normal(size=(count, 40))
    for move in moves / np.linalg.norm(moves, axis=1, keepdims=True):
        pairs.add(np.array([move, root.T @ root @ move]), conjugate=True)
    model = BfgsModel(pairs, 7.0, np.arange(40), Team())
    for move in moves:
        np.testing.assert_allclose(model.multiply(move), root.T @ root @ move, atol=1e-8)
    pairs.set_free(free := rng.random(40) < 0.5)
    rows = pairs.columns[free]
    np.testing.assert_allclose(pairs.free_products, rows.T @ rows, atol=1e-8)


def test_a_whole_solve_takes_fewer_calls_than_lbfgsb_needs_to_come_near():
    gradient = control(31, 0)
    theirs, calls = lbfgsb(gradient, 31**2, (-30, 30))
    result = minimize(gradient, np.zeros(31**2), (-30, 30))
    assert result.converged
    assert result.active > 0
    assert distance(result.x, theirs) < 1e-5
    assert result.levels[0].evaluations < calls


@pytest.mark.parametrize("returned", [np.float32, np.float64])
def test_a_gradient_in_single_precision_ends_near_its_round_off(returned):
    matrix, load, box = laplacian(40), np.full(1600, 1e-2), (0, 0.9)
    exact = solve_quadratic(matrix, load, box).x
    single = matrix.astype(np.float32), load.astype(np.float32)

    def gradient(x):
        return (single[0] @ x.astype(np.float32) - single[1]).astype(returned)

    result = minimize(gradient, np.zeros(1600), box)
    assert result.converged
    assert distance(result.x, exact) < min(1e-5, 10 * result.error_estimate)
    assert result.cycles < minimize(lambda x: matrix @ x - load, np.zeros(1600), box).cycles
    assert minimize(gradient, np.zeros(1600), box, tol=1e-12).status == "stalled"


@pytest.mark.parametrize("factor", [1.0, 1e4], ids=["alike", "in other units"])
def test_coarse_gradients_keep_the_cost_from_growing(factor):
    for side in 31, 127:
        (transfers, sides), gradient = transfers_below(side), control(side, 1)
        coarse = [lambda u, n=n: factor * control(n, 1)(u) for n in sides]
        start = np.zeros(side**2)
        result = minimize(gradient, start, (-30, 30), transfers=transfers, coarse_gradients=coarse)
        assert result.converged
        assert result.cost < 70
        assert [level.unknowns for level in result.levels] == [n * n for n in (side, *sides)]
        if side == 31:
            assert distance(result.x, lbfgsb(gradient, side**2, (-30, 30))[0]) < 1e-5


def test_transfers_serve_an_operator():
    matrix, load, box = laplacian(127), 1e-3, (0, 0.9)
    operator = aslinearoperator(matrix)
    result = solve_quadratic(operator, load, box, transfers=transfers_below(127)[0])
    assert result.converged
    assert distance(result.x, solve_quadratic(matrix, load, box).x) < 1e-7
    assert result.cost < solve_quadratic(operator, load, box).cost / 2


def test_levels_that_cannot_help_cost_a_few_calls():
    arguments = control(31, 0), np.zeros(31**2), (-30, 30)
    assert (
        minimize(*arguments, transfers=transfers_below(31)[0]).cost < minimize(*arguments).cost + 9
    )


@on_any_ranks
def test_a_well_conditioned_problem_does_without_its_pattern():
    matrix, data = laplacian(40), np.random.default_rng(0).normal(size=1600)
    arguments = lambda x: matrix @ x + x + x**3 - data, np.zeros(1600), (-0.3, 0.3)
    alone, result = minimize(*arguments), minimize(*arguments, matrix)
    assert (result.converged, result.cost) == (True, alone.cost + 3)
    levelled = minimize(*arguments, matrix, subdomains=3)
    assert len(levelled.levels) > 1
    assert distance(result.x, levelled.x) < 1e-7


@on_any_ranks
def test_a_misleading_hessian_is_given_up_and_the_run_resumes_on_either_side(tmp_path):
    calls, gradient = [], control(31, 0)
    arguments = lambda u: calls.append(0) or gradient(u), np.zeros(31**2), (-30, 30)
    known = {"hessian": 1e-9 * laplacian(31)}
    result = minimize(*arguments, **known)
    assert result.converged
    assert world() is not None or result.levels[0].evaluations == len(calls)
    assert result.levels[0].evaluations < 300
    assert result.history["cycle"].tolist() == list(range(result.cycles + 1))
    assert (np.diff(result.history["cost"]) > 0).all()
    assert distance(result.x, minimize(*arguments).x) < 1e-7
    for cycles in 3, result.cycles - 5:
        folder = Team(world()).broadcast(tmp_path / str(cycles))
        minimize(*arguments, **known, max_cycles=cycles, checkpoint=folder)
        resumed = minimize(*arguments, **known, checkpoint=folder, resume=True)
        np.testing.assert_array_equal(resumed.x, result.x)


def test_a_run_with_levels_resumes_bit_for_bit(tmp_path):
    transfers, sides = transfers_below(31)
    known = {"transfers": transfers, "coarse_gradients": [control(n, 1) for n in sides]}
    arguments = control(31, 1), np.zeros(31**2), (-30, 30)
    minimize(*arguments, **known, max_cycles=6, checkpoint=tmp_path)
    resumed = minimize(*arguments, **known, checkpoint=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed.x, minimize(*arguments, **known).x)


@pytest.mark.parametrize("earlier", [{"step": "cauchy"}, {"memory": 7}])
def test_a_resumed_run_keeps_the_defaults_of_its_checkpoint(tmp_path, earlier):
    """Earlier releases took Cauchy steps with coarse gradients, and kept other numbers of pairs."""
    transfers, sides = transfers_below(15)
    known = {"transfers": transfers, "coarse_gradients": [control(n, 1) for n in sides]}
    arguments = control(15, 1), np.zeros(15**2), (-30, 30)
    minimize(*arguments, **known, **earlier, max_cycles=3, checkpoint=tmp_path)
    resumed = minimize(*arguments, **known, max_cycles=6, checkpoint=tmp_path, resume=True)
    np.testing.assert_array_equal(
        resumed.x, minimize(*arguments, **known, **earlier, max_cycles=6).x
    )
