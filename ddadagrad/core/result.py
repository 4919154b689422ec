"""What a run reports."""

import math
from dataclasses import dataclass, field

from ddadagrad.arrays import Array
from ddadagrad.core.work import LevelWork

# Where the advice depends on the cause, it is among a result's remarks.
_MESSAGES = {
    "converged": "The tolerance is met.",
    "max_cycles": "The cycle limit came first.",
    "max_epochs": "The budget of epochs is used up. Raise it to train further.",
    "max_time": "The time limit came first.",
    "interrupted": "A signal asked to stop.",
    "stopped": "The callback asked to stop.",
    "stalled": "The iterate no longer improves.",
    "unbounded": "The objective falls without limit. "
    "Look for a missing support, boundary value or bound.",
    "contact_failed": "The contact between the bodies does not hold.",
    "not_finite": "The gradient is NaN or infinite at the start, or at every point tried near "
    "the last good one. Check the start, the bounds and the size of the load.",
}


@dataclass(frozen=True)
class Progress:
    """What a callback is told at the start and after each cycle on the finest level."""

    cycle: int
    criticality: float
    relative_criticality: float
    seconds: float
    x: Array = field(repr=False)


@dataclass(frozen=True)
class Result:
    """The outcome of a run. Apart from `x` of a distributed problem, it is equal on all ranks."""

    x: Array = field(repr=False)
    status: str
    criticality: float
    relative_criticality: float
    cycles: int
    cost: float
    parallel_cost: float
    unknowns: int
    active: int
    ranks: int
    subdomains: int
    setup_seconds: float
    solve_seconds: float
    levels: tuple[LevelWork, ...] = field(repr=False)
    history: dict[str, Array] = field(repr=False)
    traffic: dict[str, int] = field(repr=False)
    seconds: dict[str, float] = field(repr=False)
    checkpointed: bool = field(repr=False)
    error_estimate: float = field(default=math.inf, kw_only=True)
    # The level that was solved directly in the end; 0 is the finest.
    factorised_level: int | None = field(default=None, kw_only=True)
    # What factorised it: "builtin" or "mumps".
    direct_solver: str | None = field(default=None, kw_only=True)
    # What the status alone does not say.
    remarks: tuple[str, ...] = field(default=(), kw_only=True, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self.status == "converged"

    @property
    def message(self) -> str:
        """The status in words, with what to try next."""
        return " ".join([_MESSAGES[self.status], *self.remarks])

    @property
    def void_calls(self) -> int:
        """Calls to a coarse level or subdomain that the `nogain` test turned away."""
        return sum(level.void_calls for level in self.levels)
