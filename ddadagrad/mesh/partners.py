"""Which nodes of the contact surfaces a rank needs, beside those around its own.

Contact couples each slave node to the master nodes across from it. A rank's rows of the matrix
then involve, for a slave node, the masters of that node and of its neighbours; and for a master
node, its slaves, their neighbours, and the masters of all those.

Surfaces that may slide are held with a *margin* around those, which counts the mesh's shortest
edges. A margin of zero is for surfaces that are paired where they lie, and an infinite one holds
them whole.
"""

import math
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Mask
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.proximity import Discs, facets_around, facets_within, nearby_pairs
from ddadagrad.mesh.surface import unit_vectors

# The names of a pair's slave groups, and those of its master groups.
PairedNames = tuple[tuple[str, ...], tuple[str, ...]]
# Multiplies the distance between two facets to give how far a projection from one to the other may
# move sideways, when refinement or curving turns their normals a little.
_TURN = 0.15
# Multiplies the sum of two facets' radii, within which their projections can overlap. It is above
# one because curving moves a facet's centre.
_RADII = 1.05
# The margin with which surfaces that may slide begin. Metal parts seldom move further.
FIRST_MARGIN = 4.0
# Multiplies a margin that was too small, or the one that was needed. A wider one costs a new
# set-up, so it should last for some load steps.
_GROWTH = 3.0
# Surfaces that may slide are held whole up to so many nodes, which cost less than a new set-up.
_FEW_NODES = 1000


class PartnersMissingError(RuntimeError):
    """Raised on all ranks if some rank may lack a node that contact couples to its own."""

    def __init__(self, too_small: float) -> None:
        """Ask for a `margin` well beyond one that is too small, or only just enough."""
        self.margin = max(_GROWTH * too_small, FIRST_MARGIN)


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


def partner_nodes(pairs: Sequence[Pair], mesh: Mesh, near: Mask, margin: float) -> Mask:
    """Mark the nodes of paired surfaces that a rank must hold, each with the cells around it.

    The rule predicts the pairing from flat facets. `fem/contact/held.py` checks that it was enough.

    Args:
        pairs: the surfaces, as the mesh has them.
        mesh: the whole mesh, or a piece that has at least what this rank needs.
        near: (nodes,) the rank's own nodes, and those that share a cell with one of them.
        margin: how far the surfaces may move against each other, in the mesh's shortest edges.
    """
    count = len(near)
    # In a chain, a master node is a slave too, and hands its couplings on to further facets.
    if any(_nodes_of([a.master], count)[b.slave].any() for a, b in permutations(pairs, 2)):
        margin = max(margin, FIRST_MARGIN)
    facets = np.concatenate([side for pair in pairs for side in (pair.slave, pair.master)])
    paired = _nodes_of([facets], count)
    if margin == math.inf or (margin > 0 and np.count_nonzero(paired) <= _FEW_NODES):
        return paired
    if not (paired & near).any():
        return np.zeros(count, bool)
    needed = _across(pairs, mesh.points, near)
    if margin > 0:
        seeds = (needed | near)[facets].any(axis=1)
        discs = _discs(mesh.points[facets[:, : pairs[0].corners]])
        needed[facets[facets_within(discs, seeds, margin * mesh.spacing)]] = True
    return needed


def _across(pairs: Sequence[Pair], points: Array, near: Mask) -> Mask:
    """Mark the nodes to which the undeformed surfaces couple those that are near."""
    count = len(points)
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
