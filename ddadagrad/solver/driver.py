"""One solve on a hierarchy: start or resume a run, monitor its cycles, and report."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, replace

import numpy as np

from ddadagrad.arrays import copied
from ddadagrad.core.box import measure, on_bound, start_at
from ddadagrad.core.result import Result
from ddadagrad.methods.statistical import StatisticalTest
from ddadagrad.methods.stopping import DEFAULT_ERROR
from ddadagrad.parallel.signals import deferring_signals
from ddadagrad.solver.advice import advice_on
from ddadagrad.solver.fallback import Fallback
from ddadagrad.solver.model_metric import ModelMetric
from ddadagrad.solver.monitor import Callback, Limits, Monitor, Store
from ddadagrad.solver.run import FALL_BACK, OUTDATED, Run
from ddadagrad.solver.start import Start
from ddadagrad.subspaces.grids import SHARED_NODES
from ddadagrad.subspaces.hierarchy import Hierarchy

# An estimated relative error above this gets a remark, since it may show in printed results.
_LARGE_ERROR = 1e-4


def _begin(hierarchy: Hierarchy, start: Start) -> Run:
    level, method = hierarchy.top, hierarchy.method
    start_at(level, 0.0 if start.x is None else start.x)
    rule = start.rule if method.improves_start and start.bounded is not False else None
    improved = rule is not None and rule(hierarchy, start.x)
    # Far from the solution, a step with a Hessian that varies would overshoot.
    varies = level.curvature is not None and not level.curvature.constant
    level.stiffening = 1.0 if varies and not improved else 0.0
    reference = np.clip(start.reference, level.lower, level.upper, out=level.entry_x)
    (differs,) = level.layout.team.sum(not np.array_equal(reference, level.x))
    tolerances = method.settings.tol, method.settings.rtol
    run = Run.begin(level, method, *tolerances, cold_start=reference if differs else None)
    if hierarchy.solved:  # if nothing has changed since the last solve, its error still holds
        plain, extent, error = hierarchy.solved
        now = measure(level)
        run.stopping.first_error = error if (now.plain, now.extent) == (plain, extent) else None
    return run


def _finish(run: Run, monitor: Monitor, max_cycles: int) -> tuple[Run, str]:
    """Cycle until there is a status. Return it with the run, which a fall-back replaces."""
    while True:
        hierarchy, watch = monitor.hierarchy, monitor.watch
        run.stopping.error_tol, run.review = hierarchy.settings.error_tol, monitor.review
        run.adapt = None if watch and watch.metric else hierarchy.adapt
        status = run.finish(max_cycles, monitor)
        if status != FALL_BACK:
            return run, status
        assert monitor.fallback is not None
        cycle, x = run.trend.cycle, run.level.x[: run.level.layout.owned].copy()
        hierarchy, start = monitor.fallback.successor(x)
        monitor.move_to(hierarchy)
        run = _begin(hierarchy, start)
        run.trend.cycle, max_cycles = cycle, max(max_cycles, hierarchy.settings.max_cycles)


def _remarks(run: Run, status: str, error: float) -> tuple[str, ...]:
    """Explain an estimated error that is larger than the status would suggest."""
    stopping, recent = run.stopping, run.trend.measures
    if isinstance(stopping, StatisticalTest):
        known = f"a relative error of about {error:.1e}" if error < math.inf else "an unknown error"
        advice = "" if status == "converged" else " Set error_tol to end at a given error."
        return (f"The gradient is noisy, so x is a mean of iterates, with {known}.{advice}",)
    if status not in ("converged", "stalled") or error <= 10 * DEFAULT_ERROR:
        return ()
    if 2 * stopping.round_off(recent[-1]) >= error or stopping.at_round_off(recent):
        if status == "stalled" and error > _LARGE_ERROR:
            return (
                f"The round-off leaves a relative error of about {error:.0e}: the problem is too "
                "ill-conditioned for double precision, or a part of it is loose, as at a hinge.",
            )
        return (f"The solution is as exact as round-off allows: to about {error:.0e}.",)
    if status == "converged" and error > _LARGE_ERROR:
        advice = "" if stopping.by_default else " Tighten the tolerance, or give none."
        return (f"But the solution's relative error may be {error:.0e}.{advice}",)
    return ()


def _split_time(hierarchy: Hierarchy, total: float, waits: dict[str, float]) -> dict[str, float]:
    """Return the ranks' mean times. The coarse solve is that on levels which all ranks hold."""
    team, grids = hierarchy.source.team, hierarchy.source.grids
    small = (
        tally.seconds
        for tally, depth in zip(hierarchy.work.levels[1:], hierarchy.depths[1:], strict=False)
        if grids[depth].layout.team.size == 1 and grids[depth].layout.nodes <= 2 * SHARED_NODES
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
    *,
    limits: Limits | None = None,
    final: bool = True,
    fallback: Fallback | None = None,
    is_outdated: Callable[[Run], bool] | None = None,
) -> Result:
    """Solve on all ranks, and leave the hierarchy ready to solve again.

    The result's x has this rank's own variables. `limits` replace those of the settings. The run
    resumes from the `store` if that has a checkpoint, and ends with one there, unless it has
    converged and is not the `final` solve of a sequence. A `fallback` may move it to another
    hierarchy on the way, and `is_outdated` may end it early.
    """
    settings, team = hierarchy.settings, hierarchy.source.team
    limits = limits or Limits(settings.max_cycles, settings.max_time)
    monitor = Monitor(hierarchy, callback, store, limits.seconds, fallback)
    monitor.is_outdated = is_outdated
    sent_before, waited_before = asdict(team.traffic), dict(team.seconds)
    hierarchy.noise.cycle = 0
    with deferring_signals() if store else nullcontext():
        run = monitor.resumed() or _begin(hierarchy, start)
        run, status = _finish(run, monitor, 0 if start.bounded is False else limits.cycles)
        hierarchy, watch = monitor.hierarchy, monitor.watch
        level, layout = hierarchy.top, hierarchy.top.layout
        if start.bounded is False:
            status = "unbounded"
        elif start.bounded and status == "unbounded":
            status = "stalled"
        seconds = time.perf_counter() - monitor.began
        traffic = {name: count - sent_before[name] for name, count in asdict(team.traffic).items()}
        split = _split_time(hierarchy, seconds, waited_before)
        checkpointed = store is not None and status not in ("not_finite", "unbounded", OUTDATED)
        checkpointed &= final or status != "converged"
        if checkpointed:
            monitor.save(run)

    last, error = run.trend.measures[-1], run.stopping.error_estimate(run.trend.measures)
    left = max(error - run.stopping.round_off(last), 0.0)
    hierarchy.solved = (last.plain, last.extent, left) if status == "converged" else None
    active = np.count_nonzero(on_bound(level))
    cost, parallel_cost = hierarchy.work.costs(team)
    cycle, plain, relative, clock = np.array(monitor.rows).T
    setup_seconds, seconds = team.reduce(np.array([setup_seconds, seconds]), np.maximum).tolist()
    levels, cycled = hierarchy.work.table(team), hierarchy
    if watch and isinstance(watch.metric, ModelMetric) and watch.metric.hierarchy:
        cycled = watch.metric.hierarchy
        levels += tuple(replace(row, name=f"model, {row.name}") for row in cycled.work.table(team))
        cycled.release()
    hierarchy.work.reset()
    return Result(
        x=copied(level.x[: layout.owned]),
        status=status,
        criticality=float(plain[-1]),
        relative_criticality=float(relative[-1]),
        cycles=run.trend.cycle,
        cost=float(cost[-1]),
        parallel_cost=float(parallel_cost[-1]),
        unknowns=layout.total,
        active=int(layout.team.sum(active)[0]),
        ranks=team.size,
        subdomains=cycled.subdomains,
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
        error_estimate=error,
        factorised_level=len(cycled.below) if cycled.factorised else None,
        direct_solver=cycled.direct_solver,
        remarks=(
            *advice_on(run, hierarchy, status),
            *_remarks(run, status, error),
            *hierarchy.remarks,
        ),
    )
