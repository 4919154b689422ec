"""The stiffness that a contact force has because surfaces are curved, and turn.

A row holds the gap to first order. If the slave slips by s over a master whose slope changes by θ
and whose curvature is C, the gap also grows by s·θ + ½ s·Cs. With minus the force times that in the
energy, each solve is a step of sequential quadratic programming. Without it, two folds that lie on
each other would topple as if they met at a hinge, where in truth they roll back.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix, Vector
from ddadagrad.fem.contact.mortar import Mortar
from ddadagrad.mesh.surface import Surface, unit_vectors
from ddadagrad.sparse.ghost_rows import with_ghost_rows
from ddadagrad.subspaces.basis import AddedStiffness

# A facet keeps its own normal at a node where the cosine with the mean normal is below this.
_SMOOTH = 0.9


class _Slopes(NamedTuple):
    """For each match: the gradients of the master's shape functions, and of its normal."""

    gradients: Array
    curvatures: Array


def _slopes(surface: Surface, facets: Array, local: Array) -> _Slopes:
    derivatives = surface.kind.tabulated(local)[..., 1:]
    tangents = surface.points[surface.facets[facets]].transpose(0, 2, 1) @ derivatives
    across = tangents.transpose(0, 2, 1)
    gradients = derivatives @ np.linalg.solve(across @ tangents, across)
    normals = unit_vectors(surface.at(surface.kind.places).areas)
    means = unit_vectors(surface.summed(normals))[surface.facets]
    smooth = (normals * means).sum(axis=2, keepdims=True) > _SMOOTH
    curvatures = gradients.transpose(0, 2, 1) @ np.where(smooth, means, normals)[facets]
    return _Slopes(gradients, (curvatures + curvatures.transpose(0, 2, 1)) / 2)


def _by_nodes(blocks: Array, rows: Array, columns: Array, nodes: int) -> SciPyMatrix:
    """Sum blocks into a matrix with a block for each pair of nodes."""
    places, place = np.unique(rows.astype(np.int64) * nodes + columns, return_inverse=True)
    sums, size = np.zeros((len(places), *blocks.shape[1:])), nodes * blocks.shape[1]
    np.add.at(sums, place, blocks)
    starts = np.searchsorted(places // nodes, np.arange(nodes + 1))
    return sparse.bsr_array((sums, places % nodes, starts), (size, size))


def geometric_stiffness(
    surface: Surface, mortar: Mortar, pushes: Vector, around: Vector
) -> tuple[AddedStiffness, SciPyMatrix]:
    """Return it for the `surface` as it was paired, at the displacement `around`. Collective.

    `pushes` has the force with which each slave node pressed on its partner in the last solve.
    Also return the matrix that takes a further displacement to the change of each row's force on
    the slave, at the row's node.
    """
    layout, normals, nodes = mortar.layout, mortar.normals, mortar.nodes
    forces = (pushes.reshape(-1, layout.block)[nodes] * normals).sum(axis=1).clip(0)
    forces[mortar.nearest :] = 0.0
    tangential = np.eye(layout.block) - normals[:, :, None] * normals[:, None, :]

    # Each row takes the mean of the matches that its function covers.
    matches = mortar.matches
    match, corner = np.nonzero((matches.rows >= 0) & (np.append(forces, 0.0)[matches.rows] > 0))
    row, weights = matches.rows[match, corner], matches.weights[match, corner]
    weights = weights / np.bincount(row, weights, len(nodes))[row]
    gradients, of_match = _slopes(surface, matches.masters, matches.centres)
    curvatures = np.zeros_like(tangential)
    np.add.at(curvatures, row, weights[:, None, None] * of_match[match])

    jumps = mortar.jumps.tocoo()
    pressed = forces[jumps.row] > 0
    of_jump, columns = jumps.row[pressed], jumps.col[pressed]
    slips = -jumps.data[pressed, None, None] * tangential[of_jump]
    bends = (tangential @ curvatures)[of_jump] @ slips
    slopes = weights[:, None, None] * gradients[match] @ tangential[row]
    turns = (slopes[..., None] * normals[row, None, None, :]).reshape(
        -1, layout.block, layout.block
    )
    masters = surface.facets[matches.masters[match]]
    rows = np.concatenate([of_jump, np.repeat(row, masters.shape[1])])
    left = _by_nodes(slips, nodes[of_jump], columns, layout.nodes)
    places, factors = (
        (nodes[rows], np.append(columns, masters), layout.nodes),
        forces[rows, None, None],
    )
    right = _by_nodes(-factors * np.concatenate([bends / 2, turns]), *places)
    term = AddedStiffness(with_ghost_rows(layout, left), with_ghost_rows(layout, right), around)
    return term, _by_nodes(factors * np.concatenate([bends, turns]), *places)
