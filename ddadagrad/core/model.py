"""What a level minimises, and the matrix that stands for its Hessian."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from ddadagrad.arrays import Array, Vector
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.matrix import BlockMatrix


class Model(Protocol):
    """A function that is known by its gradient. Inherit from it to get the defaults.

    All vectors have the level's `layout.size` entries, ghosts included. All ranks that share the
    level call each method together, so it may communicate.
    """

    # The gradient's relative precision.
    epsilon: float = sys.float_info.epsilon
    is_quadratic: bool = False
    # Whether there is a function of which it is the gradient. A following load's forces have none.
    has_potential: bool = True
    # Whether the gradient within `linearised` is just a product with B.
    can_linearise: bool = False
    # Whether the gradient at a point is known to be the same each time. A caller's may be noisy.
    repeatable: bool = True
    # How many samples a gradient that takes seeds from us has drawn.
    samples: int = 0

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out, equal on all copies of a node."""

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        """Write the Hessian's product with a direction into out."""
        raise TypeError(f"the settings asked {type(self).__name__} for a product that it lacks")

    def linearised(self, x: Vector, g: Vector) -> AbstractContextManager[None]:
        """Within this context, give g + B(y − x) as the gradient at y. A quadratic already does."""
        return nullcontext()

    def on_sample(self, number: int) -> AbstractContextManager[None]:
        """Within this context, a gradient that takes seeds from us uses one and the same sample."""
        return nullcontext()

    def note_noise(self, size: float) -> None:
        """Take note of the 2-norm of the gradient's random error, which differences must exceed."""
        return


class LocalModel(Model, Protocol):
    """A model on a subdomain. One rank holds it, so it must not communicate."""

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
        """Return the model on some of this rank's nodes, or on all of them if `nodes` is None.

        `nodes` are ascending places in the level's layout, and `layout` is the subdomain's own.
        """


class Curvature(Protocol):
    """An operator B that stands for a model's Hessian. Inherit from it to get the defaults."""

    # Whether B needs no updates from outside.
    constant: bool

    @property
    def matrix(self) -> BlockMatrix | None:
        """B as of the last update, if it has entries."""

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        """Bring B up to date at x. A stiffening of up to 1 asks for a B that overshoots less."""

    @property
    def extrapolates(self) -> bool:
        """Whether `update_after` gives a B that leads back into a curved valley of the model."""
        return False

    def update_after(self, step: Vector, x: Vector, stiffening: float) -> None:
        """Bring B up to date at x, to which a step on the quadratic model has just led.

        A B that `extrapolates` takes any stiffening, and that shortens the next step.
        """
        self.update(x, stiffening)

    def write_scaling(self, out: Vector, spare: Vector) -> None:
        """Write the inverse of a diagonal that bounds B into out. `spare` is work space."""

    def unit_free_squares(self, x: Vector, g: Vector) -> tuple[float, float, float] | None:
        """Return this rank's squares of `Criticality`'s force, step and extent, or None.

        A B that has measured each variable's unit gives them in those units. With None, all
        variables count as having one unit.
        """
        return None


class AssembledCurvature(Curvature, Protocol):
    """A B with entries, as Galerkin levels and factorisations need."""

    @property
    def matrix(self) -> BlockMatrix:
        """B as of the last update."""

    def write_scaling(self, out: Vector, spare: Vector) -> None:
        """Write the inverse of Gershgorin's bound."""
        self.matrix.scaling(out, spare)
