import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxinv_kernels.arrays import bucket, in_blocks, in_cache_blocks, pad


@given(st.integers(1, 10**7))
def test_buckets_waste_at_most_a_quarter(size):
    assert size <= bucket(size) <= max(16, 1.25 * size) and bucket(bucket(size)) == bucket(size)


@given(st.integers(1, 40), st.integers(1, 9))
def test_padding_keeps_the_rows_and_repeats_the_last(count, multiple):
    rows = np.arange(2.0 * count).reshape(count, 2)
    longer = pad({"rows": rows}, multiple=multiple)["rows"]
    assert isinstance(longer, np.ndarray) and len(longer) % multiple == 0 and len(longer) - count < multiple
    assert (longer[:count] == rows).all() and (longer[count:] == rows[-1]).all()
    assert (pad(rows, 5, fill=-1, axis=1) == np.c_[rows, -np.ones((count, 3))]).all()


def test_blocks_give_the_result_of_the_whole():
    rows = jnp.arange(2051.0)
    for blocks in (in_blocks, in_cache_blocks):
        for most in (7, 1000, 5000):
            assert (blocks(lambda part: 2 * part, rows, most) == 2 * rows).all()
