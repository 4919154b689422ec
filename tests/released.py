"""The runs whose checkpoints and results are in samples/checkpoints-ed6294f.

Neither these runs nor those files may change: they stand for what users have on their disks.
"""

import numpy as np
import pytest
from helpers import SAMPLES
from scipy import optimize

import ddadagrad

FOLDER = SAMPLES / "checkpoints-ed6294f"


def steps(**options):
    return ddadagrad.solve(FOLDER / "steps.toml", **options)


def contact(**options):
    return ddadagrad.solve(FOLDER / "contact.toml", **options)


def contact_on_subdomains(**options):
    """The direct start would leave nothing to do, so this run starts from zero."""
    return contact(method="dd", subdomains=2, start=0.0, **options)


def quasi_newton(**options):
    return ddadagrad.minimize(optimize.rosen_der, np.zeros(5), (-2, 2), **options)


def training(method, **options):
    """Weights and data come from formulas, which no release of PyTorch or NumPy will change."""
    torch = pytest.importorskip("torch")
    nn = torch.nn
    model = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1)).double()
    weights = torch.arange(17, dtype=torch.float64).square().sin() / 2
    nn.utils.vector_to_parameters(weights, model.parameters())
    inputs = torch.arange(64, dtype=torch.float64).square().cos().reshape(32, 2)
    return ddadagrad.train(
        model,
        lambda net, x: (net(x) - x[:, :1] * x[:, 1:]).square().mean(),
        [inputs],
        method=method,
        batch_size=8,
        **({"subdomains": 2} if method == "dd" else {}),
        **options,
    )
