"""Contact between bodies, of whose surfaces each rank holds and integrates only a part."""

import itertools

import meshio
import numpy as np
import pytest
from helpers import STEEL, box_mesh, setup_of
from mpi4py import MPI

import ddadagrad
from ddadagrad.api.setup import find_problem, set_up
from ddadagrad.mesh import distribute, partners
from ddadagrad.methods.options import Options
from ddadagrad.parallel.team import Team

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.filterwarnings("ignore:Stresses jump")]

RUBBER = '[energy]\nkind = "neo-hookean"\nyoung = 1\npoisson_ratio = 0.3\n'
PRESSED = '["0", "-0.002 * cos(x / 4)"]'


def stack(comm, folder, cells, lid=PRESSED, head=STEEL, rest=""):
    """Strips of 20 by 1 with unlike meshes lie on each other, and the top one's lid is moved."""
    if comm.rank == 0:
        points, triangles, sets, count = [], [], {}, 0
        for layer, counts in enumerate(cells):
            own, blocks = box_mesh("triangle", (20, 1), counts)
            for name, height in ("bottom", 0), ("top", 1):
                sets[f"{name}{layer}"] = count + np.flatnonzero(own[:, 1] == height)
            points.append(own[:, :2] + [0, layer])
            triangles.append(blocks["triangle"] + count)
            count += len(own)
            head += f'[[contact]]\nboundary = "bottom{layer}"\nagainst = "top{layer - 1}"\n' * (
                layer > 0
            )
        mesh = meshio.Mesh(np.vstack(points), [("triangle", np.vstack(triangles))], point_sets=sets)
        mesh.write(folder / "stack.inp")
        head += '[[dirichlet]]\nboundary = "bottom0"\nvalue = 0\n'
        head += f'[[dirichlet]]\nboundary = "top{len(cells) - 1}"\nvalue = {lid}\n'
        (folder / "stack.toml").write_text(f'[mesh]\nfile = "stack.inp"\n{head}{rest}')
    comm.Barrier()
    return folder / "stack.toml"


def assert_agree(comm, together, alone, tolerance=1e-9):
    assert (together.converged, alone.converged) == (True, True)
    expected = alone.gather()
    assert expected["contact_pressure"].max() > 0
    for name, values in comm.bcast(together.gather()).items():
        if name not in ("active", "subdomain"):
            size = abs(expected["solution" if name == "gap" else name]).max()
            np.testing.assert_allclose(values, expected[name], atol=tolerance * size, err_msg=name)


def assert_same_as_alone(comm, path, **options):
    options = {"subdomains": 6, "factorise": "coarsest"} | options
    together = ddadagrad.solve(path, **options)
    alone = ddadagrad.solve(path, comm=MPI.COMM_SELF, **options)
    assert together.cycles == alone.cycles
    assert_agree(comm, together, alone)
    return alone


@pytest.mark.parametrize("options", [{}, {"overlap": 1}], ids=str)
def test_coarse_levels_that_are_spread_couple_the_bodies_too(comm, shared_path, options):
    path = stack(comm, shared_path, [(150, 11), (190, 11)])
    assert_same_as_alone(comm, path, refine=1, **options)


def test_a_refined_level_is_spread_and_coupled(comm, shared_path):
    assert_same_as_alone(comm, stack(comm, shared_path, [(70, 6), (90, 6)]), refine=2)


def test_a_rank_holds_and_integrates_only_its_part(comm, shared_path):
    path = stack(comm, shared_path, [(90, 3), (120, 3)])
    labels, team = labels_along_x(comm, path), Team(comm)
    source = set_up(find_problem(path, None, None, team), team, labels, Options()).source
    mortar, x = source.finest.constraints.bodies.mortar, source.meshes[0].points[:, 0]
    assert comm.allreduce(len(mortar.nodes)) == 121
    # That is its own stretch, and no more than eight of the larger facets at either end.
    assert np.ptp(x) <= 20 / comm.size + 16 * 20 / 90


def test_a_stack_with_rollers_on_its_contact_surfaces(comm, shared_path):
    rollers = '[[dirichlet]]\nwhere = "x == 0"\ncomponent = "normal"\nvalue = 0\n'
    assert_same_as_alone(comm, stack(comm, shared_path, [(40, 1), (50, 1), (70, 2)], rest=rollers))


@pytest.mark.parametrize("side", ["master", "slave"])
def test_ranks_that_lack_a_partner_take_more(comm, shared_path, monkeypatch, side):
    """Without masters a rank cannot pair its slaves, and without those it cannot form its rows."""
    path, rule = stack(comm, shared_path, [(90, 3), (120, 3)]), distribute.partner_nodes
    assert setup_of(path, comm=comm, subdomains=6).source.margin == 0

    def forgetful(pairs, mesh, near, margin):
        needed = rule(pairs, mesh, near, margin)
        needed[getattr(pairs[0], side)] &= margin > 0
        return needed

    monkeypatch.setattr(distribute, "partner_nodes", forgetful)
    assert setup_of(path, comm=comm, subdomains=6).source.margin > 0
    assert_same_as_alone(comm, path)


@pytest.fixture
def small_surfaces_are_spread(monkeypatch):
    monkeypatch.setattr(partners, "_FEW_NODES", 0)


def labels_along_x(comm, path):
    labels = path.with_name("labels.txt")
    if comm.rank == 0:
        x = meshio.read(path.with_suffix(".inp")).points[:, 0]
        np.savetxt(labels, x * comm.size // 20.001, fmt="%d")
    comm.Barrier()
    return labels


def assert_same_steps(comm, together, alone):
    assert_agree(comm, together, alone, 1e-5)
    if comm.rank == 0:
        for ours, theirs in zip(together.steps, alone.steps, strict=True):
            np.testing.assert_allclose(ours.contact_forces, theirs.contact_forces, atol=1e-5)


@pytest.mark.usefixtures("small_surfaces_are_spread")
@pytest.mark.parametrize("pair", ["", "self"])
def test_surfaces_that_slide_in_steps_stay_spread(comm, shared_path, pair):
    """The upper strip slides by six of its facets, which is beyond the first margin."""
    lid, steps = '["0.6 * t", "-0.05 * t"]', "[steps]\ncount = 4\n"
    path = stack(comm, shared_path, [(160, 2), (200, 2)], lid, RUBBER, steps)
    if pair and comm.rank == 0:
        both = 'boundary = ["bottom1", "top0"]'
        path.write_text(path.read_text().replace('boundary = "bottom1"\nagainst = "top0"', both))
    labels, team = labels_along_x(comm, path), Team(comm)
    setup = set_up(find_problem(path, None, None, team), team, labels, Options())
    together = setup.run(None, None)
    assert setup.source.margin > partners.FIRST_MARGIN
    assert np.ptp(setup.source.meshes[0].points[:, 0]) < 20 / comm.size + 6
    alone = ddadagrad.solve(path, partition=labels, comm=MPI.COMM_SELF)
    assert_same_steps(comm, together, alone)
    # The steps before and after the mesh was dealt out again make one series.
    together.save(shared_path / "together.pvd")
    if comm.rank == 0:
        alone.save(shared_path / "alone.pvd")
        ours, theirs = (sorted(shared_path.rglob(f"{n}*.vtu")) for n in ("together", "alone"))
        assert len(ours) == 4
        for pair in zip(ours, theirs, strict=True):
            first, second = (meshio.read(each).point_data["solution"] for each in pair)
            np.testing.assert_allclose(first, second, atol=1e-5)


@pytest.mark.usefixtures("small_surfaces_are_spread")
@pytest.mark.parametrize("paused_alone", [False, True])
def test_a_run_that_has_slid_resumes(comm, shared_path, paused_alone):
    lid, steps = '["0.8 * t", "-0.05 * t"]', "[steps]\ncount = 4\n"
    path = stack(comm, shared_path, [(160, 2), (200, 2)], lid, RUBBER, steps)
    options = {"partition": labels_along_x(comm, path)}
    reports, calls = [], itertools.count()
    whole = ddadagrad.solve(path, callback=reports.append, **options)
    options["checkpoint"] = shared_path / "saved"
    if comm.rank == 0 or not paused_alone:
        ranks, last = MPI.COMM_SELF if paused_alone else comm, len(reports) - 5
        paused = ddadagrad.solve(
            path, comm=ranks, callback=lambda _: next(calls) >= last, **options
        )
        assert (paused.converged, len(paused.steps)) == (False, 4)
    comm.Barrier()
    resumed = ddadagrad.solve(path, resume=True, **options)
    assert resumed.converged
    np.testing.assert_allclose(resumed.x, whole.x, rtol=0, atol=1e-5 if paused_alone else 0)


@pytest.mark.usefixtures("small_surfaces_are_spread")
def test_a_chain_of_pairs_is_spread(comm, shared_path):
    """The middle strip's whole outline is the master of one pair, and its bottom a slave."""
    path = stack(comm, shared_path, [(90, 2), (100, 1), (120, 2)])
    if comm.rank == 0:
        outline = 'against = ["top1", "bottom1"]'
        path.write_text(path.read_text().replace('against = "top1"', outline))
    labels, team = labels_along_x(comm, path), Team(comm)
    source = set_up(find_problem(path, None, None, team), team, labels, Options()).source
    assert source.may_lack_partners
    assert_same_as_alone(comm, path, partition=labels, subdomains=comm.size)


@pytest.mark.parametrize("steps", ["", "[steps]\ncount = 4\n"], ids=["at once", "in steps"])
def test_rubber_slides_past_many_facets(comm, shared_path, steps):
    lid = '["2 * t", "-0.05 * t"]'
    path = stack(comm, shared_path, [(60, 2), (80, 2)], lid, RUBBER, steps)
    together = ddadagrad.solve(path, subdomains=6)
    assert_agree(comm, together, ddadagrad.solve(path, subdomains=6, comm=MPI.COMM_SELF), 1e-6)


@pytest.mark.parametrize(
    "start", [None, (lambda x, y, z: 3.0 * (y > 1), 0.0)], ids=["rest", "slid"]
)
def test_one_ranks_checkpoint_resumes_on_several(comm, shared_path, start):
    path = stack(comm, shared_path, [(90, 6), (120, 6)])
    options = {"subdomains": 6, "factorise": "coarsest"}
    alone = ddadagrad.solve(path, comm=MPI.COMM_SELF, start=start, **options)
    options["checkpoint"] = shared_path / "saved"
    if comm.rank == 0:
        paused = ddadagrad.solve(path, comm=MPI.COMM_SELF, start=start, max_cycles=2, **options)
        assert not paused.converged
    comm.Barrier()
    assert_agree(comm, ddadagrad.solve(path, resume=True, **options), alone, 1e-5)
