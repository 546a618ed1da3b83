import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import Status
from jaxinv.regularize import deconvolve, tikhonov

pytestmark = pytest.mark.usefixtures("x64")

T = np.linspace(0, 1, 14)
ERROR = 0.01 * np.random.default_rng(0).normal(size=14)


def blur(width):
    return jnp.exp(-(((T[:, None] - T[::2]) / width) ** 2))


DATA = np.exp(-(((T[:, None] - T[::2]) / 0.25) ** 2)) @ [1, 1, 1, 0.5, 0, 0, 0] + ERROR

# Each takes the operator's width, the data and the noise level.
SOLVES = {
    "operator error": lambda w, y, d: tikhonov(blur(w), y, noise=d, operator_error=d / 9, order=1, prior=w),
    "box": lambda w, y, d: tikhonov(blur(w), y, noise=d, lower=0, upper=4.01 * w),
    "monotone": lambda w, y, d: tikhonov(blur(w), y, noise=d, constraint="decreasing,nonnegative"),
    "incompatible": lambda w, y, d: tikhonov(blur(w), y, noise=d, operator_error=d, rule="incompatible"),
    "gcv": lambda w, y, d: tikhonov(blur(w), y, rule="gcv", weights=1 + d * T),
    "function": lambda w, y, d: tikhonov(
        lambda x: blur(w) @ x, y, noise=d, shape=7, method="iterative", rtol=1e-15
    ),
    "fft": lambda w, y, d: deconvolve(y, jnp.array([w, 1, 0.4]), noise=d),
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.slow
def test_grad_and_jvp_against_differences_beside_a_nan_member(name):
    mixture = np.random.default_rng(1).uniform(0.5, 1.5, 15)

    def total(p, data):
        fit = SOLVES[name](0.25 * p[0], data + p[1] * ERROR[::-1], 0.08 * p[2])
        values = fit.x @ mixture[: fit.x.shape[1]] + 0.1 * jnp.log(fit.alpha)
        return jnp.where(fit.status == Status.OK, values, 0).sum(), fit

    @jax.jit
    def derivatives(p, data):
        value, push, fit = jax.linearize(lambda p: total(p, data), p, has_aux=True)
        return value, jax.linear_transpose(push, p)(1.0)[0], push(jnp.ones(3)), fit

    p, data = np.array([1.0, 0, 1]), np.stack([DATA, np.where(T > 0.5, np.nan, DATA)])
    value, gradient, slope, fit = derivatives(p, data)
    assert fit.status.tolist() == [Status.OK, Status.NOT_FINITE]
    if name in ("box", "monotone"):
        assert (np.abs(fit.x[0]) < 1e-12).any(), "a constraint must be active"
    differences = [
        (derivatives(p + e, data)[0] - derivatives(p - e, data)[0]) / 2e-4 for e in 1e-4 * np.eye(3)
    ]
    assert_allclose([*gradient, slope], [*differences, sum(differences)], rtol=1e-5)
    twice = derivatives(p, np.stack([DATA, DATA]))
    assert_allclose([2 * value, *(2 * gradient)], [twice[0], *twice[1]], rtol=1e-9)
