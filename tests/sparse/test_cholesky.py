import numpy as np
import pytest
from helpers import random_spd
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ddadagrad.sparse import elimination
from ddadagrad.sparse.cholesky import Analysis, Factor


def upper_of(matrix, pattern):
    upper = sparse.csr_array(sparse.triu(pattern))
    upper.sort_indices()
    return upper, matrix[upper.tocoo().coords]


@given(st.integers(0, 10**6), st.integers(1, 150), st.integers(1, 3), st.booleans())
def test_a_factor_solves_as_lapack_does(seed, nodes, block, dissect):
    rng = np.random.default_rng(seed)
    inner = rng.normal(size=(block, block))
    matrix = np.kron(
        random_spd(rng, nodes, min(1, 1.5 / nodes)).toarray(), inner @ inner.T + np.eye(block)
    )
    upper, values = upper_of(matrix, matrix != 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(elimination, "_DISSECTED_EDGE", -1e30 if dissect else 1e30)
        analysis = Analysis(upper, block)
    factor, right = Factor(analysis, values), rng.normal(size=(len(matrix), 11))
    solved = factor.solve(right)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, right), atol=1e-11)
    np.testing.assert_array_equal(factor.solve(right[:, [9]]), solved[:, [9]])
    np.testing.assert_allclose(factor.solve(right[:, 9]), solved[:, 9], atol=1e-12)
    lowest = np.linalg.eigvalsh(matrix)[0]
    values[upper.indptr[:-1]] -= 1.01 * lowest
    assert not Factor(analysis, values).definite


def test_a_square_grid_is_dissected():
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(250, 250))
    upper = sparse.csr_array(sparse.triu(sparse.kronsum(line, line)))
    assert Analysis(upper).plan.panels[-1] < 0.25 * 250**3  # a band holds 250³
