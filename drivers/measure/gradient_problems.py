"""Problems that a user knows by their gradients: exact ones, and samples with no objective."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, sparse, stats


@dataclass
class Exact:
    """`both` returns the objective, which only the peer uses, and the gradient."""

    both: Callable[[np.ndarray], tuple[float, np.ndarray]]
    start: np.ndarray
    bounds: tuple[Any, Any]
    # A bound on the Hessian's eigenvalues, for the reference solve. None if it is not convex.
    stiffness: float | None
    sparsity: Any = None
    # The same function in double precision, where `both` has less.
    precise: Callable[[np.ndarray], tuple[float, np.ndarray]] | None = None

    def criticality(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """Return the length of the projected gradient step."""
        return float(np.linalg.norm(np.clip(x - gradient, *self.bounds) - x))

    def solve(self) -> np.ndarray:
        """Return the solution by a third method: Nesterov's projected steps, with restarts.

        The relative error is at most about the condition number times the last relative step.
        """
        both, x, ahead, age = self.precise or self.both, self.start, self.start, 0
        for _ in range(1_000_000):
            reached = np.clip(ahead - both(ahead)[1] / self.stiffness, *self.bounds)
            if np.linalg.norm(reached - ahead) <= 1e-14 * np.linalg.norm(reached):
                return reached
            age = 0 if (reached - ahead) @ (reached - x) < 0 else age + 1
            x, ahead = reached, reached + age / (age + 3) * (reached - x)
        raise RuntimeError("the reference solve has not converged")


def _differences(points: int) -> sparse.csr_array:
    """Return the matrix that takes the differences of neighbours on a line."""
    return (
        sparse.eye_array(points - 1, points, k=1) - sparse.eye_array(points - 1, points)
    ).tocsr()


def interpolation(coarse_side: int) -> sparse.csr_array:
    """Return bilinear interpolation between the inner nodes of a square grid and of its halving."""
    fine_side = 2 * coarse_side + 1
    hats = sparse.diags_array([0.5, 1, 0.5], offsets=[-1, 0, 1], shape=(fine_side, fine_side))
    line = hats.tocsc()[:, 1::2]
    return sparse.kron(line, line, format="csr")


def control(side: int, norm: str) -> Exact:
    """Minimise ½‖y - target‖² + ½·10⁻⁶‖u‖² with -Δy = u and |u| ≤ 30; u's norm is L2 or H1."""
    penalty, spacing = 1e-6, 1 / (side + 1)
    area, nodes = spacing**2, spacing * np.arange(1, side + 1)
    on_a_line = (2 * np.sin(np.pi * nodes / 2) / spacing) ** 2
    eigenvalues = np.add.outer(on_a_line, on_a_line)
    wave = np.sin(2 * np.pi * nodes)
    target = np.outer(wave * np.exp(2 * nodes) / 6, wave).ravel()
    if norm == "H1":
        slopes = _differences(side + 2)[:, 1:-1]
        gram, largest = sparse.kronsum(slopes.T @ slopes, slopes.T @ slopes, format="csr"), 8.0
    else:
        gram, largest = area * sparse.eye_array(side * side, format="csr"), area

    def poisson(source):
        modes = fft.dstn(source.reshape(side, side), type=1)
        return fft.idstn(modes / eigenvalues, type=1).ravel()

    def both(u):
        misfit, price = poisson(u) - target, penalty * (gram @ u)
        return (area * misfit @ misfit + u @ price) / 2, area * poisson(misfit) + price

    stiffness = area / eigenvalues.min() ** 2 + penalty * largest
    return Exact(both, np.zeros(side * side), (-30.0, 30.0), stiffness)


def total_variation(side: int) -> Exact:
    """Denoise Matplotlib's sample portrait in [0, 1], with a smoothed total variation."""
    from matplotlib.cbook import get_sample_data
    from PIL import Image

    weight, smoothing = 0.1, 1e-2
    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as photograph:
        grey = photograph.convert("L").crop((0, 0, 512, 512)).resize((side, side))
    noisy = np.ravel(grey) / 255 + np.random.default_rng(0).normal(0, 0.1, side * side)
    forward = sparse.vstack([_differences(side), sparse.csr_array((1, side))])
    same = sparse.eye_array(side)
    down, across = sparse.kron(forward, same), sparse.kron(same, forward)
    slopes = sparse.vstack([down, across], format="csr")
    divergence = slopes.T.tocsr()

    def both(image):
        jumps, misfit = (slopes @ image).reshape(2, -1), image - noisy
        lengths = np.sqrt(jumps[0] ** 2 + jumps[1] ** 2 + smoothing**2)
        energy = misfit @ misfit / 2 + weight * lengths.sum()
        return energy, misfit + weight * (divergence @ (jumps / lengths).ravel())

    touched = (abs(down) + abs(across)).tocsr()
    stiffness = 1 + 8 * weight / smoothing
    return Exact(both, noisy.clip(0, 1), (0.0, 1.0), stiffness, touched.T @ touched)


def svm_dual(kernel: str) -> Exact:
    """The dual of a support vector machine with no bias, C = 10, and 3,000 points in 50 axes."""
    rng, count, axes = np.random.default_rng(0), 3000, 50
    points = rng.standard_normal((count, axes)) / np.sqrt(axes)
    labels = np.sign(points @ rng.standard_normal(axes) + rng.normal(0, 0.5, count))
    signed = labels[:, None] * points
    if kernel == "linear":
        stiffness = np.linalg.norm(signed, 2) ** 2

        def product(weights):
            return signed @ (weights @ signed)
    else:
        scales = labels * np.exp(-(points**2).sum(axis=1) / 2)
        matrix = np.exp(points @ points.T) * np.outer(scales, scales)
        product, stiffness = matrix.dot, np.linalg.norm(matrix)

    def both(weights):
        margins = product(weights)
        return weights @ (margins / 2 - 1), margins - 1

    return Exact(both, np.zeros(count), (0.0, 10.0), stiffness)


def phase_field(side: int = 129) -> Exact:
    """Straighten a wavy interface between u = -1 and u = 1, in a double-obstacle potential."""
    width, nodes = 0.04, np.linspace(0, 1, side)
    trapezoid = np.where((nodes == 0) | (nodes == 1), 0.5, 1.0)
    line, lumped = _differences(side).T @ _differences(side), sparse.diags_array(trapezoid)
    areas = np.outer(trapezoid, trapezoid).ravel() / (side - 1) ** 2
    laplacian = sparse.kron(line, lumped) + sparse.kron(lumped, line)
    hessian = (width * laplacian - sparse.diags_array(areas / width)).tocsr()

    def both(u):
        gradient = hessian @ u
        return (u @ gradient + 1 / width) / 2, gradient

    x, y = np.repeat(nodes, side), np.tile(nodes, side)
    bounds = np.where(x < 1, -1.0, 1.0), np.where(x > 0, 1.0, -1.0)
    start = np.clip((x - 0.5 - 0.15 * np.cos(2 * np.pi * y)) / width, *bounds)
    return Exact(both, start, bounds, None)


def minimal_surface(precision: type, side: int = 127) -> Exact:
    """The least area over a paraboloid, on linear triangles, computed in the given precision."""
    spacing = 1 / (side + 1)
    squares = (spacing * np.arange(1, side + 1) - 0.5) ** 2
    obstacle = 0.3 - 4 * np.add.outer(squares, squares).ravel()

    def both(u, precision):
        height = np.pad(u.astype(precision).reshape(side, side), 1)
        down, across = (np.diff(height, axis=axis) / spacing for axis in (0, 1))
        flux_down, flux_across, area = np.zeros_like(down), np.zeros_like(across), 0.0
        # A cell's two triangles have their right angles at its first corner and at its last.
        for edge in (slice(None, -1), slice(1, None)):
            stretch = np.sqrt(1 + down[:, edge] ** 2 + across[edge] ** 2)
            flux_down[:, edge] += down[:, edge] / stretch
            flux_across[edge] += across[edge] / stretch
            area += stretch.sum()
        outflow = np.diff(flux_down[:, 1:-1], axis=0) + np.diff(flux_across[1:-1], axis=1)
        return float(area) * spacing**2 / 2, -spacing / 2 * outflow.ravel()

    precise = None if precision is np.float64 else partial(both, precision=np.float64)
    rounded = partial(both, precision=precision)
    return Exact(rounded, obstacle.clip(0), (obstacle, np.inf), 8.0, precise=precise)


@dataclass
class Sampled:
    """`gradient(x, rng)` also takes a stack of points, and uses one sample for them all."""

    gradient: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    start: np.ndarray
    bounds: tuple[float, float]
    # The closed form for each variable without its bounds. The variables are independent.
    unbounded: np.ndarray
    # An error that takes some hundreds of calls, for the test of the stopping rule.
    error_tol: float
    solution: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.solution = np.clip(self.unbounded, *self.bounds)

    def error(self, x: np.ndarray) -> np.ndarray:
        """Return the relative error of a point, or of each in a stack."""
        return np.linalg.norm(x - self.solution, axis=-1) / np.linalg.norm(self.solution)


def regression(size: int = 200) -> Sampled:
    """Non-negative least squares on a stream, in batches of 32, with noisy responses."""
    truth, spreads = np.random.default_rng(0).standard_normal(size), np.logspace(0, -0.5, size)

    def gradient(x, rng):
        features = spreads * rng.standard_normal((32, size))
        return ((x - truth) @ features.T - rng.standard_normal(32)) @ features / 32

    return Sampled(gradient, np.zeros(size), (0, np.inf), truth, 0.15)


def newsvendor(
    medians: np.ndarray,
    demand: Callable[[np.ndarray, Any], np.ndarray],
    service: float,
    start: Any,
    most: float,
    error_tol: float,
) -> Sampled:
    """Stock the `service` quantile of demands, which rise with a standard normal variable."""

    def gradient(x, rng):
        demands = demand(medians, rng.standard_normal((16, len(medians))))
        return (x[..., None, :] > demands).mean(axis=-2) - service

    quantiles = demand(medians, stats.norm.ppf(service))
    return Sampled(gradient, start + np.zeros(len(medians)), (0, most), quantiles, error_tol)


def mean_variance(size: int, start: float) -> Sampled:
    """A portfolio whose covariance is sampled from 32 returns, so there is no noise at zero."""
    means = np.random.default_rng(0).uniform(-0.5, 1, size)

    def gradient(x, rng):
        returns = rng.standard_normal((32, size))
        return x @ returns.T @ returns / 32 - means

    return Sampled(gradient, np.full(size, start), (0, 0.8), means, 0.008 * np.sqrt(size))


def _normal(medians: np.ndarray, draws: Any) -> np.ndarray:
    return medians + 20 * draws


def _lognormal(medians: np.ndarray, draws: Any) -> np.ndarray:
    return medians * np.exp(0.2 * draws)


_MANY, _FEW = np.random.default_rng(0).uniform(50, 150, 200), np.array([80.0, 100, 120])
EXACT = {
    "control-L2-127": partial(control, 127, "L2"),
    "tv-128": partial(total_variation, 128),
    "tv-256": partial(total_variation, 256),
    "svm-rbf": partial(svm_dual, "rbf"),
    "svm-linear": partial(svm_dual, "linear"),
    "phase-field": phase_field,
    "surface-float64": partial(minimal_surface, np.float64),
    "surface-float32": partial(minimal_surface, np.float32),
}
SAMPLED = {
    "regression-200": regression,
    "newsvendor-200": partial(newsvendor, _MANY, _normal, 0.7, 100.0, 140, 4e-3),
    "newsvendor-200-from-0": partial(newsvendor, _MANY, _lognormal, 0.7, 0.0, 140, 4e-3),
    "newsvendor-3": partial(newsvendor, _FEW, _normal, 0.75, _FEW, 200, 4e-3),
    "portfolio-200": partial(mean_variance, 200, 0.1),
    "portfolio-200-from-0": partial(mean_variance, 200, 0.0),
    "portfolio-30": partial(mean_variance, 30, 0.1),
    "portfolio-10": partial(mean_variance, 10, 0.1),
}
