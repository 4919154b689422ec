"""Sort a result's nodes under pressure into interfaces, so that a plot can tell them apart."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Mask
from ddadagrad.io.names import MARKS, Names, pair_name

# Multiplies the largest pressure to give one that is only round-off.
_NEGLIGIBLE = 1e-9
# Multiplies the longest edge at a contact to give how far a node may be from its partner's nodes.
# Pressure spreads over a facet on either side, and a second-order facet has two such edges.
_REACH = 4


class Interface(NamedTuple):
    """One side of a place of contact: its nodes under pressure, and the surface around them."""

    name: str
    pressed: Array
    surface: Mask

    def title(self, quantity: str) -> str:
        """Head a picture of some quantity. A lone patch may have no name."""
        return f"{quantity}: {self.name}" if self.name else quantity


def _components(triangles: Array, count: int) -> Array:
    """Number the nodes, so that those which the triangles connect have one number."""
    from scipy.sparse.csgraph import connected_components

    links = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    graph = sparse.coo_array((np.ones(triangles.size, bool), links), (count, count))
    return connected_components(graph, directed=False)[1]


def _patches(name: str, pressed: Mask, surface: Mask, triangles: Array) -> list[Interface]:
    """Split nodes into connected patches. One node without pressure does not split a patch."""
    bodies = _components(triangles, len(pressed))
    touched = pressed[triangles].any(axis=1)
    patches = _components(triangles[touched], len(pressed))
    numbers, found = np.unique(patches[pressed]), []
    for count, number in enumerate(numbers, 1):
        nodes = np.flatnonzero(pressed & (patches == number))
        around = surface & (bodies == bodies[nodes[0]])
        around[triangles[touched & (patches[triangles[:, 0]] == number)]] = True
        words = [name, f"patch {count}" if len(numbers) > 1 else ""]
        found.append(Interface(", ".join(filter(None, words)), nodes, around))
    return found


def _pair_of_nodes(points: Array, sides: Sequence[tuple[Mask, Mask]], reach: float) -> Array:
    """Give each node of a first side the pair whose second side is nearest, and the others -1.

    A surface may be in several pairs, and may also lie on an obstacle, far from any partner.
    """
    from scipy.spatial import KDTree

    nearest, numbers = np.full(len(points), reach), np.full(len(points), -1)
    for number, (own, other) in enumerate(sides):
        nodes = np.flatnonzero(own)
        distances = KDTree(points[other]).query(points[nodes])[0]
        closer = distances < nearest[nodes]
        nearest[nodes[closer]], numbers[nodes[closer]] = distances[closer], number
    return numbers


def _by_names(
    points: Array, triangles: Array, pressed: Mask, marks: Array, names: Names
) -> list[Interface]:
    on, found = dict(zip(names.surfaces, marks.T > 0, strict=True)), []
    corners = points[triangles[pressed[triangles].any(axis=1)]]
    spacing = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max()
    reach = _REACH * spacing if names.has_rigid else np.inf
    sides = [(on[one] & pressed, on[other] & pressed) for one, other in names.pairs]
    numbers = _pair_of_nodes(points, sides, reach)
    for number, (one, other) in enumerate(names.pairs):
        own, name = numbers == number, pair_name(one, other)
        if one == other:
            found += _patches(name, own, on[one], triangles)
        elif own.any():
            found.append(Interface(name, np.flatnonzero(own), on[one]))
    if not names.has_rigid:
        return found
    partners = _pair_of_nodes(points, [pair[::-1] for pair in sides], reach)
    rest = pressed & (numbers < 0) & (partners < 0)
    return found + _patches("rigid contact", rest, np.ones_like(rest), triangles)


def interfaces_of(
    points: Array, triangles: Array, pressure: Array, values: Mapping[str, Array], names: Names
) -> list[Interface]:
    """Return the interfaces, given the deformed points and triangles that cover the outside."""
    pressed = pressure > _NEGLIGIBLE * np.nan_to_num(pressure).max()
    # A bound may also hold nodes inside a body, which no picture of surfaces can show.
    pressed &= np.isin(np.arange(len(pressed)), triangles)
    if not pressed.any():
        return []
    if names.pairs:
        return _by_names(points, triangles, pressed, values[MARKS], names)
    # Of two bodies, each would hide the other's face. The one that has the gap is shown.
    facing = np.isfinite(values.get("gap", pressure))
    facing = facing if (pressed & facing).any() else np.ones_like(facing)
    return _patches("", pressed & facing, facing, triangles)


def merged(interfaces: Sequence[Interface], most: int) -> Sequence[Interface]:
    """Return at most so many interfaces, the last of which stands for all that are left over."""
    if len(interfaces) <= most:
        return interfaces
    _, pressed, surfaces = zip(*interfaces[most - 1 :], strict=True)
    rest = Interface(f"{len(pressed)} others", np.concatenate(pressed), np.any(surfaces, axis=0))
    return [*interfaces[: most - 1], rest]
