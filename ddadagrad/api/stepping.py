"""Where a sequence of solves stands: load steps, their halves, and renewals of contact."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.result import Result
from ddadagrad.errors import InputError
from ddadagrad.fem.contact.constraints import History
from ddadagrad.parallel.layout import Layout
from ddadagrad.solver.monitor import Store
from ddadagrad.solver.state import State

# A step may be halved until it is one tick.
TICKS = 32
_SUMMED = ("cycles", "cost", "parallel_cost", "solve_seconds")
_RUNNING = dict(zip(("cycle", "cost", "parallel_cost", "seconds"), _SUMMED, strict=True))
_FACTS = ("reached", "stride", "renewals", "records", "totals", "history", "remarks")


@dataclass
class Course:
    """All that came before the present solve, which ends `stride` ticks past `reached`."""

    count: int
    begun: Vector | None
    latest: Vector | None
    reached: int = 0
    stride: int = TICKS
    renewals: int = 0
    # For each whole step, its summary and its nodal results.
    records: list[dict[str, Any]] = field(default_factory=list)
    frames: list[dict[str, Array]] = field(default_factory=list)
    totals: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_SUMMED, 0))
    history: dict[str, list[float]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    @property
    def time(self) -> float:
        """The t at which the solve ends."""
        return (self.reached + self.stride) / (TICKS * self.count)

    def displacements(self, size: int) -> History:
        """Return those around which contact is linearised."""
        return History(*(np.zeros(size) if u is None else u for u in (self.begun, self.latest)))

    def including(self, result: Result) -> Result:
        """Add a solve's work to that of those before; return it with the sums."""
        for name, column in result.history.items():
            self.history.setdefault(name, []).extend(
                (column + self.totals.get(_RUNNING.get(name, ""), 0)).tolist()
            )
        self.totals = {name: self.totals[name] + getattr(result, name) for name in _SUMMED}
        sums: dict[str, Any] = self.totals
        return replace(
            result, **sums, history={name: np.array(c) for name, c in self.history.items()}
        )

    def advance(self, u: Vector) -> None:
        """Accept a solution. After a half, the stride grows again where it can."""
        self.begun = self.latest = u
        self.reached, self.renewals = self.reached + self.stride, 0
        self.stride = min(
            math.gcd(self.reached, TICKS), 2 * self.stride if self.reached % TICKS else TICKS
        )

    def halve(self) -> None:
        """Go back to the last solution, to try half as far."""
        self.latest, self.renewals, self.stride = self.begun, 0, self.stride // 2

    def dump(self, state: State, layout: Layout) -> None:
        """Add to a checkpoint. Nodal results are cut into vectors, which any ranks can read."""
        shapes = {
            n: (v.dtype.str, v.shape[1:]) for frame in self.frames[:1] for n, v in frame.items()
        }
        state.facts["course"] = {n: getattr(self, n) for n in _FACTS} | {
            "count": self.count,
            "shapes": shapes,
        }
        state.vectors |= {n: u for n in ("begun", "latest") if (u := getattr(self, n)) is not None}
        for number, frame in enumerate(self.frames):
            columns, block = np.column_stack(list(frame.values())), layout.block
            table = np.pad(
                columns, ((0, layout.nodes - len(columns)), (0, -columns.shape[1] % block))
            )
            state.put_rows(
                f"frame{number}_",
                [part.ravel() for part in np.hsplit(table, table.shape[1] // block)],
            )

    def load(self, state: State, layout: Layout) -> None:
        """Take back what `dump` added, if it did."""
        facts = dict(state.facts.get("course", {"count": 1, "shapes": {}}))
        if facts.pop("count") != self.count:
            raise InputError("its count of steps differs")
        shapes = facts.pop("shapes")
        vars(self).update(
            facts, begun=state.vectors.get("begun"), latest=state.vectors.get("latest")
        )
        ends = np.cumsum([math.prod(shape) for _, shape in shapes.values()])
        for number in range(len(self.records)):
            parts = state.rows(f"frame{number}_", -(-ends[-1] // layout.block))
            table = np.hstack([part.reshape(-1, layout.block) for part in parts])[
                : layout.owned_nodes
            ]
            named = zip(shapes.items(), np.hsplit(table, ends), strict=False)
            self.frames.append(
                {n: c.reshape(-1, *shape).astype(kind) for (n, (kind, shape)), c in named}
            )


class CourseStore:
    """Checkpoints that hold the course too. The one to resume from is read before any solve."""

    def __init__(self, store: Store, course: Course, layout: Layout) -> None:
        self._store, self._course, self._layout = store, course, layout
        self.saved_at, self._state = store.saved_at, store.load()
        try:
            if self._state:
                course.load(self._state, layout)
        except InputError as error:
            raise store.refusal(str(error)) from None

    def save(self, state: State) -> None:
        """Add one."""
        self._course.dump(state, self._layout)
        self._store.save(state)

    def load(self) -> State | None:
        """Return the one to resume from, once."""
        state, self._state = self._state, None
        return state

    def refusal(self, reason: str) -> InputError:
        """Build the error for one that does not fit this run."""
        return self._store.refusal(reason)
