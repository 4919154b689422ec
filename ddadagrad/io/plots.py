"""Pictures of runs: solution, contact set, partition and convergence; or training curves."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.io.atomic import replacing
from ddadagrad.io.interfaces import Interface, interfaces_of, merged
from ddadagrad.io.names import Names
from ddadagrad.io.scene import Scene, camera, outer_triangles
from ddadagrad.io.text import printable
from ddadagrad.mesh.slabs import SlabReader
from ddadagrad.mesh.surface import unit_vectors

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
Panel = Callable[[Any], None]
_CONTACT = "#e8112d"
# Each interface in 2D has a marker, and each in 3D a panel. Any further ones share the last.
_MARKERS, _MOST_VIEWS = "os^vD<>ph*", 8
# Fixed, since a layout engine draws everything twice.
_MARGINS: dict[str, Any] = {"left": 0.05, "right": 0.95, "wspace": 0.3, "hspace": 0.25}


class Picture(NamedTuple):
    """Values on a grid, with the name of a colour map."""

    title: str
    values: Array
    colours: str


class _Gathered(NamedTuple):
    dimension: int
    points: Array
    cells: dict[str, Array]
    values: dict[str, Array]


def write_plot(
    history: Mapping[str, Array],
    title: str,
    path: Path,
    whole: SlabReader,
    steps: Sequence[Mapping[str, Any]] = (),
    names: Names | None = None,
) -> None:
    """Draw the solution or a solid's stress, its contact, the parts, and the course of the run."""
    from matplotlib.figure import Figure

    cells = {kind: whole.joined(f"cells_{kind}") for kind in whole.kinds}
    values = {name: whole.joined(name) for name in whole.results}
    data = _Gathered(whole.own.dimension, whole.joined("points"), cells, values)
    solid, names = values["solution"].ndim > 1, names or Names()
    if data.dimension == 1:
        panels = _by_index(data)
    else:
        panels = _of_solid(data, names) if solid else _of_scalar(data)
    panels += [partial(_load_curves, steps, names)] * (solid and len(steps) > 1)
    panels += [partial(_convergence, history)] * bool(history)
    rows = 1 + (len(panels) > 3) + (len(panels) > 8)
    columns = -(-len(panels) // rows)
    figure = Figure(figsize=(5.4 * columns, 4.6 * rows + 0.3))
    figure.suptitle(printable(title), parse_math=False, y=1 - 0.02 / rows)
    grid = figure.add_gridspec(rows, columns, top=1 - 0.14 / rows, bottom=0.11 / rows, **_MARGINS)
    for place, panel in enumerate(panels):
        panel(figure.add_subplot(grid[place]))
    _save(figure, path)


def _by_index(data: _Gathered) -> list[Panel]:
    solution, contact = data.values["solution"], np.flatnonzero(data.values["active"])

    def values(axes: Any) -> None:
        axes.plot(solution, rasterized=True)
        axes.plot(contact, solution[contact], ".", color=_CONTACT, markersize=3, rasterized=True)
        axes.set(title=f"Solution; in red, {len(contact):,} on a bound", xlabel="variable")

    def parts(axes: Any) -> None:
        axes.plot(data.values["subdomain"], ".", markersize=2, rasterized=True)
        axes.set(title="Subdomain", xlabel="variable")

    return [values, parts]


def _field(scene: Scene, values: Array, colours: Any, limits: Array, title: str, axes: Any) -> None:
    low, high = np.nan_to_num([limits.min(), limits.max()], posinf=0, neginf=0)
    scale = scene.draw(axes, values, colours, low, high)
    axes.figure.colorbar(scale, ax=axes, fraction=0.04, shrink=0.8)
    axes.set_title(title, parse_math=False)


def _parts(scene: Scene, labels: Array, axes: Any) -> None:
    # Steps of 7 through 20 colours keep consecutive parts, which are neighbours, distinct.
    scene.draw(axes, (7 * labels + labels // 20) % 20 + 0.5, "tab20", 0, 20)
    axes.set_title(f"{labels.max() + 1} subdomain(s)")


def _eye(points: Array) -> Array | None:
    """Look at the broad side, from a little above and to the right."""
    if points.shape[1] == 2:
        return None
    extent = np.ptp(np.nan_to_num(points), axis=0)
    return camera(np.array([0.5, 0.45, 0.75]) + 0.6 * (extent < 0.2 * np.median(extent)))


def _of_scalar(data: _Gathered) -> list[Panel]:
    points, values, labels = (
        data.points[:, : data.dimension],
        data.values["solution"],
        data.values["subdomain"],
    )
    scene, active = Scene(points, *outer_triangles(data.cells), _eye(points)), data.values["active"]

    def solution(axes: Any) -> None:
        _field(
            scene,
            values,
            "viridis",
            values[labels >= 0],
            f"Solution; in red, {active.sum():,} node(s) in contact",
            axes,
        )
        touching = scene.raster.values(active.astype(float)) > 0.5
        red = touching[..., None] * np.array([0.91, 0.07, 0.18, 0.95])
        axes.imshow(red, origin="lower", extent=scene.raster.extent, interpolation="antialiased")

    return [solution, partial(_parts, scene, labels)] if labels.max() else [solution]


def _of_solid(data: _Gathered, names: Names) -> list[Panel]:
    values, used = data.values, data.values["subdomain"] >= 0
    points, moved = data.points[:, : data.dimension], np.nan_to_num(values["solution"])
    share = np.linalg.norm(moved, axis=1).max() / np.ptp(points[used], axis=0).max()
    # Magnified, a body would seem to pass through what it touches.
    touches = "gap" in values or values["active"].any()
    scale = float(f"{0.05 / share:.1g}") if 0 < share < 0.02 and not touches else 1.0
    covers, eye = outer_triangles(data.cells), _eye(points[used])
    scene = Scene(points + scale * moved, *covers, eye)
    name = "von Mises stress" if "von_mises" in values else "Size of the displacement"
    shown = values.get("von_mises", np.linalg.norm(moved, axis=1))
    title = f"{name}; deformed " + ("at true scale" if scale == 1 else f"{scale:g} times")
    stress: Panel = partial(_field, scene, shown, "turbo", shown[used], title)
    pressure = values.get("contact_pressure", np.linalg.norm(values["contact_force"], axis=1))
    name = "Contact pressure" if "contact_pressure" in values else "Nodal contact force"
    found = interfaces_of(points + moved, covers[0], pressure, values, names)
    if not found:
        panels = [stress]
    elif data.dimension == 2:
        marked = partial(_with_interfaces, stress, points + scale * moved, found)
        curves = partial(_pressure_curves, points, pressure, found, name)
        panels = [marked if len(found) > 1 else stress, curves]
    else:
        view = partial(_pressure_map, points, covers, values["contact_force"], pressure, name)
        panels = [stress, *(partial(view, each) for each in merged(found, _MOST_VIEWS))]
    return panels + [partial(_parts, scene, values["subdomain"])] * bool(values["subdomain"].max())


def _legend(axes: Any) -> None:
    """A surface's name may hold dollar signs, which are not to be typeset."""
    for text in axes.legend(fontsize="small").get_texts():
        text.set_parse_math(False)


def _with_interfaces(panel: Panel, points: Array, found: Sequence[Interface], axes: Any) -> None:
    """Draw a planar panel, and mark each interface with the number and colour of its curve."""
    panel(axes)
    for number, interface in enumerate(merged(found, len(_MARKERS))):
        places, colour = points[interface.pressed], f"C{number}"
        axes.plot(*places.T, ".", color=colour, markeredgecolor="white", markeredgewidth=0.4)
        # The tags of a stack's interfaces would hide each other if all were at the middle.
        order = np.argsort(places[:, np.ptp(places, axis=0).argmax()])
        place = places[order[len(order) * (1 + number % 3) // 4]]
        box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": colour}
        axes.annotate(str(number + 1), place, (4, 6), textcoords="offset points", bbox=box)


def _pressure_curves(
    points: Array, pressure: Array, found: Sequence[Interface], title: str, axes: Any
) -> None:
    """Show each interface's pressure against the coordinate along which it mostly runs."""
    found = merged(found, len(_MARKERS))
    directions = [np.ptp(points[each.pressed], axis=0).argmax() for each in found]
    shared = len(set(directions)) == 1
    for number, (interface, axis) in enumerate(zip(found, directions, strict=True)):
        along = points[interface.pressed, axis]
        along = along if shared else along - (along.min() + along.max()) / 2
        # Open markers of unlike shapes all show, even where a stack has one pressure throughout.
        style = {"marker": _MARKERS[number], "color": f"C{number}", "fillstyle": "none"}
        style = style if len(found) > 1 else {"marker": ".", "color": _CONTACT}
        label = f"{number + 1}: {interface.name}"
        axes.plot(along, pressure[interface.pressed], ls="", markersize=5, label=label, **style)
    xlabel = "xy"[directions[0]] if shared else "x or y, from the middle of each interface"
    axes.set(xlabel=xlabel, ylim=(0, 1.1 * pressure.max()))
    axes.set_title(title if len(found) > 1 else found[0].title(title), parse_math=False)
    axes.grid(alpha=0.3)
    if len(found) > 1:
        _legend(axes)


def _pressure_map(
    points: Array,
    covers: Sequence[Array],
    forces: Array,
    pressure: Array,
    title: str,
    interface: Interface,
    axes: Any,
) -> None:
    """Show one surface closely, from the side that presses, without the bodies that hide it."""
    from matplotlib import colormaps

    pressed, (triangles, faces) = interface.pressed, covers
    pushes = forces[pressed] * pressure[pressed, None]
    sizes, total = np.linalg.norm(pushes, axis=1), pushes.sum(axis=0)
    # All round a shaft, the forces cancel.
    way = unit_vectors(total if np.linalg.norm(total) > sizes.sum() / 4 else pushes[sizes.argmax()])
    low, high = points[pressed].min(axis=0), points[pressed].max(axis=0)
    margin, corners = 0.4 * (high - low).max(), points[triangles]
    within = ((low - margin <= corners) & (corners <= high + margin)).all(axis=2).any(axis=1)
    near = np.isin(faces, faces[within]) & interface.surface[triangles].all(axis=1)
    scene = Scene(points, triangles[near], faces[near], camera(np.array([0.25, 0.2, 0.3]) - way))
    colours, own = colormaps["turbo"].with_extremes(under="0.88"), np.zeros_like(pressure)
    own[pressed] = pressure[pressed]
    _field(scene, own, colours, np.array([1e-3, 1]) * own.max(), interface.title(title), axes)


def _load_curves(steps: Sequence[Mapping[str, Any]], names: Names, axes: Any) -> None:
    travel = [0, *(step["max_displacement"] for step in steps)]
    for key, label, style in (
        ("reactions", "reaction of {}", ".-"),
        ("obstacle_forces", "force of {}", "+:"),
        ("contact_forces", "contact of {}", "x--"),
        ("tie_forces", "tie of {}", "1-."),
    ):
        for number, name in enumerate(names.forces[key]):
            sizes = [0, *(np.linalg.norm(step[key][number]) for step in steps)]
            axes.plot(travel, sizes, style, label=label.format(name))
    axes.set(
        title="Force against displacement", xlabel="largest displacement", ylabel="total force"
    )
    axes.grid(alpha=0.3)
    if axes.lines:
        _legend(axes)


def _convergence(history: Mapping[str, Array], axes: Any) -> None:
    criticality = history["criticality"]
    axes.plot(history["cycle"], criticality, marker="o" if len(criticality) < 60 else "")
    if (np.isfinite(criticality) & (criticality > 0)).any():
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter("{x:.0e}")  # typeset powers take long to load
        axes.minorticks_off()
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(title="Convergence", xlabel="cycle on the finest level", ylabel="criticality ‖d‖")
    axes.grid(alpha=0.3)


def write_curves(
    path: Path, history: Mapping[str, Array], title: str, pictures: Sequence[Picture]
) -> None:
    """Draw some pictures, on the first one's scale, and a training run's measures against cost."""
    from matplotlib.figure import Figure

    measures = [name for name in history if name.startswith(("training_", "validation_"))]
    kinds = [*dict.fromkeys(name.partition("_")[2] for name in measures)]
    figure = Figure(figsize=(4.2 * (count := len(pictures) + len(kinds)), 4), layout="constrained")
    figure.suptitle(title)
    panels = iter(figure.subplots(1, count))
    for (name, values, colours), axes in zip(pictures, panels, strict=False):
        low, high = np.nanmin(pictures[0].values), np.nanmax(pictures[0].values)
        axes.imshow(values, colours, vmin=low, vmax=high, interpolation="nearest")
        axes.set(title=name, xticks=[], yticks=[])
    for kind, axes in zip(kinds, panels, strict=True):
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
