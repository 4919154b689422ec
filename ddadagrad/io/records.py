"""Write JSON records and histories."""

import csv
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.io.atomic import replacing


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
