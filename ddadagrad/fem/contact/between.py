"""Contact between bodies, linearised at one displacement, and whether that still holds."""

from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Box, Mask, Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.contact.curvature import geometric_stiffness
from ddadagrad.fem.contact.mortar import mortar_of
from ddadagrad.fem.contact.search import Roles, paired
from ddadagrad.fem.contact.surfaces import ContactSurfaces
from ddadagrad.sparse.ghost_rows import places_among

# Under finite strains, surfaces need not be paired again if the nodes in contact have slid by less
# than this share of their facets, and have turned by less than this angle.
_SETTLED_SLIP, _SETTLED_TURN = 0.02, 0.01
# The gap at a pressed middle node may be off by the first share of the largest displacement, or by
# the second of its facets' size if that is less.
_SETTLED_SAG, _SETTLED_SAG_BY_SIZE = 0.05, 0.01
# An overlap may come from faceting if it is within so many times the facets' sagitta.
_SAGITTAS = 2.0


class ContactReference(NamedTuple):
    """Where contact is linearised. Vectors have shape (layout.size,), with ghosts up to date."""

    # The displacement at the start of the increment, and that of the latest solve.
    begun: Vector
    latest: Vector
    # Whether that solve was of this increment.
    renewed: bool = False
    # Whether even small strains are paired at the latest displacement.
    follows: bool = False
    # The pairs whose sides have changed roles.
    swapped: tuple[int, ...] = ()
    # The force of each slave node on its partner in the latest solve, if its stiffness is wanted.
    pushes: Vector | None = None
    # How far each obstacle and then each tie has been driven: a row for `begun`, and one for now.
    travels: Array | None = None


class BodyContact:
    """The conditions of all pairs. All ranks call the constructor and each method.

    Attributes:
        rows: those of this rank's nodes, in the order of the `mortar`'s.
        paired_at: the displacement at which the surfaces were paired.
        stiffness: that of the contact forces, under finite strains.
        facing: for each pair, whether its surfaces face each other anywhere.
    """

    def __init__(
        self,
        surfaces: ContactSurfaces,
        box: Box,
        reference: ContactReference,
        first_source: int,
        *,
        finite: bool,
    ) -> None:
        self.surfaces, self._team = surfaces, surfaces.layout.team
        self.follows = finite or reference.follows
        self.paired_at = reference.latest if self.follows else reference.begun
        self.roles = Roles(reference.swapped, surfaces.fixed(*box))
        pairing = paired(surfaces, self.paired_at, surfaces.reach(reference.begun), self.roles)
        counts = np.bincount(pairing.facing, minlength=len(surfaces.pairs))
        self.facing: Mask = self._team.reduce(counts) > 0
        self.mortar = mortar_of(surfaces, self.paired_at, pairing, finite=self.follows)
        self.stiffness = None
        if finite and reference.pushes is not None:
            surface = surfaces.surface.moved(self.paired_at)
            self.stiffness, self._turning = geometric_stiffness(
                surface, self.mortar, reference.pushes, self.paired_at
            )
        self.rows = self.mortar.rows(surfaces.surface.points, first_source)
        self._adjustments, self._relief = self._adjusted(), np.zeros(len(self.rows.nodes))
        self.rows.bounds[:] -= self._adjustments
        if reference.renewed:
            self._relief = self._relief_at(reference.latest)
            self.rows.bounds[:] -= self._relief

    def _adjusted(self) -> Vector:
        """Return what `adjust` adds to each row's gap: what closes its node's undeformed one."""
        surfaces, mortar = self.surfaces, self.mortar
        limits = np.array([pair.adjust for pair in surfaces.pairs])
        depths = np.where([pair.closes_overlaps for pair in surfaces.pairs], np.inf, limits)
        if not depths.any():
            return np.zeros(len(mortar.nodes))
        swapped, zero = self.roles.swapped, np.zeros(len(self.paired_at))
        if swapped not in surfaces.adjustments:
            first = mortar_of(
                surfaces, zero, paired(surfaces, zero, surfaces.reach(zero), self.roles)
            )
            gaps = first.rows(surfaces.surface.points, 0).gaps(zero)
            at_nodes = first.at_nodes(gaps)
            closed = (-depths[first.pairs] <= at_nodes) & (at_nodes <= limits[first.pairs])
            names = (first.nodes * len(limits) + first.pairs)[closed].astype(np.uint64)
            surfaces.adjustments[swapped] = names, np.append(-gaps[closed], 0.0)
        names, amounts = surfaces.adjustments[swapped]
        wanted = (mortar.nodes * len(limits) + mortar.pairs).astype(np.uint64)
        return amounts[places_among(names, wanted)]

    def _relief_at(self, u: Vector) -> Vector:
        """Return what keeps a convex side from touching with its control point, across a gap."""
        return self.mortar.overshoots(self.rows.gaps(u) - self._relief)

    def gaps(self, u: Vector) -> Vector:
        """Return the gap at each row's node, which is NaN beyond the partner's edge."""
        gaps = self.rows.gaps(u) - self._relief
        return np.where(self.mortar.faces, self.mortar.at_nodes(gaps), np.nan)

    def drift(self, u: Vector, closed_gap: float) -> tuple[float, float]:
        """Return the furthest slip of a node in contact, in facet sizes, and its largest turn."""
        moved = (u - self.paired_at).reshape(self.surfaces.surface.points.shape)
        closed = self.rows.gaps(u) <= closed_gap
        largest = np.array([each[closed].max(initial=0.0) for each in self.mortar.drifts(moved)])
        slip, turn = self._team.reduce(largest, np.maximum).tolist()
        return slip, turn

    def is_settled(self, u: Vector, closed_gap: float) -> bool:
        """Say whether a solution is near enough to where the conditions were linearised."""
        if self.follows:
            slip, turn = self.drift(u, closed_gap)
            if slip > _SETTLED_SLIP or turn > _SETTLED_TURN:
                return False
        if not self.mortar.slave.kind.middles:
            return True
        (largest,) = self._team.reduce(np.array([abs(u).max(initial=0.0)]), np.maximum)
        allowed = np.minimum(_SETTLED_SAG * largest, _SETTLED_SAG_BY_SIZE * self.mortar.sizes)
        gaps, relief = self.rows.gaps(u), self._relief_at(u)
        hovers = (gaps <= closed_gap) & (relief - self._relief > allowed)
        sinks = gaps.clip(0) + relief - self._relief < -allowed
        return not self._team.sum((hovers | sinks).any())[0]

    def faceting_notices(self, closed_gap: float) -> list[str]:
        """Name the pairs whose undeformed overlap is no more than faceting explains."""
        surfaces, mortar, zero = self.surfaces, self.mortar, np.zeros(len(self.paired_at))
        depths, sagittas = -np.nan_to_num(self.gaps(zero)), surfaces.skin.sagittas
        around = np.maximum(
            sagittas[mortar.nodes], (mortar.shares != 0).multiply(sagittas).max(axis=1).toarray()
        )
        largest = np.zeros((2, len(surfaces.pairs)))
        for out, values in zip(largest, (depths, around * (depths > closed_gap)), strict=True):
            np.maximum.at(out, mortar.pairs, values)
        self._team.reduce(largest, np.maximum)
        return [
            f"{pair.title}: the surfaces overlap by {depth:.2g} before any load, which "
            "the faceting of the mesh alone can cause. If no interference is meant, set `adjust` "
            "above that, or use curved second-order cells."
            for pair, depth, sagitta in zip(surfaces.pairs, *largest, strict=True)
            if closed_gap < depth <= _SAGITTAS * sagitta
        ]

    def require_facing(self) -> None:
        """Refuse a pair of two surfaces that face each other nowhere."""
        for pair, facing in zip(self.surfaces.pairs, self.facing, strict=True):
            mutual = any(
                (other.boundary, other.against) == (pair.against, pair.boundary)
                for other in self.surfaces.pairs
            )
            if not (facing or mutual):
                raise InputError(
                    f"{pair.title}: {', '.join(pair.boundary)} nowhere faces "
                    f"{', '.join(pair.against)}"
                )

    def pushes(self, multipliers: Vector) -> Vector:
        """Return the force of each slave node on its partner, from those of the rows."""
        layout, mortar = self.surfaces.layout, self.mortar
        pushes = np.zeros((layout.nodes, layout.block))
        np.add.at(pushes, mortar.nodes, multipliers[:, None] * mortar.normals)
        layout.update_ghosts(pushes)
        return pushes.ravel()

    def forces(self, multipliers: Vector, u: Vector) -> tuple[Array, Vector]:
        """Return this rank's share of the force on each pair's `boundary`, from the rows'.

        The `stiffness` turns and moves those forces, so its part counts too. Also return that part
        at the nodes.
        """
        layout, mortar = self.surfaces.layout, self.mortar
        on_slaves, turned = -multipliers[:, None] * mortar.normals, np.zeros(layout.size)
        if self.stiffness:
            change, nearest = u - self.paired_at, mortar.nodes[: mortar.nearest]
            turned = -self.stiffness.product(change, layout)
            on_slaves[: mortar.nearest] += (self._turning @ change).reshape(-1, layout.block)[
                nearest
            ]
        return mortar.loads.T @ on_slaves, turned
