"""A run between two cycles as a `State`, and the way back from that value to a run."""

import math
from dataclasses import asdict

import numpy as np

from ddadagrad.core.box import Criticality, exact_gradient
from ddadagrad.core.level import Level, StatefulStep
from ddadagrad.core.state import State
from ddadagrad.core.work import WorkCount
from ddadagrad.errors import InputError
from ddadagrad.solver.noise_watch import NoiseWatch
from ddadagrad.solver.run import Run
from ddadagrad.steps.cycle import CycleStep, Trend
from ddadagrad.subspaces.direct_level import Choice
from ddadagrad.subspaces.hierarchy import Hierarchy

# A level's vectors, by their names in a checkpoint.
_OF_LEVEL = {"x": "x", "g": "g", "weights": "weights", "mobility": "scaling"}


def _steps(
    hierarchy: Hierarchy, run: Run, watch: NoiseWatch | None
) -> list[CycleStep | StatefulStep]:
    """List the steps that may have state between two cycles."""
    coarse = (step for each in hierarchy.below for step in each.level.stateful_steps())
    lasting = [step for step in coarse if step.lasts_between_calls]
    if watch and watch.metric:  # the stochastic step has taken the place of all others
        return [*run.steps]
    return [*run.steps, *run.level.stateful_steps(), *lasting]


def _numbered_tallies(hierarchy: Hierarchy) -> dict[int, WorkCount]:
    parts = hierarchy.decomposition.subdomains if hierarchy.decomposition else []
    return {part.number: part.level.tally for part in parts}


def captured(hierarchy: Hierarchy, run: Run, watch: NoiseWatch | None) -> State:
    """Describe a run whose iterate has just been measured. This is collective."""
    level, stopping, state = run.level, run.stopping, State()
    state.vectors = {stored: getattr(level, name) for stored, name in _OF_LEVEL.items()}
    state.vectors |= {"lower": level.lower, "upper": level.upper, "exact_g": exact_gradient(level)}
    if level.came_from is not None:
        state.vectors["came_from"] = level.came_from
    state.facts = {
        "cycle": run.trend.cycle,
        "shortened": run.trend.overshot,
        "asked": [run.trend.on_trial, run.trend.stiffening, run.trend.uphill],
        "measures": run.trend.measures[:-1],  # a resumed run measures its iterate again
        "moved": level.layout.team.sum(run.moved)[0],
        "level": [level.unit, level.stiffening, level.weighed],
        "judge": [stopping.reference, stopping.best, stopping.cycles_since_best],
        "samples": hierarchy.problem.model.samples,
        "last_level": len(hierarchy.below),
        "exact_subdomains": hierarchy.exact_subdomains,
    }
    if watch:
        watch.dump(state)
    for step in _steps(hierarchy, run, watch):
        step.dump(state)
    _capture_work(hierarchy, state)
    return state


def _capture_work(hierarchy: Hierarchy, state: State) -> None:
    """A *retired* tally is that of a subdomain of an earlier run, which had another partition."""
    work, team = hierarchy.work, hierarchy.source.team
    own = {number: asdict(tally) for number, tally in _numbered_tallies(hierarchy).items()}
    retired = [asdict(tally) for tally in work.subdomains[len(own) :]]
    state.facts |= {
        "tallies": [asdict(tally) for tally in work.levels],
        "subdomains": hierarchy.subdomains,
        # Only rank 0 writes the facts down, so only it collects these.
        "subdomain_tallies": {k: v for part in team.gather(own) for k, v in part.items()},
        "retired_tallies": team.broadcast(retired),
    }
    snapshots = np.array(work.snapshots[:-1], dtype=float).reshape(-1, 3)
    snapshots[:, 1] = team.reduce(snapshots[:, 1].copy())
    longest = team.reduce(np.array(work.longest_calls, dtype=float), np.maximum)
    state.arrays |= {"snapshots": snapshots, "longest_calls": longest}


def _check_same_problem(hierarchy: Hierarchy, state: State) -> None:
    """A name can stay while a load or a mesh changes, but the bounds or the gradient cannot."""
    level, own, saved = hierarchy.top, slice(hierarchy.top.layout.owned), state.vectors
    team = level.layout.team
    extent = 1e-12 * abs(saved["x"]).max(initial=0)
    same = [
        np.allclose(getattr(level, n)[own], saved[n][own], 1e-12, extent)
        for n in ("lower", "upper")
    ]
    if team.sum(not all(same))[0]:
        raise InputError("its bounds or boundary values differ")
    gradient = np.empty(level.layout.size)
    level.model.gradient(saved["x"], gradient)
    vectors = gradient - saved["exact_g"], saved["x"] / saved["mobility"], saved["exact_g"]
    change, *sizes = np.sqrt(team.sum(*(vector[own] @ vector[own] for vector in vectors)))
    precision = max(1e-11, 100 * level.model.epsilon)
    noise = hierarchy.problem.noise
    if "noise" in state.facts and not hierarchy.problem.model.repeatable:
        noise = max(noise, state.facts["noise"][0])
    if not change <= precision * max(sizes) + 10 * noise:
        raise InputError("its gradient differs, so the energy, the load, the mesh or the data do")


def _return_to_bounds(level: Level, state: State) -> None:
    """Put the variables that were on a bound on it again, and all others inside the box.

    Other ranks sum a contact's bounds in another order. A variable that is one rounding error
    from its bound would count as free, and its force would be lost.
    """
    saved = state.vectors
    for name in "x", "trial_base":
        if (x := saved.get(name)) is not None:
            on_lower, on_upper = x <= saved["lower"], x >= saved["upper"]
            np.clip(x, level.lower, level.upper, out=x)
            x[on_lower], x[on_upper] = level.lower[on_lower], level.upper[on_upper]


def restored(hierarchy: Hierarchy, state: State, watch: NoiseWatch | None) -> Run:
    """Put the hierarchy back as it was, on any number of ranks and subdomains.

    The facts that are read with a default are those that release 0.1 did not store.
    """
    level, facts = hierarchy.top, state.facts
    _check_same_problem(hierarchy, state)
    last = min(facts.get("last_level", math.inf), len(hierarchy.below))
    if last < len(hierarchy.below) or facts.get("exact_subdomains"):
        hierarchy.factorise(Choice(last, facts.get("exact_subdomains", False)))
    _return_to_bounds(level, state)
    for stored, name in _OF_LEVEL.items():
        getattr(level, name)[:] = state.vectors[stored]
    level.unit, level.stiffening, level.weighed = facts["level"]
    level.evaluated, level.came_from = True, state.vectors.get("came_from")

    method, (reference, best, since_best) = hierarchy.method, facts["judge"]
    tolerances = method.settings.tol, method.settings.rtol
    stopping = method.stopping_test(level, *tolerances, Criticality(*reference))
    stopping.best, stopping.cycles_since_best = best, since_best
    run = Run(level, method, stopping)
    measures = [Criticality(*each) for each in facts["measures"]]
    run.trend = Trend(facts["cycle"], measures, facts["shortened"], *facts.get("asked", ()))
    run.moved = facts.get("moved", math.inf) if level.layout.team.rank == 0 else 0.0
    if watch:
        watch.load(run, state)
    elif "averaging" in facts:
        raise InputError("it averages noisy samples, which the present options rule out")
    for step in _steps(hierarchy, run, watch):
        step.load(state)
    hierarchy.problem.model.samples = facts.get("samples", 0)
    _restore_work(hierarchy, state)
    return run


def _restore_work(hierarchy: Hierarchy, state: State) -> None:
    facts, work, first = state.facts, hierarchy.work, hierarchy.source.team.rank == 0
    # Another number of ranks can give an algebraic hierarchy other levels.
    for tally, saved in zip(work.levels, facts["tallies"], strict=False):
        vars(tally).update(saved, unknowns=tally.unknowns)
    if not hierarchy.settings.multilevel:  # the run may have had levels before it fell back
        work.levels += [WorkCount(**saved) for saved in facts["tallies"][len(work.levels) :]]
    retired, saved = facts["retired_tallies"], facts["subdomain_tallies"]
    if facts["subdomains"] == hierarchy.subdomains:
        for number, tally in _numbered_tallies(hierarchy).items():
            vars(tally).update(saved.get(str(number), {}))
    else:
        retired = [*retired, *saved.values()]
    # The work on subdomains is summed over the ranks, so only the first takes back what is past.
    if first:
        work.subdomains += [WorkCount(**each) for each in retired]
    work.snapshots[:] = [
        (on_levels, on_subdomains if first else 0.0, int(exchanges))
        for on_levels, on_subdomains, exchanges in state.arrays["snapshots"].tolist()
    ]
    work.longest_calls[:] = state.arrays["longest_calls"].astype(int).tolist()
