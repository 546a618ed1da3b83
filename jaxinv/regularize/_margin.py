"""The unmeasured margin around an array that is deconvolved by FFT.

The periodic problem on a padded array has the value ``d·Q d``, where Q is the filter that gives its residual.
The margin of d that minimizes this has no residual of its own. The periodic solution then fits the measured
data alone, and assumes nothing about what lies beyond them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxinv._layers import pytree, static
from jaxinv._status import Status
from jaxinv.minimize._linear_cg import CGState, cg_init, cg_step
from jaxinv.minimize._loop import State, epsilon, inner, iterate_with_memory, verdict

_MOST_ENTRIES = 2e7  # of the factors of one strip; beyond it, CG runs unaided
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

    Across a strip Q is a small Toeplitz matrix, one for each wavenumber along it.
    """

    factors: tuple[Array | None, ...] | None
    least: Array  # the smallest value of Q
    measured: tuple[int, ...] = static()

    @classmethod
    def of(cls, Q: Array, measured: tuple[int, ...], padded: tuple[int, ...]) -> "Strips":
        widths = [size - n for n, size in zip(measured, padded)]
        if any(
            math.prod(padded) / size * width**2 > 2 * _MOST_ENTRIES for size, width in zip(padded, widths)
        ):
            return cls(None, Q.min(), measured)
        impulse = jnp.fft.irfftn(Q, padded)

        def factor(axis: int, width: int) -> Array:
            lags = _along(jax.lax.slice_in_dim(impulse, 0, width, axis=axis), axis)
            lags = lags.at[..., 0].add(8 * width * epsilon(Q) * Q.max())
            # Only the lower triangle is read.
            below = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
            return jax.lax.linalg.cholesky(lags[..., below], symmetrize_input=False)

        return cls(tuple(factor(axis, w) if w else None for axis, w in enumerate(widths)), Q.min(), measured)

    def __call__(self, residual: Array) -> Array:
        if self.factors is None:
            return jnp.where(outside(self.measured, residual.shape), residual / self.least, 0)
        total = jnp.zeros_like(residual)
        for axis, lower in enumerate(self.factors):
            if lower is not None:
                strip = jax.lax.slice_in_dim(residual, self.measured[axis], None, axis=axis)
                half = solve_triangular(lower, _along(strip, axis)[..., None], lower=True)
                solved = solve_triangular(lower, half, lower=True, trans="C")[..., 0]
                if strip.ndim > 1:
                    solved = jnp.fft.irfftn(
                        solved, np.delete(strip.shape, axis).tolist(), range(strip.ndim - 1)
                    )
                before = [(self.measured[axis] * (other == axis), 0) for other in range(strip.ndim)]
                total += jnp.pad(jnp.moveaxis(solved, -1, axis), before)
        return total


def _along(strip: Array, axis: int) -> Array:
    """The spectrum along a strip, with the axis across it last."""
    strip = jnp.moveaxis(strip, axis, -1)
    return strip if strip.ndim == 1 else jnp.fft.rfftn(strip, axes=range(strip.ndim - 1))


def relax(Q: Array, strips: Strips, first: CGState, limit: Any) -> tuple[CGState, Array]:
    """CG in the margin, until the estimated excess of the quadratic form is at most ``limit(state)``."""

    def wrap(cg: CGState) -> State:
        return State(cg.energy, cg.energy, cg, verdict((cg.energy <= limit(cg), Status.OK)))

    def step(state: State) -> State:
        return wrap(cg_step(lambda v: filtered(Q, v), state.memory, strips))

    run, last = iterate_with_memory(step, wrap(first), _MAX_STEPS)
    return last, run.status


def complete(Q: Array, strips: Strips, padded: Array, rtol: Any) -> tuple[Array, Array, Array]:
    """`padded` with its best margin, the residual of the fit, and a status."""
    first = cg_init(lambda v: filtered(Q, v), jnp.zeros_like(padded), padded, strips)
    last, status = relax(Q, strips, first, lambda cg: rtol**2 * jnp.abs(inner(cg.x, cg.residual)))
    return last.x, last.residual, status


def solve_margin(Q: Array, strips: Strips, rhs: Array, rtol: Any) -> Array:
    """Solve with Q restricted to the margin."""
    first = cg_init(lambda v: v, rhs, None, strips)
    return relax(Q, strips, first, lambda _: rtol**2 * first.energy)[0].x
