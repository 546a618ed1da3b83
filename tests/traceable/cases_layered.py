import jax.numpy as jnp
import numpy as np

from jaxinv import layered

WAVELET = np.exp(-(((np.arange(24) - 12) / 3) ** 2))


def records(x):
    return layered.forward(
        x[:3], x[3:5], x[5:7], x[7], x[8] * WAVELET, 0.1, jnp.array([0.0, 1.5]), samples=64
    )


CASES = {"forward": (records, [1.0, 1.4, 1.2, 0.9, 1.1, 1.5, 0.8, 0.3, 2.0])}
