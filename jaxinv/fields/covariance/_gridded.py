"""Sums of the flat planes' covariance through a lattice. They stay on the device, and are differentiable in the
planes, the coordinates and the weights, for as long as those stay near the values that the lattice was designed for.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.pytrees import pytree, static
from jaxinv.fields.covariance import _lattice
from jaxinv.fields.covariance._lattice import Design, Group
from jaxinv.fields.covariance._prior import Kernel
from jaxinv.fields.derived._quantities import Operator
from jaxinv_kernels import gridded
from jaxinv_kernels.arrays import bucket, pad
from jaxinv_kernels.gridded import Bands, Lattice, Profiles, Stencil

_BLOCK = 2**16  # targets in one call


@pytree
class Transform:
    """From the weights of the sources to lattices of the field, for each quantity that the targets have."""

    lattice: Lattice
    sinusoids: tuple[Array, Array]
    spectrum: Bands
    decays: tuple[Bands, Bands]  # of the targets, and of the sources
    sources: list[tuple[Any, Stencil]]  # the rows of each quantity, or None for all
    operators: tuple[tuple[Operator, ...], tuple[Operator, ...]] = static()

    def __call__(self, weights: Array) -> list[Array]:
        lattice, parts = self.lattice, []
        for (rows, at), operator in zip(self.sources, self.operators[1]):
            grid = gridded.spread(lattice, at, weights if rows is None else weights[rows])
            parts.append(
                self._times(gridded.analyse(lattice, self.sinusoids, self.decays[1], grid), operator, -1)
            )
        total = jax.tree.map(
            lambda size, *waves: size * functools.reduce(jnp.add, waves), self.spectrum, *parts
        )
        spectra = (self._times(total, operator, 1) for operator in self.operators[0])
        return [gridded.synthesise(lattice, self.sinusoids, self.decays[0], each) for each in spectra]

    def _times(self, waves: Bands, operator: Operator, sign: int) -> Any:
        """A source's quantity acts on the wave of opposite wavenumber."""
        if (operator.power, operator.series) == (0, (1,)):
            return waves
        east, north = gridded.wavenumbers(self.lattice)
        return tuple(band * operator.spectrum(sign * x, sign * y) for band, x, y in zip(waves, east, north))


@pytree
class Product:
    """The covariance matrix of some stations with themselves, times a vector."""

    transform: Transform

    def __call__(self, weights: Array) -> Array:
        total = jnp.zeros_like(weights)
        for grid, (rows, at) in zip(self.transform(weights), self.transform.sources):
            sums = gridded.interpolate(grid, at).astype(weights.dtype)
            total = sums if rows is None else total.at[rows].set(sums)
        return total


@functools.partial(jax.jit, static_argnames="operators")
def _transform(kernel: Kernel, lattice: Lattice, profiles: Any, sources: Any, operators: Any) -> Transform:
    """`profiles` are those of the targets and of the sources, or one set for both."""
    planes, datum = jax.tree.map(
        lambda leaf: leaf.astype(lattice.dtype), (kernel, (profiles[0].datum + profiles[-1].datum) / 2)
    )
    sizes = jax.tree.map(lambda x, y: jnp.sqrt(x**2 + y**2), *gridded.wavenumbers(lattice))
    spectrum = [
        _lattice.spectrum(planes, datum, k, jnp) * area for k, area in zip(sizes, gridded.measure(lattice))
    ]
    decays = [gridded.decay(lattice, side) for side in profiles]
    stencils = [(rows, gridded.stencil(lattice, profiles[-1], *points)) for rows, points in sources]
    return Transform(
        lattice, gridded.sinusoids(lattice), tuple(spectrum), (decays[0], decays[-1]), stencils, operators
    )  # type: ignore[arg-type]


def transform(
    kernel: Kernel, design: Design, sources: Any, groups: tuple[list[Group], list[Group]]
) -> Transform:
    """`groups` are the targets and the sources by quantity."""
    parts = (
        [(None, sources[:3])]
        if len(groups[1]) == 1
        else [(g.rows, [axis[g.rows] for axis in sources[:3]]) for g in groups[1]]
    )
    profiles = design.profiles[: 1 if design.profiles[0] is design.profiles[1] else 2]
    operators = tuple(tuple(group.operator for group in side) for side in groups)
    return _transform(Kernel(kernel.planes, ()), design.lattice, profiles, parts, operators)


def product(kernel: Kernel, design: Design, points: Any) -> Product:
    return Product(transform(kernel, design, points, _lattice.groups(kernel, points, points)))


_grids = jax.jit(Transform.__call__)


@jax.jit
def interpolate(lattice: Lattice, profiles: Profiles, grid: Array, points: Any) -> Array:
    """The field of one lattice from a `Transform` at (east, north, up)."""
    at = jax.lax.optimization_barrier(
        gridded.stencil(lattice, profiles, *points)
    )  # computed once, not for each term
    return gridded.interpolate(grid, at)


def evaluate(kernel: Kernel, design: Design, targets: Any, sources: Any, weights: np.ndarray) -> np.ndarray:
    """Σ kernel · weights for each target and each column of `weights`, in memory that the targets do not raise."""
    groups = _lattice.groups(kernel, targets, sources)
    to_grids, sums = transform(kernel, design, sources, groups), np.empty((targets[0].size, weights.shape[1]))
    shared = to_grids.lattice, jax.device_put(design.profiles[0])
    for column, each in enumerate(weights.T):
        for grid, (rows, _) in zip(_grids(to_grids, each), groups[0]):
            size = min(bucket(rows.size, steps=1, least=256), _BLOCK)
            for block in np.split(rows, range(size, rows.size, size)):
                values = interpolate(*shared, grid, pad([axis[block] for axis in targets[:3]], size))
                sums[block, column] = np.asarray(values)[: block.size]
    return sums
