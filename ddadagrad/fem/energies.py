"""The built-in energies."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Mask
from ddadagrad.forms.energy import Energy
from ddadagrad.forms.terms import determinant, excess_over_log, stiff_strain


def _poisson(z: Any, gradient: Any, coefficient: Any) -> Any:
    return coefficient / 2 * (gradient @ gradient)


def _minimal_surface(z: Any, gradient: Any) -> Any:
    return np.sqrt(1 + gradient @ gradient)


def _lame(young: Any, poisson_ratio: Any) -> tuple[Any, Any]:
    mu = young / (2 * (1 + poisson_ratio))
    return mu, 2 * mu * poisson_ratio / (1 - 2 * poisson_ratio)


def _linear_elastic(u: Any, gradient: Any, young: Any, poisson_ratio: Any) -> Any:
    mu, lam = _lame(young, poisson_ratio)
    strain = (gradient + gradient.T) / 2
    return mu * np.sum(strain * strain) + lam / 2 * np.trace(strain) ** 2


def _higher_terms(gradient: Any) -> Any:
    pairs = [(i, j) for i in range(len(gradient)) for j in range(i)]
    higher = sum(determinant(gradient[np.ix_(pair, pair)]) for pair in pairs)
    return higher + (determinant(gradient) if len(gradient) == 3 else 0.0)


def swelling_of(gradient: Any) -> Any:
    """Return J - 1, without cancellation."""
    return np.trace(gradient) + _higher_terms(gradient)


def _neo_hookean(u: Any, gradient: Any, young: Any, poisson_ratio: Any) -> Any:
    """Write μ/2 (I_C - 3) - μ ln J + λ/2 (ln J)² in ∇u, so that small strains keep their digits."""
    mu, lam = _lame(young, poisson_ratio)
    higher, swelling = _higher_terms(gradient), swelling_of(gradient)
    shear = np.sum(gradient * gradient) / 2 - higher + excess_over_log(swelling)
    return mu * shear + lam / 2 * stiff_strain(np.log1p(swelling)) ** 2


def _st_venant_kirchhoff(u: Any, gradient: Any, young: Any, poisson_ratio: Any) -> Any:
    """Write Hooke's law in Green's strain.

    In a slender body, a step that turns it stretches it far more than it meant to, so all strains
    are marked as stiff.
    """
    mu, lam = _lame(young, poisson_ratio)
    green = (gradient + gradient.T + gradient.T @ gradient) / 2
    normal = [stiff_strain(green[k, k]) for k in range(len(green))]
    shear = [stiff_strain(green[i, j]) for i in range(len(green)) for j in range(i)]
    squares = sum(each * each for each in normal) + 2 * sum(each * each for each in shear)
    # The law would hold for a cell that is inside out too. This term makes that NaN, and is far too
    # small to matter otherwise.
    barrier = 1e-100 * np.sqrt(1 + swelling_of(gradient))
    return mu * squares + lam / 2 * sum(normal) ** 2 + barrier


def _mooney_rivlin(u: Any, gradient: Any, c10: Any, c01: Any, bulk_modulus: Any) -> Any:
    """Write c10 (Ī₁ - 3) + c01 (Ī₂ - 3) + K/2 (J - 1)² in C - I."""
    stretch = gradient + gradient.T + gradient.T @ gradient
    swelling, trace = swelling_of(gradient), np.trace(stretch)
    shrink = np.exp(-2 / 3 * np.log1p(swelling))
    second = 3 + 2 * trace + (trace * trace - np.sum(stretch * stretch)) / 2
    return (
        c10 * (shrink * (3 + trace) - 3)
        + c01 * (shrink * shrink * second - 3)
        + bulk_modulus / 2 * stiff_strain(swelling) ** 2
    )


def work_of_load(value: Any, gradient: Any, **load: Any) -> Any:
    """Return the density -load·value, with one parameter for each component."""
    return -np.dot(np.atleast_1d(value), np.array(list(load.values())))


def _lame_is_nearly_incompressible(young: Array, poisson_ratio: Array) -> Mask:
    """Say where the bulk modulus is over about twenty times the shear modulus."""
    return poisson_ratio > 0.476


def _mooney_rivlin_is_nearly_incompressible(c10: Array, c01: Array, bulk_modulus: Array) -> Mask:
    """Say where the bulk modulus is over twenty times the shear modulus, which is 2 (c10 + c01)."""
    return bulk_modulus > 40 * (c10 + c01)


def _lame_solid(density: Callable[..., Any]) -> Energy:
    """Describe a solid whose parameters are Young's modulus and Poisson's ratio."""
    return Energy(
        density,
        vector=True,
        ranges={"young": (0.0, math.inf), "poisson_ratio": (-1.0, 0.5)},
        solid=True,
        nearly_incompressible=_lame_is_nearly_incompressible,
    )


# A parameter that has a range and no value must be given.
BUILT_IN = {
    "poisson": Energy(_poisson, {"coefficient": 1.0}, ranges={"coefficient": (0.0, math.inf)}),
    "minimal-surface": Energy(_minimal_surface),
    "linear-elastic": _lame_solid(_linear_elastic),
    "st-venant-kirchhoff": _lame_solid(_st_venant_kirchhoff),
    "neo-hookean": _lame_solid(_neo_hookean),
    "mooney-rivlin": Energy(
        _mooney_rivlin,
        vector=True,
        ranges={
            "c10": (0.0, math.inf),
            "c01": (-math.inf, math.inf),
            "bulk_modulus": (0.0, math.inf),
        },
        solid=True,
        nearly_incompressible=_mooney_rivlin_is_nearly_incompressible,
    ),
}
