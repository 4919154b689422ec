"""Fill the disk at random moments of a rerun, and check that the earlier results stay whole.

Run it alone or under mpiexec. With `--disk`, a small file system really fills; as root:

    mount -t tmpfs -o size=8m tmpfs small && python drivers/measure/full_disk.py --disk small

Without it, a limit on the size of rank 0's files makes writes fail from a random file on.
"""

import argparse
import io
import os
import random
import resource
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

from ddadagrad.cli.main import main as command
from ddadagrad.parallel.launch import world
from ddadagrad.parallel.team import Team

# What is written, and the words of the command around the problem file.
OUTPUTS = {
    **{f"r.{end}": ("solve", "--output") for end in ("vtu", "pvtu", "pvd", "xdmf", "npz")},
    "r.png": ("solve", "--plot"),
    "r.csv": ("solve", "--history"),
    "r.part": ("partition", "--subdomains", "2", "--output"),
    "pieces": ("partition", "--subdomains", "2", "--pieces"),
}
_LARGEST_DISK = 2**28


def write_problem(folder: Path, steps: int, cells: int = 12) -> Path:
    """Write a membrane under a growing load. Each count of steps gives other results."""
    side = cells + 1
    nodes = [f"{k + 1}, {k % side / cells}, {k // side / cells}" for k in range(side**2)]
    firsts = [k + 1 for k in range(side * cells) if k % side < cells]
    quads = [f"{k}, {k}, {k + 1}, {k + side + 1}, {k + side}" for k in firsts]
    (folder / "square.inp").write_text(
        "\n".join(["*NODE", *nodes, "*ELEMENT, TYPE=CPS4", *quads, ""])
    )
    (path := folder / f"{steps}.toml").write_text(
        '[mesh]\nfile = "square.inp"\n[energy]\nkind = "poisson"\n'
        f'load = "{steps} * t * t + 1/{steps}"\n'
        '[[dirichlet]]\nwhere = "x == 0"\nvalue = 0\n'
        + (f"[steps]\ncount = {steps}\n" if steps > 1 else "")
    )
    return path


def contents(folder: Path) -> dict[Path, bytes | None]:
    """Return all that a folder holds, hidden files too."""
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


@contextmanager
def filled(disk: Path, rng: random.Random, sizes: list[int]) -> Iterator[None]:
    """Leave room for a random part of a result whose files have about these sizes."""
    block = os.statvfs(disk).f_frsize
    room = block * rng.randrange(1 + sum(-(-size // block) for size in sizes))
    with tempfile.TemporaryFile(dir=disk) as ballast:
        os.posix_fallocate(ballast.fileno(), 0, shutil.disk_usage(disk).free - room)
        yield


@contextmanager
def limited(disk: Path, rng: random.Random, sizes: list[int]) -> Iterator[None]:
    """Let a random number of files in `disk` be begun, and then limit the size of any file."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    spared, limit = rng.randrange(2 * len(sizes)), rng.randrange(max(sizes))

    def mkdir(path: Path, *more: int, make=os.mkdir) -> None:
        nonlocal spared
        # Every file is begun as a draft, for which a folder of this name is made.
        if Path(path).name == "new" and Path(path).is_relative_to(disk):
            spared -= 1
        if spared < 0:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
        make(path, *more)

    try:
        with mock.patch("os.mkdir", mkdir):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def _run(name: str, problem: Path, folder: Path, team: Team) -> tuple[list[int], list[str]]:
    """Return each rank's exit code, and the error messages of all ranks."""
    verb, *flags = OUTPUTS[name]
    with redirect_stdout(said := io.StringIO()), redirect_stderr(said):
        code = command([verb, str(problem), *flags, str(folder / name)])
    errors = [line for line in said.getvalue().splitlines() if "error:" in line]
    return team.allgather(code), [line for lines in team.allgather(errors) for line in lines]


def trials(name: str, count: int, scratch: Path, disk: Path | None, seed: int) -> tuple[int, int]:
    """Rerun over an earlier result. Return how many runs were refused, and how many did harm."""
    team, rng, folder = Team(world()), random.Random(f"{seed} {name}"), (disk or scratch) / "out"
    first, *reruns = team.from_root(lambda: [write_problem(scratch, n) for n in (3, 4, 2, 1)])
    shortage, refused, harmful = filled if disk else limited, 0, 0
    team.on_root(folder.mkdir)
    codes = [0]
    for _ in range(count):
        if not any(codes) and any(_run(name, first, folder, team)[0]):
            raise RuntimeError(f"{name} cannot be written even with room")
        before = team.from_root(lambda: contents(folder))
        sizes = [len(content) for content in before.values() if content]
        problem = team.broadcast(rng.choice(reruns))
        with shortage(folder, rng, sizes) if team.rank == 0 else nullcontext():
            codes, errors = _run(name, problem, folder, team)
        if any(codes):
            is_whole = team.from_root(lambda: contents(folder)) == before
            refused += 1
            harmful += not (is_whole and set(codes) == {2} and len(errors) == 1)
    team.on_root(lambda: shutil.rmtree(folder))
    return refused, harmful


def main() -> None:
    """Print a row for each kind of output."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--disk", type=Path, help="an empty file system of a few megabytes")
    arguments, team, failed = parser.parse_args(), Team(world()), False
    if arguments.disk and shutil.disk_usage(arguments.disk).total > _LARGEST_DISK:
        parser.error("--disk will be filled, so it must be a file system of at most 256 MiB")
    with tempfile.TemporaryDirectory() as own:
        scratch = team.broadcast(Path(own).resolve())
        for name in OUTPUTS:
            refused, harmful = trials(name, arguments.runs, scratch, arguments.disk, arguments.seed)
            failed |= bool(harmful) or not refused
            if team.rank == 0:
                print(f"{name:8} {refused} of {arguments.runs} ran out of room; {harmful} did harm")
    sys.exit(failed)


if __name__ == "__main__":
    main()
