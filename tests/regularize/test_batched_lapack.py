"""Two batched LAPACK calls at once can deadlock a CPU, so a batch of large problems must make none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv import minimize, regularize
from jaxinv.linalg import lapack

N = 40
DATA = np.cos(np.arange(N))


def residuals(A):
    return lambda x: jnp.append(A @ jnp.sinh(x) - DATA, x)


CALLS = {
    "tikhonov": lambda A: regularize.tikhonov(A, DATA, sigma=0.1, order=1).x,
    "bounds": lambda A: regularize.tikhonov(A, DATA, alpha=0.1, lower=0).x,
    "shape": lambda A: regularize.tikhonov(A, DATA, alpha=0.1, constraint="decreasing", lower=0).x,
    "lavrentiev": lambda A: regularize.lavrentiev(A, DATA, alpha=0.1).x,
    "compacts": lambda A: regularize.extending_compacts(A, A, DATA, noise=1, operator_error=0.01).error,
    "levenberg_marquardt": lambda A: minimize.levenberg_marquardt(residuals(A), jnp.zeros(N)).x,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_batch_of_large_matrices_is_factored_one_by_one(name):
    batched = jax.jit(jax.vmap(jax.value_and_grad(lambda A: CALLS[name](A).sum())))
    calls = [line for line in batched.lower(jnp.ones((3, N, N))).as_text().splitlines() if "@lapack" in line]
    assert calls and not [call for call in calls if f"tensor<3x{N}x" in call]


@pytest.mark.parametrize(
    ("ours", "native"),
    [
        (lambda A, b: lapack.qr(A)[0] @ b, lambda A, b: jnp.linalg.qr(A)[0] @ b),
        (lambda A, b: lapack.qr_triangle(A) @ b, lambda A, b: jnp.linalg.qr(A)[1] @ b),
        (lambda A, b: lapack.spectral_norm(A) * b, lambda A, b: jnp.linalg.norm(A, 2) * b),
        (
            lambda A, b: lapack.cho_solve(lapack.cho_factor(A @ A.T), b),
            lambda A, b: jnp.linalg.solve(A @ A.T, b),
        ),
        (lapack.solve, jnp.linalg.solve),
    ],
)
def test_nested_batches_and_their_gradients_equal_those_of_jax(ours, native, x64):
    rng = np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(2, N, N)) + 9 * np.eye(N), jnp.asarray(rng.normal(size=(3, N)))

    def run(function):
        def batch(matrices):
            return jax.vmap(jax.vmap(function, (None, 0)), (0, None))(matrices, vectors)

        return jax.jit(lambda A: (batch(A), jax.grad(lambda A: (batch(A) @ DATA).sum())(A)))(matrices)

    for found, expected in zip(run(ours), run(native)):
        np.testing.assert_allclose(found, expected, atol=1e-9)
