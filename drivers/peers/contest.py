"""What the peers of the parts share: the assembled problem, and the judge that stops them."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ddadagrad.api.setup import find_problem
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.methods.options import Options
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.basis import ChangeOfBasis

ACCURACY = 1e-6


class Answer(NamedTuple):
    """Displacements at points, or None from a solver that has none to give."""

    points: np.ndarray
    x: np.ndarray | None


@dataclass(frozen=True)
class Judge:
    """Stops a peer at its first iterate within ACCURACY of the exact solution, or when time is up.

    No test of a peer's own could stop it sooner, so no tolerance can be said to hold it back.
    """

    exact: np.ndarray
    deadline: float

    @property
    def late(self) -> bool:
        """Whether time is up."""
        return time.perf_counter() > self.deadline

    def stops(self, x: np.ndarray) -> bool:
        """Say whether to stop at x, which is in the order of `discretised`."""
        return self.late or np.linalg.norm(x - self.exact) <= ACCURACY * np.linalg.norm(self.exact)


def discretised(path: Path) -> MeshDiscretisation:
    """Read a problem file as we do, but build none of our coarse levels."""
    team = Team(MPI.COMM_SELF)
    problem = find_problem(path, None, None, team)
    return MeshDiscretisation(problem, Options({"method": "adagb2"}), team, None)


@dataclass(frozen=True)
class Assembled:
    """Minimise ½xᵀAx - bᵀx in a box, in which Dirichlet values are equal bounds.

    With contact pairs, x is in our nodal basis, in which our mortar conditions are bounds.
    """

    points: np.ndarray
    matrix: sparse.csr_array
    rhs: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    basis: ChangeOfBasis | None
    # From the next grid below, if there is one.
    transfer: Transfer | None

    @classmethod
    def of(cls, path: Path, *, cartesian: bool = False) -> "Assembled":
        """Read and assemble with our kernels. `cartesian` leaves out the nodal basis's bounds."""
        source = discretised(path)
        problem = source.finest.discrete if cartesian else source.pose(0)
        graph, grid = problem.matrix.graph, source.grids[0]
        starts, columns, entries = (part.view(np.int32) for part in graph.listing())
        # Sorting the nodes' pattern is much cheaper than sorting the unknowns'.
        nodal = sparse.csr_array((entries, columns, starts)).sorted_indices()
        blocks = problem.matrix.values[problem.matrix.places(nodal.data)]
        matrix = sparse.bsr_array((blocks, nodal.indices, nodal.indptr)).tocsr()
        gradient = np.empty(grid.layout.size)
        problem.model.gradient(np.zeros_like(gradient), gradient)
        box = problem.lower, problem.upper
        return cls(source.meshes[0].points, matrix, -gradient, *box, problem.basis, grid.transfer)

    def displacement(self, x: np.ndarray) -> np.ndarray:
        """Return some unknowns in Cartesian axes."""
        return self.basis.displacement(x) if self.basis else x

    def first_order(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the interpolation from the corners' Cartesian displacements, and their points."""
        block = self.points.shape[1]
        corners, numbers = self.transfer.injection(len(self.points))
        nodal = self.transfer.as_sparse(len(corners))
        interpolation = sparse.kron(nodal, sparse.eye_array(block), "csr")
        interpolation.eliminate_zeros()
        if self.basis:
            interpolation += self.basis.inverse.tocsr() @ interpolation
        return interpolation.sorted_indices(), self.points[corners[np.argsort(numbers)]]
