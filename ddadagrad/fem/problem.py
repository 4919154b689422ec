"""The statement of a finite-element problem, free of any mesh level or rank."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ddadagrad.core.options import Options
from ddadagrad.errors import InputError
from ddadagrad.forms.energy import Energy
from ddadagrad.mesh.fields import Field
from ddadagrad.mesh.prepare import EXTERIOR, RawMesh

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
    # Solver options, which the caller's override.
    options: Options = field(default_factory=Options)
    # The files that a problem file names, by their role.
    files: Mapping[str, Path] = field(default_factory=dict)

    def group_names(self) -> list[str]:
        """List the mesh's groups that the conditions need."""
        conditions = *self.dirichlet, *self.tractions, *self.lower, *self.upper
        names = [name for condition in conditions for name in condition.boundary]
        names += [EXTERIOR for traction in self.tractions if not traction.boundary]
        return list(dict.fromkeys(names))
