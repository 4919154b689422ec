"""The curved shape of a second-order mesh, kept beside its corners.

A middle node has the key that refinement would give it, so any rank can look up how far it lies
from the mean of its corners.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Keys, scramble
from ddadagrad.errors import InputError
from ddadagrad.mesh.cells import KINDS, Corners, quadratic_kind
from ddadagrad.mesh.folds import centre_of, fold_notice, jacobians
from ddadagrad.mesh.parentage import MADE


def middle_keys(corner_keys: Keys, middles: tuple[Corners, ...]) -> Keys:
    """Return the key of each middle node, for rows of corners' keys."""
    mixed = scramble(corner_keys)
    return np.column_stack([mixed[:, middle].sum(axis=1) | MADE for middle in middles])


def middle_keys_of(keys: Keys, cells: Mapping[str, Array]) -> Keys:
    """Return the keys of all middle nodes that some first-order cells can have, with repeats."""
    found = [
        middle_keys(keys[block], quadratic_kind(kind).middles) for kind, block in cells.items()
    ]
    return np.concatenate([each.ravel() for each in found])


class KeyedRows(NamedTuple):
    """A table with sorted keys."""

    keys: Keys
    rows: Array

    @classmethod
    def of(cls, pieces: list[tuple[Keys, Array]]) -> "KeyedRows":
        """Join some tables, and keep one row for each key."""
        keys, rows = map(np.concatenate, zip(*pieces, strict=True))
        keys, firsts = np.unique(keys, return_index=True)
        return cls(keys, rows[firsts])

    def find(self, keys: Keys, missing: Array | float = 0.0) -> Array:
        """Return the rows of some keys, and `missing` for those that have none."""
        found = np.empty((*keys.shape, *self.rows.shape[1:]), self.rows.dtype)
        found[:] = missing
        if len(self.keys):
            places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
            known = self.keys[places] == keys
            found[known] = self.rows[places[known]]
        return found


def in_standard_order(points: Array, name: str, cells: Array) -> Array:
    """Formats number middle nodes in many ways, so the order is found from where they lie."""
    kind, sample = KINDS[name], points[cells[:: len(cells) // 100 + 1]]
    corners = len(kind.corners)
    means = np.stack([sample[:, middle].mean(axis=1) for middle in kind.middles], axis=1)
    squares = ((means[:, :, None] - sample[:, None, corners:]) ** 2).sum(axis=3)
    costs = np.nan_to_num(squares / squares.max(axis=(1, 2), keepdims=True)).sum(axis=0)
    order = costs.argmin(axis=1)
    if len(set(order.tolist())) < len(order):
        from scipy.optimize import linear_sum_assignment

        order = linear_sum_assignment(costs)[1]
    return cells[:, [*range(corners), *(corners + order)]]


def _check_curved(name: str, places: Array) -> str:
    """Refuse cells that are inverted at a quadrature point. Return the notice of a lesser fold."""
    kind = KINDS[name]
    inner = kind.quadrature(3)[0]
    volumes = jacobians(name, places, np.vstack([inner, kind.places]))
    volumes /= volumes[:, : len(inner)].mean(axis=1, keepdims=True)
    if len(inverted := places[~(volumes[:, : len(inner)] > 0).all(axis=1)]):
        raise InputError(
            f"the mesh has {len(inverted)} inverted curved cell(s); the first is near "
            f"{centre_of(inverted[0])}. Mesh more finely there, or use Gmsh's high-order "
            "optimisation"
        )
    # A quarter-point cell, as at a crack, has no volume at one corner, and is meant so.
    folded = places[(volumes <= -0.05).any(axis=1)]
    return fold_notice(folded[0]) if len(folded) else ""


def middles_of(
    points: Array, cells: dict[str, Array], in_file: Array
) -> tuple[KeyedRows, KeyedRows, str]:
    """Return the file's number of each middle node, and the offset of each that is off its mean.

    `cells` has second-order cells by their kind, and `in_file` the file's number of each point.
    The third value is as `Mesh.fold`.
    """
    numbers, offsets, fold = [], [], ""
    for name, block in cells.items():
        kind, full = KINDS[name], quadratic_kind(KINDS[name].linear.name)
        corners, given = len(kind.corners), len(kind.middles)
        listed = in_file.astype(np.uint64)[block]
        keys = middle_keys(listed[:, :corners], full.middles)
        numbers.append((keys[:, :given].ravel(), listed[:, corners:].ravel()))
        places = points[block]
        if not np.isfinite(places).all():
            raise InputError(
                f"a {name} cell of the mesh has a node whose coordinates are not finite"
            )
        away = (
            kind.tabulated(full.places[corners:])[..., 0]
            - np.pad(kind.linear.tabulated(full.places[corners:])[..., 0], ((0, 0), (0, given)))
        ) @ (places - places[:, :1])
        noise = 1e-11 * abs(places[:, 1] - places[:, 0]).max(axis=1) + 1e-15 * abs(
            places[:, 0]
        ).max(axis=1)
        bent = abs(away).max(axis=2) > noise[:, None]
        fold = _check_curved(name, places[bent.any(axis=1)]) or fold
        offsets.append((keys[bent], away[bent]))
    return KeyedRows.of(numbers), KeyedRows.of(offsets), fold


@cache
def _children_middles(name: str) -> tuple[tuple[Corners, ...], Array]:
    """List the children's middle nodes by a cell's new points, and their shares of its offsets."""
    kind, full = KINDS[name], quadratic_kind(name)
    middles = sorted(
        {
            tuple(sorted(child[k] for k in m))
            for split in kind.splits
            for child in split
            for m in full.middles
        }
    )
    places = np.array([kind.places[list(point)].mean(axis=0) for point in kind.new_points])
    at_points = full.tabulated(places)[..., 0]
    at_middles = full.tabulated(np.array([places[list(m)].mean(axis=0) for m in middles]))[..., 0]
    shares = at_middles - [at_points[list(m)].mean(axis=0) for m in middles]
    return tuple(middles), shares[:, len(kind.corners) :]


def refined_offsets(offsets: KeyedRows, point_keys: dict[str, Keys]) -> KeyedRows:
    """Return the offsets of a refined mesh, given the keys of each old cell's new points."""
    pieces = []
    for name, keys in point_keys.items():
        own = [KINDS[name].new_points.index(middle) for middle in quadratic_kind(name).middles]
        away, (middles, shares) = offsets.find(keys[:, own]), _children_middles(name)
        bent = away.any(axis=(1, 2))
        pieces.append(
            (
                middle_keys(keys[bent], middles).ravel(),
                (shares @ away[bent]).reshape(-1, away.shape[2]),
            )
        )
    return KeyedRows.of(pieces)
