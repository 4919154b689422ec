"""The two models that lower levels are made of: a quadratic, and a model with a linear term."""

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.level import Level
from ddadagrad.core.model import AssembledCurvature, DivisibleModel, LocalModel, Model
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.matrix import BlockMatrix


class Quadratic(DivisibleModel, LocalModel, AssembledCurvature):
    """The model ½xᵀAx + offsetᵀx, which is its own curvature."""

    constant = is_quadratic = can_linearise = True

    def __init__(self, matrix: BlockMatrix, offset: Vector, *, surrogate: bool = False) -> None:
        self._matrix, self.offset, self.surrogate = matrix, offset, surrogate

    @property
    def matrix(self) -> BlockMatrix:
        """A."""
        return self._matrix

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        self.matrix.multiply(x, self.offset, out)

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        """Write A·direction into out."""
        out.fill(0.0)
        self.matrix.multiply(direction, out, out)

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        """Leave A as it is: it does not depend on x."""

    def part(self, nodes: Array | None, layout: Layout) -> "Quadratic":
        """Return the model on some of this rank's nodes, or on all of them."""
        table = self.offset.reshape(-1, layout.block)
        offset = self.offset if nodes is None else table[nodes].ravel()
        return Quadratic(self.matrix.part(nodes, layout), offset)


class Shifted(Model):
    """A model plus the linear term that gives it a wanted gradient at the start of a call."""

    def __init__(self, model: Model, size: int) -> None:
        self.model = model
        self.shift = np.zeros(size)

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        self.model.gradient(x, out)
        out += self.shift

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        """Write the Hessian's product with a direction into out."""
        self.model.hessian_product(x, direction, out)

    def match(self, level: Level) -> None:
        """Make the level's g the gradient at its x: the tau correction."""
        level.tally.evaluations += 1
        self.model.gradient(level.x, self.shift)
        np.subtract(level.g, self.shift, out=self.shift)
        undefined = not np.isfinite(self.shift).all()
        if level.layout.team.sum(undefined)[0]:
            level.g.fill(0.0)  # promises nothing, so the call is void
