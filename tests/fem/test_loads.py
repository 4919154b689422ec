"""Pressures that follow, obstacles that a force drives, and thermal strain."""

import itertools

import numpy as np
import pytest
from assembly import Assembly
from blocks import STEEL, boxes, problem_on, rollers
from contact_cases import changed
from helpers import assert_hertz, everywhere, on_any_ranks, setup_of, value_at
from scipy import optimize

import ddadagrad

pytestmark = pytest.mark.filterwarnings("ignore:Stresses jump", "ignore:The surface of")
RUBBER = {"kind": "neo-hookean", "young": 1, "poisson_ratio": 0.3}
HOOKE = STEEL | {"kind": "st-venant-kirchhoff"}


def cube(kind="quad", cells=3):
    return boxes(kind, a=((0, 0, 0), (1, 1, 1), (cells,) * 3))


def follow(document):
    document["pressure"][0]["follow"] = True


def growth_of_bore(result):
    whole = everywhere(result)
    return whole["solution"][whole["points"][:, 0].argmin(), 0]


@on_any_ranks
def test_a_hose_swells_as_rivlin_found(cases, tmp_path):
    dead = ddadagrad.solve(cases / "hose/problem.toml")
    assert growth_of_bore(dead) == pytest.approx(3.238, rel=0.01)
    assert "follow = true" in " ".join(dead.remarks)
    result = ddadagrad.solve(changed(cases / "hose/problem.toml", tmp_path, follow))
    assert growth_of_bore(result) == pytest.approx(6.300, rel=0.01)
    assert not result.remarks


@on_any_ranks
@pytest.mark.parametrize(("kind", "stress"), [("quad", 0.4), ("quad", -0.2)])
def test_a_following_pressure_is_cauchys_stress(tmp_path, kind, stress):
    assembly = cube(kind, 6)
    pull = [{"boundary": "a_x1", "value": -stress, "follow": True}]
    path = problem_on(
        assembly, tmp_path, energy=RUBBER, dirichlet=rollers(assembly.dimension), pressure=pull
    )
    result = ddadagrad.solve(path, subdomains=4)
    assert result.max_displacement > 0.15
    assert result.cycles <= 15
    np.testing.assert_allclose(everywhere(result)["stress"][:, :2] - [stress, 0], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "plane"), [("quad", "strain"), ("triangle6", "axisymmetric"), ("tetra", "strain")]
)
@pytest.mark.slow
def test_a_following_pressures_stiffness_is_the_symmetric_part_of_its_jacobian(
    tmp_path, kind, plane
):
    pressure = [{"boundary": ["a_x1", "a_y1"], "value": "1 + y", "follow": True}]
    tables = {"energy": STEEL | {"plane": plane}, "dirichlet": rollers(2), "pressure": pressure}
    model = setup_of(problem_on(cube(kind, 2), tmp_path, **tables)).source.finest.model
    (follower,), size = model.followers, model.layout.size
    u = 0.05 * np.random.default_rng(0).normal(size=size)
    jacobian, products = np.zeros((size, size), complex), np.zeros((size, size))
    for unit, column, product in zip(np.eye(size), jacobian, products, strict=True):
        follower.add_gradient(u + 1e-20j * unit, column)
        follower.add_product(u, unit, product)
    np.testing.assert_allclose(products, (jacobian + jacobian.T).imag / 2e-20, atol=1e-12)


@pytest.mark.parametrize(
    ("given", "remarks"), [({}, 1), ({"follow": False}, 0), ({"value": -0.02}, 0)]
)
def test_a_dead_pressure_on_a_surface_that_stretched_gets_a_notice(tmp_path, given, remarks):
    pull = [{"boundary": "a_x1", "value": -0.4} | given]
    path = problem_on(cube(), tmp_path, energy=RUBBER, dirichlet=rollers(2), pressure=pull)
    assert (
        sum("[[pressure]] 1 has turned" in each for each in ddadagrad.solve(path).remarks)
        == remarks
    )


def test_a_flat_membrane_is_inflated_in_one_step(tmp_path):
    """It is so soft at first that the linear prediction is thousands of times too large."""
    strip = boxes("triangle6", shake=False, a=((0, 0, 0), (100, 0.1, 0), (200, 1)))
    tables = {
        "energy": HOOKE | {"poisson_ratio": 0},
        "dirichlet": [{"where": "x == 0 or x == 100", "value": 0}],
    }
    tables["pressure"] = [{"boundary": "a_y0", "value": 0.1, "follow": True}]
    result = ddadagrad.solve(problem_on(strip, tmp_path, **tables))
    assert result.max_displacement == pytest.approx(
        (3 * 0.1 * 100**4 / (64 * 210e3 * 0.1)) ** (1 / 3), rel=0.03
    )
    assert result.cycles <= 30


def test_a_cantilever_bends_as_the_elastica(tmp_path):
    """Mattiasson's tip, for a load of 2 EI / L², moves 0.16064 L along and 0.49346 L across."""
    strip = boxes("triangle6", shake=False, a=((0, 0, 0), (100, 1, 0), (100, 2)))
    tables = {
        "energy": HOOKE | {"poisson_ratio": 0},
        "dirichlet": [{"where": "x == 0", "value": 0}],
    }
    tables["force"] = [{"where": "x == 100", "value": [0, 2 * HOOKE["young"] / 12e4]}]
    result = ddadagrad.solve(problem_on(strip, tmp_path, **tables))
    assert result.converged
    assert value_at(result.gather(), "solution", 100, 0.5) == pytest.approx(
        [-16.064, 49.346], rel=1e-3
    )
    assert result.cycles <= 20


@on_any_ranks
def test_a_hub_cools_on_to_its_shaft(cases):
    result = ddadagrad.solve(cases / "heated-fit/problem.toml")
    whole = everywhere(result)
    pressed = whole["contact_pressure"] > 0
    assert np.median(whole["contact_pressure"][pressed]) == pytest.approx(86.77, rel=0.01)
    hoop = whole["stress"][pressed, :2].sum(axis=1) + whole["contact_pressure"][pressed]
    assert np.median(hoop[hoop > 0]) == pytest.approx(123.2, rel=0.01)


@pytest.mark.parametrize(
    ("plane", "growth", "across"), [("strain", 1.3, -210), ("stress", 1, 0), ("axisymmetric", 1, 0)]
)
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_heated_body_grows_freely(tmp_path, plane, growth, across):
    energy = STEEL | {"plane": plane, "expansion": 1e-5, "temperature": 100}
    whole = ddadagrad.solve(
        problem_on(cube(), tmp_path, energy=energy, dirichlet=rollers(2))
    ).gather()
    np.testing.assert_allclose(whole["solution"], 1e-3 * growth * whole["points"], atol=1e-11)
    np.testing.assert_allclose(whole["stress"][:, :3] - [0, 0, across], 0, atol=1e-5)


@pytest.mark.slow
def test_rubber_grows_freely_by_any_amount_in_steps(tmp_path):
    energy = RUBBER | {"plane": "axisymmetric", "expansion": 0.01}
    tables = {"energy": energy, "material": [{"region": "a", "temperature": "50 * t"}]}
    result = ddadagrad.solve(
        problem_on(cube(), tmp_path, dirichlet=rollers(2), steps={"count": 2}, **tables)
    )
    assert [step.max_displacement for step in result.steps] == pytest.approx(
        np.sqrt(2) * np.array([0.25, 0.5])
    )
    assert result.max_von_mises < 1e-7


@pytest.mark.slow
def test_heated_rubber_has_its_modulus_in_the_heated_state(tmp_path):
    energy = RUBBER | {"plane": "axisymmetric", "expansion": 0.01}
    tables = {"energy": energy, "material": [{"region": "a", "temperature": "50 * t"}]}
    supports = [*rollers(2), {"boundary": "a_y1", "component": "y", "value": 1.5 * 1.0001 - 1}]
    result = ddadagrad.solve(problem_on(cube(), tmp_path, dirichlet=supports, **tables))
    assert result.max_von_mises == pytest.approx(1e-4, rel=1e-3)


def half_space(folder, **tables):
    """A cylinder of radius and height 50 below y = 0, which is finely meshed at the origin."""
    assembly = Assembly("triangle6", "linear-elastic")
    ticks = np.expm1(np.linspace(0, 1, 49) * np.log1p(250)) / 5

    def graded(unit):
        across, down = (
            np.interp(t, np.linspace(0, 1, 49), ticks) for t in (unit[:, 0], 1 - unit[:, 1])
        )
        return np.column_stack([across, -down])

    assembly.add("a", (48, 48), graded, {})
    supports = [{"boundary": "a_y0", "value": 0}, rollers(1)[0]]
    return problem_on(
        assembly, folder, energy=STEEL | {"plane": "axisymmetric"}, dirichlet=supports, **tables
    )


@on_any_ranks
def test_a_ball_that_a_force_drives_meets_hertz(tmp_path):
    ball = {"boundary": "a_y1", "distance": "hypot(x, y - 12) - 10", "force": [0, -2000]}
    result = ddadagrad.solve(half_space(tmp_path, obstacle=[ball]))
    radius = (3 * 2000 * 10 * (1 - 0.3**2) / (4 * STEEL["young"])) ** (1 / 3)
    assert_hertz(result, radius, 3 * 2000 / (2 * np.pi * radius**2))
    assert result.obstacle_forces[0][1] == pytest.approx(-2000, rel=1e-6)
    assert result.obstacle_travels[0] - 2 == pytest.approx(radius**2 / 10, rel=0.03)
    assert result.cycles <= 30


def pressed_rubber(folder, force):
    plate = {"boundary": "a_y1", "distance": "1.5 - y", "force": [0, force]}
    return problem_on(
        cube(), folder, energy=RUBBER, dirichlet=rollers(2), obstacle=[plate], steps={"count": 4}
    )


def test_a_plate_presses_rubber_and_lets_it_go(tmp_path):
    result = ddadagrad.solve(pressed_rubber(tmp_path, "-0.6 * (1 - abs(2 * t - 1))"))
    assert result.converged
    forces = [-step.obstacle_forces[0][1] for step in result.steps]
    assert forces == pytest.approx([0.3, 0.6, 0.3, 0], rel=1e-6, abs=1e-6)
    mu, lam = 1 / 2.6, 0.3 / (1.3 * 0.4)
    stretches = optimize.fsolve(
        lambda s: mu * (s - 1 / s) + lam * np.log(s.prod()) / s + [0, 0.6], [1, 0.7]
    )
    assert result.steps[1].obstacle_travels[0] == pytest.approx(1.5 - stretches[1], rel=1e-5)


def test_a_driven_obstacle_resumes(tmp_path):
    path, reports = pressed_rubber(tmp_path, "-0.3 * t"), []
    whole = ddadagrad.solve(path, callback=reports.append)
    for last in range(1, len(reports) - 1, 11):
        calls, saved = itertools.count(), tmp_path / f"saved-{last}"
        ddadagrad.solve(path, checkpoint=saved, callback=lambda _, c=calls, n=last: next(c) >= n)
        resumed = ddadagrad.solve(path, checkpoint=saved, resume=True)
        np.testing.assert_array_equal(resumed.x, whole.x)


def plate(force):
    return {"obstacle": [{"distance": "2 - y", "force": force}]}


@on_any_ranks
@pytest.mark.parametrize(
    ("tables", "complaint"),
    [
        (plate(5), "force needs a list"),
        (plate([0, -1, 0]), "force needs 2 values"),
        (plate([0, 0]), "not zero"),
        (plate([0, "-x"]), "may depend on t alone"),
        (plate([0, 1]), "meets nothing"),
        (plate(["t", -1]) | {"steps": {"count": 2}}, "must keep its direction"),
        ({"pressure": [{"boundary": "a_x1", "value": 1, "follow": "often"}]}, "true or false"),
        ({"energy": STEEL | {"temperature": 5}}, "'temperature' needs 'expansion'"),
        ({"energy": {"kind": "poisson", "expansion": 1}}, "expansion"),
    ],
)
def test_refusals(tmp_path, tables, complaint):
    with pytest.raises(ddadagrad.InputError, match=complaint):
        ddadagrad.solve(problem_on(cube(), tmp_path, dirichlet=rollers(2), **tables))
