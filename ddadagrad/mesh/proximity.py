"""Find the facets of one surface that lie across from those of another."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector

# The number of times that a probe on a slave normal is moved to the height of the nearest master
# facet. It need only come within the search radius, which takes few moves.
_PROBE_MOVES = 4


class Discs(NamedTuple):
    """Facets as the search sees them: centres, unit normals, and the radii that bound them."""

    centres: Array
    normals: Array
    radii: Vector


def facets_around(places: Array, radii: Vector, facets: Discs) -> tuple[Array, Array]:
    """List, in pairs, the numbers of some places and of the facets around each.

    Those include every facet whose centre is within the place's radius plus 1.5 times its own.
    """
    from scipy.spatial import KDTree

    # Facets are searched in classes of similar size. On a graded mesh, one radius for all would be
    # that of the largest facet, and would find far too many of the small ones.
    size_classes = np.log2(facets.radii).astype(int)
    found = [np.empty((2, 0), int)]
    for size_class in np.unique(size_classes):
        members = np.flatnonzero(size_classes == size_class)
        reach = radii + 1.5 * facets.radii[members].max()
        near = KDTree(facets.centres[members]).query_ball_point(places, reach, return_sorted=True)
        of_place = np.repeat(np.arange(len(near)), list(map(len, near)))
        among = np.fromiter(chain.from_iterable(near), int, len(of_place))
        found.append(np.array([of_place, members[among]]))
    of_place, of_facet = np.concatenate(found, axis=1)
    return of_place, of_facet


def facets_within(facets: Discs, seeds: Mask, distance: float) -> Mask:
    """Mark the facets that may come within a distance of one of the `seeds`, which are some."""
    from scipy.spatial import KDTree

    reach = distance + facets.radii[seeds].max() + facets.radii
    tree = KDTree(facets.centres[seeds])
    return np.asarray(tree.query(facets.centres, distance_upper_bound=reach.max())[0] < reach)


def nearby_pairs(slave: Discs, master: Discs) -> tuple[Array, Array]:
    """Follow each slave normal to the master surface, and list the facets around that place.

    The normals' signs do not matter. Return the numbers of slave and master facets, in pairs.
    """
    from scipy.spatial import KDTree

    if not (len(slave.radii) and len(master.radii)):
        return np.empty(0, int), np.empty(0, int)
    tree, probes = KDTree(master.centres), slave.centres
    for _ in range(_PROBE_MOVES):
        _, nearest = tree.query(probes)
        heights = ((master.centres[nearest] - slave.centres) * slave.normals).sum(axis=1)
        probes = slave.centres + heights[:, None] * slave.normals
    return facets_around(probes, 2 * slave.radii, master)
