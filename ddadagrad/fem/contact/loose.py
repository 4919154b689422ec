"""Find a rigid motion that the load drives, where conditions lie off the axes or join bodies."""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.posing import Posed
from ddadagrad.fem.rigid_motions import BALANCED, HELD, in_words, steepest
from ddadagrad.parallel.layout import Layout
from ddadagrad.subspaces.basis import selection

# Bounds the number of bodies that are examined. Contact couples their motions, so the work is on
# dense matrices with up to six columns for each body, and it is only worth a diagnosis.
_MOST_BODIES = 30


def _rigid_motions(posed: Posed, body_of_node: Array, bodies: int) -> tuple[SciPyMatrix, Array]:
    """Return the bodies' rigid motions as columns, and the kinds of motion that each body has.

    The kinds count the translations first, and then the rotations. Collective.
    """
    mesh, layout = posed.conditions.mesh, posed.model.layout
    team, block = layout.team, layout.block
    owned_points = mesh.points[: layout.owned_nodes]
    centre = team.reduce(owned_points.sum(axis=0)) / (layout.total / block)
    radius = team.reduce(np.array([abs(owned_points - centre).max(initial=0)]), np.maximum)
    arms = (mesh.points - centre) / radius
    arms_in_space = np.pad(arms, ((0, 0), (0, 3 - block)))
    rotation_axes = np.eye(3) if block == 3 else np.eye(3)[2:]
    fields = [np.broadcast_to(axis, arms.shape) for axis in np.eye(block)]
    fields += [np.cross(axis, arms_in_space)[:, :block] for axis in rotation_axes]
    if posed.conditions.problem.plane == "axisymmetric":
        kinds = np.array([1])  # A body of revolution can move rigidly only along its axis, y.
    elif posed.linear:
        kinds = np.arange(len(fields))
    else:
        kinds = np.arange(block)  # A finite rotation is not a straight line in the displacements.
    values = np.stack([fields[kind] for kind in kinds], axis=2).ravel()
    columns = np.repeat(body_of_node, block)[:, None] * len(kinds) + np.arange(len(kinds))
    starts = len(kinds) * np.arange(layout.size + 1)
    shape = layout.size, bodies * len(kinds)
    return sparse.csr_array((values, columns.ravel(), starts), shape), kinds


def _constraint_matrix(rows: Rows, layout: Layout) -> SciPyMatrix:
    """Return the rows' left-hand sides as one matrix, of shape (rows, layout.size)."""
    by_axis = [
        selection(layout.block * rows.nodes + axis, layout.size) * rows.directions[:, [axis]]
        for axis in range(layout.block)
    ]
    return sum(by_axis, rows.others)


def driven_motion(posed: Posed, numbers: Array) -> str | None:
    """Describe a rigid motion along which the energy falls without end, if there is one.

    `numbers` has shape (layout.nodes,), and gives the body of each of this rank's nodes, in a
    numbering that all ranks share. The energy must be a solid's, which rigid motions leave
    unchanged. Collective, with the same answer on all ranks.
    """
    layout, problem = posed.model.layout, posed.discrete
    team, block = layout.team, layout.block
    bodies = team.largest(numbers.max(initial=0) + 1)
    if bodies > _MOST_BODIES:
        return None
    motions, kinds = _rigid_motions(posed, numbers, bodies)

    # Each row of these matrices tells how the motions change one constrained quantity.
    lower, upper = problem.lower[: layout.owned], problem.upper[: layout.owned]
    fixed = motions[np.flatnonzero(lower == upper)]
    bounded_below = motions[np.flatnonzero(np.isfinite(lower))]
    bounded_above = motions[np.flatnonzero(np.isfinite(upper))]
    if posed.constraints:
        rows = posed.constraints.every_row
        gap_changes = sparse.csr_array(_constraint_matrix(rows, layout) @ motions)
        fixed = sparse.vstack([fixed, gap_changes[np.flatnonzero(rows.equal)]])
        bounded_below = sparse.vstack([bounded_below, gap_changes])

    # The combinations of motions that no equation holds span the null space of `fixed`.
    eigenvalues, eigenvectors = np.linalg.eigh(team.reduce((fixed.T @ fixed).toarray()))
    free = eigenvectors[:, eigenvalues <= HELD**2 * eigenvalues.max()]
    if not free.shape[1]:
        return None

    # The gradient at zero displacement is minus the load. Ghosts must not count it twice.
    g = np.empty(layout.size)
    problem.model.gradient(np.zeros(layout.size), g)
    g[layout.owned :] = 0.0
    slope = team.reduce(g @ motions @ free)
    (load,) = team.sum(abs(g).sum())
    inequalities = np.vstack([bounded_below @ free, -bounded_above @ free])
    motion = steepest(team, slope, inequalities, BALANCED * load)
    if motion is None:
        return None

    by_body = (free @ motion).reshape(bodies, -1)
    body = int(np.linalg.norm(by_body, axis=1).argmax())
    amounts = np.zeros(6 if block == 3 else 3)
    amounts[kinds] = by_body[body]
    name = f"body {body + 1} of {bodies}" if bodies > 1 else "the body"
    return f"The load makes {name} {in_words(amounts, block, signed=True)}, and nothing holds it."
