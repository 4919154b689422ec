"""The parents of a refined mesh's nodes, and what the nodes inherit from them."""

from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, allocate, as_index, scramble
from ddadagrad.jit import kernel
from ddadagrad.simd.access import SCATTERED
from ddadagrad.simd.bundles import packed, slice_count
from ddadagrad.simd.lanes import LANES
from ddadagrad.sparse.block_kernels import Rows
from ddadagrad.sparse.transfer import Transfer

# Set in the key of every node that refinement made.
MADE = np.uint64(2**63)


@kernel
def _inherit(
    parents: Index, counts: Array, keys: Keys, mixed: Keys, axes: Array, out: tuple[Keys, Array]
) -> None:
    for node in range(len(counts)):
        total, share = np.uint64(0), 1.0 / counts[node]
        for k in range(counts[node]):
            total += mixed[parents[node, k]]
        out[0][node] = keys[parents[node, 0]] if counts[node] == 1 else total | MADE
        for axis in range(len(axes)):
            place = 0.0
            for k in range(counts[node]):
                place += share * axes[axis, parents[node, k]]
            out[1][axis, node] = place


@kernel
def _extreme(parents: Index, counts: Array, labels: Array, highest: bool, out: Array) -> None:
    for node in range(len(counts)):
        low = high = labels[parents[node, 0]]
        for k in range(1, counts[node]):
            label = labels[parents[node, k]]
            low, high = min(low, label), max(high, label)
        out[node] = high if highest else low


@kernel
def _average(parents: Index, counts: Array, nodes: Index, out: Rows, spelled: Index) -> int:
    (starts, heads, shares), bundle, used = out, 0, 0
    for s in range(len(starts) - 1):
        rows, width = nodes[LANES * s : LANES * s + LANES], 0
        for row in rows:
            width = max(width, counts[row])
        for k in range(width):
            breaks = False
            for lane in range(LANES):
                row = rows[np.uint64(min(lane, len(rows) - 1))]
                real = (k < counts[row]) & (lane < len(rows))
                parent = spelled[np.uint64(used + lane)] = parents[row, np.uint64(k * real)]
                shares[np.uint64(bundle * LANES + lane)] = np.float32(real) / np.float32(
                    counts[row]
                )
                breaks |= parent != spelled[np.uint64(used)] + lane
            heads[bundle] = SCATTERED + used if breaks else spelled[np.uint64(used)]
            bundle, used = bundle + 1, used + LANES * breaks
        starts[s + 1] = bundle
    return used


class Parentage(NamedTuple):
    """Each node is the mean of the first `counts` of its row of `parents`."""

    parents: Index
    counts: Array

    def keys_and_axes(self, keys: Keys, axes: Array) -> tuple[Keys, Array]:
        """Return the nodes' keys and coordinates, from their parents'."""
        nodes = len(self.counts)
        out = allocate(nodes, np.uint64), allocate(len(axes) * nodes).reshape(len(axes), nodes)
        _inherit(*self, keys, scramble(keys), axes, out)
        return out

    def labels(self, labels: Array, *, highest: bool = False) -> Array:
        """Give each node the lowest of its parents' labels, or else the highest."""
        out = allocate(len(self.counts), np.int32)
        _extreme(*self, labels, highest, out)
        return out

    def transfer(self, nodes: Array | None = None) -> Transfer:
        """Return the transfer to some of the nodes, or to all."""
        rows = np.arange(len(self.counts), dtype=np.uint32) if nodes is None else as_index(nodes)
        starts = np.zeros(slice_count(len(rows)) + 1, np.uint32)
        most = len(starts) * self.parents.shape[1]
        heads, spelled = allocate(most, np.uint32), allocate(LANES * most, np.uint32)
        shares = allocate(LANES * most, np.float32)  # which holds powers of two exactly
        used = _average(*self, rows, (starts, heads, shares), spelled)
        count = int(starts[-1])
        return Transfer(
            starts, packed(heads[:count], spelled[:used]), shares[: LANES * count], len(rows)
        )
