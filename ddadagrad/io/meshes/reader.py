"""Choose a mesh file's reader, and turn whatever goes wrong into one clear refusal."""

import errno
import importlib
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ddadagrad.errors import InputError
from ddadagrad.io.meshes import gmsh
from ddadagrad.io.meshes.contents import Contents
from ddadagrad.io.text import read_bytes
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.raw import RawMesh
from ddadagrad.parallel.memory import host_memory

# Modules here, each with a function `read(content, path)`, and their extensions.
_READERS = {
    "cgns": ".cgns",
    "deck": ".inp",
    "exodus": ".e .exo .ex2 .exii .g .gen",
    "med": ".med .rmed",
    "medit": ".mesh",
    "nastran": ".bdf .nas .fem",
    "polygons": ".off .obj",
    "su2": ".su2",
    "xdmf": ".xdmf .xmf",
}
# What the loader of libraries, HDF5, LLVM and the system say in place of a MemoryError.
_SIGNS_OF_NO_MEMORY = (
    "failed to map segment",
    "memory allocation failed",
    "bad_alloc",
    "cannot allocate memory",
)


def _contents(content: bytes, path: Path, mesh_name: str | None) -> Contents:
    if mesh_name:
        if path.suffix.lower() not in _READERS["med"].split():
            raise InputError(f"the name {mesh_name!r} can choose a mesh only in a MED file")
        return importlib.import_module("ddadagrad.io.meshes.med").read(content, path, mesh_name)
    if gmsh.is_gmsh(content):
        return gmsh.read(content)
    suffix, head = path.suffix.lower(), content[:4096].lstrip().upper()
    name = next((name for name, known in _READERS.items() if suffix in known.split()), "others")
    if suffix == ".msh" and head.startswith(b"*"):  # as CalculiX's preprocessor names a deck
        name = "deck"
    if suffix == ".dat" and b"\nGRID" in content[:100_000]:
        name = "nastran"
    return importlib.import_module(f"ddadagrad.io.meshes.{name}").read(content, path)


def _check_last_cell(mesh: RawMesh) -> None:
    """A file that is cut within its last number may parse, with a cell that lies over others."""
    for kind, cells in mesh.cells.items():
        dimension, corners = KINDS[kind].dimension, KINDS[kind].corners
        if dimension < 2 or len(cells) < 2 or dimension > mesh.points.shape[1]:
            continue
        places = mesh.points[cells][..., :dimension]
        centre = places[-1].mean(axis=0)
        near = places[:-1][
            ((places[:-1].min(axis=1) < centre) & (centre < places[:-1].max(axis=1))).all(axis=1)
        ]
        spans = (
            near[:, [corners.index(tuple(axis)) for axis in np.eye(dimension, dtype=int).tolist()]]
            - near[:, :1]
        )
        local = ((centre - near[:, :1]) @ np.linalg.pinv(spans))[:, 0]
        reach = local.sum(axis=1) if KINDS[kind].simplex else local.max(axis=1)
        over = (
            (local.min(axis=1) > -1e-9)
            & (reach < 1 + 1e-9)
            & (abs(near.mean(axis=1) - centre).sum(axis=1) > 0)
        )
        flat = np.ptp(mesh.points[:, dimension:], axis=0).sum() == 0
        if flat and over.any() and dimension == max(KINDS[k].dimension for k in mesh.cells):
            raise InputError(
                "it ends within a line, and its last cell lies over another: it is cut short"
            )


def _reason(error: BaseException) -> str:
    """Say why reading failed. An unforeseen error may be the file's fault, or the reader's."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, ModuleNotFoundError):
        return f"its format needs the package {error.name}; install that, or save it as .msh"
    if isinstance(error, SystemExit):
        return "meshio cannot parse it; export it again, if possible as Gmsh's .msh"
    words = " ".join(str(error).split())[:200]
    if (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or any(sign in words.lower() for sign in _SIGNS_OF_NO_MEMORY)
    ):
        return _out_of_memory(words)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"the reader stopped at {type(error).__name__}: {words} ({Path(place.filename).name}, line "
        f"{place.lineno}). If other programs open the file, this is a bug in ddadagrad; if not, "
        "export it again"
    )


def _out_of_memory(detail: str = "") -> str:
    return (
        f"the memory ran out{detail and f' ({detail})'}, with {host_memory() / 2**30:.3g} GiB to "
        "use. Raise the limit of the job or of 'ulimit -v', or use a larger host"
    )


@contextmanager
def refusing_clearly(what: str) -> Iterator[None]:
    """Turn whatever goes wrong while a file is read into one refusal."""
    try:
        with np.errstate(all="ignore"):
            yield
    # Damage makes libraries fail in any way, and meshio exits.
    except (Exception, SystemExit) as error:
        traceback.clear_frames(error.__traceback__)  # frees the reader's arrays
        cause = None if isinstance(error, InputError) else error
        raise InputError(f"cannot read {what}: {_reason(error)}") from cause


def read_mesh(path: Path, tags: str | None = None, name: str | None = None) -> RawMesh:
    """Return the cells, and groups by name and by number.

    `tags` names the array of numbers, and `name` the mesh in a file that holds several.
    """
    try:
        content = read_bytes(path, "mesh")
    except MemoryError:
        raise InputError(f"cannot read the mesh {path}: {_out_of_memory()}") from None
    if not content or content.isspace():
        raise InputError(f"the mesh {path} is empty")
    with refusing_clearly(f"the mesh {path}"):
        mesh = _contents(content, path, name).raw_mesh(tags)
        if content[-1:].isdigit():
            _check_last_cell(mesh)
    return mesh
