"""Count the default solver's cycles over sizes, subdomains, starts and meshes.

Real meshes are included if DDADAGRAD_MESHES names their folder.
"""

import os
import tempfile
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

import ddadagrad

SIZES = (120, 240, 480, 960)
SUBDOMAINS = (1, 2, 4, 16, 64)
OBSTACLE = """
[mesh]
file = "scattered.vtu"
[energy]
kind = "poisson"
load = -8
[[dirichlet]]
where = "x == 0 or x == 1 or y == 0 or y == 1"
value = 0
[[bound]]
lower = "-0.3 + 0.1*x"
"""


def scattered_problem(folder: Path, side: int = 448) -> Path:
    """Write an obstacle problem on a Delaunay mesh of randomly moved, randomly numbered points."""
    rng = np.random.default_rng(0)
    points = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1).T.round(12)
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += rng.uniform(-0.35, 0.35, (inner.sum(), 2)) / side
    points = rng.permutation(points)
    cells = [("triangle", Delaunay(points).simplices)]
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), cells).write(folder / "scattered.vtu")
    (folder / "scattered.toml").write_text(OBSTACLE)
    return folder / "scattered.toml"


def solved(problem: str | Path, **options: object) -> ddadagrad.Solution:
    """Solve, and stop the study if the solve fails."""
    result = ddadagrad.solve(problem, **options)
    if not result.converged:
        raise SystemExit(f"{problem} {options}: {result.message}")
    return result


def spread(values: list[float]) -> str:
    """Write the least and the most."""
    return "–".join(dict.fromkeys(f"{value:.0f}" for value in (min(values), max(values))))


def main() -> None:
    """Print Markdown tables."""
    print("| cycles (cost) |", " | ".join(f"{size}²" for size in SIZES), "|")
    print("|---" * (len(SIZES) + 1) + "|")
    for name in ("membrane", "minsurf", "ball"):
        cells = []
        for size in SIZES:
            runs = (solved(name, cells=size, subdomains=count) for count in SUBDOMAINS)
            cycles, costs = zip(*((run.cycles, run.cost) for run in runs), strict=True)
            cells.append(f"{spread(cycles)} ({spread(costs)})")
        print(f"| {name} |", " | ".join(cells), "|", flush=True)

    print("\n| ball, 30² cells a subdomain | cycles |\n|---|---|")
    for across in (2, 4, 8, 16, 32):
        run = solved("ball", cells=30 * across, subdomains=across**2)
        print(f"| {across**2:,} subdomains | {run.cycles} |", flush=True)

    def anywhere(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.random.default_rng(0).uniform(-1, 1, x.shape)

    print("\n| run | unknowns | cycles | cost |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "minsurf 480², from zero, not nested": ("minsurf", {"cells": 480, "nested": False}),
            "minsurf 480², from a random start": ("minsurf", {"cells": 480, "start": anywhere}),
            "a Delaunay mesh, not refined": (scattered_problem(Path(folder)), {}),
        }
        if meshes := os.environ.get("DDADAGRAD_MESHES"):
            cases["annulus, refined 7 times"] = Path(meshes, "annulus.toml"), {"refine": 7}
            cases["neo-Hookean beams, refined 3 times"] = Path(meshes, "beams.toml"), {"refine": 3}
        for title, (problem, options) in cases.items():
            run = solved(problem, **options)
            print(f"| {title} | {run.unknowns:,} | {run.cycles} | {run.cost:.0f} |", flush=True)


if __name__ == "__main__":
    main()
