"""Check a solution's contact by other means than those that produced it.

The solve weighs gaps over segments of facets. This check takes points on the bodies' skins, and
follows lines through them: a point is inside a body if its line leaves that body once more than it
enters. It needs no pairing, and it sees bodies that no pair names, too.
"""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Keys, Mask, Vector, scramble
from ddadagrad.fem.contact.paths import passages
from ddadagrad.fem.contact.surfaces import NONE, ContactSurfaces
from ddadagrad.mesh.skin import Crossings
from ddadagrad.mesh.surface import unit_vectors

# Contact holds in a weighted mean over the slave's facets. So a point may be inside its partner, or
# a pressed facet apart from it, by this share of their size, beyond so many sagittas.
_SHARE_OF_FACET, _SAGITTAS = 0.2, 2.0
# Where no force acts, a penetration is suspect if it is above the first share of a facet, or the
# second of the largest displacement. So it is at a master's edge, even under a force.
_SUSPECT_BY_SIZE, _SUSPECT_BY_MOVE = 0.01, 0.07
# A master whose facets are at most so many times the slave's could take that one's role.
_AS_FINE = 1.5
# A point near a node is this share of the way to its facet's centre, so that it is on no edge.
_INWARD = 1e-4
# About so many of the facets that no pair names are sampled.
_MOST_UNNAMED = 2000
# Depths are sought along these, and along the normal. No mesh is likely to line up with them.
_DIRECTIONS = np.eye(3) + np.sqrt([[0, 2, 3], [5, 0, 7], [11, 13, 0]]) / 300
# A facet's pull is a fault if it is above this share of the largest push on a facet.
_MOST_TENSION = 0.25


class Fault(NamedTuple):
    """The worst place of one kind.

    `severity` is the size over what is allowed there. `pair` is the pair, if one is concerned, and
    `on_master` says that a point of its master has passed a facet of its slave.
    """

    severity: float
    size: float
    place: tuple[float, ...]
    pair: int
    on_master: bool


class Findings(NamedTuple):
    """The largest penetration between named surfaces, and the faults, equal on all ranks.

    The kinds are "penetration", "passage", "gap" and "tension". Of smaller penetrations, one is
    "unopposed" if no force resists it, "edge" if a master's edge cuts into a slave no finer, and
    "unasked" if the surfaces are no pair.
    """

    penetration: float
    faults: dict[str, Fault]


class _Samples(NamedTuple):
    """Points on this rank's skin, with the place of their facet in it and among the named ones."""

    facets: Array
    named: Array
    keys: Keys
    places: Array
    normals: Array


def _samples(surfaces: ContactSurfaces, u: Vector, tied: Mask) -> _Samples:
    """Take a point near each named node, on each face that it has, and one on some other facets.

    Facets of `tied` nodes get none, since they may overlap by design.
    """
    skin, kind, layout = surfaces.skin, surfaces.surface.kind, surfaces.layout
    named, nodes = surfaces.find(skin.keys), skin.surface.facets
    keys = np.where(named >= 0, skin.keys, np.iinfo(np.uint64).max)[:, None]
    lowest = np.full(layout.nodes, np.iinfo(np.uint64).max)
    np.minimum.at(lowest, nodes, keys)
    layout.combine([(lowest, np.minimum)])
    facets, node = np.nonzero(
        (named >= 0)[:, None] & ((lowest[nodes] == keys) | skin.creased[nodes])
    )
    near_nodes = kind.places + _INWARD * (kind.irregular_point - kind.places)
    (count,) = layout.team.sum(np.count_nonzero(named < 0))
    others = np.flatnonzero((named < 0) & (scramble(skin.keys) / 2.0**64 * count < _MOST_UNNAMED))
    local = np.vstack([near_nodes[node], np.tile(kind.irregular_point, (len(others), 1))])
    facets = np.append(facets, others)
    is_free = ~tied[nodes[facets]].all(axis=1)
    facets, local = facets[is_free], local[is_free]
    return _Samples(
        facets, named[facets], skin.keys[facets], *skin.surface.moved(u).located(facets, local)
    )


def _least_by_line(met: Crossings, values: Vector) -> Crossings:
    order = np.lexsort((values, met.lines))
    return met.chosen(order[np.unique(met.lines[order], return_index=True)[1]])


class _Inspection:
    """All ranks call each method."""

    def __init__(
        self, surfaces: ContactSurfaces, u: Vector, swapped: tuple[int, ...], tied: Mask
    ) -> None:
        self.surfaces, self.u, self.team = surfaces, u, surfaces.layout.team
        self.table = np.pad(surfaces.pair_table(swapped), (0, 1), constant_values=NONE)
        self.samples = samples = _samples(surfaces, u, tied)
        met = surfaces.skin.crossings(u, samples.places, samples.normals)
        self.met = met.chosen(met.keys != samples.keys[met.lines])
        self.faults: dict[str, Fault] = {}
        (self.largest_move,) = self.team.reduce(np.array([abs(u).max(initial=0.0)]), np.maximum)

    def _pairs(self, met: Crossings) -> tuple[Array, Array]:
        """Return the pair with each sample as slave and the facet it meets as master, and back."""
        classes = np.append(self.surfaces.classes, NONE)
        own, other = classes[self.samples.named[met.lines]], classes[self.surfaces.find(met.keys)]
        return self.table[own, other], self.table[other, own]

    def note(
        self,
        kind: str,
        sizes: Vector,
        allowed: Vector,
        places: Array,
        pairs: Array,
        on_master: Mask | bool,
    ) -> None:
        """Keep the worst of all ranks' cases, if it is more than is allowed."""
        table = np.column_stack(
            [sizes / allowed, sizes, pairs, np.broadcast_to(on_master, len(sizes)), places]
        )
        table = table[table[:, 0] > 1]
        worst = self.team.joined(table[np.argsort(table[:, 0])[-1:]])
        if len(worst):
            severity, size, pair, master, *place = worst[worst[:, 0].argmax()].tolist()
            self.faults[kind] = Fault(severity, size, tuple(place), int(pair), bool(master))

    def _ways_out(self) -> Crossings:
        """Return for each sample that is inside a body the nearest way out of it.

        A way through a surface that is paired with the sample's comes before any other.
        """
        met, samples, skin = self.met, self.samples, self.surfaces.skin
        count = met.bodies.max(initial=0) + 1
        visits, visit = np.unique(met.lines * count + met.bodies, return_inverse=True)
        inside = np.bincount(visit, np.sign(met.cosines) * (met.distances > 0), len(visits)) > 0
        back = met.chosen(inside[visit] & (met.distances <= 0) & (met.cosines < 0))
        back = _least_by_line(back, -back.distances)
        # Along its own normal, a point on the side of a punch would cross the whole of its partner.
        doubted = back.chosen(back.distances * back.cosines > 1e-3 * back.sizes)
        block, ways = samples.places.shape[1], [back]
        origins = np.repeat(samples.places[doubted.lines], block, axis=0)
        directions = np.tile(unit_vectors(_DIRECTIONS[:block, :block]), (len(doubted.lines), 1))
        more = skin.crossings(self.u, origins, directions)
        sample, body = doubted.lines[more.lines // block], doubted.bodies[more.lines // block]
        leaves = (more.bodies == body) & (more.distances * more.cosines > 0)
        # The sample's own neighbours are no way out of another part of its body.
        own_body = skin.bodies[skin.surface.facets[samples.facets[sample], 0]] == body
        leaves &= ~own_body | ((more.normals * samples.normals[sample]).sum(axis=1) < 0.3)
        for side in -1, 1:
            some = more.chosen(leaves & (side * more.distances > 0))
            some = _least_by_line(some, abs(some.distances))
            ways.append(some._replace(lines=doubted.lines[some.lines // block]))
        every = Crossings(*map(np.concatenate, zip(*ways, strict=True)))
        depths = every.distances * every.cosines
        unpaired = np.maximum(*self._pairs(every)) == NONE
        return _least_by_line(every, depths + unpaired * 2 * depths.max(initial=0.0))

    def _own_sagittas(self, met: Crossings) -> Vector:
        skin, facets = self.surfaces.skin, self.samples.facets[met.lines]
        return skin.sagittas[skin.surface.facets[facets]].max(axis=1, initial=0.0)

    def _slack(self, met: Crossings, pairs: Array) -> Vector:
        """Return how far faceting, `adjust` and round-off may put a point from where it seems."""
        adjusts = np.array([*(pair.adjust for pair in self.surfaces.pairs), 0.0])
        return (
            _SAGITTAS * (self._own_sagittas(met) + met.sagittas) + adjusts[pairs] + 1e-7 * met.sizes
        )

    def find_penetrations(self, loaded: Mask) -> float:
        """Note the points that are inside a body, and return the depth of the named ones."""
        surfaces, samples, out = self.surfaces, self.samples, self._ways_out()
        as_slave, as_master = self._pairs(out)
        pairs, on_master = np.where(as_slave == NONE, as_master, as_slave), as_master != NONE
        own_sizes = surfaces.skin.sizes[samples.facets[out.lines]]
        sizes = np.where(as_slave == NONE, out.sizes, own_sizes)
        sizes = np.where(on_master & (as_slave != NONE), np.maximum(out.sizes, own_sizes), sizes)
        depths, slack, asked = out.distances * out.cosines, self._slack(out, pairs), pairs != NONE
        suspect = slack + np.minimum(_SUSPECT_BY_SIZE * sizes, _SUSPECT_BY_MOVE * self.largest_move)
        pressed = np.append(loaded[surfaces.surface.facets].any(axis=1), False)
        opposed = pressed[samples.named[out.lines]] | pressed[surfaces.find(out.keys)]
        where = samples.places[out.lines], pairs, on_master
        self.note("penetration", depths * asked, slack + _SHARE_OF_FACET * sizes, *where)
        # With no force nearby, it is no excuse that a point stands out from its own surface's mean.
        own_sagittas = self._own_sagittas(out)
        self.note(
            "unopposed", depths * (asked & ~opposed), suspect - _SAGITTAS * own_sagittas, *where
        )
        corners = surfaces.skin.surface.facets[samples.facets[out.lines]]
        sharp = (
            on_master
            & surfaces.skin.creased[corners].any(axis=1)
            & (own_sizes < _AS_FINE * out.sizes)
        )
        self.note("edge", depths * sharp, suspect, *where)
        # At the rim of a pressed surface, the facets beside it follow it into the partner.
        beside = loaded[corners].any(axis=1)
        beside |= pressed[surfaces.find(out.keys)]
        self.note(
            "unasked",
            depths * ~asked,
            suspect + beside * _SHARE_OF_FACET * np.maximum(own_sizes, out.sizes),
            *where,
        )
        return float(self.team.reduce(np.array([depths[asked].max(initial=0.0)]), np.maximum)[0])

    def find_forces_across_gaps(self, loaded: Mask) -> None:
        """Note the loaded nodes around which all of the surface is clear of its partners."""
        surfaces, samples, layout = self.surfaces, self.samples, self.surfaces.layout
        met = self.met.chosen((self.met.cosines < 0) & (np.maximum(*self._pairs(self.met)) != NONE))
        met = _least_by_line(met, abs(met.distances))
        pairs, facets = np.maximum(*self._pairs(met)), samples.facets[met.lines]
        sizes = np.maximum(met.sizes, surfaces.skin.sizes[facets])
        gaps = -met.distances * met.cosines
        allowed = self._slack(met, pairs) + _SHARE_OF_FACET * sizes
        ratios = gaps / allowed
        # A punch may be so small that it lies across from no node, so its own points count too.
        least, partners = np.full(layout.nodes, math.inf), surfaces.find(met.keys)
        for nodes in surfaces.skin.surface.facets[facets], surfaces.surface.facets[partners]:
            np.minimum.at(least, nodes, ratios[:, None])
        layout.combine([(least, np.minimum)])
        nodes = surfaces.skin.surface.facets[facets]
        clear = (loaded[nodes] & (least[nodes] > 1)).any(axis=1) & (ratios > 1)
        self.note(
            "gap",
            gaps * clear,
            allowed,
            samples.places[met.lines],
            pairs,
            False,
        )

    def find_tension(self, forces: Array, slaves: Mask) -> None:
        """Note the slave facets that the nodal forces of contact pull outward."""
        surfaces = self.surfaces
        own = np.flatnonzero(slaves[surfaces.surface.facets].all(axis=1))
        surface = surfaces.surface.chosen(own).moved(self.u)
        shares = unit_vectors(surface.at(surface.kind.places).areas) * forces[surface.facets]
        # A corner's force is shared among its facets, and on a quadratic one it may well pull.
        facets_at = np.bincount(surface.facets.ravel(), minlength=len(forces))
        pulls = (shares.sum(axis=2) / facets_at[surface.facets]).sum(axis=1)
        (push,) = self.team.reduce(np.array([(-pulls).max(initial=1e-300)]), np.maximum)
        pairs = self.table[surfaces.classes[own]].max(axis=1)
        places = surface.points[surface.facets].mean(axis=1)
        self.note("tension", pulls, np.full(len(own), _MOST_TENSION * push), places, pairs, False)


def inspected(
    surfaces: ContactSurfaces,
    begun: Vector,
    u: Vector,
    forces: Vector,
    slaves: Mask,
    swapped: tuple[int, ...],
    tied: Mask,
) -> Findings:
    """Check an increment that went from one displacement to another. Collective.

    `forces` are those of contact between bodies, at the nodes, and `slaves` marks the nodes that
    have a condition of contact, as `tied` does those of ties. All have their ghosts up to date.
    """
    inspection, at_nodes = _Inspection(surfaces, u, swapped, tied), forces.reshape(len(slaves), -1)
    sizes = np.linalg.norm(at_nodes, axis=1)
    (largest,) = inspection.team.reduce(np.array([sizes.max(initial=0.0)]), np.maximum)
    depth = inspection.find_penetrations(sizes > 1e-9 * largest)
    if surfaces.pairs:
        inspection.find_forces_across_gaps(slaves & (sizes > 0.01 * largest))
        inspection.find_tension(at_nodes, slaves)
        inspection.note("passage", *passages(surfaces, begun, u, swapped))
    return Findings(depth, inspection.faults)
