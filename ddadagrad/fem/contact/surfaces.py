"""All surfaces of a problem's contacts, or of its ties, and which facets may meet which."""

from collections.abc import Sequence

import numpy as np

from ddadagrad.arrays import Array, Keys, Mask, Vector
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.problem import Condition, Contact
from ddadagrad.mesh.mesh import row_keys
from ddadagrad.mesh.skin import Skin
from ddadagrad.mesh.surface import Surface, unit_vectors
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.ghost_rows import places_among

# Stands for no pair.
NONE = -1
# A facet's reach ends this share of the way from the deepest overlap to the far side of its body.
_SHARE_OF_THICKNESS = 0.4


class ContactSurfaces:
    """The named facets that this rank holds, sorted by key, so that sums run in one order.

    Facets that are on the same sides of the same pairs make a *class*.

    Attributes:
        surface: the facets, undeformed.
        keys, sizes, classes: for each facet, its name on all ranks, its longest side and its class.
        sides: (classes, pairs, 2) whether a class is in a pair's `boundary`, and in its `against`.
        are_whole: whether every rank holds all of them.
        adjustments: what `adjust` adds to the gaps, once known, by the pairs that are swapped.
    """

    def __init__(
        self, conditions: Conditions, layout: Layout, pairs: Sequence[Contact], skin: Skin
    ) -> None:
        """Collect the surfaces of some pairs. This is collective."""
        self.pairs, self.layout, self.skin = pairs, layout, skin
        with layout.team.together():
            named = [
                conditions.surface(Condition(f"{pair.title} ({side})", 0.0, names), outer=True)
                for pair in self.pairs
                for side, names in (("boundary", pair.boundary), ("against", pair.against))
            ]
        conditions.require_reach(layout.team)
        every = Surface.joined([self.skin.surface.chosen(np.empty(0, int)), *named])
        self.keys, firsts, places = np.unique(
            row_keys(layout.keys[every.facets]), return_index=True, return_inverse=True
        )
        self.surface = every.chosen(firsts)
        self.sizes = self.surface.sizes()
        members = np.zeros((len(firsts), len(named)), bool)
        members[places, np.repeat(np.arange(len(named)), [len(s.facets) for s in named])] = True
        sides, self.classes = np.unique(members, axis=0, return_inverse=True)
        self.sides = sides.reshape(len(sides), len(self.pairs), 2)
        total, held = layout.team.sum(np.count_nonzero(self.find(self.skin.keys) >= 0), len(firsts))
        self.are_whole = held == total * layout.team.size
        self.adjustments: dict[tuple[int, ...], tuple[Keys, Vector]] = {}
        self._reach: tuple[Vector, Vector] | None = None

    def find(self, keys: Keys) -> Array:
        """Return the places of some of the skin's facets among the named ones, or -1."""
        return places_among(self.keys, keys)

    def pair_table(self, swapped: Sequence[int] = ()) -> Array:
        """Return the first pair that has one class as its slave and another as its master."""
        table = np.full((len(self.sides),) * 2, NONE)
        for number in reversed(range(len(self.pairs))):
            slave, master = self.sides[:, number].T
            table[np.ix_(master, slave) if number in swapped else np.ix_(slave, master)] = number
        return table

    def fixed(self, lower: Vector, upper: Vector) -> Mask:
        """Mark the facets of which Dirichlet values hold every node along the normal."""
        surface = self.surface
        free = (lower < upper).reshape(surface.points.shape)[surface.facets]
        normals = unit_vectors(surface.at(surface.kind.places).areas)
        return np.asarray((abs(normals) * free).max(axis=(1, 2), initial=0.0) < 0.01)

    def reach(self, u: Vector) -> Vector:
        """Return for each facet how far behind it a partner may lie, under a displacement.

        What lies further is the far side of a body, and has not passed through this one. A line
        along the normal tells that: ahead, it leaves each body that the facet is inside, and behind
        it leaves the same ones, and then the facet's own. Collective.
        """
        if self._reach and not self.layout.team.sum(not np.array_equal(self._reach[0], u))[0]:
            return self._reach[1]
        own = np.flatnonzero(self.find(self.skin.keys) >= 0)
        surface = self.skin.surface.chosen(own).moved(u)
        _, origins, areas = surface.at(surface.kind.irregular_point[None])
        met = self.skin.crossings(u, origins[:, 0], unit_vectors(areas[:, 0]))
        met = met.chosen(met.keys != self.skin.keys[own][met.lines])
        ahead = met.distances > 0
        inside = np.bincount(met.lines, np.sign(met.cosines) * ahead, len(own)).clip(0).astype(int)
        behind = met.chosen(~ahead & (met.cosines < 0))
        firsts, ends = (
            np.searchsorted(behind.lines, np.arange(len(own)), s) for s in ("left", "right")
        )
        depths = np.append(-behind.distances, 0.0)
        inside = np.minimum(inside, (ends - firsts - 1).clip(0))
        deepest = np.where(inside > 0, depths[ends - inside], 0.0)
        far_side = np.where(ends > firsts, depths[ends - inside - 1], self.skin.sizes[own])
        at_nodes = np.full(self.layout.nodes, np.inf)
        reach = deepest + _SHARE_OF_THICKNESS * (far_side - deepest)
        np.minimum.at(at_nodes, surface.facets, reach[:, None])
        self.layout.combine([(at_nodes, np.minimum)])
        self._reach = u.copy(), at_nodes[self.surface.facets].min(axis=1, initial=np.inf)
        return self._reach[1]
