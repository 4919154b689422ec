"""Static decks, run as they are. drivers/decks.py sets CalculiX's own decks beside CalculiX."""

import numpy as np
import pytest
from blocks import boxes
from helpers import command_line, everywhere, on_any_ranks, reported, value_at
from hypothesis import given, settings
from hypothesis import strategies as st

import ddadagrad

pytestmark = pytest.mark.filterwarnings("ignore:Stresses jump", "ignore:unlike the deck")
# Without Poisson's ratio, a bar of unit section is a spring.
MATERIAL = "*MATERIAL, NAME=M\n*ELASTIC\n1000., 0.\n*DENSITY\n2.\n"
SECTION = "*SOLID SECTION, ELSET=a, MATERIAL=M\n"
HELD = "*BOUNDARY\nA_X0, 1\nA_Y0, 2, 2\n"
BAR = MATERIAL + SECTION + HELD


def step(*cards, head="*STEP", static="*STATIC"):
    return "\n".join([head, static, *cards, "*END STEP\n"])


def deck(folder, text, kind="quad", element=None, **bodies):
    """Each side is a surface and a set of nodes. Node 1 is at the origin."""
    assembly = boxes(kind, shake=False, **bodies or {"a": ((0, 0, 0), (2, 1, 1), (4, 1, 1))})
    lines = assembly.mesh_lines()
    for side in assembly.sides:
        lines += [f"*NSET, NSET={side}", *map(str, assembly.nodes(side) + 1)]
    mesh = "\n".join([*lines, ""])
    path = folder / "model.inp"
    path.write_text((mesh.replace("CPE", element) if element else mesh) + text)
    return path


def tips(path):
    """Return the bar's largest displacement after each step."""
    result = ddadagrad.solve(path)
    assert result.converged
    return [each.max_displacement for each in result.steps]


def test_forces_add_within_a_step_and_replace_those_before(tmp_path):
    steps = step("*CLOAD", "A_X1, 1, 2.", "*CLOAD", "A_X1, 1, .3D1") + step()
    steps += step("*CLOAD", "A_X1, 1, 1.") + step("*CLOAD, OP=NEW", "*DLOAD", "4, P2, -7.")
    assert tips(deck(tmp_path, BAR + steps)) == pytest.approx([0.02, 0.02, 0.004, 0.014])


@on_any_ranks
def test_supports_come_stay_and_go(tmp_path):
    steps = step("*BOUNDARY", "A_X1, 1, , 0.03") + step(
        "*BOUNDARY, OP=NEW", "1, PINNED", "A_X0, XSYMM"
    )
    steps += step("*DSLOAD", "a_x1, P, -5.") + step(
        "*BOUNDARY, FIXED", "A_X1, 1", "*DSLOAD, OP=NEW"
    )
    result = ddadagrad.solve(deck(tmp_path, BAR + steps))
    assert [s.max_displacement for s in result.steps] == pytest.approx(
        [0.03, 0, 0.01, 0.01], abs=1e-9
    )
    assert [s.reactions[0][0] for s in result.steps] == pytest.approx([-15, 0, -5, -5], abs=1e-6)


def test_amplitudes_in_step_time_freeze_and_those_in_total_time_go_on(tmp_path):
    text = (
        BAR
        + "*AMPLITUDE, NAME=S\n0., 0., 4., 8.\n*AMPLITUDE, NAME=T, TIME=TOTAL TIME\n0, 0, 10, 1\n"
    )
    loads = (
        "*CLOAD, AMPLITUDE=S, TIME DELAY=0.5",
        "A_X1, 1, 1.",
        "*DSLOAD, AMPLITUDE=T",
        "a_x1, P, -10.",
    )
    path = deck(tmp_path, text + step(*loads, static="*STATIC\n0.1, 2.") + step())
    assert tips(path) == pytest.approx([(6 + 2) / 500, (6 + 3) / 500])


@settings(max_examples=8)
@given(
    st.lists(
        st.tuples(st.booleans(), st.lists(st.integers(1, 9), max_size=2)), min_size=1, max_size=4
    )
)
def test_any_sequence_of_pressures(tmp_path_factory, steps):
    text, expected, pressure = BAR, [], 0
    for anew, loads in steps:
        text += step("*DLOAD, OP=NEW" if anew else "*DLOAD", *(f"4, P2, {load}" for load in loads))
        pressure = sum(loads) if loads or anew else pressure
        expected.append(pressure / 500)
    assert tips(deck(tmp_path_factory.mktemp("deck"), text)) == pytest.approx(expected, abs=1e-9)


def test_supports_on_corners_leave_the_middle_nodes_free(tmp_path):
    text = MATERIAL + SECTION + "*BOUNDARY\n1, 1, 2\n2, 1, 1\n" + step("*DSLOAD", "a_x1, P, -1.")
    whole = ddadagrad.solve(deck(tmp_path, text, "triangle6")).gather()
    assert value_at(whole, "solution", 0, 1)[0] == 0
    assert value_at(whole, "solution", 0, 0.5)[0] > 1e-4


def test_gravity_and_rotation(tmp_path):
    """The tip moves by ρgL²/2E, and then by ρω²L³/3E more."""
    steps = step("*DLOAD", ", GRAV, 5., 2., 0., 0.") + step(
        "*DLOAD", "a, CENTRIF, 3., 0, 0, 0, 0, 1, 0"
    )
    assert tips(deck(tmp_path, BAR + steps)) == pytest.approx([0.02, 0.02 + 0.016])


def test_gravity_is_replaced_set_by_set(tmp_path):
    sets = "*ELSET, ELSET=L\n1, 2\n*ELSET, ELSET=R\n3, 4\n"
    steps = step("*DLOAD", "L, GRAV, 5, 1, 0, 0", "R, GRAV, 5, 1, 0, 0") + step(
        "*DLOAD", "L, GRAV, 10, 1, 0, 0"
    )
    assert tips(deck(tmp_path, sets + BAR + steps)) == pytest.approx([0.02, 0.025])


@pytest.mark.slow
def test_with_nlgeom_a_centrifugal_force_grows_with_the_radius(tmp_path):
    """A ring so thin that it has one radius, r = 1 + u, with E r (r² − 1) / 2 = ρω²r."""
    ring = {"a": ((0.9995, 0, 0), (0.001, 0.001, 0), (1, 1))}
    spin = step("*DLOAD", "a, CENTRIF, 110., 0, 0, 0, 0, 1, 0", head="*STEP, NLGEOM")
    path = deck(tmp_path, MATERIAL + SECTION + "*BOUNDARY\nA_Y0, 2\n" + spin, element="CAX", **ring)
    assert tips(path) == pytest.approx([0.2], rel=1e-3)


@pytest.mark.slow
def test_sections_of_unlike_thickness_and_material(tmp_path):
    sets = "*ELSET, ELSET=L\n1, 2\n*ELSET, ELSET=R, GENERATE\n3, 4\n"
    sets += "*MATERIAL, NAME=N\n*ELASTIC\n500.\n"
    sections = (
        "*SOLID SECTION, ELSET=L, MATERIAL=M\n0.5\n*SOLID SECTION, ELSET=R, MATERIAL=N\n0.1\n"
    )
    path = deck(tmp_path, MATERIAL + sets + sections + HELD + step("*DLOAD", "4, P2, -10."))
    result = ddadagrad.solve(path)
    assert result.reactions[0][0] == pytest.approx(-1)
    assert (result.max_displacement, result.max_von_mises) == pytest.approx((0.002 + 0.02, 10))


@pytest.mark.parametrize(("element", "sideways"), [("CPE", 0.39), ("CPS", 0.3), ("CAX", 0.3)])
def test_the_cells_type_sets_the_plane(tmp_path, element, sideways):
    text = BAR.replace("1000., 0.", "1000., 0.3") + step("*DSLOAD", "a_y1, P, 1.")
    whole = ddadagrad.solve(deck(tmp_path, text, element=element)).gather()
    assert value_at(whole, "solution", 2, 0)[0] == pytest.approx(2 * sideways / 1000)
    assert whole["reaction"][:, 1].sum() == pytest.approx(4 * np.pi if element == "CAX" else 2)


@on_any_ranks
@pytest.mark.slow
def test_temperatures_by_node_and_a_coefficient_that_depends_on_them(tmp_path):
    material = MATERIAL + "*EXPANSION, ZERO=10.\n1e-3, 0.\n2e-3, 100.\n" + SECTION + HELD
    start = "*INITIAL CONDITIONS, TYPE=TEMPERATURE\nA_SKIN, 20.\n"
    steps = step("*TEMPERATURE", "A_SKIN, 60.") + step(
        "*TEMPERATURE, OP=NEW", "A_X1, 100.", "*BOUNDARY", "A_Y1, 2"
    )
    result = ddadagrad.solve(deck(tmp_path, material + start + steps))
    strain = 1.6e-3 * 50 - 1.2e-3 * 10
    assert result.steps[0].max_displacement == pytest.approx(strain * 5**0.5)
    # Only the last cell is warm then, at the mean of its nodes.
    assert result.max_displacement == pytest.approx(strain / 2)


def test_nlgeom_takes_hookes_law_in_greens_strain(tmp_path):
    text = (
        BAR
        + step("*BOUNDARY", "A_X1, 1, 1, 1.", head="*STEP, NLGEOM")
        + step("*BOUNDARY", "A_X1, 1, 1, 2.")
    )
    steps = ddadagrad.solve(deck(tmp_path, text, "triangle6")).steps
    assert [-s.reactions[0][0] for s in steps] == pytest.approx(
        [500 * s * (s * s - 1) for s in (1.5, 2)]
    )


@pytest.mark.parametrize(
    ("law", "c01"), [("NEO HOOKE\n0.8, 0.1", 0), ("MOONEY-RIVLIN\n0.8, 0.2, 0.1", 0.2)]
)
@pytest.mark.slow
def test_rubber_is_that_of_a_problem_file(tmp_path, law, c01):
    text = f"*MATERIAL, NAME=M\n*HYPERELASTIC, {law}\n{SECTION}{HELD}" + step(
        "*DSLOAD", "a_x1, P, -2."
    )
    path = deck(tmp_path, text, "triangle6")
    (tmp_path / "same.toml").write_text(
        f'[mesh]\nfile = "model.inp"\n[energy]\nkind = "mooney-rivlin"\nc10 = 0.8\nc01 = {c01}\n'
        'bulk_modulus = 20\n[[dirichlet]]\nwhere = "x == 0"\ncomponent = "x"\nvalue = 0\n'
        '[[dirichlet]]\nwhere = "y == 0"\ncomponent = "y"\nvalue = 0\n'
        '[[pressure]]\nwhere = "x == 2"\nvalue = -2\nfollow = true\n'
    )
    with pytest.warns(UserWarning, match="only the deck's mesh and names are used"):
        same = ddadagrad.solve(tmp_path / "same.toml")
    assert tips(path) == pytest.approx([same.max_displacement], rel=1e-6)


TWO = {"a": ((0, 0, 0), (1, 1, 1), (2, 2, 2)), "b": ((1, 0, 0), (1, 1, 1), (2, 3, 3))}
BOTH = BAR + "*SOLID SECTION, ELSET=b, MATERIAL=M\n*BOUNDARY\nB_Y0, 2\n"
CONTACT = """*SURFACE INTERACTION, NAME=I
*FRICTION
0.
*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=LINEAR
1e7
*CONTACT PAIR, INTERACTION=I, TYPE=SURFACE TO SURFACE
b_x0, a_x1
"""


@on_any_ranks
@pytest.mark.parametrize(
    ("joint", "pull"),
    [(CONTACT, 0), ("*SURFACE, NAME=N, TYPE=NODE\nB_X0\n*TIE, NAME=T\nN, a_x1\n", 10)],
)
def test_contact_only_pushes_and_a_tie_pulls_too(tmp_path, joint, pull):
    steps = step("*BOUNDARY", "B_X1, 1, 1, -0.02") + step("*BOUNDARY", "B_X1, 1, 1, 0.02")
    result = ddadagrad.solve(deck(tmp_path, BOTH + joint + steps, **TWO))
    assert [s.reactions[0][0] for s in result.steps] == pytest.approx([10, -pull], abs=1e-6)


@on_any_ranks
@pytest.mark.parametrize("kind", ["quad", "triangle6"])
def test_a_pre_tension_section_is_loaded_locked_and_moved(tmp_path, kind):
    cell, face = boxes(kind, shake=False, a=((0, 0, 0), (1, 1, 1), (2, 1))).sides["a_x1"][0] + 1
    cell = cell if kind == "quad" else 2  # the triangles are numbered box by box
    cut = f"*NODE\n99, 0., 0.\n*SURFACE, NAME=CUT\n{cell + (kind != 'quad')}, S{face}\n"
    cut += "*PRE-TENSION SECTION, SURFACE=CUT, NODE=99\n*BOUNDARY\nA_X1, 1\n"
    steps = step("*CLOAD", "99, 1, 7.") + step(
        "*BOUNDARY, FIXED", "99, 1", "*BOUNDARY", "A_X1, 1, 1, 0.01"
    )
    result = ddadagrad.solve(
        deck(tmp_path, BAR + cut + steps + step("*BOUNDARY", "99, 1, 1, 0.03"), kind)
    )
    assert [-s.reactions[0][0] for s in result.steps] == pytest.approx([7, 12, 20], rel=1e-6)
    np.testing.assert_allclose(everywhere(result)["von_mises"].max(), 20, rtol=1e-6)


CAE = """*Heading
*Preprint, echo=NO
*Part, name=Block
*Node
1, 0., 0.
2, 1., 0.
3, 1., 1.
4, 0., 1.
*Element, type=CPS4R
1, 1, 2, 3, 4
*Elset, elset=All, generate
1, 1, 1
*Nset, nset=Left
1, 4
*Surface, type=ELEMENT, name=Right
All, S2
*Solid Section, elset=All, material=M
,
*End Part
*Assembly, name=Assembly
*Instance, name=One, part=Block
*End Instance
*Instance, name=Two, part=Block
1., 0., 0.
*End Instance
*Elset, elset=_S, internal, instance=Two
1,
*Surface, type=ELEMENT, name=Back
_S, S4
*Tie, name=Glue, adjust=yes
Back, One.Right
*End Assembly
*Material, name=M
*Elastic
1000., 0.
*Boundary
One.Left, ENCASTRE
*Step, name=Pull, nlgeom=NO
*Static
1., 1., 1e-05, 1.
*Dsload
Two.Right, P, -3.
*Cload
Two.2, 1, 1.
Two.3, 1, 1.
*Restart, write, frequency=0
*Output, field, variable=PRESELECT
*End Step
"""


def test_parts_and_instances_with_one_note_on_the_differences(tmp_path):
    (tmp_path / "job.INP").write_text(CAE)
    with pytest.warns(
        UserWarning, match="unlike the deck, CPS4R is integrated fully.*tie"
    ) as notes:
        assert tips(tmp_path / "job.INP") == pytest.approx([0.01])
    assert len(notes) == 1


def test_the_command_line_pieces_and_checkpoints(tmp_path):
    path = deck(tmp_path, BOTH + CONTACT + step("*DSLOAD", "b_x1, P, 5.") + step(), **TWO)
    (tmp_path / "job.inp").write_text("*INCLUDE, INPUT=model.inp\n")
    pieces = tmp_path / "pieces"
    assert not command_line(
        "partition", tmp_path / "job.inp", "--subdomains", 2, "--pieces", pieces
    ).returncode
    flags = (
        "--partition",
        pieces,
        "--checkpoint",
        tmp_path / "saved",
        "--output",
        tmp_path / "job.pvd",
    )
    record = reported("solve", tmp_path / "job.inp", *flags, ranks=2)
    assert record["max_displacement"] == pytest.approx(0.01)
    assert record["force_names"]["reactions"] == ["A_X0", "A_Y0", "B_Y0"]
    path.write_text(path.read_text().replace("P, 5.", "P, 6."))
    with pytest.raises(ddadagrad.InputError, match="is not the file"):
        ddadagrad.solve(tmp_path / "job.inp", partition=pieces)


FAULTS = [
    ("*PLASTIC\n200., 0.\n", "*PLASTIC"),
    ("*ELASTIC, TYPE=ORTHO\n1, 2\n", "*ELASTIC, TYPE=ORTHO"),
    ("*FRICTION\n0.2\n", "*FRICTION"),
    ("*EQUATION\n2\n1, 1, 1., 2, 1, -1.\n", "*EQUATION"),
    ("*SURFACE BEHAVIOR, NO SEPARATION\n", "*SURFACE BEHAVIOR, NO SEPARATION"),
    (step(static="*STATIC, RIKS"), "*STATIC, RIKS"),
    (step(static="*STATIC,\nSTABILIZE"), "'STABILIZE' is not a number"),
    (step(head="*STEP, INC=5,\nPERTURBATION"), "*STEP, PERTURBATION"),
    (step(static="*FREQUENCY\n5"), "*FREQUENCY"),
    (step(head="*STEP, NLGEOM"), "NLGEOM in some steps only"),
    (step("*CLOAD, FOLLOWER", "1, 1, 1."), "*CLOAD, FOLLOWER"),
    (step("*CLOAD", "1, 6, 1."), "no degree of freedom 6"),
    (step("*CLOAD", "77, 1, 1."), "there is no node 77"),
    (step("*CLOAD", "2, 1, 1.5.2"), "'1.5.2' is not a number"),
    (step("*DLOAD", "1, P2NU, 1."), "the load P2NU"),
    (step("*DLOAD", "1, P2, 1."), "a face between two elements"),
    (step("*DLOAD", "a, GRAV, 1., 0, 0, 1"), "across the plane"),
    (step("*BOUNDARY", "1, 11, 11, 20."), "11 to 11"),
    (step("*BOUNDARY, AMPLITUDE=A", "1, 1"), "no *AMPLITUDE named A"),
    (step("*BOUNDARY", "*BOUNDARY, OP=NEW"), "must be on the first"),
    ("*STEP\n*STATIC\n", "cut short"),
]


@on_any_ranks
def test_all_that_is_not_applied_is_refused_at_once(tmp_path):
    with pytest.raises(ddadagrad.InputError) as refusal:
        ddadagrad.solve(deck(tmp_path, BAR + "".join(text for text, _ in FAULTS)))
    assert [name for _, name in FAULTS if name not in str(refusal.value)] == []
    assert len(str(refusal.value).splitlines()) == 1 + len(FAULTS)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (BAR, "no .STEP"),
        (MATERIAL + step(), "4 element.s. have no .SOLID SECTION"),
        ("*MATERIAL, NAME=M\n" + SECTION + step(), "has no .ELASTIC"),
        (BAR.replace("*DENSITY\n2.\n", "") + step("*DLOAD", "a, GRAV, 1, 1, 0, 0"), "DENSITY"),
        (BAR.replace("1000., 0.", "1000., 0., 0.\n900., 0., 50.") + step(), "none is given"),
        (BAR.replace("1000., 0.", "1000., 0.5") + step(), "poisson_ratio of M"),
        (BAR + "*ELEMENT, TYPE=B31\n9, 1, 2\n" + step(), "TYPE=B31"),
        (BAR + "*ELEMENT, TYPE=CPS4I\n9, 1, 2, 3, 4\n" + step(), "TYPE=CPS4I"),
        (BAR + "*ELEMENT, TYPE=CAX3\n9, 1, 2, 3\n" + step(), "CPE4 and CAX3 in one model"),
        (BAR + "*NODE\n99, 5, 5\n" + step("*CLOAD", "99, 1, 1."), "in no element"),
        (BAR + step("*DSLOAD", "a_x1, P, 1.") + step("*DLOAD, OP=NEW"), "CalculiX would remove"),
        (BAR + step("*DLOAD", "4, P2, 1.") + step("*DSLOAD", "a_x1, P, 1."), "would remove"),
        (BAR + "".join(step("*DLOAD", f"a, GRAV, 1, {x}, 1, 0") for x in "01"), "would add"),
    ],
)
def test_refusals(tmp_path, text, complaint):
    with pytest.raises(ddadagrad.InputError, match=complaint):
        ddadagrad.solve(deck(tmp_path, text))


def test_info_lists_what_would_stop_a_deck(tmp_path):
    assert reported("info", deck(tmp_path, BAR + step()))["refused"] == []
    done = command_line("info", deck(tmp_path, BAR + "*PLASTIC\n1, 0\n" + step(static="*DYNAMIC")))
    assert done.stdout.endswith("because of:\n  *PLASTIC\n  *DYNAMIC\n")
