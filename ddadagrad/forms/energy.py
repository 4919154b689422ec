"""An energy, as a density of the unknown's value and gradient."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ddadagrad.arrays import Array
from ddadagrad.mesh.fields import Field


@dataclass(frozen=True)
class Energy:
    """The integral of density(value, gradient, **parameters).

    If `vector`, the unknown has one component for each axis. `ranges` are open intervals.
    """

    density: Callable[..., Any]
    parameters: Mapping[str, "Field | NodalField"] = field(default_factory=dict)
    vector: bool = False
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class NodalField:
    """A parameter's values at a rank's nodes. The density may want `<name>_gradient` too."""

    values: Array
    with_gradient: bool
