"""Bring a solution and its mesh together on rank 0, numbered alike for any number of ranks."""

from dataclasses import dataclass

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.core.level import Level
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.fem.distribute import public_numbers


@dataclass(frozen=True)
class NodalData:
    """A whole mesh with values at its nodes. The file's nodes come first, in the file's order."""

    dimension: int
    points: Array
    cells: dict[str, Array]
    values: dict[str, Array]


def own_values(level: Level, labels: Array) -> dict[str, Array]:
    """Return the results at this rank's own nodes."""
    layout = level.layout
    x, lower, upper = (vector[: layout.owned] for vector in (level.x, level.lower, level.upper))
    gradient = level.gradient()
    if level.noise:
        gradient = np.empty(layout.size)
        level.model.gradient(level.x, gradient)
    active = ((x <= lower) | (x >= upper)) & (lower < upper)
    values: dict[str, Array] = {
        "solution": x.copy(),
        "active": active.astype(np.int32),
        "contact_force": np.where(active, gradient[: layout.owned], 0.0),
    }
    if layout.block > 1:
        values = {name: value.reshape(-1, layout.block) for name, value in values.items()}
    return values | {"subdomain": labels[: layout.owned_nodes]}


def gathered(source: MeshDiscretisation, values: dict[str, Array]) -> NodalData | None:
    """Return the whole on rank 0, and None elsewhere. A node in no cell is in subdomain -1."""
    mesh, layout, team = source.meshes[0], source.grids[0].layout, source.team
    owned = layout.owned_nodes
    keys = team.gather(mesh.keys[:owned])
    listed = source.origin.points
    numbers = np.zeros(layout.nodes, dtype=np.int64)
    everyone = public_numbers(np.concatenate(keys), len(listed)) if keys else numbers
    by_rank = np.split(everyone, np.cumsum([len(part) for part in keys])[:-1])
    numbers[:owned] = team.deal(by_rank.__getitem__)
    layout.share(numbers)
    count = max(len(listed), everyone.max(initial=0) + 1)

    def whole(mine: Array, elsewhere: int = 0) -> Array:
        parts = team.gather(mine)
        if not parts:
            return mine
        table = np.full((count, *mine.shape[1:]), elsewhere, dtype=mine.dtype)
        table[everyone] = np.concatenate(parts)
        return table

    points = whole(mesh.in_space(mesh.points[:owned]))
    fields = {name: whole(v, -1 if name == "subdomain" else 0) for name, v in values.items()}
    pieces = {k: team.gather(numbers[c[c[:, 0] < owned]]) for k, c in mesh.cells.items()}
    if team.rank > 0:
        return None
    points[: len(listed), : listed.shape[1]] = listed
    cells = {kind: np.concatenate(parts) for kind, parts in pieces.items()}
    return NodalData(mesh.dimension, points, cells, fields)
