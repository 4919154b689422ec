"""A peer that solved another problem, or solved it badly, would flatter us in drivers/parts.py."""

import math
from contextlib import closing

import numpy as np
import pytest
from helpers import ROOT
from reference import Reference

import ddadagrad

pytestmark = pytest.mark.petsc


@pytest.mark.parametrize(("peer", "most_steps"), [("p-mumps", 14), ("p-gamg", 44), ("p-hypre", 19)])
def test_p_multigrid_finds_our_solution_for_a_contact_pair(monkeypatch, peer, most_steps):
    monkeypatch.syspath_prepend(ROOT / "drivers")
    from peers import active_sets, contest, p_multigrid

    path = ROOT / "drivers/examples/lug.toml"
    ours, problem = ddadagrad.solve(path, rtol=1e-10), contest.Assembled.of(path)
    exact = Reference(ours.points, ours.x, ours.active).at(problem.points).ravel()
    judge, steps = contest.Judge(exact, math.inf), []
    with closing(p_multigrid.SETTINGS[peer]["SSOR"]["linear"](problem)) as solver:

        def stops(y):
            steps.append(solver.ksp.getIterationNumber())
            return judge.stops(problem.displacement(y))

        y = active_sets.minimised(problem, solver, 0.0, stops)
    assert np.linalg.norm(problem.displacement(y) - exact) <= 1e-6 * np.linalg.norm(exact)
    assert sum(steps) <= most_steps
