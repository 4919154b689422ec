import errno

import meshio
import numpy as np
import pytest
from helpers import SAMPLES

import ddadagrad
from ddadagrad import InputError

NAMES = {"solution", "active", "contact_force", "subdomain"}


@pytest.fixture(scope="module")
def solution():
    return ddadagrad.solve(SAMPLES / "problem-v1.toml")


@pytest.mark.parametrize("name", ["r.vtu", "r.xdmf"])
def test_meshio_reads_results_back(solution, tmp_path, name):
    solution.save(tmp_path / name)
    mesh = meshio.read(tmp_path / name)
    x, data = mesh.points[:, 0], mesh.point_data
    assert set(data) == {*NAMES, "reaction"}
    np.testing.assert_allclose(data["solution"], x * (x - 1.5), atol=1e-7)
    np.testing.assert_array_equal(data["active"], x == 1)
    assert data["contact_force"].sum() == pytest.approx(2)
    np.testing.assert_allclose(np.ptp(mesh.points[mesh.cells_dict["quad"], :2], axis=1), 1 / 8)


def test_npz_keeps_all_of_version_1(solution, tmp_path):
    solution.save(tmp_path / "r.npz")
    new, old = np.load(tmp_path / "r.npz"), np.load(SAMPLES / "result-v1.npz")
    for name in old:
        assert (new[name].shape, new[name].dtype) == (old[name].shape, old[name].dtype)
    for name in ("format_version", "points", "solution", "active", "contact_force"):
        np.testing.assert_allclose(new[name], old[name], atol=1e-7)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(solution, tmp_path, monkeypatch):
    def disk_fills(handle, header):
        handle.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "r.npz").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array_header_1_0", disk_fills)
    with pytest.raises(InputError, match="No space left"):
        solution.save(tmp_path / "r.npz")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("r.npz", "old")]
