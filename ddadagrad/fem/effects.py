"""What temperature, rotation and a sheet's thickness make of a solid's energy.

Each function wraps a density, and adds parameters of its own. The results can be pickled.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddadagrad.forms.energy import Energy

Density = Callable[..., Any]
THICKNESS = "the thickness"
_SPIN = {f"the spin {row}{column}": (row, column) for row in range(3) for column in range(row + 1)}


def _without(added: tuple[str, ...], function: Density, /, **parameters: Any) -> Any:
    return function(**{name: each for name, each in parameters.items() if name not in added})


def _wrapped(energy: Energy, density: Density, added: Mapping[str, Any]) -> Energy:
    locks = energy.nearly_incompressible
    return replace(
        energy,
        density=partial(density, energy.density),
        parameters={**energy.parameters, **added},
        nearly_incompressible=partial(_without, tuple(added), locks) if locks else None,
    )


def _heated(
    density: Density,
    value: Any,
    gradient: Any,
    *,
    finite: bool,
    expansion: Any,
    temperature: Any,
    **parameters: Any,
) -> Any:
    # Even in plane strain, the material would grow along all three axes.
    size, strain = len(gradient), expansion * temperature
    elastic = np.full((3, 3), 0.0, dtype=object)
    elastic[:size, :size] = gradient
    for axis in range(3):
        elastic[axis, axis] = elastic[axis, axis] - strain
    value = np.append(value, [0.0] * (3 - size))
    if not finite:
        return density(value, elastic, **parameters)
    elastic = np.array([[entry / (1 + strain) for entry in row] for row in elastic], object)
    return (1 + strain) ** 3 * density(value, elastic, **parameters)


def with_thermal_strain(
    energy: Energy, expansion: Any, temperature: Any, *, finite: bool
) -> Energy:
    """Let a solid be free of stress once it has grown by expansion × temperature.

    Small strains subtract that from the strain, and `finite` ones divide F by one plus that.
    Their density is then per unit of the heated volume.
    """
    added = {"expansion": expansion, "temperature": temperature}
    return _wrapped(energy, partial(_heated, finite=finite), added)


def _spinning(density: Density, value: Any, gradient: Any, **parameters: Any) -> Any:
    work = 0.0
    for name, (row, column) in _SPIN.items():
        entry = parameters.pop(name)
        if row < len(value):
            work += entry * value[row] * value[column] * (0.5 if row == column else 1.0)
    return density(value, gradient, **parameters) - work


def with_spin_softening(energy: Energy, entry: Callable[[int, int], Any]) -> Energy:
    """Add the body force Ku, by which a centrifugal force grows as a point moves off its axis.

    `entry` gives the symmetric K by row and column.
    """
    return _wrapped(energy, _spinning, {name: entry(*at) for name, at in _SPIN.items()})


def _thick(density: Density, value: Any, gradient: Any, **parameters: Any) -> Any:
    return parameters.pop(THICKNESS) * density(value, gradient, **parameters)


def with_thickness(energy: Energy, thickness: float) -> Energy:
    """Multiply the energy of a sheet of unit thickness."""
    if thickness == 1:
        return energy
    thick = _wrapped(energy, _thick, {THICKNESS: thickness})
    return replace(thick, ranges={**energy.ranges, THICKNESS: (0.0, math.inf)})
