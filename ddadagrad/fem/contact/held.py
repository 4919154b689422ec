"""Check that each rank holds all that contact couples to its own nodes.

`mesh/partners.py` predicts that from the undeformed mesh. These checks use the displacement and the
pairing. Each is collective, and raises `PartnersMissingError` on all ranks.
"""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import SciPyMatrix, Vector
from ddadagrad.fem.contact.constraints import Constraints
from ddadagrad.fem.contact.surfaces import ContactSurfaces
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.partners import PartnersMissingError
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.block_products import as_blocks
from ddadagrad.sparse.ghost_rows import with_ghost_rows
from ddadagrad.subspaces.basis import selection


def require_margin(surfaces: ContactSurfaces, mesh: Mesh, u: Vector, margin: float) -> None:
    """Require that no two points of the surfaces have moved against each other beyond the margin.

    Two that were further apart than that then cannot have met.
    """
    moves = u.reshape(mesh.points.shape)[surfaces.surface.facets.ravel()]
    ends = np.array([moves.max(axis=0, initial=-np.inf), (-moves).max(axis=0, initial=-np.inf)])
    spans = surfaces.layout.team.reduce(ends, np.maximum).sum(axis=0)
    needed = float(np.linalg.norm(spans)) / mesh.spacing
    if needed > margin:
        raise PartnersMissingError(needed)


def require_partners(constraints: Constraints, mesh: Mesh, margin: float) -> None:
    """Require that the parts of the surfaces which the ranks hold will do for a pairing."""
    bodies = constraints.bodies
    if bodies and not margin:
        surfaces = bodies.surfaces
        # What a rank holds was foreseen for surfaces that stay where they are, in the given roles.
        is_slave = surfaces.sides[surfaces.classes, :, 0].any(axis=1)
        (handed_over,) = surfaces.layout.team.sum((bodies.roles.fixed & is_slave).any())
        if bodies.follows or handed_over or not bodies.facing.all():
            raise PartnersMissingError(margin)
    if not _holds_all_terms(constraints, mesh, constraints.basis.layout):
        raise PartnersMissingError(margin)


def _with_ghosts(own: SciPyMatrix, layout: Layout) -> SciPyMatrix:
    return with_ghost_rows(layout, as_blocks(sparse.csr_array(own), 1)).tocsr()


def _links(constraints: Constraints, layout: Layout) -> list[SciPyMatrix]:
    """Return, for each step along the longest chain, the nodes to which each own node leads.

    The first step has every slave node, in the basis or not. Later ones go on through those masters
    that are slaves in the basis themselves.
    """
    rows = constraints.rows
    of_row, variables = rows.others.nonzero()
    places = rows.nodes[of_row], variables // layout.block
    onward = sparse.csr_array((np.ones(len(of_row)), places), (layout.nodes,) * 2).sign()
    links = [onward]
    if constraints.bodies:
        mortar = constraints.bodies.mortar
        links = [(onward + selection(mortar.nodes, layout.nodes).T @ (mortar.jumps != 0)).sign()]
    goes_on = onward @ np.ones(layout.nodes)
    while True:
        layout.update_ghosts(goes_on)
        goes_on = onward @ goes_on
        if not layout.team.sum(goes_on.any())[0]:
            return links
        links.append(onward)


def _holds_all_terms(constraints: Constraints, mesh: Mesh, layout: Layout) -> bool:
    """Say whether all ranks can form their own rows of TᵀAT.

    The terms of each row are counted twice: from what this rank holds, and by the owners of the
    nodes on the way. Anything that is missing lowers the first count.
    """
    links = _links(constraints, layout)
    held = [_with_ghosts(own, layout) for own in links]
    neighbours = mesh.topology.graph.pattern()
    cells = sum(np.bincount(each.ravel(), minlength=layout.nodes) for each in mesh.cells.values())

    lengths_here, lengths = np.ones((2, layout.nodes))
    for own, with_ghosts in zip(reversed(links), reversed(held), strict=True):
        lengths_here, lengths = 1 + with_ghosts @ lengths_here, 1 + own @ lengths
        layout.update_ghosts(lengths)
    terms_here, terms = cells * (neighbours @ lengths_here), cells * (neighbours @ lengths)
    for own, with_ghosts in zip(links, held, strict=True):
        terms_here += terms_here @ with_ghosts
        terms[layout.owned_nodes :] = 0.0
        terms += terms @ own
        layout.add_up(terms)
    (ranks_that_lack,) = layout.team.sum((terms != terms_here)[: layout.owned_nodes].any())
    return not ranks_that_lack
