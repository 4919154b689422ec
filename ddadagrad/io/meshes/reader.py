"""Read a mesh and its named groups through meshio."""

import io
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes import gmsh
from ddadagrad.io.text import decoded, read_bytes
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.prepare import RawMesh

_TAG_ARRAYS = ("gmsh:physical", "medit:ref")
Parts = dict[str, list[Array]]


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
        with redirect_stdout(chatter), redirect_stderr(chatter):
            mesh, entities = _through_meshio(path, content)
        return _converted(mesh, entities)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # meshio prints its reason and exits, or fails in whatever way the damage leads to.
    except (Exception, SystemExit) as error:
        told = chatter.getvalue().partition("Error:")[0] if isinstance(error, SystemExit) else error
        reason = " ".join(str(told).split()) or "its content does not fit its extension"
        raise InputError(f"cannot read the mesh {path}: {reason}") from None


def _through_meshio(path: Path, content: bytes) -> tuple[Any, gmsh.Entities | None]:
    meshio, suffix = import_meshio(), path.suffix.lower()
    is_gmsh = suffix == ".msh" and b"$MeshFormat" in content[:4096].replace(b"\0", b"")
    if not is_gmsh and (suffix != ".inp" or b"*INCLUDE" in content.upper()):
        return meshio.read(path), None
    if not gmsh.is_binary(content):
        content = decoded(content).strip().encode() + b"\n"
        if b" \n" in content or b"\n\n" in content or b"\t\n" in content:
            content = b"".join(
                line.strip() + b"\n" for line in content.split(b"\n") if line.strip()
            )
    content, entities = gmsh.split_entities(content)
    with tempfile.TemporaryDirectory() as folder:
        tidy = Path(folder, path.name)
        tidy.write_bytes(content)
        return meshio.read(tidy, "gmsh" if is_gmsh else "abaqus"), entities


def _converted(mesh: Any, entities: gmsh.Entities | None) -> RawMesh:
    blocks = [_corners(block.type, block.data) for block in mesh.cells]
    higher = sorted({block.type for block in mesh.cells} - KINDS.keys())
    notices = [f"using only the corner nodes of the {', '.join(higher)} cells"] if higher else []
    cells: Parts = defaultdict(list)
    for kind, block in blocks:
        cells[kind].append(block)

    groups: dict[str, Parts] = defaultdict(lambda: defaultdict(list))
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,)
    }
    tagged = list(_tagged(mesh, blocks, entities))
    for tag, kind, members in tagged:
        if (KINDS[kind].dimension, tag) in names:
            groups[names[KINDS[kind].dimension, tag]][kind].append(members)
    if not tagged:
        for name, chosen in mesh.cell_sets.items():
            for (kind, block), rows in zip(blocks, chosen, strict=False):
                if not name.startswith("gmsh:") and rows is not None and len(rows):
                    groups[name][kind].append(block[np.asarray(rows, dtype=int)])
    for name, nodes in mesh.point_sets.items():
        groups[name] = {"nodes": [np.asarray(nodes, dtype=int)]}
    # Gmsh numbers the groups of each dimension apart. A bare number means the facets' first.
    facet = max((KINDS[kind].dimension for kind in cells), default=0) - 1
    meant: dict[int, int] = {}
    given_names = set(groups)
    for tag, kind, members in sorted(tagged, key=lambda t: (KINDS[t[1]].dimension != facet, t[0])):
        dimension = KINDS[kind].dimension
        if meant.setdefault(tag, dimension) == dimension and str(tag) not in given_names:
            groups[str(tag)][kind].append(members)
    points = np.asarray(mesh.points, dtype=float)
    return RawMesh(points, _joined(cells), {n: _joined(g) for n, g in groups.items()}, notices)


def _joined(parts: Parts) -> dict[str, Array]:
    return {kind: np.concatenate(blocks) for kind, blocks in parts.items()}


def _corners(cell_type: str, cells: Array) -> tuple[str, Array]:
    kind = cell_type.rstrip("0123456789")
    if kind not in KINDS:
        raise InputError(
            f"{cell_type} cells are not supported; use triangles, quadrilaterals, tetrahedra "
            "or hexahedra"
        )
    count = len(KINDS[kind].corners)
    return kind, np.asarray(cells, dtype=int)[:, :count] if len(cells) else np.empty(
        (0, count), int
    )


def _tagged(
    mesh: Any, blocks: list[tuple[str, Array]], entities: gmsh.Entities | None
) -> Iterator[tuple[int, str, Array]]:
    """Yield each physical tag with a kind of cell and some cells that carry it."""
    arrays = _TAG_ARRAYS if entities is None else ("gmsh:geometrical",)
    numbers: Any = next((mesh.cell_data[name] for name in arrays if name in mesh.cell_data), [])
    for (kind, block), marks in zip(blocks, numbers, strict=False):
        for mark in map(int, np.unique(marks)):
            tags = [mark] if entities is None else entities.get((KINDS[kind].dimension, mark), [])
            yield from ((tag, kind, block[np.ravel(marks) == mark]) for tag in tags if tag > 0)
