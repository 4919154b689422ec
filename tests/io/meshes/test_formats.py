"""Every format gives the same mesh, and no damage goes unnoticed or hangs."""

import json
import random

import meshio
import numpy as np
import pytest
from helpers import SAMPLES, command_line, problem_beside, unit_mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import netcdf_file

import ddadagrad
from ddadagrad import InputError
from ddadagrad.io.meshes.reader import read_mesh
from ddadagrad.mesh.prepare import prepared
from ddadagrad.mesh.raw import RawMesh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOADED = '[energy]\nkind = "poisson"\nload = 1\n[[dirichlet]]\nvalue = 0\n'
NAMES = dict.fromkeys(["msh", "inp", "med", "su2", "cgns"], "left") | dict.fromkeys(
    ["bdf", "vtk", "mesh"], 7
)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["triangle", "quad", "tetra", "hexahedron"])
def test_each_format_that_gmsh_writes_gives_the_solution_of_its_msh(gmsh, tmp_path, kind, order):
    from meshing import session

    solid, boxes = kind in ("tetra", "hexahedron"), kind in ("quad", "hexahedron")
    names = NAMES | ({} if solid else dict.fromkeys(["obj", "off"][: 3 - order]))
    with session():
        geo = gmsh.model.geo
        side = geo.extrude([(0, geo.addPoint(0, 0, 0))], 0, 1, 0, [2])[1]
        side = geo.extrude([side], 0, 0, 1, [2], recombine=boxes)[1] if solid else side
        body = geo.extrude([side], 2, 0, 0, [4], recombine=boxes)[1]
        geo.synchronize()
        gmsh.model.addPhysicalGroup(side[0], [side[1]], 7, "left")
        gmsh.model.addPhysicalGroup(body[0], [body[1]], 7, "body")
        gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", kind == "hexahedron")
        gmsh.model.mesh.generate(body[0])
        gmsh.model.mesh.setOrder(order)
        for suffix in names:
            gmsh.write(str(tmp_path / f"m.{suffix}"))
    energies = {}
    for suffix, name in names.items():
        selector = f"boundary = {name!r}" if name else 'where = "x == 0"'
        energies[suffix] = ddadagrad.solve(
            problem_beside(tmp_path / f"m.{suffix}", LOADED + selector)
        ).energy
    assert energies == pytest.approx(dict.fromkeys(names, energies["msh"]), rel=1e-6)
    assert energies["msh"] == pytest.approx(-4 / 3, rel=0.02)


def shapes_of(mesh):
    return sorted(
        sorted(map(tuple, cell))
        for block in mesh.cells.values()
        for cell in mesh.points[block].round(9).tolist()
    )


@given(st.integers(0, 10**6), st.sampled_from(["triangle", "quad", "tetra", "hexahedron"]))
def test_a_random_mesh_reads_back_from_each_format(tmp_path_factory, seed, kind):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("formats")
    points, cells = unit_mesh(kind, 2, 0.2)
    order = rng.permutation(len(points))
    points = np.pad(points[order], ((0, 0), (0, 3 - points.shape[1])))
    cells = rng.permutation(np.argsort(order)[cells[kind]])
    expected = shapes_of(RawMesh(points, {kind: cells}))
    for suffix in "vtu", "vtk", "xdmf", "med", "inp", "bdf", "mesh", "avs", "su2":
        if suffix == "su2" and kind in ("triangle", "quad"):
            continue
        path = folder / f"m.{suffix}"
        meshio.Mesh(points, [(kind, cells.copy())]).write(path)
        if suffix in ("inp", "bdf", "mesh", "avs", "su2") and seed % 2:
            path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
        assert shapes_of(read_mesh(path)) == expected, suffix


def test_tags_choose_among_integer_arrays(tmp_path):
    points, cells = unit_mesh("quad", 2)
    arrays = {"a": [np.array([1, 1, 2, 2])], "b": [np.array([5, 6, 6, 6])], "c": [np.full(4, 0.5)]}
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), list(cells.items()), cell_data=arrays).write(
        path := tmp_path / "m.vtu"
    )
    assert {name: len(g["quad"]) for name, g in read_mesh(path, "B").groups.items()} == {
        "5": 1,
        "6": 3,
    }
    with pytest.raises(InputError, match=r"set \[mesh\] tags to one of its arrays: a, b"):
        prepared(read_mesh(path), ["5"])
    with pytest.raises(InputError, match="valid: a, b"):
        read_mesh(path, "c")


def test_exodus_blocks_and_sets(tmp_path):
    points, cells = unit_mesh("hexahedron", 1)
    corners = cells["hexahedron"][0]
    variables = {f"coord{axis}": points[:, k] for k, axis in enumerate("xyz")}
    variables |= {"connect1": corners[None] + 1, "eb_prop1": [3], "ss_prop1": [9], "ns_prop1": [2]}
    variables |= {
        "elem_ss1": [1],
        "side_ss1": [6],
        "node_ns1": [1, 2],
        "ss_names": [[*"lid", "\0"]],
    }
    with netcdf_file(path := tmp_path / "m.exo", "w") as file:
        for name, values in variables.items():
            values = np.array(values, {"f": "f8", "U": "S1"}.get(np.array(values).dtype.kind, "i4"))
            for k, size in enumerate(values.shape):
                file.createDimension(f"{name}{k}", size)
            file.createVariable(name, values.dtype, [f"{name}{k}" for k in range(values.ndim)])[
                :
            ] = values
        file.variables["connect1"].elem_type = "HEX8"
    groups = read_mesh(path).groups
    assert groups.keys() == {"block_3", "3", "lid", "sideset_9", "9", "nodeset_2"}
    assert set(groups["lid"]["quad"][0]) == set(corners[4:])
    assert groups["nodeset_2"]["nodes"].tolist() == [0, 1]


def test_a_file_cut_anywhere_is_refused_or_whole(gmsh, tmp_path):
    from fuzz import samples

    paths = list(samples(tmp_path))
    assert paths
    for path in paths:
        content, whole = path.read_bytes(), shapes_of(prepared(read_mesh(path), []))
        steps = 2 if content.startswith(b"\x89HDF") else 25
        for end in {
            *range(1, len(content), len(content) // steps),
            *range(len(content) - steps // 3, len(content)),
        }:
            path.write_bytes(content[:end])
            try:
                found = shapes_of(prepared(read_mesh(path), []))
            except InputError:
                continue
            # Between two lines, these formats cannot show it.
            uncounted = path.suffix in (".inp", ".obj", ".mesh") and set(map(tuple, found)) <= set(
                map(tuple, whole)
            )
            assert found == whole or uncounted, (path.name, end)


def test_random_damage_gives_a_mesh_or_a_refusal(gmsh, tmp_path):
    from fuzz import damaged, finding, samples, use

    paths = list(samples(tmp_path))
    assert paths
    for path in paths:
        content = path.read_bytes()
        use(path)
        for seed in range(0 if content.startswith(b"\x89HDF") else 25):
            path.write_bytes(damaged(content, random.Random(seed)))
            assert finding(lambda path=path: use(path), 60) is None, (path.name, seed)


def test_info_shows_what_was_read(decks):
    done = command_line("info", decks / "two_parts.inp", "--json")
    facts = json.loads(done.stdout)
    assert (facts["cells"], facts["bodies"], facts["extent"]) == ({"quad": 8}, 2, [[0, 12], [0, 1]])
    assert "left  4 nodes" in command_line("info", decks / "two_parts.toml").stdout


def test_an_hdf5_file_on_which_the_library_never_returns_is_refused():
    with pytest.raises(InputError, match="damaged"):
        read_mesh(SAMPLES / "endless.hmf")
