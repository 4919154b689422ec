"""Damage sample files and formulas at random, under caps on time and memory.

Anything but an answer or an InputError is a finding, and its input is kept in the folder.
"""

import argparse
import itertools
import random
import re
import resource
import signal
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import studies  # noqa: F401

import meshio
import numpy as np
from meshing import session

from ddadagrad import InputError
from ddadagrad.io.formula import parse
from ddadagrad.io.matrix_file import read_array
from ddadagrad.io.meshes.reader import read_mesh
from ddadagrad.mesh.prepare import prepared

BY_GMSH = ("msh", "inp", "bdf", "med", "su2", "vtk", "mesh", "cgns", "stl", "off", "obj")
BY_MESHIO = (
    "vtu",
    "xdmf",
    "ply",
    "dat",
    "avs",
    "mdpa",
    "post",
    "vol",
    "xml",
    "meshb",
    "b8.ugrid",
    "hmf",
    "h5m",
)
_WORDS = (
    b"-1",
    b"0",
    b"99999999999",
    b"1e999",
    b"nan",
    b"1.5",
    b"",
    b",",
    b"\n",
    b"*",
    b"(",
    b"\0",
    b"9" * 30,
)
_FORMULAS = ("x < y <= 2 and not z == 1", "max(1, sin(x)^2, -y) if x != 0 else hypot(x, y) % 3")
_MATRICES = (
    "%%MatrixMarket matrix coordinate real symmetric\n% c\n2 2 3\n1 1 4.0D+00\n2 1 -1\n2 2 3\n",
    "%%MatrixMarket matrix array real symmetric\n2 2\n4\n-1\n3\n",
)


class TooSlowError(BaseException):
    """Passes through every handler of the code under test."""


def samples(folder: Path) -> list[Path]:
    """Write a small mesh in each format."""
    import gmsh

    paths = [folder / f"sample.{suffix}" for suffix in BY_GMSH + BY_MESHIO]
    with session():
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [4], 4, "left")
        gmsh.model.addPhysicalGroup(2, [1], 1, "body")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        gmsh.model.mesh.generate(2)
        for path in paths[: len(BY_GMSH)]:
            gmsh.write(str(path))
        for version, binary in (2.2, 0), (2.2, 1), (4.0, 0), (4.1, 1):
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(extra := folder / f"sample-{version}-{binary}.msh"))
            paths.append(extra)
    mesh = read_mesh(paths[0])
    for path in paths[len(BY_GMSH) :][: len(BY_MESHIO)]:
        meshio.Mesh(mesh.points, [("triangle", mesh.cells["triangle"].astype(np.int32))]).write(
            path
        )
    return paths


def damaged(content: bytes, draw: random.Random) -> bytes:
    """Cut, repeat, drop or overwrite a few stretches."""
    for _ in range(draw.randint(1, 3)):
        start = draw.randrange(len(content) + 1)
        end = start + draw.choice([1, 1, 4, 30, 300])
        word = re.compile(rb"[\w.+-]*").match(content, start)
        content = draw.choice(
            [
                content[:start],
                content[:start] + content[end:],
                content[:end] + content[start:],
                content[:start] + draw.randbytes(1) + content[start + 1 :],
                *[content[:start] + draw.choice(_WORDS) + content[word.end() :]] * 3,
            ]
        )
    return content


def use(path: Path) -> object:
    """Do with a file what a solve would."""
    if path.suffix == ".formula":
        field = parse(path.read_text(errors="replace"))
        return field(*np.ones((3, 2))) if callable(field) else field
    if path.suffix == ".mtx":
        return read_array(path, "matrix")
    raw = read_mesh(path)
    return prepared(raw, raw.groups)


def finding(task: Callable[[], object], seconds: int = 5) -> str | None:
    """Describe what went wrong, if anything did."""

    def give_up(*_: object) -> None:
        raise TooSlowError

    before = signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        with warnings.catch_warnings(action="ignore"):
            task()
    except InputError:
        pass
    except (Exception, TooSlowError) as error:
        return repr(error)
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)
    return None


def main() -> None:
    """Print each new kind of finding, and a count."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="more samples")
    parser.add_argument("--only", nargs="*", help="extensions, without the dot")
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--folder", type=Path, default=Path("results/fuzz"))
    arguments = parser.parse_args()
    (folder := arguments.folder).mkdir(parents=True, exist_ok=True)
    seeds = [
        ("".join(path.suffixes[-2 if path.suffix == ".ugrid" else -1 :]), path.read_bytes())
        for path in samples(folder) + arguments.files
    ]
    seeds += [(".formula", text.encode()) for text in _FORMULAS] + [
        (".mtx", text.encode()) for text in _MATRICES
    ]
    seeds = [seed for seed in seeds if seed[0][1:] in (arguments.only or [seed[0][1:]])]
    use(folder / "sample.msh")  # compiles the kernels
    resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, resource.RLIM_INFINITY))
    deadline, found = time.monotonic() + arguments.seconds, set()
    for trial in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count()):
        suffix, content = seeds[trial % len(seeds)]
        (path := folder / f"trial{suffix}").write_bytes(damaged(content, random.Random(trial)))
        if (fault := finding(lambda path=path: use(path))) and (suffix, fault[:30]) not in found:
            found.add((suffix, fault[:30]))
            print(path.rename(folder / f"finding-{trial}{suffix}"), fault[:200], flush=True)
    print(f"{len(found)} kind(s) of finding in {trial + 1:,} trials")


if __name__ == "__main__":
    main()
