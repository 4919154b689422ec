"""A mesh that was written once, in pieces."""

import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import OBSTACLE, ROOT, SAMPLES, everywhere, on_any_ranks, scattered_mesh, write_problem

import ddadagrad
from ddadagrad.cli.arguments import parser
from ddadagrad.cli.partition import run
from ddadagrad.io import pieces
from ddadagrad.parallel.launch import world
from ddadagrad.parallel.team import Team, rank_of_subdomain

LUG = ROOT / "drivers" / "examples" / "lug.toml"


def cut(problem, folder, parts, *flags):
    folder = Team(world()).broadcast(folder)
    words = ["partition", problem, "--subdomains", parts, "--pieces", folder, *flags]
    run(parser().parse_args(list(map(str, words))), world())
    return folder


def triangles(tmp_path, cells=20, **keywords):
    """The file begins with a node that no cell uses."""
    points, cells = scattered_mesh(cells)
    mesh = np.vstack([[7.0, 7.0], points]), {"triangle": cells["triangle"] + 1}
    return Team(world()).from_root(lambda: write_problem(tmp_path, mesh, **keywords))


def assert_alike(problem, folder, parts, **options):
    plain = ddadagrad.solve(problem, subdomains=parts, **options)
    result = ddadagrad.solve(problem, partition=folder, **options)
    assert (result.converged, result.subdomains) == (True, parts)
    assert (result.cycles, result.active) == (plain.cycles, plain.active)
    assert [row.unknowns for row in result.levels] == [row.unknowns for row in plain.levels]
    ours, theirs = everywhere(result), everywhere(plain)
    for name in "points", "subdomain", "solution":
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-9)


@on_any_ranks
@pytest.mark.parametrize(
    ("parts", "cells", "refine"), [(3, 60, 0), (7, 60, 1), (3, 20, 3), (7, 20, 4)]
)
def test_pieces_give_the_plain_files_answer(tmp_path, parts, cells, refine):
    path = triangles(tmp_path, cells, refine=refine)
    assert_alike(path, cut(path, tmp_path / "cut", parts), parts)


@on_any_ranks
@pytest.mark.parametrize("parts", [3, 5])
def test_curved_bodies_in_contact(tmp_path, parts):
    assert_alike(LUG, cut(LUG, tmp_path / "cut", parts), parts)


def test_one_piece_a_gallery_problem_and_less_overlap(tmp_path):
    assert_alike("ball", cut("ball", tmp_path / "one", 1, "--cells", 64), 1, cells=64)
    assert_alike("ball", cut("ball", tmp_path / "two", 2, "--cells", 64), 2, cells=64, overlap=0)
    with pytest.raises(ddadagrad.InputError, match="another mesh"):
        ddadagrad.solve("ball", cells=63, partition=tmp_path / "two")


@on_any_ranks
def test_ranks_read_their_own_pieces_and_not_the_mesh(tmp_path, monkeypatch):
    path, team, read = triangles(tmp_path), Team(world()), []
    folder, read_bytes = cut(path, tmp_path / "cut", 6), pieces.read_bytes
    team.on_root(path.with_name("mesh.vtu").unlink)
    monkeypatch.setattr(pieces, "read_bytes", lambda p, what: read.append(p) or read_bytes(p, what))
    assert ddadagrad.solve(path, partition=folder).converged
    own = [k for k in range(6) if rank_of_subdomain(k, 6, team.size) == team.rank]
    assert [p.name for p in read if p.match("piece-*")] == [f"piece-{k}.npz" for k in own]


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def newer(path):
    path.write_text(json.dumps({"version": 2}))


@on_any_ranks
@pytest.mark.parametrize(
    ("name", "harm", "words"),
    [
        ("piece-3.npz", flip, r"piece-3\.npz is cut short, altered"),
        ("piece-3.npz", lambda p: shutil.copy(p.with_name("piece-2.npz"), p), r"piece-3\.npz is"),
        ("piece-2.npz", lambda p: p.unlink(), r"piece-2\.npz is missing"),
        ("unused.npz", flip, r"unused\.npz is"),
        ("pieces.json", flip, r"pieces\.json is damaged"),
        ("pieces.json", lambda p: p.unlink(), "not a folder of pieces"),
        ("pieces.json", newer, "format version 2"),
        ("../mesh.vtu", flip, r"stale: .*mesh\.vtu is not the file"),
    ],
)
def test_damaged_and_stale_pieces_are_refused_by_name(tmp_path, name, harm, words):
    path = triangles(tmp_path, 8)
    folder = cut(path, tmp_path / "cut", 4)
    Team(world()).on_root(lambda: harm(folder / name))
    with pytest.raises(ddadagrad.InputError, match=words):
        ddadagrad.solve(path, partition=folder)


def test_pieces_that_do_not_fit_the_run_are_refused(tmp_path):
    path = triangles(tmp_path, 8, refine=2)
    folder = cut(path, tmp_path / "cut", 4)
    path.with_name("mesh.vtu").touch()  # its content is what counts
    assert ddadagrad.solve(path, partition=folder).converged
    for options, words in [
        ({"overlap": 3}, "overlap of at most 2"),
        ({"refine": 1}, "refined 2 time"),
        ({"subdomains": 5}, "4 parts, not 5"),
    ]:
        with pytest.raises(ddadagrad.InputError, match=words):
            ddadagrad.solve(path, partition=folder, **options)
    assert ddadagrad.solve(
        path, partition=cut(path, folder, 4, "--overlap", 3), overlap=3
    ).converged
    path.write_text(path.read_text() + '[[traction]]\nwhere = "x == 1"\nvalue = 1\n')
    with pytest.raises(ddadagrad.InputError, match="lack the outer facets"):
        ddadagrad.solve(path, partition=folder)


def test_an_included_file_counts_too(tmp_path):
    (tmp_path / "m.inp").write_text("*INCLUDE, INPUT=nodes.inp\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n")
    (tmp_path / "nodes.inp").write_text("*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 1\n")
    (tmp_path / "p.toml").write_text(f'[mesh]\nfile = "m.inp"\n{OBSTACLE}')
    folder = cut(tmp_path / "p.toml", tmp_path / "cut", 2)
    (tmp_path / "nodes.inp").write_text("*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 2\n")
    with pytest.raises(ddadagrad.InputError, match=r"nodes\.inp is not the file"):
        ddadagrad.solve(tmp_path / "p.toml", partition=folder)


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    path = triangles(tmp_path, 8)
    with pytest.raises(ddadagrad.InputError, match="it holds"):
        cut(path, tmp_path, 2)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["mesh.vtu", "problem.toml"]


@pytest.mark.parametrize(("name", "beside_pieces"), [("coarse.npz", False), ("piece-a.npz", True)])
def test_files_that_only_look_like_pieces_stay(tmp_path, name, beside_pieces):
    path, folder = triangles(tmp_path, 8), tmp_path / "cut"
    folder.mkdir()
    if beside_pieces:
        cut(path, folder, 2)
    (folder / name).write_text("mine")
    with pytest.raises(ddadagrad.InputError, match=f"it holds {name}"):
        cut(path, folder, 2)
    assert (folder / name).read_text() == "mine"


def test_earlier_pieces_outlive_a_failed_swap(tmp_path, monkeypatch):
    path, rename = triangles(tmp_path, 8), Path.rename
    folder = cut(path, tmp_path / "cut", 2)

    def fails_for_the_draft(source, target):
        if source.name == "new":
            raise OSError(errno.EIO, "Input/output error")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fails_for_the_draft)
    with pytest.raises(ddadagrad.InputError, match="Input/output error"):
        cut(path, folder, 3)
    assert ddadagrad.solve(path, partition=folder).subdomains == 2


@pytest.mark.mpi
def test_a_run_from_pieces_resumes_on_other_ranks(tmp_path, comm):
    from mpi4py import MPI

    path = triangles(tmp_path, 40, refine=1)
    options = {"partition": cut(path, tmp_path / "cut", 6), "checkpoint": path.parent / "saved"}
    Team(comm).on_root(lambda: ddadagrad.solve(path, max_cycles=2, comm=MPI.COMM_SELF, **options))
    seen = []
    resumed = ddadagrad.solve(path, resume=True, callback=seen.append, **options)
    assert (resumed.converged, seen[0].cycle) == (True, 2)
    assert resumed.energy == pytest.approx(ddadagrad.solve(path).energy, rel=1e-11)


def test_the_sample_of_version_one_opens():
    path = SAMPLES / "pieces-1" / "ring.toml"
    result = ddadagrad.solve(path, partition=path.with_name("pieces"))
    assert (result.converged, result.subdomains) == (True, 2)
    whole = result.gather()
    radii = np.linalg.norm(whole["points"], axis=1)
    used = whole["subdomain"] >= 0
    assert radii[~used].tolist() == [0]
    exact = 1 - radii[used] ** 2 + 3 * np.log2(radii[used])
    np.testing.assert_allclose(whole["solution"][used], exact, atol=2e-4)
