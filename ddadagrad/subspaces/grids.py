"""What a kind of problem must supply for the recursion to run on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.model import AssembledCurvature, DivisibleModel
from ddadagrad.errors import InputError
from ddadagrad.methods.method import Method
from ddadagrad.methods.settings import Settings
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.steps.dense import DenseStep
from ddadagrad.subspaces.basis import ChangeOfBasis

# The most nodes that the coarsest grid may have. Its factor costs next to nothing.
COARSEST_NODES = 600
# A level this small is cheaper to hold on every rank than to exchange halos on. So is a planar mesh
# of twice as many nodes.
SHARED_NODES = 3000
# Between those and the large levels, a rank that has a share of a level gets about so many nodes at
# least. With fewer, it would exchange ghosts with dozens of ranks for next to no arithmetic.
FEWEST_OWN_NODES = 250


@dataclass(frozen=True)
class Grid:
    """A rank's nodes on one level, and the transfer from the next coarser grid.

    The rank holds all neighbours of the nodes that it owns, and all parents of those it holds.
    """

    layout: Layout
    graph: Graph
    transfer: Transfer | None
    # Carries a solution up from the next coarser grid, if there is a better way than the transfer.
    interpolate: Callable[[Vector], Vector] | None = None
    # Set where coarser grids were left out, since this one's factor costs less.
    thin: bool = False
    # Every rank holds at least so many rings of ghosts, with all edges of those inside the last.
    rings: int = 1
    # Each node's subdomain, ghosts included, and their number. With these, the estimate of a
    # factor's cost is the same on any ranks. Without them, each rank stands for a subdomain.
    labels: Array | None = None
    subdomains: int = 1


@dataclass(frozen=True)
class DiscreteProblem:
    """The problem as posed on one grid. The bounds have the grid's `layout.size` entries."""

    model: DivisibleModel
    curvature: AssembledCurvature | None
    lower: Vector
    upper: Vector
    # The size, in the 2-norm, of any random error in the model's gradient.
    noise: float = 0.0
    # Whether B is constant, and each coarser grid's B is its Galerkin projection.
    nests: bool = False
    # Whether B is the true Hessian, and its product much cheaper than a gradient.
    cheap_hessian: bool = False
    # Stands for the curvature and for all steps, if B is a full matrix.
    dense: DenseStep | None = None
    # How the variables differ from those that the grid's transfer yields.
    basis: ChangeOfBasis | None = None

    @property
    def matrix(self) -> BlockMatrix:
        """B's entries. Only a problem that has them gets Galerkin levels."""
        assert self.curvature is not None
        return self.curvature.matrix


class Discretisation(Protocol):
    """A kind of problem, with the method that its options have resolved into.

    The `grids` run from finest to coarsest. The problem can be posed on the first `posed_grids` of
    them, and the rest serve Galerkin levels only.
    """

    method: Method
    grids: list[Grid]
    posed_grids: int
    # The ranks that share the subdomains, whether or not they also share the variables.
    team: Team
    subdomains: int
    # The subdomain of each of this rank's nodes on the finest grid, ghosts included.
    labels: Array

    def pose(self, depth: int) -> DiscreteProblem:
        """Pose the problem on one grid. This is collective."""


def count_subdomains(settings: Settings, ranks: int, stored: int | None = None) -> int:
    """Return the number that was asked for, or that of a stored partition, or one a rank."""
    count = settings.subdomains or stored or ranks
    if stored and stored != count:
        raise InputError(f"the partition has {stored} parts, not {count}")
    if count < ranks:
        raise InputError(
            f"{count} subdomain(s) cannot occupy {ranks} ranks: "
            "ask for at least one subdomain a rank"
        )
    return count


def most_shared_nodes(block: int) -> int:
    """Return the size up to which every rank holds an aggregated level, whose rows are long."""
    return min(SHARED_NODES, 2 * SHARED_NODES // block**2)


def agglomerated(labels: Array, nodes: int, subdomains: int) -> Array:
    """Merge consecutive subdomains on a level of so many nodes, until each has its fair share.

    A group takes its last label, which spares rank 0, since that has the direct step to compute.
    """
    group = 1
    while group < subdomains and group * nodes < FEWEST_OWN_NODES * subdomains:
        group *= 2
    return np.minimum(labels | (group - 1), subdomains - 1)


def composed(grids: list[Grid]) -> Transfer:
    """Return the transfer from the last of some consecutive grids to the first."""
    transfers = [grid.transfer for grid in grids[:-1] if grid.transfer]
    if len(transfers) == 1:
        return transfers[0]
    product = transfers[0].as_sparse(grids[1].layout.nodes)
    for transfer, coarse in zip(transfers[1:], grids[2:], strict=True):
        product = product @ transfer.as_sparse(coarse.layout.nodes)
    return Transfer.of(product)
