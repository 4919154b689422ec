"""A pattern that is too small, or absent, is named, and the problem is still solved."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import ddadagrad

SIDE = 40


def stencil(*offsets):
    """A Laplacian on a square grid, with a link to each of these neighbours."""
    size, matrix = SIDE * SIDE, 0
    for down, right in offsets:
        shift = sparse.kron(sparse.eye_array(SIDE, k=down), sparse.eye_array(SIDE, k=right))
        matrix = matrix + 2 * sparse.eye_array(size) - shift - shift.T
    return sparse.csr_array(matrix)


FIVE, SEVEN = stencil((0, 1), (1, 0)), stencil((0, 1), (1, 0), (1, 1))
FAR = stencil((0, 1), (1, 0), (7, 7))
LOAD = np.ones(SIDE * SIDE)


def solved(matrix, **more):
    result = ddadagrad.minimize(lambda x: matrix @ x - LOAD, 0 * LOAD, **more)
    assert result.converged
    np.testing.assert_allclose(result.x, spsolve(matrix, LOAD), rtol=1e-5)
    return result


@pytest.mark.parametrize("options", [{}, {"subdomains": 4}, {"method": "ml"}])
def test_five_points_for_seven_are_widened(options):
    with pytest.warns(UserWarning, match="leaves out couplings.*widened"):
        result = solved(SEVEN, sparsity=FIVE, **options)
    assert result.cycles <= solved(SEVEN, sparsity=SEVEN, **options).cycles + 3


@pytest.mark.parametrize("distributed", [False, True])
def test_distant_couplings_are_named_and_the_problem_is_solved(distributed):
    with pytest.warns(UserWarning, match="leaves out couplings.*add them"):
        solved(FAR, sparsity=FIVE, distributed=distributed)


@pytest.mark.filterwarnings("error")
def test_half_a_pattern_of_a_rough_gradient_misses_nothing():
    def gradient(x):
        return SEVEN @ x + np.maximum(x, 0) ** 3 - LOAD

    assert ddadagrad.minimize(gradient, 0 * LOAD, sparsity=sparse.triu(SEVEN)).converged


@pytest.mark.parametrize("method", ["ml", "dd"])
def test_a_method_that_needs_a_pattern_says_that_it_has_none(method):
    with pytest.warns(UserWarning, match=f"method '{method}' needs sparsity"):
        assert len(solved(FIVE, method=method).levels) == 1
