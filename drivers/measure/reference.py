"""The exact solution of a linear-elastic problem file, found without our assembly or solver."""

import hashlib
import tomllib
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from cholesky import analysed
from elasticity import Elasticity
from mehrotra import iterates
from scipy.spatial import KDTree

# Relative sizes: of the last correction of a linear solve, and of a breach of the KKT conditions.
_REFINED, _KKT = 1e-12, 1e-11
# A spring this much stiffer than its unknown stands for an active bound in the factor.
_RIGID = 1e30


class UnverifiedError(ArithmeticError):
    """No solution was found that meets the KKT conditions."""


@dataclass(frozen=True)
class Reference:
    """Displacements at points, and the number of bounds that carry a force."""

    points: np.ndarray
    x: np.ndarray
    contacts: int

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the displacements in another order of the nodes."""
        return self.x[_matched(self.points, points)]

    def errors(self, points: np.ndarray, x: np.ndarray) -> tuple[float, float]:
        """Return an answer's relative error in the 2-norm and in the max-norm."""
        exact = self.at(points).ravel()
        error = x.ravel() - exact
        two, most = (np.linalg.norm(error, p) / np.linalg.norm(exact, p) for p in (2, np.inf))
        return float(two), float(most)


def _matched(known: np.ndarray, points: np.ndarray) -> np.ndarray:
    distances, places = KDTree(known).query(points)
    if len(known) != len(points) or distances.max() > 1e-9 * np.ptp(known):
        raise ValueError("the answer and the reference are on different meshes")
    return places


class _Refined:
    """Solves for the unknowns without Dirichlet values, with residuals in long double.

    Conjugate gradients drive the refinement, so that it converges even where the factor, in
    double, has no digit of the softest modes.
    """

    def __init__(self, problem: Elasticity) -> None:
        self.problem, self.free = problem, problem.lower < problem.upper
        self.lower, self.upper = problem.lower[self.free], problem.upper[self.free]
        matrix = problem.stiffness[self.free][:, self.free]
        self.diagonal, self.factor = matrix.diagonal(), analysed(matrix)

    def whole(self, x: np.ndarray, fixed: np.ndarray | float) -> np.ndarray:
        u = np.where(self.free, np.longdouble(0), fixed)
        u[self.free] = x
        return u

    def gradient(self, x: np.ndarray) -> np.ndarray:
        problem = self.problem
        return (problem.forces(self.whole(x, problem.lower)) - problem.load)[self.free]

    def factorise(self, shift: np.ndarray) -> None:
        self.shift = shift
        for safety in 0, 1e-15, 1e-14, 1e-13, 1e-12:
            try:
                return self.factor.factorise(shift.astype(float) + safety * self.diagonal)
            except np.linalg.LinAlgError:
                continue
        raise UnverifiedError("the matrix is not positive definite")

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        x, direction, residual, before = np.zeros_like(rhs), np.zeros_like(rhs), rhs.copy(), 1.0
        for _ in range(300):
            z = self.factor.solve(residual)
            now = residual @ z
            if now == 0:
                return x
            direction = z + now / before * direction
            image = self.problem.forces(self.whole(direction, 0))[self.free]
            image += self.shift * direction
            length, before = now / (direction @ image), now
            x, residual = x + length * direction, residual - length * image
            if abs(length * direction).max() <= 1e-7 * abs(x).max():
                return x
        raise UnverifiedError("the refinement does not converge")

    def on_bounds(self, side: np.ndarray) -> np.ndarray:
        """Minimise with some unknowns at their lower (-1) or upper (1) bounds."""
        x = np.select([side < 0, side > 0], [self.lower, self.upper]).astype(np.longdouble)
        self.factorise(_RIGID * self.diagonal * (side != 0))
        for _ in range(8):
            step = self.solve(self.gradient(x) * (side == 0)) * (side == 0)
            x -= step
            if abs(step).max() <= _REFINED * abs(x).max():
                return x
        raise UnverifiedError("the refinement does not converge")

    def corrected(self, side: np.ndarray, rounds: int) -> tuple[np.ndarray, np.ndarray]:
        """Change an active set until the KKT conditions hold."""
        for _ in range(rounds):
            x = self.on_bounds(side)
            g, room = self.gradient(x), _KKT * abs(x).max()
            pulls = side * g > _KKT * abs(g).max()
            breach = (x > self.upper + room).astype(int) - (x < self.lower - room)
            if not pulls.any() and not breach.any():
                return x, side
            side = side * ~pulls + breach
        raise UnverifiedError("the active set does not settle")

    def by_interior_point(self) -> np.ndarray:
        """Guess the active set from nothing."""
        last, side = 0.0, None
        for x, side in islice(iterates(self.gradient, self, self.lower, self.upper), 80):  # noqa: B007
            if abs(x - last).max() <= 1e-9 * abs(x).max():
                break
            last = x
        return side


def solved(path: Path, points: np.ndarray | None = None, x: np.ndarray | None = None) -> Reference:
    """Solve exactly. An approximate answer `x` at `points` saves time, but is not trusted."""
    problem = Elasticity(path)
    system, found = _Refined(problem), None
    with closing(system.factor):
        if x is not None:
            guess = x[_matched(points, problem.points)].ravel()[system.free]
            room = 1e-12 * abs(guess).max()
            side = (guess >= system.upper - room).astype(int) - (guess <= system.lower + room)
            with suppress(UnverifiedError):
                found = system.corrected(side, 5)
        exact, side = found or system.corrected(system.by_interior_point(), 30)
    whole = system.whole(exact, problem.lower).astype(float).reshape(problem.points.shape)
    return Reference(problem.points, whole, int(np.count_nonzero(side)))


def kept(
    path: Path, folder: Path, points: np.ndarray | None = None, x: np.ndarray | None = None
) -> Reference:
    """Return `solved`, from a file in the folder if the problem and its mesh are unchanged."""
    text = path.read_bytes()
    mesh = path.parent / tomllib.loads(text.decode())["mesh"]["file"]
    file = folder / f"{path.stem}-{hashlib.sha256(text + mesh.read_bytes()).hexdigest()[:12]}.npz"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        draft = file.with_suffix(".draft.npz")
        np.savez(draft, **vars(solved(path, points, x)))
        draft.replace(file)
    with np.load(file) as stored:
        return Reference(stored["points"], stored["x"], int(stored["contacts"]))
