"""Cauchy's stress at the nodes: extrapolated from quadrature points, then averaged over cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.fem.planes import cauchy_stress
from ddadagrad.fem.posing import Posed

# xx, yy, zz, xy, yz, xz
_ROWS, _COLUMNS = (0, 1, 2, 0, 1, 0), (0, 1, 2, 1, 2, 2)


class Stress(NamedTuple):
    """At owned nodes. `smoothness` is the share of the squared stress that averaging keeps."""

    components: Array
    von_mises: Vector
    smoothness: float


def _outputs(stress: Callable[..., Array]) -> Callable[..., list[Any]]:
    def outputs(*arguments: Any, **parameters: Any) -> list[Any]:
        matrix = stress(*arguments, **parameters)
        return [*matrix[_ROWS, _COLUMNS], np.sum(matrix * matrix), 1.0]

    return outputs


def nodal_stress(posed: Posed, u: Vector) -> Stress:
    """A node between two materials has the stress of the one in which von Mises's is higher."""
    layout, plane, sums = posed.model.layout, posed.conditions.problem.plane, dict[str, Array]()
    for (material, _, _), integral in zip(posed.portions, posed.model.integrals, strict=True):
        out = sums.setdefault(material.title, np.zeros((layout.nodes, 8)))
        integral.add_at_nodes(
            _outputs(cauchy_stress(material.energy, plane, finite=not integral.form.quadratic)),
            u,
            out,
        )
    components, highest, squares = (
        np.zeros((layout.owned_nodes, 6)),
        np.full(layout.owned_nodes, -1.0),
        np.zeros(2),
    )
    for table in sums.values():
        counts = table[: layout.owned_nodes, 7].round()
        means = table[: layout.owned_nodes, :6] / np.maximum(counts, 1)[:, None]
        normal, shear = (np.einsum("ni,ni->n", part, part) for part in (means[:, :3], means[:, 3:]))
        deviations = means[:, :3] - means[:, [1, 2, 0]]
        von_mises = np.sqrt(np.einsum("ni,ni->n", deviations, deviations) / 2 + 3 * shear)
        higher = ~(von_mises <= highest) & (counts > 0)
        components[higher], highest[higher] = means[higher], von_mises[higher]
        squares += counts @ (normal + 2 * shear), table[: layout.owned_nodes, 6].sum()
    kept, whole = layout.team.sum(*squares)
    return Stress(components, highest, kept / whole if whole > 0 else 1.0)
