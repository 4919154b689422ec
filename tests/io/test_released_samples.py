"""What users stored with a released version opens in this one. See released.py for the runs."""

import functools
import shutil

import meshio
import numpy as np
import pytest
import released

from ddadagrad.cli.main import main


@functools.cache
def uninterrupted(name):
    result = getattr(released, name)()
    assert result.converged
    return result


def resumed(name, folder, run, **options):
    """Return the result and what the callback saw, which tells a resumed run from a fresh one."""
    shutil.copytree(released.FOLDER / name, folder / name)
    seen = []
    return run(checkpoint=folder / name, resume=True, callback=seen.append, **options), seen


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=1e-6 * np.abs(wanted).max(), equal_nan=False)


@pytest.mark.parametrize(
    ("name", "stopped_at"), [("contact", 1), ("contact_on_subdomains", 2), ("quasi_newton", 6)]
)
def test_a_solve_resumes(tmp_path, name, stopped_at):
    result, seen = resumed(name, tmp_path, getattr(released, name))
    assert (seen[0].cycle, result.status) == (stopped_at, "converged")
    assert_close(result.x, uninterrupted(name).x)


def test_load_steps_resume_within_the_second_and_keep_the_first(tmp_path):
    (result, seen), whole = resumed("steps", tmp_path, released.steps), uninterrupted("steps")
    assert (seen[0].cycle, result.status) == (1, "converged")
    assert_close(result.x, whole.x)
    assert [step.t for step in result.steps] == pytest.approx([1 / 3, 2 / 3, 1])
    assert_close(*([step.obstacle_forces for step in each.steps] for each in (result, whole)))
    result.save(tmp_path / "resumed.vtu")
    whole.save(tmp_path / "whole.vtu")
    firsts = [meshio.read(tmp_path / f"{name}_0001.vtu") for name in ("resumed", "whole")]
    for field in "solution", "stress", "contact_pressure":
        assert_close(*(mesh.point_data[field] for mesh in firsts))


@pytest.mark.parametrize("method", ["adagb2", "dd"])
def test_training_resumes(tmp_path, method):
    train = functools.partial(released.training, method, max_cycles=4)
    result, rows = resumed(f"training_{method}", tmp_path, train)
    assert (rows[0]["cycle"], result.cycles) == (2, 4)
    assert_close(result.x, train().x)


@pytest.mark.parametrize("name", ["steps", "contact"])
def test_a_solids_result_keeps_its_arrays(tmp_path, name):
    uninterrupted(name).save(tmp_path / "r.npz")
    new, old = np.load(tmp_path / "r.npz"), np.load(released.FOLDER / f"{name}.npz")
    assert {"solution", "stress", "contact_pressure", "gap"} < set(old)
    for field in old:
        # The gap is NaN away from the contact, and round-off within it.
        slack = 1e-6 * np.nanmax(abs(old["solution" if field == "gap" else field]))
        np.testing.assert_allclose(new[field], old[field], atol=slack, err_msg=field, strict=True)


def test_a_solids_result_can_be_drawn(tmp_path):
    picture = tmp_path / "r.png"
    assert main(["plot", str(released.FOLDER / "steps.npz"), "--output", str(picture)]) == 0
    assert picture.stat().st_size > 10_000
