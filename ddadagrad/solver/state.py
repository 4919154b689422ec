"""A run between two cycles as one value, and the way back from that value to a run."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.core.box import Criticality
from ddadagrad.core.work import WorkCount
from ddadagrad.errors import InputError
from ddadagrad.methods.stopping import StoppingTest
from ddadagrad.solver.run import Run, exact_gradient, secant_memory
from ddadagrad.steps.quasi_newton import QuasiNewton
from ddadagrad.subspaces.direct_level import Choice
from ddadagrad.subspaces.hierarchy import Hierarchy

# A level's vectors, by their names in a checkpoint.
_OF_LEVEL = {"x": "x", "g": "g", "weights": "weights", "mobility": "scaling"}
_OF_SECANTS = ("move", "change")
_OF_RUN = ("cycle", "curvature_age", "shortened")


@dataclass
class State:
    """`facts` fit in JSON, `vectors` have a rank's variables, `arrays` are alike on all ranks."""

    facts: dict[str, Any] = field(default_factory=dict)
    vectors: dict[str, Array] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    def rows(self, name: str, count: int) -> list[Array]:
        """Return the vectors that were stored under one name, with numbers."""
        return [self.vectors[f"{name}{row}"] for row in range(count)]

    def put_rows(self, name: str, rows: Iterable[Array]) -> None:
        """Store several vectors under one name, with numbers."""
        self.vectors |= {f"{name}{row}": vector for row, vector in enumerate(rows)}


def _numbered_tallies(hierarchy: Hierarchy) -> dict[int, WorkCount]:
    parts = hierarchy.decomposition.subdomains if hierarchy.decomposition else []
    return {part.number: part.level.tally for part in parts}


def captured(hierarchy: Hierarchy, run: Run) -> State:
    """Describe a run that has just been measured. Lower levels keep nothing between calls."""
    level, work, team = run.level, hierarchy.work, hierarchy.source.team
    state = State({name: getattr(run, name) for name in _OF_RUN})
    state.vectors = {stored: getattr(level, name) for stored, name in _OF_LEVEL.items()}
    state.vectors |= {"lower": level.lower, "upper": level.upper}
    state.vectors["exact_g"] = exact_gradient(level)
    if run.curved_at is not None:
        state.vectors["curved_at"] = run.curved_at
    if level.mean is not None:
        state.vectors["mean"] = level.mean
    if run.memory:
        state.facts["secants"] = run.memory.count
        for name, pairs in zip(_OF_SECANTS, run.memory.dump(), strict=True):
            state.put_rows(name, pairs)
    if isinstance(level.curvature, QuasiNewton):
        state.facts["quasi_newton"], rows = level.curvature.dump()
        state.put_rows("quasi_newton", [np.resize(row, level.layout.size) for row in rows])
    own = {number: asdict(tally) for number, tally in _numbered_tallies(hierarchy).items()}
    retired = [asdict(tally) for tally in work.subdomains[len(own) :]]
    state.facts |= {
        "level": [level.unit, level.stiffening, level.weighed],
        "judge": [run.stopping.reference, run.stopping.best, run.stopping.cycles_since_best],
        "moved": level.layout.team.sum(run.moved)[0],
        "last_level": len(hierarchy.below),
        "exact_subdomains": hierarchy.exact_subdomains,
        "measures": run.measures[:-1],
        "tallies": [asdict(tally) for tally in work.levels],
        "subdomains": hierarchy.subdomains,
        "subdomain_tallies": {k: v for part in team.allgather(own) for k, v in part.items()},
        "retired_tallies": team.broadcast(retired),
    }
    snapshots = np.array(work.snapshots[:-1], dtype=float).reshape(-1, 3)
    snapshots[:, 1] = team.reduce(snapshots[:, 1].copy())
    longest = team.reduce(np.array(work.longest_calls, dtype=float), np.maximum)
    state.arrays = {"snapshots": snapshots, "longest_calls": longest}
    return state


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
    if not change <= precision * max(sizes) + 10 * hierarchy.problem.noise:
        raise InputError("its gradient differs, so the energy, the load, the mesh or the data do")


def restored(hierarchy: Hierarchy, state: State) -> Run:
    """Put the hierarchy back as it was, on any number of ranks and subdomains."""
    level, settings, facts = hierarchy.top, hierarchy.settings, state.facts
    reference, best, since_best = facts["judge"]
    _check_same_problem(hierarchy, state)
    stopping = StoppingTest.of(
        level, settings, settings.tol, settings.rtol, Criticality(*reference)
    )
    stopping.best, stopping.cycles_since_best = best, since_best
    memory = secant_memory(level, settings, stopping.reference)
    run = Run(level, settings, stopping, memory, *(facts[n] for n in _OF_RUN))
    run.measures = [Criticality(*each) for each in facts["measures"]]
    run.moved = facts.get("moved", math.inf) if level.layout.team.rank == 0 else 0.0
    last = min(facts.get("last_level", math.inf), len(hierarchy.below))
    if last < len(hierarchy.below) or facts.get("exact_subdomains"):
        hierarchy.factorise(Choice(last, facts.get("exact_subdomains", False)))
    run.curved_at = state.vectors.get("curved_at")
    level.unit, level.stiffening, weighed = facts["level"]
    if level.curvature and run.curved_at is not None:
        level.curvature.update(run.curved_at, level.stiffening)
    for stored, name in _OF_LEVEL.items():
        getattr(level, name)[:] = state.vectors[stored]
    level.evaluated, level.weighed, level.mean = True, weighed, state.vectors.get("mean")
    if run.memory and facts["secants"]:
        pairs = min(facts["secants"], settings.memory)
        run.memory.load(facts["secants"], [np.array(state.rows(n, pairs)) for n in _OF_SECANTS])
    if isinstance(level.curvature, QuasiNewton):
        count = sum(name.startswith("quasi_newton") for name in state.vectors)
        rows = [row[: level.layout.owned] for row in state.rows("quasi_newton", count)]
        level.curvature.load(facts["quasi_newton"], rows)
    _restore_work(hierarchy, state)
    return run


def _restore_work(hierarchy: Hierarchy, state: State) -> None:
    facts, work, first = state.facts, hierarchy.work, hierarchy.source.team.rank == 0
    # Another number of ranks can give an algebraic hierarchy other levels.
    for tally, saved in zip(work.levels, facts["tallies"], strict=False):
        vars(tally).update(saved, unknowns=tally.unknowns)
    retired, saved = facts["retired_tallies"], facts["subdomain_tallies"]
    if facts["subdomains"] == hierarchy.subdomains:
        for number, tally in _numbered_tallies(hierarchy).items():
            vars(tally).update(saved.get(str(number), {}))
    else:
        retired = [*retired, *saved.values()]
    work.subdomains += [WorkCount(**each) for each in retired if first]
    work.snapshots[:] = [(a, b * first, int(c)) for a, b, c in state.arrays["snapshots"].tolist()]
    work.longest_calls[:] = state.arrays["longest_calls"].astype(int).tolist()
