"""In processes of their own, since PETSc reads its options when it starts."""

import importlib.util

import numpy as np
import pytest
from helpers import ROOT, launch

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("petsc4py"), reason="needs PETSc: run ci/build-petsc"
)
OURS = "-tao_type", "python", "-tao_python_type", "ddadagrad.TaoSolver"


def bearing(folder, *options):
    done = launch(
        ROOT / "drivers/examples/bearing_tao.py", "-save", folder / "x", *options, ranks=2
    )
    assert done.returncode == 0, done.stderr
    reason, iterations, objective = done.stdout.splitlines()[-1].split()
    return (
        int(reason),
        int(iterations),
        float(objective),
        np.fromfile(folder / "x", ">f8", offset=8),
    )


@pytest.mark.parametrize("size", [33, 40])  # levels from the DMDA, and from the matrix
def test_a_tao_program_switches_by_options_alone(tmp_path, size):
    theirs = bearing(tmp_path, "-n", size, "-tao_type", "bqnls")
    ours = bearing(tmp_path, "-n", size, *OURS, "-tao_monitor")
    assert ours[0] == theirs[0] == 3
    assert ours[1] <= 12
    assert ours[2] == pytest.approx(theirs[2], abs=1e-10)
    np.testing.assert_allclose(ours[3], theirs[3], atol=2e-5)


def test_tao_limits_and_our_options_are_obeyed(tmp_path):
    assert bearing(tmp_path, *OURS, "-tao_max_it", 30, "-tao_ddadagrad_method", "dd")[:2] == (
        -2,
        30,
    )


PROGRAM = """
import sys
sys.path.insert(0, sys.argv[1])
import ddadagrad
from cutest import stencil
from petsc4py import PETSc

problem = stencil("COPS", 52)
rows = PETSc.Vec().createMPI(52**2).getOwnershipRange()
own = problem.matrix[slice(*rows)]
parts = own.indptr.astype("i4"), own.indices.astype("i4"), own.data
matrix = PETSc.Mat().createAIJ(52**2, csr=parts)
rhs, lower, upper = (
    PETSc.Vec().createWithArray(v[slice(*rows)].copy())
    for v in (problem.rhs, problem.lower, problem.upper)
)

def gradient(x, g):
    matrix.mult(x, g)
    g.axpy(-1, rhs)

for hessian in (matrix, None):
    x, g = matrix.createVecs()
    result = ddadagrad.solve_petsc(gradient, x, (lower, upper), hessian)
    assert result.converged and len(result.x) == rows[1] - rows[0]
    gradient(x, g)
    PETSc.Sys.Print(result.cycles, (x.dot(g) - x.dot(rhs)) / 2)
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_distributed_vectors_with_and_without_a_matrix(ranks):
    done = launch("-c", PROGRAM, ROOT / "drivers/measure", ranks=ranks)
    assert done.returncode == 0, done.stderr
    cycles, objectives = np.loadtxt(done.stdout.splitlines()).T
    assert cycles[0] <= 12 < cycles[1]
    np.testing.assert_allclose(objectives, -0.418087, atol=1e-6)


HOOKS = """
import numpy as np
from petsc4py import PETSc

def run(prepare):
    def both(_, x, g):
        g.array[:] = np.arange(1, 21) ** 2 * (x.array_r - 1) ** 3
        return 0.0
    x, tao = PETSc.Vec().createSeq(20), PETSc.TAO().create()
    tao.setType("python")
    tao.setPythonType("ddadagrad.TaoSolver")
    tao.setObjectiveGradient(both, x.duplicate())
    prepare(tao)
    tao.solve(x)
    print(tao.getConvergedReason(), tao.getIterationNumber())

def at(cycle, reason):
    return lambda tao: tao.getIterationNumber() == cycle and tao.setConvergedReason(reason)

run(lambda tao: tao.setConvergenceTest(at(3, 8)))
run(lambda tao: tao.setMonitor(at(2, -8)))
run(lambda tao: tao.setMaximumFunctionEvaluations(1))
"""


def test_taos_own_ways_to_stop_are_honoured():
    done = launch("-c", HOOKS)
    assert done.stdout.split() == ["8", "3", "-8", "2", "-5", "0"], done.stderr
