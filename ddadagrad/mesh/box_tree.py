"""A bounding volume hierarchy: find the boxes that a line, a beam or another box meets."""

import math

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.jit import inlined, kernel
from ddadagrad.mesh.clusters import morton_codes

# Boxes are widened by this share of the tree's extent, so that round-off loses no contact.
_SLACK = 1e-9


@inlined
def _meets(box: Array, beam: Array) -> bool:
    """Say whether a box that sweeps along a line meets another, by Kay and Kajiya's slabs."""
    first, last = -math.inf, math.inf
    for axis in range(box.shape[1]):
        near, far = box[0, axis] - beam[1, axis], box[1, axis] - beam[0, axis]
        direction = beam[2, axis]
        if near > far or (direction == 0 and (near > 0 or far < 0)):
            return False
        if direction != 0:
            first = max(first, min(near / direction, far / direction))
            last = min(last, max(near / direction, far / direction))
    return first <= last


@kernel
def _list_meetings(boxes: Array, beams: Array, found: Array) -> int:
    """Write pairs of a beam and a leaf while there is room, and count them all."""
    leaves, count = len(boxes) // 2, 0
    for beam in range(len(beams)):
        node = 1
        while node:
            if _meets(boxes[node], beams[beam]):
                if node < leaves:
                    node *= 2
                    continue
                if count < len(found):
                    found[count, 0], found[count, 1] = beam, node - leaves
                count += 1
            # Climb out of the subtrees that are done, and go to the next one on the right.
            while node % 2:
                node //= 2
            if node:
                node += 1
    return count


def boxes_around(points: Array) -> Array:
    """Return the lowest and the highest corner of each set in an array of sets of points."""
    return np.stack([points.min(axis=1), points.max(axis=1)], axis=1)


class BoxTree:
    """A complete binary tree over boxes, which lie along a space-filling curve.

    Boxes have the shape (count, 2, dimension). Node k has the children 2k and 2k + 1.
    """

    def __init__(self, boxes: Array) -> None:
        leaves = 1 << max(len(boxes) - 1, 0).bit_length()
        self._boxes = tree = np.empty((2 * leaves, 2, boxes.shape[2]))
        tree[:, 0], tree[:, 1] = math.inf, -math.inf
        self._order = np.empty(0, int)
        if len(boxes):
            low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
            self._order = np.argsort(morton_codes(boxes.mean(axis=1), low, high))
            slack = _SLACK * (high - low).max() * np.array([[-1], [1]])
            tree[leaves : leaves + len(boxes)] = boxes[self._order] + slack
        while leaves > 1:
            left, right = tree[leaves : 2 * leaves : 2], tree[leaves + 1 : 2 * leaves : 2]
            leaves //= 2
            np.minimum(left[:, 0], right[:, 0], out=tree[leaves : 2 * leaves, 0])
            np.maximum(left[:, 1], right[:, 1], out=tree[leaves : 2 * leaves, 1])

    @property
    def whole(self) -> Array:
        """The box around all, which is inside out if there are none."""
        return self._boxes[1]

    def meetings(self, boxes: Array, directions: Array | None = None) -> tuple[Array, Array]:
        """List which of some boxes meet which of the tree's, in pairs, by the first.

        With `directions`, each box sweeps along the whole line in its own.
        """
        beams = np.zeros((len(boxes), 3, boxes.shape[2]))
        beams[:, :2] = boxes
        if directions is not None:
            beams[:, 2] = directions
        found = np.empty((32 * len(boxes), 2), np.int64)
        if (count := _list_meetings(self._boxes, beams, found)) > len(found):
            _list_meetings(self._boxes, beams, found := np.empty((count, 2), np.int64))
        return found[:count, 0], self._order[found[:count, 1]]
