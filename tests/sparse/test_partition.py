import numpy as np
import pytest
from helpers import GALLERY_ENERGIES
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ddadagrad
from ddadagrad import InputError
from ddadagrad.sparse.partition import partition


@given(seed=st.integers(0, 10**6), nodes=st.integers(1, 297), parts=st.integers(1, 64))
def test_any_pattern_gives_parts_that_are_not_empty(seed, nodes, parts):
    rng = np.random.default_rng(seed)
    pattern = sparse.random_array((nodes, nodes), density=0.02, rng=rng) + sparse.eye_array(nodes)
    labels = partition(pattern, parts)
    assert len(set(labels)) == min(nodes, parts)
    assert 0 <= labels.min() <= labels.max() < parts


def test_refined_parts_stay_in_balance():
    sizes = np.bincount(ddadagrad.solve("ball", cells=240, subdomains=8).gather()["subdomain"])
    assert sizes.max() < 1.12 * sizes.mean()


def test_more_subdomains_than_unknowns():
    result = ddadagrad.solve("ball", cells=2, subdomains=64, method="dd")
    assert result.converged
    np.testing.assert_allclose(result.x, ddadagrad.solve("ball", cells=2).x, atol=1e-7)


def test_a_stored_partition_may_be_disconnected_and_have_empty_parts(tmp_path):
    labels = np.random.default_rng(0).choice([0, 1, 4], 31 * 31)
    np.savetxt(tmp_path / "parts", labels, fmt="%d", newline="\r\n")
    result = ddadagrad.solve("minsurf", cells=30, partition=tmp_path / "parts")
    assert result.subdomains == 5
    assert result.energy == pytest.approx(GALLERY_ENERGIES["minsurf", 30], abs=1e-10)
    np.testing.assert_array_equal(result.gather()["subdomain"], labels)


@pytest.mark.parametrize(
    ("text", "words"),
    [("0\n1\n", "2 labels"), ("0\n-1\n", "line 2"), ("", "empty"), ("0\n1\n2\n", "3 parts, not 2")],
)
def test_bad_partitions_are_refused(tmp_path, text, words):
    (tmp_path / "parts").write_text(text)
    with pytest.raises(InputError, match=words):
        ddadagrad.solve("ball", cells=30, partition=tmp_path / "parts", subdomains=2)
