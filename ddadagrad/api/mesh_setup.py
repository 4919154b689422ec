"""A finite-element problem that is set up on the ranks, and that gives a `Solution` when run."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ddadagrad.api.solution import FileName, Solution, Step
from ddadagrad.arrays import Vector
from ddadagrad.fem.discretisation import MeshDiscretisation, file_supply
from ddadagrad.fem.loading.history import HistoryStore, LoadHistory
from ddadagrad.fem.loading.increment import IncrementSolver, TimedProblem
from ddadagrad.fem.loading.steps import load_steps
from ddadagrad.fem.problem import Problem
from ddadagrad.fem.results import frame_of, frames_of
from ddadagrad.io.checkpoint import checkpoint_targets, checkpoints_for
from ddadagrad.io.names import Names, surface_marks
from ddadagrad.io.partition_file import read_partition
from ddadagrad.io.pieces import Pieces
from ddadagrad.io.run_files import RunFiles
from ddadagrad.io.series import SeriesWriter
from ddadagrad.io.step_archive import StepArchive
from ddadagrad.io.text import noting_files
from ddadagrad.mesh.partners import PartnersMissingError
from ddadagrad.mesh.supply import MeshSupply
from ddadagrad.methods.options import Options
from ddadagrad.methods.settings import Settings
from ddadagrad.parallel.team import Team
from ddadagrad.solver.monitor import Callback
from ddadagrad.subspaces.hierarchy import Hierarchy


def files_of_run(
    named: Mapping[str, Path], read: Iterable[Path], settings: Settings, team: Team
) -> RunFiles:
    """Return, on rank 0, the files that a set-up has read and the place of its checkpoints."""
    inputs, targets = RunFiles.of(named).reading(read), checkpoint_targets(settings.checkpoint)
    return team.on_root(lambda: inputs.writing(*targets)) or RunFiles()


class MeshSetup:
    """All ranks call each method. Only rank 0 has the `notices` on the mesh.

    `announce` is told of each load step that is done.
    """

    # The last run's displacement, and its remarks on the discretisation.
    last: Vector | None = None
    doubts: Sequence[str] = ()
    # What writes each load step as it ends, and whether the solution must be able to do so again.
    series: SeriesWriter | None = None
    keeps_steps = True

    def __init__(
        self, problem: Problem, team: Team, partition: FileName | None, options: Options
    ) -> None:
        began = time.perf_counter()
        path = partition or problem.files.get("partition")
        self._partition, self._options = Path(path) if path else None, options.over(problem.options)
        self.announce: Callable[[Step], object] = lambda _: None
        with noting_files() as read:
            self._build(problem, team)
            self._follow_first_order_checkpoint(team)
        named = {**problem.files, **({"partition": self._partition} if self._partition else {})}
        self.files = files_of_run(named, read, self.hierarchy.settings, team)
        self.setup_seconds = time.perf_counter() - began

    def _supply(self, problem: Problem, team: Team) -> MeshSupply:
        """A partition is a folder of pieces, or a file with a label for each node."""
        path = self._partition
        if path and team.broadcast(path.is_dir()):
            return Pieces(path, problem, team)
        stored = team.on_root(lambda: read_partition(path)) if path else None
        return file_supply(problem, stored, team)

    def _build(self, problem: Problem, team: Team) -> None:
        """Ranks hold little of the surfaces in contact. Where that will not do, start again."""
        try:
            self._build_as_given(problem, team)
        except PartnersMissingError:
            problem = replace(problem, displaced_pairing=True)
            self._build_as_given(problem, team)
        if self.hierarchy.exact_subdomains and self.source.method.smooths_whole_level:
            self._options = Options.of({"overlap": Settings.overlap}).over(self._options)
            self._build_as_given(problem, team)
        elif self._resumes_displaced_pairing():
            self._build_as_given(replace(problem, displaced_pairing=True), team)

    def _resumes_displaced_pairing(self) -> bool:
        """Say whether ranks that hold parts of surfaces resume a run that was given a start."""
        if not (self._store and self.problem.contacts) or self.source.whole_pairs:
            return False
        # A store gives its state out once, so this look takes one of its own.
        store = checkpoints_for(self.hierarchy, self.problem.name)
        state = store.load() if store and not store.is_of_another_size() else None
        return state is not None and ("begun" in state.vectors or "latest" in state.vectors)

    def _discretise(self, problem: Problem, team: Team) -> None:
        first, supply = problem.at(problem.first_time), self._supply(problem, team)
        self.source = MeshDiscretisation(first, self._options, team, supply)
        self.timed = TimedProblem(problem, self.source)

    def _build_as_given(self, problem: Problem, team: Team) -> None:
        self._discretise(problem, team)
        self._store = checkpoints_for(self.hierarchy, problem.name)
        self.notices = self.source.notices

    def _follow_first_order_checkpoint(self, team: Team) -> None:
        """Release 0.1 used only the corners of quadratic cells, and its runs resume that way."""
        store, traits = self._store, self.source.traits
        order_is_the_files = traits.file_order == traits.order == 2 and not self.problem.order
        if not (store and order_is_the_files and store.is_of_another_size()):
            return
        self._build(replace(self.problem, order=1), team)
        if self._store and self._store.is_of_another_size():
            raise store.refusal("it is of another problem, or of another size")
        if team.rank == 0:
            self.notices.append("the checkpoint is of the corner nodes, so the order is 1")

    @property
    def problem(self) -> Problem:
        """The problem, whose data may still depend on t."""
        return self.timed.problem

    @property
    def hierarchy(self) -> Hierarchy:
        """The levels, for the t that was last posed."""
        return self.timed.hierarchy

    def run(self, start: Vector | None, callback: Callback | None) -> Solution:
        """Take the load steps, from a displacement with ghosts or else from a start of our own."""
        try:
            return self._run(start, callback)
        except PartnersMissingError:
            # Only a single step with no start has ranks hold parts of surfaces, so little is lost.
            store, problem = self._store, replace(self.problem, displaced_pairing=True)
            self.hierarchy.release()
            self._discretise(problem, self.source.team)
            if store:
                store.follow(self.hierarchy)
            return self._run(start, callback)

    def _run(self, start: Vector | None, callback: Callback | None) -> Solution:
        source, history = self.source, LoadHistory(self.problem.steps or 1, start, start)
        layout = source.grids[0].layout
        archive = StepArchive(layout, self._store.folder if self._store else None)
        solver = IncrementSolver(
            self.timed,
            history,
            callback,
            HistoryStore(self._store, history, archive) if self._store else None,
            self.setup_seconds,
            deadline=time.perf_counter() + source.method.settings.max_time,
            cycles_are_given="max_cycles" in self._options.values,
        )
        for step in load_steps(solver):
            if not step.is_last and (self._store or self.keeps_steps):
                archive.append(step.values)
            if not step.is_last and self.series:
                times = [record["t"] for record in history.records]
                self.series.add(times, frame_of(source, step.values))
            self.announce(Step(history.records[-1]))
            self.last = step.displacement
        self.setup_seconds, self.doubts = 0.0, list(history.remarks.values())
        remarks = (*step.result.remarks, *self.doubts)
        return Solution(
            **vars(replace(step.result, x=step.values["solution"], remarks=remarks)),
            **step.summary,
            steps=tuple(map(Step, history.records)),
            points=source.meshes[0].points[: layout.owned_nodes].copy(),
            _name=self.problem.name,
            _team=source.team,
            _last=frame_of(source, step.values),
            _earlier=partial(frames_of, source, archive),
            _files=self.files,
            _names=Names.of(self.problem),
            _marked=frame_of(source, step.values | surface_marks(source)),
        )
