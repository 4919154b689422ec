"""How a planar mesh stands for a solid: plane strain, plane stress or axisymmetry."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.fem.energies import swelling_of
from ddadagrad.forms.energy import Energy
from ddadagrad.forms.form import symbols
from ddadagrad.forms.terms import (
    comparing,
    derivative,
    frozen,
    recorded,
    stiff_strains,
    substituted,
    term,
)

PLANES = ("strain", "stress", "axisymmetric")
_RADIUS = "the radius x"
_NEWTON_STEPS = 6
_THINNING = term("thinning")


def _radius(x: Array, y: Array, z: Array) -> Array:
    return x


def _in_space(value: Any, gradient: Any, normal: Any) -> tuple[Any, Any]:
    whole = np.full((3, 3), 0.0, dtype=object)
    whole[:2, :2], whole[2, 2] = gradient, normal
    return np.append(value, 0.0), whole


def _relaxed(
    energy: Energy, value: Any, gradient: Any, parameters: dict[str, Any]
) -> tuple[Any, Any]:
    """Minimise over the strain through the thickness. Return the density, and that strain.

    Newton's steps are frozen but for the last. That keeps the derivatives short, and exact.
    """
    density = recorded(energy.density, *_in_space(value, gradient, _THINNING), **parameters)
    # The thickness takes up any change of volume, so no strain is stiff here.
    if marked := stiff_strains(density):
        density = substituted(density, {strain: strain.operands[0] for strain in marked})
    slope = derivative(density, _THINNING)
    bend, thinning = derivative(slope, _THINNING), 0.0
    if not all(derivative(bend, symbol) == 0 for symbol in (_THINNING, *gradient.ravel())):
        thinning = frozen(-swelling_of(gradient) / (1 + swelling_of(gradient)))
        for _ in range(_NEWTON_STEPS):
            thinning = frozen(thinning - substituted(slope / bend, {_THINNING: thinning}))
        bend = frozen(bend)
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


def cauchy_stress(energy: Energy, plane: str, *, finite: bool) -> Callable[..., Array]:
    """Return a function of the density's arguments that gives the stress as a matrix of terms."""

    def stress(value: Any, gradient: Any, **parameters: Any) -> Array:
        radius = parameters.pop(_RADIUS, None)
        if plane == "stress":
            value, gradient = _in_space(
                value, gradient, _relaxed(energy, value, gradient, parameters)[1]
            )
        elif len(value) == 2 and (radius is not None or energy.solid):
            value, gradient = _in_space(
                value, gradient, 0.0 if radius is None else value[0] / radius
            )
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
        whole[2, 2] = 0.0 if plane == "stress" else whole[2, 2]
        return whole

    return stress
