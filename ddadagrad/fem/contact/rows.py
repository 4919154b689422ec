"""Linear conditions on displacements, as the rows of a constraint matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, SciPyMatrix, Vector

# The source of a row that restates a plain bound. The other sources are numbered from zero:
# first the problem's Dirichlet conditions, then its obstacles, its contact pairs and its ties.
BOUND = -1


@dataclass(frozen=True)
class Rows:
    """Conditions of the form directions·u[nodes] + others·u ≥ bounds, or = where `equal`.

    Each row belongs to one node, and may become one of that node's variables in the nodal basis.
    A rank has the rows of the nodes that it owns, and `others` may involve its ghosts. No method
    communicates.

    Attributes:
        nodes: (rows,) the node to which each row belongs.
        directions: (rows, block) the coefficients of that node's displacement.
        others: (rows, layout.size) the coefficients of all other nodes' displacements.
        bounds: (rows,) the right-hand sides.
        equal: (rows,) whether the row is an equation.
        sources: (rows,) the number of the condition that gave the row, or `BOUND`.
    """

    nodes: Array
    directions: Array
    others: SciPyMatrix
    bounds: Vector
    equal: Mask
    sources: Array

    @classmethod
    def at_nodes(
        cls,
        nodes: Array,
        directions: Array,
        bounds: Vector,
        source: Array | int,
        size: int,
        *,
        equal: bool = False,
    ) -> "Rows":
        """Make conditions that involve no other node, for displacements of length `size`."""
        count = len(nodes)
        return cls(
            nodes=nodes.astype(int),
            directions=directions,
            others=sparse.csr_array((count, size)),
            bounds=bounds,
            equal=np.full(count, equal),
            sources=np.broadcast_to(source, count).astype(int),
        )

    @classmethod
    def joined(cls, pieces: list["Rows"]) -> "Rows":
        """Stack one or more sets of rows, in the order given."""
        columns = {name: [vars(piece)[name] for piece in pieces] for name in vars(pieces[0])}
        others = sparse.vstack(columns.pop("others"), "csr")
        return cls(others=others, **{name: np.concatenate(each) for name, each in columns.items()})

    def chosen(self, rows: Array) -> "Rows":
        """Return the rows that have the given numbers."""
        return Rows(**{name: column[rows] for name, column in vars(self).items()})

    def gaps(self, u: Vector) -> Vector:
        """Return each row's left side less its right side, which is negative at a penetration.

        `u` is a displacement of shape (layout.size,) whose ghosts are up to date.
        """
        own = u.reshape(-1, self.directions.shape[1])[self.nodes]
        return (self.directions * own).sum(axis=1) + self.others @ u - self.bounds
