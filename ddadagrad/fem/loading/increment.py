"""One solve in a load history: pose the problem at its time, choose its start, and drive it."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.result import Result
from ddadagrad.errors import InputError
from ddadagrad.fem.contact.between import ContactReference
from ddadagrad.fem.contact.start import contact_start
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.fem.loading.drives import Drives, wanted_forces
from ddadagrad.fem.loading.history import HistoryStore, LoadHistory
from ddadagrad.fem.problem import Problem
from ddadagrad.solver.advice import IS_STUCK, OVERSHOOTS
from ddadagrad.solver.driver import drive
from ddadagrad.solver.monitor import Callback, Limits
from ddadagrad.solver.run import Run
from ddadagrad.solver.start import Start, StartRule, nested_start, predicted_start
from ddadagrad.subspaces.hierarchy import Hierarchy

# An increment that needs more cycles than this is cut back, since two halves are then cheaper.
_CYCLES_PER_INCREMENT = 150
# While surfaces slide, a solve may end once a cycle moves by this share of the way since pairing.
_ROUGH = 0.05
# Only so many solves of an increment end at a node's first step into an obstacle, so that a body
# which lies down on one bit by bit does not use up its renewals.
_MOST_EARLY_RENEWALS = 10
_TOO_FAR = "The increment may be too large, or have turned cells inside out."


class TimedProblem:
    """A problem whose data may depend on t, with its hierarchy for the t that was last posed."""

    def __init__(self, problem: Problem, source: MeshDiscretisation) -> None:
        """`source` must hold the problem at the end of its first load step."""
        self.problem, self.source, self.time = problem, source, problem.first_time
        self.hierarchy = Hierarchy(source)

    def pose(
        self,
        problem: Problem,
        t: float,
        history: ContactReference | None = None,
        since: float = 0.0,
    ) -> None:
        """Pose a problem for the increment from `since` to t, and keep what set-up can be kept."""
        # The same energies keep their matrix, but each call of `at` makes those with a t anew.
        is_posed = problem is self.problem and t == self.time
        at_t = self.source.problem if is_posed else problem.at(t)
        self.source.change(replace(at_t, increment=(since, t)), history)
        self.hierarchy = Hierarchy(self.source, self.hierarchy)
        self.problem, self.time = problem, t

    def displacement(self) -> Vector:
        """Return the last solve's displacement, with ghosts. This is collective."""
        return self.source.finest.displacement(self.hierarchy.top.x)


@dataclass
class IncrementSolver:
    """Solves for the increment at which `history` stands. All ranks call each method."""

    timed: TimedProblem
    history: LoadHistory
    callback: Callback | None
    store: HistoryStore | None
    setup_seconds: float
    # When `max_time` is over, by `time.perf_counter`.
    deadline: float
    # Whether the caller gave `max_cycles`. Reaching it then ends the run, with no cutback.
    cycles_are_given: bool

    @property
    def may_cut_back(self) -> bool:
        """Whether the increment may be halved. A linear problem would fail just the same."""
        return self.has_shorter_increment and not self.timed.source.finest.linear

    @property
    def has_shorter_increment(self) -> bool:
        """Whether half the increment would be another problem, and is allowed."""
        problem = self.timed.problem
        meets = problem.contacts or problem.obstacles
        stepped = problem.steps or (meets and problem.at(0.5) is not problem)
        return bool(stepped) and not self.history.at_smallest_increment

    def solve(self) -> Result:
        """Solve once, and return the result with the work of the whole history."""
        timed, history = self.timed, self.history
        if timed.problem.has_drives and not (history.drives and history.drives.is_aimed):
            self._aim_drives()
        contact_has_moved = timed.problem.changes_basis and history.latest is not None
        if timed.time != history.time or contact_has_moved or history.drives:
            self._pose()
        if self.store and self.store.has_other_pairing and timed.problem.changes_basis:
            self.store.has_other_pairing = False
            # If the stored iterate does not fit, the increment begins again.
            with suppress(InputError):
                return history.including(self._solve_as_posed())
        return history.including(self._solve_as_posed())

    def _pose(self) -> None:
        timed, history = self.timed, self.history
        reference = history.displacements(timed.source.grids[0].layout.size)
        timed.pose(timed.problem, history.time, reference, history.time_reached)

    def _aim_drives(self) -> None:
        """Choose an increment's first travels."""
        history, problem = self.history, self.timed.problem.at(self.history.time)
        wanted, count = wanted_forces(problem), len(problem.obstacles)
        history.drives = drives = history.drives or Drives.at_rest(len(wanted))
        idle = np.flatnonzero((wanted[:count] > 0) & (drives.begun_forces[:count] == 0))
        if len(idle):
            drives.approach(idle, self._ways_to_touch(idle))
        posed = self.timed.source.finest
        assert posed.constraints is not None
        drives.aim(problem, posed.constraints.extent, finite=not posed.linear)

    def _ways_to_touch(self, obstacles: Array) -> Vector:
        """Return how far some obstacles are from the body, as the increment begins."""
        self._pose()
        posed = self.timed.source.finest
        assert posed.constraints is not None
        begun = self.history.displacements(posed.model.layout.size).begun
        ways = posed.constraints.ways_to_touch(begun)[obstacles]
        if np.isinf(ways).any():
            title = self.timed.problem.obstacles[obstacles[ways.argmax()]].title
            raise InputError(f"{title} meets nothing in the direction of its force")
        return ways

    def _limits(self) -> Limits:
        method = self.timed.source.method
        cycles = method.settings.max_cycles
        if self.may_cut_back and method.converges_linearly and not self.cycles_are_given:
            cycles = _CYCLES_PER_INCREMENT
        return Limits(cycles, max(self.deadline - time.perf_counter(), 0.0))

    def _start_rule(self) -> StartRule | None:
        source, history = self.timed.source, self.history
        posed = source.finest
        if history.latest is None and not posed.constraints and self.timed.hierarchy.below:
            return nested_start
        # A prediction is a solve of its own, which only a solid repays, and only with multigrid.
        if source.block == 1 or not source.method.converges_linearly:
            return None
        if posed.constraints and not (posed.linear and history.renewals):
            return contact_start
        return None if posed.linear else predicted_start

    def _has_entered_obstacle(self, run: Run) -> bool:
        """Say whether a watched condition fails. A body that is free to roll would roll on in."""
        posed, trend = self.timed.source.finest, run.trend
        if not (posed.constraints and self.timed.problem.obstacles) or posed.linear:
            return False
        if not trend.cycle or trend.uphill or self.history.renewals >= _MOST_EARLY_RENEWALS:
            return False
        violated = posed.constraints.violated(self.timed.displacement())
        return run.level.layout.team.sum(len(violated))[0] > 0

    def _is_outdated(self, run: Run) -> bool:
        """Say whether the iterate already shows that the surfaces must be paired again."""
        constraints, trend = self.timed.source.finest.constraints, run.trend
        if self._has_entered_obstacle(run):
            return True
        if not (constraints and constraints.bodies and constraints.bodies.follows):
            return False
        if trend.overshot or trend.on_trial or not trend.cycle:
            return False
        u, layout = self.timed.displacement(), run.level.layout
        moved = (u - constraints.bodies.paired_at)[: layout.owned]
        distance = math.sqrt(layout.team.sum(moved @ moved)[0])
        return trend.measures[-1].move < _ROUGH * distance and not constraints.are_satisfied(u)

    def _solve_as_posed(self) -> Result:
        """Solve, and name any rigid motion that the load drives or that nothing holds."""
        source, hierarchy, history = self.timed.source, self.timed.hierarchy, self.history
        level, posed, limits = hierarchy.top, source.finest, self._limits()
        box, motions = (level.lower, level.upper), source.rigid_motions()
        # A quadratic energy can fall without limit only along a rigid motion.
        bounded = True if motions and posed.linear else None
        loose = None if not motions or motions.all_held(box) else motions
        if loose:
            g = np.empty(level.layout.size)
            hierarchy.problem.model.gradient(np.clip(0.0, *box), g)
            driven = loose.driven(g, box)
        else:
            driven = source.driven_motion()
        x = None if history.latest is None else posed.coordinates(history.latest)
        start = Start(x, rule=self._start_rule(), bounded=False if driven else bounded)
        result = drive(
            hierarchy,
            start,
            self.callback,
            self.setup_seconds,
            self.store,
            limits=limits,
            final=history.time == 1,
            is_outdated=self._is_outdated,
        )
        remarks = [driven] if driven else []
        if loose and result.converged:
            remarks = loose.idle(level.x, box)
        if driven and history.renewals:
            remarks.append("It has slid off or lost its contacts on the way.")
        elif not (driven or posed.linear) and source.block > 1:
            result = self._diagnosed(result)
        return replace(result, remarks=(*result.remarks, *remarks))

    def _diagnosed(self, result: Result) -> Result:
        """Put the failure of a solve at finite strains in terms of the loads."""
        problem, history, posed = self.timed.problem, self.history, self.timed.source.finest
        is_solid = all(portion.material.energy.solid for portion in posed.portions)
        if result.status == "unbounded" and is_solid:
            # No rigid motion is free, so it is the iteration that has run away.
            result = replace(result, status="stalled", remarks=(OVERSHOOTS, *result.remarks))
        others = [remark for remark in result.remarks if remark not in (OVERSHOOTS, IS_STUCK)]
        if result.status != "not_finite" and len(others) == len(result.remarks):
            return result
        if problem.at(0.5) is problem:
            advice = f"{_TOO_FAR} Multiply the loads by t, and apply them in [steps]."
        elif history.at_smallest_increment:
            advice = (
                f"Even the shortest increment fails beyond t = {history.time_reached:.4g}, so more "
                "steps will hardly help. The body may collapse or snap through there, or cells be "
                "crushed flat: drive it by a displacement, or mend the mesh."
            )
        elif problem.steps:
            advice = f"{_TOO_FAR} Leave max_cycles and max_time unset, so that it is cut back."
        else:
            advice = f"{_TOO_FAR} Apply the load in [steps]."
        # One's own density may be at fault itself.
        kept = others if is_solid else result.remarks
        return replace(result, remarks=(*kept, advice))
