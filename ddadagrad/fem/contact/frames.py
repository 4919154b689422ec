"""Choose at each node the conditions that become its variables, and build the change of basis."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.mesh.surface import unit_vectors
from ddadagrad.parallel.layout import Layout
from ddadagrad.subspaces.basis import ChangeOfBasis, selection

# The least sine between a condition and those before it: in general, and if it is pressing.
_INDEPENDENT, _BARELY_INDEPENDENT = 0.15, 0.01
_LONGEST_CHAIN = 8


class Choice(NamedTuple):
    """Each row's place in its node's frame, or -1; and whether supports already decide it."""

    slots: Array
    overruled: Mask
    nodes: Array
    frames: Array


def _beyond(spans: Array, directions: Array) -> Array:
    return directions - np.einsum("nki,nk->ni", spans, np.einsum("nki,ni->nk", spans, directions))


def chosen_frames(rows: Rows, gaps: Vector, near: float, tolerance: float) -> Choice:
    """Take supports first, then the nearest condition, then others that are `near` too."""
    (nodes, homes), block = np.unique(rows.nodes, return_inverse=True), rows.directions.shape[1]
    order = np.lexsort((np.where(rows.equal, -np.inf, gaps), homes))
    turns = np.arange(len(order)) - np.searchsorted(homes[order], homes[order])
    frames, spans, supports = np.zeros((3, len(nodes), block, block))
    counts, bounded = np.zeros(len(nodes), int), np.zeros(len(nodes), bool)
    slots, overruled = np.full(len(order), -1), np.zeros(len(order), bool)
    for turn in range(turns.max(initial=-1) + 1):
        at = order[turns == turn]
        home, units = homes[at], unit_vectors(rows.directions[at])
        overruled[at] = (
            np.linalg.norm(_beyond(supports[home], units), axis=1) <= _BARELY_INDEPENDENT
        )
        rest, pressing = _beyond(spans[home], units), (gaps[at] <= tolerance) & ~rows.equal[at]
        taken = np.linalg.norm(rest, axis=1) > np.where(pressing, _BARELY_INDEPENDENT, _INDEPENDENT)
        taken &= rows.equal[at] | ~bounded[home] | (gaps[at] <= near)
        at, home = at[taken], home[taken]
        slots[at], frames[home, counts[home]] = counts[home], rows.directions[at]
        spans[home, counts[home]] = unit_vectors(rest[taken])
        supports[home[rows.equal[at]]] = spans[home[rows.equal[at]]]
        counts[home] += 1
        bounded[home] |= ~rows.equal[at]
    for slot in range(block):
        home = np.flatnonzero(counts <= slot)
        rests = np.eye(block) - spans[home].transpose(0, 2, 1) @ spans[home]
        # Unequal weights break ties, which round-off would break differently on other ranks.
        axes = (
            np.diagonal(rests, axis1=1, axis2=2) * np.array([1.0, 1.0137, 1.0291])[:block]
        ).argmax(axis=1)
        frames[home, slot] = spans[home, slot] = unit_vectors(rests[np.arange(len(home)), axes])
    return Choice(slots, overruled, nodes, frames)


def _block_diagonal(blocks: Array) -> sparse.csr_array:
    count, size, _ = blocks.shape
    return sparse.bsr_array(
        (blocks, np.arange(count), np.arange(count + 1)), (count * size,) * 2
    ).tocsr()


def basis_of(rows: Rows, choice: Choice, layout: Layout) -> ChangeOfBasis:
    """T⁻¹ has the conditions as rows. No chain of them may return, so T is a short series."""
    block, taken = layout.block, np.flatnonzero(choice.slots >= 0)
    chosen = selection(layout.variables(choice.nodes), layout.size)
    places = block * np.searchsorted(choice.nodes, rows.nodes[taken]) + choice.slots[taken]
    others = selection(places, chosen.shape[0]).T @ rows.others[taken]
    undone = _block_diagonal(np.linalg.inv(choice.frames))
    among = others @ chosen.T
    forward = term = undone @ (chosen - others + among @ chosen)
    for _ in range(_LONGEST_CHAIN):
        term = -undone @ (among @ term)
        forward = forward + term
    if term.nnz:
        raise InputError(
            "the contact conditions cannot be made a box, since some surface is `against` one "
            "that is in turn `against` it. Name each pair once"
        )
    inverse = _block_diagonal(choice.frames) @ chosen + others
    blocks = (
        sparse.bsr_array(sparse.csr_array(each), blocksize=(block, block))
        for each in (forward, inverse)
    )
    return ChangeOfBasis(layout, choice.nodes, *blocks)
