import meshio
import numpy as np
import pytest
from helpers import OBSTACLE, SAMPLES, problem_beside, unit_mesh, write_problem

import ddadagrad
from ddadagrad import InputError
from ddadagrad.io.meshes.reader import read_mesh

NAMED = OBSTACLE.replace('where = "x == 0 or x == 1 or y == 0 or y == 1"', 'boundary = "Rim"')


@pytest.fixture
def expected(tmp_path):
    return ddadagrad.solve(write_problem(tmp_path, unit_mesh("triangle", 4), refine=2)).energy


def square():
    points, cells = unit_mesh("triangle", 4)
    edges = cells["triangle"][:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    rim = edges[(abs(points[edges].mean(axis=1) - 0.5) == 0.5).any(axis=1)]
    return np.pad(points, ((0, 0), (0, 1))), cells["triangle"], rim


@pytest.mark.parametrize("form", ["text", "crlf", "binary"])
@pytest.mark.parametrize("version", ["gmsh22", "gmsh"])
def test_gmsh(tmp_path, expected, version, form):
    points, triangles, rim = square()
    tags = [np.full(len(rim), 5), np.full(len(triangles), 5)]
    dimensions = np.where(np.isin(np.arange(len(points)), rim), 1, 2)
    meshio.Mesh(
        points,
        [("line", rim), ("triangle", triangles)],
        point_data={"gmsh:dim_tags": np.column_stack([dimensions, np.full(len(points), 5)])},
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"rim": [5, 1], "inside": [5, 2]},
    ).write(path := tmp_path / "m.msh", version, binary=form == "binary")
    if form == "crlf":
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    for body in (NAMED, NAMED.replace('"Rim"', "5")):
        assert ddadagrad.solve(problem_beside(path, body, 2)).energy == pytest.approx(expected)


def test_an_abaqus_node_set_grows_under_refinement(tmp_path, expected):
    points, triangles, rim = square()
    mesh = meshio.Mesh(points, [("triangle", triangles)], point_sets={"RIM": np.unique(rim)})
    mesh.write(path := tmp_path / "m.inp")
    assert ddadagrad.solve(problem_beside(path, NAMED, 2)).energy == pytest.approx(expected)


def test_xdmf_without_names(tmp_path, expected):
    path = write_problem(tmp_path, unit_mesh("triangle", 4), refine=2, name="m.xdmf")
    assert ddadagrad.solve(path).energy == pytest.approx(expected)
    with pytest.raises(InputError, match="names nothing"):
        ddadagrad.solve(problem_beside(tmp_path / "m.xdmf", NAMED))


def test_one_curve_is_in_all_its_groups():
    groups = read_mesh(SAMPLES / "two-groups.msh").groups
    assert [groups[name]["line"].tolist() for name in ("left", "wall", "7")] == [[[3, 0]]] * 3


def test_second_order_cells_give_their_corners_and_a_notice_at_order_one(tmp_path):
    points, cells = unit_mesh("hexahedron", 2)
    edges = [(k, k + 1 - 4 * (k % 4 == 3)) for k in range(8)] + [(k, k + 4) for k in range(4)]
    middles = points[cells["hexahedron"][:, edges]].mean(axis=2).reshape(-1, 3)
    numbers = len(points) + np.arange(len(middles)).reshape(-1, 12)
    mesh = np.vstack([points, middles]), {"hexahedron20": np.hstack([cells["hexahedron"], numbers])}
    body = 'order = 1\n[energy]\nkind = "poisson"\n[[dirichlet]]\nwhere = "x == 0"\nvalue = 2'
    with pytest.warns(UserWarning, match="corner nodes"):
        result = ddadagrad.solve(write_problem(tmp_path, mesh, body))
    np.testing.assert_allclose(result.x, np.full(27, 2.0))


@pytest.mark.parametrize("name", ["m.msh", "m.vtu", "m.inp", "m.xdmf", "m.unknown"])
@pytest.mark.parametrize("content", [b"", b"no mesh\n", bytes(range(256)), None])
def test_unreadable_files_are_refused_quietly(tmp_path, capsys, name, content):
    truncated = (SAMPLES / "two-groups.msh").read_bytes()[:-30]
    (tmp_path / name).write_bytes(truncated if content is None else content)
    with pytest.raises(InputError, match="mesh"):
        ddadagrad.solve(problem_beside(tmp_path / name, OBSTACLE))
    assert capsys.readouterr() == ("", "")
