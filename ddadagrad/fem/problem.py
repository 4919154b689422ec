"""The statement of a finite-element problem, free of any mesh level or rank."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from ddadagrad.arrays import Vector
from ddadagrad.errors import InputError
from ddadagrad.forms.energy import Energy
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.mesh.fields import Field, Formula, Schedule
from ddadagrad.mesh.groups import EXTERIOR, REGION
from ddadagrad.mesh.partners import PairedNames
from ddadagrad.mesh.raw import RawMesh
from ddadagrad.methods.options import Options

# One field, or one for each component.
Values = Field | tuple[Field, ...]


@dataclass(frozen=True)
class Condition:
    """Values on the nodes or facets that lie in a named group, or satisfy `where`, or both."""

    title: str
    values: Values
    boundary: tuple[str, ...] = ()
    where: Field | None = None
    components: tuple[int, ...] = ()
    # Whether it holds along the surface's normal.
    normal: bool = False
    # A deck gives values one by one, which take the place of `values`. Supports and forces have a
    # row for each node's key, with NaN at free components, and pressures one for each facet's.
    listed: KeyedRows | None = None
    # How a listed support gets to its values: at once, evenly from where the load step finds the
    # nodes, or not at all, so that they stay there.
    approach: Literal["jump", "ramp", "stay"] = "jump"
    # Whether a pressure acts on the deformed surface; None if that was not said.
    follow: bool | None = None
    # An obstacle moves along this unit vector, until it presses with a force of this size.
    direction: tuple[float, ...] = ()
    force: float | None = None

    def by_component(self, block: int, *, spread: bool) -> dict[int, Field]:
        """Pair components with fields. With `spread`, one field may stand for all components."""
        components = self.components or tuple(range(block))
        if max(components) >= block:
            raise InputError(f"{self.title}: the unknown has only {block} component(s)")
        values = self.values if isinstance(self.values, tuple) else (self.values,)
        if not isinstance(self.values, tuple) and (spread or self.components or self.values == 0):
            values *= len(components)
        if len(values) != len(components):
            raise InputError(f"{self.title} needs {len(components)} value(s), not {len(values)}")
        return dict(zip(components, values, strict=True))


@dataclass(frozen=True)
class Material:
    """The energy of some regions, and their load if it is not the problem's."""

    title: str
    regions: tuple[str, ...]
    energy: Energy
    load: Values | None = None
    # Multiplies the energy on a planar mesh, but not the loads.
    thickness: float = 1.0


@dataclass(frozen=True)
class Contact:
    """The nodes of `boundary` may not pass through `against`.

    Undeformed gaps and overlaps of up to `adjust` count as closed. With `closes_overlaps`, so do
    overlaps of any depth.
    """

    title: str
    boundary: tuple[str, ...]
    against: tuple[str, ...]
    adjust: float = 0.0
    closes_overlaps: bool = False

    @property
    def description(self) -> str:
        """The title, with the surfaces' names."""
        partner = "itself" if self.against == self.boundary else ", ".join(self.against)
        return f"{self.title}, {', '.join(self.boundary)} on {partner}"


@dataclass(frozen=True)
class Tie(Contact):
    """The two surfaces move as one, wherever they are near each other.

    If they are the faces of a bolt's cut, they are drawn together until they carry the `preload`,
    or else by the length `shortening`. At a time that has neither, they stay as they are.
    """

    # How near they must be; by default, a share of their facets' size.
    reach: float | None = None
    is_cut: bool = False
    preload: float | None = None
    shortening: float | None = None
    # The direction in which `boundary` is drawn, if that is not its mean outward normal.
    axis: tuple[float, ...] = ()


def _at(value: Any, time: float) -> Any:
    """Give t a value throughout. Whatever does not depend on it stays the same object."""
    if isinstance(value, Formula | Schedule):
        return value.at(time)
    if isinstance(value, Problem | Condition | Tie | Material | Energy):
        parts = _at(vars(value), time)
        return value if parts is vars(value) else replace(value, **parts)
    if not isinstance(value, tuple | dict):
        return value
    old = list(value.values() if isinstance(value, dict) else value)
    new = [_at(each, time) for each in old]
    if all(map(operator.is_, old, new)):
        return value
    return dict(zip(value, new, strict=True)) if isinstance(value, dict) else tuple(new)


@dataclass(frozen=True)
class Problem:
    """Minimise an energy less the work of the loads. Only rank 0 calls `mesh`."""

    name: str
    mesh: Callable[[], RawMesh]
    energy: Energy
    refine: int = 0
    load: Values = 0.0
    dirichlet: tuple[Condition, ...] = ()
    tractions: tuple[Condition, ...] = ()
    lower: tuple[Condition, ...] = ()
    upper: tuple[Condition, ...] = ()
    pressures: tuple[Condition, ...] = ()
    forces: tuple[Condition, ...] = ()
    # The values of these are distances.
    obstacles: tuple[Condition, ...] = ()
    contacts: tuple[Contact, ...] = ()
    ties: tuple[Tie, ...] = ()
    materials: tuple[Material, ...] = ()
    # A key that `energy` lacks, so that materials must cover every cell.
    missing_key: str | None = None
    order: int | None = None
    # The array of the mesh file whose values name groups.
    tags: str | None = None
    # The mesh that is meant, in a file that holds several.
    mesh_name: str | None = None
    plane: str = "strain"
    # Whether `plane` was chosen, and is not just the default.
    plane_given: bool = False
    steps: int | None = None
    # The t at which the increment that is posed begins and ends, unless it is the first load step.
    increment: tuple[float, float] | None = None
    # Whether the caller has values at a rank's nodes, such as a start. Contact may then be paired
    # anywhere, and the mesh cannot be dealt out again.
    nodes_must_stay: bool = False
    # At a rank's nodes on the finest level, in place of `lower` and `upper`.
    nodal_bounds: tuple[Vector | None, Vector | None] = (None, None)
    # Solver options, which the caller's override.
    options: Options = field(default_factory=Options)
    # The files that a problem file names, by their role.
    files: Mapping[str, Path] = field(default_factory=dict)

    @property
    def first_time(self) -> float:
        """The t at which the first load step ends."""
        return 1 / (self.steps or 1)

    @property
    def span(self) -> tuple[float, float]:
        """The t at which the increment that is posed begins, and that at which it ends."""
        return self.increment or (0.0, self.first_time)

    def at(self, time: float) -> "Problem":
        """Give t a value in every formula."""
        return _at(self, time)

    @property
    def rollers(self) -> tuple[Condition, ...]:
        """The Dirichlet conditions that hold along a normal."""
        return tuple(condition for condition in self.dirichlet if condition.normal)

    @property
    def changes_basis(self) -> bool:
        """Whether some conditions are bounds only after a change of variables."""
        return bool(self.rollers or self.obstacles or self.paired)

    @property
    def has_drives(self) -> bool:
        """Whether some obstacle or cut moves until it carries a force."""
        return any(each.direction for each in self.obstacles) or any(t.is_cut for t in self.ties)

    @property
    def may_slide(self) -> bool:
        """Whether it is unknown beforehand which parts of paired surfaces will face each other."""
        mutual = any({*pair.boundary} & {*pair.against} for pair in self.contacts)
        return self.nodes_must_stay or mutual or (self.steps or 1) > 1

    @property
    def paired(self) -> tuple[PairedNames, ...]:
        """The slave and the master groups of each pair of surfaces, in contact or tied."""
        return tuple((pair.boundary, pair.against) for pair in (*self.contacts, *self.ties))

    @property
    def paired_names(self) -> tuple[str, ...]:
        """The groups that may touch each other, or are tied."""
        return tuple(name for slaves, masters in self.paired for name in (*slaves, *masters))

    def group_names(self) -> list[str]:
        """List the mesh's groups that the conditions need."""
        on_facets = *self.tractions, *self.pressures, *self.forces, *self.rollers, *self.obstacles
        conditions = *self.dirichlet, *on_facets, *self.lower, *self.upper
        names = [name for condition in conditions for name in condition.boundary]
        names += [EXTERIOR for each in on_facets if not (each.boundary or each.listed)]
        names += [REGION + name for material in self.materials for name in material.regions]
        return list(dict.fromkeys([*names, *self.paired_names]))
