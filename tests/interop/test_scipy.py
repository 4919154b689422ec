import numpy as np
import pytest
from cutest import stencil
from helpers import PUBLISHED_OPTIMA
from scipy import optimize

from ddadagrad import scipy_method


def rosenbrock(**keywords):
    return optimize.minimize(
        optimize.rosen, [-1.2, 1], method=scipy_method, **{"jac": optimize.rosen_der} | keywords
    )


@pytest.mark.parametrize("pattern", [False, True])
@pytest.mark.parametrize(("name", "side", "optimum", "digits"), PUBLISHED_OPTIMA)
def test_published_optima(name, side, optimum, digits, pattern):
    problem = stencil(name, side)
    result = optimize.minimize(
        problem.both,
        problem.start,
        jac=True,
        bounds=list(zip(problem.lower, problem.upper, strict=True)),
        method=scipy_method,
        options={"sparsity": problem.matrix} if pattern else {},
    )
    assert (result.success, result.status, result.nfev) == (True, 0, 1)
    assert result.fun == pytest.approx(optimum, abs=10.0**-digits)


def test_two_pairs_are_two_variables_and_args_are_passed():
    result = optimize.minimize(
        lambda x, a: (x - a) @ (x - a),
        [0, 0],
        args=(3.0,),
        jac=lambda x, a: 2 * (x - a),
        bounds=[(None, 1), (4, None)],
        method=scipy_method,
    )
    assert (list(result.x), result.fun, list(result.jac)) == ([1, 4], 5, [-4, 2])


@pytest.mark.parametrize(
    "known", [{}, {"hess": optimize.rosen_hess}, {"hessp": optimize.rosen_hess_prod}]
)
def test_tol_and_second_derivatives(known):
    result = rosenbrock(tol=1e-10, **known)
    assert np.linalg.norm(result.jac) <= 1e-10
    assert (result.nhev > 0) == bool(known)


def test_callbacks_and_limits():
    seen = []
    limited = rosenbrock(callback=seen.append, options={"maxiter": 3})
    assert (limited.success, limited.status, limited.nit, len(seen)) == (False, 1, 3, 3)

    def stop(intermediate_result):
        assert intermediate_result.fun == optimize.rosen(intermediate_result.x)
        raise StopIteration

    assert rosenbrock(callback=stop).status == 99


def test_what_is_not_supported_is_named():
    with pytest.raises(ValueError, match="needs the gradient"):
        rosenbrock(jac=None)
    with pytest.raises(ValueError, match="constraints"):
        rosenbrock(constraints={"type": "eq", "fun": sum})
    with pytest.warns(optimize.OptimizeWarning, match="maxcor"):
        assert rosenbrock(options={"maxcor": 5}).success
