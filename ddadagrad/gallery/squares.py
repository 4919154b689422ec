"""Three obstacle problems on a square: the paper's Membrane and MinSurf, and the classic ball."""

import math
from functools import partial

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.fem.discretisation import bytes_needed
from ddadagrad.fem.energies import BUILT_IN
from ddadagrad.fem.problem import Condition, Problem
from ddadagrad.mesh.raw import RawMesh
from ddadagrad.parallel.memory import host_memory, require_memory

_SIDES = ("left", "right", "bottom", "top")
_FEWEST_CELLS = 8
# Away from the ball, the solution is B - A ln r.
_A, _B = 0.680259411891719, 0.471519893402112


def _square(cells: int, kind: str, low: float = 0.0, high: float = 1.0) -> RawMesh:
    count = float(min(cells, 10**100)) ** 2 * (1 if kind == "quad" else 2)
    require_memory(bytes_needed(kind, count, 1), host_memory(), f"a mesh of {count:.3g} cells")
    ticks = np.linspace(low, high, cells + 1)
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    node = np.arange(len(points)).reshape(cells + 1, -1)
    quads = np.stack([node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]], axis=-1)
    pieces = (
        quads.reshape(-1, 4) if kind == "quad" else quads[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    )
    sides = zip(_SIDES, (node[:, 0], node[:, -1], node[0], node[-1]), strict=True)
    groups = {name: {"line": np.column_stack([side[:-1], side[1:]])} for name, side in sides}
    return RawMesh(points, {kind: pieces}, groups)


def _halved(cells: int) -> tuple[int, int]:
    """Return the coarsest mesh that refines to this size, and how often it must be refined."""
    refine = 0
    while cells % 2 == 0 and cells // 2 >= _FEWEST_CELLS:
        cells, refine = cells // 2, refine + 1
    return cells, refine


def membrane(cells: int) -> Problem:
    """Pose a loaded membrane, held on the left, whose right edge rests on a circle."""
    base, refine = _halved(cells)
    circle = Condition("circle", lambda x, y, z: np.sqrt(1 - (y - 0.5) ** 2) - 1.3, ("right",))
    return Problem(
        "membrane",
        partial(_square, base, "quad"),
        BUILT_IN["poisson"],
        refine,
        load=-1.0,
        dirichlet=(Condition("support", 0.0, ("left",)),),
        lower=(circle,),
    )


def minsurf(cells: int) -> Problem:
    """Pose a minimal surface on a wavy frame, between two paraboloids."""

    def frame(x: Array, y: Array, z: Array) -> Array:
        wave = (2 * x - 1) * np.sin(2 * math.pi * y) + (2 * y - 1) * np.sin(2 * math.pi * x)
        return 0.3 * wave

    base, refine = _halved(cells)
    return Problem(
        "minsurf",
        partial(_square, base, "triangle"),
        BUILT_IN["minimal-surface"],
        refine,
        dirichlet=(Condition("frame", frame, _SIDES),),
        lower=(Condition("hill", lambda x, y, z: 0.25 - 8 * ((x - 0.7) ** 2 + (y - 0.7) ** 2)),),
        upper=(Condition("dent", lambda x, y, z: 8 * ((x - 0.3) ** 2 + (y - 0.3) ** 2) - 0.4),),
    )


def ball(cells: int) -> Problem:
    """Pose a membrane over a unit ball, with the exact solution's boundary values."""

    def obstacle(x: Array, y: Array, z: Array) -> Array:
        square = x * x + y * y
        height: Array = (1 - 0.9 * np.sqrt(square)) / math.sqrt(1 - 0.81)  # the tangent at 0.9
        return np.sqrt(1 - square, out=height, where=square <= 0.81)

    base, refine = _halved(cells)
    far_field = Condition("far field", lambda x, y, z: _B - _A * np.log(np.hypot(x, y)), _SIDES)
    return Problem(
        "ball",
        partial(_square, base, "triangle", -2.0, 2.0),
        BUILT_IN["poisson"],
        refine,
        dirichlet=(far_field,),
        lower=(Condition("ball", obstacle),),
    )
