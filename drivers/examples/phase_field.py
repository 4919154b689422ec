"""Phase-field damage behind a moving load. A lower bound, the last state, keeps it from healing."""

from pathlib import Path

import numpy as np

import ddadagrad


def density(damage, gradient, strain_energy, length):
    """Return the degraded strain energy and the crack energy of the AT1 model."""
    crack = 3 / 8 * (damage / length + length * (gradient @ gradient))
    return (1 - damage) ** 2 * strain_energy + crack


def loaded_at(height: float) -> ddadagrad.Energy:
    """Return the energy with the strain concentrated near (-0.4, height)."""

    def strain_energy(x, y, z):
        return 200 * np.exp(-((x + 0.4) ** 2 + (y - height) ** 2) / 0.005)

    return ddadagrad.Energy(density, {"strain_energy": strain_energy, "length": 0.05})


solver = ddadagrad.MeshSolver(Path(__file__).with_name("drum.toml"), refine=3, load=0)
damage = np.zeros(len(solver.points))
for height in np.linspace(-0.4, 0.4, 5):
    result = solver.solve(energy=loaded_at(height), lower=damage, upper=1)
    damage = result.x
    whole = result.gather()
    if whole:
        print(result.status, result.cycles, np.count_nonzero(whole["solution"] > 0.5))
