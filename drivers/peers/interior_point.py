"""Mehrotra's interior point on PARDISO."""

from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from measure.cholesky import Pardiso
from measure.mehrotra import iterates

import numpy as np

from peers.contest import Answer, Assembled, Judge


def solve(path: Path, judge: Judge) -> Answer:
    """Analyse once, then take one Cholesky factor and two solves an iteration.

    Dirichlet values are eliminated. If a factorisation fails, the last iterate is the answer.
    """
    problem = Assembled.of(path)
    free = problem.lower < problem.upper
    x = np.where(free, 0.0, problem.lower)
    matrix, rhs = problem.matrix[free][:, free], (problem.rhs - problem.matrix @ x)[free]
    with closing(Pardiso(matrix)) as factor, suppress(np.linalg.LinAlgError):
        box = problem.lower[free], problem.upper[free]
        for x[free], _ in islice(iterates(lambda y: matrix @ y - rhs, factor, *box), 100):
            if judge.stops(problem.displacement(x)):
                break
    return Answer(problem.points, problem.displacement(x))
