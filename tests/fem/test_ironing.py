"""A small version of drivers/measure/ironing.py."""

import numpy as np
import pytest
from ironing import ironing, strokes_of

import ddadagrad


@pytest.mark.filterwarnings("ignore:Stresses jump")
def test_a_block_slides_by_ten_facets_with_a_steady_force(tmp_path):
    # With seven steps, the two meshes lie on each other in a new way at the end of each.
    assembly = ironing(steps=7, across=4)
    result = ddadagrad.solve(assembly.write(tmp_path, "ironing"))
    assert result.converged, result.message
    slid, normal, tangential, _, _, shares = np.transpose([*strokes_of(assembly, result, tmp_path)])
    assert slid[-1] == pytest.approx(10)
    assert normal.min() > 0
    np.testing.assert_allclose(normal, normal.mean(), rtol=0.02)
    assert (tangential / normal).max() < 0.02
    assert shares.max() <= 1
