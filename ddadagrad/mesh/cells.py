"""Reference cells: their shape functions, quadrature, facets and uniform refinement."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations, product
from typing import Any

import numpy as np

from ddadagrad.arrays import Array

Corners = tuple[int, ...]
# Dunavant's rule of 6 points and Walkington's of 14: barycentric coordinates, and a weight.
_RICH_RULES: dict[int, list[tuple[tuple[float, ...], float]]] = {
    2: [
        ((a, a, 1 - 2 * a), w / 2)
        for a, w in ((0.445948490915965, 0.223381589678011), (0.091576213509771, 0.109951743655322))
    ],
    3: [
        *(
            ((a, a, a, 1 - 3 * a), w)
            for a, w in (
                (0.3108859192633006, 0.01878132095300264),
                (0.09273525031089123, 0.01224884051939366),
            )
        ),
        ((*[0.04550370412564965] * 2, *[0.45449629587435035] * 2), 0.007091003462846911),
    ],
}


_QUADRATIC_QUAD = (0, 4, 7), (1, 5, 4), (2, 6, 5), (3, 7, 6), (4, 5, 6), (4, 6, 7)
_FLAT_PARTS: dict[str, tuple[Corners, ...]] = {
    "line": ((0, 1),),
    "line3": ((0, 2), (2, 1)),
    "triangle": ((0, 1, 2),),
    "triangle6": ((0, 3, 5), (1, 4, 3), (2, 5, 4), (3, 4, 5)),
    "quad": ((0, 1, 2), (0, 2, 3)),
    "quad8": _QUADRATIC_QUAD,
    "quad9": _QUADRATIC_QUAD,
}


@dataclass(frozen=True)
class CellKind:
    """A cell, with nodes numbered as in VTK. A quadratic one has `middles` after its corners.

    Refinement puts a node at the mean of each tuple in `new_points`; the first and last corner of
    a tuple are opposite, and so on inward. Each entry of `splits` is one way to join those nodes.
    """

    name: str
    corners: tuple[Corners, ...]
    new_points: tuple[Corners, ...]
    splits: tuple[tuple[Corners, ...], ...]
    facet_kind: str
    facets: tuple[Corners, ...]
    # The corners amid which each further node lies.
    middles: tuple[Corners, ...] = ()

    @property
    def nodes(self) -> tuple[Corners, ...]:
        """The corners amid which each node lies."""
        return (*((k,) for k in range(len(self.corners))), *self.middles)

    @property
    def linear(self) -> "CellKind":
        """The first-order kind with the same corners."""
        return KINDS[self.name.rstrip("0123456789")]

    @cached_property
    def places(self) -> Array:
        """The nodes' reference coordinates."""
        return np.array([np.mean([self.corners[k] for k in node], axis=0) for node in self.nodes])

    @cached_property
    def polynomials(self) -> tuple[Array, Array]:
        """The monomials' powers, and each shape function's coefficients."""
        order = 2 if self.middles else 1
        powers = np.array(list(product(range(order + 1), repeat=self.dimension)))
        if self.simplex:
            powers = powers[powers.sum(axis=1) <= order]
        if len(powers) > len(self.nodes):  # the serendipity family
            powers = powers[(powers == 2).sum(axis=1) <= 1]
        return powers, np.linalg.inv(np.prod(self.places[:, None] ** powers, axis=2)).round(12)

    def tabulated(self, at: Array) -> Array:
        """Return, by point and node, the shape function's value and then its derivatives."""
        powers, coefficients = self.polynomials
        raised = np.stack([np.ones_like(at), at, at * at], axis=-1)
        lowered = np.stack([np.zeros_like(at), np.ones_like(at), 2 * at], axis=-1)
        columns = [
            math.prod(
                (lowered if k == along else raised)[:, k, powers[:, k]]
                for k in range(self.dimension)
            )
            for along in range(-1, self.dimension)
        ]
        return np.stack([column @ coefficients for column in columns], axis=-1)

    @cached_property
    def lumping(self) -> Array:
        """Mixes of the shape functions, by column, with positive integrals, as Bernstein's have."""
        mixes = np.eye(len(self.nodes))
        for node, ends in enumerate(self.nodes):
            if len(ends) == 2:
                mixes[node, [*ends, node]] = 0.25, 0.25, 0.5
        return mixes

    @property
    def flat_parts(self) -> tuple[Corners, ...]:
        """The simplices through a facet's nodes that stand for it, each turning as it does."""
        return _FLAT_PARTS[self.name]

    @property
    def irregular_point(self) -> Array:
        """A point near the centre, in line with which no mesh is likely to have an edge."""
        return self.places.mean(axis=0) + np.sqrt([0.002, 0.0003, 0.00005])[: self.dimension]

    @property
    def dimension(self) -> int:
        """The number of reference coordinates."""
        return len(self.corners[0])

    @property
    def simplex(self) -> bool:
        """Whether it is a line, a triangle or a tetrahedron."""
        return len(self.corners) == self.dimension + 1

    def shapes(self, at: Any) -> list[Any]:
        """Evaluate the first-order shape functions, at numbers or at symbols."""
        if self.simplex:
            return [1.0 - sum(at), *at]
        return [
            math.prod(t if side else 1.0 - t for t, side in zip(at, corner, strict=True))
            for corner in self.corners
        ]

    def quadrature(self, points_per_axis: int) -> tuple[Array, Array]:
        """Return points and weights: Gauss's on a cube; on a simplex, of degree 1, 2, or 4."""
        d = self.dimension
        if not self.simplex or (d == 1 and points_per_axis > 2):
            nodes, weights = np.polynomial.legendre.leggauss(points_per_axis)
            points = np.array(list(product((nodes + 1) / 2, repeat=d)))
            return points, np.prod(list(product(weights / 2, repeat=d)), axis=1)
        if points_per_axis > 2:
            orbits = [(sorted(set(permutations(at))), weight) for at, weight in _RICH_RULES[d]]
            weights = np.concatenate([[weight] * len(orbit) for orbit, weight in orbits])
            return np.concatenate([orbit for orbit, _ in orbits])[:, 1:], weights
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


def _add_quadratic(linear: str, facet_kind: str, middles: str) -> None:
    base, facet = KINDS[linear], KINDS[facet_kind]
    named = {frozenset(point): point for point in base.new_points}
    kind = replace(
        base, middles=tuple(named[frozenset(map(int, word))] for word in middles.split())
    )
    places = {frozenset(node): place for place, node in enumerate(kind.nodes)}
    facets = tuple(
        tuple(places[frozenset(side[k] for k in node)] for node in facet.nodes)
        for side in base.facets
    )
    name = f"{linear}{len(kind.nodes)}"
    KINDS[name] = replace(kind, name=name, facet_kind=facet_kind, facets=facets)


_BOX_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
_add_quadratic("line", "vertex", "01")
_add_quadratic("triangle", "line3", "01 12 20")
_add_quadratic("quad", "line3", "01 12 23 30")
_add_quadratic("quad", "line3", "01 12 23 30 0123")
_add_quadratic("tetra", "triangle6", "01 12 20 03 13 23")
_add_quadratic("hexahedron", "quad8", _BOX_EDGES)
_add_quadratic("hexahedron", "quad9", f"{_BOX_EDGES} 0347 1256 0145 2367 0123 4567 01234567")


def quadratic_kind(linear: str, *, serendipity: bool = False) -> CellKind:
    """Return the quadratic kind on a first-order one. Serendipity has nodes on edges alone."""
    family = [kind for kind in KINDS.values() if kind.linear.name == linear]
    return family[min(1, len(family) - 1) if serendipity else -1]
