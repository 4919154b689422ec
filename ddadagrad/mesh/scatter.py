"""Check, partition, order and cut a large mesh on all ranks at once, where rank 0 has only read it.

Rank 0 hands out the file's cells and points in blocks, as they lie. The ranks label the nodes, send
each cell to where it belongs, and then check and order their own pieces.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, as_index
from ddadagrad.errors import InputError
from ddadagrad.mesh import clusters, prepare
from ddadagrad.mesh.blocks import RowRequest, block_of
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.curves import KeyedRows, middles_of
from ddadagrad.mesh.distribute import Distribution, MeshLevel
from ddadagrad.mesh.groups import EXTERIOR, REGION, facets_of, named_group, region_members
from ddadagrad.mesh.mesh import Cells, Mesh, cells_among
from ddadagrad.mesh.numbering import Numbering
from ddadagrad.mesh.raw import RawMesh
from ddadagrad.mesh.rings import Rings, Tables
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team

_CELLS, _CURVED = "cells", "curved"


class _Share(NamedTuple):
    """One rank's blocks of the file, and what all ranks get."""

    points: Array
    labels: Array | None
    # For each table, the number of its first cell, and its cells' nodes.
    cells: dict[tuple[str, ...], tuple[int, Array]]
    node_count: int
    # The named boundaries, with the file's node numbers.
    boundaries: dict[str, Cells]


def _shares(raw: RawMesh, names: Sequence[str], stored: Array | None, ranks: int) -> list[_Share]:
    """Cut the file into a share for each rank. A table's key is its role and its kind of cell."""
    cells, in_use = prepare.solid_cells(raw)
    tables: Tables = {(_CELLS, kind): block for kind, block in cells.items()}
    tables |= {(_CURVED, kind): block for kind, block in raw.quadratic.items()}
    boundaries = {}
    for name in names:
        if name.startswith(REGION):
            members = region_members(raw, name.removeprefix(REGION), cells)
            tables |= {(name, kind): block for kind, block in members.items()}
        elif name != EXTERIOR:
            boundaries[name] = named_group(raw, name, cells, in_use)
    shares = []
    for rank in range(ranks):
        rows = {key: block_of(rank, len(table), ranks) for key, table in tables.items()}
        blocks = {key: (at.start, as_index(tables[key][at])) for key, at in rows.items()}
        nodes = block_of(rank, len(raw.points), ranks)
        labels = None if stored is None else stored[nodes].astype(np.int32)
        shares.append(_Share(raw.points[nodes], labels, blocks, len(raw.points), boundaries))
    return shares


class _Scattering:
    """The state of one rank. All ranks call each method, and raise any InputError together."""

    def __init__(self, share: _Share, dimension: int, distribution: Distribution) -> None:
        self._share, self._distribution, self._team = share, distribution, distribution.team
        self._corners = {key: len(KINDS[key[1]].corners) for key in share.cells}
        # The file's numbers of the corners in this rank's block of cells.
        corners = Numbering()
        self._cells = {
            key: corners.numbers(cells[:, : self._corners[key]])
            for key, (_, cells) in share.cells.items()
        }
        self._corner_nodes, self._request = corners.names, self._asking_for(corners.names)
        used = np.zeros(len(share.points), bool)
        used[self._request.asked] = True
        self._used = np.flatnonzero(used)
        self._low, self._high = self._bounding_box(share.points[self._used], dimension)

    def _asking_for(self, nodes: Array) -> RowRequest:
        return RowRequest(nodes, self._share.node_count, self._team)

    def _bounding_box(self, points: Array, dimension: int) -> tuple[Array, Array]:
        if self._team.sum(not np.isfinite(points).all())[0] or points.shape[1] < dimension:
            raise InputError("the mesh has unusable coordinates")
        ends = np.array([points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)])
        high, low = self._team.reduce(ends, np.maximum) * [[1], [-1]]
        prepare.require_flat(high - low, dimension)
        self._height = float(low[2]) if len(low) > dimension else 0.0
        return low[:dimension], high[:dimension]

    def _codes(self, points: Array) -> Array:
        return clusters.morton_codes(points[:, : len(self._low)], self._low, self._high)

    def labels(self, cell_count: int) -> tuple[Array, Array]:
        """Return the parts of this rank's block of nodes, and of the corners of its cells."""
        share, team, parts = self._share, self._team, self._distribution.parts
        if share.labels is not None:
            return share.labels, self._request.fetch(share.labels)
        nodes = block_of(team.rank, share.node_count, team.size).start + self._used
        codes, of_block = (
            self._codes(share.points[self._used]),
            np.zeros(len(share.points), np.int32),
        )
        found, count = clusters.clusters_of(nodes, codes, clusters.cluster_count(parts), team)
        of_block[self._used] = found
        of_corners, stride = self._request.fetch(of_block), clusters.cell_stride(cell_count, count)
        sample = [
            of_corners[cells[-share.cells[key][0] % stride :: stride]]
            for key, cells in self._cells.items()
            if key[0] == _CELLS
        ]
        labels = clusters.partition_clusters(
            sample, np.bincount(found, minlength=count), parts, team
        )
        return labels[of_block], labels[of_corners]

    def rings(self, of_block: Array, of_corners: Array) -> Rings:
        """Gather the cells around this rank's own nodes, and around those that they may touch."""
        share, distribution, parts = self._share, self._distribution, self._distribution.parts
        names, tables = self._corner_nodes * parts + of_corners, {}
        for key, (first, cells) in share.cells.items():
            numbers = first + np.arange(len(cells))[:, None]
            middles = cells[:, self._corners[key] :]
            tables[key] = np.hstack([numbers, names[self._cells[key]], middles])
        rings = Rings(tables, self._corners, parts, self._team)
        if distribution.paired:
            paired = [
                share.boundaries[name]["vertex"].ravel() for name in distribution.paired_names
            ]
            nodes = np.unique(np.concatenate(paired)).astype(np.int64)
            rings.grow(nodes * parts + self._asking_for(nodes).fetch(of_block))
        for _ in range(distribution.rings - 1):
            rings.grow()
        return rings

    def piece(self, rings: Rings, kept: Sequence[str]) -> tuple[Mesh, Array, KeyedRows | None]:
        """Return the cells as a checked and ordered mesh; its labels; and its middles' numbers."""
        team, tables = self._team, rings.cells()
        numbers, labels = np.divmod(rings.nodes.names, self._distribution.parts)
        local = {
            k: as_index(rings.nodes.numbers(t[:, : self._corners[k]])) for k, t in tables.items()
        }
        points = self._asking_for(numbers).fetch(self._share.points)[:, : len(self._low)]
        with team.together():
            cells = {kind: block for (what, kind), block in local.items() if what == _CELLS}
            mesh = prepare.checked(points, numbers.astype(np.uint64), cells, self._height)
        affine, spacing = team.reduce(np.array([mesh.affine, mesh.spacing]), np.minimum).tolist()
        mesh = replace(mesh, fold=max(team.allgather(mesh.fold)))
        groups = {name: self._group(name, mesh, local, rings) for name in kept}
        nodes = prepare.by_first_use(mesh.cells, len(numbers))
        mesh = replace(mesh, groups=groups, affine=bool(affine), spacing=spacing).renumbered(nodes)
        curved = {kind: table for (what, kind), table in tables.items() if what == _CURVED}
        if not curved:
            return mesh, labels[nodes], None
        mesh, middles = self._curved(mesh, curved)
        return mesh, labels[nodes], middles

    def _group(self, name: str, mesh: Mesh, local: Tables, rings: Rings) -> Cells:
        if name.startswith(REGION):
            return {kind: cells for (what, kind), cells in local.items() if what == name}
        if name == EXTERIOR:
            # Where the piece was cut, a facet with one cell may have another on another rank.
            kind, facets, counts = facets_of(mesh.cells)
            return {kind: as_index(facets[(counts == 1) & rings.complete[facets].any(axis=1)])}
        known, group = Numbering(), {}
        known.numbers(mesh.keys)
        for kind, members in self._share.boundaries[name].items():
            numbered = known.numbers(members)
            places = np.arange(len(known.names))
            group[kind] = cells_among(numbered, np.where(places < len(mesh.keys), places, -1))[0]
        return group

    def _curved(self, mesh: Mesh, tables: dict[str, Array]) -> tuple[Mesh, KeyedRows]:
        """Give the mesh the shape of its second-order cells, and return their middles' numbers."""
        nodes, cells = Numbering(), {}
        for kind, table in tables.items():
            corners = len(KINDS[kind].corners)
            in_file = np.hstack(
                [table[:, :corners] // self._distribution.parts, table[:, corners:]]
            )
            cells[kind] = nodes.numbers(in_file)
        points = self._asking_for(nodes.names).fetch(self._share.points)[:, : mesh.dimension]
        with self._team.together():
            middles, offsets, fold = middles_of(points, cells, nodes.names)
        mesh = replace(mesh, fold=mesh.fold or max(self._team.allgather(fold)))
        if self._team.sum(len(offsets.keys))[0]:
            mesh = replace(mesh, offsets=offsets, affine=False)
        return mesh, middles

    def numbers(self, level: MeshLevel, layout: Layout) -> Array:
        """Number the nodes through the whole mesh: by part, and within one along the curve."""
        assert isinstance(level.shape, Mesh)
        assert level.labels is not None
        own, numbers = slice(layout.owned), np.empty(layout.size, np.int64)
        order = np.lexsort(
            (level.keys[own], self._codes(level.shape.points[own]), level.labels[own])
        )
        first = self._team.sum_before(layout.owned)
        numbers[order] = first + np.arange(layout.owned)
        layout.update_ghosts(numbers)
        return numbers


def scattered(
    raw: RawMesh | None,
    names: Sequence[str],
    stored: Array | None,
    counts: dict[str, int],
    distribution: Distribution,
) -> tuple[MeshLevel, KeyedRows | None]:
    """Return this rank's piece with the named groups, and the file's numbers of its middle nodes.

    Rank 0 gives the `raw` mesh, and any `stored` label for each of its nodes. All ranks give the
    `counts` of its cells. An InputError's message may describe one rank's piece alone.
    """
    team: Team = distribution.team
    shares = team.on_root(lambda: _shares(raw, names, stored, team.size) if raw else [])
    dimension = KINDS[next(iter(counts))].dimension
    scattering = _Scattering(team.scatter(shares), dimension, distribution)
    del shares
    rings = scattering.rings(*scattering.labels(sum(counts.values())))
    mesh, labels, middles = scattering.piece(rings, names)
    held = MeshLevel(mesh.keys, mesh, None, labels.astype(np.int32), whole=False)
    (level,) = distribution.own_share([held])
    return replace(level, numbers=scattering.numbers(level, distribution.layout(level, 1))), middles
