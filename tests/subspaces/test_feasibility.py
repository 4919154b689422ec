"""Every iterate on every level is feasible, by the bounds' rule and not by a final projection."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from helpers import quadratic, random_box, random_spd
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import sparse

from ddadagrad.core import box
from ddadagrad.core.level import Level
from ddadagrad.methods.options import Options
from ddadagrad.methods.resolve import resolve
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.solver.run import Run
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.grids import DiscreteProblem, Grid
from ddadagrad.subspaces.hierarchy import Hierarchy

SIZES = (40, 15, 6)


def random_problem(rng, parts, method):
    matrix, grids, problems = random_spd(rng, SIZES[0], 0.04), [], []
    for size, coarse in zip(SIZES, [*SIZES[1:], 0], strict=True):
        transfer = 2 * sparse.random_array(
            (size, coarse or 1), density=1.2 / (coarse or 2), rng=rng
        )
        grids.append(
            Grid(Layout.whole(size), Graph.of(matrix), Transfer.of(transfer) if coarse else None)
        )
        model = quadratic(matrix, 5 * rng.normal(size=size))
        bounds = (
            (np.full(size, -np.inf), np.full(size, np.inf)) if problems else random_box(rng, size)
        )
        problems.append(DiscreteProblem(model, model, *bounds))
        matrix = sparse.csr_array(transfer.T @ abs(matrix) @ transfer)
        matrix += sparse.diags_array(1 + matrix.sum(axis=1))
    labels = rng.integers(parts, size=SIZES[0])
    return SimpleNamespace(
        method=method,
        grids=grids,
        posed_grids=3,
        pose=problems.__getitem__,
        subdomains=parts,
        labels=labels,
        team=Team(),
    )


@pytest.mark.parametrize("preset", ["paper", "tuned"])
@given(
    seed=st.integers(0, 10**6),
    method=st.sampled_from(["ml", "ml-dd", "dd"]),
    model=st.sampled_from(["tau", "galerkin"]),
    schwarz=st.sampled_from(["as", "ras", "wras", "ash", "rash", "wash"]),
    overlap=st.integers(0, 2),
    parts=st.integers(2, 7),
)
def test_random_transfers_and_coverings(preset, seed, method, model, schwarz, overlap, parts):
    choices = {"method": method, "coarse_model": model, "schwarz": schwarz, "overlap": overlap}
    resolved = resolve(
        Options.of({"preset": preset, "kappa_1st": 0, "coarsening": 2, "levels": 3, **choices})
    )
    hierarchy = Hierarchy(random_problem(np.random.default_rng(seed), parts, resolved))
    evaluate, add_step, watched = Level.evaluate, box._add_step, set()

    def feasible_evaluation(level, x, *rest):
        assert ((level.lower <= x.real) & (x.real <= level.upper)).all()
        watched.add("evaluation")
        evaluate(level, x, *rest)

    def feasible_sum(x, step, length, lower, upper, out):
        assert ((lower - 1e-12 <= x + length * step) & (x + length * step <= upper + 1e-12)).all()
        watched.add("sum")
        add_step(x, step, length, lower, upper, out)

    with (
        mock.patch.object(Level, "evaluate", feasible_evaluation),
        mock.patch.object(box, "_add_step", feasible_sum),
    ):
        box.start_at(hierarchy.top, np.zeros(SIZES[0]))
        Run.begin(hierarchy.top, resolved, 0.0, None).finish(4)
    lower_levels = hierarchy.work.levels[1:] + hierarchy.work.subdomains
    assume(sum(tally.calls - tally.void_calls for tally in lower_levels) > 0)
    assert watched == {"evaluation", "sum"}
