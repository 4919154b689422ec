"""A pressure that acts on the deformed surface.

Its forces are no gradient, unless the pressure is uniform and the surface is closed or held at its
rim. The solver needs only the forces, and takes the symmetric part of their Jacobian for B.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.mesh.mesh import cells_among
from ddadagrad.mesh.surface import Surface, area_vectors
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.subspaces.basis import entries_at

# A surface has moved much if it has turned by this angle, or its area has changed by this share.
_MUCH = 0.05


@dataclass(frozen=True)
class Pressure:
    """`values` has the pressure at each quadrature point of each facet of an undeformed surface.

    Displacements have an entry for each component of each of the surface's `points`. No method
    communicates.
    """

    surface: Surface
    values: Array

    def add_gradient(self, u: Array | None, out: Array) -> None:
        """Add minus the nodal forces at a displacement, or on the undeformed surface."""
        surface = self.surface if u is None else self.surface.moved(u)
        shapes, _, areas = surface.quadrature()
        forces = shapes.T @ (areas * self.values[..., None])
        np.add.at(out.reshape(surface.points.shape), surface.facets, forces)

    def _stiffness(self, u: Vector) -> Array:
        """Return each facet's symmetric matrix, by two nodes and then by their two components.

        Suction is left out. It pulls a slender body taut, and its own stiffness would more than
        cancel that, which leaves B indefinite.
        """
        surface, block = self.surface.moved(u), self.surface.points.shape[1]
        local, weights = surface.rule
        table, nodes = surface.kind.tabulated(local), surface.points[surface.facets]
        shapes, slopes = table[..., 0], table[..., 1:]
        tangents = nodes.transpose(0, 2, 1)[:, None] @ slopes
        loads = self.values.clip(min=0) * weights * surface.signs[:, None]
        girths = 2 * math.pi * nodes[..., 0] @ shapes.T if surface.revolved else 1.0
        # The area vector is linear in each tangent, so an axis in its place gives the derivative.
        turns = np.empty((*loads.shape, block - 1, block, block))
        for which, axis in np.ndindex(block - 1, block):
            changed = tangents.copy()
            changed[..., which] = np.eye(block)[axis]
            turns[:, :, which, :, axis] = area_vectors(changed)
        turns *= (loads * girths)[..., None, None, None]
        jacobian = np.einsum("qa,qbk,fqkij->fabij", shapes, slopes, turns, optimize=True)
        if surface.revolved:
            pushes = 2 * math.pi * loads[..., None] * area_vectors(tangents)
            jacobian[..., 0] += np.einsum("qa,qb,fqi->fabi", shapes, shapes, pushes)
        return (jacobian + jacobian.transpose(0, 2, 1, 4, 3)) / 2

    def add_product(self, u: Vector, direction: Vector, out: Vector) -> None:
        """Add the product of the symmetric stiffness with a direction."""
        facets, shape = self.surface.facets, self.surface.points.shape
        product = np.einsum("fabij,fbj->fai", self._stiffness(u), direction.reshape(shape)[facets])
        np.add.at(out.reshape(shape), facets, product)

    def add_hessian(self, u: Vector, matrix: BlockMatrix) -> None:
        """Add the symmetric stiffness to a matrix on the mesh's graph."""
        facets = self.surface.facets
        entries = entries_at(matrix.graph, facets[:, :, None], facets[:, None, :]).ravel()
        np.add.at(matrix.values, matrix.places(entries).ravel(), self._stiffness(u).ravel())

    def work(self, u: Vector, counted: Mask) -> float:
        """Return the work on some nodes along the straight way to u, for the report alone.

        The forces are quadratic along that way, so Simpson's rule is exact.
        """
        mean = np.zeros(len(u))
        for share, weight in (0.0, 1 / 6), (0.5, 4 / 6), (1.0, 1 / 6):
            replace(self, values=weight * self.values).add_gradient(share * u, mean)
        return -float((mean * u).reshape(len(counted), -1)[counted].sum())

    def among(self, nodes: Array, place: Array) -> "Pressure":
        """Keep the facets that lie among some nodes, whose new numbers are in `place`."""
        facets, kept = cells_among(self.surface.facets, place)
        surface = self.surface.chosen(kept)
        return Pressure(
            replace(surface, facets=facets, points=surface.points[nodes]), self.values[kept]
        )

    @cached_property
    def _loaded(self) -> Surface:
        return self.surface.chosen(np.flatnonzero(self.values.any(axis=1)))

    def has_moved_much(self, u: Vector) -> bool:
        """Say whether a loaded facet has turned or stretched so far that it matters."""
        before, after = (
            s.quadrature().areas.sum(axis=1) for s in (self._loaded, self._loaded.moved(u))
        )
        old, new = (np.linalg.norm(areas, axis=1) for areas in (before, after))
        turned = (before * after).sum(axis=1) < math.cos(_MUCH) * old * new
        return bool((turned | (abs(new - old) > _MUCH * old)).any())
