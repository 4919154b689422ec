"""Which cells have which energy and which load."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.fem.problem import Material, Problem
from ddadagrad.forms.energy import KeyedField
from ddadagrad.mesh.fields import sampled
from ddadagrad.mesh.groups import REGION
from ddadagrad.mesh.mesh import Mesh, row_keys

TOO_STIFF = "first-order cells are far too stiff: set order = 2 under [mesh]"


class Portion(NamedTuple):
    """A material's cells of one kind: their numbers, or None for all."""

    material: Material
    kind: str
    chosen: Array | None


def portions(problem: Problem, mesh: Mesh) -> list[Portion]:
    """Share the cells out. Where regions overlap, the later material wins."""
    materials, found = (Material("[energy]", (), problem.energy), *problem.materials), []
    if not problem.materials:
        return [Portion(materials[0], kind, None) for kind in mesh.cells]
    for kind, cells in mesh.cells.items():
        keys, numbers = row_keys(cells), np.zeros(len(cells), int)
        for number, material in enumerate(materials):
            for name in material.regions:
                numbers[
                    np.isin(keys, row_keys(mesh.groups[REGION + name].get(kind, cells[:0])))
                ] = number
        for cell in cells[numbers == 0][: bool(problem.missing_key)]:
            place = ", ".join(f"{t:.6g}" for t in mesh.points[cell].mean(axis=0))
            raise InputError(
                f"the cell near ({place}) has no material: it is in no [[material]]'s region, "
                f"and [energy] needs {problem.missing_key!r}"
            )
        first = bool(problem.missing_key)
        found += [
            Portion(m, kind, np.flatnonzero(numbers == n))
            for n, m in enumerate(materials)
            if n >= first
        ]
    return found


def is_nearly_incompressible(problem: Problem, mesh: Mesh) -> bool:
    """Say whether some material declares itself nearly incompressible, at a sample of the nodes."""
    points = mesh.points[:: len(mesh.points) // 1000 + 1]
    for energy in problem.energy, *(material.energy for material in problem.materials):
        fields: dict[str, Any] = dict(energy.parameters)
        for name, given in fields.items():
            if isinstance(given, KeyedField):
                fields[name] = float(given.function(*given.table.rows.mean(axis=0)))
        # Other kinds of parameter cannot be sampled, and are refused when the energy is integrated.
        can_be_sampled = all(isinstance(each, Real) or callable(each) for each in fields.values())
        if energy.nearly_incompressible is None or not can_be_sampled:
            continue
        values = {name: sampled(field, mesh, points) for name, field in fields.items()}
        if np.any(energy.nearly_incompressible(**values)):
            return True
    return False
