"""Find the nodes behind a matrix of a solid, and their places behind its rigid-body modes."""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.parallel.team import Team

BLOCK_SIZES = (3, 2)
# Entries that happen to vanish, and rows of boundary values, leave blocks less than full.
_LEAST_FILL = 0.7


def nodal(matrix: SciPyMatrix, block: int) -> SciPyMatrix:
    """Return the sum of the sizes of each block's entries, stored zeros included."""
    if block == 1:
        return abs(matrix)
    blocks = sparse.bsr_array(abs(matrix), blocksize=(block, block))
    parts = blocks.data.sum(axis=(1, 2)), blocks.indices, blocks.indptr
    summed = sparse.csr_array(parts, (matrix.shape[0] // block, matrix.shape[1] // block))
    summed.sort_indices()
    return summed


def evident_block_size(rows: SciPyMatrix, team: Team) -> int:
    """Return the size of the nearly full blocks that each rank's rows fall into, or else 1."""
    for block in BLOCK_SIZES:
        if not team.sum(rows.shape[0] % block)[0]:
            # A stretch of rows is sample enough.
            sample = rows[rows.shape[0] // (2 * block) * block :][: 3000 * block]
            stored, room = team.sum(sample.nnz, nodal(sample, block).nnz * block**2)
            if stored >= _LEAST_FILL * room > 0:
                return block
    return 1


def points_behind(modes: Array, block: int, team: Team) -> Array | None:
    """Return coordinates, up to a similarity, if the columns span the rigid-body modes."""
    table = modes.reshape(-1, block * modes.shape[1])
    table = table - team.reduce(table.sum(axis=0)) / team.sum(len(table))[0]
    sizes, mixes = np.linalg.eigh(team.reduce(table.T @ table))
    if block == 1 or np.count_nonzero(sizes > 1e-13 * sizes[-1]) != block or not sizes[-1] > 0:
        return None
    # The modes are linear in these coordinates. True ones make each mode's gradient skew.
    mixes = mixes[:, -block:]
    gradients, unit = mixes.reshape(block, -1, block), np.eye(block)
    equations = np.einsum("imk,jl->mijkl", gradients, unit)
    equations = (equations + equations.transpose(0, 2, 1, 3, 4)).reshape(-1, block**2)
    _, misses, maps = np.linalg.svd(equations)
    if misses[-1] > 1e-6 * misses[0]:
        return None
    return np.ascontiguousarray(table @ mixes @ np.linalg.pinv(maps[-1].reshape(block, block)).T)
