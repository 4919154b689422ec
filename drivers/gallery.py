"""Draw the manual's gallery from drivers/examples. With --mesh, make their meshes first."""

import argparse
import runpy
import shutil
import subprocess
import sys
from contextlib import chdir
from importlib.util import find_spec
from pathlib import Path

sys.path.append(str(Path(__file__).parent / "measure"))

from studies import figure

import numpy as np
from scipy.spatial import Delaunay

import ddadagrad
from ddadagrad.parallel.launch import was_launched

EXAMPLES = Path(__file__).resolve().parent / "examples"
PROBLEMS = "membrane", "le10", "indentation", "roller", "lug", "bolt"
_COARSER = {"roller": {"size": 0.5}}


def draw_beam() -> None:
    """Draw the FEniCSx program's own solution, from the side."""
    sys.argv[1:] = "-tao_type", "python", "-tao_python_type", "ddadagrad.TaoSolver"
    program = runpy.run_path(str(EXAMPLES / "beam_fenicsx.py"))
    points, moved = (program[name].array_r.reshape(-1, 3) for name in ("points", "x"))
    front = abs(points[:, 2]) < 1e-9
    drawing, (axes,) = figure(1)
    drawing.set_size_inches(9, 1.6)
    shown = axes.tripcolor(
        *(points + moved)[front, :2].T,
        moved[front, 1],
        triangles=Delaunay(points[front, :2]).simplices,
        shading="gouraud",
    )
    axes.axhline(-program["gap"], color="black")
    axes.set(aspect=1, ylim=(-0.6, 1.2))
    drawing.colorbar(shown, label="sag")
    drawing.savefig("beam_fenicsx.png")


def draw_strips() -> None:
    """Draw the halo exchange's solution. A lone process starts this script on four ranks."""
    if not was_launched():
        again = sys.executable, __file__, "--only", "halo_exchange", "--folder", "."
        subprocess.run(["mpiexec", "-n", "4", *again], check=True)
        return
    del sys.argv[1:]
    program = runpy.run_path(str(EXAMPLES / "halo_exchange.py"))
    strips = program["comm"].gather(program["result"].x)
    if strips is None:
        return
    heights = np.vstack(strips)
    nodes = np.arange(1, len(heights) + 1) / (len(heights) + 1)
    drawing, (solution, layout) = figure(2)
    drawing.colorbar(solution.pcolormesh(nodes, nodes, heights))
    solution.set(title="The membrane's height", aspect=1)
    owners = np.vstack([np.full(strip.shape, rank) for rank, strip in enumerate(strips)])
    layout.pcolormesh(nodes, nodes, owners, cmap="Pastel1", vmin=0, vmax=8)
    layout.contourf(nodes, nodes, heights == heights.max(), [0.5, 1], colors="black", alpha=0.4)
    for rank in range(len(strips)):
        layout.text(0.03, nodes[owners[:, 0] == rank].mean(), f"rank {rank}", va="center")
    layout.set(title="The strips, and the contact set in grey", aspect=1)
    for axes in (solution, layout):
        axes.grid(False)
    drawing.savefig("halo_exchange.png")


def draw(name: str) -> None:
    """Run one example, and write its picture into the present folder."""
    if name in PROBLEMS:
        ddadagrad.solve(EXAMPLES / f"{name}.toml").plot(f"{name}.png")
    elif name == "halo_exchange" and not shutil.which("mpiexec"):
        print("Left out: halo_exchange needs mpiexec", file=sys.stderr)
    elif name == "halo_exchange":
        draw_strips()
    elif name != "beam_fenicsx":
        runpy.run_path(str(EXAMPLES / f"{name}.py"))
    elif find_spec("dolfinx"):
        draw_beam()
    else:
        print("Left out: beam_fenicsx needs FEniCSx", file=sys.stderr)


def main() -> None:
    """Draw the chosen examples."""
    programs = "notched_tension", "random_control", "halo_exchange", "own_network", "beam_fenicsx"
    names = *PROBLEMS, *programs
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--mesh", action="store_true", help="needs Gmsh")
    parser.add_argument("--folder", type=Path, default=Path("results/gallery"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        if arguments.mesh and name == "bolt":
            import bolted_joint

            bolted_joint.problem_file(EXAMPLES)
        elif arguments.mesh and name in PROBLEMS:
            import benchmarks

            getattr(benchmarks, name)(EXAMPLES, **_COARSER.get(name, {}))
        with chdir(arguments.folder):
            draw(name)


if __name__ == "__main__":
    main()
