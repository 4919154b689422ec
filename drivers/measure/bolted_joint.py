"""A bolted joint, as a deck and as a problem file; and its forces and time beside CalculiX's.

An M10 bolt clamps two plates, and its nut is tied to its shank. The first step tightens it. In the
second it is locked, and the upper plate's ends are lifted, so that the joint begins to open.

The deck tightens the bolt by cooling it. CalculiX's pre-tension section leaves those tetrahedra
uncut that have no face in it, and so passes on only a part of its force.
"""

import argparse
import json
import re
import subprocess
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from studies import table

import gmsh
import numpy as np
from meshing import generate, session, write
from peers.calculix import ran_ccx
from shapes import STEEL
from skins import FACES

PRELOAD = 20e3
# Each surface's body, and a test of its points' radius and coordinates.
_SURFACES = {
    "clamp": ("lower", lambda r, x, z: abs(x) > 24.99),
    "ends": ("upper", lambda r, x, z: abs(x) > 24.99),
    "crown": ("head", lambda r, x, z: z > 15.99),
    "under_head": ("head", lambda r, x, z: abs(z - 10) < 0.01),
    "upper_top": ("upper", lambda r, x, z: z > 9.99),
    "upper_bottom": ("upper", lambda r, x, z: z < 0.01),
    "lower_top": ("lower", lambda r, x, z: z > -0.01),
    "lower_bottom": ("lower", lambda r, x, z: z < -9.99),
    "nut_top": ("nut", lambda r, x, z: z > -10.01),
    "nut_bore": ("nut", lambda r, x, z: r < 5.01),
    "thread": ("tail", lambda r, x, z: (r > 4.99) & (z < -9.99)),
    "cut_head": ("head", lambda r, x, z: abs(z) < 0.01),
    "cut_tail": ("tail", lambda r, x, z: abs(z) < 0.01),
}
_CONTACTS = ("under_head", "upper_top"), ("upper_bottom", "lower_top"), ("nut_top", "lower_bottom")
_ANALYSIS = """\
*MATERIAL, NAME=STEEL
*ELASTIC
210000., 0.3
*EXPANSION
12.E-6
*SOLID SECTION, ELSET=EALL, MATERIAL=STEEL
*SURFACE INTERACTION, NAME=SMOOTH
*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=LINEAR
1.E7
*CONTACT PAIR, INTERACTION=SMOOTH, TYPE=SURFACE TO SURFACE
{pairs}
*TIE, NAME=THREAD, POSITION TOLERANCE=0.1
thread, nut_bore
*INITIAL CONDITIONS, TYPE=TEMPERATURE
NALL, 0.
*BOUNDARY
clamp, 1, 3
ends, 1, 2
crown, 1, 2
*STEP
*STATIC
*TEMPERATURE
BOLT, -250.
*END STEP
*STEP
*STATIC
*BOUNDARY
ends, 3, 3, 0.06
*NODE PRINT, NSET=ends, TOTALS=ONLY
RF
{prints}
*NODE FILE
U
*EL FILE
S
*END STEP
"""


def _mesh(size: float, *, is_cut: bool) -> dict[str, list[int]]:
    """Mesh the joint with quadratic tetrahedra, and return each body's volumes."""
    occ = gmsh.model.occ

    def rod(low: float, high: float, radius: float) -> list[tuple[int, int]]:
        return [(3, occ.addCylinder(0, 0, low, 0, 0, high - low, radius))]

    def plate(low: float) -> list[tuple[int, int]]:
        return occ.cut([(3, occ.addBox(-25, -15, low, 50, 30, 10))], rod(-20, 20, 5.5))[0]

    bodies = {"upper": plate(0), "lower": plate(-10)}
    bodies["nut"] = occ.cut(rod(-18, -10, 8), rod(-20, 0, 5))[0]
    bodies["head"] = occ.fuse(rod(0, 10, 5), rod(10, 16, 8))[0]
    bodies["tail"] = occ.fragment(rod(-18, -10, 5), rod(-10, 0, 5))[0]
    if not is_cut:
        pieces = occ.fragment(bodies["head"], bodies["tail"])[1]
        bodies["head"], bodies["tail"] = pieces[0], pieces[1] + pieces[2]
    occ.synchronize()
    grading = gmsh.model.mesh.field.add("MathEval")
    growth = "(1 + 0.06 * Max(0, Sqrt(x^2 + y^2) - 8))"
    gmsh.model.mesh.field.setString(grading, "F", f"{size} * {growth}")
    gmsh.model.mesh.field.setAsBackgroundMesh(grading)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    generate(3 * size)
    gmsh.model.mesh.setOrder(2)
    return {name: [tag for _, tag in volumes] for name, volumes in bodies.items()}


def _surfaces(bodies: dict[str, list[int]]) -> dict[str, list[int]]:
    """Return the geometry's faces that make up each named surface."""

    def passes(face: int, test) -> bool:
        x, y, z = gmsh.model.mesh.getNodes(2, face, includeBoundary=True)[1].reshape(-1, 3).T
        return bool(test(np.hypot(x, y), x, z).all())

    found = {}
    for name, (body, test) in _SURFACES.items():
        faces = gmsh.model.getBoundary([(3, tag) for tag in bodies[body]], oriented=False)
        found[name] = [face for _, face in faces if passes(face, test)]
    return found


def problem_file(folder: Path, size: float = 5.0) -> Path:
    """Write a mesh whose bolt is in two halves, and the problem file that joins them."""
    tables = {
        "energy": STEEL,
        "dirichlet": [
            {"boundary": "clamp", "value": 0},
            {"boundary": ["ends", "crown"], "component": ["x", "y"], "value": 0},
        ],
        "force": [{"boundary": "ends", "value": [0, 0, "12000 * max(0, 2 * t - 1)"]}],
        "contact": [{"boundary": slave, "against": master} for slave, master in _CONTACTS],
        "tie": [
            {"boundary": "thread", "against": "nut_bore"},
            {"boundary": "cut_head", "against": "cut_tail", "preload": PRELOAD},
        ],
        "steps": {"count": 2},
    }
    with session():
        for name, faces in _surfaces(_mesh(size, is_cut=True)).items():
            gmsh.model.addPhysicalGroup(2, faces, name=name)
        words = "A bolt is tightened on two plates, and then the upper one is pulled by its ends."
        return write(folder, "bolt", words, tables)


def _mesh_cards(bodies: dict[str, list[int]]) -> list[str]:
    """Return the lines of the nodes, elements, sets and surfaces."""
    numbers, points, _ = gmsh.model.mesh.getNodes()
    lines = ["*NODE, NSET=NALL"]
    for number, point in zip(numbers, points.reshape(-1, 3).round(10), strict=True):
        lines.append(f"{number}, " + ", ".join(f"{t:.11g}" for t in point))
    lines.append("*ELEMENT, TYPE=C3D10, ELSET=EALL")
    cells, first = {}, 1
    for body, volumes in bodies.items():
        nodes = np.concatenate([gmsh.model.mesh.getElementsByType(11, tag)[1] for tag in volumes])
        block = nodes.reshape(-1, 10)[:, [*range(8), 9, 8]]  # Gmsh has the last two the other way
        lines += [", ".join(map(str, [first + k, *cell])) for k, cell in enumerate(block)]
        cells[body], first = (first, block), first + len(block)
    cooled = np.unique(np.vstack([cells[body][1] for body in ("head", "tail", "nut")]))
    lines += ["*NSET, NSET=BOLT", *map(str, cooled)]
    for name, faces in _surfaces(bodies).items():
        nodes = np.unique(np.concatenate([gmsh.model.mesh.getNodes(2, f, True)[0] for f in faces]))
        if name in ("clamp", "ends", "crown"):
            lines += [f"*NSET, NSET={name}", *map(str, nodes)]
            continue
        first, block = cells[_SURFACES[name][0]]
        sides = np.argwhere(np.isin(block[:, FACES["tetra"]], nodes).all(axis=2))
        # Three nodes of a curved surface may also span a face inside the body.
        corners = np.sort(block[sides[:, :1], np.array(FACES["tetra"])[sides[:, 1]]])
        _, which, counts = np.unique(corners, axis=0, return_inverse=True, return_counts=True)
        lines.append(f"*SURFACE, NAME={name}")
        lines += [f"{first + cell}, S{side + 1}" for cell, side in sides[counts[which] == 1]]
    return lines


def deck(folder: Path, size: float = 1.5) -> Path:
    """Write the joint as a deck, whose bolt is whole."""
    with session():
        lines = _mesh_cards(_mesh(size, is_cut=False))
    analysis = _ANALYSIS.format(
        pairs="\n*CONTACT PAIR, INTERACTION=SMOOTH, TYPE=SURFACE TO SURFACE\n".join(
            ", ".join(pair) for pair in _CONTACTS
        ),
        prints="\n".join(f"*CONTACT PRINT, SLAVE={a}, MASTER={b}\nCF" for a, b in _CONTACTS),
    )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "joint.inp").write_text("\n".join([*lines, analysis]))
    return folder / "joint.inp"


def _ours(path: Path) -> tuple[dict, float]:
    command = [sys.executable, "-m", "ddadagrad", "solve", path, "--json"]
    began = time.perf_counter()
    done = subprocess.run([*command, "--output", path.with_suffix(".vtu")], capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return json.loads(done.stdout), time.perf_counter() - began


def our_forces(record: dict) -> list[float]:
    """Return the pull on the ends, and the force of each contact."""
    ends = record["reactions"][record["force_names"]["reactions"].index("ENDS")]
    return [abs(force[2]) for force in (ends, *record["contact_forces"])]


def calculix_forces(path: Path) -> list[float]:
    """Return the same, from the last increment that CalculiX has printed."""
    text = path.with_suffix(".dat").read_text()
    ends = re.findall(r"total force .*\n\n(.*)", text)[-1]
    pairs = re.findall(r"total surface force .*\n\n(.*)", text)[-len(_CONTACTS) :]
    return [abs(float(line.split()[2])) for line in (ends, *pairs)]


def main() -> None:
    """Print a Markdown table of the forces after the second step, and of the seconds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.5, help="of the cells at the bolt, in mm")
    parser.add_argument("--folder", type=Path, default=Path("results/bolted-joint"))
    arguments = parser.parse_args()
    path = deck(arguments.folder, arguments.size)
    _ours(path)  # compiles the kernels
    record, seconds = sorted((_ours(path) for _ in range(3)), key=lambda run: run[1])[1]
    began = time.perf_counter()
    if not ran_ccx(path.with_suffix(""), 1e5):
        sys.exit(f"CalculiX failed, or is not on the PATH; see {path.with_suffix('.log')}")
    taken = time.perf_counter() - began
    names = ["pull on the ends", *(f"{a} on {b}" for a, b in _CONTACTS)]
    forces = zip(names, our_forces(record), calculix_forces(path), strict=True)
    rows = [[name, f"{a:,.0f}", f"{b:,.0f}", f"{abs(a / b - 1):.2%}"] for name, a, b in forces]
    rows.append(["seconds", f"{seconds:.1f}", f"{taken:.0f}", f"{taken / seconds:.0f}×"])
    print(table([f"{record['unknowns']:,} unknowns", "ddadagrad", "CalculiX", "difference"], rows))


if __name__ == "__main__":
    main()
