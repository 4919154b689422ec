"""Partition a coarse mesh on rank 0, deal out its pieces, and refine them where they land."""

from dataclasses import dataclass, replace

import numpy as np

from ddadagrad.algebraic.aggregation import coarsened
from ddadagrad.arrays import Array, Index, Keys, Mask, as_index
from ddadagrad.errors import InputError
from ddadagrad.fem.mesh import Mesh
from ddadagrad.fem.refine import refined
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team, rank_of_subdomain
from ddadagrad.subspaces.graph import Graph, renumbering
from ddadagrad.subspaces.grids import COARSEST_NODES, SHARED_NODES, Grid
from ddadagrad.subspaces.partition import partition
from ddadagrad.subspaces.transfer import Transfer

# Refinement moves a border by half a cell, so parts need some size to stay in balance.
_CELLS_PER_PART = 400
_FEWEST_CELLS = 2000


@dataclass(frozen=True)
class Patch:
    """A level, or a rank's piece of one. `transfer` comes from the next coarser patch."""

    keys: Keys
    shape: Mesh | Graph
    transfer: Transfer | None = None
    labels: Array | None = None
    whole: bool = True

    @property
    def graph(self) -> Graph:
        """The graph of the nodes."""
        return self.shape.topology.graph if isinstance(self.shape, Mesh) else self.shape


@kernel
def _grow(cells: Index, reached: Mask, touching: Mask, grown: Mask) -> None:
    for cell in range(len(cells)):
        hit = False
        for corner in range(cells.shape[1]):
            hit |= reached[cells[cell, corner]]
        if hit and not touching[cell]:
            touching[cell] = True
            for corner in range(cells.shape[1]):
                grown[cells[cell, corner]] = True


@kernel
def _lowest_parent_label(starts: Index, parents: Index, labels: Array) -> Array:
    out = np.empty(len(starts) - 1, labels.dtype)
    for node in range(len(out)):
        out[node] = labels[parents[starts[node]]]
        for entry in range(starts[node], starts[node + 1]):
            out[node] = min(out[node], labels[parents[entry]])
    return out


def _finer(patch: Patch) -> Patch:
    assert isinstance(patch.shape, Mesh)
    mesh, transfer = refined(patch.shape)
    labels = patch.labels
    if labels is not None:
        labels = _lowest_parent_label(transfer.starts, transfer.columns, labels)
    return Patch(mesh.keys, mesh, transfer, labels, patch.whole)


def labelled_levels(
    base: Mesh, refinements: int, parts: int, stored: Array | None, file_nodes: int
) -> list[Patch]:
    """Refine as far as a good partition needs, and partition. The finest level comes first."""
    chain, unused = [Patch(base.keys, base)], file_nodes - len(base.keys)
    counts, mesh = [file_nodes], base
    while len(chain) <= refinements:
        if stored is not None:
            enough = counts[-1] >= len(stored)
        else:
            enough = mesh.cell_count >= max(_FEWEST_CELLS, _CELLS_PER_PART * parts)
            enough &= len(mesh.keys) > COARSEST_NODES
        if enough:
            break
        chain.insert(0, _finer(chain[0]))
        assert isinstance(chain[0].shape, Mesh)
        mesh = chain[0].shape
        counts.append(len(mesh.keys) + unused)
    if stored is not None:
        if counts[-1] != len(stored):
            raise InputError(
                f"the partition has {len(stored)} labels, but must have one for each node of the "
                f"mesh or of a refinement of it ({', '.join(map(str, counts))}, ...)"
            )
        labels = stored[public_numbers(mesh.keys, file_nodes)].astype(np.int32)
    elif parts > 1:
        labels = partition(chain[0].graph.as_sparse(), parts)
    else:
        return chain
    labelled = [replace(chain[0], labels=labels)]
    for patch in chain[1:]:  # a coarse node goes with the fine node at its place
        transfer = labelled[-1].transfer
        assert transfer
        twins = np.flatnonzero(np.diff(transfer.starts) == 1)
        labels = labels[twins[np.argsort(transfer.columns[transfer.starts[twins]])]]
        labelled.append(replace(patch, labels=labels))
    return labelled


def public_numbers(keys: Keys, file_nodes: int) -> Array:
    """Number all nodes as results do: the file's as it does, then the others by their keys."""
    numbers = keys.astype(np.int64)
    made = np.flatnonzero(keys >= file_nodes)
    numbers[made[np.argsort(keys[made])]] = file_nodes + np.arange(len(made))
    return numbers


def with_coarse_levels(chain: list[Patch]) -> list[Patch]:
    """Add levels below the file's mesh, down to one that every rank can hold and factorise."""
    *chain, last = chain
    assert isinstance(last.shape, Mesh)
    points = last.shape.points
    while len(last.keys) > COARSEST_NODES:
        roots, transfer, graph = coarsened(last.graph, points)
        if len(roots) > 0.9 * len(points):
            break
        chain.append(replace(last, transfer=transfer))
        labels = None if last.labels is None else last.labels[roots]
        last, points = Patch(last.keys[roots], graph, labels=labels), points[roots]
    if not chain and len(last.keys) <= COARSEST_NODES:
        chain.append(replace(last, transfer=Transfer.identity(len(last.keys))))
        last = Patch(last.keys, last.graph)
    return [*chain, last]


@dataclass(frozen=True)
class Distribution:
    """How subdomains go to ranks, and how many rings of cells a rank keeps around its nodes."""

    team: Team
    parts: int
    rings: int

    def _owners(self, labels: Array | None) -> Array:
        assert labels is not None
        ranks: Array = rank_of_subdomain(np.arange(self.parts), self.parts, self.team.size)
        return ranks.astype(np.int32)[labels]

    def _piece(self, patch: Patch, rank: int, needed: Array | None = None) -> tuple[Patch, Array]:
        """Cut out a rank's own nodes, and ghosts that include the needed; say which they are."""
        own = self._owners(patch.labels) == rank
        reached = own.copy()
        if needed is not None:
            reached[needed] = True
        shape: Mesh | Graph
        if isinstance(patch.shape, Mesh):
            cells = patch.shape.cells
            touching = {kind: np.zeros(len(block), dtype=bool) for kind, block in cells.items()}
            for _ in range(self.rings if needed is None else 1):
                inner = reached.copy()
                for kind, block in cells.items():
                    _grow(block, inner, touching[kind], reached)
        else:
            reached[patch.graph.neighbours(np.flatnonzero(own))] = True
        nodes = np.concatenate([np.flatnonzero(own), np.flatnonzero(reached & ~own)])
        if isinstance(patch.shape, Mesh):
            kept = {kind: block.compress(touching[kind], axis=0) for kind, block in cells.items()}
            shape = patch.shape.on_nodes(nodes, kept)
            keys = shape.keys
        else:
            shape, keys = patch.graph.induced(nodes)[0], patch.keys[nodes]
        transfer = patch.transfer and patch.transfer.select(nodes)
        assert patch.labels is not None
        return Patch(keys, shape, transfer, patch.labels[nodes], whole=False), nodes

    def _share_of(self, chain: list[Patch], rank: int) -> list[Patch]:
        pieces = [self._piece(chain[0], rank)[0]]
        for patch in chain[1:]:
            if patch.labels is None or len(patch.keys) <= SHARED_NODES:
                break
            transfer = pieces[-1].transfer
            assert transfer
            piece, nodes = self._piece(patch, rank, transfer.columns)
            columns = as_index(renumbering(nodes, len(patch.keys))[transfer.columns])
            pieces[-1] = replace(pieces[-1], transfer=transfer._replace(columns=columns))
            pieces.append(piece)
        return pieces + chain[len(pieces) :]

    def spread(self, chain: list[Patch] | None, refinements: int) -> list[Patch]:
        """Deal out rank 0's levels, and refine until there are `refinements` above the file's."""
        team, whole = self.team, chain or []
        mine = team.deal(lambda rank: self._share_of(whole, rank)) if team.size > 1 else whole
        while sum(isinstance(patch.shape, Mesh) for patch in mine) <= refinements:
            finer = _finer(mine[0])
            mine.insert(0, finer if finer.whole else self._piece(finer, team.rank)[0])
        return mine

    def grid(self, patch: Patch, block: int) -> Grid:
        """Connect a patch with the other ranks' pieces of its level."""
        if patch.whole:
            return Grid(Layout(patch.keys, block), patch.graph, patch.transfer)
        layout = Layout(patch.keys, block, self.team, self._owners(patch.labels))
        return Grid(layout, patch.graph, patch.transfer)
