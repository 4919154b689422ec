import numpy as np
from scipy import optimize, sparse

import ddadagrad


def test_the_checker_names_each_fault():
    x, band = np.linspace(0, 1, 30), sparse.eye_array(30) + sparse.eye_array(30, k=1)

    def faults(gradient, **more):
        return str(ddadagrad.check_gradient(gradient, x, (0, 1), **more))

    report = ddadagrad.check_gradient(
        optimize.rosen_der, x, objective=optimize.rosen, sparsity=band
    )
    assert report
    assert report.complex_step
    assert "objective changes" in faults(
        lambda x: 1.01 * optimize.rosen_der(x), objective=optimize.rosen
    )
    assert "not symmetric" in faults(lambda x: band @ x)
    assert "misses" in faults(optimize.rosen_der, sparsity=np.eye(30))
    assert "noisy" in faults(lambda x: x + np.random.default_rng().normal(size=30))
