"""Miehe's notched square, pulled apart. Damage is bounded below by its last value.

The upper half is meshed. The AT2 energy is minimised in turn over displacement and over damage.
"""

import tempfile
from pathlib import Path

import meshio
import numpy as np
from matplotlib.figure import Figure

import ddadagrad

YOUNG, POISSON, TOUGHNESS, LENGTH = 210e3, 0.3, 2.7, 0.015
SHEAR = YOUNG / (2 * (1 + POISSON))
LAME = 2 * SHEAR * POISSON / (1 - 2 * POISSON)
SUPPORTS = """
[[dirichlet]]
where = "y == 0 and x >= 0.5"
component = "y"
value = 0

[[dirichlet]]
where = "y == 0.5"
value = 0
"""


def strain_energy(gradient, damage):
    """Return the elastic energy, less what damage takes."""
    strain = (gradient + gradient.T) / 2
    intact = SHEAR * np.sum(strain * strain) + LAME / 2 * np.trace(strain) ** 2
    return ((1 - damage) ** 2 + 1e-7) * intact


def of_displacement(u, gradient, damage):
    """Return the density at a given field of damage."""
    return strain_energy(gradient, damage)


def of_damage(damage, slope, u, u_gradient):
    """Return the density at a given displacement, of which only the gradient matters."""
    crack = TOUGHNESS / 2 * (damage**2 / LENGTH + LENGTH * (slope @ slope))
    return strain_energy(u_gradient, damage) + crack


def write_mesh(path: Path) -> None:
    """Write quadrilaterals that are finest at the notch's tip and along the ligament."""
    graded = 0.5 * np.sinh(np.linspace(0, 4, 31)) / np.sinh(4)
    xs = np.concatenate([0.5 - graded[:0:-1], 0.5 + 0.5 * np.linspace(0, 1, 71) ** 1.3])
    x, y = np.meshgrid(xs, graded)
    corners = np.arange(x.size).reshape(x.shape)[:-1, :-1].reshape(-1, 1)
    cells = corners + [0, 1, len(xs) + 1, len(xs)]
    meshio.Mesh(np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]), [("quad", cells)]).write(
        path
    )


with tempfile.TemporaryDirectory() as folder:
    write_mesh(Path(folder, "half.vtu"))
    Path(folder, "solid.toml").write_text(f'[mesh]\nfile = "half.vtu"\n{SUPPORTS}')
    Path(folder, "crack.toml").write_text('[mesh]\nfile = "half.vtu"')
    # Both solvers have one mesh, so they list their points alike.
    solid = ddadagrad.MeshSolver(
        Path(folder, "solid.toml"),
        energy=ddadagrad.Energy(of_displacement, {"damage": 0.0}, vector=True),
    )
    crack = ddadagrad.MeshSolver(
        Path(folder, "crack.toml"), energy=ddadagrad.Energy(lambda d, slope: d * d)
    )

damage, curve = np.zeros(len(crack.points)), [(0.0, 0.0)]
for opening in [0.002, 0.004, 0.0045, 0.005, *np.arange(0.0052, 0.007, 0.0001)]:
    before, energy = damage, np.inf
    for _ in range(60):
        elastic = ddadagrad.Energy(of_displacement, {"damage": damage}, vector=True)
        body = solid.solve(energy=elastic, dirichlet=[None, (0, opening / 2)])
        field = crack.solve(
            energy=ddadagrad.Energy(of_damage, {"u": body.x}), lower=before, upper=1
        )
        damage, gain, energy = field.x, energy - field.energy, field.energy
        if gain < 1e-5 * energy:
            break
    force = body.reactions[1][1]
    curve.append((opening, force))
    if whole := field.gather():
        print(f"opening {opening:.4f} force {force:.1f}")
    if force < 0.9 * max(each for _, each in curve):
        break

if whole:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    figure.colorbar(left.tripcolor(*whole["points"].T, whole["solution"], shading="gouraud"))
    left.set(title="Damage; the notch ends at x = 0.5", aspect=1)
    right.plot(*np.transpose(curve), ".-")
    right.set(xlabel="opening", ylabel="force")
    figure.savefig("notched_tension.png")
