import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxinv import minimize
from tests.traceable.case import Case

A = np.array([[3.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
P = [0.7, 1.3]


def bowl(p):
    """Its least value is not zero, so values alone cannot place it closely."""
    return lambda x: 10 + jnp.cosh(x[0] - p[0]) + 2 * (x[1] - p[1] * x[0]) ** 2


def case(solve):
    def call(p):
        result = solve(p)
        return result.x, result.status

    return Case(call, P)


def local(name, **options):
    return case(lambda p: getattr(minimize, name)(bowl(p), jnp.ones(2), **options))


def scalar(name):
    return case(lambda p: getattr(minimize, name)(lambda x: jnp.exp(p[0] * x) - p[1] * x, 0 * p[0], 5.0))


def bracket(p):
    found = minimize.bracket(lambda x: (x - 5) ** 2, p[0], step=p[1])
    return found.upper, found.status


CASES = {
    "bracket": Case(bracket, P),
    "conditional_gradient": case(
        lambda p: minimize.conditional_gradient(bowl(p), vertices=p[0] * jnp.eye(3, 2))
    ),
    "conditional_gradient: box": local("conditional_gradient", lower=0.0, upper=0.8),
    "coordinate_descent": local("coordinate_descent"),
    "genetic": case(lambda p: minimize.genetic(bowl(p), jnp.zeros(2), 2.0, key=jax.random.key(0))),
    "golden_section": scalar("golden_section"),
    "hooke_jeeves": local("hooke_jeeves"),
    "lbfgs": local("lbfgs"),
    "levenberg_marquardt": case(
        lambda p: minimize.levenberg_marquardt(
            lambda x: A @ jnp.exp(x) - 3 * p[0], jnp.zeros(3), upper=p[1] / 5
        )
    ),
    "linear_cg": case(lambda p: minimize.linear_cg(lambda x: A @ x + p[0] * x, p[1] * A[0])),
    "multistart": case(lambda p: minimize.multistart(minimize.newton, bowl(p), jnp.eye(2))),
    "nelder_mead": local("nelder_mead"),
    "newton": local("newton"),
    "nonlinear_cg": local("nonlinear_cg"),
    "projected_cg": case(
        lambda p: minimize.projected_cg(A * p[0], jnp.array([1, -1, p[1]]), lower=-0.1 * p[1])
    ),
    "projected_cg: equalities": case(
        lambda p: minimize.projected_cg(A * p[0], jnp.ones(3), equalities=(jnp.append(p, 1), p[1]))
    ),
    "quadratic_interpolation": scalar("quadratic_interpolation"),
    "random_search": case(lambda p: minimize.random_search(bowl(p), jnp.ones(2), key=jax.random.key(0))),
    "steepest_descent": local("steepest_descent"),
    "with_optax": local("with_optax", optimizer=optax.sgd(0.08)),
}
