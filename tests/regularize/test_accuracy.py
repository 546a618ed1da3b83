"""A result whose status is OK is within 1 % of the true one, in any unit and in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import ndimage, optimize

from jaxinv import JaxinvWarning, Status, regularize
from jaxinv.regularize import tikhonov
from tests.regularize import problems
from tests.regularize.problems import noisy, stacked

pytestmark = pytest.mark.filterwarnings("ignore::jaxinv.JaxinvWarning")


def rounded(values):
    """Float64 numbers that float32 holds exactly, so that both precisions get the same problem."""
    return np.asarray(values, np.float32).astype(float)


def both(solve, *arrays):
    return solve(*map(rounded, arrays)), solve(*(jnp.asarray(array, jnp.float32) for array in arrays))


def is_right(fit, expected, field="x", tolerance=1e-2):
    """Whether the status is OK, in which case the values must be right."""
    if fit.status == Status.OK:
        assert np.abs(getattr(fit, field) - expected).max() <= tolerance * np.abs(expected).max()
    return bool(fit.status == Status.OK)


def cone(constraint, n):
    """The edges of the set that a constraint names, and a member of it."""
    t = np.linspace(0, 1, n)
    if constraint == "nonnegative,decreasing":
        return np.tri(n).T, np.clip(1.5 - 2 * t, 0, 1) ** 2
    if constraint == "nonnegative,concave":
        tents = [np.interp(t, [0, top, 1], [0, 1, 0]) for top in t[1:-1]]
        return np.column_stack([1 - t, *tents, t]), np.minimum(1, 5 * t * (1 - t))
    return np.eye(n), np.maximum(np.sin(9 * t), 0)


@pytest.mark.parametrize(
    ("constraint", "given", "method", "n", "trials"),
    [
        (None, True, "direct", 50, 25),
        ("nonnegative", True, "direct", 50, 25),
        ("nonnegative", True, "iterative", 50, 25),
        ("nonnegative,decreasing", True, "direct", 50, 25),
        pytest.param("nonnegative", False, "direct", 150, 15, marks=pytest.mark.slow),
        pytest.param("nonnegative,concave", False, "direct", 100, 10, marks=pytest.mark.slow),
    ],
)
def test_tikhonov_against_scipy(constraint, given, method, n, trials):
    rng, (edges, truth), counts = np.random.default_rng(0), cone(constraint, n), np.zeros(2)
    for trial in range(trials):
        gain, unit = 10 ** rng.uniform(-12, 12, 2)
        A = rounded(gain * problems.ALL[trial % 5](n)[0])
        data, noise = noisy(A @ truth * unit, 10 ** rng.uniform(-6, -1), trial)
        top = norm(A, 2)
        level = {"alpha": 10 ** rng.uniform(-13, -2) * top**2} if given else {"noise": 1.02 * noise}
        options = {"constraint": constraint, "method": method, **level}
        double, single = both(lambda A, data, options=options: tikhonov(A, data, **options), A, data)
        matrix, target = stacked(A / top, rounded(data) / top, double.alpha / top**2)
        if constraint:
            expected = edges @ optimize.nnls(matrix @ edges, target, maxiter=100 * n)[0]
        else:
            expected = np.linalg.lstsq(matrix, target)[0]
        counts += (
            is_right(double, expected, tolerance=1e-6 if method == "direct" else 1e-2),
            is_right(single, expected),
        )
    assert counts[0] >= (1 if method == "direct" else 0.8) * trials and counts[1] >= 0.4 * trials


def test_cg_that_is_far_off_with_a_small_residual_is_refined_or_says_so():
    A, truth = problems.shaw(50)
    data = noisy(A @ truth, 1e-4)[0]
    fit = tikhonov(A, data, alpha=1e-8, lower=0, method="iterative", rtol=1e-5)
    assert is_right(fit, optimize.nnls(*stacked(A, data, 1e-8), maxiter=5000)[0])
    with pytest.warns(JaxinvWarning, match="may be far off"):
        fit = tikhonov(A, data, alpha=1e-8, lower=0, method="iterative", rtol=1e-5, max_steps=20)
    assert fit.status == Status.NOT_CONVERGED


@pytest.mark.slow
def test_uneven_bounds_beside_a_shape_against_slsqp():
    n, rng = 20, np.random.default_rng(0)
    A, t = problems.gravity(n)[0], np.linspace(0, 1, n)
    data = noisy(A @ np.maximum(4 * (t - 0.5) ** 2, 0.2), 0.01)[0]
    matrix, target = stacked(A, data, 1e-2)
    for lower in (np.full(n, 0.3), rng.uniform(0, 0.3, n)):
        upper = rng.uniform(0.7, 1, n)
        expected = optimize.minimize(
            lambda x: (norm(matrix @ x - target) ** 2 / 2, (matrix @ x - target) @ matrix),
            np.full(n, 0.5),
            jac=True,
            bounds=optimize.Bounds(lower, upper),
            constraints=optimize.LinearConstraint(np.diff(np.eye(n), 2, axis=0), 0),
            method="SLSQP",
            options={"ftol": 1e-15, "maxiter": 1000},
        ).x
        options = {"alpha": 1e-2, "constraint": "convex", "lower": lower, "upper": upper}
        for fit in both(lambda A, data, options=options: tikhonov(A, data, **options), A, data):
            assert is_right(fit, expected, tolerance=1e-4)


def blurred(rng):
    kernel = np.exp(-((np.arange(-12, 13) / rng.uniform(1, 5)) ** 2)) * 10 ** rng.uniform(-12, 12)
    signal = (np.sin(np.arange(100) / 9) + (np.arange(100) > 50)) * 10 ** rng.uniform(-12, 12)
    return *noisy(ndimage.convolve(signal, kernel, mode="wrap"), 10 ** rng.uniform(-6, -1)), kernel


def deconvolution(rng):
    data, _, kernel = blurred(rng)
    alpha = 10 ** rng.uniform(-12, -2) * kernel.sum() ** 2
    return both(lambda data, kernel: regularize.deconvolve(data, kernel, alpha=alpha), data, kernel)


def periodic_deconvolution(rng):
    data, noise, kernel = blurred(rng)
    return both(lambda *given: regularize.deconvolve(*given, noise=noise, boundary="periodic"), data, kernel)


def linear_problem(rng):
    A = problems.gravity(30)[0] * 10 ** rng.uniform(-12, 12)
    return A, *noisy(A @ np.linspace(1, 0, 30) ** 2, 10 ** rng.uniform(-6, -1))


def shifted(rng):
    A, data, _ = linear_problem(rng)
    alpha = 10 ** rng.uniform(-7, -1) * norm(A, 2)
    return both(lambda A, data: regularize.lavrentiev(A, data, alpha=alpha), A, data)


def least_squares(rng):
    A = rng.normal(size=(20, 8)) * np.where(np.arange(8) < 2, 10 ** rng.uniform(-9, 0), 1)
    return both(regularize.pseudo_solution, A, noisy(A.sum(axis=1), 1e-3)[0])


def quasi(rng):
    return both(lambda A, data: regularize.quasi_solution(A, data, lower=0), *linear_problem(rng)[:2])


def derivative(rng):
    t, sigma, unit = np.linspace(0, 1, 60), 10 ** rng.uniform(-4, -1), 10 ** rng.uniform(-12, 12)
    values = unit * (np.sin(6 * t) + 10 ** rng.uniform(0, 3) + sigma * rng.normal(size=60))
    return both(lambda values: regularize.differentiate(values, 1.7e9 + t, sigma=1.1 * sigma * unit), values)


def compacts(rng):
    (A, data, noise), B = linear_problem(rng), problems.gravity(30, 0.05)[0] / 30
    return both(lambda *given: regularize.extending_compacts(*given, noise=noise), A, B, data)


def band(rng):
    A, data, noise = linear_problem(rng)
    limits = {"noise": 1.1 * noise, "lower": 0, "upper": 10 ** rng.uniform(0, 3), "constraint": "decreasing"}
    return both(lambda A, data: regularize.pointwise_bounds(A, data, **limits), A, data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [deconvolution, periodic_deconvolution, shifted, least_squares, quasi, derivative, compacts, band],
)
def test_float32_against_float64(solve):
    rng, field = np.random.default_rng(0), {compacts: "error", band: "upper"}.get(solve, "x")
    pairs = [solve(rng) for _ in range(15)]
    assert sum(is_right(single, getattr(double, field), field) for double, single in pairs) >= 4


def test_float32_gives_nan_for_scales_with_a_gap_and_for_nodes_far_from_zero():
    signal = jnp.sin(jnp.arange(64.0)) * 1e-20

    def round_trip(scales):
        return regularize.inverse_cwt(regularize.cwt(signal, scales), scales)

    assert_allclose(round_trip(np.geomspace(1, 64, 7)), signal, atol=1e-23)
    assert np.isnan(round_trip(np.geomspace(8, 64, 7))).all()
    assert np.isnan(regularize.fredholm(lambda x, s: jnp.exp(s - x), 7e6 + jnp.arange(5.0))).all()


@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"constraint": "decreasing"}], ids=str)
@pytest.mark.slow
def test_float32_gradients_in_small_units_beside_a_nan_member(options):
    A = problems.gravity(20)[0]
    data, noise = noisy(A @ cone("nonnegative,decreasing", 20)[1], 0.01)

    def total(gain, rows):
        fit = tikhonov(1e-11 * gain * jnp.asarray(A), 1e-9 * rows, noise=1e-9 * noise, **options)
        return jnp.where(fit.status == Status.OK, fit.x.sum(axis=1), 0).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(1.0, np.stack([data, data * np.nan]))
    expected = 100 * tikhonov(A, data, noise=noise, **options).x.sum()
    assert_allclose([value, -slope], expected, rtol=1e-3)  # x is inversely proportional to the gain
