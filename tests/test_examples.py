import itertools
import re
import runpy

import numpy as np
import pytest
from helpers import ROOT, assert_hertz, launch, value_at
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import ddadagrad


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


def solved(name):
    result = ddadagrad.solve(ROOT / f"drivers/examples/{name}.toml")
    assert result.converged
    return result, result.gather()


def test_the_membrane_has_its_closed_form():
    _, whole = solved("membrane")
    r = np.hypot(*whole["points"].T)
    free = r > 0.697965
    exact = 0.47151989 - 0.68025941 * np.log(r[free])
    np.testing.assert_allclose(whole["solution"][free], exact, atol=2e-4)
    assert r[whole["active"] > 0].max() == pytest.approx(0.697965, abs=0.015)


def test_the_thick_plate_has_nafems_stress():
    assert value_at(solved("le10")[1], "stress", 2000, 0, 300)[1] == pytest.approx(-5.38, rel=0.01)


def test_the_roller_has_hertzs_pressure():
    assert_hertz(solved("roller")[0], 6.21, 3585)


def test_the_ball_stays_out_of_the_rubber():
    _, whole = solved("indentation")
    nearest = np.linalg.norm(whole["points"] + whole["solution"] - [0, 0.5], axis=1).min()
    assert nearest == pytest.approx(1, abs=1e-6)


def test_the_lug_carries_the_force_that_calculix_finds(tmp_path):
    result, _ = solved("lug")
    assert result.contact_forces[0][0] == pytest.approx(21_577, rel=1e-3)
    result.plot(tmp_path / "lug.png")
    assert (tmp_path / "lug.png").stat().st_size > 50_000


def test_the_bolt_takes_little_of_the_load_on_its_joint():
    tightened, pulled = solved("bolt")[0].steps
    under_head, between_plates, _ = (force[2] for force in pulled.contact_forces)
    assert [force[2] for force in tightened.contact_forces] == pytest.approx(
        [20e3, 20e3, -20e3], rel=1e-6
    )
    assert under_head - between_plates == pytest.approx(12e3, rel=1e-6)
    assert 20e3 < under_head < 21e3


@pytest.mark.filterwarnings("ignore:unlike the deck")
def test_the_joints_deck_has_the_forces_that_calculix_finds(gmsh, tmp_path):
    import bolted_joint

    result = ddadagrad.solve(bolted_joint.deck(tmp_path, 5.0))
    forces = [abs(force[2]) for force in (result.reactions[1], *result.contact_forces)]
    assert forces == pytest.approx([21_090, 31_873, 10_783, 31_873], rel=0.01)


@pytest.mark.petsc
def test_the_fenicsx_beam_has_the_energy_that_snes_finds():
    pytest.importorskip("dolfinx")
    ours = "-tao_type", "python", "-tao_python_type", "ddadagrad.TaoSolver"
    runs = [launch(ROOT / "drivers/examples/beam_fenicsx.py", *way) for way in (ours, ["-snes"])]
    first, second = (float(run.stdout.split()[-1]) for run in runs)
    assert first == pytest.approx(second, rel=1e-7)
    assert int(re.search(r"iterations (\d+)", runs[0].stdout)[1]) <= 7


def test_a_halo_exchange_gives_the_same_on_any_ranks(tmp_path):
    (alone,), (spread,) = (lines_of("halo_exchange.py", tmp_path, ranks) for ranks in (1, 2))
    assert alone[0] == spread[0] == "converged"
    assert int(alone[5]) == int(spread[5]) > 0


def expected_control(example):
    """Solve random_control.py's problem by L-BFGS-B, with the expectation by Gauss's quadrature."""
    side, nodes, midpoints = example["SIDE"], example["nodes"], example["midpoints"]
    target, price, limit = example["target"].ravel(), example["PRICE"], example["LIMIT"]
    line = (side + 1) * (sparse.eye_array(side + 1, side) - sparse.eye_array(side + 1, side, k=-1))
    same = sparse.eye_array(side)
    slopes = sparse.vstack([sparse.kron(line, same), sparse.kron(same, line)], format="csr")
    points, weights = np.polynomial.hermite_e.hermegauss(3)
    scenarios = []
    for choice in map(list, itertools.product(range(3), repeat=4)):
        grids = (midpoints, nodes), (nodes, midpoints)
        on_edges = [example["conductivity"](*grid, points[choice]).ravel() for grid in grids]
        stiffness = slopes.T @ sparse.diags_array(np.concatenate(on_edges)) @ slopes
        scenarios.append((np.prod(weights[choice] / weights.sum()), splu(stiffness.tocsc())))

    def both(u):
        cost, gradient = price * u @ u / 2, price * u
        for probability, factor in scenarios:
            misfit = factor.solve(u) - target
            cost += probability * misfit @ misfit / 2
            gradient += probability * factor.solve(misfit)
        return cost, gradient

    box, limits = optimize.Bounds(-limit, limit), {"ftol": 0, "gtol": 1e-8}
    return optimize.minimize(both, np.zeros(side**2), jac=True, bounds=box, options=limits).x


def test_the_sampled_control_is_that_of_the_expected_cost(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "drivers/examples/random_control.py"))
    result, exact = example["result"], expected_control(example)
    assert result.converged
    assert np.linalg.norm(result.x.ravel() - exact) < 0.03 * np.linalg.norm(exact)
    # The mean lies exactly on a bound only where the force there stands out from the noise.
    held = abs(result.x.ravel()) == example["LIMIT"]
    np.testing.assert_array_equal(result.x.ravel()[held], exact[held])
    active = abs(exact) == example["LIMIT"]
    assert abs(result.x.ravel()[active]).mean() == pytest.approx(example["LIMIT"], rel=0.03)
