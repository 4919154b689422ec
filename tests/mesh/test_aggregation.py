import numpy as np
import pytest
from helpers import scattered_mesh, unit_mesh, write_problem
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import ddadagrad
from ddadagrad.mesh.aggregation import coarsened
from ddadagrad.mesh.hull import nearest_in_hull
from ddadagrad.mesh.point_graph import PointGraph
from ddadagrad.mesh.prepare import prepared
from ddadagrad.mesh.raw import RawMesh
from ddadagrad.parallel.team import Team


@given(seed=st.integers(0, 10**6), count=st.integers(1, 20), size=st.integers(2, 4))
def test_nearest_point_of_a_hull_agrees_with_scipy(seed, count, size):
    points = np.random.default_rng(seed).normal(0.5, 1, (count, size))
    points[:, -1] = abs(points[:, -1])
    support, weights = np.zeros(size + 1, int), np.zeros(size + 1)
    nearest = nearest_in_hull(points, support, weights)
    theirs = nnls(np.vstack([points.T, np.ones(count)]), np.eye(size + 1)[-1])[0]
    assert np.linalg.norm(nearest) == pytest.approx(
        np.linalg.norm(theirs @ points) / theirs.sum(), 2e-3
    )
    np.testing.assert_allclose(weights @ points[support], nearest, atol=1e-12)


@pytest.mark.parametrize("mesh", [scattered_mesh(30), unit_mesh("tetra", 10, 0.15)])
@pytest.mark.parametrize("parts", [1, 3])
def test_transfers_are_convex_and_keep_linear_functions(mesh, parts):
    fine = prepared(RawMesh(*mesh), [])
    names = parts * np.arange(len(fine.points)) + (fine.points[:, 0] * (parts - 0.5)).astype(int)
    points, pattern = np.ascontiguousarray(fine.points), fine.topology.graph.pattern()
    transfer, coarse = coarsened(PointGraph(names, points, pattern, parts, Team()), 3000)
    roots = coarse.names // parts
    matrix = transfer.as_sparse(len(roots))
    assert len(roots) < 0.4 * len(fine.points)
    assert matrix.data.min() > 0
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    error = np.linalg.norm(matrix @ fine.points[roots] - fine.points, axis=1)
    assert error.max() < 0.02
    assert np.median(error) < 1e-6


@pytest.mark.parametrize("length", [3, 8])
def test_a_slender_cantilever_needs_few_cycles_without_refinement(tmp_path, length):
    """It ends at the gradient's round-off, which its coarse levels amplify."""
    points, cells = unit_mesh("triangle", 60, 0.2)
    kept = cells["triangle"][(points[cells["triangle"], 1] < 0.11).all(axis=1)]
    strips = [kept + k * len(points) for k in range(length)]
    joined = np.vstack([points + [k, 0] for k in range(length)])
    unique, merged = np.unique(joined.round(12), axis=0, return_inverse=True)
    body = """
    [energy]
    kind = "linear-elastic"
    young = 1e5
    poisson_ratio = 0.3
    load = [0, -1]
    [[dirichlet]]
    where = "x == 0"
    value = 0
    """
    result = ddadagrad.solve(
        write_problem(tmp_path, (unique, {"triangle": merged[np.vstack(strips)]}), body)
    )
    assert result.converged
    assert result.cycles <= 4
    euler_bernoulli = 1.5 * length**4 * (1 - 0.3**2) / (1e5 * 0.1**2)
    assert -result.x[:, 1].min() == pytest.approx(euler_bernoulli, rel=0.15)
