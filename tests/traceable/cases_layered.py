import functools

import jax.numpy as jnp
import numpy as np

from jaxinv import layered
from tests.traceable.case import Case

WAVELET = np.exp(-(((np.arange(24) - 12) / 3) ** 2))


def records(x):
    return layered.forward(
        x[:3], x[3:5], x[5:7], x[7], x[8] * WAVELET, 0.1, jnp.array([0.0, 1.5]), samples=64
    )


CLEAN = layered.forward([1.0, 1.4], [1.5], [1.5], 0.3, WAVELET, 0.1, [0.0, 1.5], samples=96)
NOISY = CLEAN + 0.003 * np.random.default_rng(0).standard_normal(CLEAN.shape)


@functools.cache
def inversion():
    return layered.invert(NOISY, 0.1, [0.0, 1.5], noise=0.003)


def refit(x):
    found = layered.refit(inversion(), x)
    return jnp.hstack(
        [found.velocity, found.thickness, found.ratio, found.source_depth, found.wavelet]
    ), found.status


CASES = {
    "forward": (records, [1.0, 1.4, 1.2, 0.9, 1.1, 1.5, 0.8, 0.3, 2.0]),
    "refit": Case(refit, NOISY, 1e-3),
}
