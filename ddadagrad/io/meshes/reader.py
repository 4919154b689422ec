"""Read a mesh and its named groups through meshio."""

import io
import os
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.errors import InputError
from ddadagrad.io.meshes import gmsh
from ddadagrad.io.meshes.contents import Contents
from ddadagrad.io.text import decoded, read_bytes
from ddadagrad.mesh.prepare import RawMesh

_TAG_ARRAYS = ("gmsh:physical", "medit:ref")


def import_meshio() -> Any:
    """Import meshio, which is slow to load, with HDF5's locks off: network disks lack them."""
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    import meshio

    return meshio


def read_mesh(path: Path) -> RawMesh:
    """Return first-order cells, and groups by name and by tag number."""
    content, chatter = read_bytes(path, "mesh"), io.StringIO()
    if not content.strip():
        raise InputError(f"the mesh {path} is empty")
    try:
        if gmsh.is_gmsh(content):
            return gmsh.read(content).raw_mesh()
        with redirect_stdout(chatter), redirect_stderr(chatter):
            mesh = _through_meshio(path, content)
        return _converted(mesh).raw_mesh()
    except InputError as error:
        raise InputError(f"cannot read the mesh {path}: {error}") from None
    # meshio prints its reason and exits, or fails in whatever way the damage leads to.
    except (Exception, SystemExit) as error:
        told = chatter.getvalue().partition("Error:")[0] if isinstance(error, SystemExit) else error
        reason = " ".join(str(told).split()) or "its content does not fit its extension"
        raise InputError(f"cannot read the mesh {path}: {reason}") from None


def _through_meshio(path: Path, content: bytes) -> Any:
    meshio = import_meshio()
    if path.suffix.lower() != ".inp" or b"*INCLUDE" in content.upper():
        return meshio.read(path)
    with tempfile.TemporaryDirectory() as folder:
        tidy = Path(folder, path.name)
        lines = (line.strip() for line in decoded(content).split("\n"))
        tidy.write_text("".join(f"{line}\n" for line in lines if line))
        return meshio.read(tidy, "abaqus")


def _converted(mesh: Any) -> Contents:
    contents = Contents(mesh.points)
    blocks = [(block.type, np.asarray(block.data, dtype=int)) for block in mesh.cells]
    for block in blocks:
        contents.add_cells(*block)
    numbers: Any = next((mesh.cell_data[n] for n in _TAG_ARRAYS if n in mesh.cell_data), [])
    for (cell_type, cells), marks in zip(blocks, numbers, strict=False):
        for mark in (int(mark) for mark in np.unique(marks) if mark > 0):
            contents.tag_cells(mark, cell_type, cells[np.ravel(marks) == mark])
    for name, chosen in mesh.cell_sets.items():
        for (cell_type, cells), rows in zip(blocks, chosen, strict=False):
            if name not in mesh.point_sets and rows is not None and len(rows):
                contents.name_cells(name, cell_type, cells[np.asarray(rows, dtype=int)])
    for name, nodes in mesh.point_sets.items():
        contents.name_nodes(name, np.asarray(nodes, dtype=int))
    return contents
