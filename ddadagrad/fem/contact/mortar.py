"""The dual mortar method: one condition for each node of a surface, on its weighted gap.

The test functions are biorthogonal to the shape functions on the part of each facet that faces
the other surface. So a node's gap involves its own displacement and the other surface's alone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix, Vector
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.contact.rows import Rows
from ddadagrad.fem.contact.segments import segments_of
from ddadagrad.fem.problem import Condition, Contact
from ddadagrad.mesh.cells import CellKind
from ddadagrad.mesh.surface import Surface, area_vectors, unit_vectors
from ddadagrad.subspaces.basis import selection

# A facet with less of its area opposite the other surface is left out.
_LEAST_COVER = 0.05


@dataclass(frozen=True)
class Mortar:
    """For each of the `nodes`: its normal, its share of the area, and the size of its facets.

    `jumps` takes nodal values to the other surface's less this one's. `pressures` takes the
    conditions' pressures to nodal ones on both surfaces.
    """

    nodes: Array
    normals: Array
    areas: Vector
    sizes: Vector
    jumps: SciPyMatrix
    pressures: SciPyMatrix

    def rows(self, points: Array, source: int) -> Rows:
        """Keep each gap from being negative."""
        jumps, block = self.jumps.tocoo(), points.shape[1]
        (rows, columns), own = jumps.coords, self.nodes[jumps.coords[0]] == jumps.coords[1]
        directions = np.zeros_like(self.normals)
        directions[rows[own]] = jumps.data[own, None] * self.normals[rows[own]]
        values = jumps.data[~own, None] * self.normals[rows[~own]]
        places = (
            np.repeat(rows[~own], block),
            (block * columns[~own, None] + np.arange(block)).ravel(),
        )
        others = sparse.csr_array((values.ravel(), places), (len(self.nodes), points.size))
        gaps = ((self.jumps @ points) * self.normals).sum(axis=1)
        return replace(
            Rows.at_nodes(self.nodes, directions, -gaps, source, points.size), others=others
        )

    def slips(self, displacements: Array) -> Vector:
        """Return how far each node slides, in sizes of its facets."""
        jumps = self.jumps @ displacements
        along = jumps - self.normals * (jumps * self.normals).sum(axis=1, keepdims=True)
        return np.linalg.norm(along, axis=1) / self.sizes


def _in_key_order(surface: Surface, keys: Array) -> Surface:
    """Sums in this order come out alike on every rank, to the last bit."""
    return surface.chosen(np.lexsort(keys[surface.facets].T))


def _matrix(values: Array, rows: Array, columns: Array, size: int) -> SciPyMatrix:
    """Sum blocks of values, each with its own rows and columns."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    places, at = np.unique(
        rows.astype(np.int64).ravel() * size + columns.ravel(), return_inverse=True
    )
    return sparse.csr_array(
        (np.bincount(at, values.ravel(), len(places)), np.divmod(places, size)), (size, size)
    )


def _opposite(kind: CellKind, places: Array, tangents: Array, other: Array, local: Array) -> Array:
    """Move points that are opposite on the facets' flat outlines to be so along the true normal."""
    table = kind.tabulated(local.reshape(-1, kind.dimension)).reshape(
        *local.shape[:2], len(kind.nodes), -1
    )
    reached, across = other.transpose(0, 2, 1)[:, None] @ table, tangents.transpose(0, 1, 3, 2)
    shift = np.linalg.solve(
        across @ reached[..., 1:], across @ (places[..., None] - reached[..., :1])
    )
    return local + shift[..., 0].clip(-0.2, 0.2)


def _integrals(surface: Surface, against: Surface) -> tuple[Array, Array, Array, Array]:
    """For each piece: its facets, and integrals of own by own and own by other functions."""
    kind, pieces = surface.kind, []
    count, dimension = len(kind.nodes), kind.dimension
    for own, other, own_points, other_points, weights in segments_of(surface, against):
        table = kind.tabulated(own_points.reshape(-1, dimension)).reshape(*weights.shape, count, -1)
        places = surface.points[surface.facets[own]]
        tangents = (places - places[:, :1]).transpose(0, 2, 1)[:, None] @ table[..., 1:]
        if kind.middles:
            nodes = against.points[against.facets[other]]
            other_points = _opposite(kind, table[..., 0] @ places, tangents, nodes, other_points)
        opposite = kind.tabulated(other_points.reshape(-1, dimension))[..., 0].reshape(
            *weights.shape, count
        )
        weights = weights * np.linalg.norm(area_vectors(tangents), axis=2)
        if surface.revolved:
            weights = weights * 2 * math.pi * (table[..., 0] @ places)[..., 0]
        shapes = table[..., 0] @ kind.lumping
        tested = (shapes * weights[..., None]).transpose(0, 2, 1)
        pieces.append((own, other, tested @ shapes, tested @ opposite))
    empty = np.empty(0, int), np.empty(0, int), *np.empty((2, 0, count, count))
    own, other, masses, crossed = map(np.concatenate, zip(empty, *pieces, strict=True))
    return own, other, masses, crossed


def mortar_of(conditions: Conditions, pair: Contact, around: Vector) -> Mortar:
    """Pair the surfaces as they lie under a displacement. Every rank holds both."""
    mesh, size = conditions.mesh, len(conditions.mesh.points)
    resting, against = (
        _in_key_order(
            conditions.surface(Condition(f"{pair.title} ({key})", 0.0, names), outer=True),
            mesh.keys,
        )
        for key, names in (("boundary", pair.boundary), ("against", pair.against))
    )
    surface, against, kind = resting.moved(around), against.moved(around), resting.kind
    own, other, pieces, crossed = _integrals(surface, against)
    masses = np.zeros((len(surface.facets), *pieces.shape[1:]))
    np.add.at(masses, own, pieces)
    shares, whole = (
        masses.sum(axis=2),
        np.linalg.norm(surface.quadrature().areas, axis=2).sum(axis=1),
    )
    used = (shares.sum(axis=1) > _LEAST_COVER * whole) & (shares.min(axis=1) > 1e-6 * whole)
    masses[~used], shares[~used] = np.eye(len(kind.nodes)), 0.0
    own, other, crossed = own[used[own]], other[used[own]], crossed[used[own]]
    dual = (shares[..., None] * np.linalg.inv(masses))[own] @ crossed
    facets, areas = surface.facets, surface.summed(shares[..., None])[:, 0]
    theirs = _matrix(dual, facets[own], against.facets[other], size)
    ours = _matrix(
        shares[used, :, None] * np.linalg.inv(kind.lumping).round(12),
        facets[used],
        facets[used],
        size,
    )
    # Where the two surfaces meet, as at a crack's tip, they are one.
    nodes = np.setdiff1d(np.flatnonzero(areas > 0), against.facets)
    jumps = sparse.csr_array(sparse.diags_array(1 / areas[nodes]) @ (theirs - ours)[nodes])
    jumps.data[abs(jumps.data) < 1e-12] = 0.0
    jumps.eliminate_zeros()
    normals = surface.summed(surface.at(kind.places).areas * used[:, None, None])
    lengths = np.linalg.norm(mesh.points[facets[:, 1]] - mesh.points[facets[:, 0]], axis=1)
    sizes = surface.summed((shares * lengths[:, None])[..., None])[nodes, 0] / areas[nodes]
    # The other surface takes weighted means, which unlike the dual functions cannot overshoot.
    means = _matrix(abs(crossed @ kind.lumping), facets[own], against.facets[other], size)[nodes].T
    means = sparse.diags_array(1 / np.maximum(means.sum(axis=1), 1e-300)) @ means
    pressures = sparse.csr_array(means + selection(nodes, size).T)
    return Mortar(nodes, unit_vectors(normals[nodes]), areas[nodes], sizes, jumps, pressures)
