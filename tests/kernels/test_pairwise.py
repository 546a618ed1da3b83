import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxinv_kernels import pairwise
from jaxinv_kernels.arrays import in_blocks
from jaxinv_kernels.pairwise import pairwise_sum


def term(target, source):
    return source[1] / jnp.sqrt((target - source[0]) ** 2 + 1)


@pytest.mark.parametrize("form", ["scan", "tile", None])
@settings(max_examples=4)
@given(targets=st.sampled_from([1, 40, 1001]), sources=st.sampled_from([1, 7, 8, 21, 1030, 2060]))
def test_both_forms_give_the_sum_and_its_gradient(form, targets, sources):
    rng = np.random.default_rng(sources)
    x, y, weights = rng.normal(size=targets), *rng.normal(size=(2, sources))
    inverse = 1 / np.sqrt((x[:, None] - y) ** 2 + 1)

    @jax.jit
    def both(x):
        sums, back = jax.vjp(lambda x: pairwise_sum(term, x, (y, weights), form=form), x)
        return sums, back(jnp.ones(targets))[0]

    with jax.enable_x64(True):
        sums, gradient = both(x)
    np.testing.assert_allclose(sums, inverse @ weights, atol=1e-11)
    np.testing.assert_allclose(gradient, -((x[:, None] - y) * inverse**3) @ weights, atol=1e-11)


def test_a_long_sum_is_not_merged_into_one_thread_under_a_callers_jit():
    x = np.ones(4800, np.float32)
    compiled = jax.jit(lambda x: pairwise_sum(term, x, (x, x))).lower(x).compile()
    assert "xla_cpu_small_call" not in compiled.as_text()


def test_keeping_the_threads_changes_no_sum_or_gradient(x64, monkeypatch):
    monkeypatch.setattr(pairwise, "_MERGES_LOOPS", True)
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=2500), rng.normal(size=37), rng.normal(size=(2, 37))
    inverse = 1 / np.sqrt((x[:, None] - y) ** 2 + 1)

    def sums(weights):
        return pairwise_sum(term, x, (y, weights))

    assert "sort" in str(jax.make_jaxpr(sums)(weights[0]))
    np.testing.assert_allclose(jax.vmap(sums)(weights), weights @ inverse.T, atol=1e-12)
    np.testing.assert_allclose(jax.grad(lambda w: sums(w).sum())(weights[0]), inverse.sum(axis=0), rtol=1e-12)


def test_the_dtype_follows_the_input(x64):
    x = np.ones(3, np.float32)
    assert pairwise_sum(term, x, (x, x)).dtype == np.float32


def test_blocks_keep_the_rows_in_order():
    rows = jnp.arange(22.0).reshape(11, 2)
    np.testing.assert_array_equal(in_blocks(lambda block: 2 * block, rows, 4), 2 * rows)
