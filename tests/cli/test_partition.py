import json

import numpy as np
import pytest
from helpers import ROOT

import ddadagrad
from ddadagrad.cli.main import main
from ddadagrad.io.partition_file import read_partition
from ddadagrad.io.problem_file import read_problem
from ddadagrad.mesh.distribute import labelled_levels
from ddadagrad.mesh.prepare import curved, prepared
from ddadagrad.parallel.team import Team


def edge_cut(solution, path):
    solution.save(path)
    saved = np.load(path)
    cells = saved["cells_triangle"]
    edges = np.unique(np.sort(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    return np.count_nonzero(np.diff(saved["subdomain"][edges]))


def test_the_file_is_what_solve_reads_and_the_report_is_true(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["partition", "ball", "--cells", "32", "--subdomains", "5", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    sizes = np.bincount(np.loadtxt("ball.part.5", dtype=int))
    assert report["balance"] == pytest.approx(sizes.max() / (33**2 / 5))
    solution = ddadagrad.solve("ball", cells=32, partition="ball.part.5")
    assert report["edge_cut"] == edge_cut(solution, tmp_path / "r.npz") < 250


def test_a_stored_partition_keeps_its_meaning(tmp_path):
    solution = ddadagrad.solve("minsurf", partition=ROOT / "partitions/minsurf-120.part.4")
    assert edge_cut(solution, tmp_path / "r.npz") == 632


def test_labels_reach_their_nodes_on_a_refined_curved_mesh(tmp_path, capsys):
    path, stored = ROOT / "drivers/examples/lug.toml", tmp_path / "lug.part"
    flags = "--refine", "2", "--subdomains", "2", "--json", "--output", str(stored)
    assert main(["partition", str(path), *flags]) == 0
    problem = read_problem(path, Team(), has_energy=False)
    raw = problem.mesh()
    base = curved(prepared(raw, []), raw)[0]
    level = labelled_levels(base, 2, 2, read_partition(stored), len(raw.points))[0]
    rows, columns = level.graph.pattern().nonzero()
    cut = np.count_nonzero(level.labels[rows] != level.labels[columns]) // 2
    assert cut == json.loads(capsys.readouterr().out)["edge_cut"]
