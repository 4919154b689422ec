"""Check that each rank holds all that contact couples to its own nodes.

`mesh/partners.py` predicts that from the coarse, undeformed mesh. This check uses the pairing.
"""

import numpy as np
from scipy import sparse

from ddadagrad.fem.contact.mortar import Mortar
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.block_products import as_blocks
from ddadagrad.sparse.ghost_rows import with_ghost_rows
from ddadagrad.subspaces.basis import selection


def holds_partners(mortar: Mortar, mesh: Mesh, layout: Layout) -> bool:
    """Say whether all ranks could form their own rows of TᵀAT, were every slave node in the basis.

    The terms of each row are counted twice: from what this rank holds, and by the owners of the
    nodes on the way. Anything that is missing lowers the first count. Collective.
    """
    own = selection(mortar.nodes, layout.nodes).T @ (mortar.jumps != 0)
    held = with_ghost_rows(layout, as_blocks(sparse.csr_array(own), 1)).tocsr()
    neighbours, ones = mesh.topology.graph.pattern(), np.ones(layout.nodes)
    cells = sum(np.bincount(each.ravel(), minlength=layout.nodes) for each in mesh.cells.values())

    terms_here = cells * (neighbours @ (ones + held @ ones))
    terms_here += terms_here @ held

    lengths = ones + own @ ones
    layout.update_ghosts(lengths)
    terms = cells * (neighbours @ lengths)
    terms[layout.owned_nodes :] = 0.0
    terms += terms @ own
    layout.add_up(terms)
    (ranks_that_lack,) = layout.team.sum((terms != terms_here)[: layout.owned_nodes].any())
    return not ranks_that_lack
