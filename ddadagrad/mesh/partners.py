"""Which nodes of the contact surfaces a rank needs, beside those around its own.

Contact couples each slave node to the master nodes across from it. A rank's rows of the matrix
then involve, for a slave node, the masters of that node and of its neighbours; and for a master
node, its slaves, their neighbours, and the masters of all those.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Mask
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.proximity import Discs, facets_around, nearby_pairs
from ddadagrad.mesh.surface import unit_vectors

# The names of a pair's slave groups, and those of its master groups.
PairedNames = tuple[tuple[str, ...], tuple[str, ...]]
# Multiplies the distance between two facets to give how far a projection from one to the other may
# move sideways, when refinement or curving turns their normals a little.
_TURN = 0.15
# Multiplies the sum of two facets' radii, within which their projections can overlap. It is above
# one because curving moves a facet's centre.
_RADII = 1.05


class PartnersMissingError(RuntimeError):
    """Raised on all ranks if some rank lacks a node that contact couples to its own."""


class Pair(NamedTuple):
    """The facets of two surfaces, each of shape (facets, nodes), with the corners first."""

    slave: Array
    master: Array
    corners: int

    @classmethod
    def of(cls, mesh: Mesh, names: PairedNames) -> "Pair":
        """Collect the facets of a mesh's named groups."""
        kind = KINDS[KINDS[next(iter(mesh.cells))].facet_kind]
        none = np.empty((0, len(kind.nodes)), np.uint32)
        slave, master = (
            np.concatenate([mesh.groups[name].get(kind.name, none) for name in side])
            for side in names
        )
        return cls(slave, master, len(kind.corners))


def _discs(corners: Array) -> Discs:
    centres = corners.mean(axis=1)
    if corners.shape[2] == 2:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    else:  # These are a quadrilateral's diagonals, or two sides of a triangle.
        normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    return Discs(centres, unit_vectors(normals), radii)


def _may_overlap(slave: Discs, master: Discs) -> tuple[Array, Array]:
    """List the pairs of facets that may overlap, as seen along the slave's normal."""
    of_slave, of_master = nearby_pairs(slave, master)
    offsets, normals = master.centres[of_master] - slave.centres[of_slave], slave.normals[of_slave]
    heights = (offsets * normals).sum(axis=1)
    sideways = np.linalg.norm(offsets - heights[:, None] * normals, axis=1)
    reach = _RADII * (slave.radii[of_slave] + master.radii[of_master]) + _TURN * abs(heights)
    return of_slave[sideways <= reach], of_master[sideways <= reach]


def _nodes_of(facets: Sequence[Array], count: int) -> Mask:
    marked = np.zeros(count, bool)
    for each in facets:
        marked[each] = True
    return marked


def partner_nodes(pairs: Sequence[Pair], points: Array, near: Mask, *, whole: bool) -> Mask:
    """Mark the nodes of paired surfaces that a rank must hold, each with the cells around it.

    Nodes may have any numbering that covers the pairs' facets, so the surfaces alone will do. The
    rule predicts the pairing from flat facets. `fem/contact/held.py` checks that it was enough.

    Args:
        pairs: the surfaces, whole or as a piece for more ranks holds them.
        points: (nodes, dimension) the undeformed coordinates.
        near: (nodes,) the rank's own nodes, and those that share a cell with one of them.
        whole: whether any part of the surfaces may be needed. That is so if they may be paired at
            a displacement other than zero, or if subdomains overlap through the couplings.
    """
    count = len(points)
    is_chain = any(
        _nodes_of([upper.master], count)[lower.slave].any()
        for upper, lower in permutations(pairs, 2)
    )
    # In a chain, a master node is a slave too, and hands its couplings on.
    paired = _nodes_of([side for pair in pairs for side in (pair.slave, pair.master)], count)
    if whole or is_chain:
        return paired
    if not (paired & near).any():
        return np.zeros(count, bool)

    slaves = [_discs(points[pair.slave[:, : pair.corners]]) for pair in pairs]
    masters = [_discs(points[pair.master[:, : pair.corners]]) for pair in pairs]
    overlaps = list(map(_may_overlap, slaves, masters))
    # The slave facets across from the own master nodes.
    across = [
        np.unique(of_slave[near[pair.master[of_master]].all(axis=1)])
        for pair, (of_slave, of_master) in zip(pairs, overlaps, strict=True)
    ]
    opposite = _nodes_of([pair.slave[at] for pair, at in zip(pairs, across, strict=True)], count)
    places = np.concatenate([discs.centres[at] for discs, at in zip(slaves, across, strict=True)])
    radii = np.concatenate([discs.radii[at] for discs, at in zip(slaves, across, strict=True)])

    # Slave nodes that share a cell with those. A cell may span a corner or a thin wall, so facets
    # that are close in space count too.
    coupled = near.copy()
    for pair, discs in zip(pairs, slaves, strict=True):
        coupled[pair.slave[opposite[pair.slave].any(axis=1)]] = True
        if len(places):
            coupled[pair.slave[facets_around(places, radii, discs)[1]]] = True
    their_masters = [
        pair.master[of_master[coupled[pair.slave[of_slave]].any(axis=1)]]
        for pair, (of_slave, of_master) in zip(pairs, overlaps, strict=True)
    ]
    needed: Mask = opposite | _nodes_of(their_masters, count)
    return needed
