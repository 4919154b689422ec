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
    """Return some rows of the identity."""
    return sparse.csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), size))


def pattern_of(blocks: SciPyMatrix) -> SciPyMatrix:
    """Return a one for each block."""
    shape = tuple(
        length // size for length, size in zip(blocks.shape, blocks.blocksize, strict=True)
    )
    return sparse.csr_array((np.ones(len(blocks.indices)), blocks.indices, blocks.indptr), shape)


@dataclass(frozen=True, eq=False)
class ChangeOfBasis:
    """`forward` and `inverse` are the rows of T and of T⁻¹ at the `nodes`, in blocks.

    A rank holds every node that those rows reach, and all cells around any that reach others.
    """

    layout: Layout
    nodes: Array
    forward: SciPyMatrix
    inverse: SciPyMatrix

    @cached_property
    def variables(self) -> Array:
        """The variables of the nodes."""
        return self.layout.variables(self.nodes)

    @cached_property
    def _transposes(self) -> tuple[SciPyMatrix, SciPyMatrix]:
        return self.forward.T, self.inverse.T

    def _applied(self, rows: SciPyMatrix, vector: Vector) -> Vector:
        changed = vector.copy()
        changed[self.variables] = rows @ vector
        self.layout.update_ghosts(changed)
        return changed

    def _transposed(self, columns: SciPyMatrix, vector: Vector) -> Vector:
        changed = vector.copy()
        changed[self.variables] = 0.0
        changed += columns @ vector[self.variables]
        self.layout.update_ghosts(changed)
        return changed

    def displacement(self, y: Vector) -> Vector:
        """Return Ty."""
        return self._applied(self.forward, y)

    def coordinates(self, u: Vector) -> Vector:
        """Return T⁻¹u."""
        return self._applied(self.inverse, u)

    def gradient(self, force: Vector) -> Vector:
        """Return Tᵀ·force."""
        return self._transposed(self._transposes[0], force)

    def force(self, gradient: Vector) -> Vector:
        """Return T⁻ᵀ·gradient."""
        return self._transposed(self._transposes[1], gradient)

    @cached_property
    def _change(self) -> tuple[SciPyMatrix, SciPyMatrix]:
        """Δ = T - I at the nodes, and I + Δ/2."""
        size, block = self.layout.size, (self.layout.block,) * 2
        chosen = selection(self.variables, size)
        change = self.forward.tocsr() - chosen
        halved = sparse.eye_array(size) + chosen.T @ change / 2
        return sparse.bsr_array(change, blocksize=block), sparse.bsr_array(
            halved.tocsr(), blocksize=block
        )

    def transform(self, given: BlockMatrix, out: BlockMatrix) -> None:
        """Write TᵀAT, which is A + X + Xᵀ with X = ΔᵀA(I + Δ/2)."""
        if out.graph is given.graph:
            out.values[:] = given.values
        else:
            out.values.fill(0.0)
            add_blocks(given.rows, given.area, out.rows)
        change, halved = self._change
        out.add_with_transpose(change.T @ (given.block_rows(self.nodes) @ halved))
        out.version += 1

    def graphs(self, graphs: Sequence[Graph], transfers: Sequence[Transfer]) -> list[Graph]:
        """Add to each level's graph the couplings that T makes between nodes."""
        count = self.layout.nodes
        chosen = selection(self.nodes, count)
        reach = sparse.eye_array(count) + chosen.T @ (
            pattern_of(self.forward) + pattern_of(self.inverse)
        )
        extra = (chosen @ reach).T @ (chosen @ graphs[0].as_sparse() @ reach)
        grown = []
        for depth, graph in enumerate(graphs):
            extra = sparse.csr_array(extra + extra.T)
            extra.data[:] = 1.0
            whole = sparse.csr_array(graph.as_sparse() + extra)
            whole.sort_indices()
            grown.append(Graph.of(whole))
            if depth < len(transfers):
                transfer = transfers[depth].as_sparse(graphs[depth + 1].nodes)
                transfer = reach @ transfer if depth == 0 else transfer
                extra = transfer.T @ (extra @ transfer)
        return grown
