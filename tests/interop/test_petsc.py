"""Programs that give options run in processes of their own, since PETSc reads them at its start."""

import numpy as np
import pytest
from cutest import stencil
from helpers import ROOT, launch, on_any_ranks

import ddadagrad

pytestmark = pytest.mark.petsc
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


# The first size has levels from the DMDA, and the second from the matrix.
@pytest.mark.parametrize(("size", "most_cycles"), [(33, 9), (40, 5)])
def test_a_tao_program_switches_by_options_alone(tmp_path, size, most_cycles):
    theirs = bearing(tmp_path, "-n", size, "-tao_type", "bqnls")
    ours = bearing(tmp_path, "-n", size, *OURS, "-tao_monitor")
    assert ours[0] == theirs[0] == 3
    assert ours[1] <= most_cycles
    assert ours[2] == pytest.approx(theirs[2], abs=1e-10)
    np.testing.assert_allclose(ours[3], theirs[3], atol=2e-5)


def test_tao_limits_and_our_options_are_obeyed(tmp_path):
    assert bearing(tmp_path, *OURS, "-tao_max_it", 30, "-tao_ddadagrad_method", "dd")[:2] == (
        -2,
        30,
    )


@on_any_ranks
def test_distributed_vectors_with_and_without_a_matrix():
    from petsc4py import PETSc

    problem = stencil("COPS", 52)
    rows = slice(*PETSc.Vec().createMPI(52**2).getOwnershipRange())
    own = problem.matrix[rows]
    parts = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    matrix = PETSc.Mat().createAIJ(52**2, csr=parts)
    rhs, lower, upper = (
        PETSc.Vec().createWithArray(v[rows].copy())
        for v in (problem.rhs, problem.lower, problem.upper)
    )

    def gradient(x, g):
        matrix.mult(x, g)
        g.axpy(-1, rhs)

    cycles = []
    for hessian in (matrix, None):
        x, g = matrix.createVecs()
        result = ddadagrad.solve_petsc(gradient, x, (lower, upper), hessian)
        assert result.converged
        assert len(result.x) == rows.stop - rows.start
        gradient(x, g)
        assert (x.dot(g) - x.dot(rhs)) / 2 == pytest.approx(-0.418087, abs=1e-6)
        cycles.append(result.cycles)
    assert cycles[0] <= 8
    assert 12 < cycles[1] <= 222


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
