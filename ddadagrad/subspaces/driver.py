"""One solve on a hierarchy: choose the start, watch the cycles, and report."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import Criticality
from ddadagrad.core.result import Progress, Result
from ddadagrad.core.run import Run, start_at
from ddadagrad.subspaces.hierarchy import Hierarchy
from ddadagrad.subspaces.nested import nested_start

Callback = Callable[[Progress], object]


@dataclass(frozen=True)
class Start:
    """Where a solve starts (None: zero), and the point to which a relative tolerance refers."""

    x: Vector | None
    reference: Vector | float = 0.0
    nested: bool = True


class _Watch:
    """Keeps the history, and lets all ranks agree to stop for the clock or the callback."""

    def __init__(self, hierarchy: Hierarchy, callback: Callback | None) -> None:
        self.hierarchy, self.callback = hierarchy, callback
        self.began = time.perf_counter()
        self.rows: list[tuple[int, float, float, float]] = []

    def __call__(self, run: Run, now: Criticality) -> str | None:
        layout = run.level.layout
        row = run.cycle, now.plain, run.judge.relative(now), time.perf_counter() - self.began
        self.rows.append(row)
        self.hierarchy.work.snapshot()
        self.hierarchy.noise.cycle = run.cycle
        asked = False
        if self.callback:
            view = run.level.x[: layout.owned]
            view.flags.writeable = False
            asked = self.callback(Progress(*row, view)) is True
        stopped, late = self.hierarchy.source.team.sum(asked, row[-1] > run.settings.max_time)
        return "stopped" if stopped else "max_time" if late else None


def _begin(hierarchy: Hierarchy, start: Start) -> Run:
    level, settings = hierarchy.top, hierarchy.settings
    nested = start.nested and settings.nested and bool(hierarchy.below)
    level.caution = 0.0 if nested else 1.0
    start_at(level, np.zeros(level.layout.size) if start.x is None else start.x)
    if nested:
        nested_start(hierarchy, from_zero=start.x is None)
    reference = np.clip(start.reference, level.lower, level.upper)
    (differs,) = level.layout.team.sum(not np.array_equal(reference, level.x))
    return Run.begin(level, settings, settings.tol, settings.rtol, reference if differs else None)


def drive(
    hierarchy: Hierarchy, start: Start, callback: Callback | None, setup_seconds: float
) -> Result:
    """Solve, and leave the hierarchy ready to solve again."""
    level, settings = hierarchy.top, hierarchy.settings
    layout, team = level.layout, hierarchy.source.team
    watch, sent_before = _Watch(hierarchy, callback), asdict(team.traffic)
    hierarchy.noise.cycle = 0
    run = _begin(hierarchy, start)
    status = run.finish(settings.max_cycles, watch)
    seconds = time.perf_counter() - watch.began
    traffic = {name: count - sent_before[name] for name, count in asdict(team.traffic).items()}

    x, lower, upper = (vector[: layout.owned] for vector in (level.x, level.lower, level.upper))
    active = np.count_nonzero(((x <= lower) | (x >= upper)) & (lower < upper))
    cost, parallel_cost = hierarchy.work.costs(team)
    cycle, plain, relative, clock = np.array(watch.rows).T
    setup_seconds, seconds = team.reduce(np.array([setup_seconds, seconds]), np.maximum).tolist()
    levels = hierarchy.work.table(team)
    hierarchy.work.reset()
    return Result(
        x=x.copy(),
        status=status,
        criticality=float(plain[-1]),
        relative_criticality=float(relative[-1]),
        cycles=run.cycle,
        cost=float(cost[-1]),
        parallel_cost=float(parallel_cost[-1]),
        unknowns=layout.total,
        active=int(layout.team.sum(active)[0]),
        ranks=team.size,
        subdomains=hierarchy.subdomains,
        setup_seconds=setup_seconds,
        solve_seconds=seconds,
        levels=levels,
        history={
            "cycle": cycle.astype(int),
            "criticality": plain,
            "relative_criticality": relative,
            "cost": cost,
            "parallel_cost": parallel_cost,
            "seconds": clock,
        },
        traffic=traffic,
    )
