import os

import numba
from helpers import launch

from ddadagrad import jit

WITHOUT_JIT = """
import numpy as np, ddadagrad
from scipy import sparse
slopes, start = np.linspace(1, 30, 20), np.zeros(20)
for preset in "tuned", "paper":
    result = ddadagrad.minimize(lambda x: slopes * x - 1, start, bounds=(0, 0.5), preset=preset)
    print(np.allclose(result.x, np.minimum(1 / slopes, 0.5), atol=1e-5))
matrix = sparse.csr_array(np.eye(20) + 1)
for solve in lambda: ddadagrad.solve("ball"), lambda: ddadagrad.solve_quadratic(matrix, slopes):
    try:
        solve()
    except ddadagrad.InputError as error:
        print("NUMBA_DISABLE_JIT" in str(error))
"""


def test_without_the_compiler_minimize_works_and_meshes_are_refused_by_name():
    done = launch("-W", "error::RuntimeWarning", "-c", WITHOUT_JIT, env={"NUMBA_DISABLE_JIT": "1"})
    assert done.stdout.split() == ["True"] * 4, done.stderr


def test_another_version_gets_no_stale_kernel_from_a_numba_that_cannot_be_patched(
    tmp_path, monkeypatch
):
    def lacking(self, key):
        raise AttributeError("_source_stamp")

    monkeypatch.setattr(jit._FilePerSignature, "_file_for", lacking)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    outcomes = []
    for package, constant in (b"old", 1), (b"old", 1), (b"new", 2):
        monkeypatch.setattr(jit, "_PACKAGE", package)
        monkeypatch.setitem(globals(), "BUILT_IN", constant)
        compiled = jit.kernel(constant_of_another_file)
        outcomes.append((compiled(), sum(compiled.stats.cache_hits.values())))
    assert outcomes == [(1, 0), (1, 1), (2, 0)]


BUILT_IN = 0


def constant_of_another_file():
    return BUILT_IN


def test_only_the_versions_that_were_used_last_are_kept(tmp_path):
    (tmp_path / "someone-elses").mkdir()
    folders = []
    for age in range(12):
        folders.append(jit._version_folder(tmp_path, bytes([age])))
        os.utime(folders[-1], (age, age))
    assert set(tmp_path.iterdir()) == {tmp_path / "someone-elses", *folders[-jit._VERSIONS_KEPT :]}
