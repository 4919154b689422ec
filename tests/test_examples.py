import numpy as np
import pytest
from helpers import ROOT, launch


def lines_of(name, folder, ranks=1):
    done = launch(ROOT / "drivers/examples" / name, cwd=folder, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return [line.split() for line in done.stdout.splitlines()]


def test_callables(tmp_path):
    check, first, *_, one, two, three, last = lines_of("callables.py", tmp_path)
    assert check == ["No", "fault", "found."]
    assert [first[0], one[1], two[1], three[1], last[0]] == ["converged"] * 4 + ["True"]
    touch = np.sqrt(0.2)  # the tangent from the origin meets the hill here
    slope = 8 * (0.5 - touch)
    arc = (slope * np.hypot(1, slope) + np.arcsinh(slope)) / 16
    assert float(last[-1]) == pytest.approx(2 * (touch * np.hypot(1, slope) + arc), abs=2e-6)


def test_quadratic(tmp_path):
    direct, from_files = lines_of("quadratic.py", tmp_path)
    assert direct == from_files
    assert direct[0] == "converged"
    assert int(direct[1]) > 0


def test_p_laplacian(tmp_path):
    assert [line[1] for line in lines_of("p_laplacian.py", tmp_path)] == ["converged"] * 3


def test_phase_field_damage_only_grows(tmp_path):
    statuses, _, broken = zip(*lines_of("phase_field.py", tmp_path, ranks=2), strict=True)
    assert statuses == ("converged",) * 5
    assert (np.diff(np.array(broken, dtype=int)) > 50).all()


def test_the_notched_square_breaks_at_the_published_force(tmp_path):
    _, openings, _, forces = np.transpose(lines_of("notched_tension.py", tmp_path))
    forces = forces.astype(float)
    assert forces.max() == pytest.approx(695, rel=0.05)
    assert float(openings[forces.argmax()]) == pytest.approx(0.0056, rel=0.05)
    assert forces[-1] < 0.9 * forces.max()
