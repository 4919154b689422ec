from functools import partial

import numpy as np
import pytest
from cutest import stencil
from scipy import optimize

import ddadagrad

minsurf = partial(ddadagrad.solve, "minsurf", cells=60)


def assert_resumes_exactly(solve, folder, stop=3):
    whole = solve()
    assert solve(checkpoint=folder, max_cycles=stop).cycles == stop < whole.cycles
    seen = []
    resumed = solve(checkpoint=folder, resume=True, callback=seen.append)
    assert not stop or len(seen) < len(whole.history["cycle"])
    assert np.array_equal(resumed.x, whole.x)
    assert (resumed.status, resumed.levels) == (whole.status, whole.levels)
    for name in whole.history.keys() - {"seconds"}:
        assert np.array_equal(resumed.history[name], whole.history[name])


@pytest.mark.parametrize("stop", [0, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"start": 0.0, "subdomains": 3},
        {"preset": "paper", "subdomains": 2, "tol": 1e-2},
        {"noise": 1e-9, "noise_decay": 1, "subdomains": 2},
    ],
    ids=str,
)
def test_a_resumed_solve_matches_bit_for_bit(tmp_path, options, stop):
    assert_resumes_exactly(partial(minsurf, **options), tmp_path, stop)


def test_so_does_a_quadratic_whose_products_are_kept_by_rows(tmp_path):
    solve = partial(ddadagrad.solve, "ball", cells=120, start=0.0)
    assert_resumes_exactly(solve, tmp_path)


def test_so_does_a_resumed_minimize(tmp_path):
    assert_resumes_exactly(
        partial(ddadagrad.minimize, optimize.rosen_der, np.zeros(9)), tmp_path / "a"
    )
    problem = stencil("OBSTCLAE", 40)
    solve = partial(ddadagrad.minimize, lambda x: problem.gradient(x) + x**3 / 99, problem.start)
    whole = solve((problem.lower, problem.upper), problem.matrix)
    solve((problem.lower, problem.upper), problem.matrix, checkpoint=tmp_path, max_cycles=2)
    seen, box = [], (problem.lower, problem.upper)
    resumed = solve(box, problem.matrix, checkpoint=tmp_path, resume=True, callback=seen.append)
    assert (seen[0].cycle, resumed.status) == (2, "converged")
    assert np.array_equal(resumed.x, whole.x)


@pytest.mark.parametrize("method", ["ml", "dd"])
def test_and_resumed_training(tmp_path, method):
    torch = pytest.importorskip("torch")
    nn = torch.nn

    def train(**options):
        torch.manual_seed(0)
        blocks = [
            nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout(0.2)) for _ in range(3)
        ]
        model, data = ddadagrad.ResidualStack(blocks), torch.randn(64, 4)
        return ddadagrad.train(
            model,
            lambda net, x: (net(x) - x.flip(1)).square().mean(),
            data,
            measure=lambda net: {"validation_loss": net(data).square().mean()},
            **{
                "method": method,
                "subdomains": 2,
                "batch_size": 16,
                "epochs": 70,
                "decay_at": [8, 50],
                **options,
            },
        )

    assert_resumes_exactly(train, tmp_path)
