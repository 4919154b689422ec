"""The sweep's judge must pass exact results, and catch each kind of doctored one."""

import numpy as np
import pytest
from assemblies import random_assembly
from assembly import Assembly, Uniform
from contact_judge import Deformed, faults_of
from skins import Skin

KINDS = ["triangle", "quad", "triangle6", "quad8", "tetra", "tetra10", "hexahedron", "hexahedron20"]
MATERIAL = {"young": 1000.0, "poisson_ratio": 0.0}


def exact_stack(kind="quad", gap=0.0, thickness=1.0):
    """Return two unit blocks under a pressure of 1, with their results, but for the gap."""
    a = Assembly(kind, "linear-elastic")
    a.add("a", [3, 1, 2], a.box([0, 0, 0], [1, thickness, 1]), MATERIAL)
    a.add("b", [4, 1, 3], a.box([0, thickness + gap, 0], [1, thickness, 1]), MATERIAL)
    a.hold("a_y0", y=0)
    a.pressures, a.interfaces = [("b_y1", 1.0)], [("a_y1", "b_y0")]
    a.contacts = [(["b_y0"], ["a_y1"])]
    a.uniform = Uniform(1.0, 1.0, -2e-3 * thickness, "b_y1", 1e-3)
    up = np.eye(a.dimension)[1]
    fields = {name: np.zeros_like(a.points) for name in ("contact_force", "reaction")}
    fields |= {"solution": -1e-3 * a.points * up, "contact_pressure": np.zeros(len(a.points))}
    for name, side, sign in [
        ("reaction", "a_y0", 1),
        ("contact_force", "a_y1", -1),
        ("contact_force", "b_y0", 1),
    ]:
        fields[name][a.nodes(side)] = sign * up / len(a.nodes(side))
        fields["contact_pressure"][a.nodes(side)] = name == "contact_force"
    return a, fields, [up]


def complaints(*case):
    return "; ".join(faults_of(*case))


@pytest.mark.parametrize("kind", KINDS)
def test_an_exact_result_passes_and_a_thousandth_of_overlap_or_gap_does_not(kind):
    assert complaints(*exact_stack(kind)) == ""
    assert "a penetration of 0.000999" in complaints(*exact_stack(kind, gap=-1e-3))
    assert "a force across a gap of 0.000999" in complaints(*exact_stack(kind, gap=1e-3))


def test_a_sheet_that_has_gone_right_through_another():
    assert "a_y1 behind b_y0" in complaints(*exact_stack(gap=-0.03, thickness=0.01))


def test_a_body_that_is_crushed_flat():
    a, fields, totals = exact_stack()
    upper = np.unique(a.cells[a.regions["b"]])
    fields["solution"][upper, 1] = 0.5 - a.points[upper, 1]
    assert "a penetration" in complaints(a, fields, totals)


def test_a_contact_that_was_missed():
    a, fields, totals = exact_stack()
    fields["contact_force"][:] = 0
    assert "no force between a_y1 and b_y0" in complaints(a, fields, totals)


def test_forces_that_do_not_balance():
    a, fields, totals = exact_stack()
    assert "contact totals" in complaints(a, fields, [1.001 * totals[0]])
    fields["reaction"] *= 1.001
    assert "on body a" in complaints(a, fields, totals)
    fields["contact_force"][a.nodes("b_y0")] *= 1.001
    assert "between action and reaction" in complaints(a, fields, totals)


def test_surfaces_that_stick_at_one_end():
    a = Assembly("quad", "linear-elastic")
    a.add("a", [12, 1], a.box([0, 0], [1, 1]), MATERIAL)
    a.add("b", [15, 1], a.box([0, 1], [1, 1]), MATERIAL)
    deformed, forces = Deformed(a.points, {a.kind: a.cells}, 0 * a.points), 0 * a.points
    forces[a.nodes("a_y1"), 1], forces[a.nodes("b_y0"), 1] = -1 / 13, 1 / 16
    assert deformed.tension(forces).share < 0
    forces[a.points[:, 0] > 0.8] *= -1
    assert deformed.tension(forces).share > 1


def test_departures_from_the_closed_form():
    a, fields, totals = exact_stack()
    fields["contact_pressure"][a.nodes("a_y1")[0]] = 2
    fields["solution"] *= 1.01
    assert "pressures of 1 to 2 on a_y1" in complaints(a, fields, totals)
    assert "a lid that moves" in complaints(a, fields, totals)


@pytest.mark.parametrize("kind", ["triangle6", "quad8", "tetra10", "hexahedron20"])
def test_a_curved_side_overlaps_where_its_corners_do_not(kind):
    a, fields, _ = exact_stack(kind, gap=0.01)
    corners = a.cells[:, : {"triangle6": 3, "hexahedron20": 8}.get(kind, 4)]
    fields["solution"][:] = 0
    fields["solution"][np.setdiff1d(a.nodes("b_y0"), corners), 1] = -0.03
    depths = Skin(a.points, {kind: a.cells}, fields["solution"]).depths[0]
    # Between four middle nodes, or three, a facet bulges further than they do.
    assert 0.019 < depths.max() < 0.051


def test_a_fold_inside_itself():
    a = next(a for a in map(random_assembly, range(99)) if "fold" in a.words[0] and a.finite)
    moves = np.zeros_like(a.points)
    assert Deformed(a.points, {a.kind: a.cells}, moves).penetration().length == 0
    along, up = a.points[:, 1 - a.axis], a.points[:, a.axis]
    opening = 2 * up[a.nodes("a_upper")].max()
    moves[:, a.axis] = -(opening + 0.05) * (up > 0) * along.clip(0, 1)
    found = Deformed(a.points, {a.kind: a.cells}, moves).penetration()
    assert found.length == pytest.approx(0.05, rel=0.1)
    assert found.share > 1
