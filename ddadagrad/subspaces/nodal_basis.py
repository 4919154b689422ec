"""A problem in a nodal basis u = Ty: its model, its curvature, and its first prolongation T⁻¹P.

The basis nodes are those at which T differs from the identity.
"""

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.core.level import Level
from ddadagrad.core.model import AssembledCurvature, DivisibleModel, LocalModel
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.block_products import add_product, as_blocks, rows_kept
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix, Submatrix
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.basis import (
    AddedStiffness,
    ChangeOfBasis,
    TransformedMatrix,
    diagonal_of,
    rows_of,
)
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
# Bounds the entries of a truncated prolongation that are dropped. Its entries are of order one, so
# these are the round-off of exact zeros, which would let a fixed variable seem to move.
_NEGLIGIBLE_ENTRY = 1e-12


class _NodalBasisModel(DivisibleModel, AssembledCurvature):
    """The energy f(Ty), whose gradient is Tᵀg and whose curvature is TᵀBT."""

    constant, surrogate_parts = False, True

    def __init__(
        self,
        problem: DiscreteProblem,
        basis: ChangeOfBasis,
        matrix: TransformedMatrix,
        added: AddedStiffness | None,
    ) -> None:
        self._problem, self._basis, self._matrix, self._added = problem, basis, matrix, added
        self.has_potential = problem.model.has_potential
        self._added_entries = added.entries(basis, matrix) if added else None

    @property
    def matrix(self) -> BlockMatrix:
        return self._matrix

    def gradient(self, x: Array, out: Array) -> None:
        u = self._basis.displacement(x)
        self._problem.model.gradient(u, out)
        if self._added:
            out += self._added.product(u - self._added.around, self._basis.layout)
        out[:] = self._basis.gradient(out)

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        u, change = self._basis.displacement(x), self._basis.displacement(direction)
        self._problem.model.hessian_product(u, change, out)
        if self._added:
            out += self._added.product(change, self._basis.layout)
        out[:] = self._basis.gradient(out)

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        assert self._problem.curvature is not None
        self._problem.curvature.update(self._basis.displacement(x), stiffening)
        self._transform()

    @property
    def extrapolates(self) -> bool:
        assert self._problem.curvature is not None
        return self._problem.curvature.extrapolates

    def update_after(self, step: Vector, x: Vector, stiffening: float) -> None:
        assert self._problem.curvature is not None
        change, u = self._basis.displacement(step), self._basis.displacement(x)
        self._problem.curvature.update_after(change, u, stiffening)
        self._transform()

    def _transform(self) -> None:
        self._matrix.renew()
        if self._added_entries:
            places, values = self._added_entries
            self._matrix.values[places] += values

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
    problem: DiscreteProblem,
    basis: ChangeOfBasis,
    graph: Graph,
    formed: Mask,
    box: tuple[Vector, Vector],
    added: AddedStiffness | None = None,
) -> DiscreteProblem:
    """Restate in y a problem that is posed in u. Collective.

    `graph` is this rank's pattern of TᵀBT, whose rows are needed at the `formed` nodes. `box` holds
    the bounds on y, each of shape (layout.size,) with ghosts up to date. An energy that is not
    quadratic may have a term `added`, which coarse levels do not see.
    """
    matrix = TransformedMatrix(problem.matrix, basis, graph, formed)
    if isinstance(problem.model, Quadratic):
        matrix.renew()
        quadratic = Quadratic(matrix, basis.gradient(problem.model.offset))
        return DiscreteProblem(quadratic, quadratic, *box, basis=basis)
    model = _NodalBasisModel(problem, basis, matrix, added)
    return DiscreteProblem(model, model, *box, cheap_hessian=True, basis=basis)


class NodalBasisTransfer(LevelTransfer):
    """The prolongation T⁻¹P, from a coarse level in Cartesian axes to a fine one in a nodal basis.

    Away from the basis nodes it equals P, and the kernels of `LevelTransfer` apply it. The basis
    nodes' rows are applied here, with SciPy.

    Those rows have entries of both signs, so only a far too small box on the coarse step would
    keep the fine level feasible. The coarse level gets that box widened by a slack, and the
    prolonged step is projected on to the fine bounds.

    If F keeps the free variables, the Galerkin product is RᵀAR, with R = TFT⁻¹P and the Cartesian
    matrix A. That has far shorter rows than TᵀAT, and R differs from FP only at the basis nodes
    whose rows of T reach a variable that is not free.
    """

    def __init__(
        self, link: tuple[Transfer, Layout, Layout, str], basis: ChangeOfBasis, matrix: BlockMatrix
    ) -> None:
        """Take the arguments of `LevelTransfer`, and the fine level's matrix. Collective."""
        super().__init__(*link)
        assert isinstance(matrix, TransformedMatrix)
        transfer, fine, coarse, _ = link
        self.plain, self._basis, self._cartesian = self.free.copy(), basis, matrix.cartesian
        self._is_owned = np.arange(fine.nodes) < fine.owned_nodes
        self._owned_variables = basis.variables[basis.variables < fine.owned]

        # The owned rows of A that have a basis node in them, and the basis nodes that they have.
        graph = matrix.cartesian.graph
        self._near = rows_of(graph, basis.neighbourhood(graph) & self._is_owned)
        used = np.zeros(fine.nodes, bool)
        used[self._near.indices] = True
        self._changes = diagonal_of(used) @ basis.pattern

        # P and T⁻¹P, in blocks, at the nodes in those rows and at all that T reaches from them.
        used[self._changes.indices] = True
        plain = diagonal_of(used) @ transfer.as_sparse(coarse.nodes)
        self._reach = (plain.astype(bool) + self._changes @ plain.astype(bool)).T.tocsr()
        self._cartesian_rows = as_blocks(plain, fine.block)
        self._used, variables = used, np.repeat(used, fine.block)
        self._forward = as_blocks(diagonal_of(used), fine.block) + rows_kept(
            basis.forward, variables
        )
        self._rows = (
            self._cartesian_rows + rows_kept(basis.inverse, variables) @ self._cartesian_rows
        )
        variables[:] = False
        variables[self._owned_variables] = True
        self._owned_rows = rows_kept(self._rows, variables).tocsr()[self._owned_variables]
        self._owned_rows.eliminate_zeros()
        self._measure_rows()
        self.update_truncation()

    def _measure_rows(self) -> None:
        """Find the owned basis rows' 1-norms, and how strongly each entry moves its row."""
        sizes = abs(self._owned_rows)
        self._row_norms = sizes.sum(axis=1)
        self._row_of_entry = np.repeat(np.arange(sizes.shape[0]), np.diff(sizes.indptr))
        largest = np.zeros(sizes.shape[0])
        np.maximum.at(largest, self._row_of_entry, sizes.data)
        relative = sizes.data / largest[self._row_of_entry]
        self._strengths = np.minimum(_WEAK_ENTRY_FACTOR * relative, 1)

    def update_truncation(self) -> None:
        """Bring `plain` up to date with `free`: it leaves out the basis nodes."""
        self.plain[:] = self.free
        self.plain[self._basis.variables] = False

    def _altered(self) -> Mask:
        """Mark the basis nodes at which R is not P."""
        has_fixed = np.zeros(self.fine.nodes, bool)
        has_fixed[np.flatnonzero(~self.free) // self.fine.block] = True
        altered: Mask = self._changes @ has_fixed
        return altered

    def plain_product(self, source: BlockMatrix) -> tuple[BlockMatrix, Mask]:
        """Return A, and the variables at which R is P."""
        return self._cartesian, self.free & np.repeat(~self._altered(), self.fine.block)

    def mark_other_rows(self, stale: Mask, switched: Mask | None = None) -> None:
        """Mark the coarse nodes that R reaches from around a row of R that has changed."""
        changed = (
            np.ones(self.fine.nodes, bool) if switched is None else switched[: self.fine.nodes]
        )
        changed = changed | (self._changes @ changed)
        stale[: self.coarse.nodes] |= self._reach @ (self._near @ changed)

    def add_other_rows(self, stale: Mask, product: BlockMatrix) -> None:
        """Add the terms of the owned rows of A that involve a row in which R is not FP."""
        altered = self._altered()
        if not (altered.any() and stale.any()):
            return
        # Since TT⁻¹ = I, R is P less T(I - F)T⁻¹P, which takes few rows of T⁻¹P.
        rows = self._cartesian_rows - self._forward @ rows_kept(self._rows, ~self.free)
        rows.data[abs(rows.data) < _NEGLIGIBLE_ENTRY] = 0.0
        transposed, owned = rows.T, self._is_owned
        for masks in (stale, owned & altered, self._used), (stale, owned & ~altered, altered):
            add_product(transposed, self._cartesian, rows, product, masks)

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
        row_norms = np.where(self.free[at], self._row_norms, 0.0)
        positive = rows.data > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            down = ((parent.lower[at] - parent.x[at] - slack) / row_norms)[self._row_of_entry]
            up = ((parent.upper[at] - parent.x[at] + slack) / row_norms)[self._row_of_entry]
            np.fmax.at(lower, rows.indices, np.where(positive, down, -up) / self._strengths)
            np.fmin.at(upper, rows.indices, np.where(positive, up, -down) / self._strengths)

    def _prolong_other_rows(self, step: Vector, out: Vector) -> None:
        """The ghosts among the basis nodes stay, until they get their owners' new values."""
        at = self._owned_variables
        out[at] = self._owned_rows @ step * self.free[at]
