"""A factorisation needs only its class, and one line in `Method.factorisation`.

This one leaves each rank its own variables, so under MPI it runs the box solvers across ranks.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import CLAMP, STEEL, box_mesh, on_any_ranks, write_problem
from scipy import linalg, sparse

import ddadagrad
from ddadagrad.direct import solver
from ddadagrad.direct.factorisation import Factorisation
from ddadagrad.methods.method import Method
from ddadagrad.parallel.launch import world
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.cholesky import CostEstimate


class DenseOnAllRanks(Factorisation):
    cost = CostEstimate(1.0, 1.0, 1e6)

    def __init__(self, graph, layout):
        self.layout, self.team = layout, layout.team
        first = sum(self.team.allgather(layout.owned)[: self.team.rank])
        self.own = slice(first, first + layout.owned)
        self.numbers = self.to_layout(np.arange(first, first + layout.owned)).astype(int)

    def whole(self, part):
        return np.concatenate(self.team.allgather(part))

    def set_matrix(self, matrix):
        rows = sparse.csr_array(matrix.block_rows(np.arange(self.layout.owned_nodes)))
        shape = self.layout.owned, self.layout.total
        own = sparse.csr_array((rows.data, self.numbers[rows.indices], rows.indptr), shape)
        self.matrix = self.whole(own.toarray())
        return True

    def from_layout(self, *vectors):
        return np.array([vector[: self.layout.owned] for vector in vectors])

    def to_layout(self, vector):
        spread = np.zeros(self.layout.size)
        spread[: self.layout.owned] = vector
        self.layout.update_ghosts(spread)
        return spread

    def diagonal(self):
        return self.matrix.diagonal()[self.own]

    def scaled(self, scaling):
        return self.matrix * np.outer(*[self.whole(scaling)] * 2)

    def product(self, scaling):
        rows = self.scaled(scaling)[self.own]
        return lambda x: rows @ self.whole(x)

    def factor(self, scaling, added, shift):
        root, failed = linalg.lapack.dpotrf(
            self.scaled(scaling) + np.diag(self.whole(added) + shift)
        )
        return SimpleNamespace(
            definite=not failed,
            least_pivot=root.diagonal().min() ** 2,
            solve=lambda right: linalg.lapack.dpotrs(root, self.whole(right))[0][self.own],
        )


FLOOR = '[[bound]]\ncomponent = "y"\nwhere = "y == 0"\nlower = "-0.02 - 1e-4 * (x - 9)**2"\n'
SLIDER = '[[dirichlet]]\nwhere = "x == 0"\ncomponent = "x"\nvalue = 0\n'


@on_any_ranks
@pytest.mark.parametrize("support", [CLAMP, SLIDER], ids=["clamped", "loose"])
@pytest.mark.parametrize("columns", [48, 0], ids=["condensed", "interior point"])
def test_it_gives_the_built_in_answer(monkeypatch, tmp_path, support, columns):
    body = f"{STEEL}load = [0, -3]\n{support}{FLOOR}"
    path = write_problem(tmp_path, box_mesh("quad", (20, 1), (60, 2)), body)
    path = Team(world()).broadcast(path)
    built_in, made = ddadagrad.solve(path), []
    monkeypatch.setattr(
        Method, "factorisation", lambda _, *given: made.append(1) or DenseOnAllRanks(*given)
    )
    monkeypatch.setattr(solver.BoxSolver, "_affordable_columns", lambda *_: columns)
    own = ddadagrad.solve(path)
    assert (own.converged, own.factorised_level, len(made)) == (True, 0, 1)
    assert own.cycles <= built_in.cycles + 1
    assert own.active == built_in.active > 0
    np.testing.assert_allclose(own.x, built_in.x, atol=1e-9)
