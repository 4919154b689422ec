"""The load history: how far a sequence of solves has come, and what it has found so far."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.result import Result
from ddadagrad.core.state import State
from ddadagrad.errors import InputError
from ddadagrad.fem.contact.between import ContactReference
from ddadagrad.fem.loading.drives import Drives
from ddadagrad.fem.loading.mixing import Mixing
from ddadagrad.solver.monitor import Store

# A load step has this many of the smallest increments, so it can be cut back by half five times.
# Counting in those keeps sums of increments free of round-off.
_UNITS_PER_STEP = 32
# For each column of a result's history that runs on from solve to solve, the result's total.
_TOTAL_OF = {
    "cycle": "cycles",
    "cost": "cost",
    "parallel_cost": "parallel_cost",
    "seconds": "solve_seconds",
}
# The attributes that a checkpoint holds as they are, by their names there.
_STORED = {
    "reached": "reached",
    "stride": "increment",
    "renewals": "renewals",
    "records": "records",
    "totals": "totals",
    "history": "columns",
}
_VECTORS = "begun", "latest", "pushes", "begun_pushes"


@dataclass
class LoadHistory:
    """All that came before the present solve, which ends one `increment` past `reached`.

    Displacements have this rank's `layout.size` entries, and are None where none is known yet.
    All else is equal on all ranks.
    """

    # The number of load steps.
    count: int
    # The displacement at `reached`, and that of the latest solve since.
    begun: Vector | None
    latest: Vector | None
    # Both count the smallest increments.
    reached: int = 0
    increment: int = _UNITS_PER_STEP
    # The times that contact was linearised anew within this increment.
    renewals: int = 0
    # The force of each slave node on its partner: in the latest solve, and at `reached`.
    pushes: Vector | None = None
    begun_pushes: Vector | None = None
    # Whether solves include those forces' geometric stiffness. That waits until pairing is slow to
    # settle, since it also shows instabilities that a symmetric model is meant to leave out.
    is_stiffened: bool = False
    mixing: Mixing = field(default_factory=Mixing)
    # The travels of the obstacles and cuts that forces drive, once there are any.
    drives: Drives | None = None
    # Those of the renewals that a fault in the solution asked for.
    repairs: int = 0
    # How often each pair's sides have changed roles. For a change that is still on trial, the
    # penetration that it is to mend.
    swaps: dict[int, int] = field(default_factory=dict)
    trial_swaps: dict[int, float] = field(default_factory=dict)
    # The margin with which ranks hold the surfaces in contact. A run resumes bit for bit only
    # with the same one.
    margin: float = 0.0
    # For each load step that is done, its summary.
    records: list[dict[str, Any]] = field(default_factory=list)
    # The work of all solves, and their histories of convergence, end to end.
    totals: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_TOTAL_OF.values(), 0))
    columns: dict[str, list[float]] = field(default_factory=dict)
    # The first remark of each kind on the discretisation.
    remarks: dict[str, str] = field(default_factory=dict)

    @property
    def time(self) -> float:
        """The t at which the present solve ends."""
        return (self.reached + self.increment) / (_UNITS_PER_STEP * self.count)

    @property
    def time_reached(self) -> float:
        """The t at which the present solve begins."""
        return self.reached / (_UNITS_PER_STEP * self.count)

    @property
    def ends_step(self) -> bool:
        """Whether the present solve ends where a load step does."""
        return (self.reached + self.increment) % _UNITS_PER_STEP == 0

    @property
    def at_smallest_increment(self) -> bool:
        """Whether no further cutback is allowed."""
        return self.increment == 1

    def displacements(self, size: int) -> ContactReference:
        """Return those around which contact is linearised."""
        begun, latest = (np.zeros(size) if u is None else u for u in (self.begun, self.latest))
        swapped = tuple(sorted(pair for pair, count in self.swaps.items() if count % 2))
        return ContactReference(
            begun,
            latest,
            self.renewals > 0,
            self.repairs > 0,
            swapped,
            self.pushes if self.is_stiffened else None,
            np.array([self.drives.begun_travels, self.drives.travels]) if self.drives else None,
        )

    def including(self, result: Result) -> Result:
        """Add a solve's work to that of those before, and return the result with the sums."""
        for name, column in result.history.items():
            before = self.totals[_TOTAL_OF[name]] if name in _TOTAL_OF else 0
            self.columns.setdefault(name, []).extend((column + before).tolist())
        sums: dict[str, Any] = {n: total + getattr(result, n) for n, total in self.totals.items()}
        self.totals = sums
        history = {name: np.array(column) for name, column in self.columns.items()}
        return replace(result, **sums, history=history)

    def advance(self, u: Vector) -> None:
        """Accept a solution. After a cutback, the increment doubles wherever that fits the step."""
        wanted = _UNITS_PER_STEP if self.ends_step else 2 * self.increment
        self.begun = self.latest = u
        self.reached, self.renewals, self.repairs = self.reached + self.increment, 0, 0
        self.mixing, self.begun_pushes = Mixing(), self.pushes
        self.increment = min(wanted, math.gcd(self.reached, _UNITS_PER_STEP))
        if self.drives:
            self.drives.advance()

    def cut_back(self) -> None:
        """Go back to the last solution that was accepted, to try half the increment."""
        self.latest, self.increment = self.begun, self.increment // 2
        self.renewals, self.repairs, self.mixing = 0, 0, Mixing()
        self.pushes = self.begun_pushes
        if self.drives:
            self.drives.cut_back()

    def move(self, moved: Callable[[Vector], Vector]) -> None:
        """Convert all vectors, when the ranks have come to hold other nodes."""
        for name in _VECTORS:
            if (vector := getattr(self, name)) is not None:
                setattr(self, name, moved(vector))
        solutions, residuals = self.mixing.solutions, self.mixing.residuals
        self.mixing = Mixing(list(map(moved, solutions)), list(map(moved, residuals)))

    def dump(self, state: State) -> None:
        """Add to a checkpoint."""
        state.facts["course"] = {stored: getattr(self, n) for stored, n in _STORED.items()} | {
            "count": self.count,
            "remarks": list(self.remarks.values()),
            "remark_kinds": list(self.remarks),
            # Older releases look here for the steps within a checkpoint, and it has none.
            "shapes": {},
            # As text, since JSON has no infinity.
            "margin": repr(self.margin),
            "stiffened": self.is_stiffened,
            "mends": [self.repairs, list(self.swaps.items()), list(self.trial_swaps.items())],
        }
        if self.drives:
            state.facts["drives"] = self.drives.facts()
        self.mixing.dump(state)
        state.vectors |= {n: u for n in _VECTORS if (u := getattr(self, n)) is not None}

    def load(self, state: State) -> None:
        """Take back what `dump` added. Release 0.1 had one solve, and stored no history."""
        facts = state.facts.get("course")
        if (facts["count"] if facts else 1) != self.count:
            raise InputError("its count of steps differs")
        for name in _VECTORS:
            setattr(self, name, state.vectors.get(name))
        if not facts:
            return
        for stored, name in _STORED.items():
            setattr(self, name, facts[stored])
        self.repairs, swaps, trials = facts.get("mends", (0, (), ()))
        self.swaps, self.trial_swaps, self.mixing = dict(swaps), dict(trials), Mixing.of(state)
        self.is_stiffened = facts.get("stiffened", False)
        self.drives = Drives.of(state.facts["drives"]) if "drives" in state.facts else None
        kinds = facts.get("remark_kinds") or map(_kind_by_wording, facts["remarks"])
        self.remarks = dict(zip(kinds, facts["remarks"], strict=True))


def _kind_by_wording(remark: str) -> str:
    """Tell apart the two remarks that a checkpoint without `remark_kinds` can hold."""
    return "locking" if remark.startswith("Stresses jump") else "slip"


class Archive(Protocol):
    """Where the nodal results of the steps that are done are kept, outside the checkpoints."""

    def dump(self, state: State) -> None:
        """Tell a checkpoint where they are."""

    def load(self, state: State) -> None:
        """Take over those of a checkpoint."""


class HistoryStore:
    """Checkpoints that hold the load history too. The one to resume from is read at once."""

    def __init__(self, store: Store, history: LoadHistory, archive: Archive) -> None:
        self._store, self._history, self._archive = store, history, archive
        self.saved_at, self._state = store.saved_at, store.load()
        # Earlier releases paired surfaces otherwise, so their iterate is in another nodal basis.
        facts = self._state.facts if self._state else None
        self.has_other_pairing = facts is not None and "mends" not in facts.get("course", ())
        if self._state:
            try:
                history.load(self._state)
            except InputError as error:
                raise store.refusal(str(error)) from None
            archive.load(self._state)

    def save(self, state: State) -> None:
        """Add one."""
        self._history.dump(state)
        self._archive.dump(state)
        self._store.save(state)

    def move(self, moved: Callable[[Vector], Vector]) -> None:
        """Convert the one to resume from, as `LoadHistory.move` does."""
        if state := self._state:
            vectors = {name: moved(vector) for name, vector in state.vectors.items()}
            self._state = replace(state, vectors=vectors, local={})

    def load(self) -> State | None:
        """Return the one to resume from, to the first solve only."""
        state, self._state = self._state, None
        return state

    def refusal(self, reason: str) -> InputError:
        """Build the error for one that does not fit this run."""
        return self._store.refusal(reason)
