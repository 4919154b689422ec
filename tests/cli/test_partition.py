import json

import numpy as np
import pytest
from helpers import ROOT

import ddadagrad
from ddadagrad.cli.main import main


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
