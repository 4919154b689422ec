import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, sparse

from ddadagrad import InputError
from ddadagrad.io.matrix_market import read_market

HEAD = "%%MatrixMarket matrix coordinate integer symmetric\n"


@given(st.integers(0, 10**6), st.sampled_from([0, 1, -1]), st.booleans())
def test_what_scipy_writes_reads_back(tmp_path_factory, seed, mirror, dense):
    matrix = sparse.random_array((6, 6), density=0.5, rng=seed)
    matrix, path = matrix + mirror * matrix.T, tmp_path_factory.mktemp("market") / "a.mtx"
    io.mmwrite(path, matrix.toarray() if dense else matrix)
    np.testing.assert_array_equal(
        sparse.csr_array(read_market(path.read_bytes())).toarray(), matrix.toarray()
    )


@pytest.mark.parametrize("rest", ["2 2 3\n", "2 2 4\n1 2 -0.75\n"])
def test_awkward_numbers_and_both_triangles(rest):
    text = HEAD + rest + "1 1 4.0D+03\n2 1 -0,75\n2 2 2.5\n"
    assert read_market(text.encode()).toarray().tolist() == [[4000, -0.75], [-0.75, 2.5]]


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("2 2 2\n1 2 1\n2 1 2\n", "differ"),
        ("2 2 2\n1 1 1\n", "announces"),
        ("2 2 1\n1 1 4x\n", "not a number"),
    ],
)
def test_refusals(rest, words):
    with pytest.raises(InputError, match=words):
        read_market((HEAD + rest).encode())
