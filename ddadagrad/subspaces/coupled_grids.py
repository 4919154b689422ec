"""Add to each level's graph the couplings that contact makes between two bodies.

A coarse node's owner may not hold the nodes across from it, so coarse levels gain ghosts too.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Keys, Mask, SciPyMatrix, as_index
from ddadagrad.parallel.layout import Layout, places_by_value
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.ghost_rows import ghost_entries, places_among
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.basis import ChangeOfBasis, diagonal_of, rows_of
from ddadagrad.subspaces.grids import Grid


@dataclass
class _Nodes:
    """The keys and the owners of a level's nodes on this rank, to which ghosts can be added."""

    keys: Keys
    owners: Array

    @classmethod
    def of(cls, layout: Layout) -> "_Nodes":
        owners = np.full(layout.nodes, layout.team.rank)
        owners[layout.owned_nodes :] = layout.ghost_owners
        return cls(layout.keys, owners)

    def including(self, keys: Keys, owners: Array) -> Array:
        """Return some nodes' numbers. Those that are new are added at the end."""
        places = places_among(self.keys, keys)
        missing = np.flatnonzero(places < 0)
        new, firsts, ranking = np.unique(keys[missing], return_index=True, return_inverse=True)
        places[missing] = len(self.keys) + ranking
        self.keys = np.concatenate([self.keys, new])
        self.owners = np.concatenate([self.owners, owners[missing[firsts]]])
        return places


def _pattern(rows: Array, columns: Array, size: int) -> SciPyMatrix:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))


def _joined(graph: Graph, couplings: SciPyMatrix) -> Graph:
    """Add couplings to a graph, and any nodes that they have beyond its own."""
    if not couplings.nnz and couplings.shape[0] == graph.nodes:
        return replace(graph)
    pattern = graph.pattern()
    if couplings.shape != pattern.shape:
        pattern.resize(couplings.shape)
        couplings = couplings + diagonal_of(np.ones(couplings.shape[0], bool))
    return Graph.of(pattern + couplings)


def _from_all_ranks(couplings: SciPyMatrix, team: Team) -> SciPyMatrix:
    """Merge the ranks' couplings on a level that each of them holds whole."""
    rows, columns = map(team.joined, sparse.triu(couplings, format="coo").coords)
    upper = _pattern(rows, columns, couplings.shape[0])
    return upper + upper.T


def _with_owners(couplings: SciPyMatrix, nodes: _Nodes, layout: Layout) -> SciPyMatrix:
    """Send the ghosts' rows to their owners, and add those that arrive, with any new nodes."""
    ghosts = np.flatnonzero(np.diff(couplings.indptr)[layout.owned_nodes :]) + layout.owned_nodes
    outgoing = {}
    for rank, at in places_by_value(nodes.owners[ghosts]).items():
        rows = couplings[ghosts[at]]
        used, columns = np.unique(rows.indices, return_inverse=True)
        named = nodes.keys[ghosts[at]], nodes.keys[used], nodes.owners[used]
        outgoing[rank] = *named, np.diff(rows.indptr), columns
    entries = [np.empty((2, 0), int)]
    for heads, keys, owners, lengths, columns in layout.team.exchange(outgoing).values():
        rows = np.repeat(places_among(layout.keys[: layout.owned_nodes], heads), lengths)
        entries.append(np.array([rows, nodes.including(keys, owners)[columns]]))
    rows, columns = np.concatenate(entries, axis=1)
    arrived = _pattern(rows, columns, len(nodes.keys))
    couplings.resize(arrived.shape)
    return couplings + arrived + arrived.T


def _for_new_ghosts(transfer: Transfer, layout: Layout, parents: _Nodes) -> Transfer:
    """Fetch the rows of the ghosts that a transfer lacks, and add their parents to `parents`."""
    starts, columns, shares = transfer.all_rows()
    tables = parents.keys[columns], parents.owners[columns], shares
    rows, keys, owners, fetched = ghost_entries(layout, starts, *tables)
    new = np.flatnonzero(rows >= transfer.nodes)
    new = new[np.argsort(rows[new], kind="stable")]
    lengths = np.bincount(rows[new], minlength=layout.nodes)[transfer.nodes :]
    return Transfer.of_rows(
        as_index(np.concatenate([starts, starts[-1] + np.cumsum(lengths)])),
        as_index(np.concatenate([columns, parents.including(keys[new], owners[new])])),
        np.concatenate([shares, fetched[new]]),
    )


def _first_coarse_couplings(basis: ChangeOfBasis, fine: Grid, coarse_nodes: int) -> SciPyMatrix:
    """Return the entries to which T makes this rank's rows of the first Galerkin product add."""
    assert fine.transfer is not None
    owned = np.arange(fine.layout.nodes) < fine.layout.owned_nodes
    near = rows_of(fine.graph, basis.neighbourhood(fine.graph) & owned)
    plain = fine.transfer.as_sparse(coarse_nodes).astype(bool)
    across = basis.pattern @ plain
    reached = near @ across
    couplings = across.T.tocsr() @ (near @ plain + reached) + plain.T.tocsr() @ reached
    return couplings + couplings.T


def coupled_grids(grids: list[Grid], basis: ChangeOfBasis, formed: Mask) -> list[Grid]:
    """Return the grids of a problem in a basis that couples distant nodes. Collective.

    `grids` are the mesh's, finest first. The finest keeps its nodes, and gains the couplings in
    its `formed` rows. On the others, nodes keep their numbers, and new ghosts follow them.
    """
    fine, *coarse = grids
    graph = _joined(fine.graph, basis.couplings(fine.graph, formed))
    coupled = [replace(fine, graph=graph)]
    if not coarse:
        return coupled
    tables = [_Nodes.of(grid.layout) for grid in coarse]
    couplings = _first_coarse_couplings(basis, fine, coarse[0].layout.nodes)
    for depth, grid in enumerate(coarse):
        layout, transfer, nodes = grid.layout, grid.transfer, tables[depth]
        if layout.team.size > 1:
            couplings = _with_owners(couplings, nodes, layout)
            layout = Layout(nodes.keys, layout.block, layout.team, nodes.owners)
            transfer = transfer and _for_new_ghosts(transfer, layout, tables[depth + 1])
        elif (team := coupled[-1].layout.team).size > 1:
            couplings = _from_all_ranks(couplings, team)
        graph = _joined(grid.graph, couplings)
        coupled.append(replace(grid, layout=layout, graph=graph, transfer=transfer))
        if transfer:
            prolongation = transfer.as_sparse(len(tables[depth + 1].keys)).astype(bool)
            couplings = prolongation.T.tocsr() @ (couplings @ prolongation)
    return coupled
