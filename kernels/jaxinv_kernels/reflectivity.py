"""The response of a stack of layers with all multiples, and the damped FFT that takes it to time."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# XLA's own complex root, quotient and exponential guard against infinities that cannot occur to the right of
# the imaginary axis. These forms compile and run several times faster.


@jax.custom_jvp
def _inverse(z: Array) -> Array:
    scale = 1 / (z.real**2 + z.imag**2)
    return jax.lax.complex(z.real * scale, -z.imag * scale)


@jax.custom_jvp
def _root(z: Array) -> Array:
    """The principal root, for Im z ≥ 0."""
    size = jnp.maximum(jnp.abs(z.real), jnp.abs(z.imag))
    modulus = size * jnp.sqrt((z.real / size) ** 2 + (z.imag / size) ** 2)
    large = jnp.sqrt((modulus + jnp.abs(z.real)) / 2)
    small = z.imag / (2 * large)
    return jax.lax.complex(jnp.where(z.real > 0, large, small), jnp.where(z.real > 0, small, large))


@jax.custom_jvp
def exp(z: Array) -> Array:
    """The exponential of a finite complex array."""
    size = jnp.exp(z.real)
    return jax.lax.complex(size * jnp.cos(z.imag), size * jnp.sin(z.imag))


_inverse.defjvps(lambda tangent, value, z: -tangent * (value * value))
_root.defjvps(lambda tangent, value, z: tangent * (0.5 * _inverse(value)))
exp.defjvps(lambda tangent, value, z: tangent * value)


def vertical(s: ArrayLike, cutoff: ArrayLike) -> Array:
    """γ = sqrt(s² + cutoff²), the root with a positive real part. The cutoff is λc."""
    return _root(jnp.multiply(s, s) + jnp.multiply(cutoff, cutoff))


def interface(above: Array, below: Array, contrast: ArrayLike) -> Array:
    """The reflection coefficient between layers whose γ are `above` and `below`."""
    return (contrast * above - below) * _inverse(contrast * above + below)


def stack(gamma: Array, delay: Array, contrast: Array) -> Array:
    """The reflection of the whole stack, seen from just above the first interface.

    The first axis counts layers: n + 1 of `gamma`, and n of the one-way `delay` and of the `contrast` d.
    The other axes broadcast.
    """
    local = interface(gamma[:-1], gamma[1:], contrast)
    if local.shape[0] == 0:
        return jnp.zeros_like(gamma[0])

    def rise(below: Array, layer: tuple[Array, Array]) -> tuple[Array, None]:
        r, passage = layer
        echo = below * passage
        return (r + echo) * _inverse(1 + r * echo), None

    passage = exp(-2 * gamma[1:-1] * delay[1:])
    return jax.lax.scan(rise, local[-1], (local[:-1], passage), reverse=True)[0]


def surface(s: ArrayLike, gamma: Array, reflection: Array, source: ArrayLike, below: ArrayLike) -> Array:
    """The surface response to g = δ, advanced by the direct arrival time `source`.

    `gamma` belongs to the top layer, and `below` is the one-way time from the source to its base.
    """
    down = reflection * exp(-2 * gamma * below)
    direct = exp((s - gamma) * source)
    return -direct * (1 + down) * _inverse(gamma * (1 - down * exp(-2 * gamma * source)))


def laplace_line(size: int, wrap: float) -> np.ndarray:
    """The points s, for a unit step, of a real FFT of `size` whose wrap-around is damped to `wrap`."""
    return -math.log(wrap) / size + 2j * np.pi * np.fft.rfftfreq(size)


def to_laplace(series: Array, size: int, wrap: float) -> Array:
    """Σ x_n exp(-s n) on `laplace_line`, along the last axis."""
    decay = wrap ** (np.arange(series.shape[-1]) / size)
    return jnp.fft.rfft(series * decay.astype(series.dtype), size)


def to_time(spectrum: Array, samples: int, wrap: float, *, lead: int = 0) -> Array:
    """Invert `to_laplace`: the samples from -`lead` up to `samples`."""
    size = 2 * (spectrum.shape[-1] - 1)
    series = jnp.fft.irfft(spectrum, size)
    kept = jnp.concatenate([series[..., size - lead :], series[..., :samples]], axis=-1)
    return kept * (wrap ** (-np.arange(-lead, samples) / size)).astype(kept.dtype)


def lowpass(size: int, wrap: float, corner: float, width: float) -> np.ndarray:
    """A zero-phase low-pass filter on `laplace_line`; `corner` and `width` are fractions of Nyquist.

    It is a sinc under a Gaussian, so its edge is erfc((f - corner) / width) / 2. Its transform is entire:
    unlike a cut in the spectrum, it leaves no tails for the undamping to amplify.
    """
    lag = np.fft.fftfreq(size, 1 / size)
    kernel = corner * np.sinc(corner * lag) * np.exp(-((np.pi * width * lag / 2) ** 2))
    return np.fft.rfft(kernel * wrap ** (lag / size))
