"""A user's energy that says what it is gets the same treatment as a built-in one."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import CLAMP, box_mesh, write_problem

import ddadagrad
from ddadagrad import Energy, InputError
from ddadagrad.fem.planes import cauchy_stress
from ddadagrad.forms.form import symbols

FLOOR = '[[obstacle]]\ndistance = "y + 1e-3"\n'


def hooke(u, gradient, modulus, nu):
    mu = modulus / (2 * (1 + nu))
    lam = 2 * mu * nu / (1 - 2 * nu)
    strain = (gradient + gradient.T) / 2
    return mu * np.sum(strain * strain) + lam / 2 * np.trace(strain) ** 2


def own_solid(nu=0.3):
    return Energy(
        hooke,
        {"modulus": 1000.0, "nu": nu},
        vector=True,
        solid=True,
        nearly_incompressible=lambda modulus, nu: nu > 0.476,
    )


def block(folder, rest, material="young = 1000\npoisson_ratio = 0.3", kind="linear-elastic"):
    body = f'[energy]\nkind = "{kind}"\n{material}\n{rest}'
    return write_problem(folder, box_mesh("quad", (1, 1), (6, 6)), body)


def warns_of_locking(path, energy=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ddadagrad.MeshSolver(path, energy=energy)
    return any("nearly incompressible" in str(each.message) for each in caught)


@pytest.mark.parametrize("plane", ["strain", "stress", "axisymmetric"])
def test_the_history_and_the_fields_are_those_of_the_built_in_solid(tmp_path, plane):
    path = block(tmp_path, f'plane = "{plane}"\nload = [0, -10]\n{CLAMP}{FLOOR}')
    built_in, own = ddadagrad.solve(path), ddadagrad.solve(path, energy=own_solid())
    assert own.converged
    assert own.active > 0
    np.testing.assert_array_equal(own.history["criticality"], built_in.history["criticality"])
    np.testing.assert_equal(own.gather(), built_in.gather())


@pytest.mark.parametrize("solid", [True, False])
def test_a_density_for_any_number_of_axes_gives_the_stress_across_the_plane(tmp_path, solid):
    path = block(tmp_path, f"load = [0, -10]\n{CLAMP}")
    stress = ddadagrad.solve(path, energy=replace(own_solid(), solid=solid)).gather()["stress"]
    np.testing.assert_allclose(stress[:, 2], 0.3 * (stress[:, 0] + stress[:, 1]), atol=1e-10)


def fails_on_three_axes(u, gradient):
    return hooke(u, gradient @ np.eye(2), 1000.0, 0.3)


def half_ignores_the_third_axis(u, gradient):
    return hooke(u, gradient, 1000.0, 0.0) + 300 * (gradient[0, 0] + gradient[1, 1]) ** 2


def test_a_density_that_only_runs_on_three_axes_is_not_trusted_there():
    energy = Energy(half_ignores_the_third_axis, vector=True)
    with pytest.warns(UserWarning, match="stress across the plane"):
        stress = cauchy_stress(energy, "strain", finite=False)(
            symbols("u{}", 2), symbols("g{}_{}", 2, 2)
        )
    assert np.isnan(stress[2, 2])


def test_a_density_for_two_axes_has_no_stress_across_the_plane(tmp_path):
    path = block(tmp_path, f"load = [0, -10]\n{CLAMP}")
    with pytest.warns(UserWarning, match="stress across the plane"):
        result = ddadagrad.solve(path, energy=Energy(fails_on_three_axes, vector=True))
    fields = result.gather()
    assert result.converged
    assert np.isnan([fields["stress"][:, 2], fields["von_mises"]]).all()
    assert np.isfinite(fields["stress"][:, [0, 1, 3]]).all()
    result.save(tmp_path / "result.vtu")


def test_a_solid_that_is_pulled_off_an_obstacle_is_unbounded(tmp_path):
    path = block(tmp_path, f"load = [0, 10]\n{FLOOR}")
    built_in, own = ddadagrad.solve(path), ddadagrad.solve(path, energy=own_solid())
    assert (own.status, own.cycles, own.message) == ("unbounded", 0, built_in.message)
    assert "nothing holds it" in own.message


@pytest.mark.parametrize(("nu", "locks"), [(0.476, False), (0.477, True)])
def test_the_warning_of_locking_comes_at_the_same_ratio(tmp_path, nu, locks):
    path = block(tmp_path, CLAMP, f"young = 1000\npoisson_ratio = {nu}")
    assert warns_of_locking(path) == locks
    assert warns_of_locking(path, own_solid(nu)) == locks
    assert warns_of_locking(path, own_solid(lambda x, y, z: np.where(x > 0.5, nu, 0.3))) == locks
    assert not warns_of_locking(path, replace(own_solid(nu), nearly_incompressible=None))


@pytest.mark.parametrize(("bulk", "locks"), [(40, False), (40.1, True)])
def test_rubber_locks_above_twenty_times_its_shear_modulus(tmp_path, bulk, locks):
    material = f"c10 = 0.75\nc01 = 0.25\nbulk_modulus = {bulk}"
    assert warns_of_locking(block(tmp_path, CLAMP, material, "mooney-rivlin")) == locks


def test_declarations_that_make_no_sense_are_refused(tmp_path):
    with pytest.raises(InputError, match="needs vector=True"):
        Energy(hooke, solid=True)
    with pytest.raises(InputError, match="must be a function"):
        Energy(hooke, vector=True, nearly_incompressible=True)
    with pytest.raises(InputError, match="parameter must be a number"):
        ddadagrad.solve(block(tmp_path, CLAMP), energy=own_solid("soft"))


def test_an_exact_answer_after_one_cycle_gets_no_warning_of_a_large_error(tmp_path):
    result = ddadagrad.solve(block(tmp_path, f"load = [0, -10]\n{CLAMP}"), rtol=1e-6)
    assert (result.cycles, result.remarks) == (1, ())
    assert result.error_estimate < 1e-5
