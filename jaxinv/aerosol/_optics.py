"""Scattering by spheres and by air, and the optical depth of a size distribution."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.aerosol._checks import check_index, check_radius, check_wavelength
from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import pytree, traced
from jaxinv_kernels import mie as kernel
from jaxinv_kernels.arrays import bucket

_NARROW, _WIDE = 16, 16384


@pytree
class Efficiencies:
    """Cross-sections of a sphere over πr², and the mean cosine `g` of the scattering angle."""

    qext: Any
    qsca: Any
    qabs: Any
    g: Any


@pytree
class RayleighScattering:
    """Scattered over incident intensity, and the degree of linear polarization."""

    intensity: Any
    polarization: Any


@traceable
def mie(m: Any, x: Any) -> Efficiencies:
    """Mie efficiencies of homogeneous spheres: `.qext`, `.qsca`, `.qabs` and `.g`.

    `m` is the refractive index relative to the medium; either sign of its imaginary part means absorption.
    `x` is the size parameter 2πr/λ, from 0 to 50,000. They broadcast, and each sphere costs in proportion to
    its own size. All four results are 0 at x = 0. Derivatives with respect to `x` and both parts of `m` are
    exact; at a real `m`, that by the imaginary part is taken from above. Under a JAX transformation a sphere
    outside the limits gives NaN, and spoils no other.
    """
    if not traced(m):
        check_index(m)
    if not traced(x):
        size = finite(x, "x")
        if size.size and not 0 <= size.min() <= size.max() <= kernel.MAX_SIZE:
            raise InputError(
                f"The size parameter x = 2πr/λ must lie between 0 and {kernel.MAX_SIZE:g}, but it runs from "
                f"{size.min():g} to {size.max():g}. Give r and λ in one unit."
            )
    _common_shape(m=m, x=x)
    if not traced(m, x) and np.any(np.abs(m) * np.asarray(x) > kernel.MAX_INNER_SIZE):
        raise InputError(f"|m| x must not exceed {kernel.MAX_INNER_SIZE:g}.")
    xp = namespace(m, x)
    return (_mie if xp is jnp else _in_pieces)(xp.asarray(m), xp.asarray(x))


def namespace(*arguments: Any) -> Any:
    """jax.numpy if an argument holds a JAX array, else NumPy, which compiles nothing for a new shape."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(arguments)) else np


def _in_pieces(m: np.ndarray, x: np.ndarray) -> Efficiencies:
    """Sorted spheres in pieces of two fixed lengths, so that any number of them runs the same code."""
    m, x = np.broadcast_arrays(m.astype(complex), x.astype(float))
    order = np.argsort(x, axis=None)[::-1]
    index, size, count = m.ravel()[order], x.ravel()[order], x.size
    wide = _WIDE if jax.default_backend() == "cpu" else bucket(count, steps=1, least=_WIDE)
    # A few spheres that are far larger than the rest would hold up a whole block of the kernel.
    few = count <= _NARROW or size[0] > 1000 + 4 * size[_NARROW]
    starts = [0, *range(_NARROW if few else wide, count, wide)]
    pieces = []
    for start, stop in zip(starts, [*starts[1:], count]):
        padding = (0, (_NARROW if few and start == 0 else wide) - (stop - start))
        piece = np.pad(index[start:stop], padding, constant_values=1.5), np.pad(size[start:stop], padding)
        with jax.enable_x64(True):
            device = jax.config.jax_default_device  # type: ignore[attr-defined]
            pieces.append(_compiled(piece[0].size, device)(*piece))

    def join(*parts: Array) -> Any:
        values = np.empty(count)
        for start, stop, part in zip(starts, [*starts[1:], count], parts):
            values[order[start:stop]] = np.asarray(part)[: stop - start]
        return values.reshape(x.shape)[()]

    return jax.tree.map(join, *pieces)


@functools.cache
def _compiled(length: int, device: Any) -> Any:
    """Unlike a jitted function, this gives numbers even while its caller is being traced."""
    return _mie.lower(np.zeros(length, complex), np.zeros(length)).compile()


@jax.jit
def _mie(m: Array, x: Array) -> Efficiencies:
    dtype = jnp.result_type(m.real, x, float)
    arguments = jnp.broadcast_arrays(m.real, jnp.abs(m.imag), x)
    table = kernel.efficiencies(*(a.astype(dtype) for a in arguments))
    qsca, qabs, forward = (table[..., i] for i in range(3))
    # The derivative of a quotient squares the divisor, which would underflow for a small sphere.
    scale = jax.lax.stop_gradient(jnp.where(qsca == 0, 1, qsca))
    return Efficiencies(qsca + qabs, qsca, qabs, (forward / scale) / jnp.where(qsca == 0, 1, qsca / scale))


@traceable
def rayleigh(m: Any, radius: Any, wavelength: Any, angle: Any, *, distance: Any = 1.0) -> RayleighScattering:
    """Unpolarized light scattered by a sphere far below the wavelength: `.intensity`, `.polarization`.

    `radius`, `wavelength` and `distance` share any one unit. `angle` is in degrees from the forward
    direction. The intensity is relative to the incident one; at the default distance it is the cross-section
    per steradian.
    """
    if not traced(m):
        check_index(m)
    for name, value in (("radius", radius), ("wavelength", wavelength), ("distance", distance)):
        if not traced(value) and np.any(finite(value, name) <= 0):
            raise InputError(f"{name} must be positive.")
    if not traced(angle):
        finite(angle, "angle")
    shape = _common_shape(m=m, radius=radius, wavelength=wavelength, angle=angle, distance=distance)
    m, radius, wavelength, angle, distance = map(jnp.asarray, (m, radius, wavelength, angle, distance))
    cosine, sine = jnp.cos(jnp.radians(angle)), jnp.sin(jnp.radians(angle))
    polarizability = (m * m - 1) / (m * m + 2)
    strength = (polarizability.real**2 + polarizability.imag**2) * (2 * jnp.pi * radius / wavelength) ** 4
    intensity = strength * (radius / distance) ** 2 * (1 + cosine**2) / 2
    return RayleighScattering(intensity, jnp.broadcast_to(sine**2 / (1 + cosine**2), shape))


@traceable
def molecular_optical_depth(wavelength: Any, *, pressure: Any = 1013.25) -> Any:
    """Optical depth of Rayleigh scattering by the air above a station (Bodhaine et al., 1999).

    `wavelength` is in µm and the station's `pressure` in hPa. Absorption by ozone and other gases is left
    out.
    """
    if not traced(wavelength):
        check_wavelength(wavelength)
    if not traced(pressure):
        given = finite(pressure, "pressure")
        if np.any(wrong := (given < 0) | (given > 1200)):
            raise InputError(f"The pressure must be in hPa, from 0 to 1200, not {given[wrong][0]:g}.")
    _common_shape(wavelength=wavelength, pressure=pressure)
    square = jnp.asarray(wavelength) ** 2

    def fit(square: Any) -> Any:
        above = 1.0455996 - 341.29061 / square - 0.90230850 * square
        return 0.0021520 * above / (1 + 0.0027059889 / square - 85.968563 * square)

    # The published fit levels off in the infrared, where the true law is the inverse fourth power.
    sea_level = jnp.where(square < 1, fit(square), fit(1.0) / square**2)
    return sea_level * jnp.asarray(pressure) / 1013.25


@traceable
def extinction_matrix(radius: Any, wavelength: Any, m: Any) -> Any:
    """The matrix that takes dV/dln r (µm³/µm²) at each `radius` to optical depth at each `wavelength`.

    Both are in µm, and `m` broadcasts against `wavelength`; the result has their shape, then one axis of
    radii. The distribution is linear in ln r between the radii and zero outside them. The efficiency is
    integrated within each interval, so a coarse grid does not alias its ripple.
    """
    if not traced(radius):
        check_radius(radius)
    if not traced(wavelength):
        check_wavelength(wavelength)
    if not traced(m):
        check_index(m)
    if not traced(radius, wavelength) and np.any(2 * np.pi * np.max(radius) / wavelength > kernel.MAX_SIZE):
        raise InputError(f"A radius of {np.max(radius):g} µm is too large. Give radii in micrometres.")
    _common_shape(wavelength=wavelength, m=m)
    return integrate(radius, wavelength, m)


def integrate(radius: Any, wavelength: Any, m: Any, count: int = 1024) -> Any:
    """`extinction_matrix` from about `count` spheres for each wavelength, however few the bins."""
    xp = namespace(radius, wavelength, m)
    log, wavelength, m = xp.log(xp.asarray(radius)), xp.asarray(wavelength), xp.asarray(m)
    nodes, weights = (xp.asarray(a, log.dtype) for a in _gauss(max(2, count // (log.size - 1))))
    width = xp.diff(log)[:, None]
    r = xp.exp(log[:-1, None] + width * nodes)
    qext = (_mie if xp is jnp else _in_pieces)(
        m[..., None, None], 2 * np.pi * r / wavelength[..., None, None]
    ).qext
    parts = 0.75 * qext / r * width * weights
    left, right = (parts * (1 - nodes)).sum(-1), (parts * nodes).sum(-1)
    zero = xp.zeros_like(left[..., :1])
    return xp.concatenate([left, zero], -1) + xp.concatenate([zero, right], -1)


@functools.cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@traceable
def optical_depth(radius: Any, volume: Any, wavelength: Any, m: Any) -> Any:
    """Optical depth at each `wavelength` (µm) of `volume`, which is dV/dln r (µm³/µm²) at `radius` (µm).

    The last axis of `volume` runs over the radii and that of the result over the wavelengths. `m` is one
    index, one for each wavelength, or one for each distribution and wavelength. See `extinction_matrix`.
    """
    if not traced(volume):
        finite(volume, "volume")
    volume = namespace(volume).asarray(volume)
    if volume.shape[-1:] != np.shape(radius):
        raise InputError(f"volume has the shape {volume.shape}, but there are {np.size(radius)} radii.")
    matrix = extinction_matrix(radius, wavelength, m)
    if isinstance(volume, Array) and not isinstance(matrix, Array):
        matrix = matrix.astype(jnp.result_type(volume, float))
    if matrix.ndim == 1:
        return (matrix * volume).sum(-1)
    _common_shape(distributions=volume[..., 0], indices=matrix[..., 0, 0])
    return jnp.einsum("...wr,...r->...w", matrix, volume, precision="highest")


def _common_shape(**arrays: Any) -> tuple[int, ...]:
    shapes = {name: jnp.asarray(a).shape if traced(a) else np.shape(a) for name, a in arrays.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(f"These shapes do not broadcast together: {shapes}.") from None
