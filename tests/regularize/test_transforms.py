"""Deconvolution, integral equations, differentiation and wavelets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import integrate, linalg

from jaxinv import InputError, Status, regularize
from tests.regularize.problems import convolution, noisy, root, solution


@pytest.mark.parametrize(("shape", "taps"), [((40,), (6,)), ((9, 12), (3, 5)), ((5, 4, 6), (3, 2, 3))])
def test_deconvolution_against_a_matrix_that_does_not_wrap(shape, taps):
    rng = np.random.default_rng(0)
    kernel = rng.uniform(0.2, 1, taps)
    A, wide = convolution(kernel, shape)
    data, delta = noisy(A @ rng.uniform(size=wide).cumsum(0).ravel(), 0.01)
    alpha = root(lambda alpha: norm(A @ solution(A, data, alpha) - data) - delta)
    inside = tuple(slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in zip(taps, shape))
    fit = regularize.deconvolve(data.reshape(shape), kernel, noise=delta)
    assert fit.status == Status.OK and fit.alpha == pytest.approx(alpha, rel=1e-7)
    assert_allclose(fit.x, solution(A, data, alpha).reshape(wide)[inside], atol=1e-8)


@pytest.mark.parametrize("rule", ["generalized", "incompatible", "gcv"])
def test_periodic_deconvolution_agrees_with_its_matrix(rule):
    n, step = 64, 0.5
    kernel = np.convolve([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256
    A = linalg.circulant(np.roll(np.pad(kernel, (0, n - 9)), -4))
    L = step**0.5 * np.vstack([np.eye(n), (np.eye(n) - np.roll(np.eye(n), 1, 0)) / step])
    data, delta = noisy(A @ (np.abs(np.arange(n) - 20) < 9), 0.02)
    fit = regularize.deconvolve(
        data, kernel, noise=delta, operator_error=1e-3, rule=rule, order=1, spacing=step, boundary="periodic"
    )
    expected = regularize.tikhonov(A, data, noise=delta, operator_error=1e-3, rule=rule, penalty=L)
    assert fit.status == expected.status == Status.OK
    assert_allclose(fit.x, solution(A, data, expected.alpha, L), atol=1e-7)


def test_deconvolution_refuses_bad_input():
    with pytest.raises(InputError, match="zero everywhere"):
        regularize.deconvolve(np.ones(9), np.zeros(3), alpha=1)
    with pytest.raises(InputError, match="at least as many"):
        regularize.deconvolve(np.ones(9), np.ones((3, 3)), alpha=1)


def test_integral_equations_against_closed_forms():
    t = np.linspace(0, 1, 81)
    second = regularize.fredholm(lambda x, s: x * s, t, kind=2)
    assert_allclose(np.linalg.solve(second, np.exp(t) - t), np.exp(t), atol=1e-4)
    growth = regularize.volterra(lambda x, s: 1.0, t, kind=2)
    assert_allclose(np.linalg.solve(growth, np.ones(81)), np.exp(t), atol=1e-4)
    green = regularize.fredholm(lambda x, s: jnp.minimum(x, s) * (jnp.maximum(x, s) - 1), t)
    assert_allclose(green @ t, (t**3 - t) / 6, atol=1e-12)
    abel = regularize.volterra(lambda x, s: (x - s) ** -0.5, t, points=t**2)
    assert_allclose(abel @ t, 4 / 3 * t**3, atol=2e-4)
    with pytest.raises(InputError, match="entry 2"):
        regularize.fredholm(jnp.add, [0, 1, 1])


def test_the_derivative_of_noisy_data_converges():
    t = np.sort(np.random.default_rng(0).uniform(0, 3, 120))
    data, noise = map(np.array, zip(*(noisy(5 + np.sin(2 * t), level) for level in (1e-2, 1e-3, 1e-4))))
    fit = regularize.differentiate(np.vstack([data, 3 * t]), t, noise=np.r_[noise, 0.1])
    errors = (fit.x[:3] - 2 * np.cos(2 * t)).std(axis=1)
    assert (fit.status == Status.OK).all() and (np.diff(errors) < 0).all() and errors[-1] < 0.01
    assert_allclose(fit.x[3], 3, atol=1e-6)


def test_haar():
    assert_allclose(regularize.haar([4, 2, 5, 5]), [8, -2, 2**0.5, 0], atol=1e-14)
    matrix = regularize.haar(np.eye(7))
    assert_allclose(matrix @ matrix.T, np.eye(7), atol=1e-14)
    assert_allclose(regularize.inverse_haar(matrix), np.eye(7), atol=1e-14)


WAVELETS = {
    "haar": lambda t: 1.0 * (0 <= t < 0.5) - (0.5 <= t < 1),
    "french-hat": lambda t: 1.5 * (abs(t) <= 1 / 3) - 0.5 * (abs(t) <= 1),
    "wave": lambda t: t * np.exp(-t * t / 2),
    "mexican-hat": lambda t: (1 - t * t) * np.exp(-t * t / 2),
    "morlet": lambda t: np.exp(6j * t - t * t / 2),
}


@pytest.mark.parametrize("wavelet", WAVELETS)
def test_wavelets_against_quadrature_and_back(wavelet):
    def f(t):
        return np.exp(-((t - 6) ** 2)) * np.cos(3 * t)

    t, scales = 0.05 * np.arange(256), 0.05 * 2 ** (np.arange(18) / 2)
    transform = regularize.cwt(f(t), scales, wavelet=wavelet, spacing=0.05)
    a, b = scales[10], t[110]
    expected = integrate.quad(
        lambda t: f(t) * np.conj(WAVELETS[wavelet]((t - b) / a)) / a**0.5,
        0,
        12,
        points=b + a * np.array([-1, -1 / 3, 0, 1 / 3, 0.5, 1]),
        complex_func=True,
    )[0]
    assert transform[10, 110] == pytest.approx(
        expected, abs=2e-3 if wavelet in ("haar", "french-hat") else 1e-8
    )
    assert_allclose(regularize.inverse_cwt(transform, scales, wavelet=wavelet, spacing=0.05), f(t), atol=1e-6)


def test_scales_may_be_a_list_of_traced_numbers():
    def slope(pack):
        return jax.grad(lambda a: regularize.cwt(jnp.arange(8.0), pack([a, 2 * a])).sum())(2.0)

    assert slope(list) == pytest.approx(float(slope(jnp.stack))) == pytest.approx(35.81225, rel=1e-5)
