"""Judge a contact result by geometry and equilibrium, with no code of the package.

Mortar contact closes a gap in a weighted mean over each facet, and not at each point. So at a place
where the larger of the two facets has size h, surfaces may overlap or press across a gap by

    min(FACET_SHARE h, DEFORMATION_SHARE d) + SAGITTA_SHARE (h / order) θ.

Here d is the largest difference of displacements within one body, so that a contact that was missed
shows at small strains too. θ is the angle by which either surface turns within h of the place.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from assembly import Assembly
from skins import Skin, dot, within

FACET_SHARE, DEFORMATION_SHARE = 0.05, 0.15
# A kink of angle θ in the middle of a chord of length h is h θ / 8 from it, in the mean.
SAGITTA_SHARE = 1 / 8
# Surfaces that turn by more than the angle with this cosine have an edge, which is no faceting.
_EDGE = 0.8
# These multiply the sum of the sizes of the nodal contact forces: to give the imbalance that a
# body may have, and the least force at a node that counts as one.
BALANCE, _LEAST_FORCE = 1e-5, 1e-6
# Consistent nodal forces of a pure pressure pull at some nodes: at the corners of second-order
# facets, and next to the edge of a contact. So they are summed over two facets around each node.
# Such a sum may pull by this share of the largest one.
TENSION_SHARE = 0.25


class Excess(NamedTuple):
    """A length, what the mesh explains of it, and its place."""

    length: float = 0.0
    allowed: float = np.inf
    place: tuple[float, ...] = ()

    @property
    def share(self) -> float:
        """Above 1, it is a fault."""
        return self.length / self.allowed

    def __str__(self) -> str:
        place = ", ".join(f"{x:.4g}" for x in self.place)
        return f"{self.length:.3g} at ({place}), where the mesh explains {self.allowed:.3g}"


def _worst(lengths: np.ndarray, allowed: np.ndarray, places: np.ndarray) -> Excess:
    if not len(lengths):
        return Excess()
    k = (lengths / allowed).argmax()
    return Excess(float(lengths[k]), float(allowed[k]), tuple(places[k]))


class Deformed:
    """Any mesh under a displacement, with the checks that need no knowledge of its problem."""

    def __init__(self, points: np.ndarray, cells: dict[str, np.ndarray], moves: np.ndarray) -> None:
        self.skin = skin = Skin(points, cells, moves)
        ranges = [np.ptp(moves[skin.body_of_node == b], axis=0) for b in np.unique(skin.body_of)]
        self.deformation = np.linalg.norm(ranges, axis=1).max()

    def _sizes(self, samples: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """Return the size of the larger facet, of each sample's own and its partner's."""
        sizes = self.skin.sizes[self.skin.facet_of]
        return np.maximum(sizes[self.skin.piece_of[samples]], sizes[partners] * (partners >= 0))

    def _turning(self, pieces: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the largest angle between each piece and those of its surface within its size."""
        skin, cosines = self.skin, np.ones(len(pieces))
        rows, near = within(skin.centres[pieces], sizes, skin.centres)
        found = dot(skin.normals[pieces[rows]], skin.normals[near])
        smooth = (found > _EDGE) & (skin.body_of[pieces[rows]] == skin.body_of[near])
        np.minimum.at(cosines, rows[smooth], found[smooth])
        return np.arccos(cosines)

    def allowed(self, samples: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """Return the overlap or gap that the mesh explains, between samples and pieces."""
        skin, sizes = self.skin, self._sizes(samples, partners)
        own = skin.piece_of[samples]
        sides = own, np.where(partners >= 0, partners, own)
        angles = np.maximum(*(self._turning(pieces, sizes) for pieces in sides))
        mean = np.minimum(FACET_SHARE * sizes, DEFORMATION_SHARE * self.deformation)
        return mean + SAGITTA_SHARE * sizes / skin.order * angles + 1e-8 * skin.extent

    def _deepest(self, samples: np.ndarray, depths: np.ndarray, partners: np.ndarray) -> Excess:
        return _worst(depths, self.allowed(samples, partners), self.skin.samples[samples])

    def penetration(self) -> Excess:
        """Return the point inside material that the mesh explains least."""
        return self._deepest(self.skin.buried, *self.skin.depths)

    def crossing(self, nodes: np.ndarray, others: np.ndarray) -> Excess:
        """Return the point of one side that is furthest behind the side that it should press."""
        return self._deepest(*self.skin.beyond(self.skin.on(nodes), self.skin.on(others)))

    def _loaded(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes that have a force, and the size of the largest facet that bears one."""
        skin, sizes = self.skin, np.linalg.norm(forces, axis=1)
        loaded, nodes = sizes > _LEAST_FORCE * sizes.sum(), skin.facets[skin.facet_of]
        # A body's flank shares a node with the contact, but that node's force runs along it.
        across = abs(dot(forces[nodes], skin.normals[:, None])) > sizes[nodes] / 2
        bearing = skin.facet_of[(across & loaded[nodes]).any(axis=1)]
        return np.flatnonzero(loaded), skin.sizes[bearing].max(initial=skin.sizes.min())

    def gap_under_force(self, forces: np.ndarray) -> Excess:
        """Return the loaded node around which the surfaces are furthest from touching.

        A condition spreads its force over its own facets, and over those that they face. So the
        surfaces must touch within two facets of each such node.
        """
        skin, (nodes, size) = self.skin, self._loaded(forces)
        if not len(nodes):
            return Excess()
        near = np.flatnonzero(np.isin(skin.facets, nodes).any(axis=1)[skin.facet_of][skin.piece_of])
        gaps, partners = skin.clearances(near, size)
        allowed = self.allowed(near, partners)
        rows, found = within(skin.points[nodes], np.full(len(nodes), 2 * size), skin.samples[near])
        # Of several values for one node, the last is stored, so the closest touch comes last.
        order = np.argsort(-(gaps / allowed)[found])
        least, explained = np.full(len(nodes), np.inf), np.full(len(nodes), allowed.max(initial=1))
        least[rows[order]], explained[rows[order]] = gaps[found[order]], allowed[found[order]]
        return _worst(least, explained, skin.points[nodes])

    def tension(self, forces: np.ndarray) -> Excess:
        """Return the place where the contact forces pull most."""
        skin, (nodes, size) = self.skin, self._loaded(forces)
        if not len(nodes):
            return Excess()
        normals = np.zeros_like(forces)
        np.add.at(normals, skin.facets[skin.facet_of], skin.normals[:, None])
        normals = normals[nodes] / np.linalg.norm(normals[nodes], axis=1, keepdims=True)
        places, bodies = skin.points[nodes], skin.body_of_node[nodes]
        rows, near = within(places, np.full(len(nodes), 2 * size), places)
        same = (bodies[rows] == bodies[near]) & (dot(normals[rows], normals[near]) > 0)
        pulls = np.bincount(rows[same], dot(forces[nodes], normals)[near[same]], len(nodes))
        return _worst(pulls, np.full(len(nodes), TENSION_SHARE * abs(pulls).max()), places)

    def faults(self, forces: np.ndarray) -> Iterator[str]:
        """Describe what is wrong, given the nodal contact forces."""
        for name, found in (
            ("a penetration", self.penetration()),
            ("a force across a gap", self.gap_under_force(forces)),
            ("a tension", self.tension(forces)),
        ):
            if found.share > 1:
                yield f"{name} of {found}"


def _imbalances(a: Assembly, fields: dict[str, np.ndarray], totals: Sequence) -> Iterator[str]:
    """Balance each body, and compare its nodal contact forces with the pairs' reported totals."""
    contact, skin = fields["contact_force"], Skin(a.points, {a.kind: a.cells})
    loads, held = np.zeros_like(skin.normals), np.zeros(contact.shape, bool)
    for side, pressure in a.pressures:
        loads -= pressure * (skin.areas * skin.on(a.nodes(side)))[:, None] * skin.normals
    for side, axis, _ in a.supports:
        held[a.nodes(side), axis] = True
    slack = BALANCE * (np.linalg.norm(contact, axis=1).sum() + abs(loads).sum()) + 1e-9
    # Only what a support can exert counts as a reaction.
    nodal = contact + fields["reaction"] * held
    if abs(contact.sum(axis=0)).max() > slack:
        yield f"an imbalance of {contact.sum(axis=0)} between action and reaction"
    for name, cells in a.regions.items():
        nodes = np.unique(a.cells[cells])
        rest = nodal[nodes].sum(axis=0) + loads[skin.on(nodes)].sum(axis=0)
        if abs(rest).max() > slack:
            yield f"an imbalance of {rest} on body {name}"
        shares = [_share_of_total(name, *pair) for pair in a.contacts]
        if None not in shares:
            rest = contact[nodes].sum(axis=0) - np.array(shares) @ np.array(totals)
            if abs(rest).max() > slack:
                yield f"contact totals that differ by {rest} from the nodal forces on body {name}"


def _share_of_total(body: str, boundary: list[str], against: list[str]) -> int | None:
    """Return the sign with which a pair's total acts on a body, or None if others share it."""
    sides = [[name.startswith(f"{body}_") for name in s] for s in (boundary, against or boundary)]
    if any(any(side) != all(side) for side in sides):
        return None
    return all(sides[0]) - all(sides[1])


def _departures(a: Assembly, fields: dict[str, np.ndarray]) -> Iterator[str]:
    """Compare a uniform stack with its closed form."""
    exact, moves = a.uniform, fields["solution"][:, a.axis]
    lid = moves[a.nodes(exact.lid)]
    # The lid's travel may be nearly zero, where it just undoes an overlap.
    if abs(lid - exact.travel).max() > exact.tolerance * max(abs(exact.travel), np.ptp(moves)):
        yield f"a lid that moves by {lid.mean():.6g}, not {exact.travel:.6g}"
    for side in (side for sides in a.interfaces for side in sides):
        force = abs(fields["contact_force"][a.nodes(side), a.axis].sum())
        if abs(force / (exact.pressure * exact.area) - 1) > exact.tolerance:
            yield f"a force of {force:.6g} on {side}, not {exact.pressure * exact.area:.6g}"
        pressures = fields["contact_pressure"][a.nodes(side)]
        # A nodal value is less exact than the total, in which its errors cancel.
        if abs(pressures / exact.pressure - 1).max() > 10 * exact.tolerance:
            found = f"{pressures.min():.6g} to {pressures.max():.6g}"
            yield f"pressures of {found} on {side}, not {exact.pressure:.6g}"


def faults_of(a: Assembly, fields: dict[str, np.ndarray], totals: Sequence) -> list[str]:
    """Describe all that is wrong with an assembly's gathered results and its `contact_forces`."""
    moves, forces = fields["solution"], fields["contact_force"]
    if not all(np.isfinite(fields[name]).all() for name in ("solution", "contact_force")):
        return ["values that are not finite"]
    if abs(moves).max() > np.ptp(a.points, axis=0).max():
        return [f"a displacement of {abs(moves).max():.3g}, which is more than the assembly's size"]
    deformed = Deformed(a.points, {a.kind: a.cells}, moves)
    faults = [*deformed.faults(forces), *_imbalances(a, fields, totals)]
    pressures = fields["contact_pressure"]
    if not pressures.min() >= -1e-6 * pressures.max():
        faults.append(f"a contact pressure of {pressures.min():.3g}")
    for side, other in a.interfaces:
        if (found := deformed.crossing(a.nodes(side), a.nodes(other))).share > 1:
            faults.append(f"{side} behind {other} by {found}")
        if not all(forces[a.nodes(name)].any() for name in (side, other)):
            faults.append(f"no force between {side} and {other}")
    return faults + ([*_departures(a, fields)] if a.uniform else [])
