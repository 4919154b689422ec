"""Tell whether a problem's mesh is still the one that some pieces were cut from."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.fem.problem import Problem
from ddadagrad.io.checksums import file_digest
from ddadagrad.io.text import note_file
from ddadagrad.mesh.raw import RawMesh


def _stamp(path: Path) -> list[int]:
    """Any write to a file changes these, so while they stay, it need not be read."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _generated_digest(raw: RawMesh) -> str:
    digest = hashlib.sha256()
    # Coordinates are rounded, since another machine may compute their last bits differently.
    for array in raw.points.astype(np.float32), *(c.astype(np.int64) for c in raw.cells.values()):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def identity(problem: Problem, files: Iterable[Path]) -> dict[str, Any]:
    """Describe a mesh by the files that were read for it. A gallery problem has none."""
    if "mesh" not in problem.files:
        return {"generated": _generated_digest(problem.mesh())}
    main = problem.files["mesh"].resolve()
    names = {"" if p == main else os.path.relpath(p, main.parent): p for p in files}
    described = {name: {"stamp": _stamp(p), "sha256": file_digest(p)} for name, p in names.items()}
    return {"files": described, "tags": problem.tags, "name": problem.mesh_name}


def difference(problem: Problem, stored: dict[str, Any]) -> str | None:
    """Say how the problem's mesh differs from a stored identity, if it does.

    A file that is not there is no difference, so pieces can be moved without their mesh.
    """
    if "mesh" not in problem.files or "files" not in stored:
        same = "mesh" not in problem.files and stored == identity(problem, ())
        return None if same else f"they were cut from another mesh than that of {problem.name}"
    if stored["tags"] != problem.tags:
        return "they were cut with other [mesh] tags"
    if stored.get("name") != problem.mesh_name:
        return "they were cut with another [mesh] name"
    main = problem.files["mesh"]
    for name, was in stored["files"].items():
        path = main.resolve().parent / name if name else main
        note_file(path)  # it is an input, even where its stamp spares us the reading
        if path.is_file() and _stamp(path) != was["stamp"] and file_digest(path) != was["sha256"]:
            return f"{path} is not the file that they were cut from"
    return None
