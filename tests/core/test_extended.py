"""Extended precision from float32 operations, against float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinv.core.extended import extended, plainly, remainder

OPERATIONS = {
    "product": lambda a, b: a * b,
    "quotient": lambda a, b: a / b,
    "constants": lambda a, b: (a + 3.0) * 5.0 + (b + 7.0),
    "root": lambda a, b: jax.lax.rsqrt(a * a + b**2),
    "power": lambda a, b: a**3 * b**-2,
    "sum": lambda a, b: (a * b).sum(axis=0),
    "matrix": lambda a, b: a.T @ b,
    "scatter": lambda a, b: jnp.zeros((3, a.shape[1]), a.dtype).at[np.arange(len(a)) % 3].add(a * b),
    "loop": lambda a, b: jax.lax.scan(
        lambda total, row: (total + row[0] * row[1], None), a[0], (a[:9], b[:9])
    )[0],
    "branch": lambda a, b: jax.lax.cond(a[0, 0] > 0, jnp.multiply, jnp.add, a, b),
}


@extended
def in_two_parts(a, b, *, name):
    result = OPERATIONS[name](a, b)
    return result, remainder(result)


@pytest.mark.parametrize("name", OPERATIONS)
@given(st.integers(0, 2**31), st.integers(-6, 6))
def test_each_operation_keeps_over_32_bits(name, seed, exponent):
    a, b = (10.0**exponent * np.random.default_rng(seed).uniform(0.5, 2, (2, 700, 8))).astype(np.float32)
    high, low = (np.asarray(part, float) for part in in_two_parts(a, b, name=name))
    with jax.enable_x64(True):
        exact = np.asarray(OPERATIONS[name](jnp.asarray(a, float), jnp.asarray(b, float)))
    np.testing.assert_allclose(high + low, exact, rtol=2.0**-32)


def cancelling(x, y):
    """x² y, from terms that are a million times larger."""
    return ((1000 + x) ** 2 * y - 2000 * x * y - 1e6 * y).sum()


def test_derivatives_of_any_order_and_batches_keep_the_precision():
    x, y = np.random.default_rng(0).uniform(1, 2, (2, 5, 4)).astype(np.float32)
    function = extended(cancelling)
    assert not np.allclose(jax.grad(cancelling, 1)(x, y), x**2, rtol=1e-3)
    np.testing.assert_allclose(jax.vmap(jax.grad(function, 1))(x, y), x**2, rtol=1e-4)
    np.testing.assert_allclose(jax.jacfwd(function)(x, y), 2 * x * y, rtol=1e-4)
    mixed = jax.jacfwd(jax.grad(function, 1))(x[0], y[0])
    np.testing.assert_allclose(mixed, np.diag(2 * x[0]), rtol=1e-4)
    assert "f64" not in jax.jit(jax.grad(function)).lower(x, y).as_text()


def test_plain_parts_are_rounded_and_unknown_operations_are_refused():
    third = extended(lambda x: (remainder(x / 3), remainder(plainly(lambda x: x / 3)(x))))(
        np.ones(1, np.float32)
    )
    assert third[0] == pytest.approx(1 / 3 - float(np.float32(1 / 3)), rel=1e-2) and third[1] == 0
    with pytest.raises(NotImplementedError, match="tanh"):
        extended(jnp.tanh)(np.ones(1, np.float32))
