import numpy as np
import pytest
from helpers import GALLERY_ENERGIES, setup_of

import ddadagrad


@pytest.mark.parametrize(("name", "cells"), GALLERY_ENERGIES)
def test_energies_match_the_reference(name, cells):
    result = ddadagrad.solve(name, cells=cells)
    assert result.converged
    assert result.criticality <= 1e-7
    assert result.energy == pytest.approx(GALLERY_ENERGIES[name, cells], abs=2e-11)


@pytest.mark.parametrize(("cells", "error"), [(8, 1.334e-2), (16, 1.428e-2), (32, 5.747e-3)])
def test_ball_has_the_nodal_errors_that_petsc_publishes(cells, error):
    result = ddadagrad.solve("ball", cells=cells)
    r = np.hypot(*result.points.T)
    a = 0.697965148223374
    far = 0.471519893402112 - 0.680259411891719 * np.log(np.maximum(r, a))
    exact = np.where(r <= a, np.sqrt(1 - np.minimum(r, a) ** 2), far)
    assert abs(result.x - exact).max() == pytest.approx(error, rel=5e-4)


@pytest.mark.parametrize("subdomains", [1, 4, 64])
@pytest.mark.parametrize(("name", "most"), [("membrane", 4), ("ball", 7), ("minsurf", 12)])
def test_cycles_depend_on_neither_size_nor_subdomains(name, most, subdomains):
    for cells in (120, 240):
        result = ddadagrad.solve(name, cells=cells, subdomains=subdomains)
        assert result.converged
        assert result.cycles <= most


@pytest.mark.parametrize(("name", "papers"), [("membrane", 944), ("minsurf", 2448)])
def test_cost_is_a_tenth_of_the_papers(name, papers):
    result = ddadagrad.solve(name)
    assert result.converged
    assert result.cost <= papers / 10
    assert result.void_calls == 0


@pytest.mark.parametrize("cells", [2, 3, 7, 25, 61, 74])
@pytest.mark.parametrize(("name", "most"), [("membrane", 7), ("minsurf", 13), ("ball", 8)])
def test_any_size(name, most, cells):
    result = ddadagrad.solve(name, cells=cells)
    assert result.converged
    assert result.unknowns == (cells + 1) ** 2
    assert result.cycles <= most


@pytest.mark.parametrize("subdomains", [1, 16])
@pytest.mark.parametrize(("spread", "most"), [(0, 20), (1, 25), (5, 33)])
def test_minsurf_converges_from_any_start(spread, most, subdomains):
    def start(x, y, z):
        return np.random.default_rng(0).uniform(-spread, spread, x.shape)

    result = ddadagrad.solve("minsurf", start=start, subdomains=subdomains)
    assert result.converged
    assert result.cycles <= most
    assert result.energy == pytest.approx(GALLERY_ENERGIES["minsurf", 120], abs=1e-10)


@pytest.mark.parametrize("preset", ["tuned", "paper"])
@pytest.mark.parametrize("method", ["adagb2", "ml", "dd", "ml-dd"])
def test_every_method_stays_in_the_box_and_never_asks_for_the_energy(method, preset):
    setup = setup_of("minsurf", 30, method=method, preset=preset, subdomains=3)
    top, model = setup.hierarchy.top, setup.source.finest.model
    gradient, energy, energies, feasible = model.gradient, model.energy, [], []

    def watched(x, out):
        feasible.append(((top.lower <= x.real) & (x.real <= top.upper)).all())
        gradient(x, out)

    model.gradient = watched
    model.energy = lambda x: energies.append(x.copy()) or energy(x)
    result = setup.run(None, None)
    assert result.converged
    assert result.energy == pytest.approx(GALLERY_ENERGIES["minsurf", 30], abs=1e-10)
    assert set(feasible) == {True}
    np.testing.assert_array_equal(energies, [result.x])
