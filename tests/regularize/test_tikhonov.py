import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import optimize

from jaxinv import InputError, Status
from jaxinv.regularize import lavrentiev, pseudo_solution, tikhonov
from tests.regularize import problems
from tests.regularize.problems import noisy, root, sobolev, solution

N = 32
each_problem = pytest.mark.parametrize("problem", problems.ALL)


@each_problem
def test_the_error_falls_with_both_errors_and_solutions_match_scipy(problem):
    exact, truth = problem(N)
    fault = np.random.default_rng(1).normal(size=exact.shape)
    L, errors = sobolev(N, 1, 1 / N), []
    for level in (1e-2, 1e-3, 1e-5, 1e-7):
        data, delta = noisy(exact @ truth, level)
        A = exact + fault * level * norm(exact, 2) / norm(fault, 2) / 10
        h = norm((A - exact) @ np.linalg.pinv(L), 2)
        fit = tikhonov(A, data, noise=delta, operator_error=h, order=1, spacing=1 / N)

        def gap(alpha, A=A, data=data, delta=delta, h=h):
            x = solution(A, data, alpha, L)
            return norm(A @ x - data) - delta - h * norm(L @ x)

        assert fit.status == Status.OK
        assert_allclose(fit.x, solution(A, data, root(gap), L), atol=1e-8, rtol=0)
        assert_allclose([fit.misfit, fit.norm], [norm(A @ fit.x - data), norm(L @ fit.x)], rtol=1e-8)
        errors.append(norm(fit.x - truth) / norm(truth))
    assert (np.diff(errors) < 0).all() and errors[-1] < errors[0] / 4


@each_problem
@pytest.mark.main
def test_morozov_in_l2_matches_scipy(problem):
    A, truth = problem(N)
    data, delta = noisy(A @ truth, 1e-3)
    alpha = root(lambda alpha: norm(A @ solution(A, data, alpha) - data) - delta)
    fit = tikhonov(A, data, noise=delta)
    assert fit.alpha == pytest.approx(alpha, rel=1e-7)
    assert_allclose(fit.x, solution(A, data, alpha), atol=1e-8, rtol=0)


@given(st.integers(0, 10**6), st.floats(-6, 6), st.floats(-6, 6))
def test_units_do_not_matter(seed, operator_unit, data_unit):
    A, truth = problems.shaw(N)
    data, delta = noisy(A @ truth, 1e-2, seed)
    a, b = 10.0**operator_unit, 10.0**data_unit
    plain, scaled = tikhonov(A, data, noise=delta), tikhonov(a * A, b * data, noise=b * delta)
    assert_allclose(scaled.x * a / b, plain.x, atol=1e-7)


@pytest.mark.parametrize("rows", [slice(None), slice(0, N, 3)])
def test_a_path_with_prior_weights_and_a_missing_datum(rows):
    A, truth = problems.gravity(N)
    A, rng = A[rows], np.random.default_rng(0)
    data, weights, prior = noisy(A @ truth, 0.01)[0], rng.uniform(0.5, 2, len(A)), rng.normal(size=N)
    weights[3], alphas = 0, np.array([1e-6, 1e-3, 1])
    holed = np.where(weights == 0, np.nan, data)
    path = tikhonov(A, holed, alpha=alphas, order=2, spacing=0.2, prior=prior, weights=weights)
    for alpha, x in zip(alphas, path.x):
        expected = solution(weights[:, None] * A, weights * data, alpha, sobolev(N, 2, 0.2), prior)
        assert_allclose(x, expected, atol=1e-8)


def test_a_rule_without_a_root_gives_a_status():
    A = np.array([[1.0, 0], [0, 1], [0, 0]])
    fit = tikhonov(A, [3.0, 4, 1], noise=[0.5, 2, 5, 6])
    assert fit.status.tolist() == [Status.NO_ROOT, Status.OK, Status.OK, Status.NO_ROOT]
    assert np.isnan(fit.alpha[0]) and np.isnan(fit.x[0]).all() and fit.misfit[0] == pytest.approx(1)
    assert np.isinf(fit.alpha[3]) and (np.abs(fit.x[3]) < 1e-12).all()


def test_the_generalized_rule_adds_the_least_misfit():
    rng = np.random.default_rng(3)
    A, data = rng.normal(size=(20, 6)), rng.normal(size=20)
    mu = norm(A @ np.linalg.lstsq(A, data)[0] - data)
    fit = tikhonov(A, data, noise=0.5, operator_error=0.1, rule="generalized")
    assert_allclose(fit.x, solution(A, data, fit.alpha), atol=1e-10)
    assert norm(A @ fit.x - data) ** 2 == pytest.approx((0.5 + 0.1 * norm(fit.x)) ** 2 + mu**2, rel=1e-9)


@pytest.mark.parametrize("data", [[1.0, 1], [0.5, 1.5]])
def test_a_perturbed_singular_system_converges_to_the_normal_pseudo_solution(data):
    exact = pseudo_solution(np.ones((2, 2)), data)
    assert_allclose([*exact.x, exact.misfit], [0.5, 0.5, abs(data[1] - data[0]) / 2**0.5], atol=1e-12)
    errors = []
    for h in (1e-2, 1e-4, 1e-6):
        A = np.array([[1, 1], [1, 1 + h]])
        assert norm(pseudo_solution(A, data).x - 0.5) > 0.7
        errors.append(norm(tikhonov(A, data, noise=h, operator_error=h, rule="incompatible").x - 0.5))
    assert (np.diff(errors) < 0).all() and errors[-1] < 2e-3


@pytest.mark.parametrize("rule", ["gcv", "lcurve"])
def test_blind_rules_against_their_definitions(rule):
    A, truth = problems.gravity(N)
    data = noisy(A @ truth, 0.01, 4)[0]

    def logs(t):
        x = solution(A, data, np.exp(t))
        return np.log([norm(A @ x - data), norm(x)])

    def gcv(t):
        influence = A @ np.linalg.solve(A.T @ A + np.exp(t) * np.eye(N), A.T)
        return logs(t)[0] - np.log(N - np.trace(influence))

    def bend(t, step=1e-2):
        before, at, after = logs(t - step), logs(t), logs(t + step)
        first, second = (after - before) / 2 / step, (after - 2 * at + before) / step**2
        return (second[0] * first[1] - first[0] * second[1]) / norm(first) ** 3

    criterion = gcv if rule == "gcv" else bend
    start = min(np.arange(-14, 2, 0.2), key=criterion)
    best = optimize.minimize_scalar(criterion, bounds=(start - 0.2, start + 0.2)).x
    assert np.log(tikhonov(A, data, rule=rule).alpha) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_a_function_that_is_never_stored(constraint):
    A, truth = problems.phillips(N)
    data, delta = noisy(A @ truth, 1e-2)
    fit = tikhonov(lambda x: A @ x, data, noise=delta, constraint=constraint, method="iterative")
    system = problems.stacked(A, data, fit.alpha)
    expected = optimize.nnls(*system)[0] if constraint else np.linalg.lstsq(*system)[0]
    assert fit.status == Status.OK and norm(A @ expected - data) == pytest.approx(delta, rel=1e-6)
    assert_allclose(fit.x, expected, atol=1e-8)


def test_float32_follows_its_input():
    A, truth = problems.phillips(N)
    data, delta = noisy(A @ truth, 1e-2)
    fit = tikhonov(jnp.asarray(A), jnp.asarray(data), noise=delta)
    assert fit.x.dtype == jnp.float32
    assert_allclose(fit.x, tikhonov(A, data, noise=delta).x, atol=1e-4)


def test_lavrentiev():
    A, truth = problems.gravity(N)
    data, weights = np.stack([A @ truth, np.full(N, np.nan)]), np.linspace(1, 2, N)
    fit = lavrentiev(A, data, alpha=1e-3, weights=weights)
    assert fit.status.tolist() == [Status.OK, Status.NOT_FINITE]
    assert_allclose(fit.x[0], np.linalg.solve(A + 1e-3 * np.diag(weights), data[0]), atol=1e-9)
    assert lavrentiev(-A, data, alpha=1e-3, weights=weights).status[0] == Status.SINGULAR
    with pytest.raises(InputError, match="symmetric"):
        lavrentiev(np.tril(A), data, alpha=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs the noise level"),
        ({"noise": -1}, "must not be negative"),
        ({"noise": np.ones(3)}, "not one value for each datum"),
        ({"rule": "best"}, "Unknown rule"),
        ({"alpha": 1, "order": 3}, "order must be"),
        ({"alpha": 1, "constraint": "monotone"}, "increasing, decreasing"),
        ({"alpha": 1, "constraint": "concave,convex"}, "contradict"),
        ({"alpha": 1, "lower": 1, "upper": 0}, "lies above"),
        ({"alpha": 1, "prior": np.ones(2)}, "prior must"),
        ({"alpha": 1, "data": np.ones(4)}, "data has shape"),
        ({"alpha": 1, "A": np.diag([1, np.nan, 1])}, "index 1, 1"),
        ({"alpha": 1, "A": 1j * np.eye(3)}, "complex"),
        ({"alpha": 1, "A": np.cumprod}, "linear"),
        ({"alpha": 1, "A": lambda x: x + 1}, "linear"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        tikhonov(**{"A": np.eye(3), "data": np.ones(3), **options})
