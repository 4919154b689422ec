"""CalculiX on the same nodes, cells and nodal loads, with gap elements for the bounds.

It takes one increment without cutbacks, factorises with its default solver, and stops by its own
test. Gaps go only where the exact solution comes near a bound, which saves it iterations.
"""

import os
import subprocess
import time
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.io.meshes.deck_elements import FACES
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.groups import facets_of
from ddadagrad.mesh.mesh import Mesh, row_keys
from peers.contest import Answer, Assembled, Judge, discretised

CONTACT_SETTINGS = {
    "faces": "TYPE=SURFACE TO SURFACE",
    "nodes": "TYPE=NODE TO SURFACE,SMALL SLIDING",
    "mortar": "TYPE=MORTAR",
}
# A gap's stiffness over a node's. Softer gaps cost digits and save few iterations.
_PENALTY = 1e4
# Fully integrated, and in plane strain, as ours are.
_ELEMENTS = {"triangle": "CPE3", "quad": "CPE4", "tetra": "C3D4", "hexahedron": "C3D8"}
_ELEMENTS |= {"tetra10": "C3D10"}
# The corners that span a cell from its first one, and the order that turns it inside out.
_FRAMES = {
    "triangle": ([1, 2], [0, 2, 1]),
    "quad": ([1, 3], [0, 3, 2, 1]),
    "tetra": ([1, 2, 3], [0, 2, 1, 3]),
    "tetra10": ([1, 2, 3], [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]),
    "hexahedron": ([1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3]),
}


def ran_ccx(job: Path, limit: float) -> bool:
    """Run a job on one thread, and say whether it ended well within so many seconds."""
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    with job.with_suffix(".log").open("w") as log:
        streams = {"stdout": log, "stderr": log}
        try:
            subprocess.run(
                ["ccx", job.name],
                cwd=job.parent,
                env=one_thread,
                timeout=limit,
                check=True,
                **streams,
            )
        except subprocess.SubprocessError:
            return False
    return True


def _line(*fields: float) -> str:
    """CalculiX reads 20 characters of a field."""
    return ",".join(f"{f:.12e}" if isinstance(f, float) else str(f) for f in fields)


def _upright(mesh: Mesh, kind: str) -> np.ndarray:
    (span, mirror), cells = _FRAMES[kind], mesh.cells[kind]
    inverted = np.linalg.det(mesh.points[cells[:, span]] - mesh.points[cells[:, :1]]) < 0
    return np.where(inverted[:, None], cells[:, mirror], cells)


def _pairs(source: MeshDiscretisation, setting: str) -> Iterator[str]:
    """Name the faces of tetrahedra that each pair has."""
    mesh, ((kind, _),) = source.meshes[0], source.meshes[0].cells.items()
    faces = row_keys(_upright(mesh, kind)[:, FACES["tetra"]].reshape(-1, 3))
    yield from (
        "*SURFACE INTERACTION,NAME=I",
        "*SURFACE BEHAVIOR,PRESSURE-OVERCLOSURE=LINEAR",
        "1.E7,3.",
    )
    for number, pair in enumerate(source.problem.contacts):
        for side, names in ("A", pair.boundary), ("B", pair.against):
            facets = np.concatenate([mesh.groups[name][KINDS[kind].facet_kind] for name in names])
            yield f"*SURFACE,NAME={side}{number}"
            yield from (
                f"{k // 4 + 1},S{k % 4 + 1}"
                for k in np.flatnonzero(np.isin(faces, row_keys(facets[:, :3])))
            )
        yield from (
            f"*CONTACT PAIR,INTERACTION=I,{CONTACT_SETTINGS[setting]}",
            f"A{number},B{number}",
        )


def _body(path: Path, mesh: Mesh) -> Iterator[str]:
    energy, points = tomllib.loads(path.read_text(encoding="utf-8"))["energy"], mesh.points
    try:
        material = float(energy["young"]), float(energy["poisson_ratio"])
    except ValueError:
        raise NotImplementedError("its material is a formula") from None
    yield "*NODE,NSET=BODY"
    yield from (_line(node + 1, *point) for node, point in enumerate(points))
    first = 1
    for kind in mesh.cells:
        cells = _upright(mesh, kind) + 1
        yield f"*ELEMENT,TYPE={_ELEMENTS[kind]},ELSET=BODY"
        yield from (_line(first + k, *cell) for k, cell in enumerate(cells))
        first += len(cells)
    # Gaps alone do not start Newton's method. This unused material does, and strains stay linear.
    yield from ("*MATERIAL,NAME=UNUSED", "*ELASTIC", _line(*material), "*PLASTIC", "1.,0.")
    yield from ("*MATERIAL,NAME=M", "*ELASTIC", _line(*material))
    yield "*SOLID SECTION,ELSET=BODY,MATERIAL=M"
    yield from ["1."] * (points.shape[1] == 2)


def _gaps(problem: Assembled, mesh: Mesh, exact: np.ndarray) -> Iterator[str]:
    """Join each outer node that ends near its bound to a fixed one, by a GAPUNI element."""
    block, ground = problem.points.shape[1], len(problem.points) + 1
    # The gap's law is smoothed by a small tension, whose default would bend a slender part.
    law = _PENALTY * np.median(problem.matrix.diagonal()), 1e-9 * abs(problem.rhs).mean()
    _, facets, counts = facets_of(mesh.cells)
    outer = np.isin(np.arange(len(problem.rhs)) // block, facets[counts == 1])
    movable, travel = outer & (problem.lower < problem.upper), abs(exact).max()
    groups, element = defaultdict(list), mesh.cell_count + 1
    for sign, bounds in (1, problem.lower), (-1, problem.upper):
        for unknown in np.flatnonzero(movable & (abs(exact - bounds) <= 0.05 * travel)):
            # A node that touches at the start must find its gap closed, or a loose body is lost.
            clearance = (round(-sign * bounds[unknown] / travel, 10) - 1e-9) * travel
            groups[unknown % block, sign, clearance].append(unknown // block + 1)
    yield from ("*NODE", _line(ground, -1.0, -1.0, -1.0), "*BOUNDARY", _line(ground, 1, 3))
    for number, ((axis, sign, clearance), nodes) in enumerate(groups.items()):
        yield f"*ELEMENT,TYPE=GAPUNI,ELSET=G{number}"
        yield from (_line(element + k, ground, node) for k, node in enumerate(nodes))
        element += len(nodes)
        normal = sign * np.eye(3, dtype=int)[axis]
        yield from (f"*GAP,ELSET=G{number}", f"{_line(clearance, *normal)},,{_line(*law)}")


def _step(problem: Assembled) -> Iterator[str]:
    block, fixed = problem.points.shape[1], problem.lower == problem.upper
    yield from ("*STEP", "*CONTROLS,PARAMETERS=TIME INCREMENTATION", "999,999,999,999,999")
    yield from ("*STATIC", "1.,1.", "*BOUNDARY")
    for unknown in np.flatnonzero(fixed):
        node, axis = np.add(divmod(unknown, block), 1)
        yield _line(node, axis, axis, problem.lower[unknown])
    yield "*CLOAD"
    for unknown in np.flatnonzero(~fixed & (problem.rhs != 0)):
        yield _line(*np.add(divmod(unknown, block), 1), problem.rhs[unknown])
    yield from ("*NODE PRINT,NSET=BODY", "RF", "*NODE PRINT,NSET=BODY", "U", "*END STEP")


class Deck:
    """A problem file as CalculiX's input. Writing it is not timed."""

    def __init__(self, path: Path, folder: Path, exact: np.ndarray, setting: str = "faces") -> None:
        problem, self._job = Assembled.of(path, cartesian=True), folder / "deck"
        source, self._points = discretised(path), problem.points
        mesh = source.meshes[0]
        contact = (
            _pairs(source, setting) if source.problem.contacts else _gaps(problem, mesh, exact)
        )
        lines = [*_body(path, mesh), *contact, *_step(problem), ""]
        self._job.with_suffix(".inp").write_text("\n".join(lines))

    def solve(self, judge: Judge) -> Answer:
        """Run `ccx` on one thread, and read the displacements that it prints."""
        job, left = self._job, judge.deadline - time.perf_counter()
        job.with_suffix(".dat").unlink(missing_ok=True)
        if not ran_ccx(job, left):
            return Answer(self._points, None)
        last = job.with_suffix(".dat").read_text().splitlines()[-len(self._points) :]
        if len(last) < len(self._points):  # it may give up without an exit status
            return Answer(self._points, None)
        return Answer(self._points, np.loadtxt(last)[:, 1 : 1 + self._points.shape[1]])

    def forces(self) -> np.ndarray:
        """Return the nodal forces of the last run."""
        block = self._job.with_suffix(".dat").read_text().rpartition("forces")[2].splitlines()
        return np.loadtxt(block[2 : 2 + len(self._points)])[:, 1:]
