"""The built-in energies."""

import math
from typing import Any

import numpy as np

from ddadagrad.forms.energy import Energy
from ddadagrad.forms.terms import determinant, excess_over_log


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


def _neo_hookean(u: Any, gradient: Any, young: Any, poisson_ratio: Any) -> Any:
    """Write μ/2 (I_C - 3) - μ ln J + λ/2 (ln J)² in ∇u, so that small strains keep their digits."""
    mu, lam = _lame(young, poisson_ratio)
    pairs = [(i, j) for i in range(len(u)) for j in range(i)]
    higher = sum(determinant(gradient[np.ix_(pair, pair)]) for pair in pairs)
    higher += determinant(gradient) if len(u) == 3 else 0.0
    swelling = np.trace(gradient) + higher  # J - 1
    shear = np.sum(gradient * gradient) / 2 - higher + excess_over_log(swelling)
    return mu * shear + lam / 2 * np.log1p(swelling) ** 2


def work_of_load(value: Any, gradient: Any, **load: Any) -> Any:
    """Return the density -load·value, with one parameter for each component."""
    return -np.dot(np.atleast_1d(value), np.array(list(load.values())))


_ELASTIC = {"young": (0.0, math.inf), "poisson_ratio": (-1.0, 0.5)}

# A parameter that has a range and no value must be given.
BUILT_IN = {
    "poisson": Energy(_poisson, {"coefficient": 1.0}, ranges={"coefficient": (0.0, math.inf)}),
    "minimal-surface": Energy(_minimal_surface),
    "linear-elastic": Energy(_linear_elastic, vector=True, ranges=_ELASTIC),
    "neo-hookean": Energy(_neo_hookean, vector=True, ranges=_ELASTIC),
}
