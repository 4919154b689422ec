"""Write results and histories."""

import csv
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.fem.gather import NodalData
from ddadagrad.io.atomic import replacing
from ddadagrad.io.mesh_file import import_meshio

RESULT_SUFFIXES = (".vtu", ".xdmf", ".npz")
_NPZ_VERSION = 1


def write_result(path: Path, data: NodalData) -> None:
    """Write the mesh and its nodal values, in the format that the extension names."""
    suffix = path.suffix.lower()
    with replacing(path) as draft:
        if suffix == ".npz":
            arrays: dict[str, Any] = {f"cells_{kind}": cells for kind, cells in data.cells.items()}
            arrays |= {"points": data.points[:, : data.dimension], **data.values}
            with draft.open("wb") as handle:
                np.savez(handle, format_version=_NPZ_VERSION, **arrays)
            return
        # ParaView takes only arrays of three components for vectors.
        values = {
            name: value if value.ndim == 1 else np.pad(value, ((0, 0), (0, 3 - value.shape[1])))
            for name, value in data.values.items()
        }
        mesh = import_meshio().Mesh(data.points, list(data.cells.items()), point_data=values)
        mesh.write(draft, file_format=suffix[1:], compression=None)


def as_json(record: Any) -> str:
    """Return strict JSON, in which a number that is not finite is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple | np.ndarray):
            return [plain(each) for each in value]
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(record))


def write_history(path: Path, history: Mapping[str, Array]) -> None:
    """Write one row a cycle as CSV, or the columns as JSON if the name ends in .json."""
    with replacing(path) as draft, draft.open("w", newline="") as handle:
        if path.suffix.lower() == ".json":
            print(as_json(history), file=handle)
        else:
            rows = zip(*(column.tolist() for column in history.values()), strict=True)
            csv.writer(handle, lineterminator="\n").writerows([list(history), *rows])
