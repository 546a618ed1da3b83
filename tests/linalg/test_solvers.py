"""The shared solvers, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv import Status
from jaxinv.linalg.cholesky import cho_solve, cholesky, repeated_solver
from jaxinv.linalg.implicit import symmetric_inverse
from jaxinv.linalg.krylov import gmres, shifted_solves


def system(size, seed=0):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) / size**0.5
    return root, root @ root.T + 0.1 * np.eye(size), rng.normal(size=size)


def test_cholesky_solves_or_reports_a_singular_matrix(x64):
    _, A, b = system(30)
    upper, status = cholesky(jnp.asarray(A), 0.5)
    np.testing.assert_allclose(cho_solve(upper, b), np.linalg.solve(A + 0.5 * np.eye(30), b), rtol=1e-10)
    assert status == Status.OK and cholesky(jnp.outer(b, b), 0.0)[1] == Status.SINGULAR


@pytest.mark.parametrize("gain", [0.0, 0.9], ids=["exact after one step", "restarted"])
def test_gmres(gain, x64):
    root, _, b = system(150)
    A = np.eye(150) + gain * root
    x, residual = jax.jit(lambda A, b: gmres(lambda v: A @ v, b, 1e-11, cycles=20))(A, b)
    assert residual <= 1e-11
    np.testing.assert_allclose(x, np.linalg.solve(A, b), atol=1e-8)


def test_lanczos_serves_every_shift(x64):
    _, A, b = system(40)
    shifts = np.array([0.0, 0.3, 50])
    rows, residuals = jax.jit(lambda A, b: shifted_solves(lambda v: A @ v, b, shifts, 40))(A, b)
    np.testing.assert_allclose(rows, [np.linalg.solve(A + s * np.eye(40), b) for s in shifts], atol=1e-9)
    assert residuals.max() < 1e-9


@pytest.mark.parametrize("size", [20, 600], ids=["factored", "by CG"])
def test_the_inverse_behind_implicit_derivatives(size, x64):
    _, A, b = system(size)
    x = jax.jit(lambda A, b: symmetric_inverse(lambda v: A @ v, b))(A, b)
    np.testing.assert_allclose(x, np.linalg.solve(A, b), atol=1e-8)


@pytest.mark.parametrize("size", [30, 1001])
def test_a_repeated_solver_is_as_good_as_substitution(size):
    random = np.random.default_rng(size)
    places, b = random.uniform(size=size), random.normal(size=size)
    A = 1 / (1 + 100 * (places[:, None] - places) ** 2) + 1e-6 * np.eye(size)
    with jax.enable_x64(True):
        x = np.asarray(jax.jit(lambda A, b: repeated_solver(cholesky(A, 0.0)[0])(b))(A, b))
    exact = np.linalg.solve(A, b)
    assert np.abs(x - exact).max() < 1e-6 * np.abs(exact).max()
