"""Nodal forces from body loads, tractions, pressures and total forces."""

import numpy as np

from ddadagrad.arrays import Array, Vector, allocate
from ddadagrad.errors import InputError
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.energies import work_of_load
from ddadagrad.fem.materials import Portion
from ddadagrad.fem.planes import revolved
from ddadagrad.fem.pressure import Pressure
from ddadagrad.fem.problem import Condition
from ddadagrad.forms.energy import Energy
from ddadagrad.forms.integral import Integral
from ddadagrad.mesh.fields import require, sampled
from ddadagrad.mesh.mesh import row_keys
from ddadagrad.parallel.layout import Layout


def _values(conditions: Conditions, load: Condition, places: Array, block: int) -> Array:
    values = np.zeros((*places.shape[:-1], block))
    for component, field in load.by_component(block, spread=False).items():
        values[..., component] = given = sampled(field, conditions.mesh, places)
        require(np.isfinite(given), given, places, f"{load.title} must be finite")
    return values


def _add_body_loads(conditions: Conditions, portions: list[Portion], offset: Vector) -> None:
    problem, block = conditions.problem, conditions.block
    zero = allocate(len(offset), zeroed=True)
    for material, kind, chosen in portions:
        given = Condition(
            "load", problem.load if material.load is None else material.load
        ).by_component(block, spread=False)
        if all(field == 0 for field in given.values()):
            continue
        names = [f"load ({axis})" for axis in "xyz"] if block > 1 else ["load"]
        work = Energy(work_of_load, {names[k]: given[k] for k in range(block)}, block > 1)
        work = revolved(work) if problem.plane == "axisymmetric" else work
        Integral.of(work, conditions.mesh, kind, chosen).add("gradient", zero, offset)


def _add_force(conditions: Conditions, force: Condition, layout: Layout, table: Array) -> None:
    """Spread a total evenly over the selected facets, or else over the selected nodes."""
    with layout.team.together():
        surface = conditions.surface(force, outer=False, needed=False)
        shapes, _, areas = surface.quadrature()
        shares = surface.summed((np.linalg.norm(areas, axis=2) @ shapes)[..., None])[:, 0]
        counts = np.zeros(layout.nodes)
        counts[conditions.nodes(force)] = 1.0
        loaded = np.flatnonzero((shares != 0) | (counts > 0))
        values = _values(conditions, force, conditions.mesh.points[loaded], layout.block)
    area, count = layout.team.sum(
        shares[: layout.owned_nodes].sum(), counts[: layout.owned_nodes].sum()
    )
    if not count:
        raise InputError(f"{force.title} selects no node")
    table[loaded] -= values * (shares / area if area else counts / count)[loaded, None]


def pressure_of(conditions: Conditions, pressure: Condition) -> Pressure:
    """Sample a pressure on this rank's facets."""
    surface = conditions.surface(pressure, outer=True)
    places = surface.quadrature().places
    if pressure.listed is None:
        return Pressure(surface, _values(conditions, pressure, places, 1)[..., 0])
    corners = conditions.mesh.keys[surface.facets[:, : len(surface.kind.corners)]]
    by_facet = pressure.listed.find(row_keys(corners))
    return Pressure(surface, np.broadcast_to(by_facet[:, None], places.shape[:2]))


def loads_of(
    conditions: Conditions, portions: list[Portion], layout: Layout
) -> tuple[Vector, list[Pressure]]:
    """Return the gradient of minus the dead loads' work, and the pressures that follow."""
    problem, offset, followers = conditions.problem, allocate(layout.size, zeroed=True), []
    table = offset.reshape(-1, layout.block)
    with layout.team.together():
        _add_body_loads(conditions, portions, offset)
        for traction in problem.tractions:
            surface = conditions.surface(traction, outer=False)
            shapes, places, areas = surface.quadrature()
            pulls = -np.linalg.norm(areas, axis=2, keepdims=True)
            values = _values(conditions, traction, places, layout.block)
            np.add.at(table, surface.facets, shapes.T @ (pulls * values))
        for pressure in problem.pressures:
            if pressure.follow:
                followers.append(pressure_of(conditions, pressure))
            else:
                pressure_of(conditions, pressure).add_gradient(None, offset)
    for force in problem.forces:
        if force.listed is None:
            _add_force(conditions, force, layout, table)
        else:
            table -= force.listed.find(conditions.mesh.keys)
    return offset, followers
