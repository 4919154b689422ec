"""Surfaces that are hard to pair, and results that must not pass for a success."""

import numpy as np
import pytest
from assembly import Assembly
from helpers import everywhere, on_any_ranks
from hypothesis import given
from hypothesis import strategies as st

import ddadagrad
from ddadagrad.fem.contact import between
from ddadagrad.fem.contact.segments import reference_point
from ddadagrad.mesh.box_tree import BoxTree
from ddadagrad.mesh.cells import KINDS

SOFT, STIFF = ({"young": young, "poisson_ratio": 0.0} for young in (1e3, 1e6))
either_order = pytest.mark.parametrize("order", [1, -1], ids=["given", "swapped"])


@given(st.integers(0, 10**6), st.integers(0, 40), st.sampled_from([2, 3]))
def test_the_tree_finds_the_boxes_that_overlap_or_that_a_line_meets(seed, count, dimension):
    rng = np.random.default_rng(seed)
    boxes, others = (np.sort(rng.random((n, 2, dimension)), axis=1) for n in (count, 9))
    tree = BoxTree(boxes)
    overlap = ((others[:, None, 0] <= boxes[:, 1]) & (boxes[:, 0] <= others[:, None, 1]))[..., :]
    assert set(zip(*tree.meetings(others), strict=True)) == set(
        zip(*overlap.all(2).nonzero(), strict=True)
    )
    along_x = tree.meetings(others, np.eye(dimension)[[0] * 9])
    assert set(zip(*along_x, strict=True)) == set(
        zip(*overlap[..., 1:].all(2).nonzero(), strict=True)
    )


def blocks(law="linear-elastic", lid="-0.01 * t", gap=0.0, kind="quad", steps=1):
    """Two blocks of height one, whose pressure is 500 times the overlap."""
    a = Assembly(kind, law, steps=steps)
    a.add("a", [5, 2, 2], a.box([0, 0, 0], [2, 1, 1]), SOFT)
    a.add("b", [7, 2, 3], a.box([0, 1 + gap, 0], [2, 1, 1]), SOFT)
    a.hold("a_y0", x=0, y=0, z=0)
    a.hold("b_y1", x=0, y=lid, z=0)
    return a


def solved(a, folder, rest="", **options):
    path = a.write(folder, "model")
    path.write_text(path.read_text() + rest)
    return ddadagrad.solve(path, **options)


@on_any_ranks
@pytest.mark.parametrize("kind", ["triangle6", "hexahedron"])
@pytest.mark.parametrize(
    "contacts",
    [
        [(["a_skin", "b_skin"], [])],
        [(["a_y1"], ["b_y0"]), (["b_y0"], ["a_y1"])],
        [(["a_skin"], ["a_skin", "b_skin"])],
    ],
    ids=["all with all", "both orders", "one with all"],
)
def test_any_way_of_naming_the_surfaces_gives_the_uniform_pressure(tmp_path, kind, contacts):
    a = blocks(kind=kind)
    a.contacts = contacts
    result = solved(a, tmp_path)
    whole = everywhere(result)
    assert result.converged
    np.testing.assert_allclose(whole["stress"][:, 1], -5, rtol=1e-8)
    np.testing.assert_allclose(np.abs(result.contact_forces)[:, 1], 10, rtol=1e-8)
    assert result.max_penetration < 1e-10


@on_any_ranks
@either_order
def test_a_surface_that_supports_fix_may_be_the_boundary(tmp_path, order):
    a = blocks()
    a.hold("a_y1", x=0, y=0)
    a.contacts = [(["a_y1"], ["b_y0"])[::order]]
    result = solved(a, tmp_path)
    np.testing.assert_allclose(result.contact_forces, [[0, -20 * order]], atol=1e-7)


def indenter(lift, law, counts=(8, 3)):
    """A stiff body whose lower side is lifted by a function of x meets a coarse, soft block."""
    a = Assembly("quad", law)
    a.add("a", [4, 3], a.box([-2, -1], [4, 1]), SOFT)

    def shaped(unit):
        x = 0.6 * unit[:, 0] - 0.3
        return np.column_stack([x + 0.4, lift(x) * (1 - unit[:, 1]) + unit[:, 1]])

    a.add("b", counts, shaped, STIFF)
    a.hold("a_y0", x=0, y=0)
    a.hold("b_y1", x=0, y="-0.002 * t")
    return a


@on_any_ranks
@pytest.mark.parametrize("law", ["linear-elastic", "neo-hookean"])
@pytest.mark.parametrize(
    "lift", [abs, lambda x: 2 * x * x, lambda x: 0.3 * (x + 0.3)], ids=["tip", "round", "corner"]
)
def test_a_point_between_coarse_nodes_presses_squarely_whichever_side_it_is(tmp_path, law, lift):
    forces = []
    for order in 1, -1:
        a = indenter(lift, law)
        a.contacts = [(["b_y0"], ["a_y1"])[::order]]
        result = solved(a, tmp_path)
        assert result.converged
        assert result.max_penetration < 0.15 * 0.002
        forces.append(order * np.array(result.contact_forces[0]))
        assert abs(forces[-1][0]) < 0.02 * forces[-1][1]
    assert forces[0][1] == pytest.approx(forces[1][1], rel=0.1)


@on_any_ranks
@pytest.mark.parametrize("gap", [0.004, -0.004])
def test_adjust_closes_a_small_gap_or_overlap_free_of_strain(tmp_path, gap):
    a = blocks(gap=gap, kind="triangle6")
    a.contacts = [(["b_y0"], ["a_y1"])]
    for adjust, overlap in (0.005, 0.01), (0.003, 0.01 - gap):
        result = solved(a, tmp_path, f"adjust = {adjust}")
        assert result.contact_forces[0][1] == pytest.approx(1000 * overlap)


@on_any_ranks
def test_bodies_that_meet_with_no_contact_get_a_notice(tmp_path):
    with pytest.warns(UserWarning, match=r"0\.01 inside each other, where no \[\[contact\]\]"):
        assert solved(blocks(), tmp_path).converged
    assert not solved(blocks(lid=0.01), tmp_path).remarks


@on_any_ranks
def test_supports_that_force_bodies_together_are_a_failure_at_that_place(tmp_path):
    a = blocks()
    a.hold("a_y1", y=0)
    a.hold("b_y0", y=-0.2)
    a.contacts = [(["b_y0"], ["a_y1"])]
    result = solved(a, tmp_path)
    assert result.status == "contact_failed"
    assert "b_y0 on a_y1: at (" in result.message


@pytest.mark.parametrize(
    ("lid", "shift", "words"),
    [
        (-0.3, 10.0, "inside each other"),
        (-2.5, 10.0, "passed through"),
        (0.0, -0.3, "across a gap"),
    ],
)
def test_the_inspection_does_not_trust_the_conditions(tmp_path, monkeypatch, lid, shift, words):
    """Each row's gap is falsified, so that the solve converges to a wrong answer."""
    monkeypatch.setattr(between.BodyContact, "_adjusted", lambda self: shift + 0 * self.rows.bounds)
    a = blocks(lid=lid)
    a.contacts = [(["b_y0"], ["a_y1"])]
    result = solved(a, tmp_path)
    assert (result.status, words in result.message) == ("contact_failed", True)


def test_a_sliding_run_resumes_bit_for_bit_between_its_pairings(tmp_path):
    a, calls = blocks("neo-hookean", "-0.1 * t", steps=2), []
    a.hold("b_y1", x="0.7 * t")
    a.contacts = [(["b_y0"], ["a_y1"])]
    whole = solved(a, tmp_path, callback=calls.append)
    for stop in range(2, len(calls) - 1, 3):
        left, folder = iter(range(stop, -1, -1)), tmp_path / str(stop)
        solved(a, tmp_path, checkpoint=folder, callback=lambda _, left=left: not next(left))
        np.testing.assert_array_equal(
            solved(a, tmp_path, checkpoint=folder, resume=True).x, whole.x
        )


def test_points_of_any_convex_quadrilateral_are_located():
    rng, weights = np.random.default_rng(3), KINDS["quad"].tabulated
    for _ in range(200):
        angles = np.sort(rng.uniform(0, 2 * np.pi, 4))[:: rng.choice([-1, 1])]
        outline = np.column_stack([np.cos(angles), np.sin(angles)])
        local = rng.random((1, 2))
        s, t, _ = reference_point(outline, *(weights(local)[0, :, 0] @ outline))
        np.testing.assert_allclose([s, t], local[0], atol=1e-7)
