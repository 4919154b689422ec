"""Reproducible Gmsh sessions, meshes of a wanted size, and the files that pose a part."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gmsh
from scipy import optimize

_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,
    "Mesh.RandomSeed": 1,
    "Mesh.MshFileVersion": 4.1,
    "Mesh.MeshSizeFromPoints": 0,
}


@contextmanager
def session() -> Iterator[None]:
    """Start Gmsh afresh, so that no mesh depends on the one before or on the user's settings."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for name, value in _OPTIONS.items():
            gmsh.option.setNumber(name, value)
        yield
    finally:
        gmsh.finalize()


def generate(size: float) -> int:
    """Mesh the present model with edges up to `size`, and count the nodes."""
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(gmsh.model.getDimension())
    return len(gmsh.model.mesh.getNodes()[0])


def fit(build: Callable[[float], int], guess: Callable[[float], float], nodes: float) -> float:
    """Call `build(size)` until it gives about `nodes`, and return that size.

    `guess(size)` predicts the count, and is scaled by how wrong it last was.
    """
    wanted = nodes
    for _ in range(4):
        size = optimize.bisect(lambda h, n: guess(h) - n, 1e-4, 1e4, (wanted,))
        size = float(f"{size:.3g}")
        gmsh.clear()
        count = build(size)
        if abs(count / nodes - 1) < 0.08:
            break
        wanted *= nodes / count
    return size


def write(folder: Path, name: str, description: str, tables: dict[str, Any]) -> Path:
    """Save the present mesh and its problem file. A list of tables is an array of tables."""
    path = Path(folder) / f"{name}.toml"
    path.parent.mkdir(parents=True, exist_ok=True)
    dimension = gmsh.model.getDimension()
    body = [tag for _, tag in gmsh.model.getEntities(dimension)]
    gmsh.model.addPhysicalGroup(dimension, body, name="body")
    gmsh.write(str(path.with_suffix(".msh")))
    lines = [f"# {description}"]
    mesh = {"file": f"{name}.msh"} | tables.get("mesh", {})
    for title, given in ({"mesh": None} | tables | {"mesh": mesh}).items():
        for table in given if isinstance(given, list) else [given]:
            lines.append(f"[[{title}]]" if isinstance(given, list) else f"[{title}]")
            lines += [f"{key} = {json.dumps(value)}" for key, value in table.items()] + [""]
    path.write_text("\n".join(lines), encoding="utf-8")
    return path
