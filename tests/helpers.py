"""Meshes, problem files and launches that many tests need."""

import json
import os
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.spatial import Delaunay

import ddadagrad
from ddadagrad.api.setup import find_problem, set_up
from ddadagrad.core.level import Level
from ddadagrad.core.work import WorkCount
from ddadagrad.methods.options import Options
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.subspaces.models import Quadratic

MAKERS = {
    "triangle": skfem.MeshTri,
    "quad": skfem.MeshQuad,
    "tetra": skfem.MeshTet,
    "hexahedron": skfem.MeshHex,
}
ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))

# Energy and unknowns on a bound, from scikit-fem with L-BFGS-B; and the relative tolerance.
FILE_REFERENCES = {
    "annulus": (-3.4751462646, 3224, 1132, 1e-7),
    "soap-film": (1.1320247547, 2017, 268, 1e-7),
    "strip": (-0.012757470157, 3349, 5, 1e-7),
    "box": (-3.5667010912, 358, 183, 1e-7),
    "beams": (-0.00154096229, 867, 1, 1e-5),
}
# Energy, largest displacement and unknowns on a bound, from scikit-fem and a direct solve.
PART_REFERENCES = {
    "short-beam": (-1.837124657, 0.3000902, 1),
    "long-beam": (-0.0018142146, 0.30000007, 1),
    "rod": (-0.027697526, 0.30000048, 8),
    "plate-tet": (-0.22366556, 0.10000033, 43),
    "plate-hex": (-0.060335557, 0.10000003, 41),
    "sheet": (-0.20855997, 0.05000004, 21),
    "bracket": (-547.0004989, 0.5005638, 637),
    "sphere": (-0.4271417773, 0.00609788, 274),
}
# Up to a quarter more than each part takes, rounded up, as room for ranks and for round-off.
MOST_CYCLES = {
    "short-beam": 3,
    "long-beam": 4,
    "rod": 4,
    "plate-tet": 3,
    "plate-hex": 4,
    "sheet": 7,
    "bracket": 15,
    "sphere": 10,
}
STEEL = '[energy]\nkind = "linear-elastic"\nyoung = 210e3\npoisson_ratio = 0.3\n'
CLAMP = '[[dirichlet]]\nwhere = "x == 0"\nvalue = 0\n'
# From PETSc SNES and a separate multigrid code.
GALLERY_ENERGIES = {
    ("membrane", 30): -0.15078722783,
    ("membrane", 60): -0.15081564225,
    ("membrane", 120): -0.15082283513,
    ("minsurf", 30): 1.53097353044,
    ("minsurf", 60): 1.52977829052,
    ("minsurf", 120): 1.52943773966,
}
# From CUTEst and COPS, with the decimals that they print.
PUBLISHED_OPTIMA = [
    ("TORSION1", 10, -0.49234185, 8),
    ("TORSION1", 22, -0.45608771, 8),
    ("OBSTCLAE", 23, 1.67802703, 8),
    ("OBSTCLAE", 32, 1.74827003, 8),
    ("COPS", 52, -0.418087, 6),
]
OBSTACLE = """
[energy]
kind = "poisson"
load = -8
[[dirichlet]]
where = "x == 0 or x == 1 or y == 0 or y == 1"
value = 0
[[bound]]
lower = "-0.3 + 0.1*x"
"""


def launch(*arguments, ranks=1, env=None, cwd=None, timeout=240):
    """Run Python, alone or under mpiexec."""
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    environment = os.environ | (env or {})
    return subprocess.run(
        command, capture_output=True, text=True, env=environment, cwd=cwd, timeout=timeout
    )


def command_line(*arguments, **keywords):
    return launch("-m", "ddadagrad", *arguments, **keywords)


def reported(*arguments, **keywords):
    done = command_line(*arguments, "--json", **keywords)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def setup_of(name, cells=None, refine=None, comm=None, **options):
    team = Team(comm)
    return set_up(find_problem(name, cells, refine, team), team, None, Options.of(options))


def unit_mesh(kind, cells, shake=0.0):
    """Return points and cells of the unit square or cube, with inner nodes moved at random."""
    dimension = 2 if kind in ("triangle", "quad") else 3
    points, block = box_mesh(kind, [1] * dimension, [cells] * dimension)
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += shake / cells * np.random.default_rng(0).uniform(-1, 1, points[inner].shape)
    return points, block


def box_mesh(kind, sizes, cells):
    """Return points and cells of a box with a corner at the origin."""
    from skfem.io.meshio import to_meshio

    ticks = [np.linspace(0, size, count + 1) for size, count in zip(sizes, cells, strict=True)]
    mesh = to_meshio(MAKERS[kind].init_tensor(*ticks))
    return mesh.points.copy(), {kind: mesh.cells_dict[kind]}


def assert_part_is_right(parts, name, most_cycles=MOST_CYCLES, **options):
    energy, largest, active = PART_REFERENCES[name]
    result = ddadagrad.solve(parts / f"{name}.toml", **options)
    assert result.converged
    assert result.cycles <= most_cycles[name]
    assert (result.energy, result.active) == (pytest.approx(energy, rel=3e-6), active)
    if whole := result.gather():
        assert abs(whole["solution"]).max() == pytest.approx(largest, rel=1e-6)


def scattered_mesh(cells):
    """Return an unstructured triangulation of the unit square, in no useful order."""
    points = np.random.default_rng(1).permutation(unit_mesh("triangle", cells, 0.35)[0])
    return points, {"triangle": Delaunay(points).simplices}


def write_problem(folder, mesh, body=OBSTACLE, refine=0, name="mesh.vtu"):
    points, cells = mesh
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    meshio.Mesh(points, list(cells.items())).write(folder / name)
    return problem_beside(folder / name, body, refine)


def problem_beside(mesh_path, body, refine=0, folder=None):
    path = (folder or mesh_path.parent) / "problem.toml"
    path.write_text(f"[mesh]\nfile = '{mesh_path}'\nrefine = {refine}\n{body}")
    return path


def random_spd(rng, size, density=0.2):
    factor = sparse.random_array((size, size), density=density, rng=rng, data_sampler=rng.normal)
    return sparse.csr_array(factor @ factor.T + sparse.eye_array(size))


def random_box(rng, size):
    """Return bounds of every sort: finite, infinite and equal."""
    lower = rng.uniform(-1, 0.3, size)
    upper = lower + rng.uniform(0, 1, size) * (rng.random(size) > 0.1)
    lower[rng.random(size) < 0.2], upper[rng.random(size) < 0.2] = -np.inf, np.inf
    return lower, upper


def quadratic(matrix, offset):
    matrix = sparse.csr_array(matrix)
    blocks = BlockMatrix(Graph.of(matrix), Layout.whole(len(offset)))
    pattern = blocks.graph.numbered()
    blocks.values[pattern.data] = matrix[pattern.tocoo().coords]
    return Quadratic(blocks, np.asarray(offset, dtype=float))


def level_of(model, x, lower=-np.inf, upper=np.inf, weights=0.1):
    level = Level(Layout.whole(len(x)), model, WorkCount(len(x)))
    level.x[:], level.lower[:], level.upper[:] = x, lower, upper
    level.weights[:], level.scaling[:] = weights, 1.0
    level.curvature = model if isinstance(model, Quadratic) else None
    return level


def everywhere(result):
    """Return the whole nodal results on every rank."""
    return result._team.broadcast(result.gather())


def value_at(whole, name, *place):
    return whole[name][np.linalg.norm(whole["points"] - place, axis=1).argmin()]


def assert_hertz(result, radius, peak):
    """The contact's edge is taken where the pressure, squared, would fall to zero."""
    whole = everywhere(result)
    pressure, squares = whole["contact_pressure"], (whole["points"][:, ::2] ** 2).sum(axis=1)
    fitted = pressure > 0.3 * peak
    slope, centre = np.polyfit(squares[fitted], pressure[fitted] ** 2, 1)
    assert result.converged
    assert ((-centre / slope) ** 0.5, result.max_contact_pressure) == pytest.approx(
        (radius, peak), rel=0.03
    )


def on_any_ranks(test):
    """Run a test alone, and under mpiexec too."""
    return pytest.mark.parametrize("launched", [False, pytest.param(True, marks=pytest.mark.mpi)])(
        pytest.mark.usefixtures("launched")(test)
    )
