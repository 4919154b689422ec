"""JSON records and histories."""

import csv
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.atomic import replacing
from ddadagrad.io.text import decoded, read_bytes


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


def read_history(path: Path) -> dict[str, Array]:
    """Read back either form."""
    text = decoded(read_bytes(path, "history"))
    try:
        rows = list(csv.reader(text.split()))
        columns = (
            json.loads(text) if "{" in text else {c[0]: c[1:] for c in zip(*rows, strict=True)}
        )
        return {name: np.array(columns[name], dtype=float) for name in ("cycle", "criticality")}
    except (ValueError, KeyError, csv.Error):
        raise InputError(f"{path} is not a history with a cycle and a criticality") from None
