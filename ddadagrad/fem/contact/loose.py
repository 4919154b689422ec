"""Find a rigid motion that the load drives, where conditions lie off the axes or join bodies."""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.fem.posing import Posed
from ddadagrad.fem.rigid_motions import BALANCED, HELD, in_words, steepest
from ddadagrad.subspaces.basis import selection

_MOST_BODIES = 30


def _motions(posed: Posed, numbers: Array, bodies: int) -> tuple[SciPyMatrix, Array]:
    """Return the bodies' motions as columns, and the kind of each: translations, then rotations."""
    mesh, layout = posed.conditions.mesh, posed.model.layout
    block, own = layout.block, mesh.points[: layout.owned_nodes]
    centre = layout.team.reduce(own.sum(axis=0)) / (layout.total / block)
    arms = (mesh.points - centre) / layout.team.reduce(
        np.array([abs(own - centre).max(initial=0)]), np.maximum
    )
    fields = [np.broadcast_to(axis, arms.shape) for axis in np.eye(block)]
    fields += [
        np.cross(axis, np.pad(arms, ((0, 0), (0, 3 - block))))[:, :block]
        for axis in np.eye(3)[6 - 2 * block :]
    ]
    # Finite rotations are no lines, and a ring can only move along its axis.
    kinds = np.arange(len(fields) if posed.linear else block)
    kinds = kinds[1:2] if posed.conditions.problem.plane == "axisymmetric" else kinds
    values = np.stack([fields[kind] for kind in kinds], axis=2).ravel()
    columns = np.repeat(numbers, block)[:, None] * len(kinds) + np.arange(len(kinds))
    starts = len(kinds) * np.arange(layout.size + 1)
    return sparse.csr_array(
        (values, columns.ravel(), starts), (layout.size, bodies * len(kinds))
    ), kinds


def driven_motion(posed: Posed, numbers: Array) -> str | None:
    """Describe a motion along which the energy falls without end."""
    layout, problem = posed.model.layout, posed.discrete
    team, block, bodies = (
        layout.team,
        layout.block,
        max(layout.team.allgather(numbers.max(initial=0) + 1)),
    )
    if bodies > _MOST_BODIES:
        return None
    motions, kinds = _motions(posed, numbers, bodies)
    lower, upper = problem.lower[: layout.owned], problem.upper[: layout.owned]
    held, low, high = (
        motions[np.flatnonzero(m)] for m in (lower == upper, np.isfinite(lower), np.isfinite(upper))
    )
    if posed.constraints:
        rows = posed.constraints.every_row
        own = [
            selection(block * rows.nodes + axis, layout.size) * rows.directions[:, [axis]]
            for axis in range(block)
        ]
        moved = sparse.csr_array(sum(own, rows.others) @ motions)
        held = sparse.vstack([held, moved[np.flatnonzero(rows.equal)]])
        low = sparse.vstack([low, moved])
    sizes, mixes = np.linalg.eigh(team.reduce((held.T @ held).toarray()))
    free, g = mixes[:, sizes <= HELD**2 * sizes.max()], np.empty(layout.size)
    if not free.shape[1]:
        return None
    problem.model.gradient(np.zeros(layout.size), g)
    g[layout.owned :] = 0.0
    slope, (load,) = team.reduce(g @ motions @ free), team.sum(abs(g).sum())
    motion = steepest(team, slope, np.vstack([low @ free, -high @ free]), BALANCED * load)
    if motion is None:
        return None
    by_body, whole = (free @ motion).reshape(bodies, -1), np.zeros(3 * block - 3)
    whole[kinds] = by_body[body := int(np.linalg.norm(by_body, axis=1).argmax())]
    name = f"body {body + 1} of {bodies}" if bodies > 1 else "the body"
    return f"The load makes {name} {in_words(whole, block, signed=True)}, and nothing holds it."
