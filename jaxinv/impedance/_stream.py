"""Inverts a survey block by block, in memory that does not grow with the survey."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import SolveError, log, warn
from jaxinv.core.status import Status
from jaxinv.impedance._plan import Read, check_background, reader
from jaxinv.impedance._solve import Plan, cast, components, finish, solve_block
from jaxinv_kernels.arrays import bucket, pad

Background = Read | np.ndarray | None  # a reader of each trace's, one row for all, or none
_BLOCK = 2**20  # samples in a block of separate traces
_HALO = 6  # lateral lengths that a tile looks past its edge


def background_source(background: np.ndarray) -> Read | np.ndarray:
    """What `stream` takes: one row if the background was broadcast to all traces, else a reader."""
    read = reader(background)
    return read if any(background.strides[:-1]) else read(slice(0, 1))[0]


def stream(
    plan: Plan, grid: np.ndarray, read: Read, background: Background, write: Callable[[Any, np.ndarray], None]
) -> np.ndarray:
    """Invert every trace, and return their statuses. `grid` places their numbers on the map, -1 in holes."""
    count, dtype = int(grid.max()) + 1, read(slice(0, 1)).dtype
    device = cast(plan, dtype)
    status = np.zeros(count, np.int32)

    def load(rows: Any, size: int) -> tuple[np.ndarray, np.ndarray | None]:
        trend = pad(background(rows), size) if callable(background) else background
        if trend is not None:
            check_background(trend)
        return pad(read(rows), size), trend

    blocks = _tiles(device, grid, load) if plan.lateral and count > 1 else _blocks(device, count, load)
    done, spoken = 0, time.monotonic()
    # One block ahead, so that the device works while the host reads and writes.
    for (rows, size, result), _ in itertools.pairwise(itertools.chain(blocks, [None])):  # type: ignore[misc]
        values, status[rows] = (np.asarray(part)[:size] for part in result)
        if not np.isfinite(values.max()):
            raise SolveError("The impedance overflows. Check the wavelet's scale, or raise the noise level.")
        write(rows, values)
        done += size
        if time.monotonic() > spoken + 5:
            log.info("Inverted %s of %s traces", f"{done:,}", f"{count:,}")
            spoken = time.monotonic()
    warn_of_bad_traces(status)
    return status


def warn_of_bad_traces(status: np.ndarray) -> None:
    """Count the traces of each kind of failure."""
    for code, what in (
        (Status.TOO_FEW_DATA, "are dead and were given the background"),
        (Status.NOT_FINITE, "hold NaN or infinity and were given the background"),
        (Status.NOT_CONVERGED, "did not fully converge"),
    ):
        if (bad := np.flatnonzero(status == code)).size:
            warn(f"{bad.size:,} of {status.size:,} traces {what} (first: trace {bad[0] + 1}).")


def _block_size(plan: Plan, count: int) -> int:
    most = max(_BLOCK // (1 if plan.blocky is None else 4) // len(plan.basis), 16)
    return bucket(-(-count // -(-count // most)), least=1 if count == 1 else 16)


def _blocks(plan: Plan, count: int, load: Any) -> Iterator[tuple[Any, int, Any]]:
    size = _block_size(plan, count)
    for start in range(0, count, size):
        rows = slice(start, min(start + size, count))
        yield rows, rows.stop - start, solve_block(plan, *load(rows, size))


def _tiles(plan: Plan, grid: np.ndarray, load: Any) -> Iterator[tuple[Any, int, Any]]:
    """Smooth overlapping tiles of the map, and invert the middle of each."""
    halo = int(np.ceil(_HALO * plan.lateral)) + 2
    grid = np.atleast_1d(grid.squeeze())
    core = max(512 if grid.ndim == 1 else 64, halo)
    shape = tuple(min(length, core + 2 * halo) for length in grid.shape)
    steps = [length if length == size else core for length, size in zip(grid.shape, shape)]
    size = _block_size(plan, int(np.prod(steps)))
    for corner in itertools.product(*(range(0, length, step) for length, step in zip(grid.shape, steps))):
        first = np.clip(np.array(corner) - halo, 0, np.subtract(grid.shape, shape))
        tile = grid[tuple(slice(a, a + n) for a, n in zip(first, shape))]
        middle = np.zeros(shape, bool)
        middle[tuple(slice(c - a, c - a + step) for c, a, step in zip(corner, first, steps))] = True
        places, wanted = np.flatnonzero(tile >= 0), np.flatnonzero(middle & (tile >= 0))
        if not wanted.size:
            continue
        terms = np.zeros((tile.size, plan.basis.shape[1]), plan.basis.dtype)
        status = np.full(tile.size, Status.TOO_FEW_DATA, np.int32)
        for part in np.split(places, range(size, places.size, size)):
            block = components(plan, *load(tile.flat[part], size))
            terms[part], status[part] = (np.asarray(block[k])[: part.size] for k in (0, 2))
        live = (status == Status.OK).reshape(shape)
        terms = np.asarray(_smoothed(plan, terms.reshape(*shape, -1), live)).reshape(terms.shape)
        for part in np.split(wanted, range(size, wanted.size, size)):
            traces, trend = load(tile.flat[part], size)
            yield tile.flat[part], part.size, _finish(plan, pad(terms[part], size), traces, trend)


@jax.jit
def _finish(plan: Plan, terms: Array, traces: Array, background: Array | None) -> tuple[Array, Array]:
    _, trend, status = components(plan, traces, background)
    return finish(plan, terms, trend, status, background is None)


@jax.jit
def _smoothed(plan: Plan, terms: Array, live: Array) -> Array:
    """Filter each component so that the penalty grows as (1 + L²κ²)² with the lateral wavenumber κ.

    Components far above the noise pass almost whole, so strong dipping events are kept.
    """
    import chex

    chex.assert_shape(terms, (*live.shape, plan.strength.size))
    axes = tuple(range(live.ndim))
    squares = functools.reduce(np.add.outer, (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in live.shape))
    growth = ((1 + plan.lateral**2 * squares[..., None]) ** 2).astype(terms.dtype)

    def filtered(values: Array, gain: Any) -> Array:
        spectrum = jax.scipy.fft.dctn(values, axes=axes, norm="ortho")
        return jax.scipy.fft.idctn(spectrum * gain, axes=axes, norm="ortho")

    # Holes take the mean of their neighbours, or they would pull those toward the background.
    weight = live[..., None].astype(terms.dtype)
    near = filtered(jnp.concatenate([terms, weight], axis=-1), 1 / growth)
    terms = jnp.where(weight > 0, terms, near[..., :-1] / jnp.maximum(near[..., -1:], 1e-3))
    return filtered(terms, (plan.strength + 1) / (plan.strength + growth)) * weight
