"""One solve on a hierarchy: choose the start, watch the cycles, and report."""

import time
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import Criticality
from ddadagrad.core.result import Progress, Result
from ddadagrad.core.run import Run, start_at
from ddadagrad.subspaces.hierarchy import Hierarchy
from ddadagrad.subspaces.nested import nested_start

Callback = Callable[[Progress], object]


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
        stopped, late = layout.team.sum(asked, row[-1] > run.settings.max_time)
        return "stopped" if stopped else "max_time" if late else None


def drive(
    hierarchy: Hierarchy, start: Vector | None, callback: Callback | None, setup_seconds: float
) -> Result:
    """Solve from a start, or from zero by nested iteration where the settings allow it."""
    level, settings = hierarchy.top, hierarchy.settings
    layout, team = level.layout, level.layout.team
    watch, sent_before = _Watch(hierarchy, callback), asdict(team.traffic)
    hierarchy.work.reset()
    hierarchy.noise.cycle = 0
    level.caution = 0.0
    if start is None and settings.nested and hierarchy.below:
        nested_start(hierarchy)
    else:
        level.caution = 1.0
        start_at(level, np.zeros(layout.size) if start is None else start)
    # A relative tolerance refers to the same point whatever the start.
    cold_start = np.clip(0.0, level.lower, level.upper)
    if not layout.team.sum(not np.array_equal(cold_start, level.x))[0]:
        cold_start = None
    run = Run.begin(level, settings, settings.tol, settings.rtol, cold_start)
    del cold_start
    status = run.finish(settings.max_cycles, watch)
    seconds = time.perf_counter() - watch.began
    traffic = {name: count - sent_before[name] for name, count in asdict(team.traffic).items()}

    x, lower, upper = (vector[: layout.owned] for vector in (level.x, level.lower, level.upper))
    active = np.count_nonzero(((x <= lower) | (x >= upper)) & (lower < upper))
    cost, parallel_cost = hierarchy.work.costs(team)
    cycle, plain, relative, clock = np.array(watch.rows).T
    setup_seconds, seconds = team.reduce(np.array([setup_seconds, seconds]), np.maximum).tolist()
    return Result(
        x=x.copy(),
        status=status,
        criticality=float(plain[-1]),
        relative_criticality=float(relative[-1]),
        cycles=run.cycle,
        cost=float(cost[-1]),
        parallel_cost=float(parallel_cost[-1]),
        unknowns=layout.total,
        active=int(team.sum(active)[0]),
        ranks=team.size,
        subdomains=hierarchy.subdomains,
        setup_seconds=setup_seconds,
        solve_seconds=seconds,
        levels=hierarchy.work.table(team),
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
