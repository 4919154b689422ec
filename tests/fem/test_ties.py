"""Ties, and bolts with a preload."""

import itertools

import numpy as np
import pytest
from blocks import STEEL, boxes, problem_on, rollers
from helpers import everywhere, on_any_ranks
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import ddadagrad
from ddadagrad.api.setup import find_problem, set_up
from ddadagrad.mesh import partners
from ddadagrad.methods.options import Options
from ddadagrad.parallel.team import Team

pytestmark = pytest.mark.filterwarnings("ignore:Stresses jump")
TIE = {"boundary": "b_x0", "against": "a_x1"}
KINDS = "triangle", "quad", "triangle6", "quad8", "tetra", "hexahedron", "tetra10", "hexahedron20"


def bar(kind, left=(2, 3, 2), right=(2, 4, 3), gap=0.0):
    return boxes(kind, a=((0, 0, 0), (1, 1, 1), left), b=((1 + gap, 0, 0), (1, 1, 1), right))


def pulled(assembly, folder, **tables):
    pull = [{"boundary": "b_x1", "value": -100}]
    return problem_on(
        assembly, folder, dirichlet=rollers(assembly.dimension), pressure=pull, **tables
    )


def assert_uniform_tension(result):
    assert result.converged
    np.testing.assert_allclose(
        everywhere(result)["stress"][:, [0, 1, 3]] / 100 - [1, 0, 0], 0, atol=1e-8
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_patch_test(tmp_path, kind):
    result = ddadagrad.solve(pulled(bar(kind), tmp_path, tie=[TIE]))
    assert_uniform_tension(result)
    assert result.tie_forces[0][0] == pytest.approx(-100, rel=1e-8)
    # The tie's forces are inside the assembly, and no support's.
    assert (
        abs(result.gather()["reaction"][:, 0]).sum()
        < 100 * (1 + 2 * (kind == "hexahedron20")) + 1e-6
    )


@settings(max_examples=10)
@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from(KINDS[:3]), st.booleans())
def test_the_patch_test_on_any_two_meshes(tmp_path_factory, left, right, kind, swapped):
    tie = dict(zip(TIE, reversed(TIE.values()), strict=True)) if swapped else TIE
    path = pulled(bar(kind, (2, left), (1, right)), tmp_path_factory.mktemp("tie"), tie=[tie])
    assert_uniform_tension(ddadagrad.solve(path))


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "cells"), [("quad", 90), ("tetra10", 6)])
def test_the_patch_test_where_ranks_hold_parts_of_a_tie(tmp_path, monkeypatch, kind, cells):
    monkeypatch.setattr(partners, "_FEW_NODES", 0)
    assembly = boxes(
        kind,
        a=((0, 0, 0), (1, 30, 1), (1, 4 * cells, 1)),
        b=((1, 0, 0), (1, 30, 1), (1, 5 * cells, 2)),
    )
    team, path = Team(MPI.COMM_WORLD), pulled(assembly, tmp_path, tie=[TIE])
    np.savetxt(tmp_path / "labels.txt", assembly.points[:, 1] * team.size // 30.001, fmt="%d")
    setup = set_up(find_problem(path, None, None, team), team, tmp_path / "labels.txt", Options())
    assert_uniform_tension(setup.run(None, None))
    assert setup.source.may_lack_partners


@on_any_ranks
@pytest.mark.parametrize("kind", ["quad", "triangle6", "hexahedron"])
def test_a_shear_passes_where_ties_cross_and_meet_supports(tmp_path, kind):
    """Four boxes meet in one edge, and the whole outline follows a linear field."""
    places = zip("abcd", itertools.product((0, 1), (0, 1)), (3, 4, 5, 3), strict=True)
    assembly = boxes(kind, **{n: ((*at, 0), (1, 1, 1), (k, k + 1, k)) for n, at, k in places})
    dimension = assembly.dimension
    strain = 1e-3 * np.array([[1, 2, 0.5], [-1, 0.3, 1], [0.7, 0.2, -1]])[:dimension, :dimension]
    field = [
        " + ".join(f"{e} * {axis}" for e, axis in zip(row, "xyz", strict=False)) for row in strain
    ]
    outline = "x == 0 or x == 2 or y == 0 or y == 2" + " or z == 0 or z == 1" * (dimension == 3)
    pairs = ("a_y1", "b_y0"), ("b_x1", "d_x0"), ("d_y0", "c_y1"), ("c_x0", "a_x1")
    ties = [{"boundary": one, "against": other} for one, other in pairs]
    path = problem_on(assembly, tmp_path, dirichlet=[{"where": outline, "value": field}], tie=ties)
    whole = everywhere(ddadagrad.solve(path))
    np.testing.assert_allclose(whole["solution"], whole["points"] @ strain.T, atol=1e-11)


def test_whole_skins_are_tied_only_where_they_meet(tmp_path):
    path = pulled(bar("quad"), tmp_path, tie=[{"boundary": "b_skin", "against": "a_skin"}])
    assert_uniform_tension(ddadagrad.solve(path))


def test_a_side_that_supports_move_takes_its_partner_along(tmp_path):
    supports = [*rollers(2), {"boundary": "b_x0", "component": "x", "value": 1e-3}]
    result = ddadagrad.solve(problem_on(bar("quad"), tmp_path, dirichlet=supports, tie=[TIE]))
    force = 1e-3 * STEEL["young"] / (1 - 0.3**2)
    assert result.reactions[0][0] == pytest.approx(-force, rel=0.05)
    assert result.tie_forces[0][0] == pytest.approx(result.reactions[0][0], rel=1e-7)


@on_any_ranks
def test_a_tie_takes_hardly_more_cycles_than_one_piece(tmp_path):
    loads = {"dirichlet": [{"where": "x == 0", "value": 0}]}
    loads["force"] = [{"where": "x == 4", "value": [0, -100, 0]}]
    one = boxes("hexahedron", a=((0, 0, 0), (4, 2, 2), (48, 24, 24)))
    two = boxes(
        "hexahedron", a=((0, 0, 0), (2, 2, 2), (22,) * 3), b=((2, 0, 0), (2, 2, 2), (26,) * 3)
    )
    whole = ddadagrad.solve(problem_on(one, tmp_path, "one", **loads))
    tied = ddadagrad.solve(problem_on(two, tmp_path, "two", tie=[TIE], **loads))
    assert tied.factorised_level > 0
    assert tied.cycles <= 1.3 * whole.cycles
    assert tied.max_displacement == pytest.approx(whole.max_displacement, rel=2e-3)


@on_any_ranks
def test_the_tied_beam_bends_as_one_piece(cases):
    result = ddadagrad.solve(cases / "tie/problem.toml")
    assert -everywhere(result)["solution"][:, 1].min() == pytest.approx(0.191, rel=0.01)


def test_a_tie_holds_at_finite_strains(tmp_path):
    rubber = {"kind": "neo-hookean", "young": 1, "poisson_ratio": 0.3}
    stretch = [*rollers(2), {"boundary": "b_x1", "component": "x", "value": "2 * t"}]
    tables = {"energy": rubber, "dirichlet": stretch, "tie": [TIE], "steps": {"count": 2}}
    whole = ddadagrad.solve(problem_on(bar("quad"), tmp_path, **tables)).gather()
    np.testing.assert_allclose(whole["solution"][:, 0], whole["points"][:, 0], atol=1e-7)


def bolt_between_walls(folder, kind="quad", gap=0.0, **tables):
    """The far wall stays in the first step, and then moves off by 0.001."""
    assembly = bar(kind, gap=gap)
    wall = {"boundary": "b_x1", "component": "x", "value": "0.001 * max(0, 2 * t - 1)"}
    given = {"dirichlet": [*rollers(assembly.dimension), wall], "steps": {"count": 2}}
    return problem_on(assembly, folder, **given | {"tie": [TIE | {"preload": 500}]} | tables)


@on_any_ranks
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("kind", "gap"), [("quad", 0.0), ("triangle6", 0.3), ("tetra", 0.0)])
def test_a_bolt_carries_its_preload_and_is_then_locked(tmp_path, kind, gap):
    first, second = ddadagrad.solve(bolt_between_walls(tmp_path, kind, gap)).steps
    modulus = STEEL["young"] / (1 if kind == "tetra" else 1 - 0.3**2)
    for step, force in (first, 500), (second, 500 + modulus * 0.001 / 2):
        assert step.status == "converged"
        assert [step.reactions[-1][0], -step.tie_forces[0][0]] == pytest.approx(
            [force] * 2, rel=1e-6
        )


def test_bolts_that_share_a_soft_plate_each_carry_their_own_preload(tmp_path):
    """They pull a plate on to a stop, and one must first take up some slack."""
    bodies = {"plate": ((0, 2, 0), (7, 0.5, 0), (28, 2)), "stop": ((2, 0, 0), (3, 1.99, 0), (9, 5))}
    ties = []
    for name, x, preload in ("l", 0.5, 300), ("r", 5.5, 400):
        bodies |= {f"{name}{k}": ((x, k, 0), (1, 1, 0), (3 + k, 2)) for k in (0, 1)}
        ties += [{"boundary": f"{name}1_y0", "against": f"{name}0_y1", "preload": preload}]
        ties += [{"boundary": f"{name}1_y1", "against": "plate_y0"}]
    tables = {"dirichlet": [{"where": "y == 0", "value": 0}], "tie": ties}
    tables["contact"] = [{"boundary": "stop_y1", "against": "plate_y0"}]
    result = ddadagrad.solve(problem_on(boxes("quad", **bodies), tmp_path, **tables))
    assert result.converged
    assert [-result.tie_forces[k][1] for k in (0, 2)] == pytest.approx([300, 400], rel=1e-6)
    assert result.max_contact_pressure > 0


@on_any_ranks
def test_a_bolt_resumes_from_any_cycle(tmp_path, request):
    folder = (
        request.getfixturevalue("shared_path")
        if request.config.getoption("--only-mpi")
        else tmp_path
    )
    path, reports = bolt_between_walls(tmp_path), []
    whole = ddadagrad.solve(path, callback=reports.append)
    for last in range(whole._team.broadcast(len(reports)) - 1):
        calls, saved = itertools.count(), folder / f"saved-{last}"
        ddadagrad.solve(path, checkpoint=saved, callback=lambda _, c=calls, n=last: next(c) >= n)
        resumed = ddadagrad.solve(path, checkpoint=saved, resume=True)
        assert resumed.converged
        np.testing.assert_array_equal(resumed.x, whole.x)


@on_any_ranks
@pytest.mark.parametrize(
    ("gap", "tie", "complaint"),
    [
        (0.5, TIE, "b_x0 is 0.5 or more from a_x1"),
        (0, TIE | {"against": "a_y1"}, "nowhere faces"),
        (0, {"boundary": "b_x0"}, "needs 'against'"),
        (0, TIE | {"preload": -1}, "preload must be a force of zero or more"),
        (0, TIE | {"preload": "5 * t"}, "preload must be"),
    ],
)
def test_refusals(tmp_path, gap, tie, complaint):
    with pytest.raises(ddadagrad.InputError, match=complaint):
        ddadagrad.solve(pulled(bar("quad", gap=gap), tmp_path, tie=[tie]))


def test_a_bolt_that_nothing_resists_fails_and_says_so(tmp_path):
    path = problem_on(bar("quad"), tmp_path, dirichlet=rollers(2), tie=[TIE | {"preload": 5}])
    result = ddadagrad.solve(path)
    assert not result.converged
    assert "No travel was found" in result.message
