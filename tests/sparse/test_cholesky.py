import ctypes

import numpy as np
import pytest
from helpers import random_spd
from hypothesis import given
from hypothesis import strategies as st
from llvmlite import binding
from scipy import sparse

from ddadagrad.sparse import cholesky, elimination, lapack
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


def widened(library, name, kinds):
    """Wrap a routine so that it takes integers of 64 bits, at the arguments that are marked i."""
    shape = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(kinds))
    routine = shape(lapack._address(library, name))

    def call(*addresses):
        wide = {
            k: ctypes.c_int64.from_address(a) for k, a in enumerate(addresses) if kinds[k] == "i"
        }
        narrow = {k: ctypes.c_int32(number.value) for k, number in wide.items()}
        routine(*(ctypes.byref(narrow[k]) if k in wide else a for k, a in enumerate(addresses)))
        for k, number in wide.items():
            number.value = narrow[k].value

    return shape(call)


@pytest.mark.skipif(lapack.INTEGER is np.int64, reason="all other tests then cover it")
def test_a_lapack_with_integers_of_64_bits_is_noticed_and_used(monkeypatch):
    routines = [
        ("lapack", "dpotrf", ".i.ii"),
        ("blas", "dtrsm", "....ii..i.i"),
        ("blas", "dsyrk", "..ii..i..i"),
    ]
    wrappers = {name: widened(library, name, kinds) for library, name, kinds in routines}
    addresses = {name: ctypes.cast(each, ctypes.c_void_p).value for name, each in wrappers.items()}
    monkeypatch.setattr(cholesky, "INTEGER", lapack.integer_of(addresses["dpotrf"]))
    assert cholesky.INTEGER is np.int64
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    matrix = sparse.kronsum(line, line).toarray()
    upper, values = upper_of(matrix, matrix != 0)
    try:
        # Only the kernel for integers of 64 bits is linked while these stand.
        for name, address in addresses.items():
            binding.add_symbol(f"ddadagrad_{name}", address)
        factor = Factor(Analysis(upper), values)
    finally:
        for library, name, _ in routines:
            binding.add_symbol(f"ddadagrad_{name}", lapack._address(library, name))
    np.testing.assert_allclose(matrix @ factor.solve(np.ones(400)), 1.0)
