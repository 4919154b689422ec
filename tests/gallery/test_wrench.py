import numpy as np
import pytest
import skfem
from helpers import setup_of
from skfem.helpers import ddot, det, grad, identity, inv, transpose

import ddadagrad


def test_the_solution_is_in_contact_and_critical_by_scikit_fem(tmp_path):
    result = ddadagrad.solve("neohook")
    assert result.converged
    assert result.unknowns == pytest.approx(45_000, rel=0.05)
    assert result.cost <= 6748 / 10
    result.save(tmp_path / "r.npz")
    saved = np.load(tmp_path / "r.npz")
    points, u = saved["points"], saved["solution"]
    np.testing.assert_allclose(np.ptp(points, axis=0), [80, 24, 2])

    mesh = skfem.MeshTet(points.T.copy(), saved["cells_tetra"].T.copy())
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
    gradient = grad(basis.interpolate(u.ravel()))
    f, mu, lam = gradient + identity(gradient), 10 / 2.6, 3 / (1.3 * 0.4)
    assert det(f).min() > 0
    stress = mu * f + (lam * np.log(det(f)) - mu) * transpose(inv(f))
    top = basis.boundary(lambda x: (x[1] == 18) & (x[0] > 12) & (x[0] < 15.5))
    force = skfem.LinearForm(lambda v, _: ddot(stress, grad(v))).assemble(basis)
    force = (force + skfem.LinearForm(lambda v, _: 2.5 * v[1]).assemble(top)).reshape(-1, 3)

    gap = points[:, 1] + u[:, 1] + 9
    assert gap.min() == pytest.approx(0, abs=1e-12)
    assert force[gap < 1e-12, 1].sum() == pytest.approx(
        2.5 * 3.5 * 2, rel=0.05
    )  # the rest bends the handle
    force[:, 1] = np.minimum(force[:, 1], gap)
    clamped = ~u.any(axis=1)
    assert points[clamped, 0].min() >= 72
    assert np.linalg.norm(force[~clamped]) < 1.1e-7  # the middle plane is not excused


@pytest.mark.parametrize("guard", [True, False])
def test_a_step_that_inverts_an_element_is_shortened(guard):
    options = {"curvature": "none", "gamma": 50, "guard": guard, "max_cycles": 3}
    setup = setup_of("neohook", refine=0, preset="paper", method="adagb2", **options)
    result = setup.run(None, None)
    assert result.status == "max_cycles"
    assert np.isfinite(result.energy)
    assert result.levels[0].evaluations > 4
    assert abs(result.x).max() > 0
