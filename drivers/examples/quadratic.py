"""A box-constrained quadratic, from a SciPy matrix and then from files in the current folder."""

from pathlib import Path

import numpy as np
from scipy import io, sparse

import ddadagrad

line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100))
matrix, rhs = sparse.kronsum(line, line), np.full(100**2, 1e-3)
result = ddadagrad.solve_quadratic(matrix, rhs, bounds=(None, 0.5))
print(result.status, result.active)

io.mmwrite("a.mtx", matrix)
np.save("b.npy", rhs)
Path("qp.toml").write_text('[quadratic]\nmatrix = "a.mtx"\nrhs = "b.npy"\nupper = 0.5\n')
from_files = ddadagrad.solve("qp.toml")
print(from_files.status, from_files.active)
