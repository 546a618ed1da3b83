import jax.numpy as jnp
import numpy as np

from jaxinv import regularize
from tests.traceable.case import Case

T = np.linspace(0, 1, 5)
Y = np.array([1.6, 1.9, 1.2, 0.5, 0.05])
SCALES = [1.0, 2, 4]
P = [0.3, 0.2]


def blur(p):
    return jnp.exp(-(((T[:, None] - T) / p[0]) ** 2))


def case(solve, field="x", start=P):
    def call(p):
        result = solve(p)
        return getattr(result, field), result.status

    return Case(call, start)


def tikhonov(**options):
    return case(lambda p: regularize.tikhonov(blur(p), Y, noise=2 * p[1], **options))


CASES = {
    "cwt": Case(lambda y: regularize.cwt(y, SCALES), Y),
    "deconvolve": case(lambda p: regularize.deconvolve(Y, p, noise=p[1])),
    "deconvolve: periodic": case(lambda p: regularize.deconvolve(Y, p, noise=p[1], boundary="periodic")),
    "differentiate": case(lambda y: regularize.differentiate(y, T, alpha=0.01), start=Y),
    "extending_compacts": case(
        lambda p: regularize.extending_compacts(blur(p), blur(p), Y, noise=p[1], operator_error=p[1] / 9),
        "error",
    ),
    "fredholm": Case(lambda p: regularize.fredholm(lambda x, s: jnp.exp(p[0] * x * s), p[1] * T), P),
    "haar": Case(lambda y: regularize.haar(y), Y),
    "inverse_cwt": Case(lambda y: regularize.inverse_cwt(jnp.outer(y[:3], y), SCALES), Y),
    "inverse_haar": Case(lambda y: regularize.inverse_haar(y), Y),
    "lavrentiev": case(lambda p: regularize.lavrentiev(blur(p), Y, alpha=p[1])),
    "pointwise_bounds": case(
        lambda p: regularize.pointwise_bounds(blur(p), Y, noise=p[1], lower=0, upper=2), "upper"
    ),
    "pseudo_solution": case(lambda p: regularize.pseudo_solution(blur(p)[:3], p[1] * Y[:3])),
    "quasi_solution": case(lambda p: regularize.quasi_solution(blur(p), Y, lower=p[1])),
    "tikhonov": tikhonov(),
    "tikhonov: bounds": tikhonov(lower=0, upper=1.0, order=1),
    "tikhonov: shape": tikhonov(constraint="decreasing,concave", upper=1.0),
    "tikhonov: matrix-free": tikhonov(method="iterative", lower=0.1),
    "tikhonov: incompatible": tikhonov(rule="incompatible", operator_error=0.01),
    "tikhonov: incompatible within bounds": tikhonov(rule="incompatible", operator_error=0.01, upper=9.0),
    "tikhonov: gcv": case(lambda p: regularize.tikhonov(blur(p)[:, ::2], Y + p[1], rule="gcv")),
    "volterra": Case(lambda p: regularize.volterra(lambda x, s: (x - s) ** p[0], p[1] * T, kind=2), P),
}
