"""Choose at each node the conditions that become its variables, and build the change of basis.

A node's frame is a square matrix. Its first rows are the directions of the chosen conditions, and
unit vectors that are orthogonal to those complete it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, SciPyMatrix, Vector
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.mesh.surface import unit_vectors
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.ghost_rows import with_ghost_rows
from ddadagrad.subspaces.basis import ChangeOfBasis, selection

# Bounds from below the sine of the angle between a condition and the span of those that its node
# has taken already. A frame's condition number grows as the inverse of that sine.
_LEAST_SINE = 0.15
# The same bound for an inequality whose gap is closed. It is lower because to leave that one out
# would allow a penetration, which is worse than a skewed frame. A condition that is this close to
# the span of its node's equations counts as decided by them.
_LEAST_SINE_IF_CLOSED = 0.01
# Bounds the length of a chain of surfaces, each `against` the next. Real stacks are shorter, so a
# chain that has not ended by then is taken for a cycle.
_LONGEST_CHAIN = 12
# Multiply the scores of the x, y and z axes when a frame is completed. They differ a little so as
# to break ties, which round-off would otherwise break differently on different ranks.
_AXIS_WEIGHTS = np.array([1.0, 1.0137, 1.0291])


class Choice(NamedTuple):
    """Which rows become variables, and the frames that result.

    Attributes:
        slots: (rows,) each row's place in its node's frame, or -1 if it was left out.
        overruled: (rows,) whether the node's equations already fix the row's direction.
        nodes: (nodes,) the nodes that have rows, in ascending order.
        frames: (nodes, block, block) their frames.
    """

    slots: Array
    overruled: Mask
    nodes: Array
    frames: Array


def _orthogonal_part(spans: Array, directions: Array) -> Array:
    """Remove from each direction its projection on a span, whose rows are orthonormal or zero."""
    return directions - np.einsum("nki,nk->ni", spans, np.einsum("nki,ni->nk", spans, directions))


def chosen_frames(rows: Rows, gaps: Vector, near_gap: float, closed_gap: float) -> Choice:
    """Choose independent conditions at each node, by Gram-Schmidt. Not collective.

    A node considers its equations first, and then its inequalities in order of their `gaps`, which
    have shape (rows,). Once it has one inequality, it takes only others within `near_gap`.
    """
    block = rows.directions.shape[1]
    nodes, node_of_row = np.unique(rows.nodes, return_inverse=True)
    order = np.lexsort((np.where(rows.equal, -np.inf, gaps), node_of_row))
    # All nodes work at once: in round k, each considers the k-th of its rows.
    rounds = np.arange(len(order)) - np.searchsorted(node_of_row[order], node_of_row[order])
    # `spans` are orthonormal bases of the rows taken, and `fixed_spans` of the equations alone.
    frames, spans, fixed_spans = np.zeros((3, len(nodes), block, block))
    counts, has_inequality = np.zeros(len(nodes), int), np.zeros(len(nodes), bool)
    slots, overruled = np.full(len(order), -1), np.zeros(len(order), bool)
    for current in range(rounds.max(initial=-1) + 1):
        row = order[rounds == current]
        node, directions = node_of_row[row], unit_vectors(rows.directions[row])
        unfixed = _orthogonal_part(fixed_spans[node], directions)
        overruled[row] = np.linalg.norm(unfixed, axis=1) <= _LEAST_SINE_IF_CLOSED

        new_part = _orthogonal_part(spans[node], directions)
        closed = (gaps[row] <= closed_gap) & ~rows.equal[row]
        least_sine = np.where(closed, _LEAST_SINE_IF_CLOSED, _LEAST_SINE)
        taken = np.linalg.norm(new_part, axis=1) > least_sine
        taken &= rows.equal[row] | ~has_inequality[node] | (gaps[row] <= near_gap)

        row, node = row[taken], node[taken]
        slots[row] = counts[node]
        frames[node, counts[node]] = rows.directions[row]
        spans[node, counts[node]] = unit_vectors(new_part[taken])
        with_equation = node[rows.equal[row]]
        fixed_spans[with_equation] = spans[with_equation]
        counts[node] += 1
        has_inequality[node] |= ~rows.equal[row]
    _complete(frames, spans, counts)
    return Choice(slots, overruled, nodes, frames)


def _complete(frames: Array, spans: Array, counts: Array) -> None:
    """Fill each frame beyond its first `counts` rows, from the axes furthest from its span."""
    block = frames.shape[1]
    for slot in range(block):
        node = np.flatnonzero(counts <= slot)
        projectors = np.eye(block) - spans[node].transpose(0, 2, 1) @ spans[node]
        scores = np.diagonal(projectors, axis1=1, axis2=2) * _AXIS_WEIGHTS[:block]
        projected_axes = projectors[np.arange(len(node)), scores.argmax(axis=1)]
        frames[node, slot] = spans[node, slot] = unit_vectors(projected_axes)


def rows_in_cycles(rows: Rows, choice: Choice, layout: Layout) -> Array | None:
    """List rows to drop, so that no node's variables depend on themselves. Collective.

    Return None on all ranks if there is no need. A row is dropped if it involves a node with a
    higher key whose own chain has not ended. That node's condition then holds the two apart.
    Inequalities go before the equations of ties.
    """
    taken = np.flatnonzero(choice.slots >= 0)
    others = rows.others[taken].tocoo()
    row = taken[others.row[others.data != 0]]
    node, other = rows.nodes[row], others.col[others.data != 0] // layout.block
    chained = np.ones(layout.nodes)
    for _ in range(_LONGEST_CHAIN + 1):
        chained = np.bincount(node, chained[other], layout.nodes).clip(0, 1).astype(float)
        if not layout.team.sum(chained.any())[0]:
            return None
        layout.update_ghosts(chained)
    links = (chained[node] > 0) & (chained[other] > 0)
    rising = links & (layout.keys[other] > layout.keys[node])
    yields = ~rows.equal[row]
    for dropped in rising & yields, links & yields, rising:
        if layout.team.sum(dropped.any())[0]:
            return row[dropped]
    return row[chained[node] > 0]  # there is no cycle, but a chain that is too long


def _block_diagonal(blocks: Array, nodes: Array, layout: Layout) -> SciPyMatrix:
    """Put blocks on the diagonal of a matrix of order layout.size, at some ascending nodes."""
    starts = np.searchsorted(nodes, np.arange(layout.nodes + 1)).astype(np.int32)
    return sparse.bsr_array((blocks, nodes.astype(np.int32), starts), (layout.size,) * 2)


def basis_of(rows: Rows, choice: Choice, layout: Layout) -> ChangeOfBasis:
    """Build the change of basis whose T⁻¹ has the chosen conditions as rows. Collective.

    `rows` and `choice` are of the owned nodes. At the chosen nodes T⁻¹ is F + C, where F holds the
    frames and C the couplings to other nodes. So Δ = T - I solves Δ = F⁻¹(I - C) - I - F⁻¹CΔ there.
    Without the `rows_in_cycles`, F⁻¹C is nilpotent, so the Neumann
    series for Δ ends after a few terms.
    """
    block, taken, nodes = layout.block, np.flatnonzero(choice.slots >= 0), choice.nodes
    places = selection(block * rows.nodes[taken] + choice.slots[taken], layout.size)
    couplings = (places.T.tocsr() @ rows.others[taken]).tobsr((block, block))
    inverse_frames = np.linalg.inv(choice.frames)
    factor = -_block_diagonal(inverse_frames, nodes, layout) @ couplings
    first = _block_diagonal(inverse_frames - np.eye(block), nodes, layout) + factor
    forward = term = with_ghost_rows(layout, first)
    for _ in range(_LONGEST_CHAIN + 1):
        term = factor @ term
        term.eliminate_zeros()
        if not layout.team.sum(term.nnz)[0]:
            break
        term = with_ghost_rows(layout, term)
        forward = forward + term
    inverse = _block_diagonal(choice.frames - np.eye(block), nodes, layout) + couplings
    has_basis = np.zeros(layout.nodes)
    has_basis[nodes] = 1.0
    layout.update_ghosts(has_basis)
    return ChangeOfBasis(
        layout, np.flatnonzero(has_basis), forward, with_ghost_rows(layout, inverse)
    )
