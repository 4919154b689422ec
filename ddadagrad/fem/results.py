"""Results at the nodes: recovered from a solution, and arranged for writing."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Vector, allocate, copied
from ddadagrad.core.box import exact_gradient, on_bound
from ddadagrad.core.level import Level
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.fem.forces import forces_of, on_bounds
from ddadagrad.fem.loads import pressure_of
from ddadagrad.fem.materials import TOO_STIFF
from ddadagrad.fem.posing import Posed
from ddadagrad.fem.stress import nodal_stress
from ddadagrad.mesh.distribute import public_numbers
from ddadagrad.mesh.parentage import MADE
from ddadagrad.mesh.slabs import GLOBAL_ID, Frame, Slab
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.rendezvous import Route
from ddadagrad.parallel.team import Team

# Averaging that keeps less of the stress than this shows locking.
_LEAST_SMOOTHNESS = 0.75
_MOST_SLIP = 0.5
# A force below this share of the terms that it is the sum of is round-off.
_NOISE = 1e-11


def own_values(level: Level, x: Vector, labels: Array) -> dict[str, Array]:
    """Return the results of a problem without a mesh, where x is a copy of the iterate."""
    layout, active = level.layout, on_bound(level)
    flags, force = (allocate(layout.owned, kind, zeroed=True) for kind in (np.int32, float))
    flags[:] = active
    np.copyto(force, exact_gradient(level)[: layout.owned], where=active)
    return {"solution": x, "active": flags, "contact_force": force, "subdomain": labels}


def _thickness(posed: Posed) -> Vector | float:
    """Return each node's thickness, which is that of its thickest cell."""
    if all(portion.material.thickness == 1 for portion in posed.portions):
        return 1.0
    thickness = np.full(posed.model.layout.nodes, np.finfo(float).tiny)
    for portion, integral in zip(posed.portions, posed.model.integrals, strict=True):
        np.maximum.at(thickness, integral.cells, portion.material.thickness)
    return thickness


def _is_round_off(stress: float, source: MeshDiscretisation, level: Level) -> bool:
    """Say whether the largest stress is noise, as in a body that moves or expands freely."""
    if not level.scaled:
        return False
    layout, own = level.layout, np.flatnonzero(level.scaling[: level.layout.owned] > 0)
    # This bounds the terms that cancel in a node's force.
    terms = np.array([(abs(level.x[own]) / level.scaling[own]).max(initial=0.0)])
    force = stress * source.meshes[0].spacing ** (layout.block - 1)
    return bool(force < _NOISE * layout.team.reduce(terms, np.maximum)[0])


def _dead_pressures_that_moved(posed: Posed, u: Vector) -> list[str]:
    """Name the pressures that were taken as dead unasked, though their surface has moved much."""
    conditions = posed.conditions
    unsaid = [each for each in conditions.problem.pressures if each.follow is None]
    if not unsaid:
        return []
    moved = posed.model.layout.team.sum(
        *(pressure_of(conditions, p).has_moved_much(u) for p in unsaid)
    )
    return [pressure.title for pressure, ranks in zip(unsaid, moved, strict=True) if ranks]


def recovered(
    source: MeshDiscretisation, level: Level
) -> tuple[dict[str, Array], dict[str, Any], dict[str, str]]:
    """Return the results at this rank's own nodes, their summary, and remarks by kind."""
    posed, layout, problem = source.finest, level.layout, source.problem
    u, block, remarks = posed.displacement(level.x), layout.block, {}
    forces = forces_of(posed, u, exact_gradient(level), on_bounds(level))
    values = {
        "solution": copied(u),
        "active": forces.active.astype(np.int32),
        "contact_force": forces.contact,
    }
    values |= {"reaction": forces.reaction}
    shape = (-1, block) if block > 1 else (-1,)
    values = {name: vector[: layout.owned].reshape(shape) for name, vector in values.items()}
    values["subdomain"] = source.labels[: layout.owned_nodes]
    totals = iter(forces.totals if block > 1 else forces.totals[:, 0])
    summary: dict[str, Any] = {"energy": posed.model.energy(u)}
    for name, given in (
        ("reactions", problem.dirichlet),
        ("obstacle_forces", problem.obstacles),
        ("contact_forces", problem.contacts),
        ("tie_forces", problem.ties),
    ):
        summary[name] = [next(totals).tolist() for _ in given]
    if forces.pressure is not None:
        stress = nodal_stress(posed, u)
        values |= {"stress": stress.components, "von_mises": stress.von_mises}
        values["contact_pressure"] = (forces.pressure / _thickness(posed))[: layout.owned_nodes]
        peaks = [values[name] for name in ("von_mises", "contact_pressure")] + [
            np.linalg.norm(values["solution"], axis=1)
        ]
        largest = layout.team.reduce(np.array([peak.max(initial=0) for peak in peaks]), np.maximum)
        summary |= dict(
            zip(
                ("max_von_mises", "max_contact_pressure", "max_displacement"),
                largest.tolist(),
                strict=True,
            )
        )
        is_rough = source.order == 1 and stress.smoothness < _LEAST_SMOOTHNESS
        if is_rough and not _is_round_off(summary["max_von_mises"], source, level):
            remarks["locking"] = (
                "Stresses jump from cell to cell, as where one or two cells span a wall that "
                f"bends. There, {TOO_STIFF}."
            )
    if titles := _dead_pressures_that_moved(posed, u):
        remarks["dead pressure"] = (
            f"The surface of {' and '.join(titles)} has turned or stretched by over 5%, but the "
            "pressure acts on the undeformed one. Set follow = true for a fluid's pressure, or "
            "follow = false to keep this."
        )
    if posed.constraints and (problem.obstacles or problem.contacts):
        values["gap"] = posed.constraints.gaps(u)[: layout.owned_nodes]
    if posed.constraints and (bodies := posed.constraints.bodies):
        closed_gap = posed.constraints.closed_gap
        if (slip := bodies.drift(u, closed_gap)[0]) > _MOST_SLIP:
            remarks["slip"] = (
                f"A contact surface slid {slip:.2g} times the length of its facets in one step, "
                "which is further than its pairing allows: add [steps], or raise their count."
            )
    return values, summary, remarks


def slab_of(source: MeshDiscretisation, values: dict[str, Array]) -> Slab:
    """Sort the nodes across the ranks: first the file's, in its order, then the rest by key.

    Those keys are hashes, so equal ranges of them give equal slabs.
    """
    mesh, layout, team = source.meshes[0], source.grids[0].layout, source.team
    owned, origin = layout.owned_nodes, source.origin
    keys, middles = mesh.keys[:owned], origin.middles
    keys = middles.find(keys, keys) if middles else keys
    fraction = np.maximum((keys >> np.uint64(43)).astype(int) - 2**20, 0)
    route = Route(fraction * team.size >> 20, team)
    places = public_numbers(route.send(keys), origin.file_nodes)
    count = max(origin.file_nodes, places.max(initial=-1) + 1)
    first = team.sum_before(count)
    numbers = np.zeros(layout.nodes, dtype=np.int64)
    numbers[:owned] = route.reply(first + places)
    layout.update_ghosts(numbers)

    arrays = {}
    for name, mine in {"points": mesh.in_space(mesh.points[:owned]), **values}.items():
        arrays[name] = np.full((count, *mine.shape[1:]), -(name == "subdomain"), dtype=mine.dtype)
        arrays[name][places] = route.send(mine)
    arrays["points"][: origin.file_nodes][origin.nodes, : origin.points.shape[1]] = origin.points
    for kind, cells in mesh.cells.items():
        arrays[f"cells_{kind}"] = numbers[cells[cells[:, 0] < owned]]
    return Slab(mesh.dimension, arrays)


def _global_ids(layout: Layout) -> Array:
    """Number the owned nodes: the file's corners as it does, then the others rank by rank."""
    keys, team = layout.keys[: layout.owned_nodes], layout.team
    ids, made = keys.astype(np.int64), keys >= MADE
    count = np.count_nonzero(made)
    highest = team.largest(ids[~made].max(initial=-1))
    ids[made] = highest + 1 + team.sum_before(int(count)) + np.arange(count)
    return ids


def piece_of(source: MeshDiscretisation, values: dict[str, Array]) -> Slab:
    """Return the cells whose first node this rank owns, with all their nodes, ghosts included.

    Each cell is thus in one rank's piece. Values pass only between neighbouring ranks.
    """
    mesh, layout = source.meshes[0], source.grids[0].layout
    owned, used = layout.owned_nodes, np.zeros(layout.nodes, dtype=bool)
    cells = {kind: block[block[:, 0] < owned] for kind, block in mesh.cells.items()}
    for block in cells.values():
        used[block] = True
    # Points come from their owners too, so that the pieces meet to the last bit.
    nodal = {"points": mesh.in_space(mesh.points[:owned]), **values, GLOBAL_ID: _global_ids(layout)}
    arrays = {}
    for name, mine in nodal.items():
        with_ghosts = np.empty((layout.nodes, *mine.shape[1:]), mine.dtype)
        with_ghosts[:owned] = mine
        layout.update_ghosts(with_ghosts)
        arrays[name] = with_ghosts[used]
    places = np.cumsum(used, dtype=np.int64) - 1
    arrays |= {f"cells_{kind}": places[block] for kind, block in cells.items()}
    return Slab(mesh.dimension, arrays)


def frame_of(source: MeshDiscretisation, values: dict[str, Array]) -> Frame:
    """Offer the results at this rank's own nodes in either form."""
    return Frame(partial(slab_of, source, values), partial(piece_of, source, values))


def frames_of(source: MeshDiscretisation, steps: Iterable[dict[str, Array]]) -> Iterator[Frame]:
    """Do the same for several load steps, each only when it is asked for."""
    return (frame_of(source, values) for values in steps)


def frame_without_mesh(values: dict[str, Array], team: Team) -> Frame:
    """Make a vertex of each variable, at its number. Every rank holds all the `values`."""
    count = len(values["solution"])
    numbers = np.arange(count * team.rank // team.size, count * (team.rank + 1) // team.size)
    arrays = {"points": np.column_stack([numbers, np.zeros((len(numbers), 2))])}
    arrays |= {name: array[numbers] for name, array in values.items()}
    slab = Slab(1, arrays | {"cells_vertex": numbers[:, None]})
    piece = Slab(1, arrays | {GLOBAL_ID: numbers, "cells_vertex": np.arange(len(numbers))[:, None]})
    return Frame(lambda: slab, lambda: piece)
