import json

import numpy as np
import pytest
from cutest import stencil
from scipy import io, sparse

import ddadagrad
from ddadagrad import InputError
from ddadagrad.cli.main import main

PROBLEM = stencil("OBSTCLAE", 32)


def write(folder, matrix="a.mtx", rhs="b.npy"):
    io.mmwrite(folder / "a.mtx", PROBLEM.matrix, symmetry="symmetric")
    sparse.save_npz(folder / "a.npz", PROBLEM.matrix)
    io.mmwrite(folder / "b.mtx", PROBLEM.rhs[:, None])
    np.save(folder / "b.npy", PROBLEM.rhs)
    np.savetxt(folder / "lower.txt", PROBLEM.lower)
    np.savez(folder / "upper.npz", PROBLEM.upper)
    text = f'matrix = "{matrix}"\nrhs = "{rhs}"\nlower = "lower.txt"\nupper = "upper.npz"'
    (folder / "q.toml").write_text(f"[quadratic]\n{text}")
    return folder / "q.toml"


@pytest.mark.parametrize("files", [("a.mtx", "b.npy"), ("a.npz", "b.mtx")])
def test_files_give_the_published_optimum(tmp_path, capsys, files):
    results = "--output", str(tmp_path / "r.npz"), "--plot", str(tmp_path / "r.png")
    assert (
        main(["solve", str(write(tmp_path, *files)), "--subdomains", "3", "--json", *results]) == 0
    )
    assert json.loads(capsys.readouterr().out)["energy"] == pytest.approx(1.74827003, abs=1e-8)
    assert PROBLEM.criticality(np.load(tmp_path / "r.npz")["solution"]) < 1e-7


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"1 2 3", "cannot read the matrix"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1.0\n", "cannot read"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 1.0\n", "not symmetric"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1.0\n", "rhs has 1024"),
        (b"%%MatrixMarket matrix coordinate real general\n2 3 1\n1 1 1.0\n", "2 by 3"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n2 2 nan\n", r"\(1, 1\)"),
        (b"%%MatrixMarket matrix coordinate real general\n99999999999 99999999999 0\n", "GiB"),
    ],
)
def test_bad_matrices_are_refused(tmp_path, content, words):
    path = write(tmp_path)
    (tmp_path / "a.mtx").write_bytes(content)
    with pytest.raises(InputError, match=words):
        ddadagrad.solve(path)


def test_a_pickle_is_not_loaded(tmp_path):
    path = write(tmp_path)
    np.save(tmp_path / "b.npy", np.array([{}]))
    with pytest.raises(InputError, match="pickle"):
        ddadagrad.solve(path)
