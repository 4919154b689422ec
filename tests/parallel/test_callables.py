import numpy as np
import pytest
from cutest import stencil
from helpers import PUBLISHED_OPTIMA
from mpi4py import MPI
from scipy import optimize

import ddadagrad

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.mark.parametrize("pattern", [False, True])
@pytest.mark.parametrize(("name", "side", "optimum", "digits"), PUBLISHED_OPTIMA)
def test_published_optima_reach_every_rank(comm, name, side, optimum, digits, pattern):
    problem = stencil(name, side)
    box, known = (
        optimize.Bounds(problem.lower, problem.upper),
        {"sparsity": problem.matrix} if pattern else {},
    )
    direct = ddadagrad.minimize(problem.gradient, problem.start, box, comm=comm, **known)
    through_scipy = optimize.minimize(
        problem.both,
        problem.start,
        jac=True,
        bounds=box,
        method=ddadagrad.scipy_method,
        options=known,
    )
    assert direct.subdomains == (comm.size if pattern else 1)
    np.testing.assert_array_equal(comm.bcast(direct.x), direct.x)
    np.testing.assert_allclose(direct.x, through_scipy.x, atol=1e-7)
    assert through_scipy.fun == pytest.approx(optimum, abs=10.0**-digits)


def test_with_rows_no_rank_evaluates_the_whole_gradient(comm):
    problem = stencil("TORSION1", 60)
    arguments = problem.gradient, problem.start, (problem.lower, problem.upper), problem.matrix
    known = {
        "gradient_rows": lambda x, rows: problem.matrix[rows] @ x - problem.rhs[rows],
        "subdomains": 6,
    }
    together = ddadagrad.minimize(*arguments, **known)
    assert problem.calls <= 3  # the checks for noise and of the pattern precede the partition
    alone = ddadagrad.minimize(*arguments, comm=MPI.COMM_SELF, **known)
    assert (together.cycles, together.cost) == (alone.cycles, alone.cost)
    np.testing.assert_allclose(together.x, alone.x, atol=1e-12)


def test_ranks_with_their_own_noise_and_starts_stay_in_step(comm):
    problem, rng = stencil("TORSION1", 30), np.random.default_rng(comm.rank)
    result = ddadagrad.minimize(
        lambda x: problem.gradient(x) + rng.normal(0, 1e-6, len(x)),
        rng.random(900),
        (problem.lower, problem.upper),
        hessian=problem.matrix,
        max_cycles=20,
    )
    np.testing.assert_array_equal(comm.bcast(result.x), result.x)
    assert problem.criticality(result.x) < 1e-3


def test_bad_input_on_one_rank_is_raised_on_all(comm):
    with pytest.raises(ddadagrad.InputError, match="index 0"):
        ddadagrad.minimize(lambda x: x, [np.nan if comm.rank else 0.0])
    with pytest.raises(ddadagrad.InputError, match="rhs"):
        ddadagrad.solve_quadratic(np.eye(2), np.nan if comm.rank else 1)
    with pytest.raises(ddadagrad.InputError, match="shape"):
        ddadagrad.minimize(lambda x: x[:1], [1.0, 2.0])


def test_more_ranks_than_unknowns():
    assert ddadagrad.minimize(lambda x: x - 2, [0.0], sparsity=[[1]]).x == pytest.approx(2)
    assert ddadagrad.solve_quadratic([[2.0]], 1, method="dd").x == pytest.approx(0.5)


@pytest.mark.mpi
def test_a_problem_of_each_rank_gets_its_own_answer_or_a_refusal(comm):
    from scipy import optimize

    def gradient(x):
        return x - comm.rank

    result = optimize.minimize(np.sum, np.ones(3), jac=gradient, method=ddadagrad.scipy_method)
    np.testing.assert_allclose(result.x, comm.rank, atol=1e-8)
    with pytest.raises(ddadagrad.InputError, match="differ in their gradient"):
        ddadagrad.minimize(gradient, np.ones(3))
    with pytest.raises(ddadagrad.InputError, match="differ in their matrix or rhs"):
        ddadagrad.solve_quadratic(np.eye(3), comm.rank)
