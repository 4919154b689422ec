"""Reference cells: their shape functions, quadrature, facets and uniform refinement."""

import math
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np

from ddadagrad.arrays import Array

Corners = tuple[int, ...]


@dataclass(frozen=True)
class CellKind:
    """A first-order cell, with corners numbered as in Gmsh and VTK.

    Refinement puts a node at the mean of each tuple in `new_points`; the first and last corner of
    a tuple are opposite, and so on inward. Each entry of `splits` is one way to join those nodes.
    """

    name: str
    corners: tuple[Corners, ...]
    new_points: tuple[Corners, ...]
    splits: tuple[tuple[Corners, ...], ...]
    facet_kind: str
    facets: tuple[Corners, ...]

    @property
    def dimension(self) -> int:
        """The number of reference coordinates."""
        return len(self.corners[0])

    @property
    def simplex(self) -> bool:
        """Whether shape functions have constant gradients."""
        return len(self.corners) == self.dimension + 1

    def shapes(self, at: Any) -> list[Any]:
        """Evaluate the shape functions, at numbers or at symbols."""
        if self.simplex:
            return [1.0 - sum(at), *at]
        return [
            math.prod(t if side else 1.0 - t for t, side in zip(at, corner, strict=True))
            for corner in self.corners
        ]

    def quadrature(self, points_per_axis: int) -> tuple[Array, Array]:
        """Return points and weights: Gauss's on a cube; on a simplex, of degree 1 or else 2."""
        d = self.dimension
        if not self.simplex:
            nodes, weights = np.polynomial.legendre.leggauss(points_per_axis)
            points = np.array(list(product((nodes + 1) / 2, repeat=d)))
            return points, np.prod(list(product(weights / 2, repeat=d)), axis=1)
        points = np.full((1, d), 1 / (d + 1))
        if points_per_axis > 1:
            points = points + (np.array(self.corners) - points) / math.sqrt(d + 2)
        return points, np.full(len(points), 1 / (math.factorial(d) * len(points)))


def _cube(
    name: str, corners: tuple[Corners, ...], facet_kind: str, facets: tuple[Corners, ...]
) -> CellKind:
    lattice = list(product((0, 1, 2), repeat=len(corners[0])))
    spans = {0: (0,), 1: (0, 1), 2: (1,)}
    new_points = tuple(
        tuple(corners.index(corner) for corner in product(*(spans[step] for step in place)))
        for place in lattice
    )
    children = tuple(
        tuple(lattice.index(tuple(np.add(origin, corner))) for corner in corners)
        for origin in corners
    )
    return CellKind(name, corners, new_points, (children,), facet_kind, facets)


def _simplex(
    name: str, dimension: int, splits: tuple[tuple[Corners, ...], ...], facet_kind: str
) -> CellKind:
    corners = tuple(map(tuple, np.eye(dimension + 1, dimension, -1, dtype=int).tolist()))
    numbers = range(dimension + 1)
    new_points = (*combinations(numbers, 1), *combinations(numbers, 2))
    facets = tuple(combinations(numbers, dimension))
    return CellKind(name, corners, new_points, splits, facet_kind, facets)


# A tetrahedron's inner octahedron is cut along one of these; the rest of a row runs around it.
TETRA_DIAGONALS = ((4, 9, 5, 6, 8, 7), (5, 8, 4, 7, 9, 6), (6, 7, 4, 5, 9, 8))
_TETRA_TIPS = ((0, 4, 5, 6), (4, 1, 7, 8), (5, 7, 2, 9), (6, 8, 9, 3))
_TETRA_SPLITS = tuple(
    _TETRA_TIPS + tuple((a, b, ring[turn - 1], ring[turn]) for turn in range(4))
    for a, b, *ring in TETRA_DIAGONALS
)
_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))
_BOX_FACES = ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7))

KINDS = {
    kind.name: kind
    for kind in (
        _simplex("vertex", 0, (((0,),),), ""),
        _simplex("line", 1, (((0, 2), (2, 1)),), "vertex"),
        _simplex("triangle", 2, (((0, 3, 4), (3, 1, 5), (5, 4, 3), (4, 5, 2)),), "line"),
        _simplex("tetra", 3, _TETRA_SPLITS, "triangle"),
        _cube("quad", _SQUARE, "line", ((0, 1), (1, 2), (2, 3), (3, 0))),
        _cube("hexahedron", tuple((*xy, z) for z in (0, 1) for xy in _SQUARE), "quad", _BOX_FACES),
    )
}
