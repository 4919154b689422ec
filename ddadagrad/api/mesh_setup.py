"""A finite-element problem that is set up on the ranks, and that gives a `Solution` when run."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ddadagrad.api.solution import FileName, Solution, Step
from ddadagrad.arrays import Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.discretisation import MeshDiscretisation, file_supply
from ddadagrad.fem.loading.history import HistoryStore, LoadHistory
from ddadagrad.fem.loading.increment import IncrementSolver, TimedProblem
from ddadagrad.fem.loading.steps import LoadStep, load_steps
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
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.rendezvous import looked_up
from ddadagrad.parallel.team import Team
from ddadagrad.solver.monitor import Callback
from ddadagrad.subspaces.hierarchy import Hierarchy


def files_of_run(
    named: Mapping[str, Path], read: Iterable[Path], settings: Settings, team: Team
) -> RunFiles:
    """Return, on rank 0, the files that a set-up has read and the place of its checkpoints."""
    inputs, targets = RunFiles.of(named).reading(read), checkpoint_targets(settings.checkpoint)
    return team.on_root(lambda: inputs.writing(*targets)) or RunFiles()


def _moved(before: Layout, after: Layout, vector: Vector) -> Vector:
    """Return a vector on the nodes that this rank holds now. This is collective."""
    own = slice(before.owned_nodes)
    table = vector.reshape(before.nodes, -1)[own]
    found = looked_up(before.keys[own], table, after.keys, after.team)
    if found is None:
        raise InputError("the mesh had to be read again, and has changed since the run began")
    return found.ravel()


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
        self._discretise(problem, team)
        if self.hierarchy.exact_subdomains and self.source.method.smooths_whole_level:
            self._options = Options.of({"overlap": Settings.overlap}).over(self._options)
            self._discretise(problem, team)
        self._store = checkpoints_for(self.hierarchy, problem.name)
        self.notices = self.source.notices
        course = self._store.facts_to_resume().get("course", {}) if self._store else {}
        margin = float(course.get("margin", 0))
        if self.source.may_lack_partners and margin > self.source.margin:
            self._widen(margin)

    def _discretise(self, problem: Problem, team: Team, margin: float = 0.0) -> None:
        """Ranks hold little of the surfaces in contact. Where that will not do, take more."""
        first = problem.at(problem.first_time)
        while True:
            supply = self._supply(problem, team)
            self.source = MeshDiscretisation(first, self._options, team, supply, margin)
            try:
                self.timed = TimedProblem(problem, self.source)
            except PartnersMissingError as missing:
                margin = missing.margin
            else:
                return

    def _widen(self, margin: float) -> None:
        """Deal the mesh out again, with more of the surfaces in contact on each rank."""
        self.hierarchy.release()
        self._discretise(self.problem, self.source.team, margin)
        if self._store:
            self._store.follow(self.hierarchy)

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

    @property
    def _layout(self) -> Layout:
        return self.source.grids[0].layout

    def _steps(
        self, history: LoadHistory, archive: StepArchive, callback: Callback | None
    ) -> Iterator[LoadStep]:
        """Yield the load steps. A solve for which a rank may have lacked a partner is repeated."""
        store = HistoryStore(self._store, history, archive) if self._store else None
        deadline = time.perf_counter() + self.source.method.settings.max_time
        given = "max_cycles" in self._options.values
        while True:
            # One rank holds all, which says nothing of what several would need on resuming.
            history.margin = self.source.margin if self.source.team.size > 1 else 0.0
            try:
                yield from load_steps(
                    IncrementSolver(
                        self.timed, history, callback, store, self.setup_seconds, deadline, given
                    )
                )
            except PartnersMissingError as missing:
                margin = missing.margin
            else:
                return
            before = self._layout
            self._widen(margin)
            moved = partial(_moved, before, self._layout)
            history.move(moved)
            archive.follow(self._layout)
            if store:
                store.move(moved)

    def run(self, start: Vector | None, callback: Callback | None) -> Solution:
        """Take the load steps, from a displacement with ghosts or else from a start of our own."""
        history = LoadHistory(self.problem.steps or 1, start, start)
        archive = StepArchive(self._layout, self._store.folder if self._store else None)
        for step in self._steps(history, archive, callback):
            if not step.is_last and (self._store or self.keeps_steps):
                archive.append(step.values)
            if not step.is_last and self.series:
                times = [record["t"] for record in history.records]
                self.series.add(times, frame_of(self.source, step.values))
            self.announce(Step(history.records[-1]))
            self.last = step.displacement
        self.setup_seconds, self.doubts = 0.0, list(history.remarks.values())
        source, remarks = self.source, (*step.result.remarks, *self.doubts)
        return Solution(
            **vars(replace(step.result, x=step.values["solution"], remarks=remarks)),
            **step.summary,
            steps=tuple(map(Step, history.records)),
            points=source.meshes[0].points[: self._layout.owned_nodes].copy(),
            _name=self.problem.name,
            _team=source.team,
            _last=frame_of(source, step.values),
            _earlier=partial(frames_of, source, archive),
            _files=self.files,
            _names=Names.of(self.problem),
            _marked=frame_of(source, step.values | surface_marks(source)),
        )
