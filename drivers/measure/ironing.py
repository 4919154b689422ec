"""Press a neo-Hookean block on to a slab with an unlike mesh, and slide it by ten facets.

Without friction, the normal force must stay steady and the tangential one near zero. With --search,
it prints instead the processor time that pairing two surfaces takes, at two sizes.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from studies import table

import meshio
import numpy as np
from assembly import Assembly
from contact_judge import Deformed

import ddadagrad

_RUBBER = {"young": 1000.0, "poisson_ratio": 0.3}
_FACET, _FACETS_SLID, _DEPTH = 0.25, 10, 0.05


class Stroke(NamedTuple):
    """The end of one load step. `share` is the penetration over what the mesh explains."""

    facets_slid: float
    normal: float
    tangential: float
    cycles: int
    penetration: float
    share: float


def ironing(kind: str = "hexahedron", steps: int = 16, across: int = 6) -> Assembly:
    """Return a slab that is `across` facets wide, and a block. One more step presses that down.

    The block stays three facets from the slab's ends, where the slab would be softer.
    """
    a, width = Assembly(kind, "neo-hookean", steps=steps + 1), across * _FACET
    a.add("slab", [20, 2, across], a.box([0, 0, 0], [20 * _FACET, 0.4, width]), _RUBBER)
    block = a.box([3 * _FACET, 0.4, 0.19 * width], [0.93, 0.5, 0.62 * width])
    a.add("block", [5, 2, across - 1], block, _RUBBER)
    slide = f"{_FACETS_SLID * _FACET} * max(0, {steps + 1} * t - 1) / {steps}"
    a.hold("slab_y0", x=0, y=0, z=0)
    a.hold("block_y1", x=slide, y=f"{-_DEPTH} * min(1, {steps + 1} * t)", z=0)
    a.contacts.append((["block_y0"], ["slab_y1"]))
    return a


def strokes_of(a: Assembly, result: ddadagrad.Solution, folder: Path) -> Iterator[Stroke]:
    """Judge each step of a run on one rank."""
    result.save(folder / "steps.pvd")
    for number, step in enumerate(result.steps):
        moves = meshio.read(folder / f"steps_{number + 1:04}.vtu").point_data["solution"]
        deformed, force = Deformed(a.points, {a.kind: a.cells}, moves), step.contact_forces[0]
        yield Stroke(
            moves[a.nodes("block_y1")[0], 0] / _FACET,
            force[1],
            np.hypot(force[0], force[2]),
            step.cycles,
            deformed.skin.depths[0].max(initial=0),
            deformed.penetration().share,
        )


def _report_ironing(arguments: argparse.Namespace, folder: Path) -> None:
    a = ironing(arguments.kind, arguments.steps)
    a.contacts = [pair[::-1] if arguments.swap else pair for pair in a.contacts]
    options = {"max_time": arguments.max_time} if arguments.max_time else {}
    result = ddadagrad.solve(a.write(folder, "ironing"), **options)
    strokes = [*strokes_of(a, result, folder)] if result.converged else sys.exit(result.message)
    head = "facets slid, normal force, tangential force, cycles, penetration, share of the allowed"
    print(table(head.split(", "), [[f"{value:.4g}" for value in row] for row in strokes]))
    _, normal, tangential, *_ = np.transpose(strokes)
    print(f"The normal force stays within {abs(normal / normal.mean() - 1).max():.2%} of its mean.")
    print(f"The tangential force is at most {(tangential / normal).max():.2%} of it.")


def pairing_of(path: Path) -> Callable[[], object]:
    """Set a problem up, and return a function that pairs its first two surfaces once."""
    from peers.contest import discretised

    from ddadagrad.fem.contact.mortar import mortar_of
    from ddadagrad.fem.contact.search import paired

    bodies = discretised(path).finest.constraints.bodies
    surfaces, draw = bodies.surfaces, np.random.default_rng(0)

    def pair() -> object:
        # A new displacement each time, so that nothing is remembered.
        u = 1e-9 * draw.random(surfaces.layout.size)
        return mortar_of(surfaces, u, paired(surfaces, u, surfaces.reach(u), bodies.roles))

    return pair


def _plates(kind: str, nodes: int, curvature: float) -> Assembly:
    """Return two plates, flat or domed, whose facing sides have about so many corners together."""
    a = Assembly(kind, "linear-elastic")
    for name, floor, share in ("slab", -0.02, 0.4), ("block", 0.0, 0.6):
        box, count = a.box([-0.5, floor, -0.5], [1, 0.02, 1]), round((share * nodes) ** 0.5) - 1

        def domed(unit: np.ndarray, box: Callable = box) -> np.ndarray:
            points = box(unit)
            points[:, 1] -= curvature / 2 * (points[:, ::2] ** 2).sum(axis=1)
            return points

        a.add(name, [count, 1, count], domed, _RUBBER, np.random.default_rng(0))
    a.hold("slab_y0", x=0, y=0, z=0)
    a.hold("block_y1", x=0, y=-1e-4, z=0)
    a.contacts.append((["block_y0"], ["slab_y1"]))
    return a


def _least_seconds(run: Callable[[], object]) -> float:
    """The first run may compile, and any may be disturbed, so the fastest of several counts."""
    seconds = []
    for _ in range(4):
        began = time.process_time()
        run()
        seconds.append(time.process_time() - began)
    return min(seconds)


def _report_search(arguments: argparse.Namespace, folder: Path) -> None:
    rows = []
    for name, curvature in ("flat", 0.0), ("curved", 1.5):
        nodes, seconds = [], []
        for size in arguments.search, 10 * arguments.search:
            a = _plates(arguments.kind, size, curvature)
            nodes.append(len(a.nodes("slab_y1")) + len(a.nodes("block_y0")))
            seconds.append(_least_seconds(pairing_of(a.write(folder, "plates"))))
        ratios = [f"{large / small:.1f}" for small, large in (nodes, seconds)]
        rows.append([name, *nodes, *(f"{each:.4f}" for each in seconds), *ratios])
    head = "surfaces, nodes, more nodes, seconds, more seconds, ratio of nodes, ratio of seconds"
    print(table(head.split(", "), rows))


def main() -> None:
    """Print a Markdown table."""
    sys.path.append(str(Path(__file__).parent.parent))
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = "hexahedron", "hexahedron20", "tetra", "tetra10"
    parser.add_argument("--kind", choices=kinds, default=kinds[0])
    parser.add_argument("--steps", type=int, default=16, help="those in which the block slides")
    parser.add_argument("--swap", action="store_true", help="make the slab the `boundary`")
    parser.add_argument("--max-time", type=float, help="seconds; default: no limit")
    parser.add_argument(
        "--search", type=int, nargs="?", const=2000, metavar="N", help="with N and 10 N nodes"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        (_report_search if arguments.search else _report_ironing)(arguments, Path(folder))


if __name__ == "__main__":
    main()
