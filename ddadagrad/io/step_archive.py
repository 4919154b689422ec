"""The nodal results of the load steps that are done, kept on disk and read back one at a time.

Each run adds a *segment*: a file for each rank, with the keys of its own nodes and then a table for
each step. A resumed run leaves the earlier segments as they are, whatever ranks wrote them.
"""

import math
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.core.state import State
from ddadagrad.errors import InputError
from ddadagrad.io.atomic import sync
from ddadagrad.io.checkpoint import STEP_SEGMENTS, new_segment_name
from ddadagrad.io.step_file import append_record, read_record
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.rendezvous import looked_up

# An open file can be read after it is removed. But a process may often open only 256, and may keep
# many solutions. So this many stay open, and any others are opened by name when they are needed.
_MOST_OPEN_FILES = 64
_open_files: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()

Values = dict[str, Array]


@dataclass
class _Segment:
    """The steps that one run wrote. A checkpoint holds these attributes by their names."""

    folder: str
    ranks: int
    steps: int


class StepArchive:
    """Steps' results at the owned nodes of `layout`. All ranks call each method.

    They go into the checkpoints' `folder`. Without one, they go into a temporary file, which
    ends with this object. Nothing is made before the first step.
    """

    def __init__(self, layout: Layout, folder: Path | None) -> None:
        self._layout, self._team = layout, layout.team
        self._folder = folder.absolute() if folder else None
        self._temporary: dict[str, Path] = {}
        self._segments: list[_Segment] = []
        # This run's own segment, which is the last.
        self._growing: _Segment | None = None
        # The steps from within a checkpoint of version 1, until there is reason to write them.
        self._unwritten: list[Values] = []
        self._open: dict[Path, IO[bytes]] = {}
        self._closing = ExitStack()
        weakref.finalize(self, _close, self._closing)

    @property
    def _keys(self) -> Array:
        return self._layout.keys[: self._layout.owned_nodes]

    def follow(self, layout: Layout) -> None:
        """Take and give steps in another order of the nodes from now on."""
        self._flush()
        self._layout, self._growing = layout, None

    def append(self, values: Values) -> None:
        """Add a step. Each array has a row for each owned node."""
        self._unwritten.append(values)
        self._flush()

    def __iter__(self) -> Iterator[Values]:
        for segment in self._segments:
            yield from self._steps_in(segment)
        yield from self._unwritten

    def __reduce__(self) -> tuple[Any, ...]:
        # A solution that is pickled, as by a pool of processes, must take its steps along.
        return list, (list(self),)

    def dump(self, state: State) -> None:
        """Tell a checkpoint where the steps so far are."""
        self._flush()
        if self._segments:
            state.facts[STEP_SEGMENTS] = list(map(asdict, self._segments))

    def load(self, state: State) -> None:
        """Take over a checkpoint's steps. Damage is found now, not after the rest of the run."""
        if STEP_SEGMENTS not in state.facts:
            self._unwritten = list(_steps_within(state, self._layout))
            return
        self._segments = [_Segment(**each) for each in state.facts[STEP_SEGMENTS]]
        with self._team.together():
            for segment in self._segments:
                for path in self._paths(segment):
                    with self._reading(path) as file:
                        position = 0
                        for _ in range(1 + segment.steps):
                            position = read_record(file, position)[1]
                        self._keep_open(path, "rb")

    def _keep_open(self, path: Path, mode: str) -> None:
        if len(_open_files) < _MOST_OPEN_FILES:
            self._open[path] = self._closing.enter_context(path.open(mode))
            _open_files.add(self._open[path])

    def _opened(self, path: Path, mode: str) -> AbstractContextManager[IO[bytes]]:
        return nullcontext(self._open[path]) if path in self._open else path.open(mode)

    def _paths(self, segment: _Segment) -> list[Path]:
        """List this rank's share of a segment's files."""
        if self._folder is None:
            return [self._temporary[segment.folder]]
        ranks = range(self._team.rank, segment.ranks, self._team.size)
        return [self._folder / segment.folder / f"rank-{rank}.steps" for rank in ranks]

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._team.together():
            try:
                yield
            except OSError as error:
                place = self._folder or "the temporary folder (see TMPDIR)"
                raise InputError(
                    f"cannot keep a load step's results in {place}: {error.strerror or error}"
                ) from None

    def _make_temporary_file(self, segment: _Segment) -> None:
        descriptor, name = tempfile.mkstemp(prefix="ddadagrad-", suffix=".steps")
        os.close(descriptor)
        path = Path(name)
        self._temporary[segment.folder] = path
        self._closing.callback(path.unlink, missing_ok=True)
        self._keep_open(path, "r+b")
        if path in self._open:
            path.unlink()  # so that not even a process that is killed leaves it behind

    def _begin_segment(self) -> _Segment:
        team, folder = self._team, self._folder
        segment = _Segment(team.broadcast(new_segment_name()), team.size, steps=0)
        with self._writing():
            if folder is None:
                self._make_temporary_file(segment)
            elif team.rank == 0:
                (folder / segment.folder).mkdir()
        (path,) = self._paths(segment)
        with self._writing():
            if folder:
                path.touch()
                sync(path.parent)
                self._keep_open(path, "r+b")
        self._write(segment, self._keys)
        self._segments.append(segment)
        return segment

    def _write(self, segment: _Segment, record: Array) -> None:
        (path,) = self._paths(segment)
        with self._writing(), self._opened(path, "r+b") as file:
            append_record(file, record)
            if self._folder:
                os.fsync(file.fileno())

    def _flush(self) -> None:
        while self._unwritten:
            self._growing = self._growing or self._begin_segment()
            self._write(self._growing, _as_table(self._unwritten.pop(0), len(self._keys)))
            self._growing.steps += 1

    @contextmanager
    def _reading(self, path: Path) -> Iterator[IO[bytes]]:
        try:
            with self._opened(path, "rb") as file:
                yield file
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read the earlier load steps from {path}: {reason}") from None

    def _next_records(self, positions: dict[Path, int]) -> list[Array]:
        """Read one record of each of this rank's files, and move their positions on."""
        records = []
        with self._team.together():
            for path, position in positions.items():
                with self._reading(path) as file:
                    record, positions[path] = read_record(file, position)
                records.append(record)
        return records

    def _steps_in(self, segment: _Segment) -> Iterator[Values]:
        team, positions = self._team, dict.fromkeys(self._paths(segment), 0)
        keys = np.concatenate([self._keys[:0], *self._next_records(positions)])
        (ranks_with_other_nodes,) = team.sum(not np.array_equal(keys, self._keys))
        for _ in range(segment.steps):
            tables = self._next_records(positions)
            # Only rank 0 is sure to have a file, from which to learn the columns.
            empty = team.broadcast(tables[0][:0] if tables else np.empty(0))
            held: Array = np.concatenate([empty, *tables])
            table = looked_up(keys, held, self._keys, team) if ranks_with_other_nodes else held
            if table is None:
                raise InputError(f"{segment.folder} in {self._folder} is of another mesh")
            yield {name: table[name].copy() for name in table.dtype.names or ()}


def _close(files: ExitStack) -> None:
    # Closing repeats a write that has failed, and that was reported then.
    with suppress(OSError):
        files.close()


def _as_table(values: Values, nodes: int) -> Array:
    table = np.empty(nodes, [(name, each.dtype, each.shape[1:]) for name, each in values.items()])
    for name, each in values.items():
        table[name] = each
    return table


def _steps_within(state: State, layout: Layout) -> Iterator[Values]:
    """A checkpoint of version 1 holds the steps itself, with their columns cut into vectors."""
    facts = state.facts.get("course", {})
    for number in range(len(facts.get("records", ()))):
        shapes = facts["shapes"]
        ends = np.cumsum([math.prod(shape) for _, shape in shapes.values()])
        parts = state.rows(f"frame{number}_", math.ceil(ends[-1] / layout.block))
        table = np.hstack([part.reshape(-1, layout.block) for part in parts])
        named = zip(shapes.items(), np.hsplit(table[: layout.owned_nodes], ends), strict=False)
        yield {n: columns.reshape(-1, *shape).astype(kind) for (n, (kind, shape)), columns in named}
