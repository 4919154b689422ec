"""Restate a posed problem, and its grids, in the nodal basis of its contact conditions."""

import numpy as np

from ddadagrad.fem.posing import Posed
from ddadagrad.methods.settings import Settings
from ddadagrad.subspaces.coupled_grids import coupled_grids
from ddadagrad.subspaces.grids import DiscreteProblem, Grid
from ddadagrad.subspaces.nodal_basis import in_nodal_basis


def has_same_couplings(posed: Posed, earlier: Posed | None) -> bool:
    """Say whether two problems' nodal bases couple the same nodes. Collective."""
    if not (posed.constraints and earlier and earlier.constraints):
        return False
    differences = posed.constraints.basis.pattern != earlier.constraints.basis.pattern
    return not posed.model.layout.team.sum(differences.nnz)[0]


def in_contact_basis(
    posed: Posed, grids: list[Grid], settings: Settings, coupled: list[Grid] | None = None
) -> tuple[list[Grid], DiscreteProblem]:
    """Return the mesh's `grids` with any couplings between bodies, and the problem in the basis.

    The grids are `coupled` if those are known. Collective.
    """
    constraints, layout = posed.constraints, grids[0].layout
    assert constraints is not None
    # Subdomains that overlap need the rows of ghosts too.
    overlaps = settings.decomposed and settings.overlap > 0
    formed = np.arange(layout.nodes) < (layout.nodes if overlaps else layout.owned_nodes)
    if posed.conditions.problem.paired:
        grids = coupled or coupled_grids(grids, constraints.basis, formed)
    discrete = in_nodal_basis(
        posed.discrete,
        constraints.basis,
        grids[0].graph,
        formed,
        constraints.box,
        constraints.bodies.stiffness if constraints.bodies else None,
    )
    return grids, discrete
