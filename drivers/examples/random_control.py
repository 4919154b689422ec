"""Heat a plate of uncertain conductivity, with a bounded source, from sampled adjoint gradients.

Minimise E ½‖y - target‖² + ½ PRICE ‖u‖² over |u| ≤ LIMIT, where -div(a grad y) = u in the unit
square, y = 0 on its edge, and log a is a Gaussian random field.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy import linalg

import ddadagrad

SIDE, PRICE, LIMIT = 31, 1e-4, 25.0
spacing = 1 / (SIDE + 1)
nodes, midpoints = spacing * np.arange(1, SIDE + 1), spacing * (np.arange(SIDE + 1) + 0.5)
target = np.outer(np.sin(2 * np.pi * nodes) * (1 + nodes), np.sin(np.pi * nodes)) / 2


def conductivity(x: np.ndarray, y: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return a on the grid x by y, for four standard normal amplitudes of cosine modes."""
    in_x, in_y = (np.cos(np.outer(axis, [0, np.pi])) for axis in (x, y))
    return np.exp(0.25 * in_x @ draws.reshape(2, 2) @ in_y.T)


def factorise(draws: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the banded Cholesky factor of the five-point stencil for one conductivity."""
    along_x, along_y = conductivity(midpoints, nodes, draws), conductivity(nodes, midpoints, draws)
    bands = np.zeros((SIDE + 1, SIDE, SIDE))
    bands[0] = along_x[:-1] + along_x[1:] + along_y[:, :-1] + along_y[:, 1:]
    bands[1, :, :-1], bands[SIDE, :-1] = -along_y[:, 1:-1], -along_x[1:-1]
    return linalg.cholesky_banded(bands.reshape(SIDE + 1, -1) / spacing**2, lower=True), True


def gradient(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one conductivity, and solve for the temperature and then for its adjoint."""
    factor = factorise(rng.standard_normal(4))
    temperature = linalg.cho_solve_banded(factor, u.ravel())
    adjoint = linalg.cho_solve_banded(factor, temperature - target.ravel())
    return adjoint.reshape(u.shape) + PRICE * u


start = np.zeros((SIDE, SIDE))
options = {"seeded": True, "error_tol": 1e-2, "max_cycles": 10_000}
result = ddadagrad.minimize(gradient, start, (-LIMIT, LIMIT), **options)
print(f"{result.status} in {result.cycles} cycles, to about {result.error_estimate:.1%}")

figure = Figure(figsize=(12, 3.4), layout="constrained")
field, control, section = figure.subplots(1, 3)
samples = np.random.default_rng(0).standard_normal((30, 4))
figure.colorbar(field.pcolormesh(nodes, nodes, conductivity(nodes, nodes, samples[3]).T))
field.set(title="One conductivity", aspect=1)
figure.colorbar(control.pcolormesh(nodes, nodes, result.x.T, cmap="coolwarm"))
control.plot(*nodes[np.argwhere(abs(result.x) == LIMIT).T], "k.", markersize=2)
control.set(title="The source; dots are on a bound", aspect=1)
for draws in samples:
    temperature = linalg.cho_solve_banded(factorise(draws), result.x.ravel())
    section.plot(nodes, temperature.reshape(SIDE, SIDE)[:, SIDE // 2], color="C0", alpha=0.3)
section.plot(nodes, target[:, SIDE // 2], "k--", label="target")
section.set(title="30 temperatures along the middle", xlabel="x")
section.legend()
figure.savefig("random_control.png")
