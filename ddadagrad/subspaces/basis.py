"""A change of variables u = Ty, where T differs from the identity in the rows of a few nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, SciPyMatrix, Vector
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.block_kernels import add_blocks
from ddadagrad.sparse.block_products import add_product, as_blocks, pattern_of, rows_kept
from ddadagrad.sparse.ghost_rows import places_among
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix


def selection(rows: Array, size: int) -> SciPyMatrix:
    """Return some rows of the identity of order `size`: the matrix that picks those entries."""
    return sparse.csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), size))


def diagonal_of(marked: Mask) -> SciPyMatrix:
    """Return the square matrix that is true on its diagonal at the marked places."""
    starts = np.zeros(len(marked) + 1, np.int32)
    np.cumsum(marked, out=starts[1:])
    columns = np.flatnonzero(marked).astype(np.int32)
    return sparse.csr_array((np.ones(len(columns), bool), columns, starts), (len(marked),) * 2)


def rows_of(graph: Graph, marked: Mask) -> SciPyMatrix:
    """Return a graph's pattern as a square matrix, in which only the marked rows have entries."""
    listing, starts = graph.listing(np.flatnonzero(marked)), np.zeros(graph.nodes + 1, np.int32)
    starts[1:][marked] = np.diff(listing.starts)
    np.cumsum(starts, out=starts)
    marks = np.ones(len(listing.columns), bool)
    return sparse.csr_array((marks, listing.columns.astype(np.int32), starts), (graph.nodes,) * 2)


def entries_at(graph: Graph, rows: Array, columns: Array) -> Array:
    """Return the graph's entry for each row and column, or -1 where it has none."""
    listed = np.unique(rows).astype(np.int64)
    starts, neighbours, entries = graph.listing(listed)
    held = np.repeat(listed, np.diff(starts)) * graph.nodes + neighbours
    found = places_among(held, rows.astype(np.int64) * graph.nodes + columns)
    return np.append(entries.astype(np.int64), -1)[found]


@dataclass(frozen=True, eq=False)
class ChangeOfBasis:
    """The change of variables u = Ty, from a nodal basis to Cartesian displacements.

    A rank holds every node that its owned rows of T reach. A ghost's rows are copies of its
    owner's, less the entries at nodes that this rank does not hold.

    The four products with a vector are collective. Each reads a vector of shape (layout.size,),
    and returns a new one with ghosts up to date. The transposed ones read no ghosts.

    Attributes:
        nodes: this rank's nodes, ghosts included, that have a basis of their own, ascending.
        forward, inverse: T - I and T⁻¹ - I, as block matrices of shape (layout.size, layout.size).
    """

    layout: Layout
    nodes: Array
    forward: SciPyMatrix
    inverse: SciPyMatrix

    @cached_property
    def variables(self) -> Array:
        """The places in a vector of the values at `nodes`."""
        return self.layout.variables(self.nodes)

    @cached_property
    def pattern(self) -> SciPyMatrix:
        """The pairs of nodes at which T or T⁻¹ may differ from the identity."""
        marked = np.zeros(self.layout.nodes, bool)
        marked[self.nodes] = True
        return pattern_of(self.forward) + pattern_of(self.inverse) + diagonal_of(marked)

    @cached_property
    def _owned_variables(self) -> Array:
        return self.variables[: np.searchsorted(self.variables, self.layout.owned)]

    @cached_property
    def _owned_rows(self) -> tuple[SciPyMatrix, SciPyMatrix]:
        """The rows of T and of T⁻¹ at `_owned_variables`, without the zeros in their blocks."""
        at, layout = self._owned_variables, self.layout
        owned = np.arange(layout.size) < layout.owned
        forward, inverse = (
            rows_kept(change, owned).tocsr()[at] + selection(at, layout.size)
            for change in (self.forward, self.inverse)
        )
        return forward, inverse

    def _product(self, rows: SciPyMatrix, vector: Vector) -> Vector:
        """Multiply by the identity with some of its rows replaced."""
        result = vector.copy()
        result[self._owned_variables] = rows @ vector
        self.layout.update_ghosts(result)
        return result

    def _transposed_product(self, rows: SciPyMatrix, vector: Vector) -> Vector:
        """Multiply by the transpose of that matrix."""
        result = vector.copy()
        result[self._owned_variables] = result[self.layout.owned :] = 0.0
        result += vector[self._owned_variables] @ rows
        self.layout.add_up(result)
        return result

    def displacement(self, y: Vector) -> Vector:
        """Return Ty, the Cartesian displacement."""
        return self._product(self._owned_rows[0], y)

    def coordinates(self, u: Vector) -> Vector:
        """Return T⁻¹u, a displacement's coordinates in the nodal basis."""
        return self._product(self._owned_rows[1], u)

    def gradient(self, force: Vector) -> Vector:
        """Return Tᵀ·force, which turns a gradient with respect to u into one with respect to y."""
        return self._transposed_product(self._owned_rows[0], force)

    def force(self, gradient: Vector) -> Vector:
        """Return T⁻ᵀ·gradient, which turns a gradient with respect to y into Cartesian forces."""
        return self._transposed_product(self._owned_rows[1], gradient)

    def neighbourhood(self, graph: Graph) -> Mask:
        """Mark `nodes` and their neighbours in the mesh's graph."""
        marked = np.zeros(graph.nodes, bool)
        graph.reach(self.nodes, marked)
        return marked

    def couplings(self, graph: Graph, rows: Mask) -> SciPyMatrix:
        """Return the pattern of TᵀAT - A in some rows, where A has `graph`. Not collective."""
        near, changes = rows_of(graph, self.neighbourhood(graph)), self.pattern
        left = diagonal_of(rows) @ changes.T.tocsr() @ near
        return left + (left + diagonal_of(rows) @ near) @ changes


class AddedStiffness(NamedTuple):
    """A term (LΔ)ᵀ(RΔ) of the energy, where Δ is the displacement less that `around`.

    L and R have a block for each pair of nodes, and their ghosts' rows.
    """

    left: SciPyMatrix
    right: SciPyMatrix
    around: Vector

    def product(self, change: Vector, layout: Layout) -> Vector:
        """Multiply by the term's Hessian. This is collective."""
        product = (self.right @ change) @ self.left + (self.left @ change) @ self.right
        layout.update_ghosts(product)
        return product

    def entries(self, basis: ChangeOfBasis, matrix: BlockMatrix) -> tuple[Array, Array]:
        """Return that Hessian in a nodal basis, as places in a matrix and their values."""
        block, count = (basis.layout.block,) * 2, basis.layout.nodes
        left, right = (each + each @ basis.forward for each in (self.left, self.right))
        half = left.T @ right
        whole = (half + half.T).tobsr(block)
        entries = entries_at(
            matrix.graph, np.repeat(np.arange(count), np.diff(whole.indptr)), whole.indices
        )
        return matrix.places(entries[entries >= 0]), whole.data[entries >= 0]


class TransformedMatrix(BlockMatrix):
    """TᵀAT, for a symmetric A in Cartesian axes.

    Only the `formed` rows are transformed, and have the couplings that T adds. For those, the rank
    must hold all cells around the nodes whose rows of T reach them, and all that T reaches from
    the nodes of those cells. The other rows are A's, and serve nothing.
    """

    def __init__(
        self, cartesian: BlockMatrix, basis: ChangeOfBasis, graph: Graph, formed: Mask
    ) -> None:
        """Allocate on this rank's `graph`, which must hold the couplings in the formed rows."""
        super().__init__(graph, basis.layout)
        self.cartesian, self._formed = cartesian, formed
        self._near, self._changed = (
            basis.neighbourhood(cartesian.graph),
            np.zeros(graph.nodes, bool),
        )
        self._changed[basis.nodes] = True
        self._change, self._transposed_change = basis.forward, basis.forward.T
        self._identity = as_blocks(diagonal_of(self._near), basis.layout.block)
        self._forward = self._identity + basis.forward

    def renew(self) -> None:
        """Transform A's present values. Not collective."""
        given = self.cartesian
        if self.graph is given.graph:
            self.values[:] = given.values
        else:
            if self.version:
                self.values.fill(0.0)
            add_blocks(given.rows, given.area, self.rows)
        # With Δ = T - I, the product is A + ΔᵀAT + AΔ.
        formed, changed, near = self._formed, self._changed, self._near
        add_product(self._transposed_change, given, self._forward, self, (formed, changed, near))
        add_product(self._identity, given, self._change, self, (formed, near, changed))
        self.version += 1
