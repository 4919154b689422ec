import numpy as np
import pytest
import skfem
from skfem.models.elasticity import linear_elasticity

import ddadagrad
from ddadagrad import InputError


@pytest.fixture(scope="module")
def cube():
    """A block of 6,591 unknowns whose clamped face leaves it to sag on to a floor."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 13)] * 3)
    matrix = linear_elasticity(1.0, 1.0).assemble(
        skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
    )
    points = mesh.p.T
    lower, upper = np.full(points.shape, -np.inf), np.full(points.shape, np.inf)
    lower[:, 1] = -0.05 - points[:, 1]
    lower[points[:, 0] == 0] = upper[points[:, 0] == 0] = 0
    turns = [np.cross(axis, points).ravel() for axis in np.eye(3)]
    modes = np.column_stack([np.tile(np.eye(3), (len(points), 1)), *turns])
    hints = {"block_size": 3, "coordinates": points, "near_null_space": modes}
    return matrix, np.tile([0, -1e-4, 0], len(points)), (lower.ravel(), upper.ravel()), hints


@pytest.mark.parametrize("hint", [None, "block_size", "coordinates", "near_null_space"])
def test_a_solids_matrix_takes_few_cycles_with_any_hint_or_none(cube, hint):
    matrix, load, box, hints = cube
    given = {hint: hints[hint]} if hint else {}
    result = ddadagrad.solve_quadratic(matrix, load, box, factorise="coarsest", **given)
    assert result.converged
    assert result.cycles <= (9 if hint in ("coordinates", "near_null_space") else 14)
    assert result.active > 0
    step = np.clip(result.x - (matrix @ result.x - load), *box) - result.x
    assert abs(step).max() < 1e-9


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"block_size": 2}, "does not divide"),
        ({"coordinates": np.zeros((5, 3))}, "a row for each node"),
        ({"near_null_space": np.ones(7)}, "6591 rows"),
    ],
)
def test_hints_of_the_wrong_size_are_refused(cube, given, words):
    with pytest.raises(InputError, match=words):
        ddadagrad.solve_quadratic(*cube[:3], **given)
