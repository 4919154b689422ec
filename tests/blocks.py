"""Boxes with unlike meshes, as a deck's mesh. Box "a" has the sides "a_x0", "a_x1" and so on."""

import numpy as np
from assembly import Assembly, as_toml

STEEL = {"kind": "linear-elastic", "young": 210e3, "poisson_ratio": 0.3}


def boxes(kind, shake=True, **bodies):
    """Each body is given by its lowest corner, its sizes and its numbers of cells."""
    assembly, rng = Assembly(kind, "linear-elastic"), np.random.default_rng(0)
    for name, (corner, sizes, counts) in bodies.items():
        mapping = assembly.box(np.array(corner, float), np.array(sizes, float))
        assembly.add(name, counts, mapping, {}, rng if shake else None)
    return assembly


def problem_on(assembly, folder, name="problem", **tables):
    (folder / f"{name}.inp").write_text("\n".join([*assembly.mesh_lines(), ""]))
    path = folder / f"{name}.toml"
    path.write_text(as_toml({"mesh": {"file": f"{name}.inp"}, "energy": STEEL} | tables))
    return path


def rollers(dimension):
    """Hold each axis on the plane through the origin across it."""
    return [{"where": f"{axis} == 0", "component": axis, "value": 0} for axis in "xyz"[:dimension]]
