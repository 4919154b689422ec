"""Ordinary models in contact that are easy to get wrong. Their problem files state the answers."""

import numpy as np
import pytest
from contact_cases import changed, deformed_of, double_steps, problem_of, swap_sides
from helpers import everywhere, on_any_ranks, reported, value_at

import ddadagrad

pytestmark = pytest.mark.filterwarnings("ignore:Stresses jump")
either_way_round = pytest.mark.parametrize("change", [None, swap_sides], ids=["given", "swapped"])


@pytest.fixture
def solved(cases, tmp_path):
    """Solve a case with default options. It must converge, with no overlap or force over a gap."""

    def solve(name, change=None):
        path = problem_of(cases, name)
        result = ddadagrad.solve(changed(path, tmp_path, change) if change else path)
        assert result.converged, result.message
        deformed, whole = deformed_of(result, tmp_path), result.gather()
        if deformed:
            overlap = deformed.penetration()
            assert overlap.share <= 1, f"a penetration of {overlap}"
        if deformed and not result.obstacle_forces:
            gap = deformed.gap_under_force(whole["contact_force"])
            assert gap.share <= 1, f"a force across a gap of {gap}"
        return result

    return solve


def along_y(forces):
    return [abs(force[1]) for force in forces]


@on_any_ranks
def test_a_bellows_closes_in_one_step(solved):
    result = solved("bellows/one-step")
    assert -result.reactions[1][1] == pytest.approx(22.1, rel=0.01)
    assert max(along_y(result.contact_forces)) > 0
    assert result.cycles <= 600


@pytest.mark.parametrize("name", ["bellows/further", "shallow-bellows"])
def test_a_bellows_is_pressed_past_the_meeting_of_its_folds(solved, name):
    result = solved(name)
    assert result.max_contact_pressure > 0
    assert (np.diff([-step.reactions[1][1] for step in result.steps]) > 0).all()


@on_any_ranks
@pytest.mark.parametrize("change", [None, swap_sides, double_steps])
def test_a_block_is_not_carried_through_another(solved, change):
    result = solved("carried-through", change)
    # The mesh is so coarse that the choice of sides shows.
    slack = 0.05 if change is swap_sides else 0.02
    assert along_y(result.contact_forces) == pytest.approx([0.0177], rel=slack)


@on_any_ranks
@either_way_round
def test_a_deep_overlap_is_closed_everywhere(solved, change):
    whole = everywhere(solved("deep-overlap", change))
    # The upper body's underside starts at y = x / 5 - 0.6, and the lower one's top at y = 0.
    x, y = whole["points"].T
    assert whole["contact_pressure"][(abs(y - x / 5 + 0.6) < 1e-9) & (x < 1.5)].min() > 0


@on_any_ranks
@either_way_round
def test_thin_plates_touch_with_their_near_faces(solved, change):
    result = solved("thin-skins", change)
    assert (result.max_contact_pressure, result.max_displacement) == pytest.approx((1, 1e-3), 1e-4)


@on_any_ranks
@either_way_round
def test_a_partner_that_is_hidden_behind_another_is_ignored(solved, change):
    result = solved("two-layers-against", change)
    assert result.max_contact_pressure == pytest.approx(2.1978, rel=1e-3)
    assert along_y(result.contact_forces) == pytest.approx([21.978] * 2, rel=1e-3)


@on_any_ranks
@either_way_round
def test_a_curved_body_does_not_touch_across_a_gap(solved, change):
    result = solved("hovering-arc", change)
    assert result.max_von_mises < 1e-9
    np.testing.assert_allclose(result.contact_forces, 0, atol=1e-9)


@on_any_ranks
@either_way_round
def test_a_facet_that_is_half_covered_bears_its_load(solved, change):
    result = solved("hex20-half-covered", change)
    assert along_y(result.contact_forces) == pytest.approx([1.57], rel=0.03)


@on_any_ranks
@either_way_round
def test_a_punch_that_is_far_narrower_than_a_facet_is_felt(solved, change):
    result = solved("small-punch-ignored", change)
    # On a rigid base, the punch would be a column of 0.04 by 3 that is shortened by 0.01.
    column = 1000 / (1 - 0.3**2) * 0.04 * 0.01 / 3
    assert 0.5 * column < -result.reactions[3][1] < 1.01 * column


@on_any_ranks
@either_way_round
def test_there_is_no_pressure_beyond_a_punch(solved, change):
    result = solved("overhang-pressure", change)
    whole = everywhere(result)
    assert value_at(whole, "contact_pressure", 2.5, 1) == 0
    assert value_at(whole, "contact_pressure", 0.5, 1) == pytest.approx(1, rel=0.2)
    assert along_y(result.contact_forces) == pytest.approx([2.1], rel=1e-5)


@on_any_ranks
@either_way_round
@pytest.mark.parametrize("name", ["shared-node-pressure", "one-side-two-partners"])
def test_two_pairs_share_a_uniform_pressure(solved, name, change):
    result = solved(name, change)
    whole = everywhere(result)
    interface = abs(whole["points"][:, 1] - 1) < 1e-9
    np.testing.assert_allclose(whole["contact_pressure"], 1.0 * interface, atol=1e-4)
    assert along_y(result.contact_forces) == pytest.approx([2, 2], rel=1e-4)
    assert result.max_displacement == pytest.approx(0.002, rel=1e-4)


@on_any_ranks
def test_a_rigid_edge_pushes_no_node_sideways(solved):
    result = solved("flat-punch-edge")
    np.testing.assert_allclose(result.obstacle_forces, [[0, -17.449]], atol=2e-3)
    assert result.max_contact_pressure == pytest.approx(28.12, rel=1e-3)


def test_a_finished_run_resumes_on_other_ranks_with_all_its_force(cases, tmp_path):
    run = "solve", problem_of(cases, "resume-other-ranks"), "--checkpoint", tmp_path / "saved"
    for record in reported(*run), reported(*run, "--resume", ranks=2):
        assert along_y(record["contact_forces"]) == pytest.approx([370.545], rel=1e-4)


@on_any_ranks
@either_way_round
def test_surfaces_may_meet_only_later(solved, change):
    result = solved("slides-on", change)
    assert along_y(result.steps[0].contact_forces) == [0]
    assert along_y(result.contact_forces) == pytest.approx([90], rel=0.1)


@on_any_ranks
def test_an_o_ring_in_a_rigid_gland(solved):
    result = solved("o-ring-rigid")
    assert -result.obstacle_forces[1][1] == pytest.approx(417.7, rel=0.005)
    assert result.cycles <= 250


@on_any_ranks
def test_an_o_ring_in_a_steel_gland(solved):
    result = solved("o-ring-steel")
    assert -result.reactions[1][1] == pytest.approx(417.7, rel=0.02)
    assert result.cycles <= 500


@on_any_ranks
@pytest.mark.parametrize("change", [None, swap_sides, double_steps])
def test_the_pairs_of_a_stack_settle(solved, change):
    result = solved("never-settles", change)
    assert along_y(result.contact_forces) == pytest.approx([686.875] * 3, rel=1e-4)
    assert result.max_displacement == pytest.approx(2.145, rel=0.02)


@on_any_ranks
def test_a_block_in_a_corner_is_not_called_unbounded(solved):
    floor, wall = solved("false-unbounded").contact_forces
    # These are the nominal loads. The dented wall and floor each take a little of the other's.
    assert (abs(floor[1]), abs(wall[0])) == pytest.approx((4218, 2179), rel=0.04)
    assert abs(floor[1] + wall[1]) == pytest.approx(4217.7, rel=1e-4)


@on_any_ranks
def test_a_bolt_is_preloaded_by_an_overlap(solved):
    preloaded = solved("bolt").steps[0]
    assert [abs(force[2]) for force in preloaded.contact_forces] == pytest.approx([3991] * 4, 5e-3)


def test_an_overlap_from_faceting_alone_gets_a_notice(cases):
    with pytest.warns(UserWarning, match="(?i)faceting"):
        ddadagrad.solve(problem_of(cases, "faceted-fit"))


@on_any_ranks
def test_adjust_closes_a_faceted_fit_free_of_stress(cases, tmp_path):
    # The coarser side's facets are 0.032 from their circle. Unadjusted, the pressure is 1,166.
    path = problem_of(cases, "faceted-fit")
    result = ddadagrad.solve(changed(path, tmp_path, lambda d: d["contact"][0].update(adjust=0.05)))
    assert result.converged
    assert max(result.max_von_mises, result.max_contact_pressure) < 1e-3
