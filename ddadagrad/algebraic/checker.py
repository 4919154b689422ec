"""Find the usual faults of a gradient function before a solve does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddadagrad.algebraic.callables import UserGradient, keeps_imaginary_parts, probe_point
from ddadagrad.algebraic.inputs import (
    checked_bounds,
    checked_matrix,
    checked_vector,
    symmetric_pattern,
)
from ddadagrad.arrays import Array, Vector
from ddadagrad.parallel.team import Team

_TOLERANCE = 1e-3
_TRIALS = 4


@dataclass(frozen=True)
class GradientCheck:
    """What `check_gradient` found. It is true if `faults` is empty."""

    faults: tuple[str, ...]
    complex_step: bool

    def __bool__(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        return "\n".join(self.faults) or "No fault found."


def check_gradient(
    gradient: Callable[[Array], Any],
    x: Any,
    bounds: Any = None,
    *,
    objective: Callable[[Array], float] | None = None,
    sparsity: Any = None,
) -> GradientCheck:
    """Test a gradient near x, inside the bounds, against itself, an objective and a pattern."""
    shape, x = np.shape(x) or (1,), checked_vector(x, "x")
    box = checked_bounds(bounds, len(x))
    model, rng = UserGradient(gradient, shape, Team()), np.random.default_rng(0)

    def at(point: Vector) -> Vector:
        return np.array(model.evaluate(np.clip(point, *box)), dtype=float)

    # Step off x, which often lies on a bound or a symmetry that would hide a fault.
    x = np.clip(x, *box)
    room = (probe_point(x, *box, 1e-2) - x) * rng.uniform(0.3, 0.5, len(x))
    x += room
    g = at(x)
    for index in np.flatnonzero(~np.isfinite(g))[:1]:
        return GradientCheck((f"The gradient is {g[index]} at index {index}.",), False)
    if np.linalg.norm(at(x) - g) > 1e3 * model.epsilon * np.linalg.norm(g):
        return GradientCheck(("Two calls at one point differ: the gradient is noisy.",), False)

    steps = room * rng.uniform(-1, 1, (_TRIALS, len(x))) * (1e-2 if model.epsilon < 1e-10 else 1)
    changes = np.array([at(x + step) - at(x - step) for step in steps])
    faults = []
    bends = steps @ changes.T
    rounding = 10 * model.epsilon * (abs(steps) @ abs(g)).max()
    if abs(bends - bends.T).max() > _TOLERANCE * abs(bends).max() + rounding:
        faults.append("Its derivative is not symmetric, so it is the gradient of no function.")
    if objective:
        ends = np.array(
            [[float(objective((x + k * s).reshape(shape))) for s in steps] for k in (1, -1)]
        )
        slopes = 2 * steps @ g
        error = abs(ends[0] - ends[1] - slopes).max()
        if not error <= _TOLERANCE * abs(slopes).max() + 10 * model.epsilon * abs(ends).max():
            faults.append(
                f"Along a step it predicts a change of {slopes[0]:.6g}, "
                f"but the objective changes by {ends[0, 0] - ends[1, 0]:.6g}."
            )
    if sparsity is not None:
        pattern = symmetric_pattern(checked_matrix(sparsity, "sparsity", len(x)))
        for _ in range(4 * _TRIALS):
            moved = rng.random(len(x)) < len(x) / (pattern.nnz + len(x))
            change = abs(at(x + room * moved) - g)
            unexplained = (pattern @ moved == 0) & (change > 1e-8 * change.max())
            if unexplained.any():
                faults.append(f"Row {unexplained.argmax()} of sparsity misses a variable.")
                break
    return GradientCheck(tuple(faults), keeps_imaginary_parts(model, x, *box))
