"""The deformed outer surface of a mesh, and how far its points are inside or clear of material.

Nothing here comes from the package, so that it can judge the package's contact. Curved facets are
cut into flat pieces: segments in 2D, and triangles in 3D.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import chain, pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree


def _table(text: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in text.split()]


# A cell's faces in Abaqus's order, each turned so that its normal points outwards.
FACES = {
    "triangle": _table("01 12 20"),
    "quad": _table("01 12 23 30"),
    "tetra": _table("021 013 123 203"),
    "hexahedron": _table("0321 4567 0154 1265 2376 3047"),
}
# The edges on which a second-order cell has its middle nodes, in their order.
EDGES = {
    "triangle": FACES["triangle"],
    "quad": FACES["quad"],
    "tetra": _table("01 12 02 03 13 23"),
    "hexahedron": _table("01 12 23 30 45 56 67 74 04 15 26 37"),
}
# The corners that span a cell from its first one.
_SPANS = {"triangle": [1, 2], "quad": [1, 3], "tetra": [1, 2, 3], "hexahedron": [1, 3, 4]}
# By a facet's number of corners: where they lie, and the monomials of first and of second order.
_REFERENCE = {
    2: (_table("0 1"), _table("0 1"), _table("2")),
    3: (_table("00 10 01"), _table("00 10 01"), _table("20 11 02")),
    4: (_table("00 10 11 01"), _table("00 10 01 11"), _table("20 02 21 12")),
}
# The direction of the rays that count layers of material. No mesh is likely to line up with it.
_RAY = np.array([0.3719, 0.8147, 0.4451])
# A sample near a piece's corner is this share of the way to the centre, and so on no other piece.
_INSET = 0.01
# Two pieces of one body may meet if the cosine between their normals is below this. It includes
# right angles, as where the end of a strip sinks into the strip's side.
_MAY_MEET = 0.3
# Added to a divisor, since a wrong result may have crushed a facet to a point.
_TINY = 1e-150

# Given the numbers of samples and of pieces, and each sample's height over its piece, this says
# which of those pairs count.
Filter = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply vectors along their last axis."""
    return (first * second).sum(axis=-1)


def shape_of(kind: str) -> str:
    """Return a kind of cell without its number of nodes."""
    return kind.rstrip("0123456789")


def face_nodes(kind: str) -> np.ndarray:
    """Return each face's places in a cell: corners, then middles. A face's centre is left out."""
    shape = shape_of(kind)
    if kind == shape:
        return np.array(FACES[shape])
    first = np.max(FACES[shape]) + 1
    middle = {frozenset(edge): first + k for k, edge in enumerate(EDGES[shape])}
    rims = [[face] if len(face) == 2 else pairwise([*face, face[0]]) for face in FACES[shape]]
    middles = [[middle[frozenset(edge)] for edge in rim] for rim in rims]
    return np.hstack([FACES[shape], middles])


def _pieces_of_facet(corners: int, cuts: int) -> np.ndarray:
    """Return the reference coordinates of the flat pieces' corners."""
    if corners == 2:
        return np.array([[[i], [i + 1]] for i in range(cuts)]) / cuts
    halves = np.array([_table("00 10 01"), _table("10 11 01")])
    pieces = np.concatenate([halves + place for place in np.ndindex(cuts, cuts)]) / cuts
    return pieces if corners == 4 else pieces[pieces.mean(axis=1).sum(axis=1) < 1]


def _shape_functions(corners: int, order: int, places: np.ndarray) -> np.ndarray:
    nodes, powers, more = map(np.array, _REFERENCE[corners])
    if order == 2:
        middles = (nodes + np.roll(nodes, -1, axis=0))[: len(more)] / 2
        nodes, powers = np.vstack([nodes, middles]), np.vstack([powers, more])
    at_nodes, at_places = ((x[..., None, :] ** powers).prod(axis=-1) for x in (nodes, places))
    return at_places @ np.linalg.inv(at_nodes)


def within(centres: np.ndarray, radii: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the numbers of a ball and of a point, for each point in each ball."""
    found = KDTree(points).query_ball_point(centres, radii)
    balls = np.repeat(np.arange(len(centres)), [len(members) for members in found])
    return balls, np.fromiter(chain.from_iterable(found), int, len(balls))


def _weights(points: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of each point's projection on its piece."""
    spans = pieces[:, 1:] - pieces[:, :1]
    gram = spans @ spans.transpose(0, 2, 1)
    # A piece that is seen edge on has no area, and its singular matrix must not raise.
    shift = 1e-14 * np.trace(gram, axis1=1, axis2=2) + _TINY
    gram += shift[:, None, None] * np.eye(spans.shape[1])
    rest = np.linalg.solve(gram, spans @ (points - pieces[:, 0])[..., None])[..., 0]
    return np.column_stack([1 - rest.sum(axis=1), rest])


def _distances(points: np.ndarray, pieces: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return each point's distance from its piece, whose plane it is `heights` above."""
    edges, offsets = np.roll(pieces, -1, axis=1) - pieces, points[:, None] - pieces
    along = (dot(offsets, edges) / (dot(edges, edges) + _TINY)).clip(0, 1)
    to_rim = np.linalg.norm(offsets - along[..., None] * edges, axis=2).min(axis=1)
    return np.where(_weights(points, pieces).min(axis=1) >= 0, abs(heights), to_rim)


class Skin:
    """The outer facets of displaced cells.

    Attributes:
        body_of_node: the connected part of the mesh that each node is in.
        facets: (facets, nodes) their nodes; `sizes` has their longest edges.
        pieces: (pieces, dimension, dimension) the flat pieces' corners, with their `facet_of`,
            `body_of`, outward unit `normals` and `areas`.
        samples: points at the centre and near the corners of each piece, with their `piece_of`.
    """

    def __init__(
        self, points: np.ndarray, cells: dict[str, np.ndarray], displacement: np.ndarray | float = 0
    ) -> None:
        dimension, kind = points.shape[1], next(iter(cells))
        corners, self.order = len(FACES[shape_of(kind)][0]), 1 + (kind != shape_of(kind))
        faces, signs, links = [], [], []
        for kind, block in cells.items():
            spans = points[block[:, _SPANS[shape_of(kind)]]] - points[block[:, :1]]
            faces.append(np.concatenate(block[:, face_nodes(kind)]))
            signs.append(np.repeat(np.sign(np.linalg.det(spans)), len(face_nodes(kind))))
            links.append([np.repeat(block[:, 0], block.shape[1]), block.ravel()])
        faces, signs, links = np.vstack(faces), np.hstack(signs), np.hstack(links)
        graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (len(points),) * 2)
        self.body_of_node = connected_components(graph, directed=False)[1]
        keys = np.sort(faces[:, :corners])
        _, firsts, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
        outer, self.points = firsts[counts == 1], points + displacement
        self.facets = faces[outer]
        rims = self.points[self.facets[:, :corners]]
        self.sizes = np.linalg.norm(rims - np.roll(rims, 1, axis=1), axis=2).max(axis=1)

        cuts = {2: (2, 8), 3: (1, 3), 4: (2, 3)}[corners][self.order - 1]
        shapes = _shape_functions(corners, self.order, _pieces_of_facet(corners, cuts))
        self.pieces = np.concatenate(shapes @ self.points[self.facets][:, None])
        self.facet_of = np.repeat(np.arange(len(outer)), len(shapes))
        self.body_of = self.body_of_node[self.facets[self.facet_of, 0]]
        spans = self.pieces[:, 1:] - self.pieces[:, :1]
        if dimension == 2:
            vectors = spans[:, 0, ::-1] * [1, -1]
        else:
            vectors = np.cross(spans[:, 0], spans[:, 1]) / 2
        self.areas = np.linalg.norm(vectors, axis=1) + _TINY
        self.normals = vectors * (signs[outer][self.facet_of] / self.areas)[:, None]
        self.centres = self.pieces.mean(axis=1)
        self.radii = np.linalg.norm(self.pieces - self.centres[:, None], axis=2).max(axis=1)
        inset = self.pieces + _INSET * (self.centres[:, None] - self.pieces)
        self.samples = np.concatenate(np.concatenate([self.centres[:, None], inset], axis=1))
        self.piece_of = np.repeat(np.arange(len(self.pieces)), dimension + 1)
        self.extent = np.ptp(self.samples, axis=0).max()

    def on(self, nodes: np.ndarray) -> np.ndarray:
        """Say of each piece whether its facet has only these nodes."""
        return np.isin(self.facets, nodes).all(axis=1)[self.facet_of]

    @cached_property
    def _inside(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether each sample is inside another body, and whether inside a fold of its own.

        A ray from such a point leaves that material more often than it enters.
        """
        ray = _RAY[: self.points.shape[1]]
        across = np.linalg.svd(ray[None])[2][1:].T
        pieces, samples = within(self.centres @ across, self.radii, self.samples @ across)
        slopes = self.normals @ ray
        heights = dot(self.samples[samples] - self.centres[pieces], self.normals[pieces])
        ahead = (heights * slopes[pieces] < 0) & (pieces != self.piece_of[samples])
        pieces, samples = pieces[ahead], samples[ahead]
        hit = _weights(self.samples[samples] @ across, self.pieces[pieces] @ across).min(axis=1) > 0
        own = self.body_of[pieces] == self.body_of[self.piece_of[samples]]
        others, folds = (
            np.bincount(samples[chosen], np.sign(slopes[pieces[chosen]]), len(self.samples))
            for chosen in (hit & ~own, hit & own)
        )
        # A ray that starts into the sample's own body leaves that once more than it enters.
        return others > 0, folds > (slopes[self.piece_of] < 0)

    @cached_property
    def buried(self) -> np.ndarray:
        """The samples that are inside material."""
        return np.flatnonzero(np.logical_or(*self._inside))

    def nearest(
        self, samples: np.ndarray, counts: Filter, limit: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each sample's distance from the nearest piece that counts, and that piece.

        Beyond the limit, they are infinite and -1.
        """
        distances, partners = np.full(len(samples), np.inf), np.full(len(samples), -1)
        left, reach = np.arange(len(samples)), min(np.median(self.radii) / 16, limit)
        while len(left):
            pieces, found = within(self.centres, self.radii + reach, self.samples[samples[left]])
            found = left[found]
            points = self.samples[samples[found]]
            heights = dot(points - self.centres[pieces], self.normals[pieces])
            kept = np.flatnonzero((abs(heights) <= reach) & counts(samples[found], pieces, heights))
            lengths = _distances(points[kept], self.pieces[pieces[kept]], heights[kept])
            # Of several values for one place, the last is stored, so the shortest comes last.
            order = np.argsort(-lengths)[np.count_nonzero(lengths > reach) :]
            distances[found[kept[order]]] = lengths[order]
            partners[found[kept[order]]] = pieces[kept[order]]
            left = np.flatnonzero((partners < 0) & (reach < limit))
            reach = min(4 * reach, limit)
        return distances, partners

    def _foreign(self, samples: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """Say whether a piece is of another body than a sample, or else turned away from it."""
        own = self.piece_of[samples]
        turned = dot(self.normals[own], self.normals[pieces]) < _MAY_MEET
        return (self.body_of[own] != self.body_of[pieces]) | turned

    @cached_property
    def depths(self) -> tuple[np.ndarray, np.ndarray]:
        """How deep each buried sample is, and the piece through which it would best get out."""

        def is_behind(samples: np.ndarray, pieces: np.ndarray, heights: np.ndarray) -> np.ndarray:
            # A sheet inside another body does not get out of that through its own far face.
            other = self.body_of[self.piece_of[samples]] != self.body_of[pieces]
            way_out = self._foreign(samples, pieces) & (other == self._inside[0][samples])
            return way_out & (heights <= 1e-9 * self.extent)

        return self.nearest(self.buried, is_behind, 2 * self.extent)

    def clearances(self, samples: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """Return how far samples are from touching, which is 0 if buried, and what they face."""

        def is_before(samples: np.ndarray, pieces: np.ndarray, heights: np.ndarray) -> np.ndarray:
            return self._foreign(samples, pieces) & (heights >= -1e-9 * self.extent)

        distances, partners = np.zeros(len(self.samples)), np.full(len(self.samples), -1)
        clear = np.setdiff1d(samples, self.buried)
        distances[clear], partners[clear] = self.nearest(clear, is_before, limit)
        partners[self.buried] = self.depths[1]
        return distances[samples], partners[samples]

    def beyond(self, side: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the samples of one side that are behind another, how far, and behind which piece.

        Sides are masks of pieces. This finds a thin body that has gone right through its partner.
        """
        samples = np.flatnonzero(side[self.piece_of])
        distances, partners = self.nearest(samples, lambda _, k, __: other[k], 2 * self.extent)
        depths = dot(self.centres[partners] - self.samples[samples], self.normals[partners])
        # A sample that overhangs the other side's rim is further from it than from its plane.
        behind = depths > 0.99 * distances
        return samples[behind], depths[behind], partners[behind]
