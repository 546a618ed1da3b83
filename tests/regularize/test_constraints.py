import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import optimize

from jaxinv import InputError, Status
from jaxinv.regularize import extending_compacts, pointwise_bounds, quasi_solution, tikhonov
from tests.regularize import problems
from tests.regularize.problems import noisy, root, stacked

N = 24
T = np.linspace(0, 1, N)
STEPS = np.tri(N).T  # the decreasing non-negative functions are the non-negative sums of these columns
ROOFS = np.minimum(1, np.divide(1 - T[:, None], 1 - T, np.ones((N, N)), where=T < 1))


@pytest.mark.parametrize("problem", problems.ALL)
@pytest.mark.parametrize(
    ("constraint", "edges"),
    [
        ("nonnegative", np.eye(N)),
        ("nonnegative,decreasing", STEPS),
        ("nonnegative,decreasing,concave", ROOFS),
    ],
    ids=["nonnegative", "decreasing", "both"],
)
@pytest.mark.slow
def test_cones_against_nnls_on_their_edges(problem, constraint, edges):
    A = problem(N)[0]
    data, delta = noisy(A @ edges[:, [5, 6, 7, 15]].sum(axis=1), 1e-2)

    def reference(alpha):
        matrix, target = stacked(A, data, alpha)
        return edges @ optimize.nnls(matrix @ edges, target, maxiter=10_000)[0]

    fit = tikhonov(A, data, noise=delta, constraint=constraint)
    assert fit.status == Status.OK
    assert_allclose(
        fit.x, reference(root(lambda a: norm(A @ reference(a) - data) - delta)), atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("constraint", ["nonnegative,decreasing", "nonnegative,decreasing,concave"])
def test_shapes_converge_for_every_alpha(constraint):
    """A strong penalty leaves many constraints barely active, where the steps are all rounding."""
    A = problems.phillips(N)[0]
    data = np.array([noisy(A @ ROOFS[:, [5, 6, 7, 15]].sum(axis=1), 0.1, seed)[0] for seed in range(20)])
    fit = tikhonov(A, data, alpha=np.geomspace(1e-14, 1e3, 20) * norm(A, 2) ** 2, constraint=constraint)
    assert (fit.status == Status.OK).all() and (np.diff(fit.x) < 1e-9).all()


@given(st.sampled_from(problems.ALL), st.integers(0, 10**6), st.floats(-9, 0), st.floats(-0.2, 0.4))
def test_a_box_against_scipy(problem, seed, exponent, lower):
    A, truth = problem(N)
    data, alpha = noisy(A @ truth, 0.03, seed)[0], 10**exponent * norm(A, 2) ** 2
    expected = optimize.lsq_linear(*stacked(A, data, alpha), (lower, 0.8), "bvls", 1e-15, max_iter=1000).x
    assert_allclose(tikhonov(A, data, alpha=alpha, constraint=(lower, 0.8)).x, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("problem", problems.ALL)
def test_plain_nonnegative_least_squares_in_a_batch(problem):
    A, truth = problem(N)
    data = np.array([noisy(A @ truth, level, seed)[0] for level in (1e-1, 1e-2, 1e-4) for seed in range(10)])
    fit = quasi_solution(A, data, constraint="nonnegative")
    assert (fit.status == Status.OK).all() and (fit.x >= 0).all()
    assert_allclose(fit.misfit, [optimize.nnls(A, row, maxiter=10_000)[1] for row in data], 1e-7, 1e-14)


def test_quasi_solutions_converge_on_a_compact_set():
    A, truth = problems.gravity(N)[0], T**2
    data = np.array([noisy(A @ truth, level)[0] for level in (1e-1, 1e-3, 1e-6)])
    fit = quasi_solution(A, data, constraint="increasing,convex", lower=0, upper=1)
    errors = np.abs(fit.x - truth).max(axis=1)
    assert (fit.status == Status.OK).all() and (np.diff(errors) < 0).all() and errors[-1] < errors[0] / 20
    assert (np.diff(fit.x) > -1e-9).all() and (np.diff(fit.x, 2) > -1e-9).all()


@pytest.fixture(scope="module")
def trials():
    """200 decreasing functions seen through a wrong operator, with errors up to the stated ones."""
    rng, n = np.random.default_rng(0), 10
    exact, fault = problems.gravity(n)[0], rng.normal(size=(n, n))
    A = exact + 1e-3 * fault / norm(fault, 2)
    truth = -np.sort(-rng.uniform(-0.3, 1.3, (200, n)).clip(0, 1))
    error, noise = rng.normal(size=(200, n)), 10 ** rng.uniform(-3, 0, 200)
    data = (
        truth @ exact.T
        + error * (noise * rng.uniform(0.5, 1.5, 200).clip(max=1) / norm(error, axis=1))[:, None]
    )
    data = np.vstack([data, -data[0] - 1])
    limits = {"constraint": "decreasing", "lower": 0, "upper": 1}
    return (
        A,
        truth,
        data,
        noise,
        pointwise_bounds(A, data, noise=np.r_[noise, 0.01], operator_error=1e-3, **limits),
    )


def test_the_truth_lies_inside_the_bounds_in_200_trials(trials):
    _, truth, _, _, bounds = trials
    assert bounds.status.tolist() == [Status.OK] * 200 + [Status.INFEASIBLE]
    assert (bounds.lower[:200] <= truth).all() and (truth <= bounds.upper[:200]).all()
    assert np.isnan(bounds.lower[200]).all()


def test_bounds_against_slsqp(trials):
    A, truth, data, noise, bounds = trials
    n = len(A)
    for trial in range(5):
        radius, y = noise[trial] + 1e-3 * n**0.5, data[trial]
        fits = optimize.NonlinearConstraint(
            lambda x, y=y, r=radius: ((A @ x - y) ** 2).sum() / r**2,
            -np.inf,
            1,
            lambda x, y=y, r=radius: 2 * (A @ x - y) @ A / r**2,
        )
        falls = optimize.LinearConstraint(np.diff(np.eye(n), axis=0), ub=0)
        options = {"method": "SLSQP", "bounds": [(0, 1)] * n, "constraints": [fits, falls], "tol": 1e-10}
        least = [
            optimize.minimize(lambda x, c=c: (c @ x, c), truth[trial], jac=True, **options).fun
            for c in np.vstack([np.eye(n), -np.eye(n)])
        ]
        width = bounds.upper[trial] - bounds.lower[trial]
        assert (
            np.abs(np.r_[bounds.lower[trial], -bounds.upper[trial]] - least) < 1e-3 * np.tile(width, 2)
        ).all()


def test_bounds_need_a_bounded_set():
    with pytest.raises(InputError, match="finite lower and upper"):
        pointwise_bounds(np.eye(3), np.ones(3), noise=0.1, constraint="nonnegative")


def test_extending_compacts_bound_their_error():
    A, B = problems.phillips(N)[0], problems.gravity(N)[0] / 6
    v = 2.2 * np.sin(3 * T) / norm(np.sin(3 * T))
    data, noise = map(np.array, zip(*(noisy(A @ B @ v, level) for level in (1e-2, 1e-4, 1e-6))))
    fit = extending_compacts(A, B, data, noise=noise)
    assert (fit.status == Status.OK).all() and (fit.radius == 3).all()
    assert (norm(fit.x - B @ v, axis=1) <= fit.error).all() and fit.error[2] < fit.error[0] / 20
    # The farthest solution that a local search finds shows how little is given away.
    inside = [
        {"type": "ineq", "fun": lambda v: 9 - v @ v},
        {"type": "ineq", "fun": lambda v: 1 - (norm(A @ B @ v - data[0]) / noise[0]) ** 2},
    ]
    farthest = -optimize.minimize(lambda v: -norm(B @ v - fit.x[0]), v, constraints=inside).fun
    assert farthest <= fit.error[0] < 1.6 * farthest


@given(st.sampled_from(problems.ALL), st.integers(0, 10**6), st.floats(-5, -2))
def test_extending_compacts_bound_their_error_with_a_wrong_operator(problem, seed, exponent):
    rng, exact, B = np.random.default_rng(seed), problem(N)[0], problems.gravity(N)[0] / 6
    v = np.sin(3 * T + rng.uniform(-1, 1))
    truth, h = B @ v * 2.9 / norm(v), 10**exponent * norm(exact, 2)
    # The worst error of this norm: all of it acts on the true solution, and along a weak direction of the data.
    weak = np.linalg.svd(exact @ B)[0][:, rng.integers(2, 8)]
    A = exact + h * np.outer(weak, truth / norm(truth))
    data, noise = noisy(exact @ truth, 1e-7, seed)
    fit = extending_compacts(A, B, data, noise=noise, operator_error=h, step=3)
    assert fit.status == Status.OK and fit.radius == 3
    assert norm(fit.x - truth) <= fit.error < 2 * norm(truth)
    assert fit.misfit <= noise + 3 * h * norm(B, 2)


def test_extending_compacts_stop_at_the_first_ball_that_fits():
    A, B = problems.phillips(N)[0], problems.gravity(N)[0] / 6
    data, noise = noisy(A @ B @ np.sin(3 * T), 1e-3)
    errors = np.array([0.3, 0.01, 1e-4, 0])
    fit = extending_compacts(A, B, data, noise=noise, operator_error=errors, step=0.1)

    def least_misfit(radius):
        alpha = root(lambda alpha: radius - norm(problems.solution(A @ B, data, alpha)))
        return norm(A @ B @ problems.solution(A @ B, data, alpha) - data)

    for h, radius in zip(errors * norm(B, 2), fit.radius):
        assert least_misfit(radius) <= noise + h * radius
        assert least_misfit(radius - 0.1) > noise + h * (radius - 0.1)
    assert (np.diff(fit.error[:3]) < 0).all()


@pytest.mark.slow
def test_both_interior_point_methods_converge_at_any_noise_and_alpha():
    rng, n = np.random.default_rng(0), 12
    limits = {"constraint": "decreasing,concave", "lower": 0, "upper": 1}
    for problem in problems.ALL * 2:
        A = problem(n)[0]
        truth = 1 - rng.uniform(0, 1, (60, 1)) * np.linspace(0, 1, n) ** rng.uniform(1, 4, (60, 1))
        truth *= rng.uniform(0.3, 1.2, (60, 1)).clip(max=1)
        sets = [noisy(A @ x, 10 ** rng.uniform(-6, -0.5), rng.integers(1e9)) for x in truth]
        data, noise = map(np.array, zip(*sets))
        fit = tikhonov(A, data, alpha=10 ** rng.uniform(-14, 3, 60) * norm(A, 2) ** 2, **limits)
        band = pointwise_bounds(A, data[:20], noise=1.001 * noise[:20], **limits)
        assert (fit.status == Status.OK).all() and (band.status == Status.OK).all()
        assert (band.lower <= truth[:20]).all() and (truth[:20] <= band.upper).all()
