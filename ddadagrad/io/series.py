"""Write the results of one or more load steps, in the format that a file's extension names."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path

from ddadagrad.errors import InputError
from ddadagrad.io import pvtu
from ddadagrad.io.atomic import Drafts, real, writing
from ddadagrad.io.result_file import XdmfWriter, write_npz, write_vtu
from ddadagrad.io.result_names import (
    heavy_path,
    index_path,
    index_text,
    listed_steps,
    result_target,
    step_path,
)
from ddadagrad.io.run_files import RunFiles
from ddadagrad.mesh.slabs import Frame, SlabReader
from ddadagrad.parallel.team import Team


class SeriesWriter:
    """Writes the results of one run, as its steps end or all at once. All ranks call each method.

    A .vtu, .pvtu or .npz holds the last step. If there are several, each gets a file beside the
    .vtu or .pvtu, and a .pvd lists those. An .xdmf holds them all, so it is written at the end.

    An earlier result of the same name stays whole until the new one is. So steps appear as they
    end only if there is no earlier series; else they wait as drafts until `finish`.
    """

    def __init__(self, path: Path, team: Team, files: RunFiles, steps: int) -> None:
        self._path, self._suffix, self._team, self._files = path, path.suffix.lower(), team, files
        # The numbers, from 1, of the steps that are written.
        self._written: set[int] = set()
        # The .pvtu files whose folders may hold pieces that nothing lists.
        self._untidy: list[Path] = []
        self._drafts = Drafts()
        self._replaces_series = team.from_root(partial(self._check, steps))

    def _check(self, steps: int) -> bool:
        """Refuse a clash with another file, and say whether any file of the series exists."""
        target = result_target(self._path, steps)
        self._files.writing(target)
        return any(map(os.path.exists, target.sides))

    @property
    def needs_steps_again(self) -> bool:
        """Whether `finish` reads even the steps that were given to `add`."""
        return self._suffix == ".xdmf"

    def add(self, times: Sequence[float], frame: Frame) -> None:
        """Write the step that has just ended, at the last of `times`. Another must follow it."""
        if self._suffix in (".xdmf", ".npz"):
            return
        with self._dropping_drafts_on_failure():
            self._write_step(len(times), frame)
            if not self._replaces_series:
                self._team.on_root(lambda: self._publish_series(times))

    def finish(self, times: Sequence[float], earlier: Iterable[Frame], last: Frame) -> None:
        """Write what is left. `earlier` has the steps before the last, and is read only so far."""
        with self._dropping_drafts_on_failure():
            if self._suffix == ".xdmf":
                self._write_xdmf(times, chain(earlier, [last]))
            elif self._suffix == ".pvd" or (self._suffix != ".npz" and len(times) > 1):
                # A run that was resumed has yet to write the steps from before its checkpoint.
                missing = min(self._written, default=len(times)) - 1
                for number, frame in enumerate(islice(earlier, missing), start=1):
                    self._write_step(number, frame)
                self._write_step(len(times), last)
                if self._suffix != ".pvd":
                    self._write(self._path, last)
                self._team.on_root(lambda: self._publish_series(times))
            else:
                self._write(self._path, last)
                self._team.on_root(lambda: self._publish(self._series_of_earlier_result()))

    def close(self) -> None:
        """Drop what was written but not published, as when a run pauses. This is not collective."""
        self._drafts.close()
        while self._team.rank == 0 and self._untidy:
            pvtu.tidy(self._untidy.pop())

    @contextmanager
    def _dropping_drafts_on_failure(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            self._team.on_root(self.close)
            raise
        except BaseException:
            self.close()  # other ranks may not have failed, so nothing here may wait for them
            raise

    def _write_step(self, number: int, frame: Frame) -> None:
        self._write(step_path(self._path, number), frame)
        self._written.add(number)

    def _write(self, path: Path, frame: Frame) -> None:
        def write(whole: SlabReader) -> None:
            with writing(path):
                writer = write_npz if self._suffix == ".npz" else write_vtu
                writer(self._drafts.add(real(path)), whole)

        if self._suffix == ".pvtu":
            self._untidy.append(path)
            pvtu.write_pvtu(path, frame.piece(), self._team, self._drafts)
        else:
            frame.slab().read_on_root(self._team, write)

    def _write_xdmf(self, times: Sequence[float], frames: Iterable[Frame]) -> None:
        heavy = heavy_path(self._path)
        writer = XdmfWriter(self._team.on_root(lambda: self._drafts.add(heavy)) or heavy)

        def add(time: float, folder: str, whole: SlabReader) -> None:
            with writing(heavy):
                writer.add(time, folder, whole)

        def publish() -> None:
            self._draft_text(self._path, writer.text())
            self._publish([])

        for number, (time, frame) in enumerate(zip(times, frames, strict=True), start=1):
            folder = f"step{number}/" if len(times) > 1 else ""
            frame.slab().read_on_root(self._team, partial(add, time, folder))
        self._team.on_root(publish)

    def _draft_text(self, path: Path, text: str) -> None:
        with writing(path):
            self._drafts.add(real(path)).write_text(text, "utf-8")

    def _series_of_earlier_result(self) -> list[Path]:
        """List the series that came with the file that a result of one step is replacing."""
        if self._suffix == ".npz" or not self._path.exists():
            return []
        steps = listed_steps(self._path)
        # A .pvd of one step was asked for by its own name, and so is a result in its own right.
        return [index_path(self._path), *steps] if len(steps) > 1 else []

    def _publish_series(self, times: Sequence[float]) -> None:
        files = {times[n - 1]: step_path(self._path, n) for n in sorted(self._written)}
        self._draft_text(index_path(self._path), index_text(files))
        earlier = listed_steps(self._path) if self._replaces_series else []
        self._publish(sorted(set(earlier) - set(files.values())))

    def _publish(self, obsolete: list[Path]) -> None:
        """Remove what is left of the earlier series too, unless this run was given part of it."""
        obsolete = [] if self._files.reads(obsolete) else obsolete
        self._drafts.publish(obsolete)
        self._untidy += [path for path in obsolete if path.suffix == ".pvtu"]
        self.close()
