"""A problem after a change of basis: its model, its curvature, and its first transfer T⁻¹P."""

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
from ddadagrad.subspaces.level_transfer import Four, LevelTransfer
from ddadagrad.subspaces.models import Quadratic

# Less holds coarse steps back where the normals are off the axes; far more lets a loose body fly.
_WIDER = 30.0


class _Turned(DivisibleModel, AssembledCurvature):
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
        u, change = map(self._basis.displacement, (x, direction))
        self._problem.model.hessian_product(u, change, out)
        out[:] = self._basis.gradient(out)

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        assert self._problem.curvature is not None
        self._problem.curvature.update(self._basis.displacement(x), stiffening)
        self._basis.transform(self._problem.matrix, self._matrix)

    def part(self, nodes: Array | None, layout: Layout) -> LocalModel:
        return _Part(self._matrix, np.arange(layout.nodes) if nodes is None else nodes, layout)


class _Part(LocalModel):
    """T reaches beyond any subdomain, so those work on the quadratic model."""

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
    """Pose a problem in y, on the graph that T needs."""
    matrix = BlockMatrix(graph, basis.layout)
    if isinstance(problem.model, Quadratic):
        basis.transform(problem.matrix, matrix)
        quadratic = Quadratic(matrix, basis.gradient(problem.model.offset))
        return DiscreteProblem(quadratic, quadratic, *box, basis=basis)
    model = _Turned(problem, basis, matrix)
    return DiscreteProblem(model, model, *box, cheap_hessian=True, basis=basis)


def _scaled(blocks: SciPyMatrix, factors: Array) -> SciPyMatrix:
    """Multiply each row by a factor."""
    rows = np.repeat(factors.reshape(-1, blocks.blocksize[0]), np.diff(blocks.indptr), axis=0)
    return sparse.bsr_array(
        (blocks.data * rows[..., None], blocks.indices, blocks.indptr), blocks.shape
    )


class NodalBasisTransfer(LevelTransfer):
    """Coarse levels keep the mesh's axes. The kernels leave the turned nodes' rows to SciPy.

    Those rows have entries of both signs, so no box keeps them feasible but a far too small one.
    Coarse steps get that box, widened by what the residual could indent, and are projected.
    """

    def __init__(
        self, link: tuple[Transfer, Layout, Layout, str], basis: ChangeOfBasis, graph: Graph
    ) -> None:
        super().__init__(*link)
        transfer, fine, coarse, _ = link
        self.plain, self._basis, block = self.free.copy(), basis, (fine.block,) * 2
        self._own = basis.nodes[basis.nodes < fine.owned_nodes]
        near = np.unique(np.concatenate([graph.listing(self._own).columns, basis.inverse.indices]))
        chosen = selection(near, fine.nodes)
        rows = sparse.kron(
            chosen.T @ (chosen @ transfer.as_sparse(coarse.nodes)), np.eye(fine.block), "bsr"
        )
        self._rows = sparse.bsr_array(
            basis.inverse @ sparse.bsr_array(rows, blocksize=block), blocksize=block
        )
        self._owned = fine.variables(self._own)
        self._own_rows = self._rows.tocsr()[: len(self._owned)]
        self._own_columns = sparse.bsr_array(self._own_rows, blocksize=block)
        chosen, kept = selection(basis.variables, fine.size), np.ones(fine.size)
        kept[basis.variables] = 0.0
        # Half of the turned rows, since a product's transpose is added to it.
        halved = sparse.diags_array(kept) @ rows.tocsr() + chosen.T @ self._rows.tocsr() / 2
        self._halved = sparse.bsr_array(halved, blocksize=block)
        self._reached = np.unique(
            np.concatenate([pattern_of(self._halved).indices, self._rows.indices])
        )
        self.note_free()

    def note_free(self) -> None:
        """Follow a change of `free`."""
        self.plain[:] = self.free
        self.plain[self._basis.variables] = False

    def mark_other_rows(self, stale: Mask) -> None:
        """Mark the coarse rows to which the turned nodes add."""
        stale[self._reached] = True

    def add_other_rows(self, source: BlockMatrix, product: BlockMatrix) -> None:
        """Add the turned nodes' share of the Galerkin product."""
        right = source.block_rows(self._own) @ _scaled(self._halved, self.free)
        product.add_with_transpose(_scaled(self._own_columns, self.free[self._owned]).T @ right)

    def _restrict_others(self, parent: Level, coarse: Four) -> None:
        (g, _, lower, upper), at, rows, own = (
            coarse,
            self._owned,
            self._own_rows,
            slice(self.fine.owned),
        )
        g += (parent.g[at] * self.free[at]) @ rows
        residual, compliance, count = self.fine.team.sum(
            abs(parent.g[own]) @ self.free[own], parent.scaling[at].sum(), len(at)
        )
        slack, counts = _WIDER * residual * compliance / max(count, 1), np.diff(rows.indptr)
        spread = np.where(self.free[at], abs(rows).sum(axis=1), 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            down = np.repeat((parent.lower[at] - parent.x[at] - slack) / spread, counts)
            up = np.repeat((parent.upper[at] - parent.x[at] + slack) / spread, counts)
            # A component that hardly moves the row may go as much further.
            shares = (
                abs(rows.data) / np.repeat(abs(rows).max(axis=1).toarray().ravel(), counts)
                if len(at)
                else 1.0
            )
            np.fmax.at(
                lower, rows.indices, np.where(rows.data > 0, down, -up) / np.minimum(10 * shares, 1)
            )
            np.fmin.at(
                upper, rows.indices, np.where(rows.data > 0, up, -down) / np.minimum(10 * shares, 1)
            )

    def _prolong_others(self, step: Vector, out: Vector) -> None:
        at = self._basis.variables
        out[at] = self._rows @ step * self.free[at]
