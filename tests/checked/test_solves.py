"""Real solves with every index checked. All kernels compile anew, so only ci/checked runs these.

The sizes are no multiples of eight, since a short last slice is where a kernel would overrun.
"""

import numpy as np
import pytest
import skfem
from cutest import stencil
from helpers import (
    CLAMP,
    GALLERY_ENERGIES,
    STEEL,
    box_mesh,
    everywhere,
    on_any_ranks,
    scattered_mesh,
    write_problem,
)
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace, unit_load

import ddadagrad
from ddadagrad.jit import CHECKED

pytestmark = pytest.mark.skipif(not CHECKED, reason="needs DDADAGRAD_CHECKED=1: see ci/checked")


def assert_minimises(x, matrix, load, lower, free):
    """Check the optimality conditions with a matrix that scikit-fem has assembled."""
    step = np.minimum((matrix @ x - load) / matrix.diagonal(), x - lower)
    assert abs(step[free]).max() < 1e-6 * abs(x).max()
    assert not x[~free].any()


def saved(result, folder):
    result.save(folder / "r.npz")
    return np.load(folder / "r.npz")


@pytest.mark.parametrize(("cells", "refine"), [(3, 0), (5, 3), (37, 0)])
def test_an_obstacle_on_scattered_triangles(tmp_path, cells, refine):
    result = ddadagrad.solve(write_problem(tmp_path, scattered_mesh(cells), refine=refine))
    assert result.converged
    arrays = saved(result, tmp_path)
    points = arrays["points"][:, :2]
    mesh = skfem.MeshTri(points.T.copy(), arrays["cells_triangle"].T.copy())
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    matrix, load = laplace.assemble(basis), -8 * unit_load.assemble(basis)
    free = ((points > 0) & (points < 1)).all(axis=1)
    assert_minimises(arrays["solution"], matrix, load, 0.1 * points[:, 0] - 0.3, free)


@on_any_ranks
@pytest.mark.parametrize("method", ["ml", "dd", "ml-dd"])
def test_a_minimal_surface_on_levels_and_subdomains(method):
    result = ddadagrad.solve("minsurf", cells=30, method=method, subdomains=3)
    assert result.converged
    assert result.energy == pytest.approx(GALLERY_ENERGIES["minsurf", 30], abs=1e-10)


@on_any_ranks
@pytest.mark.parametrize("factorise", ["auto", "coarsest", "subdomains"])
def test_a_solid_with_aggregation_and_a_direct_level(tmp_path, factorise):
    body = f'{STEEL}load = [0, -100, 0]\n{CLAMP}[[bound]]\ncomponent = "y"\nlower = "-0.005 - y"'
    path = write_problem(tmp_path, box_mesh("tetra", (2, 1, 1), (14, 8, 8)), body)
    result = ddadagrad.solve(path, factorise=factorise, subdomains=3)
    assert result.converged
    assert result.active > 0
    assert result.factorised_level is not None
    if factorise == "coarsest":
        assert result.factorised_level > 0
    whole = everywhere(result)
    points, cells = box_mesh("tetra", (2, 1, 1), (14, 8, 8))
    x = np.empty_like(points)
    x[np.lexsort(points.T)] = whole["solution"][np.lexsort(whole["points"].T)]
    mesh = skfem.MeshTet(points.T.copy(), cells["tetra"].T.copy())
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
    matrix = linear_elasticity(*lame_parameters(210e3, 0.3)).assemble(basis)
    load = skfem.LinearForm(lambda v, _: -100 * v[1]).assemble(basis)
    lower = np.full(points.shape, -np.inf)
    lower[:, 1] = -0.005 - points[:, 1]
    assert_minimises(x.ravel(), matrix, load, lower.ravel(), np.repeat(points[:, 0] > 0, 3))


@on_any_ranks
@pytest.mark.parametrize("factorise", ["auto", "coarsest"])
def test_a_uniform_pressure_crosses_a_contact(built, factorise):
    result = ddadagrad.solve(built("patch", 2, 1, False), factorise=factorise, subdomains=3)
    assert result.converged
    np.testing.assert_allclose(everywhere(result)["stress"][:, 1], -3, rtol=1e-5)


@on_any_ranks
def test_a_callers_gradient_with_a_pattern():
    problem = stencil("OBSTCLAE", 23)
    box = problem.lower, problem.upper
    result = ddadagrad.minimize(problem.gradient, problem.start, box, problem.matrix, subdomains=3)
    assert result.converged
    assert problem.both(result.x)[0] == pytest.approx(1.67802703, abs=1e-8)
