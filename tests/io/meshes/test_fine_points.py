"""Rules of the mesh formats that are easy to miss."""

import errno

import h5py
import numpy as np
import pytest
from helpers import problem_beside
from scipy.io import netcdf_file

from ddadagrad import InputError
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.io.meshes import deck, hdf5
from ddadagrad.io.meshes.reader import read_mesh
from ddadagrad.io.pieces import Cutter, Pieces
from ddadagrad.io.problem_file import read_problem
from ddadagrad.mesh import file_supply
from ddadagrad.mesh.prepare import prepared
from ddadagrad.methods.options import Options
from ddadagrad.parallel.team import Team

NODES = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n"
STRIP = NODES + "5,.5,0\n6,1,.5\n7,.5,1\n8,0,.5\n9,2,0\n10,2,1\n11,1.5,0\n12,2,.5\n13,1.5,1\n"
STRIP += "*Element,type=CPE8\n1,1,2,3,4,5,6,7,8\n2,2,9,10,3,11,12,13,6\n"
POISSON = '[energy]\nkind = "poisson"\n'
SOLID = '[energy]\nkind = "linear-elastic"\nyoung = 1\npoisson_ratio = 0.3\n'
GRIDS = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nGRID,4,,0.,0.,1.\nGRID,5,,1.,1.,0.\n"


def written(folder, text, name="m.inp"):
    (folder / name).write_text(text)
    return folder / name


@pytest.fixture(params=["file", "scattered", "pieces"])
def discretised(request, tmp_path, monkeypatch):
    """Set up a deck's problem, by each of the ways in which a mesh reaches the ranks."""

    def build(text, body, refine=0):
        path = problem_beside(written(tmp_path, text), body, refine)
        problem, supply = read_problem(path, Team(), has_energy=False), None
        if request.param == "scattered":
            monkeypatch.setattr(file_supply.FileSupply, "_is_worth_scattering", lambda *_: True)
        if request.param == "pieces":
            cutter = Cutter(problem, 2, 3)
            cutter.cut()
            cutter.write(tmp_path / "pieces")
            supply = Pieces(tmp_path / "pieces", problem, Team())
        return MeshDiscretisation(problem, Options.of({"subdomains": 2}), Team(), supply)

    return build


@pytest.mark.parametrize(
    ("nodes", "refine", "places"),
    [
        ("12", 0, {(2, 0.5)}),
        ("1,11", 1, {(0, 0), (1.5, 0)}),
        ("9,10,11", 0, {(2, 0), (2, 1), (1.5, 0)}),
        ("9,10", 0, {(2, 0), (2, 0.5), (2, 1)}),
        ("9,10,12,6", 1, {(1, 0.5), *((2, k / 4) for k in range(5))}),
    ],
)
def test_a_node_set_keeps_its_middle_nodes(discretised, nodes, refine, places):
    body = POISSON + '[[dirichlet]]\nboundary = "s"\nvalue = 0'
    source = discretised(f"{STRIP}*Nset,nset=s\n{nodes}\n", body, refine)
    mesh, problem = source.meshes[0], source.problem
    chosen = Conditions(problem, mesh, 1).nodes(problem.dirichlet[0])
    assert set(map(tuple, mesh.points[chosen].tolist())) == places


@pytest.mark.parametrize(
    ("cells", "body", "advice"),
    [
        ("CAX8", POISSON, ['"axisymmetric"']),
        ("CPS8R", SOLID, ['"stress"']),
        ("CPS8", POISSON, []),
        ("CPE8", SOLID, []),
        ("CAX8", SOLID + 'plane = "strain"', []),
    ],
)
def test_an_element_type_gives_a_notice_but_no_plane(discretised, cells, body, advice):
    source = discretised(STRIP.replace("CPE8", cells), body)
    assert [notice.split("set plane = ")[1].split()[0] for notice in source.notices] == advice
    assert source.problem.plane == "strain"


def test_a_concave_corner_is_accepted_until_refinement_inverts_it(discretised):
    text = NODES.replace("3,1,1", "3,.45,.45") + "5,2,0\n6,2,2\n"
    text += "*Element,type=CPE4\n1,1,2,3,4\n2,2,5,6,3\n"
    (notice,) = discretised(text, POISSON).notices
    assert "concave or flat corner, as near (0.3625, 0.3625)" in notice
    with pytest.raises(InputError, match="inverted at this refinement"):
        discretised(text, POISSON, 3)


def test_a_hexahedron_with_a_corner_twice_is_still_refused(tmp_path):
    text = NODES + "5,0,0,1\n6,1,0,1\n7,1,1,1\n*Element,type=C3D8\n1,1,2,3,3,5,6,7,7\n"
    with pytest.raises(InputError, match="degenerate"):
        prepared(read_mesh(written(tmp_path, text)), [])


@pytest.mark.parametrize("rows", ["1,1,2,3,4,9\n2,1,3,4", "1,1,2,\n3,4,9\n2,1,3,4"])
def test_bare_nodes_and_surplus_numbers(tmp_path, rows):
    text = NODES.replace("1,0,0\n", "1\n", 1) + f"*Element,type=CPE3\n{rows}\n"
    mesh = read_mesh(written(tmp_path, text))
    assert mesh.points[0].tolist() == [0, 0, 0]
    assert mesh.cells["triangle"].tolist() == [[0, 1, 2], [0, 2, 3]]
    assert "numbers after the 3 nodes of a CPE3" in mesh.notices[0]


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("*Element,type=CPE3\n1,1,2\n2,1,3,4\n", "element 1 does not have 3 nodes"),
        ("*Element,type=CPE3\n1,1,2,\n2,1,3,4\n", "element 1 does not have 3 nodes"),
        ("5,2.0,\n1.0\n", "1.0 is on a line of its own"),
    ],
)
def test_a_broken_line_is_not_taken_for_either(tmp_path, more, words):
    with pytest.raises(InputError, match=words):
        read_mesh(written(tmp_path, NODES + more))


def test_nastran_notes_shells_and_bars_but_keeps_their_numbers(tmp_path):
    cards = "CTETRA,1,1,1,2,3,4\nCTRIA3,2,2,1,2,3\nCBAR,3,3,4,5,1.,0.,0.\n"
    mesh = read_mesh(written(tmp_path, GRIDS + cards, "m.bdf"))
    assert mesh.notices[0].endswith("left out: CTRIA3 elements, CBAR elements")
    assert mesh.groups["2"]["triangle"].tolist() == [[0, 1, 2]]


@pytest.mark.parametrize("card", ["CTRIAX,1,1,1,2,3", "CTRIAX6,1,1,1,,2,,4"])
def test_nastran_axisymmetric_triangles(tmp_path, card):
    mesh = read_mesh(written(tmp_path, GRIDS + card + "\n", "m.bdf"))
    assert mesh.points[mesh.cells["triangle"][0]].tolist() == [[0, 0, 0], [1, 0, 0], [0, 1, 0]]
    assert list(mesh.planes.values()) == ["axisymmetric"]


def exodus(path, written_type, *sides):
    """Two triangles in the unit square, and a side set for each pair of an element and a side."""
    variables = {
        "coord": [[0.0, 1, 1, 0], [0, 0, 1, 1], [0] * 4],
        "connect1": [[1, 2, 3], [1, 3, 4]],
    }
    for place, (element, side) in enumerate(sides, 1):
        variables |= {f"elem_ss{place}": [element], f"side_ss{place}": [side]}
    with netcdf_file(path, "w") as file:
        for name, given in variables.items():
            values = np.array(given, "f8" if name == "coord" else "i4")
            axes = [f"{name}{k}" for k in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, values.dtype, axes)[:] = values
        file.variables["connect1"].elem_type = written_type
    groups = read_mesh(path).groups
    return [next(iter(groups[f"sideset_{k + 1}"].values()))[0].tolist() for k in range(len(sides))]


def test_exodus_has_one_rule_of_sides_for_a_block(tmp_path):
    path = tmp_path / "m.e"
    assert exodus(path, "TRI3", (2, 3), (1, 1)) == [[3, 0], [0, 1]]
    assert exodus(path, "TRI3", (1, 3)) == [[0, 1]]
    assert exodus(path, "TRI3", (2, 5), (1, 1)) == [[3, 0], [0, 1, 2]]
    assert exodus(path, "TRISHELL3", (1, 2)) == [[0, 1, 2]]
    with pytest.raises(InputError, match="sideset_1 uses side 6"):
        exodus(path, "TRISHELL3", (1, 6))


def grid(kind, shape, nodes, geometry):
    item = f'<DataItem Dimensions="{shape}" NumberType="Int">{nodes}</DataItem>'
    return (
        f'<Grid><Topology TopologyType="{kind}" BaseOffset="1">{item}</Topology>{geometry}</Grid>'
    )


def test_xdmf_references_and_offsets(tmp_path):
    points = '<DataItem Name="p" Dimensions="5 2">0 0 1 0 1 1 0 1 2 2</DataItem>'
    where = "/Xdmf/Domain/DataItem[@Name='p']"
    own = f'<Geometry Type="XY"><DataItem Reference="{where}"/></Geometry>'
    other = '<Geometry Reference="XML">/Xdmf/Domain/Grid[1]/Geometry</Geometry>'
    grids = grid("Triangle", "1 3", "1 2 3", own) + grid("Mixed", "8", "4 1 3 4 4 1 2 3", other)
    text = f"<Xdmf><Domain>{points}{grids}{grid('Polyline', '1 2', '3 5', other)}</Domain></Xdmf>"
    mesh = read_mesh(written(tmp_path, text, "m.xdmf"))
    assert mesh.cells["triangle"].tolist() == [[0, 1, 2], [0, 2, 3]]
    assert "1 line cell(s) off the body" in mesh.notices[0]
    with pytest.raises(InputError, match="leads to no Geometry"):
        read_mesh(written(tmp_path, text.replace("Grid[1]", "Grid[2]"), "m.xdmf"))


def test_one_of_several_med_meshes_is_chosen_by_name(tmp_path):
    with h5py.File(path := tmp_path / "m.med", "w") as file:
        for name, size in ("Small", 1.0), ("Large", 2.0):
            file[f"ENS_MAA/{name}/NOE/COO"] = size * np.array([0, 1, 0, 0, 0, 1])
            file[f"ENS_MAA/{name}/MAI/TR3/NOD"] = [1, 2, 3]
            file[f"ENS_MAA/{name}"].attrs["DIM"] = 2
    for name, size in ("small", 1), ("Large", 2):
        problem = problem_beside(path, f'name = "{name}"\n{POISSON}')
        assert read_problem(problem, Team(), has_energy=False).mesh().points.max() == size
    for name in None, "other":
        with pytest.raises(InputError, match=r"Large.*Small"):
            read_mesh(path, name=name)


def test_the_time_for_an_hdf5_file_grows_with_its_objects(tmp_path, monkeypatch):
    with h5py.File(path := tmp_path / "many.h5", "w") as file:
        for number in range(400):
            file.create_group(str(number)).attrs.update(dict.fromkeys("abcd", 1))
    monkeypatch.setattr(hdf5, "_SECONDS_AN_OBJECT", 0.08)
    with hdf5.opened(path) as file:
        assert len(file) == 400


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (MemoryError(), "memory ran out"),
        (OSError(errno.ENOMEM, "no room"), "memory ran out"),
        (ImportError("failed to map segment from shared object"), "memory ran out"),
        (TypeError("our slip"), r"TypeError: our slip \(test_fine_points.py, line"),
    ],
)
def test_a_failure_of_the_reader_is_not_blamed_on_the_file(tmp_path, monkeypatch, error, words):
    def fail(*_):
        raise error

    monkeypatch.setattr(deck, "read", fail)
    with pytest.raises(InputError, match=words) as caught:
        read_mesh(written(tmp_path, STRIP))
    assert "damaged" not in str(caught.value)
