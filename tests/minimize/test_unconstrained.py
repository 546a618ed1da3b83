from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxinv import InputError, JaxinvWarning, Status, minimize

pytestmark = pytest.mark.usefixtures("x64")

HIMMELBLAU_MINIMA = [[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]]


def rosenbrock_residuals(x, a=1.0):
    return jnp.array([a - x[0], 10 * (x[1] - x[0] ** 2)])


def rosenbrock(x, a=1.0):
    return (rosenbrock_residuals(x, a) ** 2).sum()


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


LOCAL = {
    "lbfgs": (minimize.lbfgs, 1e-7),
    "newton": (minimize.newton, 1e-9),
    "polak-ribiere": (minimize.nonlinear_cg, 1e-6),
    "fletcher-reeves": (partial(minimize.nonlinear_cg, formula="fletcher-reeves"), 1e-6),
    "steepest": (partial(minimize.steepest_descent, max_steps=50_000), 1e-4),
    "coordinate": (minimize.coordinate_descent, 1e-4),
    "hooke-jeeves": (minimize.hooke_jeeves, 1e-5),
    "nelder-mead": (minimize.nelder_mead, 1e-6),
    "random": (lambda f, x: minimize.random_search(f, x, key=jax.random.key(0), max_steps=50_000), 1e-4),
}


@pytest.mark.parametrize("name", LOCAL)
@pytest.mark.main
def test_rosenbrock_and_himmelblau_in_any_unit(name):
    method, tolerance = LOCAL[name]

    def solve(x0, valley, unit, height):
        return method(
            lambda x: height * jnp.where(valley, rosenbrock(x / unit), himmelblau(x / unit)), x0 * unit
        )

    starts = jnp.array([[-1.2, 1]] * 3 + [[3.5, 2.5], [-3, 3.5], [-4, -3.5], [4, -2], [np.nan, 0]])
    unit = jnp.array([1, 1e-5, 1e5, 1, 1, 1, 1, 1])
    runs = jax.jit(jax.vmap(solve))(starts, jnp.arange(8) < 3, unit, unit**-2)
    assert runs.status.tolist() == [Status.OK] * 7 + [Status.NOT_FINITE]
    np.testing.assert_allclose(runs.x[:3] / unit[:3, None], 1, atol=tolerance)
    np.testing.assert_allclose(runs.x[3:7], HIMMELBLAU_MINIMA, atol=1e-5)


def test_newton_converges_quadratically_and_kantorovich_linearly():
    def errors(variant):
        run = minimize.newton(lambda x: (jnp.exp(x) - 2 * x).sum(), [1.0], variant=variant, history=True)
        assert run.status == Status.OK
        return np.abs(run.history.x[:, 0] - np.log(2))

    plain, fixed = errors("plain"), errors("kantorovich")
    np.testing.assert_allclose(plain[2:4] / plain[1:3] ** 2, 0.5, rtol=0.02)
    np.testing.assert_allclose(fixed[6:9] / fixed[5:8], 1 - 2 / np.e, rtol=0.01)


def test_plain_newton_reports_a_maximum():
    with pytest.warns(JaxinvWarning, match="a maximum"):
        assert minimize.newton(himmelblau, [-0.3, -0.9], variant="plain").status == Status.SINGULAR


def test_line_methods():
    def f(x):
        return jnp.exp(x) - 5 * x

    found = minimize.bracket(f, 30.0)
    assert found.lower < np.log(5) < found.upper and f(found.x) <= min(f(found.lower), f(found.upper))
    golden = minimize.golden_section(f, found.lower, found.upper)
    parabolic = minimize.quadratic_interpolation(f, found.lower, found.upper)
    np.testing.assert_allclose([golden.x, parabolic.x], np.log(5), rtol=1e-7)
    assert parabolic.steps < 0.6 * golden.steps
    assert minimize.golden_section(f, -1, 1).x == 1
    assert minimize.bracket(lambda x: -x, 0.0).status == Status.NOT_CONVERGED


def test_genetic_finds_the_global_minimum_of_rastrigin():
    def search(key):
        return minimize.genetic(
            lambda x: (x**2 - 10 * jnp.cos(2 * np.pi * x)).sum(), -4 * jnp.ones(3), 6.0, key=key
        )

    runs = jax.jit(jax.vmap(search))(jax.random.split(jax.random.key(1), 10))
    assert (runs.status == Status.OK).all() and (np.abs(runs.x).max(axis=1) < 1e-5).sum() >= 9


def test_optax_with_a_pytree_and_a_warm_up():
    optimizer = optax.sgd(optax.linear_schedule(0.0, 0.2, 10))
    run = minimize.with_optax(
        lambda p: (p["a"] - 1) ** 2 + ((p["b"] - 2) ** 2).sum(), {"a": 0, "b": np.zeros(2)}, optimizer
    )
    assert run.status == Status.OK
    np.testing.assert_allclose([run.x["a"], *run.x["b"]], [1, 2, 2], rtol=1e-6)


def test_history_ends_in_nan_and_a_step_limit_is_reported():
    run = minimize.levenberg_marquardt(rosenbrock_residuals, [-1.2, 1], history=True, max_steps=60)
    values = run.history.value
    assert values[0] == pytest.approx(12.1) and (np.diff(values[: run.steps + 1]) <= 0).all()
    assert np.isnan(values[run.steps + 1 :]).all() and (run.history.x[run.steps] == run.x).all()
    assert (
        minimize.levenberg_marquardt(rosenbrock_residuals, [-1.2, 1], max_steps=3).status
        == Status.NOT_CONVERGED
    )


def test_lbfgs_stays_in_the_domain_and_admits_when_there_is_no_minimum():
    def solve(weights):
        return minimize.lbfgs(lambda x: (weights[0] * x - weights[1] * jnp.log(x)).sum(), jnp.array([0.5]))

    runs = jax.jit(jax.vmap(solve))(jnp.array([[100.0, 1], [-1, 0], [1, 0]]))
    assert runs.status[0] == Status.OK and runs.x[0, 0] == pytest.approx(0.01)
    assert (runs.status[1:] != Status.OK).all()


def test_multistart_returns_the_lowest_minimum_or_all():
    def residuals(x):
        return jnp.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7, 0.01 * (x[0] + 3), 0.01 * (x[1] + 3)])

    starts = np.array([[4, 4], [-4, 4], [-4, -4], [4, -4], [np.nan, 0]])
    search = partial(minimize.multistart, minimize.levenberg_marquardt, residuals)
    runs, best = jax.jit(lambda starts: (search(starts, keep_all=True), search(starts)))(starts)
    np.testing.assert_allclose(runs.x[:4], HIMMELBLAU_MINIMA, atol=1e-3)
    np.testing.assert_allclose(best.x, runs.x[2])


def test_a_nan_member_leaves_the_gradient_of_a_shared_parameter_intact():
    def total(shared):
        def solve(a):
            return minimize.levenberg_marquardt(lambda x: rosenbrock_residuals(x, a * shared), jnp.zeros(2))

        runs = jax.jit(jax.vmap(solve))(jnp.array([1, np.nan, 2]))
        return jnp.where(runs.status == Status.OK, runs.x[:, 1], 0).sum()  # 5 shared²

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(total)))(1.5)
    assert (slope, curvature) == (pytest.approx(15), pytest.approx(10))


def test_bad_arguments():
    with pytest.raises(InputError, match="one number"):
        minimize.lbfgs(lambda x: x, np.ones(2))
    with pytest.raises(InputError, match="3 entries"):
        minimize.levenberg_marquardt(rosenbrock_residuals, np.ones(2), lower=np.ones(3))


def test_a_bound_beside_the_start_does_not_shrink_the_cloud():
    run = minimize.random_search(
        lambda x: ((x - 2) ** 2).sum(), [0.0, 1.0], lower=1e-9, key=jax.random.key(0)
    )
    assert run.status == Status.OK and run.x == pytest.approx([2, 2], abs=1e-3)


def test_newton_does_not_advise_the_variant_in_use():
    with pytest.warns(JaxinvWarning, match=r"Try another x0\.$"):
        minimize.newton(lambda x: x[0] ** 2 - x[1] ** 2, [1.0, 0.0])
