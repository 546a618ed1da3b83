"""Sums of harmonic fields between scattered points, through a lattice and its Fourier transform.

Each wave of a field that is harmonic above a datum falls off as exp(-k height). So a sum over sources has three
steps: spread the weights on a lattice and `analyse` it into waves, multiply these by a spectrum, and `synthesise`
a lattice to interpolate from. Across the map the stencils are B-splines, as in the smooth particle-mesh Ewald
method (Essmann et al., 1995). In height, a few lattices each carry one profile, and together they span exp(-k height).

An FFT repeats the sources periodically, and the long waves would reach their copies. So it takes only the short
waves. The long ones are integrated by Gauss quadrature, which has no period.

The way back is the transpose of the way there. With a positive spectrum the matrix is therefore symmetric and
positive, however coarse the lattice.

The tables of a sum (`wavenumbers`, `measure`, `decay`, `stencil` and `sinusoids`) are computed by NumPy if they are
given only NumPy arrays.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv_kernels.arrays import array_module, dot

HEIGHTS = np.cos(np.pi * (np.arange(20) + 0.5) / 20)
"""The Chebyshev nodes, in log height, at which a profile is given."""

_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(HEIGHTS, HEIGHTS.size - 1))

Bands = tuple[Any, Any]
"""Something for each short wave and for each long one, over half the plane of wavenumbers."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lattice:
    """Pairs are (north, east). Every point must lie within ``cells - order`` steps past the `corner`."""

    corner: Any
    step: Any
    crossover: Any  # the wavenumber at which the two bands have equal shares, and the width of their overlap
    nodes: tuple[Any, Any]  # the positive wavenumbers of the quadrature, and under them its weights
    cells: tuple[int, int] = dataclasses.field(metadata={"static": True})
    padded: tuple[int, int] = dataclasses.field(metadata={"static": True})
    order: int = dataclasses.field(metadata={"static": True})  # of the splines
    dtype: str = dataclasses.field(metadata={"static": True})


class Profiles(NamedTuple):
    """Orthonormal functions of height. The span of heights is exp(`middle` ± `half`) above the `datum`."""

    datum: Any
    middle: Any
    half: Any
    values: Any  # at `HEIGHTS`, a column for each


class Stencil(NamedTuple):
    """For each point, its first cell and its weights along the three axes."""

    cell: Array
    north: Array
    east: Array
    up: Array


def wavenumbers(lattice: Lattice) -> tuple[Bands, Bands]:
    """The east components as rows, and the north components as columns."""
    (rows, columns), unit = lattice.padded, 2 * np.pi / lattice.step
    xp, (north, east) = array_module(unit), (nodes[0] for nodes in lattice.nodes)
    easts = unit * np.fft.rfftfreq(columns), east
    norths = unit * np.fft.fftfreq(rows), xp.concatenate([north, -north])
    cast = functools.partial(xp.asarray, dtype=lattice.dtype)
    return (cast(easts[0])[None], cast(easts[1])[None]), (cast(norths[0])[:, None], cast(norths[1])[:, None])


def measure(lattice: Lattice, erfc: Callable[[Any], Any] = lax.erfc) -> Bands:
    """The weight of each wave in the inverse Fourier integral. It also undoes the smoothing of both splines."""
    step, (middle, width) = lattice.step.astype(lattice.dtype), lattice.crossover.astype(lattice.dtype)
    xp, (north, east) = array_module(step), (nodes[1].astype(lattice.dtype) for nodes in lattice.nodes)
    areas = 1 / step**2, xp.concatenate([north, north])[:, None] * east / (2 * np.pi**2)

    def band(kx: Array, ky: Array, area: Array, sign: int) -> Array:
        blur_x, blur_y = (xp.sinc(k * step / (2 * np.pi)) ** (-2 * lattice.order) for k in (kx, ky))
        k = xp.sqrt(kx**2 + ky**2)
        return (k > 0) * area * erfc(sign * (k - middle) / width) / 2 * blur_x * blur_y

    short, long = map(band, *wavenumbers(lattice), areas, (-1, 1))
    return short, long


def decay(lattice: Lattice, sets: Sequence[Profiles]) -> list[Bands]:
    """For each set of profiles, how much of each (the first axis) there is in each wave's exp(-k height)."""
    xp = array_module(lattice.step)
    short, long = (xp.sqrt(kx**2 + ky**2) for kx, ky in zip(*wavenumbers(lattice)))
    k, result = xp.concatenate([short.ravel(), long.ravel()]), []
    blocks = np.array_split(k, k.size // 4096 + 1) if xp is np else [k]  # that stay in the cache
    for profiles in sets:
        # Constants are copied: JAX remembers the type that it gave an array, even in its other precision.
        heights = xp.exp(profiles.middle + profiles.half * HEIGHTS.copy()).astype(lattice.dtype)[:, None]
        values = profiles.values.T.astype(lattice.dtype)
        # The floor keeps products clear of subnormal numbers.
        parts = xp.hstack([_dot(values, xp.exp(xp.maximum(-heights * block, -60))) for block in blocks])
        result.append(
            (
                parts[:, : short.size].reshape(-1, *short.shape),
                parts[:, short.size :].reshape(-1, *long.shape),
            )
        )
    return result


def _dot(a: Any, b: Any) -> Any:
    return a @ b if array_module(a, b) is np else dot(a, b)


@functools.cache
def _spline(order: int) -> np.ndarray:
    """Row j holds the coefficients of tʲ in the weights of a point that lies a fraction t past a node."""
    pieces = np.zeros((order, order))
    pieces[0, 0] = 1
    for degree in range(1, order):  # the recurrence of Cox and de Boor
        before, node = np.roll(pieces, 1, axis=1), np.arange(order)
        pieces = (
            (degree - node) * before + (node + 1) * pieces + np.roll(before - pieces, 1, axis=0)
        ) / degree
    return pieces


def stencil(lattice: Lattice, profiles: Profiles, east: Array, north: Array, up: Array) -> Stencil:
    """Differentiable in the coordinates. They keep their own precision until each is a fraction of a cell."""
    xp = array_module(lattice.step, east, north, up)
    places = (xp.stack([north, east]) - lattice.corner[:, None]) / lattice.step
    cell = xp.clip(xp.floor(places), 0, np.array(lattice.cells)[:, None] - lattice.order)
    fraction = (places - cell).astype(lattice.dtype)[..., None]
    rows = _spline(lattice.order).astype(lattice.dtype)
    across = functools.reduce(lambda total, row: total * fraction + row, rows[::-1])
    # The limits keep a point that has left the lattice finite, so that it spoils no gradient in a batch.
    above = xp.maximum((up - profiles.datum).astype(lattice.dtype), 1e-30)
    height = xp.clip((xp.log(above) - profiles.middle) / profiles.half, -1.5, 1.5)
    series = _dot(_TO_SERIES.copy(), profiles.values).astype(lattice.dtype)
    upward = _dot(_chebyshev(height.astype(lattice.dtype)), series)
    return Stencil(cell.T.astype(np.int32), across[0], across[1], upward)


def _chebyshev(x: Array) -> Any:
    """A row for each x, of as many Chebyshev polynomials as there are `HEIGHTS`."""
    if array_module(x) is np:
        return np.polynomial.chebyshev.chebvander(x, HEIGHTS.size - 1)

    def step(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (last[1], 2 * x * last[1] - last[0]), last[0]

    return lax.scan(step, (jnp.ones_like(x), x), length=HEIGHTS.size)[1].T


def spread(lattice: Lattice, at: Stencil, weights: Array) -> Array:
    """The weights on the lattices, shaped (north, east, profile)."""
    (rows, columns), depth = lattice.cells, at.up.shape[1]
    # Each row of a stencil is one run of memory, which a CPU adds three times faster than a block.
    run = at.east[:, :, None] * (at.up * weights.astype(lattice.dtype)[:, None])[:, None]
    starts = ((at.cell[:, :1] + np.arange(lattice.order, dtype=np.int32)) * columns + at.cell[:, 1:]) * depth
    flat = lax.scatter_add(
        jnp.zeros(rows * columns * depth, lattice.dtype),
        starts[..., None],
        at.north[:, :, None] * run.reshape(len(run), 1, -1),
        lax.ScatterDimensionNumbers((2,), (), (0,)),
        mode="promise_in_bounds",
    )
    return flat.reshape(rows, columns, depth)


def interpolate(grid: Array, at: Stencil) -> Array:
    """The transpose of `spread`."""
    order, axes = at.east.shape[1], lax.GatherDimensionNumbers((1, 2, 3), (), (0, 1))
    values = lax.gather(grid, at.cell, axes, (order, order, grid.shape[2]), mode="promise_in_bounds")
    for weights in at[1:]:  # written out, because XLA fuses these sums with the gather, and a reduction not
        weights = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
        values = functools.reduce(jnp.add, (values[:, i] * weights[:, i] for i in range(weights.shape[1])))
    return values


def sinusoids(lattice: Lattice) -> tuple[Array, Array]:
    """For north and for east, the cosines and then the sines of the long waves (rows) at the cells."""
    phases = (
        nodes[0][:, None] * lattice.step * np.arange(size)
        for nodes, size in zip(lattice.nodes, lattice.cells)
    )
    xp = array_module(lattice.step)
    north, east = (xp.concatenate([xp.cos(phase), xp.sin(phase)]).astype(lattice.dtype) for phase in phases)
    return north, east


def analyse(lattice: Lattice, waves: tuple[Array, Array], decays: Bands, grid: Array) -> Bands:
    """Σ weight · exp(-k height - i k·x) over the points that were `spread`. `waves` are the `sinusoids`."""
    layers = grid.transpose(2, 0, 1)
    upper, lower = jnp.split(dot(waves[0], dot(layers, waves[1].T)), 2, axis=1)
    (cc, cs), (sc, ss) = jnp.split(upper, 2, axis=2), jnp.split(lower, 2, axis=2)
    long = jnp.concatenate([lax.complex(cc - ss, -cs - sc), lax.complex(cc + ss, sc - cs)], axis=1)
    return _contract(decays[0], jnp.fft.rfft2(layers, lattice.padded)), _contract(decays[1], long)


def _contract(decays: Array, layers: Array) -> Array:
    return functools.reduce(jnp.add, (decays[i] * layers[i] for i in range(len(layers))))


def synthesise(lattice: Lattice, waves: tuple[Array, Array], decays: Bands, spectrum: Bands) -> Array:
    """The lattices from which to `interpolate` the sum of the waves of a `spectrum` that includes the `measure`."""
    rows, columns = lattice.cells
    layers = jnp.fft.irfft2(decays[0] * spectrum[0], lattice.padded)[:, :rows, :columns]
    plus, minus = jnp.split(decays[1] * spectrum[1], 2, axis=1)
    even, odd = plus + minus, plus - minus
    long = jnp.block([[even.real, -even.imag], [-odd.imag, -odd.real]])
    return (layers + dot(dot(waves[0].T, long), waves[1])).transpose(1, 2, 0)
