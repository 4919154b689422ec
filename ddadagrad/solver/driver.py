"""One solve on a hierarchy: choose the start, monitor the cycles, and report."""

import time
from contextlib import nullcontext
from dataclasses import asdict, dataclass

import numpy as np

from ddadagrad.arrays import Vector, copied
from ddadagrad.core.box import on_bound
from ddadagrad.core.result import Result
from ddadagrad.core.run import Run, start_at
from ddadagrad.parallel.signals import deferring_signals
from ddadagrad.solver.monitor import Callback, Monitor, Store
from ddadagrad.solver.nested import nested_start
from ddadagrad.subspaces.grids import SHARED_NODES
from ddadagrad.subspaces.hierarchy import Hierarchy


@dataclass(frozen=True)
class Start:
    """Where a solve starts (None: zero), and the point to which a relative tolerance refers."""

    x: Vector | None
    reference: Vector | float = 0.0
    nested: bool = True


def _begin(hierarchy: Hierarchy, start: Start) -> Run:
    level, settings = hierarchy.top, hierarchy.settings
    nested = start.nested and settings.nested and bool(hierarchy.below)
    level.stiffening = 0.0 if nested else 1.0
    start_at(level, 0.0 if start.x is None else start.x)
    if nested:
        nested_start(hierarchy, from_zero=start.x is None)
    reference = np.clip(start.reference, level.lower, level.upper, out=level.origin_x)
    (differs,) = level.layout.team.sum(not np.array_equal(reference, level.x))
    return Run.begin(level, settings, settings.tol, settings.rtol, reference if differs else None)


def _split_time(hierarchy: Hierarchy, total: float, waits: dict[str, float]) -> dict[str, float]:
    """Return the ranks' mean times. The coarse solve is that on levels which all ranks hold."""
    team, grids = hierarchy.source.team, hierarchy.source.grids
    small = (
        tally.seconds
        for tally, depth in zip(hierarchy.work.levels[1:], hierarchy.depths[1:], strict=True)
        if grids[depth].layout.team.size == 1 and grids[depth].layout.nodes <= SHARED_NODES
    )
    parts = {name: team.seconds[name] - before for name, before in waits.items()}
    parts["coarse_solve"] = next(small, 0.0)
    parts["kernels"] = max(total - sum(parts.values()), 0.0)
    return {
        name: value / team.size
        for name, value in zip(parts, team.sum(*parts.values()), strict=True)
    }


def drive(
    hierarchy: Hierarchy,
    start: Start,
    callback: Callback | None,
    setup_seconds: float,
    store: Store | None,
) -> Result:
    """Solve, and leave the hierarchy ready to solve again."""
    level, settings = hierarchy.top, hierarchy.settings
    layout, team = level.layout, hierarchy.source.team
    monitor = Monitor(hierarchy, callback, store)
    sent_before, waited_before = asdict(team.traffic), dict(team.seconds)
    hierarchy.noise.cycle = 0
    with deferring_signals() if store else nullcontext():
        run = monitor.resumed() or _begin(hierarchy, start)
        status = run.finish(settings.max_cycles, monitor)
        seconds = time.perf_counter() - monitor.began
        traffic = {name: count - sent_before[name] for name, count in asdict(team.traffic).items()}
        split = _split_time(hierarchy, seconds, waited_before)
        checkpointed = store is not None and status not in ("not_finite", "unbounded")
        if checkpointed:
            monitor.save(run)

    active = np.count_nonzero(on_bound(level))
    cost, parallel_cost = hierarchy.work.costs(team)
    cycle, plain, relative, clock = np.array(monitor.rows).T
    setup_seconds, seconds = team.reduce(np.array([setup_seconds, seconds]), np.maximum).tolist()
    levels = hierarchy.work.table(team)
    hierarchy.work.reset()
    return Result(
        x=copied(level.x[: layout.owned]),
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
        seconds=split,
        checkpointed=checkpointed,
    )
