"""The paper's NeoHook: a rubber wrench, clamped in its right jaw and pressed on to a floor.

The paper gives the size, material, load and floor. The outline and the mesh are ours.
"""

from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.fem.energies import BUILT_IN
from ddadagrad.fem.problem import Condition, Problem
from ddadagrad.mesh.raw import RawMesh

# The left half's upper outline, from the axis at the back of the jaw to the middle of the handle.
_QUARTER = np.array(
    [(8, 0), (6.5, 4.5), (0, 4.5), (1.5, 9), (5, 12), (19, 12), (22.5, 8.5), (25, 4.5), (40, 4.5)]
)
_LENGTH, _WIDTH = 80.0, 24.0
_SPACING = 3.6
_AXIS_HEIGHT = 6.0
# The stretch of the top that is loaded. A longer one, or one nearer the tip, topples the head.
_LOADED = (12.0, 15.5)
_FLOOR = -9.0


def _outline() -> Array:
    half = np.vstack([_QUARTER[::-1] * (1, -1), _QUARTER[1:]])
    corners = np.vstack([half[:-1], (_LENGTH, 0) + half[:0:-1] * (-1, 1)])
    pieces = []
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        count = max(1, round(float(np.linalg.norm(end - start)) / _SPACING))
        pieces.append(np.linspace(start, end, count, endpoint=False))
    return np.vstack(pieces)


def _inside(points: Array, outline: Array) -> Array:
    """A point is inside if the outline winds around it."""
    rays = outline @ (1, 1j) - (points @ (1, 1j))[:, None]
    return abs(np.angle(np.roll(rays, -1, axis=1) * rays.conj()).sum(axis=1)) > np.pi


def _plan() -> tuple[Array, Array]:
    """Triangulate the outline with a hexagonal lattice of inner points, and smooth those."""
    from scipy.spatial import Delaunay

    outline = _outline()
    along, up = round(_LENGTH / _SPACING), round(_WIDTH / _SPACING)
    column, row = np.mgrid[-along:along, -up:up].reshape(2, -1)
    lattice = _SPACING * np.column_stack([column + row % 2 / 2, row * 0.866]) + (_LENGTH / 2, 0)
    clearance = np.linalg.norm(lattice[:, None] - outline, axis=2).min(axis=1)
    points = np.vstack(
        [outline, lattice[_inside(lattice, outline) & (clearance > 0.65 * _SPACING)]]
    )
    # A slight shear breaks the ties among symmetric points the same way on every machine.
    triangles = Delaunay(points @ [[1, 1e-4], [0, 1]]).simplices
    (ax, ay), (bx, by) = (points[triangles[:, 1:]] - points[triangles[:, :1]]).transpose(1, 2, 0)
    kept = _inside(points[triangles].mean(axis=1), outline) & (abs(ax * by - ay * bx) > 1e-6)
    triangles = np.unique(np.sort(triangles[kept], axis=1), axis=0)
    for _ in range(5):
        pull = np.zeros_like(points)
        np.add.at(pull, triangles, points[triangles].mean(axis=1, keepdims=True))
        points[len(outline) :] = (pull / np.bincount(triangles.ravel())[:, None])[len(outline) :]
    return points.round(9) + (0, _AXIS_HEIGHT), triangles


def _mesh() -> RawMesh:
    """Extrude the plan to either side of z = 0, in mirror image."""
    plan, triangles = _plan()
    points = np.vstack([np.column_stack([plan, np.full(len(plan), z)]) for z in (0, 1, -1)])
    # With each triangle's nodes in rising order, neighbouring prisms cut their shared side alike.
    prisms = np.vstack([np.hstack([triangles, triangles + k * len(plan)]) for k in (1, 2)])
    cells = prisms[:, [0, 1, 2, 5, 0, 1, 4, 5, 0, 3, 4, 5]].reshape(-1, 4)
    x, y = points[:, 0], abs(points[:, 1] - _AXIS_HEIGHT)
    (back, _), (throat, opening) = _QUARTER[:2]
    in_jaw = (y <= opening + 1e-6) & (_LENGTH - x <= back + (throat - back) * y / opening + 1e-6)
    on_top = (points[:, 1] == _AXIS_HEIGHT + _WIDTH / 2) & (_LOADED[0] <= x) & (x <= _LOADED[1])
    groups = {"jaw": {"nodes": np.flatnonzero(in_jaw)}, "top": {"nodes": np.flatnonzero(on_top)}}
    return RawMesh(points, {"tetra": cells}, groups)


def neohook(refine: int) -> Problem:
    """Pose the problem. Its middle plane is held: the load is far above that of sideways buckling.

    The mesh is symmetric, so that plane bears no force, and the solution is critical without it.
    """
    middle = Condition("middle plane", 0.0, where=lambda x, y, z: z == 0, components=(2,))
    return Problem(
        "neohook",
        _mesh,
        replace(BUILT_IN["neo-hookean"], parameters={"young": 10.0, "poisson_ratio": 0.3}),
        refine,
        dirichlet=(Condition("clamp", 0.0, ("jaw",)), middle),
        tractions=(Condition("push", (0.0, -2.5, 0.0), ("top",)),),
        lower=(Condition("floor", lambda x, y, z: _FLOOR - y, components=(1,)),),
    )
