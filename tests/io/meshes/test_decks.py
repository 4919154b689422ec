import random

import numpy as np
import pytest
from helpers import unit_mesh
from hypothesis import given
from hypothesis import strategies as st

import ddadagrad
from ddadagrad import InputError
from ddadagrad.io.meshes.reader import read_mesh

LARGEST = dict.fromkeys(["comment_in_nset", "nset_twice", "nset_of_names", "elset_wrong_block"], 2)
LARGEST |= {"instance_moved": 1}
SQUARE = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element,type=CPS4R,elset=all\n1,1,2,3,4\n"


def deck(folder, text, name="m.inp"):
    (folder / name).write_text(text)
    return read_mesh(folder / name)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_reference_decks(decks):
    results = {path.stem: ddadagrad.solve(path) for path in decks.glob("*.toml")}
    assert results.pop("nastran_cp").points[:, 1].max() == pytest.approx(0.868, abs=1e-3)
    assert {n: r.x.max() for n, r in results.items()} == pytest.approx(
        {n: LARGEST.get(n, 8) for n in results}
    )
    assert results["two_parts"].unknowns == results["part_twice"].unknowns == 20
    assert results["system"].points[:, 0].min() == 10
    assert read_mesh(decks / "dolfinx_tags.xdmf").groups["1"]["line"].tolist() == [[0, 1]]


@given(st.integers(0, 10**6))
def test_any_legal_layout_reads_the_same(tmp_path_factory, seed):
    draw, folder = random.Random(seed), tmp_path_factory.mktemp("deck")
    points, cells = unit_mesh("hexahedron", 2, 0.2)
    cells, numbers = cells["hexahedron"], np.array(draw.sample(range(1, 10**6), len(points)))

    def line(*fields, breaks=False):
        commas = [",", ", ", " ,\t"] + [",\n", ",\n** note\n"] * breaks
        text = "".join(f"{field}{draw.choice(commas)}" for field in fields[:-1]) + str(fields[-1])
        return draw.choice([str.upper, str.lower])(text) + draw.choice(
            ["\n", "\r\n", "\n\n", "\n**\n"]
        )

    nodes = [
        line(n, *(f"{t:.17e}".replace("e", draw.choice("eD")) for t in p))
        for n, p in zip(numbers, points, strict=True)
    ]
    (folder / "more nodes.txt").write_text("".join(nodes[9:]))
    text = line("*Heading") + "a, b\n" + line("*Node") + "".join(nodes[:9])
    text += line("*Include", 'input="more nodes.txt"')
    for k, cell in enumerate(cells):
        text += line("*Element", "type=C3D8I", "elset=e", breaks=True) * (
            k == 0 or draw.random() < 0.3
        )
        text += line(k + 1, *numbers[cell], breaks=True)
    text += line("*Nset", 'nset="a, b"') + line(*numbers[:5], breaks=True)
    text += line("*Nset", "nset=c") + line('"a, b"', numbers[7])
    text += line("*Elset", "elset=odd", "generate") + line(1, 10**12, 2)
    text += line("*Surface", "name=s") + line("odd", "S2") + line("*Node Print", "nset=c") + "U\n"
    mesh = deck(folder, text)
    groups = {name.lower(): group for name, group in mesh.groups.items()}
    np.testing.assert_array_equal(mesh.points, points)
    np.testing.assert_array_equal(mesh.cells["hexahedron"], cells)
    assert sorted(groups["c"]["nodes"]) == [0, 1, 2, 3, 4, 7]
    np.testing.assert_array_equal(np.sort(groups["s"]["quad"]), np.sort(cells[::2, 4:]))


def test_an_instance_is_moved_and_then_turned(tmp_path):
    text = f"*Part,name=P\n{SQUARE}*End Part\n*Assembly\n*Instance,name=I-1,part=p\n2,0,0\n"
    text += "0,0,0, 0,0,1, 90\n*End Instance\n"
    text += "*Nset,nset=tip\nI-1.3\n*Surface,name=rim\ni-1.all\n*End Assembly\n"
    mesh = deck(tmp_path, text)
    np.testing.assert_allclose(mesh.points[:, :2], [[0, 2], [0, 3], [-1, 3], [-1, 2]], atol=1e-15)
    assert mesh.groups.keys() == {"tip", "rim", "I-1.all", "all"}
    assert (mesh.groups["tip"]["nodes"].tolist(), len(mesh.groups["rim"]["line"])) == ([2], 4)


def test_one_note_lists_what_was_left_out(tmp_path):
    more = "*Element,type=SPRINGA\n2,1,3\n*Material,name=m\n*Step\n*Static\n*End Step\n"
    (note,) = deck(tmp_path, SQUARE + more).notices
    assert note.endswith("left out: SPRINGA elements, *MATERIAL, *STEP")


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("*Ncopy, change number=4, shift\n", r"\*NCOPY"),
        ("*Element,type=C3D6\n2,1,2,3,4,1,2\n", "wedge"),
        ("*Element,type=CPS4\n2,1,2,3\n", "element 2 does not have 4 nodes"),
        ("*Element,type=CPS4\n2,1,2,3,9\n", "uses node 9"),
        ("*Nset,nset=a\nb\n", "NSET 'b'"),
        ("*Include,input=m.inp\n", "includes itself"),
        ("*Include,input=none.inp\n", "not a file"),
        ("*Part,name=P\n", "cut short"),
        ("*Node\n5,<width>,0\n", "'<width>' is not a number"),
    ],
)
def test_refusals_name_their_cause(tmp_path, more, words):
    with pytest.raises(InputError, match=words):
        deck(tmp_path, SQUARE + more)


def test_nastran_fields_of_each_size_and_nested_systems(tmp_path):
    text = "SOL 101\nBEGIN BULK\nCORD2R,1,,10.,0.,0.,10.,0.,1.\n,11.,0.,0.\n"
    text += "CORD2S,2,1,0.,0.,0.,0.,0.,1.,+A\n+A,1.,0.,0.\n"
    text += "GRID    1       1       0.      0.      0.\nGRID,2,2,2.,90.,0.\n"
    text += (
        f"GRID*   {3:<16}{'':16}{'1.+1':16}{'25.-1':16}*\n*       0.\nCTRIA3,1,5,1,2,3\nENDDATA\n"
    )
    mesh = deck(tmp_path, text, "m.bdf")
    np.testing.assert_allclose(mesh.points, [[10, 0, 0], [12, 0, 0], [10, 2.5, 0]], atol=1e-15)
    assert mesh.groups["5"]["triangle"].tolist() == [[0, 1, 2]]
