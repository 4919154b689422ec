"""Ties: mortar conditions with equal bounds, along every axis.

The surfaces are paired once, as they lie undeformed. The conditions are on displacements alone, so
they are linear at any strain, and a small gap or overlap causes no stress.
"""

import math

import numpy as np

from ddadagrad.arrays import Array, Box, Mask, Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.contact.overlap import Overlap, Projection, rows_along
from ddadagrad.fem.contact.patches import Patches, patches_of, with_conditions
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.contact.search import Pairing, Roles, paired
from ddadagrad.fem.contact.surfaces import ContactSurfaces
from ddadagrad.fem.problem import Tie
from ddadagrad.mesh.surface import unit_vectors

# Two facets are tied if they come within this share of the larger one's size. That is more than a
# facet lies off a circle which eight of them span.
_NEAR = 0.15
# The mean of a cut's unit normals is at least this long. A rounder surface has no axis.
_FLAT_ENOUGH = 0.5


class Ties:
    """All ties of a problem, for given supports. All ranks call the constructor.

    Attributes:
        fixed: (layout.nodes, block) the displacements that supports prescribe.
        tied_nodes: (layout.nodes,) the nodes of the facets that are tied.
        signs: for each tie, -1 if its `against` is the slave, and else 1.
        axes: for each cut, the unit vector along which `boundary` is drawn; for other ties, zero.
    """

    def __init__(self, surfaces: ContactSurfaces, ties: tuple[Tie, ...], fixed: Mask) -> None:
        self.surfaces, self._ties, self.fixed = surfaces, ties, fixed
        self._layout, zero = surfaces.layout, np.zeros(surfaces.layout.size)
        # Ranks share facets, and sums count those of each rank's own skin.
        found = surfaces.find(surfaces.skin.keys)
        self._own = found[found >= 0]
        self._sides = surfaces.sides[surfaces.classes[self._own]]
        swapped = self._swapped()
        self.signs = np.where(swapped, -1.0, 1.0)
        overlap = Overlap(surfaces, zero, self._paired(tuple(np.flatnonzero(swapped)), zero))
        slaves, masters = (self._marked(surfaces.surface.facets[f]) for f in overlap.segments[:2])
        self.tied_nodes = slaves | masters
        self.axes = self._axes()

        by_face = patches_of(overlap.covered, self._layout)
        crossings = masters | self._marked(by_face.nodes[by_face.nearest :])
        self._projections: list[tuple[Array, Projection]] = []
        for axis in range(self._layout.block):
            (changes,) = self._layout.team.sum((fixed[:, axis] != fixed[:, axis - 1])[slaves].any())
            if changes or not axis:
                projected = self._projected(overlap, fixed[:, axis], crossings)
            self._projections.append(projected)

    @classmethod
    def of(
        cls, surfaces: ContactSurfaces, ties: tuple[Tie, ...], box: Box, earlier: "Ties | None"
    ) -> "Ties":
        """Keep the `earlier` ones, unless other displacements are prescribed. Collective."""
        layout = surfaces.layout
        fixed = (box[0] == box[1]).reshape(-1, layout.block)
        if earlier and not layout.team.sum((fixed != earlier.fixed).any())[0]:
            return earlier
        return cls(surfaces, ties, fixed)

    def _marked(self, nodes: Array) -> Mask:
        """Mark the nodes that any rank names."""
        marks = np.zeros(self._layout.nodes)
        marks[nodes] = 1.0
        self._layout.combine([(marks, np.maximum)])
        return marks > 0

    def _swapped(self) -> Mask:
        """Say of each tie whether supports hold most of its `boundary`, and less of `against`.

        A node that is held along an axis cannot follow its partner along it.
        """
        held = np.asarray(self.fixed[self.surfaces.surface.facets[self._own]].all(axis=1))
        table = np.column_stack([np.ones(len(held)), held])
        counts = self._layout.team.reduce(np.einsum("fts,fk->tsk", self._sides, table, order="C"))
        shares = counts[..., 1:] / counts[..., :1]
        return np.asarray((shares[:, 0] - shares[:, 1] > 0.5).any(axis=1))

    def _paired(self, swapped: tuple[int, ...], zero: Vector) -> Pairing:
        """Pair the facets that are near each other, and refuse a tie that has none."""
        surfaces, ties, sizes = self.surfaces, self._ties, self.surfaces.sizes
        given = np.array([math.nan if tie.reach is None else tie.reach for tie in ties])
        behind = 2 * _NEAR * sizes + np.nan_to_num(given).max()
        pairing = paired(surfaces, zero, behind, Roles(swapped, np.zeros(len(sizes), bool)))
        segments, pairs, _ = pairing
        gaps = np.maximum(segments.heights.min(axis=1), -segments.heights.max(axis=1)).clip(0)
        nearest = np.full(len(ties), math.inf)
        np.minimum.at(nearest, pairs, gaps)
        self._layout.team.reduce(nearest, np.minimum)

        facets = np.array(segments[:2])
        size = sizes[facets].max(axis=0)
        faceting = surfaces.skin.sagittas[surfaces.surface.facets[facets]].max(axis=2).sum(axis=0)
        reach = np.where(
            np.isnan(given[pairs]), _NEAR * size, given[pairs] + faceting + 1e-9 * size
        )
        # A slice may have been taken out of a bolt, to tell the two faces of its cut apart.
        reach += np.where([tie.is_cut for tie in ties], nearest, 0.0)[pairs]
        kept = gaps <= reach
        counts = self._layout.team.reduce(np.bincount(pairs[kept], minlength=len(ties)))
        for tie, count, gap in zip(ties, counts, nearest, strict=True):
            if not count:
                fault = f"is {gap:.3g} or more from" if gap < math.inf else "nowhere faces"
                raise InputError(
                    f"{tie.title}: {', '.join(tie.boundary)} {fault} {', '.join(tie.against)}, "
                    "so nothing is tied"
                )
        return pairing._replace(segments=segments.chosen(kept), pairs=pairs[kept])

    def _axes(self) -> Array:
        surface = self.surfaces.surface.chosen(self._own)
        areas = surface.quadrature().areas.sum(axis=1)
        table = np.column_stack([areas, np.linalg.norm(areas, axis=1)])
        is_tied = self.tied_nodes[surface.facets].all(axis=1)
        sums = self._layout.team.reduce(self._sides[is_tied, :, 0].T @ table[is_tied])
        axes = np.zeros((len(self._ties), self._layout.block))
        for tie, axis, (*normal, area) in zip(self._ties, axes, sums, strict=True):
            if not tie.is_cut:
                continue
            axis[:] = unit_vectors(np.array(tie.axis or normal))
            if abs(axis @ normal) < _FLAT_ENOUGH * area:
                raise InputError(f"{tie.title}: a preload needs a nearly flat cut across its axis")
        return axes

    def _projected(
        self, overlap: Overlap, fixed: Mask, crossings: Mask
    ) -> tuple[Array, Projection]:
        """Return the nodes that get a condition along one axis, and the projection for those.

        Nodes that are `fixed` get none, and neither do those at `crossings`, where a tie has an
        edge or meets another. Their neighbours cover their share, so the patch test holds.
        """
        layout, facets = self._layout, overlap.covered.surface.facets
        # On a coarse mesh, a facet may have no other nodes.
        needed = self._marked(facets[(fixed | crossings)[facets].all(axis=1)])
        is_own = facets < layout.owned_nodes
        nodes = np.unique(facets[is_own]).astype(int)
        one_a_node = Patches(
            nodes, len(nodes), np.where(is_own, np.searchsorted(nodes, facets), -1)
        )
        spared = fixed | (crossings & ~needed)
        patches, good = with_conditions(overlap.covered, one_a_node, spared, layout)
        return patches.nodes, overlap.projection(patches, good)

    def rows(self, shortenings: Vector, first_source: int) -> Rows:
        """Return the equations, with the two faces of each cut drawn together by some length."""
        jumps, pieces = -(self.signs * shortenings)[:, None] * self.axes, []
        for axis, (nodes, projection) in enumerate(self._projections):
            ways = np.tile(np.eye(self._layout.block)[axis], (len(nodes), 1))
            bounds, sources = jumps[projection.pairs, axis], first_source + projection.pairs
            pieces.append(rows_along(projection.jumps, nodes, ways, bounds, sources, equal=True))
        return Rows.joined(pieces)
