"""The drum's obstacle problem with a p-Laplacian energy."""

from pathlib import Path

import ddadagrad


def density(z, gradient, p):
    """Return |∇z|^p / p, smoothed where the slope is zero so that it has a Hessian."""
    return (gradient @ gradient + 1e-8) ** (p / 2) / p


for p in (1.5, 2.0, 3.0):
    energy = ddadagrad.Energy(density, {"p": p})
    result = ddadagrad.solve(Path(__file__).with_name("drum.toml"), refine=2, energy=energy)
    print(p, result.status, result.cycles, f"{result.energy:.8f}")
