"""Pictures of runs: solution, contact set, partition and convergence; or training curves."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.io.atomic import replacing
from ddadagrad.io.raster import painted
from ddadagrad.mesh.prepare import facets_of
from ddadagrad.mesh.slabs import SlabReader

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
_MOST_DOTS = 1500
_CONTACT = "#e8112d"
# Fixed, since a layout engine draws everything twice.
_MARGINS = {"left": 0.05, "right": 0.99, "bottom": 0.1, "top": 0.86, "wspace": 0.3}


class _Gathered(NamedTuple):
    dimension: int
    points: Array
    cells: dict[str, Array]
    values: dict[str, Array]


def write_plot(history: Mapping[str, Array], title: str, path: Path, whole: SlabReader) -> None:
    """Draw the solution, deformed at true scale if it is a body, the parts and any history."""
    from matplotlib.figure import Figure

    panels = 3 if history else 2
    figure = Figure(figsize=(5 * panels, 4.8))
    figure.suptitle(title, parse_math=False)
    cells = {kind: whole.joined(f"cells_{kind}") for kind in whole.kinds}
    values = {name: whole.joined(name) for name in whole.results}
    data = _Gathered(whole.own.dimension, whole.joined("points"), cells, values)
    left, middle, *right = figure.subplots(1, panels, gridspec_kw=_MARGINS)
    (_by_index if data.dimension == 1 else _on_mesh)(left, middle, data)
    if history:
        _convergence(right[0], history)
    _save(figure, path)


def _by_index(left: Any, middle: Any, data: _Gathered) -> None:
    solution, contact = data.values["solution"], np.flatnonzero(data.values["active"])
    left.plot(solution, rasterized=True)
    left.plot(contact, solution[contact], ".", color=_CONTACT, markersize=3, rasterized=True)
    left.set(title=f"Solution; in red, {len(contact):,} on a bound", xlabel="variable")
    middle.plot(data.values["subdomain"], ".", markersize=2, rasterized=True)
    middle.set(title="Subdomain", xlabel="variable")


def _on_mesh(left: Any, middle: Any, data: _Gathered) -> None:
    solution, active = data.values["solution"], data.values["active"]
    points = data.points[:, : data.dimension]
    deforms = solution.ndim > 1
    flat, triangles = _view(points + solution if deforms else points, data.cells)

    shown = np.linalg.norm(solution, axis=1) if deforms else solution
    used = shown[data.values["subdomain"] >= 0]
    colours = _paint(left, flat, triangles, shown, cmap="viridis", vmin=used.min(), vmax=used.max())
    label = "size of the displacement" if deforms else "solution"
    left.figure.colorbar(colours, label=label, fraction=0.05, shrink=0.85)
    contact = np.flatnonzero(active.reshape(len(points), -1).any(axis=1))
    dots = np.random.default_rng(0).permutation(contact)[:_MOST_DOTS]
    left.scatter(*flat[dots].T, s=3 if len(dots) > 200 else 14, color=_CONTACT, linewidths=0)
    left.set_title(f"Solution; in red, {len(contact):,} node(s) in contact")

    labels = data.values["subdomain"]
    # Steps of 7 through 20 colours keep consecutive parts, which are neighbours, distinct.
    _paint(middle, flat, triangles, (7 * labels + labels // 20) % 20, cmap="tab20", vmin=0, vmax=20)
    middle.set_title(f"{labels.max() + 1} subdomain(s)")
    if data.dimension == 3:
        left.set_axis_off()
        middle.set_axis_off()


def _view(points: Array, cells: dict[str, Array]) -> tuple[Array, Array]:
    """Return places on the page, and triangles in the order in which to paint them."""
    faces = list(cells.values())
    if points.shape[1] == 3:
        _, facets, counts = facets_of(cells)
        faces = [facets[counts == 1]]
    triangles = np.concatenate(
        [face[:, [0, k, k + 1]] for face in faces for k in range(1, face.shape[1] - 1)]
    )
    if points.shape[1] == 2:
        return points, triangles
    # Look at the broad side, from a little above and to the right.
    wide, tall, thin = points[:, np.argsort(-np.ptp(points, axis=0), kind="stable")].T
    across, away = 0.92 * wide - 0.39 * thin, 0.39 * wide + 0.92 * thin
    up, near = 0.92 * tall - 0.39 * away, 0.39 * tall + 0.92 * away
    return np.column_stack([across, up]), triangles[np.argsort(near[triangles].sum(axis=1))]


def _paint(axes: Any, flat: Array, triangles: Array, values: Array, **colouring: Any) -> Any:
    image, extent = painted(flat, triangles, values)
    axes.use_sticky_edges = False
    drawn = axes.imshow(image, origin="lower", extent=extent, interpolation="nearest", **colouring)
    axes.autoscale()
    return drawn


def _convergence(axes: Any, history: Mapping[str, Array]) -> None:
    criticality = history["criticality"]
    axes.plot(history["cycle"], criticality, marker="o" if len(criticality) < 60 else "")
    if (np.isfinite(criticality) & (criticality > 0)).any():
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter("{x:.0e}")  # typeset powers take long to load
        axes.minorticks_off()
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(title="Convergence", xlabel="cycle on the finest level", ylabel="criticality ‖d‖")
    axes.grid(alpha=0.3)


def write_curves(path: Path, history: Mapping[str, Array], title: str) -> None:
    """Draw each kind of measure of a training run against its parallel cost."""
    from matplotlib.figure import Figure

    measures = [name for name in history if name.startswith(("training_", "validation_"))]
    kinds = [*dict.fromkeys(name.partition("_")[2] for name in measures), "criticality"]
    figure = Figure(figsize=(5 * len(kinds), 4), layout="constrained")
    figure.suptitle(title)
    for axes, kind in zip(figure.subplots(1, len(kinds)), kinds, strict=True):
        for name in (name for name in history if name.endswith(kind)):
            axes.plot(history["parallel_cost"], history[name], label=name.replace("_", " "))
        axes.set(
            xlabel="parallel cost, in epochs", yscale="linear" if kind == "accuracy" else "log"
        )
        axes.grid(alpha=0.3)
        axes.legend()
    _save(figure, path)


def _save(figure: Any, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110, format=path.suffix[1:].lower())
