"""An energy, as a density of the unknown's value and gradient."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.mesh.fields import Field


@dataclass(frozen=True)
class Energy:
    """The integral of density(value, gradient, **parameters).

    Attributes:
        density: a function of the unknown's value and gradient at one point, and the parameters.
        parameters: each is a number, a function of x, y, z, or an array over a solver's points.
        vector: whether the unknown has one component for each axis.
        ranges: the open interval in which a parameter must lie, by its name.
        solid: whether it is the strain energy of a solid. That promises that rigid motions leave
            the density unchanged, and that it takes a 3 × 3 gradient on a planar mesh too. Stresses
            in plane strain then include the one across the plane, and a body that the load pulls
            out of contact is reported.
        nearly_incompressible: a function of the parameters, given by name as arrays over some
            points, that says where the material is so nearly incompressible that first-order cells
            would lock.
    """

    density: Callable[..., Any]
    parameters: Mapping[str, "Field | NodalField | KeyedField"] = field(default_factory=dict)
    vector: bool = False
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    solid: bool = False
    nearly_incompressible: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.solid and not self.vector:
            raise InputError("an energy with solid=True needs vector=True")
        if not (self.nearly_incompressible is None or callable(self.nearly_incompressible)):
            raise InputError("nearly_incompressible must be a function of the energy's parameters")


@dataclass(frozen=True, eq=False)
class NodalField:
    """A parameter's values at a rank's nodes. The density may want `<name>_gradient` too."""

    values: Array
    with_gradient: bool


@dataclass(frozen=True, eq=False)
class KeyedField:
    """A parameter that is a function of a deck's temperatures, which a table has by nodes' keys.

    The function gets each column at the quadrature points. Strains are one order lower than the
    cell, so the columns are fitted by such a polynomial, which spares it a false stress.
    """

    table: KeyedRows
    function: Callable[..., Array]
