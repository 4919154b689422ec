"""What passes between the levels of a refined mesh, whose kernels take eight nodes at once."""

import numpy as np
import pytest
from helpers import GALLERY_ENERGIES, OBSTACLE, setup_of, unit_mesh, write_problem
from scipy import sparse

import ddadagrad
from ddadagrad.fem.model import ElementModel
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.matrix import Submatrix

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
    blocks = matrix.values[matrix.places(rows.data)]
    return sparse.bsr_array((blocks, rows.indices, rows.indptr), shape=(size, size)).tocsr()


@pytest.mark.parametrize(
    ("kind", "shake", "body", "refine"),
    [
        ("triangle", 0.2, OBSTACLE, 5),
        ("quad", 0.2, OBSTACLE, 4),
        ("quad", 0.0, OBSTACLE, 4),
        ("tetra", 0.2, SOLID, 2),
        ("tetra", 0.2, SOLID.replace('"1 + x"', "2"), 2),
    ],
    ids=["triangles", "bent quads", "squares", "varying solid", "uniform solid"],
)
def test_galerkin_products_are_scipy_s_as_the_active_set_moves(tmp_path, kind, shake, body, refine):
    path = write_problem(tmp_path, unit_mesh(kind, 4, shake), body, refine)
    hierarchy = setup_of(path, factorise="coarsest").hierarchy
    top, rng = hierarchy.top, np.random.default_rng(0)
    assert hierarchy.below
    for share in (0.0, 0.002, 0.5, 0.0):
        top.x[:] = np.minimum(top.lower + (rng.random(len(top.x)) >= share), top.upper)
        parent, wanted = top, as_scipy(top.curvature.matrix)
        for coarse in hierarchy.below:
            (child,) = coarse.restrict(parent)
            transfer = coarse.link.transfer.as_sparse(child.layout.nodes)
            transfer = sparse.kron(transfer, sparse.eye_array(top.layout.block))
            free = (parent.lower < parent.x) & (parent.x < parent.upper)
            truncated = sparse.diags_array(1.0 * free) @ transfer
            parent, wanted = child, truncated.T @ wanted @ truncated
            assert abs(as_scipy(coarse.product.matrix) - wanted).max() < 1e-12


def test_a_quadratic_s_products_multiply_only_rows_that_truncation_reaches():
    hierarchy = setup_of("membrane", 240).hierarchy
    top, coarse = hierarchy.top, hierarchy.below[0]
    top.x[:] = np.clip(0.0, top.lower, top.upper)
    list(coarse.restrict(top))
    assert coarse.product.rows_multiplied == 2 * 121  # along the held edge


@pytest.mark.parametrize("kind", ["triangle", "tetra"])
def test_a_matrix_of_blocks_multiplies_as_scipy_s_does(tmp_path, kind):
    matrix = setup_of(
        write_problem(tmp_path, unit_mesh(kind, 4, 0.2), SOLID)
    ).hierarchy.problem.model.matrix
    x, offset, out = np.random.default_rng(0).normal(size=(3, matrix.layout.size))
    matrix.multiply(x, offset, out, -1.0)
    np.testing.assert_allclose(out, offset - as_scipy(matrix) @ x, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_a_start_is_exact_for_a_quadratic_away_from_the_boundary(tmp_path, kind):
    source = setup_of(write_problem(tmp_path, unit_mesh(kind, 4), refine=2)).source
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
    model = setup_of(path).hierarchy.problem.model
    sources = model.matrix.slices[2]
    assert (len(np.unique(sources)) < 0.2 * len(sources)) == alike
    x, g = np.random.default_rng(0).normal(size=(2, len(model.offset)))
    model.gradient(x, g)
    np.testing.assert_allclose(g, as_scipy(model.matrix) @ x + model.offset, atol=1e-10)


def test_b_is_kept_while_it_foresees_the_gradient():
    result = ddadagrad.solve("minsurf", cells=240)
    assert result.converged
    assert result.levels[0].hessians <= 2


@pytest.mark.parametrize("subdomains", [1, 3])
def test_a_linearised_cycle_takes_at_most_two_gradients_of_the_energy(monkeypatch, subdomains):
    true_gradient, calls, seen = ElementModel.gradient, [], []
    monkeypatch.setattr(
        ElementModel, "gradient", lambda *given: calls.append(true_gradient(*given))
    )
    result = ddadagrad.solve(
        "minsurf", cells=120, subdomains=subdomains, callback=lambda _: seen.append(len(calls))
    )
    assert result.energy == pytest.approx(GALLERY_ENERGIES["minsurf", 120], abs=2e-11)
    assert len(seen) > 3
    assert set(np.diff(seen)[-3:]) <= {1, 2}


def test_a_submatrix_follows_its_matrix():
    top = setup_of("minsurf", 16).hierarchy.top
    rng, whole = np.random.default_rng(0), top.curvature.matrix
    nodes = rng.permutation(top.layout.nodes)[:100].astype(np.uint32)
    submatrix = Submatrix(whole, nodes, Layout.whole(100))
    for _ in range(2):
        top.curvature.update(rng.random(top.layout.size))
        assert abs(as_scipy(submatrix.renewed()) - as_scipy(whole)[nodes][:, nodes]).max() == 0
