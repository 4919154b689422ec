"""The true criticality that solvers reach on minsurf from noisy gradients, at equal calls.

L-BFGS-B and TAO also get the exact objective, free. Each is restarted whenever it gives up.
"""

import argparse
import contextlib

from studies import table

import numpy as np
from petsc4py import PETSc
from scipy import optimize, sparse

import ddadagrad


class OutOfCallsError(Exception):
    """Ends a run from inside its gradient."""


class Surface:
    """minsurf in NumPy, which remembers a solver's latest iterate and enforces the budget."""

    def __init__(self, cells: int, variance: float, calls: int, seed: int) -> None:
        x, y = np.mgrid[0 : 1 : (cells + 1) * 1j, 0 : 1 : (cells + 1) * 1j].reshape(2, -1)
        frame = 0.3 * ((2 * x - 1) * np.sin(2 * np.pi * y) + (2 * y - 1) * np.sin(2 * np.pi * x))
        edge = np.minimum.reduce([x, y, 1 - x, 1 - y]) < 1e-9
        self.lower = np.where(edge, frame, 0.25 - 8 * ((x - 0.7) ** 2 + (y - 0.7) ** 2))
        self.upper = np.where(edge, frame, 8 * ((x - 0.3) ** 2 + (y - 0.3) ** 2) - 0.4)
        low, high = (sparse.eye_array(cells, cells + 1, k=k) for k in (0, 1))
        step = cells * (high - low)
        self.dx = sparse.vstack([sparse.kron(step, low), sparse.kron(step, high)], "csr")
        self.dy = sparse.vstack([sparse.kron(high, step), sparse.kron(low, step)], "csr")
        self.area, self.deviation, self.calls_left = 0.5 / cells**2, np.sqrt(variance), calls
        self.rng, self.iterate = np.random.default_rng(seed), np.clip(0, self.lower, self.upper)

    def exact(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the area and its gradient."""
        p, q = self.dx @ z, self.dy @ z
        root = np.sqrt(1 + p * p + q * q)
        return self.area * root.sum(), self.area * ((p / root) @ self.dx + (q / root) @ self.dy)

    def noisy(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Spend one call."""
        if self.calls_left == 0:
            raise OutOfCallsError
        self.calls_left -= 1
        value, gradient = self.exact(z)
        return value, gradient + self.rng.normal(0, self.deviation, len(z))

    def pattern(self) -> sparse.csr_array:
        """Return the Hessian's."""
        corners = abs(self.dx) + abs(self.dy)
        return corners.T @ corners

    def solution(self) -> np.ndarray:
        """Solve with the exact gradient."""
        box = self.lower, self.upper
        return ddadagrad.minimize(lambda z: self.exact(z)[1], self.iterate, box, self.pattern()).x

    def note(self, z: np.ndarray) -> None:
        """Remember an iterate."""
        self.iterate = z.copy()

    def criticality(self) -> float:
        """Return the latest iterate's, by the exact gradient."""
        z = self.iterate
        return np.linalg.norm(np.clip(-self.exact(z)[1], self.lower - z, self.upper - z))


def ours(surface: Surface, **structure: object) -> None:
    """Run with defaults."""
    ddadagrad.minimize(
        lambda z: surface.noisy(z)[1],
        surface.iterate,
        (surface.lower, surface.upper),
        callback=lambda now: surface.note(now.x),
        **structure,
    )


def ours_with_laplacian(surface: Surface) -> None:
    """Give the Hessian at zero slope, which is far too stiff where the surface is steep."""
    ours(surface, hessian=surface.area * (surface.dx.T @ surface.dx + surface.dy.T @ surface.dy))


def ours_with_pattern(surface: Surface) -> None:
    """Give the pattern, on which the Hessian must come from noisy differences."""
    ours(surface, sparsity=surface.pattern())


def lbfgsb(surface: Surface) -> None:
    """Run with its own stopping tests off."""
    box, limits = optimize.Bounds(surface.lower, surface.upper), {"ftol": 0, "gtol": 0}
    optimize.minimize(
        surface.noisy, surface.iterate, jac=True, bounds=box, callback=surface.note, options=limits
    )


def bqnls(surface: Surface) -> None:
    """Run with its own stopping tests off."""

    def evaluate(tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        if surface.calls_left == 0:
            return np.nan  # an exception would leave PETSc's vectors locked
        value, gradient.array[:] = surface.noisy(x.array_r)
        return value

    vectors = surface.iterate, surface.lower, surface.upper
    x, lower, upper = (PETSc.Vec().createWithArray(vector.copy()) for vector in vectors)
    tao = PETSc.TAO().create()
    tao.setType("bqnls")
    tao.setObjectiveGradient(evaluate, x.duplicate())
    tao.setVariableBounds(lower, upper)
    tao.setTolerances(0, 0, 0)
    tao.setMaximumIterations(10**6)
    tao.setMonitor(lambda _: surface.calls_left and surface.note(x.array_r))
    with contextlib.suppress(PETSc.Error):
        tao.solve(x)


def main() -> None:
    """Print the median over seeds, as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=120)
    parser.add_argument("--variance", type=float, default=1e-7)
    arguments = parser.parse_args()
    solvers = {
        "ddadagrad, gradient alone": ours,
        "ddadagrad, with the Laplacian as `hessian`": ours_with_laplacian,
        "ddadagrad, with `sparsity`": ours_with_pattern,
        "L-BFGS-B": lbfgsb,
        "TAO `bqnls`": bqnls,
    }
    budgets, rows = (30, 100, 300, 1000), []
    exact = Surface(arguments.cells, 0, 0, 0).solution()
    for title, solver in solvers.items():
        reached, errors = np.empty((2, 3, len(budgets)))
        for seed, column in np.ndindex(reached.shape):
            surface = Surface(arguments.cells, arguments.variance, budgets[column], seed)
            with contextlib.suppress(OutOfCallsError):
                while surface.calls_left:
                    solver(surface)
            reached[seed, column] = surface.criticality()
            errors[seed, column] = np.linalg.norm(surface.iterate - exact) / np.linalg.norm(exact)
        medians = *np.median(reached, axis=0), np.median(errors[:, -1])
        rows.append([title, *(f"{value:.1e}" for value in medians)])
    heads = ["true ‖d‖ after", *(f"{budget} calls" for budget in budgets), "last relative error"]
    print(table(heads, rows))


if __name__ == "__main__":
    main()
