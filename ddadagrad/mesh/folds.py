"""Cells that are folded at a node, as at a concave corner, but not where they are integrated.

Such a cell can be solved on. Refinement and second order bring quadrature points nearer to the
fold, so a mesh that has one is checked again as it is finally used.
"""

import numpy as np

from ddadagrad.arrays import Array, Mask
from ddadagrad.errors import InputError
from ddadagrad.mesh.cells import KINDS

_CELLS_AT_ONCE = 4096


def centre_of(places: Array) -> str:
    """Write the mean of a cell's nodes, for a message."""
    return "(" + ", ".join(f"{value:.6g}" for value in places.mean(axis=0)) + ")"


def fold_notice(places: Array) -> str:
    """Tell the user of one such cell."""
    return (
        f"the mesh has cells with a concave or flat corner, as near {centre_of(places)}. They are "
        "sound at their quadrature points, but results there are less accurate"
    )


def jacobians(name: str, places: Array, at: Array) -> Array:
    """Return the determinant of each cell's map at some reference points."""
    slopes = KINDS[name].tabulated(at)[..., 1:]
    return np.linalg.det(np.einsum("cak,pal->cpkl", places - places[:, :1], slopes, optimize=True))


def can_be_integrated(name: str, cells: Array, points: Array) -> Mask:
    """Mark the cells whose Jacobian has one sign, and is not zero, at all quadrature points."""
    kind, sound = KINDS[name], np.empty(len(cells), bool)
    at = kind.quadrature(3 if kind.middles else 2)[0]
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        some = slice(first, first + _CELLS_AT_ONCE)
        places = points[cells[some]]
        volumes = jacobians(name, places, at)
        noise = 1e-12 * np.ptp(places, axis=1).max(axis=1) ** kind.dimension
        sound[some] = (volumes.min(axis=1) > noise) | (volumes.max(axis=1) < -noise)
    return sound


def require_unfolded(cells: dict[str, Array], points: Array) -> None:
    """Refuse a refined or second-order mesh in which a fold has reached a quadrature point."""
    for name, block in cells.items():
        if len(folded := block[~can_be_integrated(name, block, points)]):
            raise InputError(
                f"the mesh has a concave cell near {centre_of(points[folded[0]])}, which is "
                "inverted at this refinement and order. Mend that cell, or lower either"
            )
