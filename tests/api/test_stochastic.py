"""Sampled gradients, whose solutions are known in closed form."""

import itertools

import numpy as np
import pytest
from helpers import on_any_ranks
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.stats import norm

import ddadagrad
from ddadagrad import InputError, minimize
from ddadagrad.parallel.launch import world
from ddadagrad.parallel.team import Team

MEANS = np.linspace(-0.5, 1, 20)
BEST_HOLDINGS = np.clip(MEANS, 0, 0.8)


def risk(x, rng):
    """Its noise vanishes at zero."""
    returns = rng.standard_normal((32, len(x)))
    return returns.T @ (returns @ x) / 32 - MEANS


def drawing(gradient, seed):
    rng = np.random.default_rng(seed)
    return lambda x: gradient(x, rng)


def newsvendor(demands):
    def gradient(x, rng):
        return (x > demands + 20 * rng.standard_normal((16, len(x)))).mean(axis=0) - 0.75

    return gradient, demands + 20 * norm.ppf(0.75)


def error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def test_the_error_is_near_that_of_the_samples_own_quantile():
    gradient, exact = newsvendor(np.linspace(80, 120, 100))
    result = minimize(drawing(gradient, 0), np.full(100, 100.0), (0, 200))
    # This is the asymptotic deviation of the 75% quantile of all 16,000 demands.
    deviation = np.sqrt(0.75 * 0.25 / 16_000) / (norm.pdf(norm.ppf(0.75)) / 20)
    assert (result.status, result.cycles) == ("max_cycles", 1000)
    assert np.sqrt(np.mean((result.x - exact) ** 2)) < 1.5 * deviation
    assert result.error_estimate == pytest.approx(error(result.x, exact), rel=0.4)
    assert "noisy" in result.message


def test_noise_that_the_start_hides_is_noticed_and_the_mean_lies_on_active_bounds():
    result = minimize(drawing(risk, 0), np.zeros(20), (0, 0.8), max_cycles=1000)
    assert not result.converged
    assert error(result.x, BEST_HOLDINGS) < 0.05
    assert (result.x[MEANS < -0.2] == 0).all()


@pytest.mark.parametrize("size", [1, 3])
def test_no_lucky_sample_is_a_success(size):
    gradient, exact = newsvendor(np.linspace(80, 120, size))
    for seed in range(10):
        result = minimize(drawing(gradient, seed), exact.round(), (0, 200), max_cycles=60)
        assert result.status == "max_cycles"


def test_error_tol_ends_the_run_with_an_error_near_it():
    gradient, exact = newsvendor(np.array([80.0, 100, 120]))
    for seed in range(8):
        result = minimize(drawing(gradient, seed), np.zeros(3), (0, 200), error_tol=4e-3)
        assert result.converged
        assert result.error_estimate <= 4e-3
        assert error(result.x, exact) < 3 * 4e-3


def test_bounds_that_clearly_hold_every_variable_are_a_success():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: 1 + 0.3 * rng.standard_normal(5), np.ones(5), (0, 2))
    assert result.converged
    assert not result.x.any()


def test_a_gradient_that_is_undefined_near_the_solution_is_survived():
    rng = np.random.default_rng(0)

    def gradient(x):
        return np.where(x < 0.9, np.nan, x - 1 + rng.standard_normal(2))

    result = minimize(gradient, np.full(2, 3.0))
    assert abs(result.x - 1).max() < 0.3


LINE = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
LAPLACIAN = sparse.kronsum(LINE, LINE, format="csr")
LOAD, DEVIATION = np.full(1600, 1e-2), 1e-2


def poisson(x, rng):
    return LAPLACIAN @ x - LOAD + rng.normal(0, DEVIATION, 1600)


@pytest.mark.parametrize(
    ("known", "seeded", "excess"),
    [("hessian", False, 4), ("sparsity", False, 5), ("sparsity", True, 4), (None, False, 8)],
)
def test_an_ill_conditioned_problem_nears_the_exact_solve_on_all_samples(known, seeded, excess):
    structure = {known: LAPLACIAN} if known else {}
    gradient = poisson if seeded else drawing(poisson, 0)
    result = minimize(gradient, np.zeros(1600), seeded=seeded, max_cycles=400, **structure)
    eigenvalues = np.add.outer(*[2 - 2 * np.cos(np.arange(1, 41) * np.pi / 41)] * 2)
    limit = DEVIATION / np.sqrt(400) * np.linalg.norm(1 / eigenvalues)
    assert np.linalg.norm(result.x - spsolve(LAPLACIAN, LOAD)) < excess * limit
    assert result.levels[0].evaluations < 400 + 100
    assert any(level.name == "model, level 1" for level in result.levels) == bool(known)


@on_any_ranks
@pytest.mark.parametrize("structure", [{}, {"sparsity": LAPLACIAN}], ids=["alone", "sparsity"])
def test_a_seeded_run_resumes_bit_for_bit(tmp_path, structure):
    def solve(**options):
        return minimize(poisson, np.zeros(1600), (0, 1), seeded=True, **structure, **options)

    folder = Team(world()).broadcast(tmp_path / "saved")
    solve(max_cycles=70, checkpoint=folder)
    resumed = solve(max_cycles=90, checkpoint=folder, resume=True)
    np.testing.assert_array_equal(resumed.x, solve(max_cycles=90).x)
    with pytest.raises(InputError, match=r"averages noisy samples|made with method"):
        solve(checkpoint=folder, resume=True, stochastic=False)


@pytest.mark.mpi(min_size=2)
def test_ranks_draw_samples_of_their_own(comm):
    draws = []

    def gradient(x, rng):
        draws.append(rng.random())
        return x - draws[-1]

    result = minimize(gradient, np.zeros(1), seeded=True, max_cycles=50)
    everyones = comm.allgather(draws)
    assert len(set(np.ravel(everyones))) == comm.size * len(draws)
    assert len(set(comm.allgather(result.x[0]))) == 1


def test_simulated_noise_on_a_mesh_is_averaged_away():
    options = {"cells": 30, "noise": 1e-7, "max_cycles": 200}
    noise = np.sqrt(1e-7 * 29**2)
    assert ddadagrad.solve("minsurf", **options).criticality < noise / 5
    assert ddadagrad.solve("minsurf", stochastic=False, **options).criticality > noise / 2


def test_error_tol_ends_an_exact_run_early_too():
    exact = ddadagrad.solve("minsurf", cells=60)
    rough = ddadagrad.solve("minsurf", cells=60, error_tol=1e-3)
    assert rough.converged
    assert rough.cycles < exact.cycles
    assert error(rough.x, exact.x) < 1e-3


def test_error_tol_ends_a_run_with_simulated_noise():
    exact = ddadagrad.solve("minsurf", cells=30)
    noisy = ddadagrad.solve("minsurf", cells=30, noise=1e-7, error_tol=1e-3)
    assert noisy.converged
    assert noisy.error_estimate <= 1e-3
    assert error(noisy.x, exact.x) < 3e-3


def test_declared_noise_is_averaged_even_if_the_first_samples_hide_it():
    def solve(**options):
        calls, rng = itertools.count(), np.random.default_rng(0)

        def gradient(x):
            """Its mean vanishes at 1, but one sample in 20 is an outlier that balances the rest."""
            outlier = next(calls) % 20 == 19
            return x - (10.5 + rng.standard_normal(10) if outlier else 0.5)

        return minimize(gradient, np.zeros(10), **options)

    misled, warned = solve(), solve(stochastic=True)
    assert misled.converged
    np.testing.assert_allclose(misled.x, 0.5)
    assert not warned.converged
    np.testing.assert_allclose(warned.x, 1, atol=0.1)


def test_declared_noise_that_never_shows_does_no_harm():
    result = minimize(lambda x: x - MEANS, np.zeros(20), (0, 0.8), stochastic=True, error_tol=1e-3)
    assert result.converged
    assert error(result.x, BEST_HOLDINGS) < 3e-3


@on_any_ranks
def test_a_distributed_seeded_run_repeats_and_each_rank_draws_its_own_samples():
    team = Team(world())
    demands = np.array_split(np.linspace(80, 120, 21), team.size)[team.rank]
    gradient, exact = newsvendor(demands)
    draws = []

    def recorded(x, rng):
        draws.append(rng.random())
        return gradient(x, rng)

    def solve(seed):
        options = {"seeded": True, "distributed": True, "error_tol": 4e-3, "seed": seed}
        return minimize(recorded, np.zeros(len(demands)), (0, 200), **options)

    result = solve(1)
    misses, squares = team.sum(np.sum((result.x - exact) ** 2), exact @ exact)
    assert result.converged
    assert np.sqrt(misses / squares) < 2 * result.error_estimate <= 2 * 4e-3
    assert team.sum(draws[0] == team.broadcast(draws[0]))[0] == 1
    np.testing.assert_array_equal(solve(1).x, result.x)
    assert not np.array_equal(solve(2).x, result.x)
