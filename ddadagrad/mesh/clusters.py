"""Partition a large mesh by its clusters: METIS gets a graph that all ranks have coarsened.

A cluster is a stretch of Morton's space-filling curve, cut at the faces of boxes as large as can
be. The clusters and their graph depend on the mesh and the number of parts, but not on the ranks.
"""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask, scramble
from ddadagrad.jit import kernel
from ddadagrad.mesh.numbering import Numbering
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.partition import weighted_partition

# More clusters give parts smoother borders, and so fewer ghosts, but METIS more work on one rank.
_CLUSTERS_PER_PART, _FEWEST_CLUSTERS, _MOST_CLUSTERS = 600, 8000, 60_000
# Where the cap binds, a part still gets this many, which keeps the parts within a few percent.
_FEWEST_PER_PART = 40
# The curve is cut at every so-manyth node of a sample, which evens out the clusters' sizes.
_SAMPLES_PER_CLUSTER = 4
# A cluster's couplings are counted on about this many of its cells.
_CELLS_PER_CLUSTER = 60


@kernel
def _interleave(ticks: Array, bits: int, out: Array) -> None:
    for node in range(len(out)):
        code = 0
        for bit in range(bits - 1, -1, -1):
            for axis in range(ticks.shape[1]):
                code = 2 * code + (ticks[node, axis] >> bit & 1)
        out[node] = code


def morton_codes(points: Array, low: Array, high: Array) -> Array:
    """Return the points' places along the curve through a bounding box, in 60 bits."""
    bits, codes = 60 // points.shape[1], np.empty(len(points), np.int64)
    ticks = (points - low) * ((2**bits - 1) / ((high - low).max() or 1.0))
    _interleave(np.ascontiguousarray(ticks, np.int64), bits, codes)
    return codes


def cluster_count(parts: int) -> int:
    """Return about how many clusters a partition into so many parts is made from."""
    wanted = np.clip(_CLUSTERS_PER_PART * parts, _FEWEST_CLUSTERS, _MOST_CLUSTERS)
    return max(int(wanted), _FEWEST_PER_PART * parts)


def clusters_of(nodes: Array, codes: Array, wanted: int, team: Team) -> tuple[Array, int]:
    """Return the cluster of each of this rank's nodes, by its code, and the count of clusters."""
    (total,) = team.sum(len(nodes))
    share = min(_SAMPLES_PER_CLUSTER * wanted / total, 1.0)
    sampled: Mask = scramble(nodes.astype(np.uint64)) <= share * 2.0**64
    sample = np.sort(team.joined(codes[sampled]))
    marks = np.unique(sample[:: max(round(len(sample) / wanted), 1)])
    # Between two marks, the code with the most trailing zeros begins the largest box.
    dropped = np.frexp(marks[:-1] ^ marks[1:])[1] - 1
    cuts = np.unique(marks[1:] >> dropped << dropped)
    return np.searchsorted(cuts, codes, side="right").astype(np.int32), len(cuts) + 1


def cell_stride(cells: int, clusters: int) -> int:
    """Return n such that every n-th cell is enough to count the clusters' couplings."""
    return max(cells // (_CELLS_PER_CLUSTER * clusters), 1)


def partition_clusters(cells: list[Array], sizes: Array, parts: int, team: Team) -> Array:
    """Return each cluster's part, on all ranks.

    `cells` has this rank's sample of cells, as tables of their corners' clusters, and `sizes`
    its count of each cluster's nodes.
    """
    count, pairs = len(sizes), Numbering()
    ends = [np.stack([each, np.roll(each, 1, axis=1)]).reshape(2, -1) for each in cells]
    one, other = np.concatenate(ends, axis=1).astype(np.int64)
    crossing = one != other
    weights = np.bincount(pairs.numbers(one[crossing] * count + other[crossing]))
    sizes, gathered = team.reduce(sizes), team.gather((pairs.names, weights))
    if team.rank > 0:
        return team.broadcast(np.empty(0, np.int32))
    names, weights = map(np.concatenate, zip(*gathered, strict=True))
    edges = sparse.csr_array((weights, np.divmod(names, count)), (count, count))
    return team.broadcast(weighted_partition(edges + edges.T, sizes, parts))
