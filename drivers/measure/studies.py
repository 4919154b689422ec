"""What the long drivers share: results kept one file a run, Markdown tables, and figures."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")


def remembered(folder: Path, key: dict[str, Any], compute: Callable[[], dict]) -> dict:
    """Return a run's record from its file, or compute and keep it. This is how studies resume."""
    name = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:16]
    path = folder / "runs" / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps({"key": key, **compute()}))
        draft.replace(path)
    return json.loads(path.read_text())


def table(head: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [head, ["---"] * len(head), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def figure(columns: int, rows: int = 1) -> tuple[Any, Any]:
    """Return a figure and its axes, in a flat array."""
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(4.8 * columns, 3.5 * rows), layout="constrained", dpi=80)
    panels = drawing.subplots(rows, columns, squeeze=False).ravel()
    for axes in panels:
        axes.grid(alpha=0.3)
    return drawing, panels


def size_for_ranks(name: str, size: int, ranks: int, dimension: int) -> int:
    """Grow `refine` or `cells` with the ranks. A square keeps a base mesh of 8 to 15 cells."""
    if name == "refine":
        return size + round((ranks.bit_length() - 1) / dimension)
    unit = 2 ** max(int(size * ranks**0.5).bit_length() - 4, 0)
    return round(size * ranks**0.5 / unit) * unit if ranks > 1 else size
