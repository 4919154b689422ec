"""An energy density on one kind of cell: its derivatives, quadrature and basis, as terms."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.forms.terms import (
    Term,
    cofactors,
    derivative,
    determinant,
    dot,
    stiff_strains,
    substituted,
    term,
    vanishes,
)
from ddadagrad.mesh.cells import KINDS


def symbols(form: str, *shape: int) -> Array:
    """Return an array of symbols, each named by the form with its index filled in."""
    each = [term(form.format(*index)) for index in np.ndindex(shape)]
    return np.array(each, dtype=object).reshape(shape)


def jet_symbols(block: int, dimension: int) -> Array:
    """Return symbols for each component's value (column 0) and derivatives at a point."""
    return symbols("jet{}_{}", block, dimension + 1)


def step_symbols(block: int, dimension: int) -> Array:
    """Return symbols like `jet_symbols`, for the step that has led to the present unknown."""
    return symbols("step{}_{}", block, dimension + 1)


@dataclass(frozen=True)
class Form:
    """A density in terms of jet symbols, `constant<k>` and `field<k>`."""

    density: Any
    kind: str
    dimension: int
    block: int
    affine: bool
    has_fields: bool

    @cached_property
    def stresses(self) -> dict[tuple[int, ...], Any]:
        """The density's first derivatives that are not zero."""
        jet = jet_symbols(self.block, self.dimension)
        every = {at: derivative(self.density, jet.item(at)) for at in np.ndindex(jet.shape)}
        return {at: stress for at, stress in every.items() if stress != 0}

    def tangent(self, first: tuple[int, ...], second: tuple[int, ...]) -> Any:
        """Return a second derivative of the density."""
        first, second = sorted([first, second])
        return derivative(self.stresses[first], term("jet{}_{}".format(*second)))

    def stiffened_tangent(self, first: tuple[int, ...], second: tuple[int, ...]) -> Any:
        """Return the tangent, plus `stiffening` times its shortfall along a scalar's gradient.

        Where curvature fades with slope, Newton's model overshoots wildly. The secant from zero
        slope does not: for a minimal surface it is Kačanov's matrix, which bounds the energy.
        """
        tangent = self.tangent(first, second)
        if self.block > 1 or self.quadratic or 0 in (first[1], second[1]):
            return tangent
        jet = jet_symbols(self.block, self.dimension)
        axes = [at for at in self.stresses if at[1]]
        slope = [jet[at] for at in axes]
        secant = dot(slope, [self.stresses[at] for at in axes])
        bend = dot(slope, [dot(slope, [self.tangent(a, b) for b in axes]) for a in axes])
        shortfall = np.maximum(secant - bend, 0.0) / (dot(slope, slope) ** 2 + 1e-200)
        first, second = sorted([first, second])
        return tangent + term("stiffening") * shortfall * jet[first] * jet[second]

    @cached_property
    def stiff_strains(self) -> dict[Term, Any]:
        """Each strain that is marked as stiff, extrapolated linearly from before the last step."""
        jet, step = (
            each(self.block, self.dimension).ravel() for each in (jet_symbols, step_symbols)
        )
        before = dict(zip(jet, jet - step, strict=True))
        return {
            strain: substituted(strain + dot([derivative(strain, s) for s in jet], step), before)
            for strain in stiff_strains(self.density)
        }

    def model_tangent(self, first: tuple[int, ...], second: tuple[int, ...]) -> Any:
        """Return the tangent that goes into B, in which stiff strains have extrapolated values.

        A step changes rubber's volume by the square of its strain, beyond what it meant to. The
        bulk modulus turns that into a pressure far above the true one, and the Hessian's term with
        that pressure would swamp the shear stiffness. The extrapolated strain gives the pressure
        that Newton's method would hold if that were an unknown of its own at each point. It tends
        to the true one as the steps shrink, so B still tends to the Hessian.

        Such a solid is stiffened by the square of the step's gradient, times its shear modulus.
        That is Levenberg and Marquardt's damping, in a norm that holds back strains and rotations
        on any mesh, and hardly hinders a step that only restores the volume.
        """
        if not self.stiff_strains:
            return self.stiffened_tangent(first, second)
        tangent = substituted(self.tangent(first, second), self.stiff_strains)
        if first == second and first[1] > 0:
            return tangent + term("stiffening") * self._shear_modulus
        return tangent

    @cached_property
    def _shear_modulus(self) -> Any:
        """A solid's tangent for simple shear, where it is not deformed."""
        undeformed = dict.fromkeys(jet_symbols(self.block, self.dimension).flat, 0.0)
        return substituted(self.tangent((0, 2), (0, 2)), undeformed)

    def takes_direction(self, task: str) -> bool:
        """Say whether a task's loop reads a second vector: for the Hessian, the last step."""
        return task == "product" or (task == "hessian" and bool(self.stiff_strains))

    @cached_property
    def quadratic(self) -> bool:
        """Whether the Hessian is the same everywhere."""
        jet = jet_symbols(self.block, self.dimension).ravel()
        pairs = combinations_with_replacement(self.stresses, 2)
        return all(derivative(self.tangent(*pair), s) == 0 for pair in pairs for s in jet)

    @cached_property
    def translates(self) -> bool:
        """Whether adding a constant to the unknown leaves the gradient as it is."""
        values = [at for at in self.stresses if at[1] == 0]
        return all(self.tangent(at, other) == 0 for at in values for other in self.stresses)

    @cached_property
    def rests_at_zero(self) -> bool:
        """Whether the gradient plainly vanishes where the unknown does."""
        jet = frozenset(jet_symbols(self.block, self.dimension).ravel())
        return all(vanishes(stress, jet) for stress in self.stresses.values())

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """The fewest points that are exact for the cell's shape and a mildly varying density."""
        kind = KINDS[self.kind]
        plain = kind.simplex and self.translates and not self.has_fields
        if kind.middles:
            stiffness = any(at[1] for at in self.stresses)
            return kind.quadrature(2 if plain and stiffness else 3)
        return kind.quadrature(1 if plain else 2)

    def basis(self, at: Any) -> tuple[Array, Any]:
        """Return each shape function's value and derivatives at a point, and the cell's measure."""
        kind = KINDS[self.kind]
        count = len(kind.corners)
        places = symbols("place{}_{}", count, self.dimension)
        edges = (places[1:] - places[0]).T

        def slopes_at(where: Any) -> Array:
            # A shape function is linear along each axis, so a unit difference is its slope.
            ends = [
                [
                    kind.shapes([end if k == axis else t for k, t in enumerate(where)])
                    for end in (0, 1)
                ]
                for axis in range(kind.dimension)
            ]
            return np.array([np.subtract(high, low, dtype=object) for low, high in ends])

        centre = [0.0 if kind.simplex else 0.5] * kind.dimension
        slopes = slopes_at(centre if kind.simplex else at)
        mapping = slopes_at(centre) if self.affine else slopes
        jacobian = np.array([[dot(slope[1:], edge) for slope in mapping] for edge in edges])
        basis = np.full((count, self.dimension + 1), 0.0, dtype=object)
        basis[:, 0] = kind.shapes(at)
        volume = determinant(jacobian)
        inverse = [[minor / volume for minor in row] for row in cofactors(jacobian)]
        basis[:, 1:] = [[dot(row, slope) for row in inverse] for slope in slopes.T]
        return basis, term("abs({})", volume)


@cache
def form_of(density: Term, kind: str, shape: tuple[int, int], affine: bool, fields: bool) -> Form:
    """Return the one form with these traits; `shape` is the dimension and the block size."""
    return Form(density, kind, *shape, affine or KINDS[kind].simplex, fields)
