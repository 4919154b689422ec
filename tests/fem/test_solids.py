"""Quadratic cells, materials, loads and recovered fields, against published and closed forms."""

import math

import numpy as np
import pytest
from helpers import (
    CLAMP,
    STEEL,
    assert_hertz,
    box_mesh,
    command_line,
    everywhere,
    on_any_ranks,
    problem_beside,
    value_at,
    write_problem,
)

import ddadagrad
from ddadagrad import InputError
from ddadagrad.io.problem_file import read_problem
from ddadagrad.parallel.team import Team

ROLLERS = "".join(
    f'[[dirichlet]]\nwhere = "{a} == 0"\ncomponent = "{a}"\nvalue = 0\n' for a in "xy"
)
KINDS = [
    ("triangle", False),
    ("quad", False),
    ("quad", True),
    ("tetra", False),
    ("hexahedron", False),
    ("hexahedron", True),
]


@on_any_ranks
@pytest.mark.parametrize(
    ("name", "field", "place", "value"),
    [
        ("le1", "stress", (2000, 0), 92.7),
        ("le10", "stress", (2000, 0, 300), -5.38),
        ("cook", "solution", (48, 52), 23.96),
    ],
)
def test_published_benchmarks(built, name, field, place, value):
    result = ddadagrad.solve(built(name))
    assert value_at(everywhere(result), field, *place)[1] == pytest.approx(value, rel=0.01)
    load = {
        "le1": [27500, 32500],
        "le10": [0, 0, -math.pi / 4 * (3250 * 2750 - 2e6)],
        "cook": [0, 1],
    }[name]
    np.testing.assert_allclose(
        np.sum(result.reactions, axis=0), np.negative(load), atol=1e-6 * np.abs(load).max()
    )


@on_any_ranks
def test_reference_parts_of_second_order(parts):
    beam = ddadagrad.solve(parts / "quadratic-cantilever.toml")
    assert abs(everywhere(beam)["solution"]).max() == pytest.approx(0.986676, rel=1e-5)
    assert (beam.unknowns, len(everywhere(beam)["points"])) == (3 * 3309, 3309)
    assert ddadagrad.solve(parts / "rubber-cube.toml").reactions[0][1] == pytest.approx(
        3.7737, rel=1e-4
    )


@on_any_ranks
def test_hertz_on_a_floor(parts, built):
    assert_hertz(ddadagrad.solve(built("revolved_sphere")), 0.2483, 3648)
    assert_hertz(roller := ddadagrad.solve(parts / "coarse-roller.toml", refine=5), 0.2349, 2710)
    assert everywhere(roller)["contact_force"][:, 1].sum() == pytest.approx(500, rel=1e-6)
    assert_hertz(ddadagrad.solve(parts / "sphere.toml"), 0.2483, 3648)


def test_first_order_is_kept_on_request_and_warns_where_it_locks(parts, tmp_path):
    for name, words in (
        ("rubber-cube", "nearly incompressible"),
        ("quadratic-cantilever", "wall that bends"),
    ):
        body = (parts / f"{name}.toml").read_text().partition('.msh"')[2]
        with pytest.warns(UserWarning, match=f"{words}.*order = 2"):
            result = ddadagrad.solve(
                problem_beside(parts / f"{name}.msh", "order = 1" + body, folder=tmp_path)
            )
    assert abs(result.x).max() == pytest.approx(0.241, abs=1e-3)
    assert not ddadagrad.solve(parts / "sphere.toml").remarks


def test_what_was_stored_for_the_corners_opens_at_first_order(parts, tmp_path):
    path, body = (
        parts / "coarse-roller.toml",
        (parts / "coarse-roller.toml").read_text().partition('.msh"')[2],
    )
    first = problem_beside(parts / "coarse-roller.msh", "order = 1" + body, folder=tmp_path).rename(
        tmp_path / path.name
    )
    for problem, name in (first, "old"), (path, "new"):
        command_line("partition", problem, "--subdomains", 3, "--output", tmp_path / name)
    assert ddadagrad.solve(path, partition=tmp_path / "new").unknowns == 866
    with pytest.warns(UserWarning, match="corner nodes"):
        corners = ddadagrad.solve(first, checkpoint=tmp_path / "saved")
    for stored in (
        {"partition": tmp_path / "old"},
        {"checkpoint": tmp_path / "saved", "resume": True},
    ):
        with pytest.warns(UserWarning, match="so the order is 1"):
            assert ddadagrad.solve(path, **stored).energy == pytest.approx(corners.energy)


def quarter_ring(gmsh, path, kind, serendipity):
    from meshing import session

    solid, boxes = kind in ("tetra", "hexahedron"), kind in ("quad", "hexahedron")
    with session():
        geo = gmsh.model.geo
        side = geo.extrude([(0, geo.addPoint(1, 0, 0))], 1, 0, 0, [2])[1]
        body = geo.revolve([side], 0, 0, 0, 0, 0, 1, math.pi / 2, [3], recombine=boxes)[1]
        if solid:
            geo.extrude([body], 0, 0, 1, [1], recombine=boxes)
        geo.synchronize()
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", serendipity)
        gmsh.model.mesh.generate(2 + solid)
        gmsh.model.mesh.setOrder(2)
        gmsh.write(str(path))
    return path


@pytest.mark.parametrize(("kind", "serendipity"), KINDS)
def test_errors_fall_at_third_order_on_curved_cells(gmsh, tmp_path, kind, serendipity):
    import pyvista

    mesh = quarter_ring(gmsh, tmp_path / "ring.msh", kind, serendipity)
    body = '[energy]\nkind = "poisson"\n[[dirichlet]]\nvalue = "exp(x) * cos(y)"\n'
    body += 'where = "x < 1e-9 or y < 1e-9 or abs(hypot(x, y) - 1.5) > 0.495"'
    errors = []
    for refine in 1, 2, 3:
        result = ddadagrad.solve(problem_beside(mesh, body, refine))
        result.save(tmp_path / "ring.vtu")
        # VTK interpolates within the cells, where no superconvergence at nodes can flatter.
        grid = pyvista.read(tmp_path / "ring.vtu")
        shapes = [0.0] * grid.GetCell(0).GetNumberOfPoints()
        grid.GetCell(0).InterpolateFunctions([0.2, 0.3, 0.15], shapes)
        cells = grid.cell_connectivity.reshape(grid.n_cells, -1)
        x, y, z = (values[cells] @ shapes for values in (*grid.points.T[:2], grid["solution"]))
        errors.append(np.sqrt(np.mean((z - np.exp(x) * np.cos(y)) ** 2)))
    assert np.log2(errors[-2] / errors[-1]) > 2.8
    assert abs(np.hypot(*result.points.T[:2]).max() - 2) < 2e-3


def stretched(tmp_path, kind, energy, stretch=0.5, order=2):
    body = f"order = {order}\n[energy]\n{energy}\n{ROLLERS}"
    body += f'[[dirichlet]]\nwhere = "x == 1"\ncomponent = "x"\nvalue = {stretch}\n'
    if kind == "tetra":
        body += '[[dirichlet]]\nwhere = "z == 0"\ncomponent = "z"\nvalue = 0\n'
    size = 2 + (kind == "tetra")
    return ddadagrad.solve(write_problem(tmp_path, box_mesh(kind, [1] * size, [2] * size), body))


def test_rubber_in_tension_matches_mooney_and_rivlin_in_3d_and_in_plane_stress(tmp_path):
    rubber = 'kind = "mooney-rivlin"\nc10 = 0.4\nc01 = 0.1\nbulk_modulus = 1e4\n'
    solid, sheet = (
        stretched(tmp_path, "tetra", rubber),
        stretched(tmp_path, "triangle", rubber + 'plane = "stress"'),
    )
    cauchy = 2 * (1.5**2 - 1 / 1.5) * (0.4 + 0.1 / 1.5)
    for result in solid, sheet:
        assert result.converged
        np.testing.assert_allclose(
            result.gather()["stress"],
            np.broadcast_to([cauchy, 0, 0, 0, 0, 0], (len(result.x), 6)),
            atol=1e-3,
        )
        assert result.reactions[2][0] == pytest.approx(cauchy / 1.5, rel=1e-3)
    assert sheet.energy == pytest.approx(solid.energy, rel=1e-8)


LAYERED = """*Node\n1,0,0\n2,1,0\n3,2,0\n4,0,1\n5,1,1\n6,2,1\n*Element,type=CPS4,elset=a\n1,1,2,5,4
*Element,type=CPS4,elset=b\n2,2,3,6,5\n*Surface,name=between\na,S2\n"""


@pytest.fixture
def layered(tmp_path):
    (tmp_path / "m.inp").write_text(LAYERED)
    return lambda body: ddadagrad.solve(problem_beside(tmp_path / "m.inp", body, 2))


@pytest.mark.parametrize("order", [1, 2])
def test_stress_is_not_averaged_across_materials(layered, order):
    body = f'order = {order}\n[energy]\nkind = "linear-elastic"\npoisson_ratio = 0\n{ROLLERS}'
    body += '[[dirichlet]]\nwhere = "y == 1"\ncomponent = "y"\nvalue = 0.01\n'
    result = layered(
        body + '[[material]]\nregion = "a"\nyoung = 100\n[[material]]\nregion = "B"\nyoung = 300'
    )
    whole = result.gather()
    np.testing.assert_allclose(
        whole["von_mises"], np.where(whole["points"][:, 0] < 1, 1, 3), rtol=1e-9
    )
    assert result.reactions[2][1] == pytest.approx(4)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (STEEL + '[[material]]\nregion = "c"', "unknown region 'c'"),
        (STEEL + '[[material]]\nregion = "between"', "holds no cell"),
        (STEEL.replace("[energy]", '[[material]]\nregion = "a"'), "has no material"),
        (STEEL + '[[pressure]]\nboundary = "between"\nvalue = 1', "inner surface"),
        (STEEL + '[[force]]\nwhere = "x > 5"\nvalue = [1, 0]', "selects no node"),
    ],
)
def test_bad_input_is_refused_by_name(layered, body, words):
    with pytest.raises(InputError, match=words):
        layered(body)


def test_an_inverted_curved_cell_is_refused(tmp_path):
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.45], [0.5, 0.5], [0, 0.5]])
    with pytest.raises(InputError, match="inverted curved cell"):
        ddadagrad.solve(
            write_problem(tmp_path, (points, {"triangle6": [np.arange(6)]}), STEEL + CLAMP)
        )


def test_a_force_on_a_point_and_values_that_change_between_solves(tmp_path):
    body = f'order = 2\n{STEEL}{CLAMP}[[force]]\nwhere = "x == 4 and y == 1"\nvalue = [0, -2]\n'
    body += '[[traction]]\nwhere = "x == 4"\nvalue = [0, 0]'
    solver = ddadagrad.MeshSolver(write_problem(tmp_path, box_mesh("quad", (4, 1), (8, 2)), body))
    first = solver.solve()
    np.testing.assert_allclose(first.reactions, [[0, 2]], atol=1e-8)
    np.testing.assert_allclose(solver.solve(dirichlet=[(1, 2)]).x, first.x + [1, 2], atol=1e-9)
    np.testing.assert_allclose(solver.solve(traction={0: (5, 0)}).reactions, [[-5, 2]], atol=1e-5)


@on_any_ranks
def test_a_nodal_field_and_its_gradient_are_parameters(parts):
    def density(z, slope, target, target_gradient):
        return (z - target) ** 2 + (slope - target_gradient) @ (slope - target_gradient)

    solver = ddadagrad.MeshSolver(parts / "disc.toml", load=0)
    x, y = solver.points.T
    target = np.sin(3 * x) * y
    result = solver.solve(
        energy=ddadagrad.Energy(density, {"target": target}),
        dirichlet=[lambda x, y, z: np.sin(3 * x) * y],
    )
    np.testing.assert_allclose(result.x, target, atol=1e-7)


@pytest.mark.parametrize(
    "energy",
    ['[energy]\nplane = "stress"\n', STEEL.replace("[energy]", '[[material]]\nregion = "a"')],
)
def test_a_file_needs_no_kind_in_its_energy_if_the_caller_brings_one(tmp_path, energy):
    (path := tmp_path / "part.toml").write_text(f'[mesh]\nfile = "part.msh"\n{energy}')
    problem = read_problem(path, Team(), has_energy=True)
    assert (problem.plane == "stress") != bool(problem.materials)
