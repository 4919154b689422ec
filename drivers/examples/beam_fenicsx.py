"""A steel cantilever sags on to a floor, as an ordinary FEniCSx program. It knows nothing of us.

python beam_fenicsx.py -tao_type bntr
python beam_fenicsx.py -tao_type python -tao_python_type ddadagrad.TaoSolver [-rigid_modes]
python beam_fenicsx.py -snes
"""

import sys
import time

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from mpi4py import MPI
from petsc4py import PETSc

options = PETSc.Options()
options.insertString(" ".join(sys.argv[1:]))
young, poisson_ratio, weight, gap = 210e3, 0.3, 0.875, 0.3
mu = young / (2 * (1 + poisson_ratio))
lam = 2 * mu * poisson_ratio / (1 - 2 * poisson_ratio)

beam = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [20, 1, 2]], [80, 4, 12])
space = fem.functionspace(beam, ("Lagrange", 1, (3,)))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
strain = ufl.sym(ufl.grad(u))
stress = 2 * mu * strain + lam * ufl.tr(strain) * ufl.Identity(3)
clamped = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
clamp = fem.dirichletbc(np.zeros(3), clamped, space)
matrix = assemble_matrix(fem.form(ufl.inner(stress, ufl.grad(v)) * ufl.dx), [clamp])
matrix.assemble()
load = assemble_vector(fem.form(-weight * v[1] * ufl.dx))
load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
clamp.set(load.array_w)

x, lower, upper, points = (matrix.createVecRight() for _ in range(4))
points.array[:] = space.tabulate_dof_coordinates().ravel()[: points.local_size]
lower.set(PETSc.NINFINITY)
lower.array[1::3] = -gap - points.array_r[1::3]
upper.set(PETSc.INFINITY)
if options.getBool("rigid_modes", False):
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))


def gradient(_: object, x: PETSc.Vec, g: PETSc.Vec) -> None:
    """Write Ax - b into g."""
    matrix.mult(x, g)
    g.axpy(-1, load)


def energy_and_gradient(_: object, x: PETSc.Vec, g: PETSc.Vec) -> float:
    """Return ½xᵀAx - bᵀx."""
    gradient(None, x, g)
    return (x.dot(g) - x.dot(load)) / 2


def by_tao() -> PETSc.TAO:
    """Minimise the energy."""
    tao = PETSc.TAO().create(beam.comm)
    tao.setType("bntr")
    tao.setObjectiveGradient(energy_and_gradient, x.duplicate())
    tao.setHessian(lambda *_: None, matrix)
    tao.setVariableBounds(lower, upper)
    tao.setTolerances(gatol=1e-6 * load.norm(), grtol=0)
    tao.setMaximumIterations(5000)
    tao.setFromOptions()
    tao.solve(x)
    return tao


def by_snes() -> PETSc.SNES:
    """Solve the variational inequality by active sets, with MUMPS."""
    snes = PETSc.SNES().create(beam.comm)
    snes.setType("vinewtonrsls")
    snes.setFunction(gradient, x.duplicate())
    snes.setJacobian(lambda *_: None, matrix)
    snes.setVariableBounds(lower, upper)
    snes.setTolerances(atol=1e-6 * load.norm(), rtol=0, stol=0, max_it=5000)
    snes.getLineSearch().setType("basic")
    snes.ksp.setType("preonly")
    snes.ksp.pc.setType("cholesky")
    snes.ksp.pc.setFactorSolverType("mumps")
    snes.setFromOptions()
    snes.solve(None, x)
    return snes


solve = by_snes if options.getBool("snes", False) else by_tao
for _ in range(2):  # the first solve is a warm-up
    x.zeroEntries()
    began = time.perf_counter()
    solver = solve()
    seconds = time.perf_counter() - began
PETSc.Sys.Print(
    f"unknowns {x.size}, iterations {solver.getIterationNumber()}, "
    f"reason {solver.getConvergedReason()}, seconds {seconds:.3f}, "
    f"energy {energy_and_gradient(None, x, x.duplicate()):.9f}"
)
