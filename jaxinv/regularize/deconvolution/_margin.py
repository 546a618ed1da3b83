"""The unmeasured margin around an array that is deconvolved by FFT.

The periodic problem on a padded array has the value ``d·Q d``, where Q is the filter that gives its residual.
We take the padding of d as unknown and minimize over it by CG. The padding
then has no residual, so the periodic solution fits the measured data alone and assumes nothing beyond them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads scipy.fft on first use
from jax import Array

from jaxinv.core.iteration import State, first_status, iterate_with_memory
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.linalg.cg import CGState, cg_init, cg_step
from jaxinv.linalg.vectors import inner

_WIDEST = 1024  # margin up to which factoring its strips costs less than the CG steps that it saves
_MAX_STEPS = 3000


def filtered(response: Array, x: Array) -> Array:
    return jnp.fft.irfftn(response * jnp.fft.rfftn(x), x.shape)


def outside(measured: tuple[int, ...], padded: tuple[int, ...]) -> Array:
    """True in the margin, which follows the data along every axis."""
    mask = jnp.zeros(padded, bool)
    for axis, n in enumerate(measured):
        mask |= jax.lax.broadcasted_iota(jnp.int32, padded, axis) >= n
    return mask


def bridged(data: Array, padded: tuple[int, ...]) -> Array:
    """A first margin: a smooth passage from each edge to the opposite one."""
    for axis, size in enumerate(padded):
        data = jnp.moveaxis(data, axis, -1)
        share = np.sin(np.linspace(0, np.pi / 2, size - data.shape[-1] + 2)[1:-1]).astype(data.dtype) ** 2
        bridge = data[..., -1:] * (1 - share) + data[..., :1] * share
        data = jnp.moveaxis(jnp.concatenate([data, bridge], axis=-1), -1, axis)
    return data


@pytree
class Strips:
    """An approximate inverse of Q on the margin: the sum of its exact inverses on the strip along each axis.

    Across a strip Q is a small Toeplitz matrix, one for each wavenumber along it. Its inverse is a difference
    of products of triangular Toeplitz matrices (Gohberg and Semencul, 1972), which short FFTs apply.
    """

    factors: tuple[Array | None, ...] | None  # the spectra of the two triangles, for each axis
    least: Array  # the smallest value of Q
    measured: tuple[int, ...] = static()

    @classmethod
    def of(cls, Q: Array, measured: tuple[int, ...], padded: tuple[int, ...]) -> "Strips":
        widths = [size - n for n, size in zip(measured, padded)]
        if max(widths) > _WIDEST:
            return cls(None, Q.min(), measured)
        impulse = jnp.fft.irfftn(Q, padded)

        def factor(axis: int, width: int) -> Array:
            lags = _along(jax.lax.slice_in_dim(impulse, 0, width, axis=axis), axis)
            triangles = _levinson(lags.at[..., 0].add(epsilon(Q) ** 0.65 * Q.max()))
            return jnp.fft.fft(triangles, scipy.fft.next_fast_len(2 * width))

        return cls(tuple(factor(axis, w) if w else None for axis, w in enumerate(widths)), Q.min(), measured)

    def __call__(self, residual: Array) -> Array:
        if self.factors is None:
            return jnp.where(outside(self.measured, residual.shape), residual / self.least, 0)
        total = jnp.zeros_like(residual)
        for axis, triangles in enumerate(self.factors):
            if triangles is None:
                continue
            strip = jax.lax.slice_in_dim(residual, self.measured[axis], None, axis=axis)
            width, size = strip.shape[axis], triangles.shape[-1]
            halves = jnp.fft.ifft(triangles.conj() * jnp.fft.fft(_along(strip, axis), size))[..., :width]
            plus, minus = triangles * jnp.fft.fft(halves, size)
            solved = jnp.fft.ifft(plus - minus)[..., :width]
            if strip.ndim > 1:
                solved = jnp.fft.irfftn(solved, np.delete(strip.shape, axis).tolist(), range(strip.ndim - 1))
            before = [(self.measured[axis] * (other == axis), 0) for other in range(strip.ndim)]
            total += jnp.pad(jnp.moveaxis(solved.real, -1, axis), before)
        return total


def _levinson(lags: Array) -> Array:
    """The first columns of A and B with ``T⁻¹ = A Aᴴ - B Bᴴ``, for the Hermitian Toeplitz T of `lags`."""

    def delayed(v: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(v[..., :1]), v[..., :-1]], axis=-1)

    def grow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        forward, backward, variance = state[0], delayed(state[1]), state[2]
        reflection = -(lags * backward.conj()).sum(axis=-1, keepdims=True) / variance
        variance = variance * (1 - jnp.abs(reflection) ** 2)
        return forward + reflection * backward, backward + reflection.conj() * forward, variance

    unit = jnp.zeros_like(lags).at[..., 0].set(1)
    forward, backward, variance = jax.lax.fori_loop(1, lags.shape[-1], grow, (unit, unit, lags[..., :1].real))
    return jnp.stack([forward, delayed(backward)]) / jnp.sqrt(variance)


def _along(strip: Array, axis: int) -> Array:
    """The spectrum along a strip, with the axis across it last."""
    strip = jnp.moveaxis(strip, axis, -1)
    return strip if strip.ndim == 1 else jnp.fft.rfftn(strip, axes=range(strip.ndim - 1))


def _margin_cg(Q: Array, strips: Strips, first: CGState, limit: Any) -> tuple[CGState, Array]:
    """CG in the margin, until the estimated excess of the quadratic form is at most ``limit(state)``."""

    def wrap(cg: CGState) -> State:
        return State(cg.energy, cg.energy, cg, first_status((cg.energy <= limit(cg), Status.OK)))

    def step(state: State) -> State:
        return wrap(cg_step(lambda v: filtered(Q, v), state.memory, strips))

    run, last = iterate_with_memory(step, wrap(first), _MAX_STEPS)
    return last, run.status


def complete(Q: Array, strips: Strips, padded: Array, rtol: Any) -> tuple[Array, Array, Array]:
    """`padded` with its best margin, the residual of the fit, and a status."""
    first = cg_init(lambda v: filtered(Q, v), jnp.zeros_like(padded), padded, strips)
    last, status = _margin_cg(Q, strips, first, lambda cg: rtol**2 * jnp.abs(inner(cg.x, cg.residual)))
    return last.x, last.residual, status


def solve_margin(Q: Array, strips: Strips, rhs: Array, rtol: Any) -> Array:
    """Solve with Q restricted to the margin."""
    first = cg_init(lambda v: v, rhs, None, strips)
    return _margin_cg(Q, strips, first, lambda _: rtol**2 * first.energy)[0].x
