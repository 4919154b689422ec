"""What summaries and plots call a problem's forces and its surfaces in contact."""

from dataclasses import dataclass, field

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.fem.problem import Condition, Contact, Problem

# The nodal array that says which of `Names.surfaces` each node is on. Only plots get it.
MARKS = "on_surface"
_KINDS = "reactions", "obstacle_forces", "contact_forces", "tie_forces"


def pair_name(boundary: str, against: str) -> str:
    """Name the contact of one surface with another, or with itself."""
    return f"{boundary} on {'itself' if against == boundary else against}"


def _of_support(number: int, support: Condition) -> str:
    if support.listed is not None:
        return support.title
    place = " + ".join(support.boundary) or f"dirichlet {number}"
    axes = "normal" if support.normal else ", ".join("xyz"[k] for k in support.components)
    return f"{place} ({axes})" if axes else place


def _of_obstacle(number: int, obstacle: Condition) -> str:
    place = " + ".join(obstacle.boundary)
    return f"obstacle {number} on {place}" if place else f"obstacle {number}"


def _sides(pair: Contact) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return pair.boundary, pair.against or pair.boundary


def _surfaces(problem: Problem) -> tuple[str, ...]:
    return tuple(
        dict.fromkeys(name for pair in problem.contacts for side in _sides(pair) for name in side)
    )


@dataclass(frozen=True)
class Names:
    """The names that a problem gives. A result that was read from a file has none.

    Attributes:
        forces: for each of a solution's lists of forces, their names.
        surfaces: those that may touch each other, in the order of the columns of `MARKS`.
        pairs: each `boundary` surface, with each one that it is `against`.
        has_rigid: whether obstacles or bounds may press on the bodies too.
    """

    forces: dict[str, list[str]] = field(default_factory=lambda: {kind: [] for kind in _KINDS})
    surfaces: tuple[str, ...] = ()
    pairs: tuple[tuple[str, str], ...] = ()
    has_rigid: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "Names":
        """Name each force after the `boundary` of its table, or else by the table's number."""
        sides = [_sides(pair) for pair in problem.contacts]
        forces = (
            [_of_support(*each) for each in enumerate(problem.dirichlet, 1)],
            [_of_obstacle(*each) for each in enumerate(problem.obstacles, 1)],
            [pair_name(" + ".join(boundary), " + ".join(against)) for boundary, against in sides],
            [f"{' + '.join(tie.boundary)} to {' + '.join(tie.against)}" for tie in problem.ties],
        )
        pairs = ((one, other) for ones, others in sides for one in ones for other in others)
        has_rigid = bool(problem.obstacles or problem.lower or problem.upper)
        by_kind = dict(zip(_KINDS, forces, strict=True))
        return cls(by_kind, _surfaces(problem), tuple(dict.fromkeys(pairs)), has_rigid)


def surface_marks(source: MeshDiscretisation) -> dict[str, Array]:
    """Return `MARKS` at this rank's own nodes, as a result array; or nothing, without pairs."""
    mesh, surfaces = source.meshes[0], _surfaces(source.problem)
    marks = np.zeros((len(mesh.points), len(surfaces)), np.int8)
    for column, name in enumerate(surfaces):
        for members in mesh.groups[name].values():
            marks[members, column] = 1
    return {MARKS: marks[: source.grids[0].layout.owned_nodes]} if surfaces else {}
