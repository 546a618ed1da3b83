"""The spectra of a deconvolution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.pytrees import stop_gradient
from jaxinv.linalg.vectors import magnitude
from jaxinv.regularize.solvers._spectrum import Modes


class Plan(NamedTuple):
    """What is fixed when the solve is compiled."""

    batch: tuple[int, ...]
    grid: tuple[int, ...]
    padded: tuple[int, ...]
    rule: str
    order: int


class Filter(NamedTuple):
    """The spectra of kernel and penalty, scaled so that α is relative and x is multiplied by `amplitude`."""

    response: Array
    gain: Array
    stiffness: Any
    repeats: Array  # of each entry of a half spectrum
    amplitude: Array
    scale: Array  # the true α over the relative one

    @classmethod
    def of(cls, kernel: Array, spacing: Array, plan: Plan) -> "Filter":
        places = [(np.arange(taps) - taps // 2) % size for taps, size in zip(kernel.shape, plan.padded)]
        response = jnp.fft.rfftn(jnp.zeros(plan.padded, kernel.dtype).at[np.ix_(*places)].add(kernel))
        unit = magnitude(kernel)
        amplitude = unit * stop_gradient(jnp.sqrt(_square(response / unit).max()))
        amplitude = jnp.where(amplitude > 0, amplitude, 1)
        cycles = [*map(np.fft.fftfreq, plan.padded[:-1]), np.fft.rfftfreq(plan.padded[-1])]
        symbols = (jnp.asarray(4 * np.sin(np.pi * f) ** 2, kernel.dtype) for f in np.ix_(*cycles))
        omega2 = sum(symbol / step**2 for symbol, step in zip(symbols, spacing))  # of the discrete Laplacian
        stiffness = sum((omega2**power for power in range(1, plan.order + 1)), 1.0)
        repeats = jnp.asarray(np.where((cycles[-1] == 0) | (cycles[-1] == 0.5), 1, 2), kernel.dtype)
        response = response / amplitude
        return cls(response, _square(response), stiffness, repeats, amplitude, amplitude**2 / spacing.prod())

    def residual_filter(self, alpha: Array) -> Array:
        """The filter from the data to the residual."""
        return alpha * self.stiffness / (self.gain + alpha * self.stiffness)

    def solution(self, alpha: Array, padded: Array) -> Array:
        """x times `amplitude`, on the padded grid."""
        spectrum = jnp.fft.rfftn(padded) * self.response.conj() / (self.gain + alpha * self.stiffness)
        return jnp.fft.irfftn(spectrum, padded.shape)

    def modes(self, padded: Array) -> Modes:
        power = _square(jnp.fft.rfftn(padded)) * self.repeats / padded.size
        return Modes(self.gain, self.stiffness, power, repeats=self.repeats)


def _square(z: Array) -> Array:
    return z.real**2 + z.imag**2
