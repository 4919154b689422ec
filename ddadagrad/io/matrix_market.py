"""Matrix Market files. SciPy's reader cuts a number short at a letter that it does not know."""

import re

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.numbers import as_integers, numbers_by_line
from ddadagrad.io.text import decoded
from ddadagrad.parallel.memory import host_memory, require_memory

_HEADER = re.compile(r"\s*%%?MatrixMarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+([\w-]+)", re.I)
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def _completed(matrix: SciPyMatrix, sign: int) -> SciPyMatrix:
    """Mirror each entry, unless the file lists its mirror image too."""
    mirrored, listed = sign * matrix.T.tocsr(), matrix != 0
    clash = (matrix - mirrored).multiply(listed).multiply(listed.T).tocoo()
    for row, column in np.transpose(clash.coords)[clash.data != 0][:1]:
        raise InputError(
            f"it is called symmetric, but its entries ({row + 1}, {column + 1}) and "
            f"({column + 1}, {row + 1}) differ"
        )
    return matrix + (mirrored - mirrored.multiply(listed))


def read_market(content: bytes) -> Array | SciPyMatrix:
    """Return a dense or a sparse matrix. Fortran's exponents and decimal commas are understood."""
    text = decoded(content)
    header = _HEADER.match(text)
    if not header or header[3].lower() not in _MIRRORS:
        raise InputError("it must begin as '%%MatrixMarket matrix coordinate real general' does")
    dense, mirror = header[1].lower() == "array", _MIRRORS[header[3].lower()]
    if header[2].lower() in ("pattern", "complex"):
        raise InputError(f"it is of the kind '{header[2].lower()}', and has no real values")
    values, ends = numbers_by_line(re.sub(r"%.*", "", text).replace(",", ".").encode())
    head = 2 if dense else 3
    if not len(ends) or ends[0] != head or min(sizes := as_integers(values[:head]).tolist()) < 0:
        raise InputError("its line of sizes is missing or damaged")
    (rows, columns), body = sizes[:2], values[head:]
    if mirror and rows != columns:
        raise InputError("it is called symmetric, but is not square")
    count = sizes[2] if not dense else rows * (rows + mirror) // 2 if mirror else rows * columns
    if len(body) != count * (1 if dense else 3) or (not dense and (np.diff(ends) != 3).any()):
        raise InputError(f"it does not hold the {count:,} entries that it announces")
    require_memory(
        600 * max(rows, columns) + 100 * count, host_memory(), f"a matrix of {rows:,} rows"
    )
    if dense and not mirror:
        return body.astype(float).reshape(columns, rows).T
    if dense:
        places = np.triu_indices(rows, mirror < 0)[::-1]
    else:
        places, body = (as_integers(body[::3]) - 1, as_integers(body[1::3]) - 1), body[2::3]
    if any(((at < 0) | (at >= size)).any() for at, size in zip(places, sizes, strict=False)):
        raise InputError(f"it has an entry outside its {rows} by {columns}")
    matrix = sparse.csr_array((body.astype(float), places), (rows, columns))
    return _completed(matrix, mirror) if mirror else matrix
