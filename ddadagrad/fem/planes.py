"""How a planar mesh stands for a solid: plane strain, plane stress or axisymmetry."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.fem.effects import THICKNESS
from ddadagrad.fem.energies import swelling_of
from ddadagrad.forms.energy import Energy
from ddadagrad.forms.form import symbols
from ddadagrad.forms.terms import (
    comparing,
    derivative,
    dot,
    frozen,
    iterated,
    recorded,
    stiff_strains,
    substituted,
    symbols_in,
    term,
)

PLANES = ("strain", "stress", "axisymmetric")
_RADIUS = "the radius x"
_THINNING = term("thinning")
_NO_THIRD_AXIS = (
    "the density does not tell the stress across the plane, so that and von Mises's are NaN; "
    "write it for a 3 × 3 gradient, and give solid=True"
)


def _radius(x: Array, y: Array, z: Array) -> Array:
    return x


def _in_space(value: Any, gradient: Any, normal: Any) -> tuple[Any, Any]:
    whole = np.full((3, 3), 0.0, dtype=object)
    whole[:2, :2], whole[2, 2] = gradient, normal
    return np.append(value, 0.0), whole


def _linearised(value: Any, unknowns: list[Any]) -> Any:
    """Return a term with the same value and first derivatives, and no higher ones to compile."""
    slopes = [frozen(derivative(value, symbol)) for symbol in unknowns]
    return frozen(value) + dot(slopes, [symbol - frozen(symbol) for symbol in unknowns])


def _relaxed(
    energy: Energy, value: Any, gradient: Any, parameters: dict[str, Any]
) -> tuple[Any, Any]:
    """Minimise over the strain through the thickness. Return the density, and that strain.

    Newton's steps start where the volume is kept; where they find no minimum, both results are NaN.
    They are frozen, and one more step, linear in the unknown, makes two derivatives exact.
    """
    density = recorded(energy.density, *_in_space(value, gradient, _THINNING), **parameters)
    # The thickness takes up any change of volume, so no strain is stiff here.
    if marked := stiff_strains(density):
        density = substituted(density, {strain: strain.operands[0] for strain in marked})
    slope = derivative(density, _THINNING)
    bend, thinning = derivative(slope, _THINNING), 0.0
    if not all(derivative(bend, symbol) == 0 for symbol in (_THINNING, *gradient.ravel())):
        # Each step goes downhill, and changes the thickness by at most a third.
        change = -slope / np.maximum(abs(bend), 3 * abs(slope) / (1 + _THINNING))
        thinning = iterated(_THINNING, -swelling_of(gradient) / (1 + swelling_of(gradient)), change)
        bend, slope = frozen(bend), _linearised(slope, [*value, *gradient.ravel()])
    at = {_THINNING: thinning}
    step = substituted(slope / bend, at)
    return substituted(density, at) - substituted(slope, at) * step / 2, thinning - step


def revolved(energy: Energy) -> Energy:
    """Integrate over the whole ring that each point sweeps about the y axis."""

    def density(value: Any, gradient: Any, **parameters: Any) -> Any:
        return 2 * math.pi * parameters.pop(_RADIUS) * energy.density(value, gradient, **parameters)

    ranges = {**energy.ranges, _RADIUS: (0.0, math.inf)}
    return replace(
        energy, density=density, parameters={**energy.parameters, _RADIUS: _radius}, ranges=ranges
    )


def in_plane(energy: Energy, plane: str) -> Energy:
    """Return the energy that is integrated over the mesh. A solid's density gets three axes."""
    if plane == "strain" or not energy.vector:
        return revolved(energy) if plane == "axisymmetric" else energy

    def density(value: Any, gradient: Any, **parameters: Any) -> Any:
        if plane == "stress":
            with comparing():
                return _relaxed(energy, value, gradient, parameters)[0]
        radius = parameters.pop(_RADIUS)
        return (
            2
            * math.pi
            * radius
            * energy.density(*_in_space(value, gradient, value[0] / radius), **parameters)
        )

    return replace(energy if plane == "stress" else revolved(energy), density=density)


def _is_isotropic_in_space(energy: Energy, parameters: dict[str, Any]) -> bool:
    """Say whether a planar density, if given three axes, treats the third as it does the second.

    One that is written for two axes fails on three, or ignores the third in some of its terms.
    """
    value, gradient = symbols("trial{}", 3), symbols("trial{}_{}", 3, 3)
    swap, flat = [0, 2, 1], (value[:2], gradient[:2, :2])
    swapped = value[swap], gradient[np.ix_(swap, swap)]
    trials = (value, gradient), swapped, flat, _in_space(*flat, 0.0)
    try:
        densities = [recorded(energy.density, *trial, **parameters) for trial in trials]
    except (InputError, ValueError, IndexError):
        return False
    used = sorted(frozenset().union(*map(symbols_in, densities)), key=lambda symbol: symbol.form)
    numbers = dict(zip(used, np.random.default_rng(0).uniform(0.1, 0.2, len(used)), strict=True))
    # Densities may differ by a constant, so their slopes along one strain are compared.
    with np.errstate(all="ignore"):
        slopes = [substituted(derivative(each, gradient[0, 0]), numbers) for each in densities]
    return math.isclose(*slopes[:2], rel_tol=1e-9) and math.isclose(*slopes[2:], rel_tol=1e-9)


def cauchy_stress(energy: Energy, plane: str, *, finite: bool) -> Callable[..., Array]:
    """Return a function of the density's arguments that gives the stress as a matrix of terms.

    In plane strain, the stress across the plane is NaN if the density cannot tell it.
    """

    def stress(value: Any, gradient: Any, **parameters: Any) -> Array:
        radius = parameters.pop(_RADIUS, None)
        parameters.pop(THICKNESS, None)
        if plane == "stress":
            value, gradient = _in_space(
                value, gradient, _relaxed(energy, value, gradient, parameters)[1]
            )
        elif radius is not None:
            value, gradient = _in_space(value, gradient, value[0] / radius)
        elif len(value) == 2 and (energy.solid or _is_isotropic_in_space(energy, parameters)):
            value, gradient = _in_space(value, gradient, 0.0)
        strains = symbols("strain{}_{}", *gradient.shape)
        density, actual = (
            recorded(energy.density, value, strains, **parameters),
            dict(zip(strains.flat, gradient.flat, strict=True)),
        )
        nominal = np.array(
            [[substituted(derivative(density, s), actual) for s in row] for row in strains], object
        )
        if finite:
            nominal = (nominal + nominal @ gradient.T) * (1 / (1 + swelling_of(gradient)))
        whole = np.full((3, 3), 0.0, dtype=object)
        whole[: len(nominal), : len(nominal)] = (nominal + nominal.T) / 2
        if plane == "stress":
            whole[2, 2] = 0.0
        elif len(value) == 2:
            whole[2, 2] = math.nan
            warnings.warn(_NO_THIRD_AXIS, stacklevel=2)
        return whole

    return stress
