"""Linear conditions on displacements. Each belongs to one node, whose frame it will turn."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, SciPyMatrix, Vector

# The source of a plain bound. Others count the Dirichlet conditions, obstacles and pairs in turn.
BOUND = -1


@dataclass(frozen=True)
class Rows:
    """directions·u[nodes] + others·u is at least `bounds`, or else `equal` to them."""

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
        """Make conditions that involve no other node."""
        count = len(nodes)
        sources = np.broadcast_to(source, count).astype(int)
        return cls(
            nodes.astype(int),
            directions,
            sparse.csr_array((count, size)),
            bounds,
            np.full(count, equal),
            sources,
        )

    @classmethod
    def joined(cls, pieces: list["Rows"]) -> "Rows":
        """Put some after one another."""
        columns = {name: [vars(piece)[name] for piece in pieces] for name in vars(pieces[0])}
        others = sparse.vstack(columns.pop("others"), "csr")
        return cls(others=others, **{name: np.concatenate(each) for name, each in columns.items()})

    def chosen(self, rows: Array) -> "Rows":
        """Keep some."""
        return Rows(**{name: column[rows] for name, column in vars(self).items()})

    def gaps(self, u: Vector) -> Vector:
        """Return by how much a displacement satisfies each."""
        own = u.reshape(-1, self.directions.shape[1])[self.nodes]
        return (self.directions * own).sum(axis=1) + self.others @ u - self.bounds
