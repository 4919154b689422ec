"""Decide which slave nodes get a condition, over which of their facets, and with which normal.

A *patch* is a slave node with those of its facets that face one sheet of a partner. A node inside
a smooth surface has one, and a node on an edge may have one for each of its faces.
"""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.fem.contact.integrals import Integrals
from ddadagrad.fem.contact.search import same_sheet
from ddadagrad.mesh.surface import Surface, unit_vectors
from ddadagrad.parallel.layout import Layout

# Two facets at a node are one face if the cosine between their normals is above the first number,
# and they face one partner if that between the partners' normals is above the second.
_ONE_FACE, _ONE_PARTNER = math.cos(math.radians(50)), math.cos(math.radians(25))
# Of two faces that face one partner, the more oblique counts if it has this share of the other's
# cosine. Otherwise it would only spread the other's force far over the partner.
_AS_SQUARELY = 0.7
# A node of whose facets more than this share is covered always has a condition of its own.
_WELL_COVERED = 0.45
# A node's second and third patch need this share of their facets covered, as does a middle node.
_LEAST_COVER = 0.05
# The master's normal begins to take the slave's place where it varies so many times less.
_FLATTER = 3.0
# Normals that vary by less than this angle differ only by round-off.
_FLAT = 1e-6


class Covered(NamedTuple):
    """The slave facets that face something, each with the sums over its segments.

    `lowest` and `highest` bound each one's gap, and `full` has the integrals of its functions over
    all of it.
    """

    surface: Surface
    integrals: Integrals
    lowest: Vector
    highest: Vector
    sizes: Vector
    full: Array

    @property
    def lumped(self) -> Array:
        """The integrals of each facet's functions over its covered part."""
        return self.integrals.masses.sum(axis=2)


class Patches(NamedTuple):
    """The patches of this rank's own nodes.

    Attributes:
        nodes: (patches,) the node of each. All nodes' nearest patches come first.
        nearest: how many those are.
        members: (facets, facet nodes) the patch in which a facet's node has it, or -1.
    """

    nodes: Array
    nearest: int
    members: Array

    def summed(self, values: Array) -> Array:
        """Add up values, by facet and node, over each patch."""
        totals = np.zeros((len(self.nodes) + 1, *values.shape[2:]))
        np.add.at(totals, self.members, values)
        return totals[:-1]

    def chosen(self, kept: Mask) -> "Patches":
        """Keep some patches."""
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Patches(self.nodes[kept], int(kept[: self.nearest].sum()), numbers[self.members])


def ends_of(slave: Surface, nodes: Array) -> Array:
    """Return for a node amid a side that side's corners, and for any other the node twice."""
    ends = np.repeat(np.arange(len(slave.points))[:, None], 2, axis=1)
    for middle, corners in enumerate(slave.kind.nodes):
        if len(corners) == 2:
            ends[slave.facets[:, middle]] = slave.facets[:, corners]
    return ends[nodes]


def patches_of(covered: Covered, layout: Layout) -> Patches:
    """Group each own node's facets, beginning with the one that is nearest to its partner."""
    facets = covered.surface.facets
    own, partners = (unit_vectors(each.sum(axis=1)) for each in covered.integrals[2:])
    squareness, members = -(own * partners).sum(axis=1), np.full(facets.size, -1)
    left = np.flatnonzero(facets.ravel() < layout.owned_nodes)
    # A facet that touches only at a corner must not come before one that lies flat on its partner.
    order = covered.lowest + 0.01 * (covered.highest - covered.lowest)
    left = left[np.argsort(order[left // facets.shape[1]], kind="stable")]
    found: list[Array] = []
    for _ in range(layout.block):
        facet = left // facets.shape[1]
        nodes, firsts, patch = np.unique(
            facets.ravel()[left], return_index=True, return_inverse=True
        )
        seed = facet[firsts[patch]]
        one_face = (own[facet] * own[seed]).sum(axis=1) > _ONE_FACE
        one_partner = (partners[facet] * partners[seed]).sum(axis=1) > _ONE_PARTNER
        joins = one_face | (one_partner & (squareness[facet] > _AS_SQUARELY * squareness[seed]))
        joins &= same_sheet(covered.lowest[facet], covered.highest[seed], covered.sizes[seed])
        members[left[joins]] = sum(map(len, found)) + patch[joins]
        found.append(nodes.astype(int))
        left = left[~one_face & ~one_partner]
    return Patches(np.concatenate(found), len(found[0]), members.reshape(facets.shape))


def with_conditions(
    covered: Covered, patches: Patches, shared: Mask, layout: Layout
) -> tuple[Patches, Mask]:
    """Keep the patches that get a condition, and mark their nodes, ghosts included. Collective.

    Where a partner covers little of a node's facets, and that little nearer to a neighbour, the
    gap at the node would be an extrapolation. The neighbours' conditions then cover that part too,
    which is Wohlmuth's modification at a boundary. So they do at the `shared` nodes, such as the
    tip of a crack, which have no gap.
    """
    facets, masses, lumped = covered.surface.facets, covered.integrals.masses, covered.lumped
    cover = patches.summed(lumped) / patches.summed(covered.full)
    # For each patch and each neighbour: the product of their functions, over the patch.
    inside = patches.members >= 0
    edges, place = np.unique(
        (patches.members[..., None] * layout.nodes + facets[:, None])[inside], return_inverse=True
    )
    products, (patch, neighbour) = (
        np.bincount(place.ravel(), masses[inside].ravel()),
        np.divmod(edges, layout.nodes),
    )
    node = patches.nodes[patch]
    squares = patches.summed(np.diagonal(masses, axis1=1, axis2=2))
    # Between equals, the keys decide.
    margin = np.where(layout.keys[neighbour] > layout.keys[node], 1 - 1e-6, 1 + 1e-6)
    outweighed = np.zeros(len(cover), bool)
    outweighed[patch[(neighbour != node) & (products > margin * squares[patch])]] = True
    sound = (cover > _WELL_COVERED) | (~outweighed & (patches.summed(lumped) > 0.3 * squares))

    first, good = slice(patches.nearest), np.zeros(layout.nodes)
    good[patches.nodes[first]] = sound[first] & ~shared[patches.nodes[first]]
    layout.update_ghosts(good)
    # A facet that is left with no such node gives the condition to the one that it covers most.
    orphans = np.flatnonzero(~good[facets].any(axis=1))
    best = np.where(shared[facets[orphans]], -np.inf, lumped[orphans]).argmax(axis=1)
    good[facets[orphans, best]] = ~shared[facets[orphans, best]]
    layout.update_ghosts(good)
    # A middle node goes with a good corner, whose own function would else have too little weight.
    ends = ends_of(covered.surface, patches.nodes[first])
    follows = good[ends].any(axis=1) & (cover[first] > _LEAST_COVER) & ~shared[patches.nodes[first]]
    good[patches.nodes[first][follows]] = 1.0
    layout.update_ghosts(good)
    needed = np.arange(len(cover)) < patches.nearest
    kept = (good[patches.nodes] > 0) & (cover > np.where(needed, 0.0, _LEAST_COVER))
    return patches.chosen(kept), good > 0


def dual_basis(covered: Covered, good: Mask) -> tuple[Array, Array]:
    """Return each facet's test functions, and their integrals with the slave's shape functions.

    The first are in terms of the slave's own functions. Only `good` nodes have one, and they sum to
    one. The second are the D of the mortar literature. Its zeros are exact, since round-off would
    couple each slave node to its neighbours.
    """
    kind, masses, has = covered.surface.kind, covered.integrals.masses, good[covered.surface.facets]
    identity, totals = np.eye(has.shape[1]), covered.lumped.sum(axis=1)[:, None, None]
    # Each other node's function is shared out among the good ones that it is like.
    likeness = (masses.clip(0) + 1e-9 * totals) * has[:, :, None]
    shares = likeness / np.maximum(likeness.sum(axis=1, keepdims=True), 1e-300)
    spanning = np.where(has[:, None, :], identity, shares)
    # Each test function is orthogonal to the other good nodes' mixes. Those leave out the middle
    # nodes that have no condition, through which two corners would depend on each other.
    mixes = np.where(has[:, :, None], kind.lumping, identity)
    mixed = masses @ np.linalg.inv(kind.lumping) @ mixes
    products = np.where(has[:, None, :] & has[:, :, None], spanning @ mixed, identity * totals)
    diagonal = (mixed.sum(axis=1) * has)[..., None] * identity
    duals = diagonal @ np.linalg.solve(products, spanning)
    integrals = np.where(has[:, None, :], diagonal, duals @ mixed)
    return duals, integrals @ np.linalg.inv(mixes).round(12)


def contact_normals(
    covered: Covered, patches: Patches, duals: Array, creased: Mask, *, finite: bool
) -> Array:
    """Return the direction in which each patch's gap is measured, and its force acts.

    Where two surfaces lie on each other, their normals agree. Where a corner or a small radius
    touches, the flatter surface's normal is the true one. Small strains take smooth surfaces to
    agree, so that only a corner makes a difference there.
    """
    surface, integrals, width = covered.surface, covered.integrals, patches.members.shape[1]
    own = unit_vectors(patches.summed(surface.at(surface.kind.places).areas))
    partner = -unit_vectors(patches.summed(duals @ integrals.master_normals))

    def over_facets(values: Array) -> Array:
        return patches.summed(np.repeat(values.sum(axis=1, keepdims=True), width, axis=1))

    area = over_facets(covered.lumped)
    own_spread, partner_spread = (
        np.sqrt(2 * (1 - np.linalg.norm(over_facets(each), axis=1) / area).clip(0))
        for each in integrals[2:]
    )
    misfit, at_partners_edge = (
        np.linalg.norm(own - partner, axis=1),
        area < 0.95 * over_facets(covered.full),
    )
    own_spread = np.maximum(own_spread if finite else 0.0, misfit * creased[patches.nodes])
    partner_spread = np.maximum(partner_spread, misfit * at_partners_edge)
    share = (1 - _FLATTER * (partner_spread + _FLAT) / np.maximum(own_spread, _FLAT)).clip(0)
    return unit_vectors(own + share[:, None] * (partner - own))
