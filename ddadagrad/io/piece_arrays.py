"""A mesh's levels as plain named arrays, which is how a file of pieces holds them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.mesh.curves import KeyedRows, middle_keys_of
from ddadagrad.mesh.distribute import MeshLevel
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.sparse.transfer import Transfer

_TRANSFER = ("starts", "parents", "shares")


def level_facts(level: MeshLevel) -> dict[str, Any]:
    """Return what is equal in all pieces of a level, in a form that fits in JSON."""
    mesh = level.shape
    assert isinstance(mesh, Mesh)
    return {
        "kinds": list(mesh.cells),
        "groups": {name: list(group) for name, group in mesh.groups.items()},
        "affine": bool(mesh.affine),
        "height": mesh.height,
        "spacing": mesh.spacing,
        "fold": mesh.fold,
    }


def table_arrays(name: str, table: KeyedRows | None, mesh: Mesh) -> dict[str, Array]:
    """Return those rows of a table of middle nodes that belong to a mesh's cells."""
    if table is None:
        return {}
    kept = np.isin(table.keys, middle_keys_of(mesh.keys, mesh.cells))
    return {f"{name}_keys": table.keys[kept], f"{name}_rows": table.rows[kept]}


def table_from(name: str, arrays: Mapping[str, Array]) -> KeyedRows | None:
    """Take back what `table_arrays` returned."""
    if f"{name}_keys" not in arrays:
        return None
    return KeyedRows(arrays[f"{name}_keys"], arrays[f"{name}_rows"])


def level_arrays(level: MeshLevel, depth: int) -> dict[str, Array]:
    """Return a level's arrays. Groups go by their places, since their names can be anything."""
    mesh = level.shape
    assert isinstance(mesh, Mesh)
    arrays = {
        "keys": mesh.keys,
        "axes": mesh.axes,
        "labels": level.labels,
        "numbers": level.numbers,
    }
    arrays |= {f"cells_{kind}": cells for kind, cells in mesh.cells.items()}
    for number, group in enumerate(mesh.groups.values()):
        arrays |= {f"group{number}_{kind}": members for kind, members in group.items()}
    if level.transfer:
        arrays |= dict(zip(_TRANSFER, level.transfer.all_rows(), strict=True))
    arrays |= table_arrays("offsets", mesh.offsets, mesh)
    return {f"{depth}_{name}": array for name, array in arrays.items() if array is not None}


def level_from(
    stored: Mapping[str, Array], depth: int, facts: Mapping[str, Any], *, whole: bool
) -> MeshLevel:
    """Take back a level from its arrays and its facts."""
    prefix = f"{depth}_"
    arrays = {n.removeprefix(prefix): a for n, a in stored.items() if n.startswith(prefix)}
    groups = {
        name: {kind: arrays[f"group{number}_{kind}"] for kind in kinds}
        for number, (name, kinds) in enumerate(facts["groups"].items())
    }
    cells = {kind: arrays[f"cells_{kind}"] for kind in facts["kinds"]}
    shape = facts["affine"], facts["height"], facts["spacing"], table_from("offsets", arrays)
    mesh = Mesh(arrays["axes"].T, arrays["keys"], cells, groups, *shape, facts.get("fold", ""))
    level = MeshLevel(mesh.keys, mesh, None, arrays.get("labels"), whole, arrays.get("numbers"))
    if "starts" not in arrays:
        return level
    return replace(level, transfer=Transfer.of_rows(*(arrays[name] for name in _TRANSFER)))
