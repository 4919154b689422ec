import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ddadagrad.arrays import allocate, as_index
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.simd.access import SCATTERED
from ddadagrad.simd.bundles import bundled, whole_slices_first
from ddadagrad.sparse.transfer import Transfer

SEEDS = st.integers(0, 10**6)


def with_runs(rng, rows, width, nodes):
    """Return a table whose columns have runs, aligned or not, among random indices."""
    table = rng.integers(nodes, size=(rows, width))
    for first in range(0, rows, 8):
        for column in np.flatnonzero(rng.random(width) < 0.8):
            run = table[first : first + 8, column]
            run[:] = rng.integers(nodes - 8) // 8 * 8 + (rng.random() < 0.1) + np.arange(len(run))
    return as_index(table)


@given(seed=SEEDS, rows=st.integers(1, 40), width=st.integers(1, 4))
def test_bundles_hold_their_table_and_spell_out_only_what_they_must(seed, rows, width):
    table = with_runs(np.random.default_rng(seed), rows, width, 50)
    bundles = bundled(table)
    filled = np.pad(table, ((0, -rows % 8), (0, 0)), mode="edge").astype(int)
    wanted = filled.reshape(-1, 8, width).transpose(0, 2, 1).reshape(-1, 8)
    for head, indices in zip(bundles.tolist(), wanted, strict=False):
        found = head + np.arange(8) if head < SCATTERED else bundles[head - SCATTERED :][:8]
        np.testing.assert_array_equal(found, indices)
    assert len(bundles) == len(wanted) + 8 * np.count_nonzero((np.diff(wanted) != 1).any(axis=1))


@given(seed=SEEDS, count=st.integers(1, 60), nodes=st.integers(9, 120))
def test_the_graph_joins_the_nodes_that_share_a_cell(seed, count, nodes):
    cells = with_runs(np.random.default_rng(seed), count, 3, nodes)
    mesh = Mesh(np.zeros((nodes, 2)), np.arange(nodes), {"triangle": cells}, {}, affine=True)
    uses = np.zeros((count, nodes))
    np.put_along_axis(uses, cells, 1, axis=1)
    graph = mesh.topology.graph
    np.testing.assert_array_equal(graph.as_sparse().toarray(), uses.T @ uses + np.eye(nodes) > 0)
    starts, columns, _ = graph.listing()
    np.testing.assert_array_equal(columns[starts[:-1]], np.arange(nodes))


@given(seed=SEEDS, rows=st.integers(1, 70), block=st.integers(1, 3))
def test_a_transfer_and_its_transpose_act_as_scipy_s_do(seed, rows, block):
    rng = np.random.default_rng(seed)
    parents, kept = with_runs(rng, rows, 2, 40), rng.integers(rows + 1)
    places = np.repeat(np.arange(rows), 2), parents.ravel()
    shares = rng.random(2 * rows) * (rng.random(2 * rows) < 0.95)
    matrix = sparse.csr_array((shares, places), shape=(rows, 40))
    transfer, coarse, fine = Transfer.of(matrix), rng.random((40, block)), rng.random((rows, block))
    np.testing.assert_array_equal(transfer.as_sparse(40).toarray(), matrix.toarray())
    np.testing.assert_allclose(transfer.apply(coarse.ravel(), block), (matrix @ coarse).ravel())
    summed = transfer.transposed(kept, 40).apply(fine.ravel(), block)
    np.testing.assert_allclose(summed, (matrix[:kept].T @ fine[:kept]).ravel())


def test_whole_slices_stay_whole():
    chosen = np.ones(27, dtype=bool)
    chosen[3] = False
    assert whole_slices_first(chosen).tolist() == [*range(8, 24), 0, 1, 2, 4, 5, 6, 7, 24, 25, 26]


@pytest.mark.parametrize("count", [0, 5, 2**17, 2**19 + 3])
def test_allocations_start_on_a_line_and_are_apart(count):
    first, second = (allocate(count, zeroed=True) for _ in range(2))
    first[:] = 1.0
    assert (first.sum(), np.count_nonzero(second)) == (count, 0)
    assert count == 0 or first.ctypes.data % 64 == second.ctypes.data % 64 == 0
