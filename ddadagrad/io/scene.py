"""A mesh as a picture: shaded, with its edges, and coloured by a nodal field."""

from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.io.raster import Raster
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.groups import facets_of
from ddadagrad.mesh.surface import unit_vectors

# Triangles that cover each kind of face.
_COVERS = {
    "triangle": "012",
    "quad": "012 023",
    "triangle6": "035 314 542 345",
    "quad8": "047 415 526 637 456 467",
    "quad9": "048 418 158 528 268 638 378 708",
}
_LIGHT = unit_vectors(np.array([-0.35, 0.55, 0.76]))
_CREASE = 0.8


def outer_triangles(cells: dict[str, Array]) -> tuple[Array, Array]:
    """Return triangles that cover what can be seen, and the face that each is part of."""
    if KINDS[next(iter(cells))].dimension == 3:
        kind, facets, counts = facets_of(cells)
        cells = {kind: facets[counts == 1]}
    covers = {kind: [list(map(int, word)) for word in _COVERS[kind].split()] for kind in cells}
    parts = np.concatenate(
        [np.full(len(block), len(covers[kind])) for kind, block in cells.items()]
    )
    triangles = np.concatenate(
        [block[:, covers[kind]].reshape(-1, 3) for kind, block in cells.items()]
    )
    return triangles, np.repeat(np.arange(len(parts)), parts)


def camera(toward: Array) -> Array:
    """Return the axes across, up, and toward an eye in some direction. y is up if it can be."""
    toward = unit_vectors(toward)
    across = unit_vectors(
        np.cross([0, 1, 0] if abs(toward[1]) < 0.9 else [0, 0, -toward[1]], toward)
    )
    return np.array([across, np.cross(toward, across), toward])


def _changes(image: Array, test: Any) -> Array:
    found = np.zeros(image.shape[:2], bool)
    found[1:] |= test(image[1:], image[:-1])
    found[:, 1:] |= test(image[:, 1:], image[:, :-1])
    return found


class Scene:
    """Triangles as a camera sees them."""

    def __init__(self, points: Array, triangles: Array, faces: Array, axes: Array | None) -> None:
        self.flat = axes is None
        seen = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) @ (
            np.eye(3) if axes is None else axes.T
        )
        self.raster = raster = Raster.of(seen, triangles)
        covered = raster.shown >= 0
        visible, places = np.unique(raster.shown, return_inverse=True)
        corners = seen[triangles[visible]]
        normals = unit_vectors(
            np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        )
        normals = np.nan_to_num(normals * np.sign(normals[:, 2:]))[places]
        self._shade = (
            np.ones(covered.shape) if self.flat else 0.62 + 0.38 * (normals @ _LIGHT).clip(0, 1)
        )
        # Lines between cells would blacken a mesh that is nearly as fine as the pixels.
        lines = _changes(faces[raster.shown], np.not_equal)
        self._shade[lines] *= 1 - 0.35 * np.clip(
            2 - 5 * lines[covered].sum() / max(covered.sum(), 1), 0, 1
        )
        edges = _changes(normals, lambda a, b: (a * b).sum(axis=2) < _CREASE)
        self._edges = (edges & covered) | _changes(raster.at[2], lambda a, b: abs(a - b) > 15)

    def draw(self, axes: Any, nodal: Array, colours: Any, low: float, high: float) -> Any:
        """Paint a field; return what a colour bar needs."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        scale = ScalarMappable(Normalize(low, high if high > low else low + 1), colours)
        image = scale.to_rgba(self.raster.values(nodal))
        image[..., :3] *= self._shade[..., None]
        image[self._edges] = 0.1, 0.1, 0.1, 1.0
        axes.use_sticky_edges = False
        axes.imshow(image, origin="lower", extent=self.raster.extent, interpolation="antialiased")
        axes.autoscale()
        if not self.flat:
            axes.set_axis_off()
        return scale
