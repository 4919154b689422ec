"""Write the results of one or more load steps, in the format that a file's extension names."""

import html
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from ddadagrad.io.atomic import replacing
from ddadagrad.io.result_file import XdmfWriter, write_npz, write_vtu
from ddadagrad.mesh.slabs import Slab, SlabReader
from ddadagrad.parallel.team import Team

RESULT_SUFFIXES = (".vtu", ".pvd", ".xdmf", ".npz")


def _written(writer: Callable[[Path, SlabReader], None], path: Path, whole: SlabReader) -> None:
    with replacing(path) as draft:
        writer(draft, whole)


def _write_xdmf(path: Path, slabs: Mapping[float, Callable[[], Slab]], team: Team) -> None:
    with ExitStack() as stack:
        writer = XdmfWriter(team.on_root(lambda: stack.enter_context(replacing(path))) or path)
        for number, (time, slab) in enumerate(slabs.items(), start=1):
            folder = f"step{number}/" * (len(slabs) > 1)
            slab().read_on_root(team, partial(writer.add, time, folder))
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


def write_series(path: Path, slabs: Mapping[float, Callable[[], Slab]], team: Team) -> None:
    """A .vtu or .npz holds the last step. Beside a .vtu of several goes a .pvd of them all."""
    suffix = path.suffix.lower()
    if suffix == ".xdmf":
        _write_xdmf(path, slabs, team)
        return
    if suffix == ".pvd" or (suffix == ".vtu" and len(slabs) > 1):
        files = {
            t: path.with_name(f"{path.stem}_{n:04d}.vtu") for n, t in enumerate(slabs, start=1)
        }
        for time, slab in slabs.items():
            slab().read_on_root(team, partial(_written, write_vtu, files[time]))
        team.on_root(lambda: _write_index(path.with_suffix(".pvd"), files))
    if suffix != ".pvd":
        writer = write_npz if suffix == ".npz" else write_vtu
        slabs[max(slabs)]().read_on_root(team, partial(_written, writer, path))
