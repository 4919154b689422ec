import numpy as np
import pytest
from cutest import stencil
from helpers import PUBLISHED_OPTIMA, random_box, random_spd
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

import ddadagrad
from ddadagrad import InputError, minimize

with_and_without_pattern = pytest.mark.parametrize("pattern", [False, True])


def diagonal(pattern, size):
    return np.eye(size) if pattern else None


@with_and_without_pattern
@pytest.mark.parametrize(("name", "side", "optimum", "digits"), PUBLISHED_OPTIMA)
def test_published_optima(name, side, optimum, digits, pattern):
    problem = stencil(name, side)
    result = minimize(
        problem.gradient,
        problem.start,
        (problem.lower, problem.upper),
        problem.matrix if pattern else None,
    )
    assert result.converged
    assert result.levels[0].evaluations == problem.calls
    assert problem.both(result.x)[0] == pytest.approx(optimum, abs=10.0**-digits)


@pytest.mark.parametrize("name", ["TORSION1", "OBSTCLAE"])
def test_a_pattern_makes_the_calls_independent_of_size(name):
    for side in (60, 200):
        problem = stencil(name, side)
        assert minimize(
            problem.gradient, problem.start, (problem.lower, problem.upper), problem.matrix
        ).converged
        assert problem.calls <= 72


@with_and_without_pattern
@given(seed=st.integers(0, 10**6), size=st.integers(1, 25), scale=st.sampled_from([1e-9, 1, 1e11]))
def test_random_convex_problems_in_any_units(pattern, seed, size, scale):
    rng = np.random.default_rng(seed)
    matrix, offset, (lower, upper) = (
        random_spd(rng, size),
        rng.normal(size=size),
        random_box(rng, size),
    )

    def both(x):
        assert ((lower <= x) & (x <= upper)).all()
        return x @ (matrix @ x / 2 + offset) + np.sum(x**4), matrix @ x + offset + 4 * x**3

    start = rng.normal(size=size)
    result = minimize(
        lambda x: scale * both(x)[1], start, (lower, upper), matrix if pattern else None
    )
    theirs = optimize.minimize(
        both, start, jac=True, bounds=optimize.Bounds(lower, upper), tol=1e-15
    )
    assert result.converged
    np.testing.assert_allclose(result.x, theirs.x, atol=1e-5)


@with_and_without_pattern
def test_rosenbrock(pattern):
    result = minimize(optimize.rosen_der, [-1.2, 1], sparsity=np.ones((2, 2)) if pattern else None)
    assert result.converged
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@with_and_without_pattern
@pytest.mark.parametrize(
    ("x0", "bounds", "solution"),
    [
        ([5, -5], ([0, 0], [0, 0]), [0, 0]),
        ([5, -5], ([None, 2], [0.5, None]), [0.5, 2]),
        ([5, -5], (None, None), [1, 1]),
        ([5, -5], optimize.Bounds(-np.inf, 0), [0, 0]),
        ([1, 1], None, [1, 1]),
        ([1 + 1e-15, 1], None, [1, 1]),
        (3, (2, 4), [2]),
    ],
)
def test_awkward_bounds_and_starts(pattern, x0, bounds, solution):
    result = minimize(lambda x: x - 1, x0, bounds, diagonal(pattern, len(solution)))
    assert result.converged
    np.testing.assert_allclose(result.x, solution, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bounds": ([0, 2, 3], 1)}, "above the upper bound 1.0 at index 1"),
        ({"bounds": ([0, 0, np.nan], 1)}, "lower bound is nan at index 2"),
        ({"bounds": [(0, 1)] * 3}, "lower, upper"),
        ({"bounds": ([0, 0], 1)}, "2 entries"),
        ({"x0": [0, np.nan, 0]}, "x0 is nan at index 1"),
        ({"x0": []}, "at least 1"),
        ({"gradient": lambda x: x[:2]}, r"shape \(2,\).*index.* 2"),
        ({"gradient": lambda x: None}, "NoneType"),
        ({"gradient": lambda x: (x @ x, x)}, "tuple"),
        ({"sparsity": np.eye(2)}, "3 by 3"),
        ({"subdomains": 2}, "give sparsity"),
        ({"sparsity": np.eye(3), "transfers": [-np.ones((3, 1))]}, "negative"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        minimize(**{"gradient": lambda x: x, "x0": np.ones(3)} | arguments)


@with_and_without_pattern
@pytest.mark.parametrize("preset", ["tuned", "paper"])
def test_a_gradient_that_is_infinite_on_the_bound_and_undefined_beyond(pattern, preset):
    targets = np.array([1e-2, 0.5, 3.0])

    def entropy(x):
        assert x.min() >= 0
        with np.errstate(divide="ignore"):
            return np.log(x / targets)

    result = minimize(
        entropy, [2.0, 1e-6, 1.0], (0, 2), diagonal(pattern, 3), preset=preset, tol=1e-8
    )
    assert result.converged
    np.testing.assert_allclose(result.x, [1e-2, 0.5, 2], rtol=1e-7)


@with_and_without_pattern
def test_nan_ends_in_failure_at_the_last_good_point(pattern):
    wall = minimize(lambda x: np.where(x < 1, x - 3, np.nan), [0.0], sparsity=diagonal(pattern, 1))
    assert not wall.converged
    assert 0.9 < wall.x[0] < 1
    nowhere = minimize(lambda x: x * np.nan, [2.0], sparsity=diagonal(pattern, 1))
    assert (nowhere.status, nowhere.x[0]) == ("not_finite", 2)


@with_and_without_pattern
@pytest.mark.parametrize("gradient", [lambda x: -np.ones(2), lambda x: -x, lambda x: [x[0], -1]])
def test_unbounded_problems_say_so(pattern, gradient):
    assert minimize(gradient, [1.0, 2.0], (0, None), diagonal(pattern, 2)).status == "unbounded"


@with_and_without_pattern
@pytest.mark.parametrize("habit", ["buffer", "alters", "float32", "list", "column"])
def test_untidy_gradients(pattern, habit):
    problem, buffer = stencil("TORSION1", 26), np.empty(26**2)

    def untidy(x):
        buffer[:] = problem.gradient(x)
        x *= habit != "alters"
        forms = {"float32": buffer.astype("f4"), "list": list(buffer), "column": buffer[:, None]}
        return forms.get(habit, buffer)

    rest = problem.start, (problem.lower, problem.upper), problem.matrix if pattern else None
    result = minimize(untidy, *rest)
    assert result.converged
    np.testing.assert_allclose(
        result.x, minimize(problem.gradient, *rest).x, atol=1e-7 * (habit == "float32")
    )


def test_x_keeps_the_shape_of_x0():
    target = np.arange(6.0).reshape(2, 3)
    np.testing.assert_allclose(
        minimize(lambda x: x - target, 0 * target, (None, 4)).x, target.clip(0, 4), atol=1e-7
    )


def test_the_complex_step_is_used_only_where_it_is_valid():
    options = {"preset": "paper", "curvature": "complex-step"}
    kinds = set()
    assert minimize(lambda x: kinds.add(x.dtype.kind) or x**3 + x - 2, [3.0], **options).converged
    assert kinds == {"f", "c"}
    with pytest.warns(UserWarning, match="imaginary"):
        assert minimize(lambda x: x * abs(x) - 4, [3.0], **options).x == pytest.approx(2)


@pytest.mark.parametrize("form", ["matrix", "function", "product", "product alone"])
def test_a_known_hessian_saves_the_differences(form):
    problem = stencil("OBSTCLAE", 32)
    product = {"hessian_product": lambda x, v: problem.matrix @ v}
    known = {
        "matrix": {"hessian": problem.matrix},
        "function": {"hessian": lambda x: problem.matrix},
        "product": {"sparsity": problem.matrix, **product},
        "product alone": product,
    }[form]
    result = minimize(problem.gradient, problem.start, (problem.lower, problem.upper), **known)
    assert result.converged
    # A product alone takes 111 calls, 12 of them for working in each unknown's own unit: probes,
    # and five more cycles, which end at a third of the criticality. In return, the same problem
    # with units spread over two decades takes 353 calls instead of 2,818, and over four decades
    # 278, where 3,000 would not do.
    assert problem.calls <= (114 if form == "product alone" else 45)
    assert problem.both(result.x)[0] == pytest.approx(1.74827003, abs=1e-8)


def test_gradient_rows_divide_the_work():
    problem, sizes = stencil("TORSION1", 60), []

    def rows(x, wanted):
        sizes.append(len(wanted))
        return problem.matrix[wanted] @ x - problem.rhs[wanted]

    arguments = problem.gradient, problem.start, (problem.lower, problem.upper), problem.matrix
    divided, whole = (minimize(*arguments, subdomains=8, gradient_rows=f) for f in (rows, None))
    assert (divided.converged, whole.converged) == (True, True)
    np.testing.assert_allclose(divided.x, whole.x, atol=1e-12)
    assert max(sizes) < 60**2 / 4
    assert divided.cost < 0.6 * whole.cost


@pytest.mark.parametrize("models", [False, True])
def test_the_callers_own_transfers_and_coarse_models(models):
    fine, coarse = stencil("COPS", 33), stencil("COPS", 17)
    line = sparse.csr_array(np.maximum(1 - abs(np.arange(33)[:, None] / 2 - np.arange(17)), 0))
    arguments = fine.gradient, fine.start, (fine.lower, fine.upper)
    known = {"coarse_gradients": [coarse.gradient]} if models else {"sparsity": fine.matrix}
    result = minimize(*arguments, transfers=[sparse.kron(line, line)], tol=1e-8, **known)
    assert [level.unknowns for level in result.levels] == [33**2, 17**2]
    assert result.converged
    assert result.cycles <= (35 if models else 7)
    assert fine.calls <= 60
    assert (coarse.calls > 0) == models
    np.testing.assert_allclose(result.x, minimize(*arguments, tol=1e-10).x, atol=1e-6)


def test_a_sequence_reuses_the_hierarchy_and_starts_warm():
    problem = stencil("OBSTCLAE", 60)
    solver = ddadagrad.Solver(
        problem.gradient, problem.start, (problem.lower, problem.upper), problem.matrix
    )
    assert "3,600" in str(solver).splitlines()[1]
    first, again = solver.solve(), solver.solve()
    assert (again.converged, again.cycles, again.setup_seconds) == (True, 0, 0)
    assert again.cost < first.cost / 4

    def pushed(x):
        return problem.gradient(x) + 1e-4

    box = 1.05 * problem.lower, problem.upper
    moved = solver.solve(bounds=box, gradient=pushed)
    np.testing.assert_allclose(moved.x, minimize(pushed, problem.start, box, tol=1e-9).x, atol=1e-5)


@pytest.mark.parametrize("known", ["nothing", "sparsity", "hessian"])
def test_a_noisy_gradient_is_noticed(known):
    problem, rng = stencil("OBSTCLAE", 32), np.random.default_rng(0)
    result = minimize(
        lambda x: problem.gradient(x) + rng.normal(0, 1e-5, len(x)),
        problem.start,
        (problem.lower, problem.upper),
        max_cycles=200,
        **({} if known == "nothing" else {known: problem.matrix}),
    )
    assert not result.converged
    assert problem.criticality(result.x) < 5 * 1e-5 * 30


LINE = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
STIFF = LINE + sparse.diags_array(1e10 * np.eye(50)[0])


@with_and_without_pattern
@pytest.mark.parametrize(
    ("gradient", "x0", "solution"),
    [
        (optimize.rosen_der, [300.0, 300], 1),
        (lambda x: np.exp(x) - 2, [50.0, 0, 3], np.log(2)),
        (lambda x: 1 - 1 / x, [1e-20, 5, 3], 1),
        (lambda x: STIFF @ (x - 25), np.zeros(50), 25),
    ],
    ids=["rosenbrock", "exponential", "logarithm", "stiff"],
)
def test_a_huge_first_gradient_does_not_pass_for_progress(pattern, gradient, x0, solution):
    result = minimize(
        gradient, x0, (1e-300, None), np.ones((len(x0), len(x0))) if pattern else None
    )
    assert result.converged
    np.testing.assert_allclose(result.x, solution, rtol=1e-4)


@pytest.mark.parametrize("penalty", [1e10, 1e30])
def test_nor_do_boundary_values_by_penalty(penalty):
    held = penalty * (np.arange(2500) < 50)
    matrix = sparse.csr_array(sparse.kronsum(LINE, LINE) + sparse.diags_array(held))
    result = ddadagrad.solve_quadratic(matrix, held + 0.004)
    assert result.converged
    np.testing.assert_allclose(result.x, sparse.linalg.spsolve(matrix, held + 0.004), atol=1e-6)
