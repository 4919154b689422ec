"""One solve on a hierarchy: choose the start, monitor the cycles, and report."""

import time
from contextlib import nullcontext
from dataclasses import asdict, dataclass

import numpy as np

from ddadagrad.arrays import Vector, copied
from ddadagrad.core.box import on_bound
from ddadagrad.core.result import Result
from ddadagrad.methods.stopping import DEFAULT_ERROR, LARGE_ERROR
from ddadagrad.parallel.signals import deferring_signals
from ddadagrad.solver.monitor import Callback, Monitor, Store
from ddadagrad.solver.nested import nested_start, predicted_start
from ddadagrad.solver.run import Run, measure, start_at
from ddadagrad.subspaces.grids import SHARED_NODES
from ddadagrad.subspaces.hierarchy import Hierarchy


@dataclass(frozen=True)
class Start:
    """Where a solve starts (None: zero), and the point to which a relative tolerance refers."""

    x: Vector | None
    reference: Vector | float = 0.0
    nested: bool = True
    # Whether the objective is bounded below, if that is known.
    bounded: bool | None = None
    # Whether to go from x to the solution of the problem linearised there.
    predicted: bool = False


def _begin(hierarchy: Hierarchy, start: Start) -> Run:
    level, settings = hierarchy.top, hierarchy.settings
    nested = (
        start.nested and settings.nested and bool(hierarchy.below) and start.bounded is not False
    )
    predicted = start.predicted and settings.nested and start.bounded is not False
    level.stiffening = 0.0 if nested or predicted else 1.0
    start_at(level, 0.0 if start.x is None else start.x)
    if predicted:
        predicted_start(hierarchy, start.x)
    elif nested:
        nested_start(hierarchy, from_zero=start.x is None)
    reference = np.clip(start.reference, level.lower, level.upper, out=level.origin_x)
    (differs,) = level.layout.team.sum(not np.array_equal(reference, level.x))
    run = Run.begin(level, settings, settings.tol, settings.rtol, reference if differs else None)
    if hierarchy.solved:
        plain, extent, error = hierarchy.solved
        now = measure(level)
        run.stopping.first_error = error if (now.plain, now.extent) == (plain, extent) else None
    return run


def _remarks(run: Run, status: str, error: float) -> tuple[str, ...]:
    stopping = run.stopping
    if status not in ("converged", "stalled") or error <= 10 * DEFAULT_ERROR:
        return ()
    if 2 * stopping.round_off(run.measures[-1]) >= error or stopping.at_round_off(run.measures):
        if status == "stalled" and error > LARGE_ERROR:
            return (
                f"The round-off leaves a relative error of about {error:.0e}: the problem is too "
                "ill-conditioned for double precision, or a part of it is loose, as at a hinge.",
            )
        return (f"The solution is as exact as round-off allows: to about {error:.0e}.",)
    if status == "converged" and error > LARGE_ERROR:
        advice = "" if stopping.by_default else " Tighten the tolerance, or give none."
        return (f"But the solution's relative error may be {error:.0e}.{advice}",)
    return ()


def _split_time(hierarchy: Hierarchy, total: float, waits: dict[str, float]) -> dict[str, float]:
    """Return the ranks' mean times. The coarse solve is that on levels which all ranks hold."""
    team, grids = hierarchy.source.team, hierarchy.source.grids
    small = (
        tally.seconds
        for tally, depth in zip(hierarchy.work.levels[1:], hierarchy.depths[1:], strict=False)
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
    *,
    final: bool = True,
) -> Result:
    """Solve, and leave the hierarchy ready to solve again. Only a `final` solution is saved."""
    level, settings = hierarchy.top, hierarchy.settings
    layout, team = level.layout, hierarchy.source.team
    monitor = Monitor(hierarchy, callback, store)
    sent_before, waited_before = asdict(team.traffic), dict(team.seconds)
    hierarchy.noise.cycle = 0
    with deferring_signals() if store else nullcontext():
        run = monitor.resumed() or _begin(hierarchy, start)
        run.adapt = hierarchy.adapt
        status = run.finish(0 if start.bounded is False else settings.max_cycles, monitor)
        if start.bounded is False:
            status = "unbounded"
        elif start.bounded and status == "unbounded":
            status = "stalled"
        seconds = time.perf_counter() - monitor.began
        traffic = {name: count - sent_before[name] for name, count in asdict(team.traffic).items()}
        split = _split_time(hierarchy, seconds, waited_before)
        checkpointed = store is not None and status not in ("not_finite", "unbounded")
        checkpointed &= final or status != "converged"
        if checkpointed:
            monitor.save(run)

    last, error = run.measures[-1], run.stopping.error_estimate(run.measures)
    left = max(error - run.stopping.round_off(last), 0.0)
    hierarchy.solved = (last.plain, last.extent, left) if status == "converged" else None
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
        error_estimate=error,
        factorised_level=len(hierarchy.below) if hierarchy.factorised else None,
        remarks=_remarks(run, status, error),
    )
