"""Grids from a distributed PETSc matrix, and from its DMDA where that can be coarsened."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ddadagrad.algebraic.blocks import BLOCK_SIZES, evident_block_size, nodal, points_behind
from ddadagrad.algebraic.spread_grids import (
    Link,
    finest_grid,
    own_links,
    symmetric_pattern_of,
    with_coarse_grids,
)
from ddadagrad.algebraic.spread_matrix import Held, Ownership, SpreadMatrix
from ddadagrad.arrays import Array
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces.grids import COARSEST_NODES, Grid


def _as_scipy(mat: Any) -> Any:
    starts, columns, values = mat.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, mat.getSize()[1]))


def _plain(mat: Any) -> Any:
    return mat if mat.getType() in ("seqaij", "mpiaij") else mat.convert("aij", PETSc.Mat())


def spread(mat: Any, team: Team) -> SpreadMatrix:
    """Return a copy of this rank's rows. This is collective."""
    rows = _as_scipy(_plain(mat))
    return SpreadMatrix(rows, Ownership.of(rows.shape[0], team))


def nodes_of(hessian: Any, x: Any, team: Team) -> tuple[int, Array | None]:
    """Return the unknowns a node, and this rank's nodes' places if a near-null space tells them."""
    block = max(hessian.getBlockSize(), x.getBlockSize())
    dm = x.getDM() or hessian.getDM()
    if block == 1 and not dm and hessian.getSize()[0] > COARSEST_NODES:
        block = evident_block_size(_as_scipy(_plain(hessian)), team)
    if block not in BLOCK_SIZES:
        return 1, None
    space = hessian.getNearNullSpace()
    modes = [mode.array_r for mode in space.getVecs()] if space else []
    return block, points_behind(np.column_stack(modes), block, team) if modes else None


def _can_halve(dm: Any) -> bool:
    axes = zip(dm.getSizes(), dm.getBoundaryType(), dm.getOwnershipRanges(), strict=True)
    periodic, room = PETSc.DM.BoundaryType.PERIODIC, 4 * max(dm.getStencilWidth(), 1)
    return all(n % 2 == (kind != periodic) and min(owned) >= room for n, kind, owned in axes)


def _links(couplings: SpreadMatrix, dm: Any, nodes: tuple[int, Array | None]) -> list[Link]:
    """Return the prolongations, finest first: a DMDA's while it halves, and then algebraic ones."""
    links, (block, points), team = [], nodes, couplings.ownership.team
    while dm and couplings.ownership.total > COARSEST_NODES and _can_halve(dm):
        fine, dm, points = dm, dm.coarsen(), None
        rows = nodal(_as_scipy(_plain(dm.createInterpolation(fine)[0])), block) / block
        coarse = Ownership.of(dm.createGlobalVec().getLocalSize() // block, team)
        links.append((SpreadMatrix(sparse.csr_array(rows), couplings.ownership), coarse))
        couplings = couplings.projected(*links[-1])
    own = Held(couplings.ownership.own, np.empty(0, int)).columns_of(couplings.rows)
    return links + own_links(own, points, couplings.ownership)


def distributed_grids(
    hessian: Any, dm: Any, nodes: tuple[int, Array | None], rings: int, team: Team, *, coarsen: bool
) -> list[Grid]:
    """Return grids whose owned nodes are PETSc's."""
    rows = sparse.csr_array(nodal(_as_scipy(_plain(hessian)), nodes[0]))
    ownership = Ownership.of(rows.shape[0], team)
    pattern = symmetric_pattern_of(rows, ownership)
    finest = finest_grid(pattern, rings, nodes[0])
    if not coarsen:
        return [finest]
    # A coupling that happens to vanish at the start is still one.
    least = 1e-8 * (hessian.norm(PETSc.NormType.INFINITY) or 1.0)
    sizes = rows + SpreadMatrix(rows, ownership).transposed().rows + least * pattern.rows
    return with_coarse_grids(finest, pattern, _links(SpreadMatrix(sizes, ownership), dm, nodes))
