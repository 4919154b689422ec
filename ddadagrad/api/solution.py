"""The result of a problem file or a gallery problem, which can be saved and drawn."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ddadagrad.arrays import Array
from ddadagrad.core.result import Result
from ddadagrad.io.names import Names
from ddadagrad.io.plots import PLOT_SUFFIXES, write_plot
from ddadagrad.io.run_files import RunFiles, Target
from ddadagrad.io.series import SeriesWriter
from ddadagrad.mesh.slabs import Frame, SlabReader
from ddadagrad.parallel.team import Team

FileName = str | os.PathLike[str]


class Step(dict[str, Any]):
    """The summary of one load step. Its keys are attributes too."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True)
class Solution(Result):
    """A result on a mesh. `x` and `points` hold this rank's nodes. All ranks call each method."""

    energy: float
    points: Array = field(repr=False)
    _name: str = field(repr=False)
    _team: Team = field(repr=False)
    # The results of the last load step, and a reader of those before it, which are on disk.
    _last: Frame = field(repr=False)
    _earlier: Callable[[], Iterable[Frame]] = field(default=tuple, repr=False, kw_only=True)
    # What the forces and the surfaces are called, and the last results with those surfaces marked.
    _names: Names = field(default_factory=Names, repr=False, kw_only=True)
    _marked: Frame | None = field(default=None, repr=False, kw_only=True)
    # The files that the run read, which no result may replace.
    _files: RunFiles = field(default_factory=RunFiles, repr=False, kw_only=True)
    max_von_mises: float | None = None
    max_contact_pressure: float | None = None
    max_displacement: float | None = None
    # The greatest depth of a point of a surface in contact inside its partner.
    max_penetration: float | None = field(default=None, kw_only=True)
    # The total force on the body of each Dirichlet condition and obstacle, and on each `boundary`.
    reactions: Sequence[Any] = field(default=(), repr=False)
    obstacle_forces: Sequence[Any] = field(default=(), repr=False)
    contact_forces: Sequence[Any] = field(default=(), repr=False)
    tie_forces: Sequence[Any] = field(default=(), repr=False, kw_only=True)
    # How far each obstacle's `force` has moved it.
    obstacle_travels: Sequence[float] = field(default=(), repr=False, kw_only=True)
    steps: Sequence[Step] = field(default=(), repr=False)

    def gather(self) -> dict[str, Array] | None:
        """Return the points and nodal results of the whole mesh on rank 0, and None elsewhere."""
        found: dict[str, Array] = {}

        def read(whole: SlabReader) -> None:
            found["points"] = whole.joined("points")[:, : whole.own.dimension]
            found.update({name: whole.joined(name) for name in whole.results})

        self._last.slab().read_on_root(self._team, read)
        return found or None

    def save(self, path: FileName) -> None:
        """Write a .vtu, .pvtu, .pvd, .xdmf or .npz file. Load steps make a time series."""
        self._finish(SeriesWriter(Path(path), self._team, self._files, len(self.steps) or 1))

    def _finish(self, series: SeriesWriter) -> None:
        series.finish([step.t for step in self.steps] or [1.0], self._earlier(), self._last)

    def plot(self, path: FileName) -> None:
        """Draw the solution or the stress, the contact, the partition, and convergence."""
        title = f"{self._name}: {self.unknowns:,} unknowns, {self.status}"
        self._team.on_root(lambda: self._files.writing(Target("plot", Path(path), PLOT_SUFFIXES)))
        draw = partial(
            write_plot, self.history, title, Path(path), steps=self.steps, names=self._names
        )
        (self._marked or self._last).slab().read_on_root(self._team, draw)
