"""A change of variables u = Ty, where T differs from the identity in the rows of a few nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix, Vector
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.block_kernels import add_blocks
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.sparse.transfer import Transfer


def selection(rows: Array, size: int) -> SciPyMatrix:
    """Return some rows of the identity of order `size`: the matrix that picks those entries."""
    return sparse.csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), size))


def pattern_of(blocks: SciPyMatrix) -> SciPyMatrix:
    """Return the pattern of a block matrix, as a matrix with a one for each stored block."""
    shape = tuple(
        length // size for length, size in zip(blocks.shape, blocks.blocksize, strict=True)
    )
    return sparse.csr_array((np.ones(len(blocks.indices)), blocks.indices, blocks.indptr), shape)


@dataclass(frozen=True, eq=False)
class ChangeOfBasis:
    """The change of variables u = Ty, from a nodal basis to Cartesian displacements.

    A rank holds every node that the rows of T reach, and all cells around any node whose rows
    reach others. The four products with a vector are collective. Each takes a vector of shape
    (layout.size,) whose ghosts are up to date, and returns a new one of that kind.

    Attributes:
        nodes: this rank's nodes at which T differs from the identity, in ascending order.
        forward, inverse: the rows of T and of T⁻¹ at those nodes, as block matrices of shape
            (len(nodes) * block, layout.size).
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
    def _transposes(self) -> tuple[SciPyMatrix, SciPyMatrix]:
        return self.forward.T, self.inverse.T

    def _product(self, rows: SciPyMatrix, vector: Vector) -> Vector:
        """Multiply by the identity with its rows at `variables` replaced."""
        result = vector.copy()
        result[self.variables] = rows @ vector
        self.layout.update_ghosts(result)
        return result

    def _transposed_product(self, columns: SciPyMatrix, vector: Vector) -> Vector:
        """Multiply by the identity with its columns at `variables` replaced."""
        result = vector.copy()
        result[self.variables] = 0.0
        result += columns @ vector[self.variables]
        self.layout.update_ghosts(result)
        return result

    def displacement(self, y: Vector) -> Vector:
        """Return Ty, the Cartesian displacement."""
        return self._product(self.forward, y)

    def coordinates(self, u: Vector) -> Vector:
        """Return T⁻¹u, a displacement's coordinates in the nodal basis."""
        return self._product(self.inverse, u)

    def gradient(self, force: Vector) -> Vector:
        """Return Tᵀ·force, which turns a gradient with respect to u into one with respect to y."""
        return self._transposed_product(self._transposes[0], force)

    def force(self, gradient: Vector) -> Vector:
        """Return T⁻ᵀ·gradient, which turns a gradient with respect to y into Cartesian forces."""
        return self._transposed_product(self._transposes[1], gradient)

    @cached_property
    def _update_factors(self) -> tuple[SciPyMatrix, SciPyMatrix]:
        """The rows of Δ = T - I at `nodes`, and the whole of I + Δ/2."""
        size, blocksize = self.layout.size, (self.layout.block, self.layout.block)
        chosen = selection(self.variables, size)
        delta = self.forward.tocsr() - chosen
        midpoint = sparse.eye_array(size) + chosen.T @ delta / 2
        return (
            sparse.bsr_array(delta, blocksize=blocksize),
            sparse.bsr_array(midpoint.tocsr(), blocksize=blocksize),
        )

    def transform(self, given: BlockMatrix, out: BlockMatrix) -> None:
        """Write TᵀAT to `out`, for this rank's rows of a symmetric A. Not collective.

        With Δ = T - I, it is A + X + Xᵀ, where X = ΔᵀA(I + Δ/2) needs only A's rows at `nodes`.
        The graph of `out` must hold the couplings that T adds.
        """
        if out.graph is given.graph:
            out.values[:] = given.values
        else:
            out.values.fill(0.0)
            add_blocks(given.rows, given.area, out.rows)
        delta, midpoint = self._update_factors
        out.add_with_transpose(delta.T @ (given.block_rows(self.nodes) @ midpoint))
        out.version += 1

    def graphs(self, graphs: Sequence[Graph], transfers: Sequence[Transfer]) -> list[Graph]:
        """Return each level's graph with the couplings that T adds between nodes. Not collective.

        `graphs` are this rank's, finest first, and `transfers[k]` prolongs from level k + 1 to k.
        """
        count = self.layout.nodes
        chosen = selection(self.nodes, count)
        # This pattern covers both T, which the fine matrix needs, and T⁻¹, which the transfer does.
        reach = sparse.eye_array(count) + chosen.T @ (
            pattern_of(self.forward) + pattern_of(self.inverse)
        )
        couplings = (chosen @ reach).T @ (chosen @ graphs[0].as_sparse() @ reach)
        extended = []
        for depth, graph in enumerate(graphs):
            couplings = sparse.csr_array(couplings + couplings.T)
            couplings.data[:] = 1.0
            pattern = sparse.csr_array(graph.as_sparse() + couplings)
            pattern.sort_indices()
            extended.append(Graph.of(pattern))
            if depth < len(transfers):
                prolongation = transfers[depth].as_sparse(graphs[depth + 1].nodes)
                if depth == 0:
                    prolongation = reach @ prolongation
                couplings = prolongation.T @ (couplings @ prolongation)
        return extended
