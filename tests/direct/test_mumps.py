"""MUMPS as the factorisation: against dense algebra, in whole solves, and where it is missing."""

import ctypes
import json
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import (
    CLAMP,
    MOST_CYCLES,
    PART_REFERENCES,
    STEEL,
    assert_part_is_right,
    box_mesh,
    command_line,
    launch,
    on_any_ranks,
    write_problem,
)
from scipy import sparse

import ddadagrad
from ddadagrad.direct import mumps, petsc, solver
from ddadagrad.parallel.launch import world
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.subspaces import direct_level

FLOOR = '[[bound]]\ncomponent = "y"\nwhere = "y == 0"\nlower = "-0.02 - 1e-4 * (x - 9)**2"\n'
SLIDER = '[[dirichlet]]\nwhere = "x == 0"\ncomponent = "x"\nvalue = 0\n'
NODES = 12


def beam(folder, support=CLAMP, cells=(60, 2)):
    body = f"{STEEL}load = [0, -3]\n{support}{FLOOR}"
    return Team(world()).broadcast(write_problem(folder, box_mesh("quad", (20, 1), cells), body))


class Chain:
    """A dense matrix on a chain of nodes, of which rank 0 owns none if there are other ranks."""

    def __init__(self, block):
        team = Team(world())
        owners = np.arange(NODES) * max(team.size - 1, 1) // NODES + (team.size > 1)
        joined = abs(np.subtract.outer(*[np.arange(NODES)] * 2)) <= 1
        own = owners == team.rank
        nodes = np.append(np.flatnonzero(own), np.flatnonzero(joined[own].any(axis=0) & ~own))
        self.layout = layout = Layout(nodes.astype(np.uint64), block, team, owners[nodes])
        self.graph = Graph.of(sparse.csr_array(joined[np.ix_(nodes, nodes)]))
        self.nodes, self.own = nodes, layout.variables(nodes[: layout.owned_nodes])
        self.pattern = np.kron(joined, np.ones((block, block)))
        self.factorisation = mumps.Mumps(self.graph, layout)

    def give(self, dense):
        block, listing = self.layout.block, self.graph.listing()
        blocks = dense.reshape(NODES, block, NODES, block).transpose(0, 2, 1, 3)
        matrix = BlockMatrix(self.graph, self.layout)
        ends = self.nodes[listing.rows()], self.nodes[listing.columns]
        matrix.values[matrix.places(listing.entries)] = blocks[ends]
        return self.factorisation.set_matrix(matrix)

    def factor(self, dense):
        self.give(dense)
        return self.factorisation.factor(np.ones(len(self.own)), np.zeros(len(self.own)), 0.0)


@pytest.fixture
def calls(monkeypatch):
    """Lists the analyses and factorisations, by the names of PETSc's functions."""
    names, call = [], mumps._call
    monkeypatch.setattr(mumps, "_call", lambda name, *a: names.append(name[17:]) or call(name, *a))
    return names


@pytest.mark.petsc
@on_any_ranks
@pytest.mark.parametrize("block", [1, 3])
def test_factors_match_dense_algebra_with_one_analysis(block, calls):
    chain, rng, size = Chain(block), np.random.default_rng(0), NODES * block
    made, own = chain.factorisation, chain.own
    dense = rng.uniform(-1, 1, (size, size)) * chain.pattern
    dense = dense + dense.T + 8 * block * np.eye(size)
    assert (chain.give(dense), chain.give(dense)) == (True, False)
    np.testing.assert_array_equal(made.diagonal(), dense.diagonal()[own])
    for _ in range(2):
        (scaling, added), right = rng.uniform(0.5, 2, (2, size)), rng.normal(size=(size, 5))
        scaled = dense * np.outer(scaling, scaling)
        inverse = np.linalg.inv(scaled + np.diag(added + 0.1))
        factor = made.factor(scaling[own], added[own], 0.1)
        assert factor.definite
        for given in right, right[:, 0]:
            np.testing.assert_allclose(factor.solve(given[own]), (inverse @ given)[own], atol=1e-13)
            product = made.product(scaling[own])(given[own])
            np.testing.assert_allclose(product, (scaled @ given)[own], atol=1e-12)
        wanted = [size - 1, 0, 5]
        places = np.array([list(own).index(k) if k in own else -1 for k in wanted])
        columns = made.inverse_columns(factor, len(own), places)
        np.testing.assert_allclose(columns, inverse[np.ix_(own, wanted)], atol=1e-13)
    assert calls == ["Symbolic", "Numeric", "Numeric"]
    dense[-1, -1] = np.nan
    chain.give(dense)
    assert made.diagonal() is None
    made.release()


@pytest.mark.petsc
@on_any_ranks
def test_all_ranks_learn_of_bad_pivots_and_the_next_factor_is_good():
    chain = Chain(1)
    for place in 0, NODES // 2, NODES - 1:
        for pivot in -1.0, 0.0, 1e-9:
            factor = chain.factor(np.diag(np.where(np.arange(NODES) == place, pivot, 1.0)))
            assert factor.definite == (pivot > 0)
        assert factor.least_pivot == pytest.approx(1e-9)
    np.testing.assert_allclose(
        chain.factor(2 * np.eye(NODES)).solve(1.0 * chain.own), chain.own / 2
    )
    chain.factorisation.release()


@pytest.mark.petsc
@on_any_ranks
def test_work_space_grows_until_it_suffices_or_the_run_is_refused(monkeypatch):
    chain = Chain(1)

    def status(self):
        """Fail as MUMPS does with too little work space."""
        return -9 if self._factor.getMumpsIcntl(14) < needed and numeric else 0

    def note(name, *objects):
        numeric[:] = [name] * name.endswith("Numeric")
        call(name, *objects)

    numeric, call, needed = [], mumps._call, 70
    monkeypatch.setattr(mumps, "_call", note)
    monkeypatch.setattr(mumps.Mumps, "_status", status)
    np.testing.assert_allclose(
        chain.factor(2 * np.eye(NODES)).solve(1.0 * chain.own), chain.own / 2
    )
    needed = np.inf
    with pytest.raises(ddadagrad.InputError, match="MUMPS ran out of memory"):
        chain.factor(np.eye(NODES))
    chain.factorisation.release()


@pytest.mark.petsc
@on_any_ranks
@pytest.mark.parametrize("support", [CLAMP, SLIDER], ids=["clamped", "loose"])
@pytest.mark.parametrize("columns", [48, 0], ids=["condensed", "interior point"])
def test_it_gives_the_built_in_answer(monkeypatch, tmp_path, support, columns):
    path = beam(tmp_path, support)
    built_in = ddadagrad.solve(path)
    monkeypatch.setattr(solver.BoxSolver, "_affordable_columns", lambda *_: columns)
    monkeypatch.setattr(mumps, "_RANKS_TO_ORDER", 3)
    monkeypatch.setattr(mumps, "_NODES_TO_ORDER", 0)
    result = ddadagrad.solve(path, direct_solver="mumps")
    assert (built_in.direct_solver, result.direct_solver) == ("builtin", "mumps")
    assert (result.converged, result.active) == (True, built_in.active)
    assert result.cycles <= built_in.cycles + 1
    np.testing.assert_allclose(result.x, built_in.x, atol=1e-9)


@pytest.mark.petsc
@pytest.mark.mpi
@pytest.mark.parametrize("name", PART_REFERENCES)
def test_reference_parts(parts, name):
    # On two ranks, MUMPS makes the sheet's first coarse level the cheapest. That takes 11 cycles.
    assert_part_is_right(parts, name, MOST_CYCLES | {"sheet": 14}, direct_solver="mumps")


@pytest.mark.petsc
@pytest.mark.mpi
def test_loose_bodies_are_solved_and_named(parts):
    path = parts / "resting.toml"
    built_in, result = (ddadagrad.solve(path, direct_solver=s) for s in ("builtin", "mumps"))
    assert (result.converged, result.remarks) == (True, built_in.remarks)
    np.testing.assert_allclose(result.x, built_in.x, atol=1e-9)


def leave_no_room_on_one_rank(monkeypatch):
    room = direct_level.MemoryBudget(finest=1e3, coarse=1e9, distributed=1e9, subdomains=1)
    monkeypatch.setattr(direct_level.MemoryBudget, "of", lambda *_: room)


@pytest.mark.petsc
@pytest.mark.mpi
def test_auto_takes_it_where_one_rank_has_no_room(monkeypatch, tmp_path):
    path = beam(tmp_path, cells=(300, 2))
    exact = ddadagrad.solve(path)
    leave_no_room_on_one_rank(monkeypatch)
    result = ddadagrad.solve(path)
    assert (exact.direct_solver, result.direct_solver) == ("builtin", "mumps")
    assert (result.factorised_level, result.remarks) == (0, exact.remarks)
    assert result.energy == pytest.approx(exact.energy, rel=1e-9)
    assert ddadagrad.solve(path, direct_solver="builtin", max_cycles=1).factorised_level > 0


@pytest.mark.petsc
@pytest.mark.mpi
@pytest.mark.parametrize("shrinks", [True, False], ids=["fewer", "more"])
def test_a_run_resumes_on_other_ranks(comm, shared_path, tmp_path, shrinks):
    path, seen = beam(tmp_path), []
    options = {"direct_solver": "mumps", "checkpoint": shared_path / "saved"}
    whole = ddadagrad.solve(path)
    fewer = comm.Split(comm.rank == 0)

    def solve(*, on_all, **more):
        if on_all or comm.rank > 0:
            return ddadagrad.solve(path, comm=comm if on_all else fewer, **options, **more)
        return None

    solve(on_all=shrinks, max_cycles=1)
    comm.Barrier()
    resumed = solve(on_all=not shrinks, resume=True, callback=seen.append)
    fewer.Free()
    comm.Barrier()
    if resumed:
        assert (seen[0].cycle, resumed.converged, resumed.direct_solver) == (1, True, "mumps")
        assert resumed.energy == pytest.approx(whole.energy, rel=1e-10)


@pytest.mark.petsc
@pytest.mark.mpi
def test_the_factor_is_freed_when_the_solve_ends(monkeypatch, tmp_path):
    made, make = [], mumps.Mumps.__init__
    monkeypatch.setattr(mumps.Mumps, "__init__", lambda *a: made.append(a[0]) or make(*a))
    ddadagrad.solve(beam(tmp_path), direct_solver="mumps")
    assert [(each._factor.handle, each._matrix.handle) for each in made] == [(0, 0)]


STARTED_BY_SOME_RANKS = """
import os, signal, sys
from mpi4py import MPI
import ddadagrad

path, got = sys.argv[1], []
signal.signal(signal.SIGTERM, lambda *_: got.append(1))
assert ddadagrad.solve(path).direct_solver == "builtin"
assert "petsc4py" not in sys.modules
some = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank == 0)
if MPI.COMM_WORLD.rank > 0:
    assert ddadagrad.solve(path, comm=some, direct_solver="mumps").converged
assert ddadagrad.solve(path, direct_solver="mumps").converged
signal.raise_signal(signal.SIGTERM)
assert got == [1]
"""


@pytest.mark.petsc
def test_petsc_starts_only_where_needed_and_leaves_signals_and_arguments_alone(tmp_path):
    done = launch("-m", "mpi4py", "-c", STARTED_BY_SOME_RANKS, beam(tmp_path), "-help", ranks=3)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


@pytest.mark.petsc
def test_the_command_line_says_that_it_is_there_and_that_it_ran(tmp_path):
    assert json.loads(command_line("doctor", "--json").stdout)["mumps"] == "available"
    done = command_line("solve", beam(tmp_path), "--direct-solver", "mumps", "--json")
    assert json.loads(done.stdout)["direct_solver"] == "mumps"
    assert "by MUMPS" in done.stderr


@pytest.mark.petsc
def test_a_petsc_on_another_mpi_is_refused(comm, monkeypatch, tmp_path):
    other = SimpleNamespace(MPI_Init=ctypes.CDLL(None).getpid)
    monkeypatch.setattr(petsc, "petsc_library", lambda: other)
    with pytest.raises(ddadagrad.InputError, match="not built on the MPI library"):
        ddadagrad.solve(beam(tmp_path), direct_solver="mumps")


@pytest.mark.parametrize(
    ("scalar", "has_mumps", "words"),
    [(np.complex128, True, "complex128"), (np.float32, True, "float32"), (float, False, "without")],
)
def test_a_petsc_of_the_wrong_build_is_named(scalar, has_mumps, words):
    system = SimpleNamespace(hasExternalPackage=lambda _: has_mumps)
    assert words in petsc._obstacle_in_build(SimpleNamespace(ScalarType=scalar, Sys=system))


@pytest.fixture
def missing(monkeypatch):
    """The last rank has no petsc4py."""
    team = Team(world())
    obstacle = petsc.NOT_INSTALLED if team.rank == team.size - 1 else None
    monkeypatch.setattr(petsc, "_obstacle_to_starting", lambda: obstacle)


@on_any_ranks
def test_without_it_all_ranks_are_told_how_to_install_it(missing, tmp_path):
    with pytest.raises(ddadagrad.InputError, match=f"not installed.*{petsc.INSTALL_MUMPS}"):
        ddadagrad.solve(beam(tmp_path), direct_solver="mumps")


@pytest.mark.mpi
def test_one_remark_recommends_it_only_where_it_would_help(missing, monkeypatch, tmp_path):
    path = beam(tmp_path, cells=(300, 2))
    assert "MUMPS" not in ddadagrad.solve(path).message
    leave_no_room_on_one_rank(monkeypatch)
    result = ddadagrad.solve(path, max_cycles=1)
    assert (result.direct_solver, result.message.count(petsc.INSTALL_MUMPS)) == ("builtin", 1)
    assert "MUMPS" not in ddadagrad.solve(path, max_cycles=1, direct_solver="builtin").message
