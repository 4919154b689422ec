"""A problem in a nodal basis u = Ty: its model, its curvature, and its first prolongation T⁻¹P.

The basis nodes are those at which T differs from the identity.
"""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, SciPyMatrix, Vector
from ddadagrad.core.level import Level
from ddadagrad.core.model import AssembledCurvature, DivisibleModel, LocalModel
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix, Submatrix
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.basis import ChangeOfBasis, pattern_of, selection
from ddadagrad.subspaces.grids import DiscreteProblem
from ddadagrad.subspaces.level_transfer import LevelTransfer, LevelVectors
from ddadagrad.subspaces.models import Quadratic

# Multiplies the depth by which the whole residual force could indent one basis node, to give the
# slack that widens the bounds on a coarse step. With a smaller factor, coarse steps are held back
# where the normals are off the axes. With a far larger one, a body that only contact holds can be
# moved a long way in one step.
_SLACK_FACTOR = 30.0
# Multiplies an entry's size relative to the largest of its row in T⁻¹P. Where the product is below
# one, the entry hardly moves the row, and the bound that it sets is divided by that product.
_WEAK_ENTRY_FACTOR = 10


class _NodalBasisModel(DivisibleModel, AssembledCurvature):
    """The energy f(Ty), whose gradient is Tᵀg and whose curvature is TᵀBT."""

    constant, surrogate_parts = False, True

    def __init__(self, problem: DiscreteProblem, basis: ChangeOfBasis, matrix: BlockMatrix) -> None:
        self._problem, self._basis, self._matrix = problem, basis, matrix

    @property
    def matrix(self) -> BlockMatrix:
        return self._matrix

    def gradient(self, x: Array, out: Array) -> None:
        self._problem.model.gradient(self._basis.displacement(x), out)
        out[:] = self._basis.gradient(out)

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        u, change = self._basis.displacement(x), self._basis.displacement(direction)
        self._problem.model.hessian_product(u, change, out)
        out[:] = self._basis.gradient(out)

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        assert self._problem.curvature is not None
        self._problem.curvature.update(self._basis.displacement(x), stiffening)
        self._basis.transform(self._problem.matrix, self._matrix)

    def part(self, nodes: Array | None, layout: Layout) -> LocalModel:
        if nodes is None:
            nodes = np.arange(layout.nodes)
        return _SubdomainModel(self._matrix, nodes, layout)


class _SubdomainModel(LocalModel):
    """A subdomain's quadratic model. T couples it to distant nodes, so it cannot evaluate f(Ty)."""

    surrogate = True

    def __init__(self, matrix: BlockMatrix, nodes: Array, layout: Layout) -> None:
        self._submatrix, self._zero = Submatrix(matrix, nodes, layout), np.zeros(layout.size)

    def gradient(self, x: Array, out: Array) -> None:
        self._submatrix.renewed().multiply(x, self._zero, out)

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        self.gradient(direction, out)


def in_nodal_basis(
    problem: DiscreteProblem, basis: ChangeOfBasis, graph: Graph, box: tuple[Vector, Vector]
) -> DiscreteProblem:
    """Restate in y a problem that is posed in u. Collective.

    `graph` is this rank's pattern of TᵀBT, as from `ChangeOfBasis.graphs`. `box` holds the bounds
    on y, each of shape (layout.size,) with ghosts up to date.
    """
    matrix = BlockMatrix(graph, basis.layout)
    if isinstance(problem.model, Quadratic):
        basis.transform(problem.matrix, matrix)
        quadratic = Quadratic(matrix, basis.gradient(problem.model.offset))
        return DiscreteProblem(quadratic, quadratic, *box, basis=basis)
    model = _NodalBasisModel(problem, basis, matrix)
    return DiscreteProblem(model, model, *box, cheap_hessian=True, basis=basis)


def _rows_scaled(blocks: SciPyMatrix, factors: Array) -> SciPyMatrix:
    """Multiply each row of a block matrix by a factor."""
    rows = np.repeat(factors.reshape(-1, blocks.blocksize[0]), np.diff(blocks.indptr), axis=0)
    return sparse.bsr_array(
        (blocks.data * rows[..., None], blocks.indices, blocks.indptr), blocks.shape
    )


class NodalBasisTransfer(LevelTransfer):
    """The prolongation T⁻¹P, from a coarse level in Cartesian axes to a fine one in a nodal basis.

    Away from the basis nodes it equals P, and the kernels of `LevelTransfer` apply it. The basis
    nodes' rows are applied here, with SciPy.

    Those rows have entries of both signs, so only a far too small box on the coarse step would
    keep the fine level feasible. The coarse level gets that box widened by a slack, and the
    prolonged step is projected on to the fine bounds.
    """

    def __init__(
        self, link: tuple[Transfer, Layout, Layout, str], basis: ChangeOfBasis, graph: Graph
    ) -> None:
        """Take the arguments of `LevelTransfer`, and the fine level's graph. Collective."""
        super().__init__(*link)
        transfer, fine, coarse, _ = link
        blocksize = fine.block, fine.block
        self.plain, self._basis = self.free.copy(), basis
        self._owned_nodes = basis.nodes[basis.nodes < fine.owned_nodes]
        self._owned_variables = fine.variables(self._owned_nodes)

        # Only the rows of P at the basis nodes' neighbours are needed, here expanded to blocks.
        neighbours = graph.listing(self._owned_nodes).columns
        near = selection(np.unique(np.concatenate([neighbours, basis.inverse.indices])), fine.nodes)
        cartesian = sparse.kron(
            near.T @ (near @ transfer.as_sparse(coarse.nodes)), np.eye(fine.block), "bsr"
        )
        # These are the rows of T⁻¹P at the basis nodes, of which the owned ones come first.
        self._rows = sparse.bsr_array(
            basis.inverse @ sparse.bsr_array(cartesian, blocksize=blocksize), blocksize=blocksize
        )
        self._owned_rows = self._rows.tocsr()[: len(self._owned_variables)]
        self._owned_blocks = sparse.bsr_array(self._owned_rows, blocksize=blocksize)

        # Split T⁻¹P into its plain rows P₀ and its basis nodes' rows Q. The kernels form P₀ᵀBP₀,
        # and the rest of the Galerkin product is X + Xᵀ, with X = QᵀB(P₀ + Q/2).
        is_plain = np.ones(fine.size)
        is_plain[basis.variables] = 0.0
        plain_rows = sparse.diags_array(is_plain) @ cartesian.tocsr()
        basis_rows = selection(basis.variables, fine.size).T @ self._rows.tocsr()
        self._right_factor = sparse.bsr_array(plain_rows + basis_rows / 2, blocksize=blocksize)
        self._reached_coarse_nodes = np.unique(
            np.concatenate([pattern_of(self._right_factor).indices, self._rows.indices])
        )
        self.update_truncation()

    def update_truncation(self) -> None:
        """Bring `plain` up to date with `free`: it leaves out the basis nodes."""
        self.plain[:] = self.free
        self.plain[self._basis.variables] = False

    def mark_other_rows(self, stale: Mask) -> None:
        """Mark the coarse nodes to whose rows the basis nodes add."""
        stale[self._reached_coarse_nodes] = True

    def add_other_rows(self, source: BlockMatrix, product: BlockMatrix) -> None:
        """Add the owned basis nodes' share of the Galerkin product."""
        left = _rows_scaled(self._owned_blocks, self.free[self._owned_variables])
        right = source.block_rows(self._owned_nodes) @ _rows_scaled(self._right_factor, self.free)
        product.add_with_transpose(left.T @ right)

    def _restrict_other_rows(self, parent: Level, coarse: LevelVectors) -> None:
        g, _, lower, upper = coarse
        at, rows, own = self._owned_variables, self._owned_rows, slice(self.fine.owned)
        g += (parent.g[at] * self.free[at]) @ rows
        # The residual's 1-norm times the basis nodes' mean compliance estimates an indentation.
        residual, compliance, count = self.fine.team.sum(
            abs(parent.g[own]) @ self.free[own], parent.scaling[at].sum(), len(at)
        )
        if not len(at):
            return
        slack = _SLACK_FACTOR * residual * compliance / max(count, 1)
        # A row's distance to its bounds is shared among its entries. A truncated row has a norm of
        # zero here, so its limits are infinite or NaN, and `fmax` and `fmin` pass over them.
        row_norms = np.where(self.free[at], abs(rows).sum(axis=1), 0.0)
        lengths, positive = np.diff(rows.indptr), rows.data > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            down = np.repeat((parent.lower[at] - parent.x[at] - slack) / row_norms, lengths)
            up = np.repeat((parent.upper[at] - parent.x[at] + slack) / row_norms, lengths)
            largest = np.repeat(abs(rows).max(axis=1).toarray().ravel(), lengths)
            strength = np.minimum(_WEAK_ENTRY_FACTOR * (abs(rows.data) / largest), 1)
            np.fmax.at(lower, rows.indices, np.where(positive, down, -up) / strength)
            np.fmin.at(upper, rows.indices, np.where(positive, up, -down) / strength)

    def _prolong_other_rows(self, step: Vector, out: Vector) -> None:
        at = self._basis.variables
        out[at] = self._rows @ step * self.free[at]
