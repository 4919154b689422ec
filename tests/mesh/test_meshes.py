import numpy as np
import pytest
from helpers import OBSTACLE, setup_of, unit_mesh, write_problem
from hypothesis import given
from hypothesis import strategies as st

import ddadagrad
from ddadagrad import InputError
from ddadagrad.mesh.groups import EXTERIOR, facets_of
from ddadagrad.mesh.prepare import prepared
from ddadagrad.mesh.raw import RawMesh
from ddadagrad.mesh.refine import refined

KINDS = ["triangle", "quad", "tetra", "hexahedron"]


@pytest.mark.parametrize("kind", KINDS)
@given(cells=st.integers(1, 3), seed=st.integers(0, 99))
def test_refinement_is_conforming_and_keeps_the_boundary(kind, cells, seed):
    points, connectivity = unit_mesh(kind, cells, shake=0.15)
    order = np.random.default_rng(seed).permutation(len(points))
    coarse = prepared(
        RawMesh(points[order], {kind: np.argsort(order)[connectivity[kind]]}), [EXTERIOR]
    )
    mesh, parentage = refined(refined(coarse)[0])
    assert len(mesh.points) == len(set(mesh.keys)) == (4 * cells + 1) ** points.shape[1]
    facet_kind, facets, counts = facets_of(mesh.cells)
    assert counts.max() == 2
    outer = {frozenset(facet) for facet in facets[counts == 1].tolist()}
    assert outer == {frozenset(facet) for facet in mesh.groups[EXTERIOR][facet_kind].tolist()}
    on_sides = (abs(mesh.points - 0.5) == 0.5).any(axis=1)
    assert set().union(*outer) == set(np.flatnonzero(on_sides))
    assert parentage.transfer().as_sparse(len(mesh.points)).sum(axis=1) == pytest.approx(1)
    prepared(RawMesh(mesh.points, mesh.cells), [])  # refuses a folded cell


def solved(folder, mesh, refine=1):
    result = ddadagrad.solve(write_problem(folder, mesh, refine=refine), rtol=1e-12)
    assert result.converged
    return result


@pytest.mark.parametrize("kind", ["triangle", "quad"])
def test_orientation_unused_nodes_and_repeats_change_nothing(tmp_path, kind):
    points, cells = unit_mesh(kind, 5, shake=0.2)
    plain = solved(tmp_path, (points, cells)).gather()
    mixed = cells[kind] + 2
    mixed[::2] = mixed[::2, ::-1]
    awkward = np.vstack([[[7, 7], [0.5, 0]], points]), {kind: np.vstack([mixed, mixed[:3]])}
    data = solved(tmp_path, awkward).gather()
    np.testing.assert_array_equal(data["points"][:38], awkward[0])
    np.testing.assert_allclose(data["solution"][2:38], plain["solution"][:36], atol=1e-10)
    assert list(data["subdomain"][:3]) == [-1, -1, 0]


def test_triangles_mixed_with_quadrilaterals_pass_the_patch_test(tmp_path):
    points, cells = unit_mesh("quad", 6, shake=0.2)
    halves = cells["quad"][::2][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    body = OBSTACLE.replace("load = -8", "").replace("value = 0", 'value = "x + 2*y"')
    path = write_problem(
        tmp_path, (points, {"quad": cells["quad"][1::2], "triangle": halves}), body, 3
    )
    result = ddadagrad.solve(path, subdomains=3, nested=False, rtol=1e-11)
    np.testing.assert_allclose(result.x, result.points @ [1, 2], atol=1e-8)


SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])


@pytest.mark.parametrize(
    ("points", "cells", "words"),
    [
        (SQUARE, {"triangle": [[0, 1, 2], [0, 2, 2]]}, "degenerate.*triangle 1"),
        (SQUARE, {"quad": [[0, 2, 1, 3]]}, "degenerate"),
        (SQUARE, {"line": [[0, 1]]}, "no triangles"),
        (SQUARE, {"triangle": [[0, 1, 9]]}, "does not list"),
        (SQUARE + np.eye(4, 3), {"quad": [[0, 1, 2, 3]]}, "plane"),
        (np.where(SQUARE == 1, np.nan, SQUARE), {"quad": [[0, 1, 2, 3]]}, "node 1"),
        (np.vstack([SQUARE, [0, 0, 1]]), {"pyramid": [[0, 1, 2, 3, 4]]}, "pyramid"),
    ],
)
def test_bad_meshes_are_refused(tmp_path, points, cells, words):
    with pytest.raises(InputError, match=words):
        solved(tmp_path, (points, cells))


def test_refinement_keeps_subdomains_in_balance():
    sizes = np.bincount(setup_of("ball", 480, subdomains=64).source.labels)
    assert sizes.max() < 1.06 * sizes.mean()
