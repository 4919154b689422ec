"""Some facets of a mesh: their outward normals, and integrals over them."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Index, Mask, as_index
from ddadagrad.jit import kernel
from ddadagrad.mesh.cells import KINDS, CellKind
from ddadagrad.mesh.mesh import Mesh, row_keys


@kernel
def _touching(cells: Index, marked: Mask, out: Mask) -> None:
    for cell in range(len(cells)):
        for corner in range(cells.shape[1]):
            out[cell] |= marked[cells[cell, corner]]


def sides_near(mesh: Mesh, nodes: Array) -> tuple[Array, Array]:
    """Return the sides of the cells that touch some nodes, and each side's cell's centre."""
    marked, sides, centres = np.zeros(len(mesh.points), bool), [], []
    marked[nodes] = True
    for name, cells in mesh.cells.items():
        kind, near = KINDS[name], np.zeros(len(cells), bool)
        _touching(cells, marked, near)
        own = cells[near][:, kind.facets].reshape(-1, len(kind.facets[0]))
        centre = mesh.points[cells[near, : len(kind.corners)]].mean(axis=1)
        touch = marked[own].any(axis=1)
        sides.append(own[touch])
        centres.append(np.repeat(centre, len(kind.facets), axis=0)[touch])
    return np.concatenate(sides), np.concatenate(centres)


def area_vectors(tangents: Array) -> Array:
    """Return normals as long as the area, from derivatives by coordinate and reference axis."""
    if tangents.shape[-1] == 2:
        return np.cross(tangents[..., 0], tangents[..., 1])
    return np.stack([tangents[..., 1, 0], -tangents[..., 0, 0]], axis=-1)


def unit_vectors(vectors: Array) -> Array:
    """Scale each to length one, unless it is zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def outward_signs(kind: CellKind, corners: Array, inside: Array) -> Array:
    """Return the signs that turn some facets' normals away from a point inside each one's cell."""
    slopes = kind.linear.tabulated(kind.places.mean(axis=0)[None])[0, :, 1:]
    areas = area_vectors(corners.transpose(0, 2, 1) @ slopes)
    return np.sign((areas * (corners.mean(axis=1) - inside)).sum(axis=1))


class Sampling(NamedTuple):
    """Shape functions by point and node; places and area vectors by facet and point."""

    shapes: Array
    places: Array
    areas: Array


@dataclass(frozen=True)
class Surface:
    """`signs` turn the facets' normals outward. An `inner` facet has cells on both sides."""

    kind: CellKind
    facets: Array
    points: Array
    signs: Array
    inner: Mask
    # Whether it stands for the surface that it sweeps about the y axis.
    revolved: bool = False

    @classmethod
    def of(cls, mesh: Mesh, facets: Array, *, revolved: bool = False) -> "Surface":
        """Keep those facets that are sides of this rank's cells."""
        kind = KINDS[KINDS[next(iter(mesh.cells))].facet_kind]
        sides, centres = sides_near(mesh, facets[:, 0])
        keys, firsts, counts = np.unique(row_keys(sides), return_index=True, return_counts=True)
        facets = facets[np.isin(row_keys(facets), keys)]
        at, corners = (
            np.searchsorted(keys, row_keys(facets)),
            mesh.points[facets[:, : len(kind.corners)]],
        )
        return cls(
            kind,
            as_index(facets),
            mesh.points,
            outward_signs(kind, corners, centres[firsts[at]]),
            counts[at] > 1,
            revolved,
        )

    @classmethod
    def joined(cls, surfaces: list["Surface"]) -> "Surface":
        """Put one or more surfaces of one mesh end to end."""
        names = "facets", "signs", "inner"
        columns: dict[str, Any] = {n: np.concatenate([vars(s)[n] for s in surfaces]) for n in names}
        return replace(surfaces[0], **columns)

    def sizes(self) -> Array:
        """Return each facet's longest side."""
        corners = self.points[self.facets[:, : len(self.kind.corners)]]
        return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)

    def located(self, facets: Array, local: Array) -> tuple[Array, Array]:
        """Return the place and the outward unit normal at one reference point on each facet."""
        found = self.points[self.facets[facets]].transpose(0, 2, 1) @ self.kind.tabulated(local)
        return found[..., 0], self.signs[facets, None] * unit_vectors(area_vectors(found[..., 1:]))

    def moved(self, displacements: Array) -> "Surface":
        """Return it in a deformed position."""
        return replace(self, points=self.points + displacements.reshape(self.points.shape))

    def chosen(self, facets: Array) -> "Surface":
        """Keep some facets."""
        return replace(
            self, facets=self.facets[facets], signs=self.signs[facets], inner=self.inner[facets]
        )

    def at(self, local: Array) -> Sampling:
        """Sample every facet at the same reference points."""
        table, places = self.kind.tabulated(local), self.points[self.facets]
        tangents = (places - places[:, :1]).transpose(0, 2, 1)[:, None] @ table[..., 1:]
        return Sampling(
            table[..., 0],
            table[..., 0] @ places,
            self.signs[:, None, None] * area_vectors(tangents),
        )

    @property
    def rule(self) -> tuple[Array, Array]:
        """Gauss's points on the reference facet, and their weights."""
        return self.kind.quadrature(3 if self.kind.middles else 2)

    def quadrature(self) -> Sampling:
        """Sample at Gauss's points, with the weights in the areas."""
        local, weights = self.rule
        shapes, places, areas = self.at(local)
        girths = 2 * math.pi * places[..., :1] if self.revolved else 1.0
        return Sampling(shapes, places, areas * weights[:, None] * girths)

    def summed(self, values: Array) -> Array:
        """Add up values by facet and node, with a last axis of components, at the mesh's nodes."""
        columns = values.reshape(self.facets.size, values.shape[-1]).T
        return np.column_stack(
            [np.bincount(self.facets.ravel(), c, len(self.points)) for c in columns]
        ).astype(float)
