"""Between cycles: the history, the callback, checkpoints, and the agreement to stop."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ddadagrad.core.box import Criticality
from ddadagrad.core.result import Progress
from ddadagrad.errors import InputError
from ddadagrad.parallel.signals import stop_requested
from ddadagrad.solver.run import Run
from ddadagrad.solver.state import State, captured, restored
from ddadagrad.subspaces.hierarchy import Hierarchy

Callback = Callable[[Progress], object]
_SECONDS_BETWEEN_SAVES = 300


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
    """Where checkpoints are kept."""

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

    def __init__(self, hierarchy: Hierarchy, callback: Callback | None, store: Store | None):
        if not (callback is None or callable(callback)):
            raise InputError(f"callback must be a function, not {callback!r}")
        self.hierarchy, self.callback, self.store = hierarchy, callback, store
        self.began = time.perf_counter()
        self.rows: list[tuple[int, float, float, float]] = []
        self._earlier_seconds, self._saved_cycle = 0.0, -1

    def __call__(self, run: Run, now: Criticality) -> str | None:
        """Return a status if the ranks have agreed to stop."""
        layout, clock = run.level.layout, time.perf_counter()
        seconds = clock - self.began
        row = run.cycle, now.plain, run.stopping.relative(now), self._earlier_seconds + seconds
        self.rows.append(row)
        self.hierarchy.work.snapshot()
        self.hierarchy.noise.cycle = run.cycle
        asked = False
        if self.callback:
            view = run.level.x[: layout.owned]
            view.flags.writeable = False
            asked = asks_to_stop(self.callback(Progress(*row, view)))
        every = run.settings.checkpoint_every
        due = (
            run.cycle % every == 0
            if every
            else bool(self.store and clock - self.store.saved_at > _SECONDS_BETWEEN_SAVES)
        )
        votes = asked, stop_requested(), seconds > run.settings.max_time, due
        stopped, signalled, late, saving = self.hierarchy.source.team.sum(*votes)
        if saving:
            self.save(run)
        return (
            "stopped" if stopped else "interrupted" if signalled else "max_time" if late else None
        )

    def save(self, run: Run) -> None:
        """Write a checkpoint, unless this cycle has one. A resumed run measures it again."""
        if self.store and run.cycle != self._saved_cycle:
            state = captured(self.hierarchy, run)
            state.arrays["history"] = np.array(self.rows)
            if isinstance(self.callback, Stateful):
                self.callback.dump(state)
            self.store.save(state)
            self._saved_cycle, self.store.saved_at = run.cycle, time.perf_counter()

    def resumed(self) -> Run | None:
        """Return the run of the last checkpoint, if there is one to resume."""
        state = self.store.load() if self.store else None
        if state is None or self.store is None:
            return None
        try:
            if isinstance(self.callback, Stateful):
                self.callback.before_load(state)
            run = restored(self.hierarchy, state)
        except InputError as error:
            raise self.store.refusal(str(error)) from None
        if isinstance(self.callback, Stateful):
            self.callback.load(state)
        *self.rows, last = map(tuple, state.arrays["history"].tolist())
        self._earlier_seconds, self._saved_cycle = last[-1], run.cycle
        return run
