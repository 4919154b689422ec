"""Counts of the work done on each level, and the paper's cost measures built from them."""

from dataclasses import dataclass, field

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.parallel.team import Team


@dataclass
class WorkCount:
    """Work on one level or one subdomain."""

    unknowns: int
    evaluations: int = 0
    hessians: int = 0
    calls: int = 0
    void_calls: int = 0
    # Spent in calls to this level, its lower levels included.
    seconds: float = 0.0


@dataclass(frozen=True)
class LevelWork:
    """A row of a result's table of work. For subdomains, `unknowns` is the largest one's."""

    name: str
    unknowns: int
    evaluations: int
    hessians: int
    calls: int
    void_calls: int


@dataclass
class WorkLog:
    """All tallies of a hierarchy. Levels are counted alike on each rank, subdomains on one."""

    levels: list[WorkCount] = field(default_factory=list)
    subdomains: list[WorkCount] = field(default_factory=list)
    # For each decomposition iteration, the most evaluations that a subdomain here made.
    longest_calls: list[int] = field(default_factory=list)
    # After each cycle: the unknowns evaluated on the levels and on this rank's subdomains, and the
    # number of decomposition iterations.
    snapshots: list[tuple[float, float, int]] = field(default_factory=list)

    def reset(self) -> None:
        """Forget the work of an earlier solve."""
        for tally in self.levels + self.subdomains:
            tally.evaluations = tally.hessians = tally.calls = tally.void_calls = 0
            tally.seconds = 0.0
        self.longest_calls.clear()
        self.snapshots.clear()

    def take_over(self, earlier: "WorkLog") -> None:
        """Add the work that a run has done on another hierarchy, but for its last snapshot."""
        for tally, past in zip(self.levels, earlier.levels, strict=False):
            tally.evaluations += past.evaluations
            tally.hessians += past.hessians
            tally.calls += past.calls
            tally.void_calls += past.void_calls
        self.levels += earlier.levels[len(self.levels) :]
        self.subdomains += earlier.subdomains
        self.snapshots[:], self.longest_calls[:] = earlier.snapshots[:-1], earlier.longest_calls

    def snapshot(self) -> None:
        """Note the work so far, without communication."""
        self.snapshots.append(
            (_volume(self.levels), _volume(self.subdomains), len(self.longest_calls))
        )

    def _largest_subdomain(self, team: Team) -> int:
        return team.largest(max((tally.unknowns for tally in self.subdomains), default=0))

    def costs(self, team: Team, *, last: bool = False) -> tuple[Array, Array]:
        """Return total and parallel cost at each snapshot or the last, in finest-level gradients.

        The total is the paper's C_ML plus all subdomains' work. The parallel cost is its C_DD and
        C_ML-DD, in which a decomposition iteration costs what the largest subdomain's does.
        """
        snapshots = self.snapshots[-1:] if last else self.snapshots
        on_levels, on_subdomains, exchanges = np.array(snapshots, dtype=float).T.copy()
        longest = team.reduce(np.array([0, *self.longest_calls], dtype=float), np.maximum)
        in_parallel = self._largest_subdomain(team) * np.cumsum(longest)[exchanges.astype(int)]
        finest = max(self.levels[0].unknowns, 1)
        return (on_levels + team.reduce(on_subdomains)) / finest, (on_levels + in_parallel) / finest

    def table(self, team: Team) -> tuple[LevelWork, ...]:
        """Return the rows, finest level first."""
        rows = [
            LevelWork(
                f"level {depth}", t.unknowns, t.evaluations, t.hessians, t.calls, t.void_calls
            )
            for depth, t in enumerate(self.levels)
            if t.evaluations or t.calls
        ]
        if self.longest_calls:
            counts = [(t.evaluations, t.hessians, t.calls, t.void_calls) for t in self.subdomains]
            totals = team.reduce(np.array([(0, 0, 0, 0), *counts]).sum(axis=0)).tolist()
            rows.append(LevelWork("subdomains", self._largest_subdomain(team), *totals))
        return tuple(rows)


def _volume(tallies: list[WorkCount]) -> float:
    return sum(tally.unknowns * tally.evaluations for tally in tallies)
