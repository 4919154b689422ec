"""The result of a problem file or a gallery problem, which can be saved and drawn."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ddadagrad.arrays import Array
from ddadagrad.core.result import Result
from ddadagrad.io.atomic import check_target
from ddadagrad.io.plots import PLOT_SUFFIXES, write_plot
from ddadagrad.io.result_file import RESULT_SUFFIXES, write_result
from ddadagrad.mesh.slabs import Slab, SlabReader
from ddadagrad.parallel.team import Team

FileName = str | os.PathLike[str]


@dataclass(frozen=True)
class Solution(Result):
    """A result on a mesh. `x` and `points` hold this rank's nodes. All ranks call each method."""

    energy: float
    points: Array = field(repr=False)
    _name: str = field(repr=False)
    _team: Team = field(repr=False)
    _slab: Callable[[], Slab] = field(repr=False)

    def gather(self) -> dict[str, Array] | None:
        """Return the points and nodal results of the whole mesh on rank 0, and None elsewhere."""
        found: dict[str, Array] = {}

        def read(whole: SlabReader) -> None:
            found["points"] = whole.joined("points")[:, : whole.own.dimension]
            found.update({name: whole.joined(name) for name in whole.results})

        self._slab().read_on_root(self._team, read)
        return found or None

    def save(self, path: FileName) -> None:
        """Write a .vtu, .xdmf or .npz file."""
        self._write(Path(path), RESULT_SUFFIXES, write_result)

    def plot(self, path: FileName) -> None:
        """Draw the solution with its contact set, the partition, and convergence."""
        title = f"{self._name}: {self.unknowns:,} unknowns, {self.status}"
        self._write(Path(path), PLOT_SUFFIXES, partial(write_plot, self.history, title))

    def _write(
        self, path: Path, suffixes: tuple[str, ...], writer: Callable[[Path, SlabReader], None]
    ) -> None:
        self._team.on_root(lambda: check_target(path, suffixes))
        self._slab().read_on_root(self._team, partial(writer, path))
