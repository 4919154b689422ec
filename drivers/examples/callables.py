"""A string over a hill: from a gradient alone, with its pattern, in a sequence, and from SciPy."""

import numpy as np
from scipy import optimize, sparse

import ddadagrad

t = np.linspace(0, 1, 2001)
hill = 0.2 - 4 * (t - 0.5) ** 2
lower, upper = np.where((t > 0) & (t < 1), hill, 0), np.where((t > 0) & (t < 1), np.inf, 0)


def length(z: np.ndarray) -> float:
    """Return the string's length."""
    return np.hypot(np.diff(t), np.diff(z)).sum()


def gradient(z: np.ndarray) -> np.ndarray:
    """Return the gradient of its length."""
    sines = np.diff(z) / np.hypot(np.diff(t), np.diff(z))
    return -np.diff(sines, prepend=0, append=0)


pattern = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(len(t), len(t)))
start = 0.25 * np.sin(np.pi * t)
print(ddadagrad.check_gradient(gradient, start, (lower, upper), objective=length, sparsity=pattern))

result = ddadagrad.minimize(gradient, start, bounds=(lower, upper), sparsity=pattern)
print(result.status, result.cycles, f"length {length(result.x):.6f}")

solver = ddadagrad.Solver(gradient, start, (lower, upper), pattern)
print(solver)
for growth in (1.0, 1.05, 1.1):
    print(growth, solver.solve(bounds=(growth * lower, upper)).status)

bounds, options = optimize.Bounds(lower, upper), {"sparsity": pattern}
found = optimize.minimize(
    length, start, jac=gradient, bounds=bounds, method=ddadagrad.scipy_method, options=options
)
print(found.success, f"length {found.fun:.6f}")
