"""Partition a coarse mesh on rank 0, deal out its pieces, and refine them where they land."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, Mask, as_index
from ddadagrad.errors import InputError
from ddadagrad.jit import kernel
from ddadagrad.mesh.aggregation import Aggregates, coarser_levels
from ddadagrad.mesh.mesh import Mesh, taken
from ddadagrad.mesh.parentage import Parentage
from ddadagrad.mesh.partners import Pair, PairedNames, partner_nodes
from ddadagrad.mesh.point_graph import PointGraph
from ddadagrad.mesh.refine import order_elevated, refined
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team, rank_of_subdomain
from ddadagrad.simd.bundles import whole_slices_first
from ddadagrad.simd.lanes import LANES
from ddadagrad.sparse.graph import Graph, renumbering
from ddadagrad.sparse.partition import partition
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.grids import COARSEST_NODES, SHARED_NODES, Grid, agglomerated

# Refinement keeps the steps of a border, so parts need some size to be smooth and in balance.
# Either so many cells are enough, or so many nodes, by dimension: about 7², and 5³.
CELLS_PER_PART = 400
_NODES_PER_PART = {2: 50, 3: 125}
_FEWEST_CELLS = 2000
# A piece that has more than this share of a mesh may keep all of that mesh's memory.
_MOSTLY = 0.8


@dataclass(frozen=True)
class MeshLevel:
    """A level, or a rank's piece of one. `transfer` comes from the next coarser level."""

    keys: Keys
    shape: Mesh | Graph
    transfer: Transfer | None = None
    labels: Array | None = None
    whole: bool = True
    # On the file's mesh: each node's place in the whole of it.
    numbers: Array | None = None
    # Whether the labels come from a coarser level's, and not from the partition itself.
    inherited: bool = False

    @property
    def graph(self) -> Graph:
        """The graph of the nodes."""
        return self.shape.topology.graph if isinstance(self.shape, Mesh) else self.shape


@kernel
def _mark_inside(cells: Index, marked: Mask, inside: Mask) -> None:
    for cell in range(len(cells)):
        count = 0
        for corner in range(cells.shape[1]):
            count += marked[cells[cell, corner]]
        inside[cell] = count == cells.shape[1]


@kernel
def _grow(cells: Index, listed: Array, reached: Mask, touching: Mask, grown: Mask) -> None:
    """Mark those of the listed cells that touch a reached node, and mark their nodes in `grown`."""
    for k in range(len(listed)):
        cell = np.uint64(listed[k])
        for corner in range(cells.shape[1]):
            touching[k] |= reached[cells[cell, corner]]
        if touching[k]:
            for corner in range(cells.shape[1]):
                grown[cells[cell, corner]] = True


def _cells_near(mesh: Mesh, own: Mask, reached: Mask, rings: int) -> dict[str, Array]:
    """List the cells within some rings of the reached nodes, and mark their nodes as reached.

    Cells among own nodes come first. No later cut drops their children, so their lanes last.
    """
    inside, outer, touching = {}, {}, {}
    for kind, cells in mesh.cells.items():
        inside[kind] = np.empty(len(cells), dtype=bool)
        _mark_inside(cells, own, inside[kind])
        outer[kind] = np.flatnonzero(~inside[kind])
        touching[kind] = np.zeros(len(outer[kind]), dtype=bool)
    for _ in range(rings):
        before = reached.copy()
        for kind, cells in mesh.cells.items():
            _grow(cells, outer[kind], before, touching[kind], reached)
    return {kind: whole_slices_first(inside[kind], outer[kind][touching[kind]]) for kind in inside}


def _regrouped(mesh: Mesh, base: Mesh, owners: Array) -> Mesh:
    """Order a refined mesh's cells as if those of its base had been sorted by owner.

    Lanes hold like descendants of eight base cells, and stay alike if one rank gets all eight.
    """
    ordered = {}
    for kind, cells in mesh.cells.items():
        groups, each = len(base.cells[kind]) // LANES, len(cells) // len(base.cells[kind])
        order = np.arange(len(cells))
        by_group = order[: groups * each * LANES].reshape(groups, each, LANES)
        families = by_group.transpose(0, 2, 1).reshape(-1, each)
        ranks = owners[cells[families]]
        low, high = ranks.min(axis=(1, 2)), ranks.max(axis=(1, 2))
        families = families[np.lexsort((low, low < high))]
        by_group[:] = families.reshape(groups, LANES, each).transpose(0, 2, 1)
        ordered[kind] = cells[order]
    return replace(mesh, cells=ordered)


def _above(level: MeshLevel, mesh: Mesh, parentage: Parentage) -> MeshLevel:
    """The transfer is left to the caller, who may want only some of its rows.

    The first refinement gives the midpoint of each cut edge to the lower subdomain. Later ones
    favour the higher, so the border closes in on that midpoint and neither subdomain gains.
    """
    if level.labels is None:
        return MeshLevel(mesh.keys, mesh, whole=level.whole)
    labels = parentage.labels(level.labels, highest=level.inherited)
    return MeshLevel(mesh.keys, mesh, None, labels, level.whole, inherited=True)


def _cells_at_nodes(mesh: Mesh) -> Array:
    """Count the cells around each node, in proportion to which refinement gives it new nodes."""
    corners = np.concatenate([cells.ravel() for cells in mesh.cells.values()])
    return np.bincount(corners, minlength=len(mesh.keys))


def _is_shared(level: MeshLevel) -> bool:
    """Say whether every rank holds a coarse level. A planar one has half the entries a node."""
    planar = isinstance(level.shape, Mesh) and level.shape.dimension == 2
    return level.whole and len(level.keys) <= SHARED_NODES * (2 if planar else 1)


def labelled_levels(
    base: Mesh, refinements: int, parts: int, stored: Array | None, file_nodes: int
) -> list[MeshLevel]:
    """Refine as far as a good partition needs, and partition. The finest level comes first."""
    chain, unused = (
        [MeshLevel(base.keys, base, numbers=np.arange(len(base.keys)))],
        file_nodes - len(base.keys),
    )
    counts, mesh = [file_nodes], base
    while len(chain) <= refinements:
        if stored is not None:
            enough = counts[-1] >= len(stored)
        else:
            enough = mesh.cell_count >= CELLS_PER_PART * parts
            enough |= len(mesh.keys) >= _NODES_PER_PART[mesh.dimension] * parts
            enough &= mesh.cell_count >= _FEWEST_CELLS and len(mesh.keys) > COARSEST_NODES
        if enough:
            break
        mesh, parentage = refined(mesh)
        chain.insert(0, replace(_above(chain[0], mesh, parentage), transfer=parentage.transfer()))
        counts.append(len(mesh.keys) + unused)
    if stored is not None:
        if counts[-1] != len(stored):
            raise InputError(
                f"the partition has {len(stored)} labels, but must have one for each node of the "
                f"mesh or of a refinement of it ({', '.join(map(str, counts))}, ...)"
            )
        labels = stored[public_numbers(mesh.keys, file_nodes)].astype(np.int32)
    elif parts > 1:
        sizes = _cells_at_nodes(mesh) if len(chain) <= refinements else None
        labels = partition(chain[0].graph.pattern(), parts, symmetric=True, sizes=sizes)
    else:
        return chain
    labelled = [replace(chain[0], labels=labels)]
    for level in chain[1:]:  # a coarse node goes with the fine node at its place
        transfer = labelled[-1].transfer
        assert transfer
        injected, parents = transfer.injection(transfer.nodes)
        labels = labels[injected[np.argsort(parents)]]
        if not _is_shared(level):
            labels = agglomerated(labels, len(labels), parts)
        labelled.append(replace(level, labels=labels))
    return labelled


def public_numbers(keys: Keys, file_nodes: int) -> Array:
    """Number all nodes as results do: the file's as it does, then the others by their keys."""
    numbers = keys.astype(np.int64)
    made = np.flatnonzero(keys >= file_nodes)
    numbers[made[np.argsort(keys[made])]] = file_nodes + np.arange(len(made))
    return numbers


@dataclass(frozen=True)
class Distribution:
    """How subdomains go to ranks, and how many rings of cells a rank keeps around its nodes."""

    team: Team
    parts: int
    rings: int
    # The surfaces in contact. A rank keeps what its own nodes can touch, and a margin around that.
    paired: tuple[PairedNames, ...] = ()
    margin: float = math.inf

    @property
    def paired_names(self) -> tuple[str, ...]:
        """The groups that may touch each other."""
        return tuple(name for pair in self.paired for side in pair for name in side)

    @property
    def _ranks(self) -> int:
        return self.team.size

    def _owners(self, labels: Array | None) -> Array:
        assert labels is not None
        return rank_of_subdomain(labels, self.parts, self._ranks)

    def _are_of(self, labels: Array, ranks: range) -> Mask:
        """Mark the labels of some ranks' subdomains, which are consecutive."""
        first, end = (-(-rank * self.parts // self._ranks) for rank in (ranks.start, ranks.stop))
        return (first <= labels) & (labels < end)

    def _piece(
        self, level: MeshLevel, ranks: range, needed: Array | None = None, *, spoil: bool = False
    ) -> tuple[MeshLevel, Array]:
        """Cut out some ranks' own nodes, and ghosts that include the needed; say which they are.

        With `spoil`, the level is of no further use, and lends its memory if most of it is kept.
        """
        mesh = level.shape
        assert isinstance(mesh, Mesh)
        assert level.labels is not None
        own = self._are_of(level.labels, ranks)
        reached = own.copy()
        if needed is not None:
            reached[needed] = True
        elif self.paired:
            near, pairs = own.copy(), [Pair.of(mesh, names) for names in self.paired]
            _cells_near(mesh, own, near, 1)
            reached |= partner_nodes(pairs, mesh, near, self.margin)
        kept = _cells_near(mesh, own, reached, self.rings if needed is None else 1)
        nodes = whole_slices_first(own, np.flatnonzero(reached & ~own))
        in_place = spoil and len(nodes) > _MOSTLY * len(mesh.keys)
        piece = mesh.on_nodes(nodes, kept, in_place=in_place)
        transfer = level.transfer and Transfer.of_rows(*level.transfer.plain_rows(nodes))
        numbers = None if level.numbers is None else level.numbers[nodes]
        labels = taken(level.labels, nodes, in_place=in_place)
        return MeshLevel(
            piece.keys, piece, transfer, labels, False, numbers, level.inherited
        ), nodes

    def _share_of(self, chain: list[MeshLevel], ranks: range) -> list[MeshLevel]:
        pieces = [self._piece(chain[0], ranks)[0]]
        for level in chain[1:]:
            if _is_shared(level):
                break
            transfer = pieces[-1].transfer
            assert transfer
            starts, parents, shares = transfer.plain_rows(np.arange(transfer.nodes))
            piece, nodes = self._piece(level, ranks, parents)
            parents = as_index(renumbering(nodes, len(level.keys))[parents])
            pieces[-1] = replace(pieces[-1], transfer=Transfer.of_rows(starts, parents, shares))
            pieces.append(piece)
        return pieces + chain[len(pieces) :]

    def own_share(self, chain: list[MeshLevel]) -> list[MeshLevel]:
        """Cut this rank's piece from levels that hold at least that much."""
        return self._share_of(chain, range(self.team.rank, self.team.rank + 1))

    def _lined_up(self, chain: list[MeshLevel], refinements: int) -> list[MeshLevel]:
        """Regroup the finest level's cells, if it is a refined one that will be refined further."""
        meshes = [level.shape for level in chain if isinstance(level.shape, Mesh)]
        if not 1 < len(meshes) <= refinements:
            return chain
        shape = _regrouped(meshes[0], meshes[-1], self._owners(chain[0].labels))
        return [replace(chain[0], shape=shape), *chain[1:]]

    def dealt(self, chain: list[MeshLevel], refinements: int) -> list[MeshLevel]:
        """Return this rank's share of rank 0's whole levels. This is collective.

        If they are all small, and finer ones will follow, the share is the whole of them.
        """
        if self.team.size == 1:
            return chain

        def share_of(levels: list[MeshLevel], ranks: range) -> list[MeshLevel]:
            stays_whole = len(levels) <= refinements and _is_shared(levels[0])
            return levels if stays_whole else self._share_of(levels, ranks)

        return self.team.deal(self._lined_up(chain, refinements), share_of)

    def subdomains_shares(
        self, chain: list[MeshLevel], refinements: int
    ) -> Iterator[list[MeshLevel]]:
        """On one rank, yield the share that each subdomain would get on a rank of its own."""
        each = _RankForEach(self.team, self.parts, self.rings, self.paired, self.margin)

        def halved(levels: list[MeshLevel], parts: range) -> Iterator[list[MeshLevel]]:
            if len(parts) == 1:
                yield levels
                return
            for half in parts[: len(parts) // 2], parts[len(parts) // 2 :]:
                yield from halved(each._share_of(levels, half), half)

        return halved(
            each._lined_up(chain, refinements) if self.parts > 1 else chain, range(self.parts)
        )

    def refined(self, levels: list[MeshLevel], refinements: int) -> list[MeshLevel]:
        """Refine this rank's levels until there are `refinements` above the file's."""
        mine = list(levels)
        while len(mine) <= refinements:
            assert isinstance(mine[0].shape, Mesh)
            mine.insert(0, self._kept_of(mine[0], *refined(mine[0].shape)))
        return mine

    def point_graph(self, base: MeshLevel) -> PointGraph:
        """Return the file's mesh as aggregation takes it."""
        assert isinstance(base.shape, Mesh)
        assert base.numbers is not None
        names = self.parts * base.numbers + (0 if base.labels is None else base.labels)
        team, points = Team() if base.whole else self.team, np.ascontiguousarray(base.shape.points)
        return PointGraph(names, points, base.graph.pattern(), self.parts, team)

    def with_coarse_levels(
        self, levels: list[MeshLevel], block: int, aggregates: Aggregates | None = None
    ) -> list[MeshLevel]:
        """Add levels below the file's mesh, down to one that every rank can hold and factorise."""
        *levels, last = levels
        fine = self.point_graph(last)
        known = aggregates.of_nodes(last.keys[: fine.layout.owned]) if aggregates else None
        for transfer, coarse in coarser_levels(fine, COARSEST_NODES, block, known):
            levels.append(replace(last, transfer=transfer))
            graph, whole = Graph.of(coarse.pattern), coarse.team.size == 1
            last = MeshLevel(coarse.layout.keys, graph, None, coarse.labels, whole)
        return [*levels, last]

    def order_elevated(self, level: MeshLevel, *, serendipity: bool) -> MeshLevel:
        """Return the quadratic level on a rank's cells."""
        assert isinstance(level.shape, Mesh)
        return self._kept_of(level, *order_elevated(level.shape, serendipity=serendipity))

    def _kept_of(self, level: MeshLevel, mesh: Mesh, parentage: Parentage) -> MeshLevel:
        finer, rank = _above(level, mesh, parentage), self.team.rank
        if finer.whole and self.team.size == 1:
            return replace(finer, transfer=parentage.transfer())
        piece, nodes = self._piece(finer, range(rank, rank + 1), spoil=True)
        return replace(piece, transfer=parentage.transfer(nodes))

    def layout(self, level: MeshLevel, block: int) -> Layout:
        """Connect a level with the other ranks' pieces of it. This is collective."""
        if level.whole:
            return Layout(level.keys, block)
        assert level.labels is not None
        rank, owners = self.team.rank, np.empty(len(level.keys), np.int32)
        owned = np.count_nonzero(self._are_of(level.labels, range(rank, rank + 1)))
        owners[:owned], owners[owned:] = rank, self._owners(level.labels[owned:])
        return Layout(level.keys, block, self.team, owners)

    def grid(self, level: MeshLevel, block: int) -> Grid:
        """Return a level as the solver takes it. This is collective."""
        layout, rings = self.layout(level, block), self.rings if level.inherited else 1
        grid = Grid(layout, level.graph, level.transfer, rings=rings)
        return replace(grid, labels=level.labels, subdomains=self.parts)


class _RankForEach(Distribution):
    """The distribution in which each subdomain has a rank of its own."""

    @property
    def _ranks(self) -> int:
        return self.parts
