"""The journal bearing of MINPACK-2, as an ordinary TAO program on a DMDA. It knows nothing of us.

python bearing_tao.py -tao_type bqnls
python bearing_tao.py -tao_type python -tao_python_type ddadagrad.TaoSolver
"""

import sys
from itertools import product

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

options = PETSc.Options()
size, eccentricity = options.getInt("n", 65), 0.1
grid = PETSc.DMDA().create([size, size], stencil_width=1, stencil_type="star")
hx, hy = 2 * np.pi / (size + 1), 20 / (size + 1)
matrix, rhs = grid.createMat(), grid.createGlobalVec()
row, column = PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
(west, east), (south, north) = grid.getRanges()
angles = hx * (1 + np.arange(west, east))
rhs.array[:] = np.tile(eccentricity * np.sin(angles) * hx * hy, north - south)
for i, j in product(range(west, east), range(south, north)):
    for di, dj in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        film = (1 + eccentricity * np.cos((i + 1 + di / 2) * hx)) ** 3
        conductance = film * (hy / hx if di else hx / hy)
        row.index, column.index = (i, j), (i + di, j + dj)
        matrix.setValueStencil(row, row, conductance, addv=True)
        if 0 <= i + di < size and 0 <= j + dj < size:
            matrix.setValueStencil(row, column, -conductance, addv=True)
matrix.assemble()


def objective_and_gradient(tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
    """Return ½xᵀAx - bᵀx."""
    matrix.mult(x, gradient)
    gradient.axpy(-1, rhs)
    return (x.dot(gradient) - x.dot(rhs)) / 2


pressure, lower, upper = (grid.createGlobalVec() for _ in range(3))
upper.set(PETSc.INFINITY)
tao = PETSc.TAO().create()
tao.setObjectiveGradient(objective_and_gradient, grid.createGlobalVec())
tao.setHessian(lambda *_: None, matrix)
tao.setVariableBounds(lower, upper)
tao.setTolerances(gatol=1e-6, grtol=0)
tao.setMaximumIterations(5000)
tao.setFromOptions()
tao.solve(pressure)
PETSc.Sys.Print(tao.getConvergedReason(), tao.getIterationNumber(), tao.getObjectiveValue())
if "save" in options:
    pressure.view(PETSc.Viewer().createBinary(options["save"], "w"))
