import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxinv import Status, minimize
from jaxinv.linalg.cg import cg_init, cg_step

pytestmark = pytest.mark.usefixtures("x64")


def least_squares(seed, n=8):
    rng = np.random.default_rng(seed)
    B, y = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)
    return B, y, B.T @ B, B.T @ y


def test_cg_ends_in_n_steps_and_in_one_with_the_exact_preconditioner():
    _, _, A, b = least_squares(0)
    run = minimize.linear_cg(lambda v: A @ v, b, rtol=1e-10)
    assert (run.steps, run.status) == (8, Status.OK)
    np.testing.assert_allclose(run.x, np.linalg.solve(A, b), atol=1e-10)
    assert minimize.linear_cg(A, b, preconditioner=np.linalg.inv(A)).steps == 1
    state = cg_init(lambda v: A @ v, jnp.asarray(b))
    for _ in range(8):
        state = cg_step(lambda v: A @ v, state)
    np.testing.assert_allclose(state.x, run.x, atol=1e-10)


def test_cg_reports_an_indefinite_matrix_and_solves_a_zero_right_hand_side():
    runs = jax.vmap(lambda b: minimize.linear_cg(np.diag([1.0, -2]), b))(jnp.array([[1.0, 1], [0, 0]]))
    assert runs.status.tolist() == [Status.SINGULAR, Status.OK] and (runs.x[1] == 0).all()


@jax.jit
def in_box(B, y, lower, upper):
    return (
        minimize.projected_cg(B.T @ B, B.T @ y, lower=lower, upper=upper),
        minimize.conditional_gradient(
            lambda x: ((B @ x - y) ** 2).sum(), jnp.zeros(8), lower=lower, upper=upper
        ),
        minimize.levenberg_marquardt(lambda x: B @ x - y, jnp.zeros(8), lower=lower, upper=upper),
    )


@given(st.integers(0, 10**6), st.floats(-0.5, 0.2), st.floats(0.01, 1))
def test_bounds_against_scipy(seed, lower, width):
    B, y, _, _ = least_squares(seed)
    expected = optimize.lsq_linear(B, y, (lower, lower + width), method="bvls", tol=1e-14).x
    for run in in_box(B, y, lower, lower + width):
        assert run.status == Status.OK
        np.testing.assert_allclose(run.x, expected, atol=1e-7)


def test_equalities_against_the_kkt_system():
    B, y, A, b = least_squares(1)
    C, d = B[:3], y[:3]
    expected = np.linalg.solve(np.block([[A, C.T], [C, np.zeros((3, 3))]]), np.r_[b, d])[:8]
    repeated = np.vstack([C, 2 * C[0]])
    runs = jax.vmap(lambda last: minimize.projected_cg(A, b, equalities=(repeated, jnp.append(d, last))))(
        jnp.array([2 * d[0], 2 * d[0] + 1])
    )
    assert runs.status.tolist() == [Status.OK, Status.INFEASIBLE] and runs.steps[0] <= 6
    np.testing.assert_allclose(runs.x[0], expected, atol=1e-10)


def test_conditional_gradient_on_decreasing_functions():
    target = np.random.default_rng(2).normal(np.linspace(1.2, -0.2, 12), 0.2)
    run = minimize.conditional_gradient(lambda x: ((x - target) ** 2).sum(), vertices=np.tri(13, 12, -1))
    assert run.status == Status.OK
    np.testing.assert_allclose(
        run.x, optimize.isotonic_regression(target, increasing=False).x.clip(0, 1), atol=1e-9
    )
