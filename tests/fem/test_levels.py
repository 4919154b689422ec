"""What passes between the levels of a refined mesh, whose kernels take eight nodes at once."""

import numpy as np
import pytest
from helpers import OBSTACLE, job_of, unit_mesh, write_problem
from scipy import sparse

import ddadagrad
from ddadagrad.subspaces.matrix import places

KINDS = ["triangle", "quad", "tetra", "hexahedron"]
SOLID = """
[energy]
kind = "linear-elastic"
young = "1 + x"
poisson_ratio = 0.3
[[dirichlet]]
where = "x == 0"
value = 0
[[bound]]
lower = 0
"""


def as_scipy(matrix):
    rows, size = matrix.graph.numbered(), matrix.layout.size
    blocks = matrix.values[places(rows.data, matrix.layout.block)]
    return sparse.bsr_array((blocks, rows.indices, rows.indptr), shape=(size, size)).tocsr()


@pytest.mark.parametrize(
    ("kind", "body", "refine"),
    [("triangle", OBSTACLE, 4), ("quad", OBSTACLE, 4), ("tetra", SOLID, 2)],
    ids=KINDS[:3],
)
def test_galerkin_products_are_scipy_s_as_the_active_set_moves(tmp_path, kind, body, refine):
    hierarchy = job_of(write_problem(tmp_path, unit_mesh(kind, 4, 0.2), body, refine)).hierarchy
    top, coarse, rng = hierarchy.top, hierarchy.below[0], np.random.default_rng(0)
    transfer = coarse.link.transfer.as_sparse(coarse.level.layout.nodes)
    transfer = sparse.kron(transfer, sparse.eye_array(top.layout.block))
    for share in (0.0, 0.02, 0.5, 0.0):
        top.x[:] = np.minimum(top.lower + (rng.random(len(top.x)) >= share), top.upper)
        list(coarse.restrict(top))
        truncated = sparse.diags_array(1.0 * (top.lower < top.x)) @ transfer
        wanted = truncated.T @ as_scipy(top.curvature.matrix) @ truncated
        assert abs(as_scipy(coarse.product.matrix) - wanted).max() < 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_a_start_is_exact_for_a_quadratic_away_from_the_boundary(tmp_path, kind):
    source = job_of(write_problem(tmp_path, unit_mesh(kind, 4), refine=2)).source
    fine, coarse = (mesh.points for mesh in source.meshes[:2])

    def bowl(points):
        return 1 + points[:, 0] * (2 + points[:, 0] - 3 * points[:, 1]) + points[:, -1] ** 2

    inner = (abs(fine - 0.5) <= 3 / 8).all(axis=1)
    errors = source.grids[0].interpolate(bowl(coarse)) - bowl(fine)
    linear = source.grids[0].transfer.apply(bowl(coarse), 1) - bowl(fine)
    # Around a node of refined tetrahedra, the edges need not be symmetric.
    assert abs(errors[inner]).max() < (0.3 * abs(linear).max() if kind == "tetra" else 1e-13)


@pytest.mark.parametrize(("coefficient", "alike"), [("3", True), ('"1 + 1e-7*x*y"', False)])
def test_slices_share_their_values_only_where_those_are_alike(tmp_path, coefficient, alike):
    body = OBSTACLE.replace("load = -8", f"coefficient = {coefficient}")
    path = write_problem(tmp_path, unit_mesh("triangle", 4, 0.2), body, 6)
    model = job_of(path).hierarchy.top.model
    sources = model.matrix.entries[2]
    assert (len(np.unique(sources)) < 0.2 * len(sources)) == alike
    x, g = np.random.default_rng(0).normal(size=(2, len(model.offset)))
    model.gradient(x, g)
    np.testing.assert_allclose(g, as_scipy(model.matrix) @ x + model.offset, atol=1e-10)


def test_b_is_kept_while_it_foresees_the_gradient():
    result = ddadagrad.solve("minsurf", cells=240)
    assert result.converged
    assert result.levels[0].hessians <= 2
