import jax.numpy as jnp
import numpy as np

from jaxinv import regularize

T = np.linspace(0, 1, 5)
Y = np.array([1.6, 1.9, 1.2, 0.5, 0.05])
SCALES = [1.0, 2, 4]
P = [0.3, 0.2]


def blur(p):
    return jnp.exp(-(((T[:, None] - T) / p[0]) ** 2))


CASES = {
    "cwt": (lambda y: regularize.cwt(y, SCALES), Y),
    "deconvolve": (lambda p: regularize.deconvolve(Y, p, noise=p[1], boundary="periodic").x, P),
    "differentiate": (lambda y: regularize.differentiate(y, T, alpha=0.01).x, Y),
    "extending_compacts": (lambda p: regularize.extending_compacts(blur(p), blur(p), Y, noise=p[1]).error, P),
    "fredholm": (lambda p: regularize.fredholm(lambda x, s: jnp.exp(p[0] * x * s), p[1] * T), P),
    "haar": (regularize.haar, Y),
    "inverse_cwt": (lambda y: regularize.inverse_cwt(jnp.outer(y[:3], y), SCALES), Y),
    "inverse_haar": (regularize.inverse_haar, Y),
    "lavrentiev": (lambda p: regularize.lavrentiev(blur(p), Y, alpha=p[1]).x, P),
    "pointwise_bounds": (
        lambda p: regularize.pointwise_bounds(blur(p), Y, noise=p[1], lower=0, upper=2).upper,
        P,
    ),
    "pseudo_solution": (lambda p: regularize.pseudo_solution(blur(p)[:3], p[1] * Y[:3]).x, P),
    "quasi_solution": (lambda p: regularize.quasi_solution(blur(p), Y, lower=p[1]).x, P),
    "tikhonov": (lambda p: regularize.tikhonov(blur(p), Y, noise=p[1]).x, P),
    "volterra": (lambda p: regularize.volterra(lambda x, s: (x - s) ** p[0], p[1] * T, kind=2), P),
}
