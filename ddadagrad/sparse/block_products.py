"""Products LᵀAR with factors of small blocks, which are SciPy's, and have few rows in use."""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, SciPyMatrix, as_index
from ddadagrad.jit import kernel
from ddadagrad.sparse.block_kernels import Block, Rows
from ddadagrad.sparse.matrix import BlockMatrix


def pattern_of(blocks: SciPyMatrix) -> SciPyMatrix:
    """Return the pattern of a block matrix, as a matrix that is true for each stored block."""
    shape = tuple(
        length // size for length, size in zip(blocks.shape, blocks.blocksize, strict=True)
    )
    marks = np.ones(len(blocks.indices), bool)
    return sparse.csr_array((marks, blocks.indices.copy(), blocks.indptr.copy()), shape)


def as_blocks(matrix: SciPyMatrix, size: int) -> SciPyMatrix:
    """Replace each entry of a matrix in compressed rows by that multiple of an identity block."""
    parts = matrix.data[:, None, None] * np.eye(size), matrix.indices, matrix.indptr
    return sparse.bsr_array(parts, (size * matrix.shape[0], size * matrix.shape[1]))


def rows_kept(blocks: SciPyMatrix, kept: Mask) -> SciPyMatrix:
    """Set a block matrix's other rows to zero, and drop the blocks that have no row left."""
    lengths = np.diff(blocks.indptr)
    nodes = np.flatnonzero(lengths)
    masks = kept.reshape(-1, blocks.blocksize[0])[nodes]
    stays = masks.any(axis=1)
    entries = np.flatnonzero(np.repeat(stays, lengths[nodes]))
    values = blocks.data[entries]
    values *= np.repeat(masks[stays], lengths[nodes[stays]], axis=0)[..., None]
    lengths[nodes[~stays]] = 0
    starts = np.zeros_like(blocks.indptr)
    np.cumsum(lengths, out=starts[1:])
    return sparse.bsr_array((values, blocks.indices[entries], starts), blocks.shape)


@kernel
def _add_product(
    masks: tuple[Mask, Mask, Mask],
    left: Rows,
    middle: Rows,
    right: Rows,
    block: Block,
    product: Rows,
) -> None:
    """Add the wanted rows of left·middle·right. SciPy's blocks lie by rows, and ours by columns."""
    (starts, columns, values), (firsts, others, out), size = middle, product, len(block)
    (wanted, used_rows, used_columns), area = masks, size * size
    # One row of left·middle: its nodes, each one's place among those, and their blocks.
    nodes, places = np.empty(len(starts), np.int64), np.full(len(starts), -1)
    sums, slots = np.empty(len(starts) * area), np.full(len(firsts), -1)
    for row in range(len(firsts) - 1):
        if not wanted[row] or left[0][row] == left[0][row + 1]:
            continue
        count = 0
        for entry in range(np.int64(left[0][row]), np.int64(left[0][row + 1])):
            i = left[1][entry]
            if not used_rows[i]:
                continue
            for k in range(np.int64(starts[i]), np.int64(starts[i + 1])):
                j = np.int64(columns[k])
                if not used_columns[j]:
                    continue
                if places[j] < 0:
                    nodes[count], places[j] = j, count * area
                    for part in range(area):
                        sums[np.uint64(count * area + part)] = 0.0
                    count += 1
                at = places[j]
                for b in range(size):
                    for a in range(size):
                        total = 0.0
                        for c in range(size):
                            factor = left[2][np.uint64(entry * area + a * size + c)]
                            total += factor * values[np.uint64(k * area + b * size + c)]
                        sums[np.uint64(at + b * size + a)] += total
        if not count:
            continue
        for k in range(np.int64(firsts[row]), np.int64(firsts[row + 1])):
            slots[others[k]] = k * area
        for place in range(count):
            j = nodes[place]
            places[j] = -1
            for k in range(np.int64(right[0][j]), np.int64(right[0][j + 1])):
                at = slots[right[1][k]]
                if at < np.int64(firsts[row]) * area:
                    raise RuntimeError("a product has an entry that its graph lacks")
                for b in range(size):
                    for a in range(size):
                        total = 0.0
                        for c in range(size):
                            factor = right[2][np.uint64(k * area + c * size + b)]
                            total += sums[np.uint64(place * area + c * size + a)] * factor
                        out[np.uint64(at + b * size + a)] += total


def _rows_of(blocks: SciPyMatrix) -> tuple[Array, Array, Array]:
    return as_index(blocks.indptr), as_index(blocks.indices), blocks.data.ravel()


def add_product(
    left: SciPyMatrix,
    middle: BlockMatrix,
    right: SciPyMatrix,
    out: BlockMatrix,
    masks: tuple[Mask, Mask, Mask],
) -> None:
    """Add left·middle·right to some rows of `out`, whose graph must hold its entries.

    The `masks` are by node. They mark those rows, and the rows and the columns of `middle` that
    take part. The work goes with the rows of `middle` that are reached.
    """
    _add_product(masks, _rows_of(left), middle.rows, _rows_of(right), middle.block, out.rows)
