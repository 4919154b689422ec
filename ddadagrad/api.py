"""`solve`: the Python door for gallery problems and problem files."""

import os
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad import gallery
from ddadagrad.arrays import Array, Vector
from ddadagrad.core.result import Result
from ddadagrad.core.settings import checked_number
from ddadagrad.errors import InputError
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.fem.fields import Field, require, sampled
from ddadagrad.fem.gather import NodalData, gathered, own_values
from ddadagrad.fem.problem import Problem
from ddadagrad.io.atomic import check_target
from ddadagrad.io.partition_file import read_partition
from ddadagrad.io.plots import PLOT_SUFFIXES, write_plot
from ddadagrad.io.problem_file import read_problem
from ddadagrad.io.results import RESULT_SUFFIXES, write_result
from ddadagrad.parallel.launch import abort_on_error, world
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces.driver import Callback, drive
from ddadagrad.subspaces.hierarchy import Hierarchy

FileName = str | os.PathLike[str]


@dataclass(frozen=True)
class Solution(Result):
    """A result on a mesh. `x` and `points` hold this rank's nodes. All ranks call each method."""

    energy: float
    points: Array = field(repr=False)
    _source: MeshDiscretisation = field(repr=False)
    _values: dict[str, Array] = field(repr=False)

    def gather(self) -> dict[str, Array] | None:
        """Return the points and nodal results of the whole mesh on rank 0, and None elsewhere."""
        data = gathered(self._source, self._values)
        return None if data is None else {"points": data.points[:, : data.dimension], **data.values}

    def save(self, path: FileName) -> None:
        """Write a .vtu, .xdmf or .npz file."""
        self._write(Path(path), RESULT_SUFFIXES, write_result)

    def plot(self, path: FileName) -> None:
        """Draw the solution with its contact set, the partition, and convergence."""
        title = f"{self._source.problem.name}: {self.unknowns:,} unknowns, {self.status}"
        self._write(Path(path), PLOT_SUFFIXES, partial(write_plot, self.history, title))

    def _write(
        self, path: Path, suffixes: tuple[str, ...], writer: Callable[[Path, NodalData], None]
    ) -> None:
        team = self._source.team
        team.on_root(lambda: check_target(path, suffixes))
        data = gathered(self._source, self._values)
        with team.together():
            if data:
                writer(path, data)


def find_problem(name: FileName, cells: int | None, refine: int | None, team: Team) -> Problem:
    """Return a gallery problem, or read a problem file."""
    refine = None if refine is None else checked_number("refine", refine, int, 0)
    if isinstance(name, str) and name.lower() in gallery.NAMES:
        return gallery.named_problem(name.lower(), cells, refine)
    if not team.broadcast(os.path.exists(name)):
        names = ", ".join(gallery.NAMES)
        raise InputError(f"{os.fspath(name)!r} is neither a file nor a gallery problem ({names})")
    if cells is not None:
        raise InputError("cells sets the size of a square gallery problem; for a mesh, use refine")
    problem = read_problem(Path(name), team)
    return problem if refine is None else replace(problem, refine=refine)


class Job:
    """A problem that is set up on the ranks and ready to solve."""

    def __init__(
        self, problem: Problem, team: Team, partition: FileName | None, options: Mapping[str, Any]
    ) -> None:
        began = time.perf_counter()
        given = {name: value for name, value in options.items() if value is not None}
        if given.keys() & {"tol", "rtol"}:  # else the problem's other tolerance could end the run
            given = {"tol": None, "rtol": None} | given
        path = partition or problem.files.get("partition")
        stored = team.on_root(lambda: read_partition(Path(path))) if path else None
        self.source = MeshDiscretisation(problem, {**problem.options, **given}, team, stored)
        self.hierarchy = Hierarchy(self.source, self.source.settings)
        self.setup_seconds = time.perf_counter() - began

    def run(self, start: Field | None, callback: Callback | None) -> Solution:
        """Solve, and evaluate the energy once, for the report."""
        source, level = self.source, self.hierarchy.top
        x0 = None if start is None else self._sampled(start)
        result = drive(self.hierarchy, x0, callback, self.setup_seconds)
        values = own_values(source, level)
        return Solution(
            **vars(replace(result, x=values["solution"])),
            energy=source.finest.energy(level.x),
            points=source.meshes[0].points[: level.layout.owned_nodes].copy(),
            _source=source,
            _values=values,
        )

    def _sampled(self, start: Field | tuple[Field, ...]) -> Vector:
        mesh, layout = self.source.meshes[0], self.hierarchy.top.layout
        fields = start if isinstance(start, tuple | list) else (start,) * layout.block
        with layout.team.together():
            if len(fields) != layout.block or not all(
                callable(f) or np.isscalar(f) for f in fields
            ):
                raise InputError(f"start needs {layout.block} number(s) or function(s) of x, y, z")
            columns = [sampled(each, mesh, mesh.points) for each in fields]
            for column in columns:
                require(np.isfinite(column), column, mesh.points, "start must be finite")
        x0 = np.column_stack(columns).ravel()
        layout.share(x0)
        return x0


def solve(
    problem: FileName,
    *,
    cells: int | None = None,
    refine: int | None = None,
    partition: FileName | None = None,
    start: Field | None = None,
    callback: Callback | None = None,
    comm: Any = None,
    **options: Any,
) -> Solution:
    """Solve a gallery problem or a problem file, on all ranks of `comm` (default: the launcher's).

    `start` is a number or a function of x, y and z, or a tuple of them; it replaces nested
    iteration. `callback` gets a `Progress` each cycle, and stops the run by returning True.
    `options` are those of the command line, with underscores.
    """
    comm = world() if comm is None else comm
    with abort_on_error(comm):
        team = Team(comm)
        job = Job(find_problem(problem, cells, refine, team), team, partition, options)
        for notice in job.source.origin.notices:
            warnings.warn(notice, stacklevel=2)
        return job.run(start, callback)
