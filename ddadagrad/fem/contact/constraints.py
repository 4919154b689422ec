"""A problem's rollers, obstacles, contact pairs and ties, linearised, as a box in a nodal basis."""

import math

import numpy as np

from ddadagrad.arrays import Array, Box, Mask, Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.contact.between import BodyContact, ContactReference
from ddadagrad.fem.contact.driven import driven
from ddadagrad.fem.contact.frames import basis_of, chosen_frames, rows_in_cycles
from ddadagrad.fem.contact.obstacles import Obstacle
from ddadagrad.fem.contact.rigid import roller_rows
from ddadagrad.fem.contact.rows import BOUND, Rows
from ddadagrad.fem.contact.surfaces import ContactSurfaces
from ddadagrad.fem.contact.ties import Ties
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team

# Multiplies the mesh's extent to give the largest gap that counts as closed. It is far above the
# round-off in a gap, and far below any clearance that a model means to have.
_CLOSED_GAP = 2e-8
# Multiplies the mesh's extent. A row whose gap exceeds the smallest gap of its obstacle or pair by
# more than that is unlikely to close, so it is only watched, and its node stays in Cartesian axes.
_FAR_GAP = 0.02
# Multiplies the mesh's extent to give the gap up to which a node that has one inequality takes on
# another. A more distant one would skew the node's basis for a contact that may never happen.
_NEAR_GAP = 1e-2
# Multiplies the closed gap to bound the true gap of a node that is pressed on a linearised surface.
# It is above one because linearising a curved surface leaves an error of its own.
_LINEARISATION_SLACK = 5
# A face of an obstacle leads its motion if the cosine between the two is above this.
_LEAST_COSINE = 0.05


def _extent(mesh: Mesh, team: Team) -> float:
    """Return the longest side of the whole mesh's bounding box. Collective."""
    highest = mesh.points.max(axis=0, initial=-math.inf)
    lowest = mesh.points.min(axis=0, initial=math.inf)
    return float(team.reduce(np.array([highest, -lowest]), np.maximum).sum(axis=0).max())


class Constraints:
    """The nodal basis u = Ty, and the box in y, that express a problem's contact conditions.

    A node has only `block` variables, so not every condition can become one. The rest are watched:
    `are_satisfied` finds any that a solution violates, and constraints that are built anew around
    that solution give it a variable. Each rank has the conditions of the nodes that it owns.

    Attributes:
        basis: the change of variables.
        box: the lower and upper bounds on y, each of shape (layout.size,).
        rows: the conditions that became variables, and `variables`, their places in y. `origins`
            has their places in `every_row`, or a negative number for a plain bound.
        every_row: all conditions of rollers, obstacles, ties and pairs, watched or not.
        bodies: the contact between bodies, if there is any. Its rows are the last of `every_row`.
        extent: the longest side of the mesh's bounding box.
        closed_gap: the largest gap that counts as closed.
        first_obstacle, first_pair, first_tie: the `Rows.sources` of the first of each.
    """

    def __init__(
        self,
        conditions: Conditions,
        box: Box,
        layout: Layout,
        history: ContactReference,
        surfaces: ContactSurfaces | None,
        ties: Ties | None,
        *,
        finite: bool,
    ) -> None:
        """Linearise the conditions and choose the basis. Collective.

        `box` holds the plain bounds and Dirichlet values on u, each of shape (layout.size,) with
        ghosts up to date. With `finite` strains, all conditions are linearised at the latest
        displacement. With small strains, obstacles are linearised at zero displacement, and pairs
        at the displacement with which the load step began.
        """
        problem, mesh, team = conditions.problem, conditions.mesh, layout.team
        self._conditions, self._layout, self._finite = conditions, layout, finite
        self.extent = extent = _extent(mesh, team)
        self.closed_gap = _CLOSED_GAP * extent
        self.first_obstacle = len(problem.dirichlet)
        self.first_pair = self.first_obstacle + len(problem.obstacles)
        self.first_tie = self.first_pair + len(problem.contacts)
        travels = history.travels
        if travels is None:
            travels = np.zeros((2, len(problem.obstacles) + len(problem.ties)))
        pieces = self._linearised(history, travels)
        self.bodies, self.ties = None, ties
        if ties:
            pieces.append(ties.rows(travels[1, len(problem.obstacles) :], self.first_tie))
        if surfaces:
            self.bodies = BodyContact(surfaces, box, history, self.first_pair, finite=finite)
            pieces.append(self.bodies.rows)
        self.every_row = Rows.joined(pieces)

        far = self._far_rows(history.latest, self._far_gap(box, history, extent))
        near = np.flatnonzero(~far)
        near_gap = max(mesh.spacing, _NEAR_GAP * extent)
        while True:
            near_rows = self.every_row.chosen(near)
            candidates = Rows.joined([*self._box_rows(np.unique(near_rows.nodes), box), near_rows])
            origins = np.append(np.full(len(candidates.nodes) - len(near), -1), near)
            gaps = candidates.gaps(history.latest)
            choice = chosen_frames(candidates, gaps, near_gap, self.closed_gap)
            # Where slave and master change roles along a surface, each holds the other's nodes.
            dropped = rows_in_cycles(candidates, choice, layout) if problem.paired else None
            if dropped is None:
                break
            near = np.setdiff1d(near, origins[dropped])
        self._check(candidates, gaps)
        self.basis = basis_of(candidates, choice, layout)

        taken = np.flatnonzero(choice.slots >= 0)
        self.rows, self.origins = candidates.chosen(taken), origins[taken]
        self.variables = layout.block * self.rows.nodes + choice.slots[taken]
        left_out = np.flatnonzero((choice.slots < 0) & ~choice.overruled & ~candidates.equal)
        self._watched = Rows.joined(
            [candidates.chosen(left_out), self.every_row.chosen(np.flatnonzero(far))]
        )
        self.box = self._box_in_basis(box)

    def _linearised(self, history: ContactReference, travels: Array) -> list[Rows]:
        """Return the rows of all rollers and obstacles."""
        conditions, layout = self._conditions, self._layout
        problem, displacements = conditions.problem, (history.begun, history.latest)
        pieces = [
            roller_rows(conditions, condition, source, layout)
            for source, condition in enumerate(problem.dirichlet)
            if condition.normal
        ]
        moved = [
            driven(obstacle, layout.block, problem.span, travels[:, number])
            for number, obstacle in enumerate(problem.obstacles)
        ]
        self._obstacles = [
            Obstacle(conditions, source, obstacle, layout, displacements, finite=self._finite)
            for source, obstacle in enumerate(moved, self.first_obstacle)
        ]
        pieces += [obstacle.rows for obstacle in self._obstacles]
        conditions.require_reach(layout.team)
        return pieces

    def _far_gap(self, box: Box, history: ContactReference, extent: float) -> float:
        """Under finite strains, take in all that the supports and obstacles may close.

        A node that has gone deep into a body cannot be paired again, and a body that only some of
        its contacts hold may roll out between them.
        """
        may_roll = not self._conditions.problem.dirichlet
        if not (self._finite and (self.bodies or may_roll)):
            return _FAR_GAP * extent
        prescribed = np.where(box[0] == box[1], box[0], history.begun) - history.begun
        rigid = self.every_row.sources < self.first_pair
        moves = np.append(abs(prescribed), -self.every_row.gaps(history.begun)[rigid])
        (move,) = self._layout.team.reduce(np.array([moves.max(initial=0)]), np.maximum)
        return max(_FAR_GAP * extent, 2 * move)

    def _far_rows(self, u: Vector, margin: float) -> Mask:
        """Mark the inequalities whose gap exceeds the smallest of their source by a margin."""
        rows = self.every_row
        gaps = rows.gaps(u)
        smallest = np.full(self.first_tie + len(self._conditions.problem.ties), math.inf)
        np.minimum.at(smallest, rows.sources, gaps.clip(min=0))
        self._layout.team.reduce(smallest, np.minimum)
        return ~rows.equal & (gaps > smallest[rows.sources] + margin)

    def _box_rows(self, nodes: Array, box: Box) -> list[Rows]:
        """Restate some nodes' Dirichlet values and bounds as rows, since their axes will change."""
        layout, (lower, upper) = self._layout, box
        block = layout.block
        sources = np.full(layout.size, float(BOUND))
        for number, supported in self._conditions.supports:
            sources[supported] = number
        variables = layout.variables(nodes)
        fixed = lower[variables] == upper[variables]

        def rows_of(chosen: Mask, bound: Vector, sign: int, *, equal: bool) -> Rows:
            at = variables[chosen & np.isfinite(bound[variables])]
            directions = sign * np.eye(block)[at % block]
            return Rows.at_nodes(
                at // block, directions, sign * bound[at], sources[at], layout.size, equal=equal
            )

        return [
            rows_of(fixed, lower, 1, equal=True),
            rows_of(~fixed, lower, 1, equal=False),
            rows_of(~fixed, upper, -1, equal=False),
        ]

    def _box_in_basis(self, box: Box) -> Box:
        """Replace the bounds of the nodes that have a basis of their own by those of their rows."""
        lower, upper = box[0].copy(), box[1].copy()
        lower[self.basis.variables] = -math.inf
        upper[self.basis.variables] = math.inf
        lower[self.variables] = self.rows.bounds
        upper[self.variables] = np.where(self.rows.equal, self.rows.bounds, math.inf)
        self._layout.update_ghosts(lower, upper)
        return lower, upper

    def _check(self, rows: Rows, gaps: Vector) -> None:
        """Refuse a node with more contacts than directions."""
        team = self._layout.team
        touching = (gaps <= self.closed_gap) & (rows.sources >= self.first_obstacle) & ~rows.equal
        overconstrained = np.flatnonzero(np.bincount(rows.nodes[touching]) > self._layout.block)
        with team.together():
            if len(overconstrained):
                raise self.refusal(overconstrained[0])

    def refusal(self, node: int) -> InputError:
        """Build the error for one of this rank's nodes that has too many conditions."""
        place = ", ".join(f"{t:.6g}" for t in self._conditions.mesh.points[node])
        return InputError(
            f"the conditions cannot be made a box at ({place}): more obstacles and "
            "contacts act on that node than it has directions, or they leave it no room"
        )

    def violated(self, u: Vector) -> Array:
        """List this rank's nodes at which a watched condition fails. Not collective.

        Here and in the methods below, `u` is a displacement in Cartesian axes, of shape
        (layout.size,), whose ghosts are up to date.
        """
        return self._watched.nodes[self._watched.gaps(u) < -self.closed_gap]

    def gaps(self, u: Vector) -> Vector:
        """Return each owned node's smallest gap to an obstacle or another body. Collective.

        The result has shape (layout.nodes,), and is NaN at nodes that have no such condition.
        Under finite strains, the gap to an obstacle is the true one, not the linearised one.
        """
        rows = self.every_row
        gaps = np.full(self._layout.nodes, math.nan)
        if self.bodies:
            np.fmin.at(gaps, self.bodies.rows.nodes, self.bodies.gaps(u))
        if not self._finite:
            rigid = (self.first_obstacle <= rows.sources) & (rows.sources < self.first_pair)
            np.fmin.at(gaps, rows.nodes[rigid], rows.gaps(u)[rigid])
        else:
            for obstacle in self._obstacles:
                gaps[obstacle.nodes] = np.fmin(gaps[obstacle.nodes], obstacle.heights(u))
        return gaps

    def ways_to_touch(self, u: Vector) -> Vector:
        """Return how far each obstacle must travel to touch, or infinity. Collective."""
        rows, obstacles = self.every_row, self._conditions.problem.obstacles
        gaps, ways = rows.gaps(u), np.full(len(obstacles), math.inf)
        for number, obstacle in enumerate(obstacles):
            if obstacle.direction:
                cosines = rows.directions @ np.array(obstacle.direction)
                ahead = (rows.sources == self.first_obstacle + number) & (cosines > _LEAST_COSINE)
                ways[number] = (gaps[ahead] / cosines[ahead]).min(initial=math.inf)
        return self._layout.team.reduce(ways, np.minimum)

    def are_satisfied(self, u: Vector) -> bool:
        """Say whether a solution meets the true conditions, so that it needs no new linearisation.

        Collective, with the same answer on all ranks.
        """
        team = self._layout.team
        fails = len(self.violated(u)) > 0
        with team.together():
            fails = fails or self._obstacles_have_moved_on(u)
        (failures,) = team.sum(fails)
        return not failures and (not self.bodies or self.bodies.is_settled(u, self.closed_gap))

    def _obstacles_have_moved_on(self, u: Vector) -> bool:
        """Say whether a node that an obstacle presses hovers, or a node is inside one."""
        pressed = np.zeros(len(self.every_row.nodes), bool)
        pressed[self.origins[(self.origins >= 0) & (self.rows.gaps(u) <= self.closed_gap)]] = True
        tolerance, sources = _LINEARISATION_SLACK * self.closed_gap, self.every_row.sources
        return any(
            obstacle.is_outdated(u, pressed[sources == source], tolerance)
            for source, obstacle in enumerate(self._obstacles, self.first_obstacle)
        )
