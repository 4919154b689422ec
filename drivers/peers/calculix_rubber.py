"""CalculiX on an axisymmetric part of Mooney-Rivlin rubber, with our mesh and pairs.

The part has quadratic triangles. Its first `[[dirichlet]]` clamps it, and its second one moves a
side along the axis, in proportion to t.
"""

import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ddadagrad.io.meshes.deck_elements import FACES
from ddadagrad.io.problem_file import read_problem
from ddadagrad.mesh.fields import sampled
from ddadagrad.mesh.mesh import row_keys
from peers.calculix import ran_ccx
from peers.contest import discretised

# CalculiX models a sector of two degrees, and prints that sector's forces.
_SECTORS = 180


class Setting(NamedTuple):
    """The type of contact, its pressure per overlap, and the first and largest increment of t."""

    contact: str
    penalty: float
    increment: float


class Run(NamedTuple):
    """The axial force on the side that moves, which is None after a failure, and the time."""

    force: float | None
    seconds: float


class RubberDeck:
    """A problem file as CalculiX's input. Writing it is not timed."""

    def __init__(self, path: Path, folder: Path) -> None:
        source, self._job = discretised(path), folder / "rubber"
        self._mesh, self._problem = source.meshes[0], source.problem
        self._energy = tomllib.loads(path.read_text(encoding="utf-8"))["energy"]
        points, cells = self._mesh.points, self._mesh.cells["triangle6"]
        clockwise = np.linalg.det(points[cells[:, 1:3]] - points[cells[:, :1]]) < 0
        self._cells = np.where(clockwise[:, None], cells[:, [0, 2, 1, 5, 4, 3]], cells)
        last = read_problem(path, source.team, has_energy=False).at(1.0).dirichlet[1].values[1]
        self._travel = float(sampled(last, self._mesh, points[:1])[0])

    def _facets(self, names: tuple[str, ...]) -> np.ndarray:
        return np.concatenate([self._mesh.groups[name]["line3"] for name in names])

    def _model(self) -> Iterator[str]:
        yield "*NODE"
        yield from (f"{k + 1},{x:.12e},{y:.12e}" for k, (x, y) in enumerate(self._mesh.points))
        yield "*ELEMENT,TYPE=CAX6,ELSET=BODY"
        yield from (",".join(map(str, [k + 1, *cell + 1])) for k, cell in enumerate(self._cells))
        for name, support in zip(("HELD", "MOVED"), self._problem.dirichlet, strict=True):
            yield f"*NSET,NSET={name}"
            yield from map(str, np.unique(self._facets(support.boundary)) + 1)
        c10, c01, bulk = (float(self._energy[key]) for key in ("c10", "c01", "bulk_modulus"))
        yield from ("*MATERIAL,NAME=M", "*HYPERELASTIC,MOONEY-RIVLIN", f"{c10},{c01},{2 / bulk}")
        yield "*SOLID SECTION,ELSET=BODY,MATERIAL=M"

    def _pairs(self, setting: Setting) -> Iterator[str]:
        faces = row_keys(self._cells[:, FACES["triangle"]].reshape(-1, 2))
        yield from ("*SURFACE INTERACTION,NAME=I", "*SURFACE BEHAVIOR,PRESSURE-OVERCLOSURE=LINEAR")
        # The second number is the tension with which a node far from its face is drawn to it.
        yield f"{setting.penalty:.6e},1.e-4"
        for number, pair in enumerate(self._problem.contacts):
            for side, names in ("A", pair.boundary), ("B", pair.against):
                chosen = np.flatnonzero(np.isin(faces, row_keys(self._facets(names)[:, :2])))
                yield f"*SURFACE,NAME={side}{number}"
                yield from (f"{k // 3 + 1},S{k % 3 + 1}" for k in chosen)
            yield f"*CONTACT PAIR,INTERACTION=I,TYPE={setting.contact}"
            yield f"A{number},B{number}"

    def _step(self, setting: Setting) -> Iterator[str]:
        yield from ("*STEP,NLGEOM,INC=1000", "*STATIC")
        yield f"{setting.increment:.6f},1.,1.e-5,{setting.increment:.6f}"
        yield from ("*BOUNDARY", "HELD,1,2", "MOVED,1,1", f"MOVED,2,2,{self._travel}")
        yield from ("*NODE PRINT,NSET=MOVED,TOTALS=ONLY", "RF", "*END STEP")

    def solve(self, setting: Setting, limit: float) -> Run:
        """Run `ccx` on one thread, for at most so many seconds."""
        job, lines = self._job, [*self._model(), *self._pairs(setting), *self._step(setting), ""]
        job.with_suffix(".inp").write_text("\n".join(lines))
        job.with_suffix(".dat").write_text("")
        began = time.perf_counter()
        ended, seconds = ran_ccx(job, limit), time.perf_counter() - began
        if not ended:
            return Run(None, seconds)
        # The output ends with a time and three components. It may give up without an exit status.
        words = job.with_suffix(".dat").read_text().split()
        finished = len(words) >= 4 and float(words[-4]) == 1
        return Run(_SECTORS * float(words[-2]) if finished else None, seconds)
