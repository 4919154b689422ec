"""Obstacles with edges and corners, and those that a node could pass within an increment."""

import numpy as np
import pytest
from helpers import box_mesh, everywhere, write_problem

import ddadagrad

ENERGIES = pytest.mark.parametrize("kind", ["linear-elastic", "neo-hookean"])
BASE = '[[dirichlet]]\nwhere = "y == 0"\nvalue = 0\n'
MIRROR = '[[dirichlet]]\nwhere = "x == 0"\ncomponent = "x"\nvalue = 0\n'


def solved(folder, kind, rest, *, poisson_ratio=0.3, dimension=2):
    """Solve for a block that is 2 wide and 1 high, with nodes a quarter apart."""
    cell = "triangle" if dimension == 2 else "tetra"
    mesh = box_mesh(cell, (2, 1, 2)[:dimension], (8, 4, 8)[:dimension])
    energy = f'[energy]\nkind = "{kind}"\nyoung = 1000\npoisson_ratio = {poisson_ratio}\n'
    result = ddadagrad.solve(write_problem(folder, mesh, energy + rest))
    assert result.converged, result.message
    return result


def obstacle(distance):
    return f'[[obstacle]]\ndistance = "{distance}"\n'


def bound(where, **side):
    ((name, value),) = side.items()
    return f'[[bound]]\nwhere = "{where}"\ncomponent = "y"\n{name} = "{value}"\n'


def assert_same(found, wanted):
    np.testing.assert_allclose(found.x, wanted.x, atol=1e-6 * abs(wanted.x).max())


@ENERGIES
@pytest.mark.parametrize(
    ("distance", "steps"),
    [
        ("max(x - 1.01, 1 - 0.05*t - y)", 5),
        ("max(x - 1.01, 1 - 0.05*t - y)", None),
        ("max(x - 1.01, 0.95 - y)", None),
        ("max(x - 1, 1.05 - 0.1*t - y)", 4),
        ("max(x - 1, 0.95 - y)", None),
        ("max(3 * (x - 1.01), abs(y - 1.001 + 0.05*t*t) - 0.001)", None),
    ],
    ids=["in steps", "at once", "without t", "in line", "in line without t", "thin"],
)
def test_a_flat_punch_is_a_bound_on_the_nodes_under_it(tmp_path, kind, distance, steps):
    rest = BASE + MIRROR + (f"[steps]\ncount = {steps}\n" if steps else "")
    punched = solved(tmp_path, kind, rest + obstacle(distance), poisson_ratio=0.1)
    bounded = bound("y == 1 and x <= 1", upper=-0.05)
    assert_same(punched, solved(tmp_path, kind, BASE + MIRROR + bounded, poisson_ratio=0.1))
    assert abs(punched.obstacle_forces[0][0]) < 1e-6


def test_a_square_punch_in_space(tmp_path):
    punch = obstacle("max(abs(x - 1) - 0.51, abs(z - 1) - 0.51, 1 - 0.05*t - y)")
    under = bound("y == 1 and abs(x - 1) < 0.6 and abs(z - 1) < 0.6", upper=-0.05)
    assert_same(
        *(solved(tmp_path, "linear-elastic", BASE + each, dimension=3) for each in (punch, under))
    )


@ENERGIES
def test_nodes_slide_under_a_punch_and_out_again(tmp_path, kind):
    """The block is carried sideways under a skid, whose front is a ramp and whose back is sharp."""
    carried = '[[dirichlet]]\nwhere = "y == 0"\nvalue = ["0.6*t", 0]\n[steps]\ncount = 6\n'
    skid = obstacle(
        "max(x - 1.43, 0.98 - y, 0.98 - y + 0.2 * (0.95 - x))".replace(
            "0.98", "(1 - 0.02*min(6*t, 1))"
        )
    )
    result = solved(tmp_path, kind, carried + skid)
    under = bound("y == 1 and x > 0.4 and x < 0.8", upper=-0.02)
    ramp = (
        '[[obstacle]]\nwhere = "y == 1 and x == 0.25"\ndistance = "0.98 - y + 0.2 * (0.95 - x)"\n'
    )
    assert_same(result, solved(tmp_path, kind, carried + under + ramp))


@ENERGIES
def test_nodes_beside_a_punch_pass_it(tmp_path, kind):
    lifted = '[[dirichlet]]\nwhere = "y == 0"\nvalue = [0, "0.3*t"]\n' + MIRROR
    punched = solved(tmp_path, kind, lifted + obstacle("max(x - 1.2, 1.25 - y)"))
    assert_same(punched, solved(tmp_path, kind, lifted + bound("y == 1 and x <= 1", upper=0.25)))


@ENERGIES
@pytest.mark.parametrize(
    ("plate", "lift"), [("abs(y - 1.501 + 0.6*t) - 0.001", 0), ("abs(y - 1.501) - 0.001", 0.6)]
)
def test_a_thin_plate_is_not_passed_in_one_increment(tmp_path, kind, plate, lift):
    base = f'[[dirichlet]]\nwhere = "y == 0"\nvalue = [0, "{lift}*t"]\n'
    result = solved(tmp_path, kind, base + obstacle(plate), poisson_ratio=0)
    stress = 1000 * 0.1 if kind == "linear-elastic" else 500 * (1 / 0.9 - 0.9)
    np.testing.assert_allclose(result.obstacle_forces[0], [0, -2 * stress], atol=1e-4)


@ENERGIES
def test_a_small_ball_does_not_vanish_into_the_body(tmp_path, kind):
    ball = obstacle("hypot(x, y - 1.02 + 0.1*t) - 0.02")
    result = solved(tmp_path, kind, BASE + MIRROR + ball)
    assert_same(
        result, solved(tmp_path, kind, BASE + MIRROR + bound("y == 1 and x == 0", upper=-0.1))
    )


@ENERGIES
@pytest.mark.parametrize("slope", [0, 0.5, 3])
def test_one_formula_for_a_hollow_edge_is_as_its_two_faces(tmp_path, kind, slope):
    faces = "y + 0.01", f"x + 0.02 + {slope} * y"
    pushed = '[[dirichlet]]\nwhere = "x == 2"\ncomponent = "x"\nvalue = "-0.1*t"\n'
    pushed += '[[dirichlet]]\nwhere = "y == 1"\ncomponent = "y"\nvalue = "-0.05*t"\n'
    joined = solved(tmp_path, kind, pushed + obstacle(f"min({', '.join(faces)})"))
    apart = solved(tmp_path, kind, pushed + "".join(map(obstacle, faces)))
    assert_same(joined, apart)
    np.testing.assert_allclose(
        joined.obstacle_forces[0], np.sum(apart.obstacle_forces, axis=0), rtol=1e-5
    )


def test_a_block_lies_in_a_hollow_corner(tmp_path):
    rest = "load = [-1, -2, -3]\n" + obstacle("min(x, y, z)")
    result = solved(tmp_path, "linear-elastic", rest, dimension=3)
    whole = everywhere(result)
    np.testing.assert_allclose(result.obstacle_forces[0], [4, 8, 12], rtol=1e-6)
    assert (whole["points"] + whole["solution"]).min() > -1e-9
