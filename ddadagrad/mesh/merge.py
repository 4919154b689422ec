"""Join the overlapping pieces of several subdomains, for the rank that has them all."""

from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Array, as_index
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.mesh.distribute import MeshLevel
from ddadagrad.mesh.groups import distinct
from ddadagrad.mesh.mesh import Cells, Mesh
from ddadagrad.mesh.numbering import Numbering
from ddadagrad.sparse.transfer import Transfer


def merged(pieces: list[list[MeshLevel]]) -> list[MeshLevel]:
    """Join lists of levels. The last level's transfer, if it has one, is from a whole level."""
    levels: list[MeshLevel] = []
    coarser: list[Array] | None = None
    for alike in reversed(list(zip(*pieces, strict=True))):
        level, coarser = _merged_level(list(alike), coarser)
        levels.insert(0, level)
    return levels


def _merged_level(
    pieces: list[MeshLevel], coarser: list[Array] | None
) -> tuple[MeshLevel, list[Array]]:
    """Return the level, and each piece's nodes' places in it. `coarser` has those of the next."""
    numbering = Numbering()
    places = [as_index(numbering.numbers(piece.keys.view(np.int64))) for piece in pieces]
    # Any one copy of each node will do, by its place among all the pieces' nodes in turn.
    copies = np.empty(len(numbering.names), np.int64)
    copies[np.concatenate(places)] = np.arange(sum(map(len, places)))

    def nodal(values: list[Array | None]) -> Array | None:
        given = [each for each in values if each is not None]
        return np.concatenate(given)[copies] if given else None

    def joined(groups: list[Cells]) -> Cells:
        pairs = list(zip(places, groups, strict=True))
        return {k: distinct(np.concatenate([at[g[k]] for at, g in pairs])) for k in groups[0]}

    meshes = [piece.shape for piece in pieces if isinstance(piece.shape, Mesh)]
    offsets = [(mesh.offsets.keys, mesh.offsets.rows) for mesh in meshes if mesh.offsets]
    mesh = replace(
        meshes[0],
        points=np.concatenate([mesh.points for mesh in meshes])[copies],
        keys=numbering.names.view(np.uint64),
        cells=joined([mesh.cells for mesh in meshes]),
        groups={name: joined([mesh.groups[name] for mesh in meshes]) for name in meshes[0].groups},
        offsets=KeyedRows.of(offsets) if offsets else None,
    )
    transfers = [piece.transfer for piece in pieces if piece.transfer]
    transfer = _merged_transfer(transfers, coarser, copies) if transfers else None
    labels, numbers = nodal([p.labels for p in pieces]), nodal([p.numbers for p in pieces])
    return MeshLevel(mesh.keys, mesh, transfer, labels, False, numbers), places


def _merged_transfer(
    transfers: list[Transfer], coarser: list[Array] | None, copies: Array
) -> Transfer:
    starts, parents, shares = zip(*(each.all_rows() for each in transfers), strict=True)
    if coarser:
        parents = tuple(places[each] for places, each in zip(coarser, parents, strict=True))
    ends = np.cumsum(np.concatenate([[0], *map(np.diff, starts)]))
    stacked = Transfer.of_rows(as_index(ends), np.concatenate(parents), np.concatenate(shares))
    return Transfer.of_rows(*stacked.plain_rows(copies))
