import numpy as np
import pytest
from helpers import level_of, quadratic, random_box, random_spd
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import minimize

from ddadagrad.core.work import WorkCount
from ddadagrad.methods.options import Options
from ddadagrad.methods.resolve import resolve
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.coarse import GalerkinLevel
from ddadagrad.subspaces.level_transfer import LevelTransfer


def galerkin_level(matrix, transfer):
    fine, coarse = map(Layout.whole, transfer.shape)
    graph = Graph.of(transfer.T @ abs(matrix) @ transfer + sparse.eye_array(coarse.nodes))
    link = LevelTransfer(Transfer.of(transfer), fine, coarse, "average")
    return GalerkinLevel(link, graph, WorkCount(coarse.nodes), resolve(Options()))


def dense(matrix):
    rows = matrix.graph.numbered()
    rows.data = matrix.values[rows.data]
    return rows.toarray()


@given(seed=st.integers(0, 10**6))
def test_the_truncated_product_follows_the_active_set(seed):
    rng = np.random.default_rng(seed)
    matrix, transfer = (
        random_spd(rng, 40, 0.03),
        sparse.random_array((40, 15), density=0.1, rng=rng),
    )
    level = level_of(quadratic(matrix, np.ones(40)), np.ones(40), lower=0)
    coarse = galerkin_level(matrix, transfer)
    for _ in range(4):
        level.x[rng.integers(40, size=3)] = rng.integers(2, size=3)
        level.restart(evaluated=False)
        level.gradient()
        (child,) = coarse.restrict(level)
        truncated = transfer.toarray() * (level.x > 0)[:, None]
        np.testing.assert_allclose(
            dense(coarse.product.matrix), truncated.T @ matrix @ truncated, atol=1e-12
        )
        np.testing.assert_allclose(child.g, truncated.T @ level.g, atol=1e-12)


def test_only_rows_near_a_change_are_multiplied_again():
    matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(1000, 1000))
    transfer = sparse.kron(sparse.eye_array(500), np.ones((2, 1)), format="csr")
    level = level_of(quadratic(matrix, np.ones(1000)), np.ones(1000), lower=0)
    coarse = galerkin_level(matrix, transfer)
    counts = []
    for value in (1, 1, 0):
        level.x[300] = value
        level.gradient()
        list(coarse.restrict(level))
        counts.append(coarse.product.rows_multiplied)
    assert counts == [500, 500, 502]


@given(seed=st.integers(0, 10**6))
def test_the_coarsest_step_finds_the_minimiser_in_the_box(seed):
    rng = np.random.default_rng(seed)
    matrix, offset, box = random_spd(rng, 20), rng.normal(size=20), random_box(rng, 20)
    start = np.clip(0.0, *box)
    level = level_of(quadratic(matrix, offset), start, *box)
    resolve(Options()).direct_step(level.matrix.graph, level.layout)(level)

    def objective(x):
        return x @ (matrix @ x / 2 + offset), matrix @ x + offset

    theirs = minimize(objective, start, jac=True, bounds=np.transpose(box), tol=1e-14)
    assert objective(level.x)[0] == pytest.approx(theirs.fun, abs=1e-9)
