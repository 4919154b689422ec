"""A study's results: rows with speed-ups, as a table, CSV, JSON and a figure."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ddadagrad.io.atomic import replacing
from ddadagrad.scaling.runs import Record
from ddadagrad.scaling.study import Curve

SUFFIXES = (".json", ".csv", ".png")
_KEPT = ("ranks", "unknowns", "cycles", "setup_seconds", "solve_seconds", "peak_memory_bytes")
_PARTS = ("halo", "reductions", "coarse_solve", "kernels")
_DRAWN = ("seconds", "speed_up", "efficiency", "peak_memory_bytes", "cycles")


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


def rows_of(curve: Curve, records: list[Record]) -> list[Record]:
    """Return a row for each case, with its speed-up over the curve's first."""
    rows, rates = [], []
    for case, record in zip(curve.cases, records, strict=True):
        row: Record = {"size": "as given" if curve.size is None else curve.size}
        row |= {name: record[name] for name in _KEPT}
        row["seconds"] = record["setup_seconds"] + record["solve_seconds"]
        # PETSc's time is not split.
        row |= {part: record["seconds"].get(part) for part in _PARTS}
        # Rates of work serve both kinds of study, and forgive sizes that were rounded.
        rates.append((case.work or record["unknowns"]) / row["seconds"])
        row["speed_up"] = rates[-1] / rates[0]
        row["efficiency"] = row["speed_up"] * curve.cases[0].ranks / case.ranks
        row["method"] = curve.method or record.get("method", "as given")
        row["status"] = record["status"]
        rows.append(row)
    return rows


def _label(row: Record) -> str:
    return f"{row['method']}, size {row['size']}"


def _drawing(series: list[list[Record]]) -> Any:
    """Draw each curve's time, speed-up, efficiency, memory and cycles, and our last one's split."""
    drawing, (*panels, split) = figure(3, 2)
    for axes, column in zip(panels, _DRAWN, strict=True):
        for rows in series:
            ranks, values = [row["ranks"] for row in rows], [row[column] for row in rows]
            axes.plot(ranks, values, "o-", label=_label(rows[0]))
        axes.set_xscale("log", base=2)
        axes.set(xlabel="ranks", ylabel=column.replace("_", " "), ylim=(0, None))
    panels[0].legend()
    rows = [rows for rows in series if rows[0]["kernels"] is not None][-1]
    bottoms = [0.0] * len(rows)
    for part in ("setup_seconds", *_PARTS):
        heights = [row[part] for row in rows]
        ticks = [str(row["ranks"]) for row in rows]
        split.bar(ticks, heights, bottom=bottoms, label=part.split("_")[0])
        bottoms = [a + b for a, b in zip(bottoms, heights, strict=True)]
    split.set(xlabel="ranks", ylabel="seconds", title=_label(rows[0]))
    split.legend(fontsize=8)
    return drawing


def write(series: list[list[Record]], stem: Path) -> None:
    """Write the curves' rows to the files with each of SUFFIXES."""
    rows = [row for rows in series for row in rows]
    with replacing(stem.with_suffix(".json")) as draft:
        draft.write_text(json.dumps(rows))
    with replacing(stem.with_suffix(".csv")) as draft, draft.open("w", newline="") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    with replacing(stem.with_suffix(".png")) as draft:
        _drawing(series).savefig(draft)


def _cell(value: object) -> object:
    if value is None:
        return "–"
    return f"{value:.3g}" if isinstance(value, float) else value


def summary(series: list[list[Record]]) -> str:
    """Return the curves' rows as one table."""
    cells = [[_cell(value) for value in row.values()] for rows in series for row in rows]
    return table(list(series[0][0]), cells)
