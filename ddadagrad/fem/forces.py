"""What supports, obstacles and other bodies exert: nodal forces, their totals, and pressure."""

from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector, allocate
from ddadagrad.core.box import exact_gradient
from ddadagrad.core.level import Level
from ddadagrad.fem.contact.constraints import Constraints
from ddadagrad.fem.contact.inspection import Findings, inspected
from ddadagrad.fem.contact.rows import BOUND
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.fem.posing import Posed
from ddadagrad.mesh.mesh import row_keys
from ddadagrad.mesh.surface import Surface, sides_near, unit_vectors

# A facet takes part in a contact force if its normal opposes that by more than this cosine.
_LEAST_SLOPE = 0.2


class Forces(NamedTuple):
    """Nodal values at a rank's nodes; `totals` has a row for each source of a condition."""

    active: Mask
    contact: Vector
    reaction: Vector
    pressure: Vector | None
    totals: Array


def _pressure(posed: Posed, force: Vector, u: Vector) -> Vector:
    """Divide each node's force by its share of the area that faces that force."""
    mesh, layout = posed.conditions.mesh, posed.model.layout
    forces, pressure = force.reshape(-1, layout.block), np.zeros(layout.nodes)
    loaded = np.unique(np.flatnonzero(force) // layout.block)
    sides = sides_near(mesh, np.unique(sides_near(mesh, loaded)[0]) if mesh.quadratic else loaded)[
        0
    ]
    _, firsts, counts = np.unique(row_keys(sides), return_index=True, return_counts=True)
    surface = Surface.of(
        mesh, sides[firsts[counts == 1]], revolved=posed.conditions.problem.plane == "axisymmetric"
    )
    surface = surface if posed.linear else surface.moved(u)
    kind, facets, lumped = surface.kind, surface.facets, forces.copy()
    # A quadratic facet's corners carry no share of a uniform pressure, so mixes stand in.
    for node in (node for node, ends in enumerate(kind.nodes) if len(ends) == 2):
        lumped[facets[:, node]] = forces[facets[:, node]] / 2
    edges = [
        facets[:, [end, node]]
        for node, ends in enumerate(kind.nodes)
        if len(ends) == 2
        for end in ends
    ]
    for corners, middles in [np.unique(np.concatenate(edges), axis=0).T] if edges else ():
        np.add.at(lumped, corners, forces[middles] / 4)
    shapes, _, areas = surface.quadrature()
    shares, ways = (shapes @ kind.lumping).T @ areas, unit_vectors(lumped)[facets]
    facing = -(unit_vectors(shares) * ways).sum(axis=2) > _LEAST_SLOPE
    area = surface.summed((-(shares * ways).sum(axis=2) * facing)[..., None])[:, 0]
    np.divide(np.linalg.norm(lumped, axis=1), area, out=pressure, where=area > 0)
    layout.update_ghosts(pressure)
    return _evened(surface, pressure, np.linalg.norm(shares, axis=2) * facing)


def _evened(surface: Surface, pressure: Vector, shares: Array) -> Vector:
    """On tetrahedra, nodal pressures scatter by some percent, so each takes in its neighbours'."""
    if surface.kind.linear.name != "triangle":
        return pressure
    weights = shares * (pressure[surface.facets] > 0)
    means = (weights * pressure[surface.facets]).sum(axis=1) / np.maximum(
        weights.sum(axis=1), 1e-300
    )
    total, weight = surface.summed(np.stack([weights * means[:, None], weights], axis=2)).T
    return np.divide(total, weight, out=pressure.copy(), where=weight > 0)


def on_bounds(level: Level) -> Mask:
    """Mark the variables that touch a bound and are not fixed, ghosts included."""
    return ((level.x <= level.lower) | (level.x >= level.upper)) & (level.lower < level.upper)


def _between_bodies(constraints: Constraints, contact: Vector) -> tuple[Vector, Vector]:
    """Pick the forces between bodies from all of contact: by row, and by variable."""
    assert constraints.bodies is not None
    count = len(constraints.bodies.rows.nodes)
    rows = constraints.origins - (len(constraints.every_row.nodes) - count)
    chosen = (rows >= 0) & (constraints.origins >= 0)
    variables, by_row, by_variable = constraints.variables[chosen], np.zeros(count), 0 * contact
    by_row[rows[chosen]] = by_variable[variables] = contact[variables]
    return by_row, by_variable


def pushes_of(constraints: Constraints, level: Level) -> Vector:
    """Return the force of each slave node on its partner. This is collective."""
    assert constraints.bodies is not None
    contact = np.where(on_bounds(level), exact_gradient(level), 0.0)
    return constraints.bodies.pushes(_between_bodies(constraints, contact)[0])


def inspected_solution(source: MeshDiscretisation, level: Level, begun: Vector) -> Findings | None:
    """Check the contact of a solution, unless no parts can meet. This is collective."""
    if not source.may_overlap:
        return None
    posed, layout = source.finest, level.layout
    forces, slaves = np.zeros(layout.size), np.zeros(layout.nodes)
    swapped: tuple[int, ...] = ()
    if posed.constraints and (bodies := posed.constraints.bodies):
        contact = np.where(on_bounds(level), exact_gradient(level), 0.0)
        forces = posed.constraints.basis.force(_between_bodies(posed.constraints, contact)[1])
        slaves[bodies.rows.nodes], swapped = 1.0, bodies.roles.swapped
        layout.update_ghosts(slaves)
    u = posed.displacement(level.x)
    ties = posed.constraints.ties if posed.constraints else None
    tied = ties.tied_nodes if ties else np.zeros(layout.nodes, bool)
    return inspected(source.surfaces, begun, u, forces, slaves > 0, swapped, tied)


def drive_forces(posed: Posed, level: Level) -> Vector:
    """Return each obstacle's force along its direction, and each cut's tension. Collective."""
    constraints, u = posed.constraints, posed.displacement(level.x)
    assert constraints is not None
    totals = forces_of(posed, u, exact_gradient(level), on_bounds(level)).totals
    obstacles = enumerate(posed.conditions.problem.obstacles, constraints.first_obstacle)
    pushes = [
        totals[source] @ each.direction if each.direction else 0.0 for source, each in obstacles
    ]
    if not constraints.ties:
        return np.array(pushes)
    return np.append(pushes, (totals[constraints.first_tie :] * constraints.ties.axes).sum(axis=1))


def forces_of(posed: Posed, u: Vector, gradient: Vector, touching: Mask) -> Forces:
    """Split the gradient in the solver's variables, of which the `touching` are on a bound."""
    problem, layout, constraints = posed.conditions.problem, posed.model.layout, posed.constraints
    block, count = (
        layout.block,
        len(problem.dirichlet) + len(problem.obstacles) + len(problem.paired),
    )
    none = np.empty(0, int)
    numbers, lists = zip((0, none), *reversed(posed.conditions.supports), strict=True)
    at, firsts = np.unique(np.concatenate(lists), return_index=True)
    sources, directions = (
        np.repeat(numbers, list(map(len, lists)))[firsts],
        np.eye(block)[at % block],
    )
    contact, reaction = (allocate(layout.size, zeroed=True) for _ in range(2))
    np.copyto(contact, gradient, where=touching)
    supporting = np.ones(len(at), bool)
    if constraints:
        rows, plain = constraints.rows, ~np.isin(at, constraints.basis.variables)
        at, sources = (
            np.concatenate([at[plain], constraints.variables]),
            np.concatenate([sources[plain], rows.sources]),
        )
        directions = np.concatenate([directions[plain], unit_vectors(rows.directions)])
        supporting = np.concatenate([supporting[plain], rows.equal])
    supported = at[supporting & (sources < len(problem.dirichlet))]
    reaction[supported] = gradient[supported]
    totals, counted = (
        np.zeros((count, block)),
        (at < layout.owned) & (sources != BOUND) & (supporting | touching[at]),
    )
    np.add.at(totals, sources[counted], (gradient[at, None] * directions)[counted])
    rigid, pressure, turned = contact, np.zeros(layout.nodes), np.zeros(layout.size)
    if constraints and (bodies := constraints.bodies):
        by_row, by_variable = _between_bodies(constraints, contact)
        totals[constraints.first_pair : constraints.first_tie], turned = bodies.forces(by_row, u)
        rigid = contact - by_variable
        pressure = bodies.mortar.pressures(by_row, bodies.rows.gaps(u))
    if constraints and constraints.ties:
        totals[constraints.first_tie :] *= constraints.ties.signs[:, None]
    layout.team.reduce(totals)
    if not constraints:
        return Forces(
            touching, contact, reaction, _pressure(posed, contact, u) if block > 1 else None, totals
        )
    basis = constraints.basis
    pressure = np.maximum(pressure, _pressure(posed, basis.force(rigid), u))
    active = touching.copy()
    active[basis.variables] = False
    pressed = touching[at] & np.isin(at, basis.variables)
    np.logical_or.at(
        active.reshape(-1, block), at[pressed] // block, abs(directions[pressed]) > 1e-6
    )
    return Forces(active, basis.force(contact) + turned, basis.force(reaction), pressure, totals)
