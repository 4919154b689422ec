"""A finite-element problem that is set up on the ranks, and its sequence of solves."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ddadagrad.api.solution import FileName, Solution, Step
from ddadagrad.api.stepping import TICKS, Course, CourseStore
from ddadagrad.arrays import Vector
from ddadagrad.core.result import Result
from ddadagrad.fem.contact.constraints import History
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.fem.problem import Problem
from ddadagrad.fem.results import recovered, slab_of
from ddadagrad.io.checkpoint import checkpoints_for
from ddadagrad.io.partition_file import read_partition
from ddadagrad.methods.options import Options
from ddadagrad.parallel.team import Team
from ddadagrad.solver.driver import Start, drive
from ddadagrad.solver.monitor import Callback, Store
from ddadagrad.subspaces.hierarchy import Hierarchy

_MOST_RENEWALS = 25
# A load step that needs more cycles than this is better halved.
_CYCLES_PER_STEP = 150


class MeshSetup:
    """`problem` is free of t. `announce` is told of each load step that is done."""

    # The last run's displacement, and its remarks on the discretisation.
    last: Vector | None = None
    doubts: Sequence[str] = ()

    def __init__(
        self, problem: Problem, team: Team, partition: FileName | None, options: Options
    ) -> None:
        began = time.perf_counter()
        path = partition or problem.files.get("partition")
        stored = team.on_root(lambda: read_partition(Path(path))) if path else None
        self.problem, self._options = problem, options.over(problem.options)
        self.announce: Callable[[Step], object] = lambda _: None
        self._build(problem, team, stored)
        if (
            self.store
            and self.source.file_order == self.source.order == 2
            and not problem.order
            and self.store.is_of_another_size()
        ):
            store, self.problem = self.store, replace(problem, order=1)
            self._build(self.problem, team, stored)
            if self.store.is_of_another_size():
                raise store.refusal("it is of another problem, or of another size")
            self.notices += ["the checkpoint is of the corner nodes, so the order is 1"] * (
                team.rank == 0
            )
        self.setup_seconds = time.perf_counter() - began

    def _build(self, problem: Problem, team: Team, stored: np.ndarray | None) -> None:
        self._posed_for = problem, 1 / (problem.steps or 1)
        self.source = MeshDiscretisation(
            problem.at(self._posed_for[1]), self._options, team, stored
        )
        self.hierarchy = Hierarchy(self.source, self.source.settings)
        self.store = checkpoints_for(self.hierarchy, problem.name)
        self.notices = self.source.origin.notices

    def pose(self, problem: Problem, t: float, history: History | None = None) -> None:
        """Change the problem, and keep what can be kept of its set-up."""
        self.source.change(problem.at(t), history)
        self.hierarchy = Hierarchy(self.source, self.source.settings, self.hierarchy)
        self.problem, self._posed_for = problem, (problem, t)

    def _solve(self, course: Course, callback: Callback | None, store: Store | None) -> Result:
        """Solve once, and name the rigid motions that are loose."""
        source, hierarchy, level = self.source, self.hierarchy, self.hierarchy.top
        box, remarks, posed = (level.lower, level.upper), [], source.finest
        motions = source.rigid_motions()
        bounded = True if motions and posed.linear else None
        if motions and motions.all_held(box):
            motions = None
        if motions:
            g = np.empty(level.layout.size)
            hierarchy.problem.model.gradient(np.clip(0.0, *box), g)
            if driven := motions.driven(g, box):
                bounded, remarks = False, [driven]
        elif driven := source.driven_motion():
            bounded, remarks = False, [driven]
        x = None if course.latest is None else posed.coordinates(course.latest)
        nested = x is None and not posed.constraints and bool(hierarchy.below)
        predicted = not (nested or posed.linear) or (
            bool(posed.constraints) and not course.renewals
        )
        predicted &= source.block > 1 and source.settings.contracts
        start = Start(x, nested=nested, bounded=bounded, predicted=predicted)
        result = drive(
            hierarchy, start, callback, self.setup_seconds, store, final=course.time == 1
        )
        if motions and result.converged:
            remarks = motions.idle(level.x, box)
        if result.status == "not_finite" and source.block > 1 and not self.problem.steps:
            remarks = ["If cells have turned inside out, apply the load in [steps]."]
        return replace(result, remarks=(*result.remarks, *remarks))

    def _prepare(self, course: Course, deadline: float) -> bool:
        """Pose the course's next solve. Say whether it may be halved if it fails."""
        source, problem = self.source, self.problem
        fresh = self._posed_for[0] is problem and self._posed_for[1] == course.time
        if not fresh or (problem.changes_basis and course.latest is not None):
            self.pose(problem, course.time, course.displacements(source.grids[0].layout.size))
        divisible = bool(problem.steps) and course.stride > 1 and not source.finest.linear
        settings = replace(source.settings, max_time=max(deadline - time.perf_counter(), 0.0))
        if divisible and settings.contracts and "max_cycles" not in self._options.values:
            settings = replace(settings, max_cycles=_CYCLES_PER_STEP)
        self.hierarchy.settings = settings
        return divisible

    def run(self, start: Vector | None, callback: Callback | None) -> Solution:
        """Take the load steps, from a displacement or else from a start of our own."""
        source, course = self.source, Course(self.problem.steps or 1, start, start)
        store = self.store and CourseStore(self.store, course, source.grids[0].layout)
        deadline = time.perf_counter() + source.settings.max_time
        while True:
            divisible = self._prepare(course, deadline)
            result = course.including(self._solve(course, callback, store))
            u, constraints = (
                source.finest.displacement(self.hierarchy.top.x),
                source.finest.constraints,
            )
            if result.converged and constraints and not constraints.hold_at(u):
                course.latest, course.renewals = u, course.renewals + 1
                if course.renewals < _MOST_RENEWALS:
                    continue
                with source.team.together():
                    for node in constraints.violated(u)[: not divisible]:
                        raise constraints.refusal(node)
                unsettled = (
                    "The contact geometry does not settle: add [steps], or raise their count."
                )
                result = replace(result, status="stalled", remarks=(unsettled,))
            limited = result.status == "max_cycles" and "max_cycles" not in self._options.values
            if divisible and (limited or result.status in ("stalled", "not_finite")):
                course.halve()
                continue
            if result.converged and (course.reached + course.stride) % TICKS:
                course.advance(u.copy())
                continue
            values, summary, remarks = recovered(source, self.hierarchy.top)
            course.remarks += [
                r
                for r in remarks * result.converged
                if r[:20] not in [o[:20] for o in course.remarks]
            ]
            earlier = sum(record["cycles"] for record in course.records)
            step = {"t": course.time, "status": result.status, "cycles": result.cycles - earlier}
            course.records.append(step | {"error_estimate": result.error_estimate} | summary)
            course.frames.append(values)
            self.announce(Step(course.records[-1]))
            if course.time == 1 or not result.converged:
                break
            course.advance(u.copy())
        self.setup_seconds, self.last, self.doubts = 0.0, u, course.remarks
        return Solution(
            **vars(
                replace(result, x=values["solution"], remarks=(*result.remarks, *course.remarks))
            ),
            **summary,
            steps=tuple(map(Step, course.records)),
            points=source.meshes[0].points[: source.grids[0].layout.owned_nodes].copy(),
            _name=self.problem.name,
            _team=source.team,
            _slabs=[partial(slab_of, source, frame) for frame in course.frames],
        )
