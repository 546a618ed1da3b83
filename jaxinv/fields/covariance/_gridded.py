"""Sums of the flat planes' covariance through a lattice. They stay on the device, and are differentiable in the
planes, the coordinates and the weights, for as long as those stay near the values that the lattice was designed for.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxinv.core.programs import program, program_for
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.threads import on_all_cores
from jaxinv.fields.covariance import _lattice
from jaxinv.fields.covariance._lattice import Design, Group
from jaxinv.fields.covariance._prior import Kernel
from jaxinv.fields.derived._quantities import Operator
from jaxinv_kernels import gridded
from jaxinv_kernels.arrays import array_module, pad
from jaxinv_kernels.gridded import Bands, Lattice, Profiles, Stencil
from jaxinv_kernels.layers import Planes

_BLOCK = 2**14  # targets in one call
_SMALL = 2e6  # waves and sources whose tables NumPy computes in the time that XLA takes to compile them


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


def _tables(planes: Planes, lattice: Lattice, profiles: Any, sources: Any) -> tuple[Any, ...]:
    """The arrays of a `Transform`. `profiles` are those of the targets and of the sources, or one set for both."""
    datum = (profiles[0].datum + profiles[-1].datum) / 2
    planes, datum = jax.tree.map(lambda leaf: leaf.astype(lattice.dtype), (planes, datum))
    xp = array_module(lattice.step)
    areas = gridded.measure(lattice, special.erfc if xp is np else jax.lax.erfc)
    waves = zip(*gridded.wavenumbers(lattice), areas)
    spectrum = [_lattice.spectrum(planes, datum, xp.sqrt(x**2 + y**2), xp) * area for x, y, area in waves]
    stencils = [tuple(gridded.stencil(lattice, profiles[-1], *points)) for points in sources]
    return gridded.sinusoids(lattice), tuple(spectrum), gridded.decay(lattice, profiles), stencils


_compiled_tables = program(_tables)


def transform(
    kernel: Kernel, design: Design, sources: Any, groups: tuple[list[Group], list[Group]]
) -> Transform:
    """`groups` are the targets and the sources by quantity."""
    rows = [None] if len(groups[1]) == 1 else [group.rows for group in groups[1]]
    parts = [[axis if each is None else axis[each] for axis in sources[:3]] for each in rows]
    profiles = design.profiles[: 1 if design.profiles[0] is design.profiles[1] else 2]
    given = kernel.planes, design.lattice, profiles, parts
    small = np.prod(design.lattice.padded) / 2 + sources[0].size < _SMALL and jax.default_backend() == "cpu"
    if small and array_module(*jax.tree.leaves(given)) is np:
        sinusoids, spectrum, decays, stencils = jax.device_put(_tables(*given))
    else:
        sinusoids, spectrum, decays, stencils = _compiled_tables(*given)
    operators: Any = tuple(tuple(group.operator for group in side) for side in groups)
    members = [(each, Stencil(*stencil)) for each, stencil in zip(rows, stencils)]
    return Transform(design.lattice, sinusoids, spectrum, (decays[0], decays[-1]), members, operators)


def product(kernel: Kernel, design: Design, points: Any) -> Product:
    return Product(transform(kernel, design, points, _lattice.groups(kernel, points, points)))


_grids = program(Transform.__call__, "fft")


@program_for("one core")
def interpolate(lattice: Lattice, profiles: Profiles, grid: Array, points: Any) -> Array:
    """The field of one lattice from a `Transform` at (east, north, up)."""
    # The barrier has the stencil computed once, and not for each of its terms.
    return gridded.interpolate(
        grid, jax.lax.optimization_barrier(gridded.stencil(lattice, profiles, *points))
    )


def evaluate(kernel: Kernel, design: Design, targets: Any, sources: Any, weights: np.ndarray) -> np.ndarray:
    """Σ kernel · weights for each target and each column of `weights`, in memory that the targets do not raise."""
    groups = _lattice.groups(kernel, targets, sources)
    to_grids, sums = transform(kernel, design, sources, groups), np.empty((targets[0].size, weights.shape[1]))
    shared = jax.device_put((design.lattice, design.profiles[0]))

    def fill(column: int, grid: Array, block: np.ndarray) -> None:
        values = interpolate(*shared, grid, pad([axis[block] for axis in targets[:3]], _BLOCK))
        sums[block, column] = np.asarray(values)[: block.size]

    for column, each in enumerate(weights.T):
        for grid, (rows, _) in zip(_grids(to_grids, each), groups[0]):
            on_all_cores(
                functools.partial(fill, column, grid), np.split(rows, range(_BLOCK, rows.size, _BLOCK))
            )
    return sums
