"""Between cycles: the history, the callback, checkpoints, and the agreement to stop."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ddadagrad.core.box import Criticality
from ddadagrad.core.result import Progress
from ddadagrad.core.state import State
from ddadagrad.errors import InputError
from ddadagrad.parallel.signals import stop_requested
from ddadagrad.solver.fallback import Fallback
from ddadagrad.solver.noise_watch import NoiseWatch
from ddadagrad.solver.run import OUTDATED, Run
from ddadagrad.solver.state import captured, restored
from ddadagrad.subspaces.hierarchy import Hierarchy

Callback = Callable[[Progress], object]
# Without `checkpoint_every`, a job that is killed loses at most about this much work.
_SECONDS_BETWEEN_SAVES = 300


class Limits(NamedTuple):
    """The most cycles and seconds that one solve may take."""

    cycles: int
    seconds: float


def asks_to_stop(answer: object) -> bool:
    """Take True from Python, NumPy or PyTorch, but no other value that a callback may return."""
    single = getattr(answer, "shape", None) in ((), (1,))
    return (answer.item() if single else answer) is True  # type: ignore[attr-defined]


class Stateful(ABC):
    """A callback that has state of its own to keep in a checkpoint."""

    @abstractmethod
    def dump(self, state: State) -> None:
        """Add to a checkpoint."""

    @abstractmethod
    def before_load(self, state: State) -> None:
        """Make the model's next gradient the one that the checkpoint holds."""

    @abstractmethod
    def load(self, state: State) -> None:
        """Take back what `dump` added."""


class Store(Protocol):
    """Where checkpoints are kept. All ranks call each method."""

    # When the last one was written, or else when the run began, by `time.perf_counter`.
    saved_at: float

    def save(self, state: State) -> None:
        """Add one."""

    def load(self) -> State | None:
        """Return the one to resume from, if any."""

    def refusal(self, reason: str) -> InputError:
        """Build the error for one that does not fit this run."""


class Monitor:
    """Keeps the history, and lets all ranks agree when to write a checkpoint and when to stop."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        callback: Callback | None,
        store: Store | None,
        max_time: float,
        fallback: Fallback | None = None,
    ) -> None:
        if not (callback is None or callable(callback)):
            raise InputError(f"callback must be a function, not {callback!r}")
        self.hierarchy, self.callback, self.store = hierarchy, callback, store
        self.watch, self.fallback = NoiseWatch.of(hierarchy), fallback
        self.is_outdated: Callable[[Run], bool] | None = None
        self.began, self._max_time = time.perf_counter(), max_time
        # For each cycle: its number, the plain and the relative criticality, and the seconds.
        self.rows: list[tuple[int, float, float, float]] = []
        self._earlier_seconds, self._saved_cycle = 0.0, -1

    def __call__(self, run: Run, now: Criticality) -> str | None:
        """Return a status if the ranks have agreed to stop."""
        layout, clock = run.level.layout, time.perf_counter()
        seconds = clock - self.began
        row = (
            run.trend.cycle,
            now.plain,
            run.stopping.relative(now),
            self._earlier_seconds + seconds,
        )
        self.rows.append(row)
        self.hierarchy.work.snapshot()
        self.hierarchy.noise.cycle = run.trend.cycle
        asked = False
        if self.callback:
            view = run.level.x[: layout.owned]
            view.flags.writeable = False
            asked = asks_to_stop(self.callback(Progress(*row, view)))
        # Clocks, signals and callbacks differ between ranks, so any rank's wish counts for all.
        votes = asked, stop_requested(), seconds > self._max_time, self._is_due(run, clock)
        stopped, signalled, late, saving = self.hierarchy.source.team.sum(*votes)
        if saving:
            self.save(run)
        if stopped:
            return "stopped"
        if signalled:
            return "interrupted"
        return "max_time" if late else None

    def move_to(self, hierarchy: Hierarchy) -> None:
        """Go on with another hierarchy, which measures the last iterate again."""
        self.rows.pop()
        hierarchy.work.take_over(self.hierarchy.work)
        self.hierarchy, self.watch = hierarchy, NoiseWatch.of(hierarchy)
        self._saved_cycle = -1

    def review(self, run: Run, status: str | None) -> str | None:
        """Return the status that stands, once noise and slow progress have been looked for."""
        if self.watch:
            status = self.watch.review(run, status)
        if not status and self.is_outdated and self.is_outdated(run):
            return OUTDATED
        if status or not self.fallback or (self.watch and self.watch.noise):
            return status
        return self.fallback.review(run)

    def _is_due(self, run: Run, clock: float) -> bool:
        """Say whether it is time for a checkpoint."""
        if every := self.hierarchy.settings.checkpoint_every:
            return run.trend.cycle % every == 0
        return self.store is not None and clock - self.store.saved_at > _SECONDS_BETWEEN_SAVES

    def save(self, run: Run) -> None:
        """Write a checkpoint, unless this cycle has one. A resumed run measures it again."""
        if self.store and run.trend.cycle != self._saved_cycle:
            state = captured(self.hierarchy, run, self.watch)
            state.arrays["history"] = np.array(self.rows)
            if self.fallback:
                self.fallback.dump(state)
            if isinstance(self.callback, Stateful):
                self.callback.dump(state)
            self.store.save(state)
            self._saved_cycle, self.store.saved_at = run.trend.cycle, time.perf_counter()

    def resumed(self) -> Run | None:
        """Return the run of the last checkpoint, if there is one to resume."""
        state = self.store.load() if self.store else None
        if state is None or self.store is None:
            return None
        try:
            if isinstance(self.callback, Stateful):
                self.callback.before_load(state)
            run = restored(self.hierarchy, state, self.watch)
        except InputError as error:
            raise self.store.refusal(str(error)) from None
        if isinstance(self.callback, Stateful):
            self.callback.load(state)
        if self.fallback:
            self.fallback.load(state)
        *self.rows, last = map(tuple, state.arrays["history"].tolist())
        self._earlier_seconds, self._saved_cycle = last[-1], run.trend.cycle
        return run
