"""The `paper` preset, and each place where the printed text must be read with care."""

import numpy as np
import pytest
from helpers import GALLERY_ENERGIES, ROOT, launch, setup_of

import ddadagrad

VARIANTS = ["as", "ras", "wras", "ash", "rash", "wash"]


def paper(name, cells=30, **options):
    return ddadagrad.solve(name, cells=cells, preset="paper", **options)


@pytest.mark.parametrize(("name", "papers"), [("membrane", 2704 / 560), ("minsurf", 2564 / 684)])
def test_two_levels_give_the_papers_speed_up(name, papers):
    single, multi = paper(name, method="adagb2"), paper(name, method="ml")
    assert (single.converged, multi.converged) == (True, True)
    assert single.cost == 2 * single.cycles + 1
    assert multi.void_calls == 0
    assert single.cost / multi.cost >= 0.9 * papers


def test_the_printed_initial_weight_voids_the_coarse_calls():
    result = paper("membrane", method="ml", varsigma=0.01**2, max_cycles=100)
    assert result.void_calls >= 95


def test_subdomains_share_the_gain_that_is_asked_of_them():
    result = paper("membrane", method="dd", subdomains=4, max_cycles=50)
    assert result.levels[-1].calls == 200
    assert result.void_calls < 100


def test_if_all_subdomains_are_void_a_taylor_step_is_taken():
    options = {"method": "dd", "subdomains": 2, "taylor_steps": 0, "max_cycles": 5}
    void = paper("membrane", schwarz="as", overlap=40, kappa_1st=1, kappa_2nd=1, **options)
    assert void.void_calls == 10
    np.testing.assert_allclose(
        void.x, paper("membrane", method="adagb2", max_cycles=5).x, atol=1e-14
    )


def test_costs_follow_from_the_evaluations():
    result = paper("minsurf", 60, subdomains=4, max_cycles=6, kappa_gs=0, guard=False)
    top, coarse, parts = result.levels
    assert parts.evaluations == 6 * 4 * 19  # a subdomain's first gradient is the parent's
    assert coarse.evaluations == 6 * 20
    on_levels = top.evaluations + coarse.evaluations * 16**2 / 61**2
    assert result.parallel_cost == pytest.approx(on_levels + 6 * 19 * parts.unknowns / 61**2)
    assert on_levels + 6 * 19 < result.cost <= on_levels + 4 * (result.parallel_cost - on_levels)


def test_one_exchange_of_ten_steps_converges_like_ten_of_one():
    one, ten = (
        paper("minsurf", method="dd", subdomains=4, local_steps=steps, exchanges=10 // steps)
        for steps in (10, 1)
    )
    assert (one.converged, ten.converged) == (True, True)
    assert ten.cycles == pytest.approx(one.cycles, rel=0.3)


def test_the_slope_test_ends_a_call_that_turns_back():
    def coarse_evaluations(kappa_gs):
        options = {"curvature": "none", "gamma": 1.0, "guard": False, "max_cycles": 20}
        return (
            paper("minsurf", method="ml", kappa_1st=0, kappa_gs=kappa_gs, **options)
            .levels[1]
            .evaluations
        )

    assert coarse_evaluations(1e-3) < coarse_evaluations(0) == 100


def test_the_guard_breaks_the_checkerboard_of_steps_that_are_too_long():
    options = {"subdomains": 16, "curvature": "none", "gamma": 1, "max_cycles": 150}
    guarded, bare = (paper("minsurf", guard=guard, **options) for guard in (True, False))
    assert guarded.criticality < 1e-3 * bare.criticality


def test_the_hybrids_cycles_do_not_depend_on_the_subdomains():
    few, many = (
        paper("membrane", 120, partition=ROOT / f"partitions/membrane-120.part.{m}")
        for m in (2, 16)
    )
    assert (few.converged, many.converged) == (True, True)
    assert many.cycles == pytest.approx(few.cycles, rel=0.25)
    assert many.parallel_cost < 0.4 * few.parallel_cost


def test_the_papers_restriction_loses_constants_at_a_free_boundary():
    for restriction, least in (("scaled", 9 / 16), ("average", 1)):
        link = (
            setup_of("membrane", 30, preset="paper", restriction=restriction)
            .hierarchy.below[0]
            .link
        )
        constant = link.averaged(np.ones(31**2))
        assert (constant.min(), constant.max()) == pytest.approx((least, 1))


@pytest.mark.parametrize("preset", ["paper", "tuned"])
@pytest.mark.parametrize("overlap", [0, 1, 3])
@pytest.mark.parametrize("schwarz", VARIANTS)
def test_all_schwarz_variants_reach_the_same_solution(schwarz, overlap, preset):
    options = {"cells": 30, "tol": 1e-9}
    result = ddadagrad.solve(
        "minsurf", preset=preset, schwarz=schwarz, overlap=overlap, subdomains=4, **options
    )
    assert result.converged
    np.testing.assert_allclose(result.x, ddadagrad.solve("minsurf", **options).x, atol=1e-7)


@pytest.mark.parametrize("method", ["ml", "ml-dd"])
def test_all_sources_of_curvature_agree(method):
    exact, *others = (
        paper("minsurf", method=method, subdomains=2, curvature=source)
        for source in ("complex-step", "product", "difference")
    )
    assert exact.converged
    for other in others:
        assert other.converged
        assert other.cycles == pytest.approx(exact.cycles, abs=3)


def test_a_fixed_step_needs_one_gradient_and_a_small_gamma():
    small, large = (
        paper(
            "minsurf", method="adagb2", curvature="none", gamma=gamma, guard=False, max_cycles=3000
        )
        for gamma in (0.2, 1)
    )
    assert small.cost == small.cycles + 1
    assert small.criticality < 1e-3 * large.criticality


def test_the_active_set_variant_beats_its_untruncated_counterpart():
    truncated, plain = (
        paper("minsurf", 60, method="ml", coarse_model="galerkin", truncation=on)
        for on in (True, False)
    )
    assert truncated.energy == pytest.approx(GALLERY_ENERGIES["minsurf", 60], abs=1e-10)
    assert (truncated.converged, plain.converged) == (True, True)
    assert truncated.cycles < 0.56 * plain.cycles


def test_tuned_steps_work_on_tau_corrected_models():
    result = ddadagrad.solve("minsurf", cells=60, coarse_model="tau")
    assert result.converged
    assert result.cycles <= 13


@pytest.mark.parametrize("preset", ["paper", "tuned"])
def test_noise(preset):
    def noisy(**options):
        return ddadagrad.solve(
            "minsurf", cells=30, preset=preset, noise=1e-7, subdomains=2, **options
        )

    constant, floor = noisy(max_cycles=300), np.sqrt(1e-7 * 29**2)
    assert constant.status == "max_cycles"
    assert constant.history["criticality"][50:].max() < 2.5 * floor
    decaying = noisy(noise_decay=0.05)
    assert decaying.converged
    assert decaying.energy == pytest.approx(GALLERY_ENERGIES["minsurf", 30], abs=1e-9)
    first, again, other = (noisy(max_cycles=3, seed=seed).x for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_driver_runs_at_its_quick_size_and_resumes(tmp_path):
    first, second = (
        launch(ROOT / "drivers/paper.py", "--quick", "--folder", tmp_path) for _ in "12"
    )
    assert first.returncode == 0, first.stderr
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert len(list(tmp_path.glob("*.md"))) == 7
    assert len(list(tmp_path.glob("*.png"))) == 5
