"""`distributed=True`: each rank has its own variables, and the gradient communicates."""

import numpy as np
import pytest
from helpers import on_any_ranks
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import ddadagrad
from ddadagrad import InputError, minimize
from ddadagrad.algebraic.spread_matrix import Held, Ownership, SpreadMatrix
from ddadagrad.parallel.team import Team

SIDE = 120
LINE = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
LAPLACIAN, BOX = sparse.kronsum(LINE, LINE, format="csr"), (0, 0.4)


def bratu(u):
    return LAPLACIAN @ u + (np.exp(u) - 10) / (SIDE + 1) ** 2


def own_rows(comm, size=SIDE**2, *, first_is_empty=False):
    ends = np.linspace(0, size, comm.size + 1).astype(int)
    if first_is_empty and comm.size > 1:
        ends[1] = 0
    return slice(ends[comm.rank], ends[comm.rank + 1])


def collective(comm, function, rows):
    return lambda part: function(np.concatenate(comm.allgather(part)))[rows]


def distance_from_critical(comm, part):
    u = np.concatenate(comm.allgather(part))
    return np.linalg.norm(np.clip(u - bratu(u), *BOX) - u)


@on_any_ranks
@pytest.mark.parametrize("known", ["sparsity", "triangle", "hessian", "empty rank"])
def test_rows_of_a_pattern_give_multigrid(comm, known):
    rows = own_rows(comm, first_is_empty=known == "empty rank")
    matrix = (sparse.triu(LAPLACIAN, format="csr") if known == "triangle" else LAPLACIAN)[rows]
    structure = {"hessian": matrix} if known == "hessian" else {"sparsity": matrix}
    start = np.zeros(matrix.shape[0])
    gradient = collective(comm, bratu, rows)
    result = minimize(gradient, start, BOX, distributed=True, tol=5e-9, **structure)
    assert (result.converged, result.unknowns, result.x.shape) == (True, SIDE**2, start.shape)
    assert result.cycles <= 20
    assert distance_from_critical(comm, result.x) < 1e-8


@on_any_ranks
def test_a_gradient_alone_and_a_new_box(comm):
    rows, weights = own_rows(comm, 50), np.linspace(1, 30, 50)
    gradient = collective(comm, lambda x: weights * (x - 1) + x.sum() - 50, rows)
    solver = ddadagrad.Solver(gradient, np.zeros(50)[rows], distributed=True)
    np.testing.assert_allclose(solver.solve().x, 1, rtol=1e-6)
    np.testing.assert_array_equal(solver.solve(bounds=(None, 0.5)).x, 0.5)


@on_any_ranks
def test_a_quadratic_gives_what_the_whole_one_does(comm):
    rows, load = own_rows(comm), np.full(SIDE**2, 6e-4)
    whole = ddadagrad.solve_quadratic(LAPLACIAN, load, BOX, comm=MPI.COMM_SELF)
    spread = ddadagrad.solve_quadratic(LAPLACIAN[rows], load[rows], BOX, distributed=True)
    assert spread.active == whole.active > 0
    np.testing.assert_allclose(spread.x, whole.x[rows], atol=1e-7)


@pytest.mark.mpi(min_size=2)
def test_noise_is_averaged_across_ranks(comm):
    rows, rng = own_rows(comm), np.random.default_rng(comm.rank)
    exact = collective(comm, bratu, rows)
    start, pattern = np.zeros(SIDE**2)[rows], LAPLACIAN[rows]

    def noisy(part):
        return exact(part) + rng.normal(0, 1e-4, len(part))

    result = minimize(noisy, start, BOX, pattern, distributed=True, max_cycles=120)
    whole = minimize(bratu, np.zeros(SIDE**2), BOX, LAPLACIAN, comm=MPI.COMM_SELF).x
    error = np.linalg.norm(np.concatenate(comm.allgather(result.x)) - whole) / np.linalg.norm(whole)
    assert error < min(3 * result.error_estimate, 2e-3)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("columns", "rank 1's rows with global columns"),
        ("no pattern", "every rank gives its rows"),
        ("bounds", "upper bound has 3 entries"),
        ("answer", "the gradient returned the shape"),
        ("flag", "on all ranks or on none"),
    ],
)
def test_one_ranks_bad_input_is_refused_on_all(comm, fault, words):
    rows, bad = own_rows(comm, SIDE), {fault} if comm.rank == 1 else set()
    pattern = LINE.tocsr()[rows]
    with pytest.raises(InputError, match=words):
        minimize(
            lambda x: x[1:] if "answer" in bad else x,
            np.ones(pattern.shape[0]),
            (0, np.ones(3) if "bounds" in bad else 1),
            None if "no pattern" in bad else pattern[:, rows] if "columns" in bad else pattern,
            distributed="flag" not in bad,
        )


@pytest.mark.mpi(min_size=2)
def test_spread_products_are_scipys(comm):
    team, rng = Team(comm), np.random.default_rng(0)
    matrix = sparse.random_array((40, 40), density=0.1, rng=rng, format="csr")
    transfer = sparse.random_array((40, 11), density=0.2, rng=rng, format="csr")
    rows, coarse_rows = own_rows(comm, 40), own_rows(comm, 11, first_is_empty=True)
    fine = Ownership.of(rows.stop - rows.start, team)
    coarse = Ownership.of(coarse_rows.stop - coarse_rows.start, team)
    spread = SpreadMatrix(matrix[rows], fine)
    product = spread.projected(SpreadMatrix(transfer[rows], fine), coarse).rows
    expected = (transfer.T @ matrix @ transfer).toarray()
    np.testing.assert_allclose(product.toarray(), expected[coarse_rows], atol=1e-14)
    np.testing.assert_array_equal(spread.transposed().rows.toarray(), matrix.T.toarray()[rows])
    held = Held(fine.own, spread.neighbours(2))
    among = matrix.toarray()[np.ix_(held.numbers, held.numbers)]
    np.testing.assert_array_equal(spread.among(held).toarray(), among)


def test_labels_of_ones_own_become_the_subdomains():
    labels = ddadagrad.partition_graph(LAPLACIAN, 4)
    assert np.bincount(labels) == pytest.approx([SIDE**2 / 4] * 4, rel=0.05)
    asked = set()

    def some_rows(u, rows):
        asked.add(tuple(np.unique(strips[rows])))
        return bratu(u)[rows]

    strips = np.arange(SIDE**2) * 3 // SIDE**2
    start = np.zeros(SIDE**2)
    result = minimize(bratu, start, BOX, LAPLACIAN, partition=strips, gradient_rows=some_rows)
    assert (result.converged, result.subdomains) == (True, 3)
    assert asked == {(0, 1), (0, 1, 2), (1, 2)}
    with pytest.raises(InputError, match="no variable to subdomain 1"):
        minimize(bratu, start, BOX, LAPLACIAN, partition=2 * strips)


def test_a_quadratic_may_be_an_operator():
    matrix = LINE + sparse.eye_array(SIDE)
    given = ddadagrad.solve_quadratic(aslinearoperator(matrix), 1.0, (0, 0.9))
    np.testing.assert_allclose(given.x, ddadagrad.solve_quadratic(matrix, 1.0, (0, 0.9)).x, 1e-7)
