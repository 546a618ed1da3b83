"""In float32 a minimum is within 1 % of the true one, or its status is not OK."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from jaxinv import Status, minimize

KEY = jax.random.key(0)
METHODS = {
    **{
        name: getattr(minimize, name)
        for name in ("lbfgs", "newton", "nonlinear_cg", "coordinate_descent", "hooke_jeeves", "nelder_mead")
    },
    "with_optax": lambda f, x0: minimize.with_optax(f, x0, optax.lbfgs()),
    "random_search": lambda f, x0: minimize.random_search(f, x0, key=KEY),
    "genetic": lambda f, x0: minimize.genetic(f, -2 * jnp.abs(x0), 2 * jnp.abs(x0), key=KEY),
    "box": lambda f, x0: minimize.conditional_gradient(f, x0, lower=-2 * jnp.abs(x0), upper=2 * jnp.abs(x0)),
    "hull": lambda f, x0: minimize.conditional_gradient(
        f, vertices=jnp.abs(x0) * jnp.array([[-3, -3], [9, -3], [-3, 9]])
    ),
}


def right_or_failed(runs, truth, least_share):
    ok = np.asarray(runs.status == Status.OK)
    errors = np.abs(runs.x - truth).reshape(ok.size, -1).max(axis=1)
    assert (errors <= 1e-2 * np.abs(truth).reshape(ok.size, -1).max(axis=1))[ok].all()
    assert ok.mean() >= least_share


def valleys(count=60):
    """The minimum, the unit of x, and the steepness, bend and offset of a valley."""
    rng = np.random.default_rng(0)
    steep, offset = 10 ** rng.uniform(0, 4, count), 10 ** rng.uniform(-2, 8, count)
    unit, bend = 10 ** rng.uniform(-6, 6, count), rng.integers(0, 2, count) * 0.3
    return rng.uniform(0.5, 1.5, (count, 2)), unit, steep, bend, offset


def residuals(x, centre, unit, steep, bend):
    u, v = x / unit - centre
    return jnp.array([u + v, steep * (u - 0.7 * v + bend * v**2 / (1 + v**2))])


@pytest.mark.parametrize("name", [*METHODS, "levenberg_marquardt"])
@pytest.mark.slow
def test_offsets_and_narrow_valleys(name):
    def solve(centre, unit, steep, bend, offset):
        x0 = unit * jnp.array([-1.0, 2.0])
        if name == "levenberg_marquardt":
            return minimize.levenberg_marquardt(
                lambda x: jnp.append(residuals(x, centre, unit, steep, bend), offset**0.5), x0
            )
        return METHODS[name](lambda x: offset + (residuals(x, centre, unit, steep, bend) ** 2).sum(), x0)

    problems = valleys()
    right_or_failed(jax.jit(jax.vmap(solve))(*problems), problems[0] * problems[1][:, None], 0.25)


def test_one_unknown_with_an_offset():
    offsets = jnp.asarray(10 ** np.linspace(0, 9, 19))

    def each(method, *arguments):
        return jax.vmap(lambda offset: method(lambda x: offset + jnp.exp(x) - 5 * x, *arguments))(offsets)

    for method in (minimize.golden_section, minimize.quadratic_interpolation):
        right_or_failed(each(method, -1.0, 4.0), np.full(19, np.log(5)), 1)
    found = each(minimize.bracket, -20.0)
    assert (found.status == Status.OK).all() and ((found.lower < np.log(5)) & (np.log(5) < found.upper)).all()


def test_kinks_and_objectives_without_derivatives_stay_ok():
    def looped(x):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * (x - 2)), (0, x * 0 + 1))[
            1
        ].sum()

    for function in (lambda x: jnp.abs(x - 2).sum(), lambda x: (jnp.abs(x - 2) + 0.1 * x**2).sum(), looped):
        run = minimize.hooke_jeeves(function, jnp.array([0.7, 3.1]))
        assert run.status == Status.OK and np.abs(run.x - 2).max() < 1e-2
    assert minimize.nelder_mead(lambda x: 1e7 + looped(x), jnp.array([0.7, 3.1])).status != Status.OK


def test_many_unknowns_with_an_offset():
    weights = jnp.geomspace(1, 1e3, 300)
    run = minimize.lbfgs(lambda x: 1e8 + (weights * (x - 2) ** 2).sum(), jnp.ones(300))
    assert run.status == Status.OK and np.abs(run.x - 2).max() < 1e-4


@pytest.mark.parametrize("kind", ["free", "bounds", "equalities"])
def test_cg_on_ill_conditioned_matrices_in_any_unit(kind):
    rng, n, systems, truths = np.random.default_rng(0), 30, [], []
    for digits in np.linspace(1, 8, 40):
        Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
        values = np.where(np.arange(n) < 3, 10**-digits, rng.uniform(0.1, 1, n))
        A, unit = (Q * values) @ Q.T, 10 ** rng.uniform(-25, 15)
        x = rng.normal(size=n)
        systems.append((A, unit * A @ x))
        if kind == "bounds":
            x = optimize.nnls(values[:, None] ** 0.5 * Q.T, values**0.5 * (x @ Q))[0]
        elif kind == "equalities":
            towards = np.linalg.solve(A, np.ones(n))
            x = x - towards * x.sum() / towards.sum()
        truths.append(unit * x)
    options = {"bounds": {"lower": 0}, "equalities": {"equalities": (np.full(n, 1e-9), 0.0)}}.get(kind, {})
    method = minimize.projected_cg if options else minimize.linear_cg
    runs = jax.vmap(lambda A, b: method(A, b, **options))(*map(jnp.asarray, map(np.array, zip(*systems))))
    right_or_failed(runs, np.array(truths), 0.4)
