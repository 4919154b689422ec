"""A deck's materials and solid sections, with the temperatures and body loads that act on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Keys, Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.effects import with_spin_softening, with_thermal_strain
from ddadagrad.fem.energies import BUILT_IN
from ddadagrad.fem.problem import Material
from ddadagrad.forms.energy import Energy, KeyedField
from ddadagrad.io.decks.findings import Findings
from ddadagrad.io.decks.keywords import is_applied
from ddadagrad.io.decks.mesh import DeckMesh
from ddadagrad.io.decks.steps import Steps
from ddadagrad.io.decks.timeline import History
from ddadagrad.io.meshes.deck_syntax import Card, real_in
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.mesh.fields import scheduled

_PROPERTIES = ("ELASTIC", "HYPERELASTIC", "DENSITY", "EXPANSION")


class _Curve(NamedTuple):
    """A property that is linear between some temperatures, and constant beyond them."""

    temperatures: Vector
    values: Vector

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.values))

    def at(self, temperature: Array) -> Array:
        return np.interp(temperature, self.temperatures, self.values)


def _curves(card: Card, count: int) -> list[_Curve]:
    """Read lines of so many properties, each followed by its temperature."""
    rows = card.rows(count + 1)
    table = np.array([[real_in(each) for each in row[: count + 1]] for row in rows])
    if not rows or (np.diff(table[:, count]) <= 0).any():
        raise InputError(f"it needs lines of {count} value(s), by rising temperature")
    return [_Curve(table[:, count], column) for column in table.T[:count]]


# Each of these is a `_Property`'s function, once it has been given its curve.


def _interpolated(curve: _Curve, temperature: Array, initial: Array) -> Array:
    return curve.at(temperature)


def _bulk_modulus(compliance: _Curve, temperature: Array, initial: Array) -> Array:
    return 2 / compliance.at(temperature)


def _thermal_strain(expansion: _Curve, zero: float, temperature: Array, initial: Array) -> Array:
    """The coefficient is a mean from the temperature `zero`. The start is free of stress."""
    now, then = (expansion.at(each) * (each - zero) for each in (temperature, initial))
    return now - then


class _Property(NamedTuple):
    """A function of the temperature and the initial one, and whether it depends on them."""

    function: Callable[[Array, Array], Array]
    varies: bool


@dataclass
class _Definition:
    """What the cards after one *MATERIAL give."""

    name: str
    kind: str = ""
    properties: dict[str, _Property] = field(default_factory=dict)
    density: _Curve | None = None
    thermal_strain: _Property | None = None

    def read(self, card: Card) -> None:
        if card.keyword == "DENSITY":
            (self.density,) = _curves(card, 1)
        elif card.keyword == "EXPANSION":
            (expansion,), zero = _curves(card, 1), real_in(card.value("ZERO"))
            self.thermal_strain = _Property(partial(_thermal_strain, expansion, zero), True)
        elif self.kind:
            raise InputError(f"the material {self.name} has two elastic laws")
        elif card.keyword == "ELASTIC":
            self.kind = "linear-elastic"
            self._take(dict(zip(("young", "poisson_ratio"), _curves(card, 2), strict=True)))
        else:
            self.kind = "mooney-rivlin"
            self._read_hyperelastic(card)

    def _take(self, curves: dict[str, _Curve]) -> None:
        for name, curve in curves.items():
            low, high = BUILT_IN[self.kind].ranges[name]
            if not ((low < curve.values) & (curve.values < high)).all():
                raise InputError(f"the {name} of {self.name} must lie between {low:g} and {high:g}")
            self.properties[name] = _Property(partial(_interpolated, curve), curve.varies)

    def _read_hyperelastic(self, card: Card) -> None:
        """The neo-Hookean law of decks is Mooney and Rivlin's without its second term."""
        if card.parameters.keys() & {"NEOHOOKE", "REDUCEDPOLYNOMIAL"}:
            first, compliance = _curves(card, 2)
            second = _Curve(np.zeros(1), np.zeros(1))
        else:
            first, second, compliance = _curves(card, 3)
        if (compliance.values <= 0).any():
            raise InputError(f"the D1 of {self.name} must be above zero")
        self._take({"c10": first, "c01": second})
        self.properties["bulk_modulus"] = _Property(
            partial(_bulk_modulus, compliance), compliance.varies
        )


class _Heat(NamedTuple):
    """The temperatures of some nodes, which are in the order of their keys."""

    history: History
    nodes: Array
    keys: Keys
    initial: Vector

    def parameter_at(self, function: Callable[..., Array], t: float) -> float | KeyedField:
        table = np.column_stack([self.history.at(t).find(self.nodes), self.initial])
        if np.ptp(table, axis=0).any():
            return KeyedField(KeyedRows(self.keys, table), function)
        return float(function(*table[0]))


class Sections:
    """Which material and thickness each element has.

    Attributes:
        thicknesses: each element's, which is one unless it lies in a plane.
    """

    def __init__(self, mesh: DeckMesh, plane: str, findings: Findings) -> None:
        self._mesh, self._findings = mesh, findings
        self._has_thickness = mesh.dimension == 2 and plane != "axisymmetric"
        self._definitions: dict[str, _Definition] = {}
        self._materials, self.thicknesses = (
            np.full(mesh.element_count, -1),
            np.ones(mesh.element_count),
        )

    def read_materials(self, cards: Sequence[Card]) -> None:
        """Read the cards that define materials, but for those that are refused as they stand."""
        definition = None
        for card in cards:
            with self._findings.reading(card):
                if card.keyword == "MATERIAL":
                    definition = _Definition(card.needed("NAME"))
                    if (
                        self._definitions.setdefault(definition.name.upper(), definition)
                        is not definition
                    ):
                        raise InputError(f"{definition.name} is defined twice")
                elif card.keyword in _PROPERTIES and definition is None:
                    raise InputError("no *MATERIAL comes before it")
                elif card.keyword in _PROPERTIES and definition and is_applied(card):
                    definition.read(card)

    def read_section(self, card: Card, instance: str) -> None:
        """Read a *SOLID SECTION, of an instance or of the deck."""
        name, names = card.needed("MATERIAL"), list(self._definitions)
        if name.upper() not in names:
            raise InputError(f"there is no *MATERIAL named {name[:80]}")
        elements = self._mesh.named("ELSET", [card.needed("ELSET")], instance).members
        self._materials[elements] = names.index(name.upper())
        if self._has_thickness:
            given = next((row[0] for row in card.rows(1)), "") or "1"
            if not real_in(given) > 0:
                raise InputError("the thickness must be above zero")
            self.thicknesses[elements] = real_in(given)

    @property
    def is_hyperelastic(self) -> bool:
        """Whether some element is, which needs finite strains."""
        definitions = list(self._definitions.values())
        return any(
            definitions[n].kind == "mooney-rivlin" for n in np.unique(self._materials) if n >= 0
        )

    def materials(self, steps: Steps, *, finite: bool) -> tuple[Material, ...]:
        """Return one for each set of elements with the same material, thickness and body loads."""
        if lacking := np.count_nonzero(self._materials < 0):
            raise InputError(f"{lacking:,} element(s) have no *SOLID SECTION")
        columns = [self._materials, np.unique(self.thicknesses, return_inverse=True)[1]]
        columns += [
            np.bincount(each, minlength=len(self._materials)) for each in steps.body_loads.elements
        ]
        classes = np.zeros(len(self._materials), int)
        for column in columns:
            classes = np.unique(classes * (column.max() + 1) + column, return_inverse=True)[1]
        found, definitions = [], list(self._definitions.values())
        for number in range(classes.max() + 1):
            elements = np.flatnonzero(classes == number)
            definition, thickness = (
                definitions[columns[0][elements[0]]],
                self.thicknesses[elements[0]],
            )
            region = self._mesh.name_elements(f"*SOLID SECTION {number + 1}", elements)
            energy = self._energy(definition, elements, steps, finite=finite)
            material = Material(definition.name, (region,), energy, thickness=float(thickness))
            loads = np.flatnonzero([column[elements[0]] for column in columns[2:]])
            if len(loads):
                material = self._loaded(material, definition, steps, loads, finite=finite)
            found.append(material)
        return tuple(found)

    def _energy(
        self, definition: _Definition, elements: Array, steps: Steps, *, finite: bool
    ) -> Energy:
        if not definition.kind:
            raise InputError(f"the material {definition.name} has no *ELASTIC or *HYPERELASTIC")
        mesh, temperatures, heat = self._mesh, steps.temperatures, None
        if temperatures.are_given:
            nodes = np.unique(
                np.concatenate([cells.ravel() for _, _, cells in mesh.cells(elements)])
            )
            nodes = nodes[np.argsort(mesh.keys[nodes])]
            heat = _Heat(temperatures.history, nodes, mesh.keys[nodes], temperatures.initial[nodes])

        def parameter(given: _Property) -> Any:
            if not given.varies:
                return float(given.function(np.zeros(()), np.zeros(())))
            if heat is None:
                raise InputError(
                    f"the material {definition.name} depends on a temperature, but none is given"
                )
            return scheduled(heat.parameter_at, given.function)

        is_hookes = definition.kind == "linear-elastic"
        energy = BUILT_IN["st-venant-kirchhoff" if is_hookes and finite else definition.kind]
        energy = replace(
            energy, parameters={n: parameter(p) for n, p in definition.properties.items()}
        )
        if heat is None or definition.thermal_strain is None:
            return energy
        # The whole strain stands in for the temperature, so its coefficient is one.
        return with_thermal_strain(energy, 1.0, parameter(definition.thermal_strain), finite=finite)

    def _loaded(
        self,
        material: Material,
        definition: _Definition,
        steps: Steps,
        loads: Array,
        *,
        finite: bool,
    ) -> Material:
        if definition.density is None or definition.density.varies:
            raise InputError(f"*DLOAD needs a constant *DENSITY for the material {definition.name}")
        density, acceleration = (
            float(definition.density.values[0]),
            steps.body_loads.acceleration(loads),
        )
        axes, energy = range(self._mesh.dimension), material.energy
        load = tuple(
            scheduled(acceleration.force_at, density * material.thickness, k) for k in axes
        )
        if finite and acceleration.spins:
            energy = with_spin_softening(energy, partial(scheduled, acceleration.spin_at, density))
        return replace(material, energy=energy, load=load)
