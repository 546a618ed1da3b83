"""Spectra of finite grids: the extension that makes one periodic, and wavenumbers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MIRROR = 12  # cells over which the reflection gives way to the smoothed edge


def padded_length(length: int) -> int:
    """At least twice `length`, even, and with no prime factor above 5."""
    odd = [3**i * 5**j for i in range(5) for j in range(3)]
    return min(factor * 2 ** max(1, (-(-2 * length // factor) - 1).bit_length()) for factor in odd)


def border_plane(grid: Array) -> Array:
    """The plane that best fits the outermost cells: its middle value, and its steps along both axes."""
    rows, columns = (jnp.arange(n, dtype=grid.dtype) - (n - 1) / 2 for n in grid.shape)

    def around(values: Array) -> Array:
        values = jnp.broadcast_to(values, grid.shape)
        return jnp.concatenate([values[0], values[-1], values[1:-1, 0], values[1:-1, -1]])

    edge, down, across = around(grid), around(rows[:, None]), around(columns)
    return jnp.stack([edge.mean(), *((edge * axis).sum() / (axis**2).sum() for axis in (down, across))])


def plane(coefficients: Array, shape: tuple[int, ...]) -> Array:
    """The values of a `border_plane` on its grid."""
    rows, columns = (jnp.arange(n, dtype=coefficients.dtype) - (n - 1) / 2 for n in shape)
    return coefficients[0] + coefficients[1] * rows[:, None] + coefficients[2] * columns


def extend(grid: Array) -> Array:
    """Append rows and columns, up to `padded_length`, that lead each edge smoothly to zero."""
    return _extend_rows(_extend_rows(grid, False).T, True).T


def _extend_rows(grid: Array, periodic: bool) -> Array:
    """`periodic` tells whether each row already is."""
    added = padded_length(len(grid)) - len(grid)
    middle = jnp.zeros((added % 2, grid.shape[1]), grid.dtype)
    after, before = (_beyond(rows, added // 2, periodic) for rows in (grid[::-1], grid))
    return jnp.concatenate([grid, after, middle, before[::-1]])


def _beyond(grid: Array, count: int, periodic: bool) -> Array:
    """Rows that go outward from the first. Value and slope are continuous, and detail fades with distance."""
    width, near = grid.shape[1], min(_MIRROR, len(grid) - 1, count)
    distance = jnp.arange(1, count + 1, dtype=grid.dtype)[:, None]
    edge = grid[0] if periodic else jnp.concatenate([grid[0], grid[0, ::-1]])
    along = 2 * np.pi * jnp.fft.rfftfreq(edge.size, dtype=grid.dtype)
    rows = jnp.fft.irfft(jnp.fft.rfft(edge) * jnp.exp(-along * distance / 3))[:, :width]
    mirrored = 2 * grid[0] - grid[1 : near + 1]
    taper = jnp.cos(np.pi / 2 * distance[:near] / (near + 1)) ** 2
    rows = rows.at[:near].add(taper * (mirrored - rows[:near]))
    return rows * jnp.cos(np.pi / 2 * distance / (count + 1)) ** 2


def wavenumbers(spectrum: Array, steps: Array) -> tuple[Array, Array]:
    """Angular wavenumbers along both axes of the `rfft2` of an extended grid. A step may be negative."""
    rows, columns = spectrum.shape
    down = jnp.fft.fftfreq(rows, dtype=steps.dtype)[:, None]
    across = jnp.fft.rfftfreq(2 * columns - 2, dtype=steps.dtype)
    return 2 * np.pi * down / steps[0], 2 * np.pi * across / steps[1]


def ring_means(values: Array, k: Array, width: Array, count: int) -> Array:
    """The mean of `values` in each of `count` rings of wavenumber; NaN in an empty one."""
    ring = (k / width).astype(jnp.int32).ravel()
    return jax.ops.segment_sum(values.ravel(), ring, count) / jnp.bincount(ring.clip(max=count), length=count)
