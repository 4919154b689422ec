"""What a level minimises, and the matrix that stands for its Hessian."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from ddadagrad.arrays import Array, Vector
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.matrix import BlockMatrix


class Model(Protocol):
    """A function that is known by its gradient. Inherit from it to get the defaults."""

    # The gradient's relative precision.
    epsilon: float = sys.float_info.epsilon
    # Whether a whole cycle may run within `linearised`.
    is_quadratic: bool = False

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out, equal on all copies of a node."""

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        """Write the Hessian's product with a direction into out."""
        raise TypeError(f"the settings asked {type(self).__name__} for a product that it lacks")

    def linearised(self, x: Vector, g: Vector) -> AbstractContextManager[None]:
        """Give g + B(y − x) as the gradient at y, for a while."""
        return nullcontext()


class LocalModel(Model, Protocol):
    """A model on a subdomain."""

    # Whether only its Hessian is right, so that each call must correct its gradient.
    surrogate: bool = False
    # The rows that one gradient costs, if those are more than the subdomain has.
    unknowns_evaluated: int | None = None

    def begin_call(self, parent_x: Vector) -> None:
        """Take note of the variables outside the subdomain."""
        return


class DivisibleModel(Model, Protocol):
    """A model that can be restricted to subdomains."""

    # Whether its parts are surrogates.
    surrogate_parts: bool = False

    def part(self, nodes: Array | None, layout: Layout) -> LocalModel:
        """Return the model on some of this rank's nodes, or on all of them."""


class Curvature(Protocol):
    """An operator B that stands for a model's Hessian."""

    # Whether B needs no updates from outside.
    constant: bool

    @property
    def matrix(self) -> BlockMatrix | None:
        """B as of the last update, if it has entries."""

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        """Bring B up to date at x. A stiffening of up to 1 asks for a B that overshoots less."""

    def write_scaling(self, out: Vector, spare: Vector) -> None:
        """Write the inverse of a diagonal that bounds B."""


class AssembledCurvature(Curvature, Protocol):
    """A B with entries, as Galerkin levels and factorisations need."""

    @property
    def matrix(self) -> BlockMatrix:
        """B as of the last update."""

    def write_scaling(self, out: Vector, spare: Vector) -> None:
        """Write the inverse of Gershgorin's bound."""
        self.matrix.scaling(out, spare)
