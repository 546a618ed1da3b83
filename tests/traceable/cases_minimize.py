import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxinv import minimize

A = np.array([[3.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
P = [0.7, 1.3]


def bowl(p):
    """Its least value is zero, so that methods that compare values can place it closely."""
    return lambda x: (x[0] - p[0]) ** 2 + 2 * (x[1] - p[1] * x[0]) ** 2


def local(method, **options):
    return lambda p: method(bowl(p), jnp.ones(2), rtol=1e-12, **options).x, P


def scalar(method):
    return lambda p: method(lambda x: (p[0] * x - p[1]) ** 2, 0 * p[0], 5.0, rtol=1e-12).x, P


def projected(p):
    bounded = minimize.projected_cg(A * p[0], jnp.array([1, -1, p[1]]), lower=-0.1 * p[1])
    flat = minimize.projected_cg(A * p[0], jnp.ones(3), equalities=(jnp.append(p, 1), p[1]))
    return jnp.append(bounded.x, flat.x)


CASES = {
    "bracket": (lambda p: minimize.bracket(lambda x: (x - 5) ** 2, p[0], step=p[1]).upper, P),
    "conditional_gradient": (
        lambda p: minimize.conditional_gradient(bowl(p), vertices=p[0] * jnp.eye(3, 2)).x,
        P,
    ),
    "coordinate_descent": local(minimize.coordinate_descent),
    "genetic": (
        lambda p: minimize.genetic(bowl(p), jnp.zeros(2), 2.0, key=jax.random.key(0), rtol=1e-12).x,
        P,
    ),
    "golden_section": scalar(minimize.golden_section),
    "hooke_jeeves": local(minimize.hooke_jeeves),
    "lbfgs": local(minimize.lbfgs),
    "levenberg_marquardt": (
        lambda p: (
            minimize.levenberg_marquardt(lambda x: A @ jnp.exp(x) - 3 * p[0], jnp.zeros(3), upper=p[1] / 5).x
        ),
        P,
    ),
    "linear_cg": (lambda p: minimize.linear_cg(lambda x: A @ x + p[0] * x, p[1] * A[0]).x, P),
    "multistart": (lambda p: minimize.multistart(minimize.newton, bowl(p), jnp.eye(2)).x, P),
    "nelder_mead": local(minimize.nelder_mead),
    "newton": local(minimize.newton),
    "nonlinear_cg": local(minimize.nonlinear_cg),
    "projected_cg": (projected, P),
    "quadratic_interpolation": scalar(minimize.quadratic_interpolation),
    "random_search": (lambda p: local(minimize.random_search, key=jax.random.key(0))[0](p), P),
    "steepest_descent": local(minimize.steepest_descent),
    "with_optax": local(minimize.with_optax, optimizer=optax.sgd(0.08)),
}
