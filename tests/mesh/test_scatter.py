"""A mesh that all ranks prepare gives the results of one that rank 0 prepares."""

import numpy as np
import pytest
from helpers import (
    CLAMP,
    ROOT,
    STEEL,
    box_mesh,
    everywhere,
    on_any_ranks,
    scattered_mesh,
    setup_of,
    write_problem,
)
from hypothesis import given
from hypothesis import strategies as st

import ddadagrad
from ddadagrad.mesh import file_supply
from ddadagrad.mesh.numbering import Numbering
from ddadagrad.parallel.launch import world
from ddadagrad.parallel.team import Team

pytestmark = pytest.mark.filterwarnings("ignore:Stresses jump")


@given(st.integers(0, 10**6), st.sampled_from([0, 5, 30_000]))
def test_numbers_follow_first_sight(seed, count):
    names = np.random.default_rng(seed).integers(-(2**62), 2**62, count // 2 + 1)
    names = np.random.default_rng(seed).choice(names, count)
    numbering = Numbering()
    numbers = np.concatenate([numbering.numbers(part) for part in np.array_split(names, 3)])
    assert numbering.names.tolist() == list(dict.fromkeys(names.tolist()))
    np.testing.assert_array_equal(numbering.names[numbers], names)


@pytest.fixture
def scatter(monkeypatch):
    """Calling it makes even the smallest mesh take the way of large ones."""

    def always():
        monkeypatch.setattr(file_supply, "_WORTH_SCATTERING", 0)
        monkeypatch.setattr(file_supply, "CELLS_PER_PART", 0)
        monkeypatch.setattr(file_supply.FileSupply, "whole", None)

    return always


def shared(write):
    return Team(world()).from_root(write)


def assert_alike(path, scatter, **options):
    first = ddadagrad.solve(path, subdomains=5, **options)
    scatter()
    second = ddadagrad.solve(path, subdomains=5, **options)
    assert (first.converged, second.converged, first.active) == (True, True, second.active)
    assert second.cycles <= first.cycles + 2
    assert second.energy == pytest.approx(first.energy, rel=1e-10)
    one, other = everywhere(first), everywhere(second)
    np.testing.assert_array_equal(other["points"], one["points"])
    np.testing.assert_allclose(
        other["solution"], one["solution"], atol=1e-7 * abs(one["solution"]).max()
    )
    return other


@on_any_ranks
@pytest.mark.parametrize("refine", [0, 1])
def test_triangles_in_no_order(tmp_path, scatter, refine):
    path = shared(lambda: write_problem(tmp_path, scattered_mesh(40), refine=refine))
    sizes = np.bincount(assert_alike(path, scatter)["subdomain"])
    assert len(sizes) == 5
    assert sizes.max() < 1.15 * sizes.mean()


@on_any_ranks
def test_a_load_on_the_outer_facets_misses_the_cuts(tmp_path, scatter):
    body = f'{STEEL}{CLAMP}[[pressure]]\nwhere = "y > 0.3"\nvalue = 10\n'
    assert_alike(
        shared(lambda: write_problem(tmp_path, box_mesh("quad", (2, 1), (30, 15)), body)), scatter
    )


@on_any_ranks
def test_curved_bodies_in_contact(scatter):
    assert_alike(ROOT / "drivers" / "examples" / "lug.toml", scatter)


@on_any_ranks
def test_regions_and_node_sets(tmp_path, scatter):
    points, cells = box_mesh("quad", (2, 1), (20, 10))
    soft = np.flatnonzero(points[cells["quad"]].mean(axis=1)[:, 0] > 1)
    lines = [
        "*NODE",
        *(f"{k + 1}, {x}, {y}" for k, (x, y) in enumerate(points)),
        "*ELEMENT, TYPE=CPE4",
    ]
    lines += [", ".join(map(str, [k + 1, *(cell + 1)])) for k, cell in enumerate(cells["quad"])]
    lines += ["*ELSET, ELSET=soft", *map(str, soft + 1)]
    lines += ["*NSET, NSET=tip", *map(str, np.flatnonzero(points[:, 0] == 2) + 1), ""]
    body = f'[mesh]\nfile = "m.inp"\n{STEEL}{CLAMP}[[material]]\nregion = "soft"\nyoung = 1e3\n'
    body += '[[traction]]\nboundary = "tip"\nvalue = [0, -1]\n'
    (tmp_path / "m.inp").write_text("\n".join(lines))
    (tmp_path / "p.toml").write_text(body)
    assert_alike(shared(lambda: tmp_path / "p.toml"), scatter)


@pytest.mark.mpi
def test_the_ranks_change_neither_the_parts_nor_the_levels(tmp_path, scatter, comm):
    from mpi4py import MPI

    path = shared(lambda: write_problem(tmp_path, scattered_mesh(70)))
    scatter()
    together, alone = (ddadagrad.solve(path, subdomains=6, comm=c) for c in (comm, MPI.COMM_SELF))
    np.testing.assert_array_equal(everywhere(together)["subdomain"], alone.gather()["subdomain"])
    assert [row.unknowns for row in together.levels] == [row.unknowns for row in alone.levels]
    assert together.cycles == alone.cycles
    held = setup_of(path, comm=comm).hierarchy.top.layout
    assert held.nodes < 1.4 * held.total / comm.size


@on_any_ranks
@pytest.mark.parametrize("fault", ["flat", "nan"])
def test_a_fault_is_named_by_the_files_numbers(tmp_path, scatter, fault):
    points, cells = box_mesh("triangle", (1, 1), (12, 12))
    one, other, _ = cells["triangle"][200]
    points[one] = points[other] if fault == "flat" else np.nan
    path = shared(lambda: write_problem(tmp_path, (points, cells)))
    with pytest.raises(ddadagrad.InputError) as serial:
        ddadagrad.solve(path, subdomains=4)
    scatter()
    with pytest.raises(ddadagrad.InputError) as parallel:
        ddadagrad.solve(path, subdomains=4)
    assert str(parallel.value) == str(serial.value)
