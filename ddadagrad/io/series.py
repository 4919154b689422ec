"""Write the results of one or more load steps, in the format that a file's extension names."""

import html
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain, islice
from pathlib import Path

from ddadagrad.io.atomic import check_target, replacing
from ddadagrad.io.pvtu import check_folder, write_pvtu
from ddadagrad.io.result_file import XdmfWriter, write_npz, write_vtu
from ddadagrad.mesh.slabs import Frame, SlabReader
from ddadagrad.parallel.team import Team

RESULT_SUFFIXES = (".vtu", ".pvtu", ".pvd", ".xdmf", ".npz")


def _written(writer: Callable[[Path, SlabReader], None], path: Path, whole: SlabReader) -> None:
    with replacing(path) as draft:
        writer(draft, whole)


def _write_xdmf(path: Path, times: Sequence[float], frames: Iterable[Frame], team: Team) -> None:
    with ExitStack() as stack:
        writer = XdmfWriter(team.on_root(lambda: stack.enter_context(replacing(path))) or path)
        for number, (time, frame) in enumerate(zip(times, frames, strict=True), start=1):
            folder = f"step{number}/" * (len(times) > 1)
            frame.slab().read_on_root(team, partial(writer.add, time, folder))
        team.on_root(writer.close)
        team.on_root(stack.close)


def _write_index(path: Path, files: Mapping[float, Path]) -> None:
    lines = [
        f'<DataSet timestep="{t!r}" file="{html.escape(f.name)}"/>\n' for t, f in files.items()
    ]
    with replacing(path) as draft:
        draft.write_text(
            f'<VTKFile type="Collection"><Collection>\n{"".join(lines)}</Collection></VTKFile>\n',
            "utf-8",
        )


class SeriesWriter:
    """Writes the results of one run, as its steps end or all at once. All ranks call each method.

    A .vtu, .pvtu or .npz holds the last step. If there are several, each gets a file beside the
    .vtu or .pvtu, and a .pvd lists those. An .xdmf holds them all, so it is written at the end.
    """

    def __init__(self, path: Path, team: Team) -> None:
        self._path, self._suffix, self._team = path, path.suffix.lower(), team
        # The numbers, from 1, of the steps that `add` has written.
        self._added: set[int] = set()
        team.on_root(self._check)

    def _check(self) -> None:
        check_target(self._path, RESULT_SUFFIXES)
        if self._suffix == ".pvtu":
            check_folder(self._path)

    @property
    def needs_steps_again(self) -> bool:
        """Whether `finish` reads even the steps that were given to `add`."""
        return self._suffix == ".xdmf"

    def add(self, times: Sequence[float], frame: Frame) -> None:
        """Write the step that has just ended, at the last of `times`. Another must follow it."""
        if self._suffix not in (".xdmf", ".npz"):
            self._write([(self._step_path(len(times)), frame)])
            self._added.add(len(times))
            self._team.on_root(lambda: self._list_steps(times))

    def finish(self, times: Sequence[float], earlier: Iterable[Frame], last: Frame) -> None:
        """Write what is left. `earlier` has the steps before the last, and is read only so far."""
        if self._suffix == ".xdmf":
            _write_xdmf(self._path, times, chain(earlier, [last]), self._team)
        elif self._suffix == ".pvd" or (self._suffix != ".npz" and len(times) > 1):
            self._write(self._files_left(len(times), earlier, last))
            self._team.on_root(lambda: self._list_steps(times))
        else:
            self._write([(self._path, last)])

    def _files_left(
        self, count: int, earlier: Iterable[Frame], last: Frame
    ) -> Iterator[tuple[Path, Frame]]:
        """Steps from before a resumption are among them, since that run may have written none."""
        missing = min(self._added, default=count) - 1
        for number, frame in enumerate(islice(earlier, missing), start=1):
            yield self._step_path(number), frame
        yield self._step_path(count), last
        if self._suffix != ".pvd":
            yield self._path, last

    def _step_path(self, number: int) -> Path:
        suffix = ".pvtu" if self._suffix == ".pvtu" else ".vtu"
        return self._path.with_name(f"{self._path.stem}_{number:04d}{suffix}")

    def _write(self, files: Iterable[tuple[Path, Frame]]) -> None:
        if self._suffix == ".pvtu":
            write_pvtu(((path, frame.piece()) for path, frame in files), self._team)
            return
        writer = write_npz if self._suffix == ".npz" else write_vtu
        for path, frame in files:
            frame.slab().read_on_root(self._team, partial(_written, writer, path))

    def _list_steps(self, times: Sequence[float]) -> None:
        files = {t: self._step_path(number) for number, t in enumerate(times, start=1)}
        present = {t: file for t, file in files.items() if os.path.exists(file)}
        _write_index(self._path.with_suffix(".pvd"), present)
