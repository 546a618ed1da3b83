"""Scattering by spheres and by air, and the optical depth of a size distribution."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import all_positive, finite, finite_or_traced
from jaxinv.core.errors import InputError
from jaxinv.core.precision import concrete, traceable
from jaxinv.core.pytrees import pytree, traced
from jaxinv.core.types import Array, ArrayLike
from jaxinv_kernels import mie as kernel
from jaxinv_kernels.arrays import array_module, bucket, einsum, pad

SHORTEST, LONGEST = 0.15, 100.0
"""The wavelengths, in µm, outside which a number must be in another unit."""
_NARROW, _WIDE = 16, 16384  # the two numbers of spheres for which the kernel is compiled
_FLOAT32_SIZE = 100  # the x beyond which float32 cannot hold the derivatives of one sphere


@pytree
class Efficiencies:
    """Cross-sections of a sphere over πr², and the mean cosine `g` of the scattering angle."""

    qext: Array
    qsca: Array
    qabs: Array
    g: Array


@pytree
class RayleighScattering:
    """Scattered over incident intensity, and the degree of linear polarization."""

    intensity: Array
    polarization: Array


@traceable
def mie(m: ArrayLike, x: ArrayLike) -> Efficiencies:
    """Mie efficiencies of homogeneous spheres (Bohren and Huffman, 1983).

    Each sphere costs in proportion to its own size. Derivatives with respect to `x` and both parts of `m` are
    exact; at a real `m`, that by the imaginary part is taken from above. Under a JAX transformation a sphere
    outside the limits gives NaN, and spoils no other. In float32 the derivatives are NaN beyond x = 100.

    Args:
        m: The refractive index relative to the medium. Either sign of its imaginary part means absorption.
        x: The size parameter 2πr/λ, from 0 to 50,000. It broadcasts against `m`.

    Returns:
        The efficiencies `.qext`, `.qsca` and `.qabs`, and the asymmetry parameter `.g`. All are 0 at x = 0.

    Example:
        >>> from jaxinv import aerosol
        >>> print(f"{aerosol.mie(1.5, 10).qext:.3f}")
        2.882
    """
    check_index(m)
    if not traced(x):
        size = finite(x, "x")
        if size.size and not 0 <= size.min() <= size.max() <= kernel.MAX_SIZE:
            raise InputError(
                f"The size parameter x = 2πr/λ must lie between 0 and {kernel.MAX_SIZE:g}, but it runs from "
                f"{size.min():g} to {size.max():g}. Give r and λ in one unit."
            )
    common_shape(m=m, x=x)
    if not traced(m, x) and np.any(np.abs(m) * np.asarray(x) > kernel.MAX_INNER_SIZE):
        raise InputError(f"|m| x must not exceed {kernel.MAX_INNER_SIZE:g}.")
    xp = namespace(m, x)
    return (_guarded_mie if xp is jnp else _in_pieces)(xp.asarray(m), xp.asarray(x))


@jax.jit
def _guarded_mie(m: jax.Array, x: jax.Array) -> Efficiencies:
    found = _mie(m, x)
    if found.qext.dtype != np.float32:
        return found
    return jax.tree.map(lambda values: _nan_derivative(values, x > _FLOAT32_SIZE), found)


@jax.custom_jvp
def _nan_derivative(values: jax.Array, where: jax.Array) -> jax.Array:
    """`values`, with a derivative of NaN `where` that is true, unless the loss leaves them out."""
    return values


@_nan_derivative.defjvp
def _nan_derivative_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    def spoil(_: Any, change: jax.Array) -> jax.Array:
        return jnp.where(primals[1] & (change != 0), jnp.nan, change)

    # A product with NaN would spoil a zero too. Posed as a solve, this step is kept as it is in reverse mode.
    change = jax.lax.custom_linear_solve(lambda v: v, tangents[0], spoil, symmetric=True)
    return _nan_derivative(*primals), change


def namespace(*arguments: Any) -> Any:
    """jax.numpy if an argument holds a JAX array, else NumPy, which compiles nothing for a new shape."""
    return array_module(*jax.tree.leaves(arguments))


def _in_pieces(m: np.ndarray, x: np.ndarray) -> Efficiencies:
    """Sorted spheres in pieces of two fixed lengths, so that any number of them runs the same code."""
    m, x = np.broadcast_arrays(m.astype(complex), x.astype(float))
    order = np.argsort(x, axis=None)[::-1]
    index, size, count = m.ravel()[order], x.ravel()[order], x.size
    wide = _WIDE if jax.default_backend() == "cpu" else bucket(count, steps=1, least=_WIDE)
    # A few spheres that are far larger than the rest would hold up a whole block of the kernel.
    few = count <= _NARROW or size[0] > 1000 + 4 * size[_NARROW]
    bounds = [0, *range(_NARROW if few else wide, count, wide), count]
    pieces = []
    for start, stop in zip(bounds, bounds[1:]):
        length = _NARROW if few and start == 0 else wide
        piece = pad(index[start:stop], length, fill=1.5), pad(size[start:stop], length, fill=0)
        with jax.enable_x64(True):
            device = jax.config.jax_default_device  # type: ignore[attr-defined]
            pieces.append(_compiled(piece[0].size, device)(*piece))

    def join(*parts: Array) -> Any:
        values = np.empty(count)
        for start, stop, part in zip(bounds, bounds[1:], parts):
            values[order[start:stop]] = np.asarray(part)[: stop - start]
        return values.reshape(x.shape)[()]

    return jax.tree.map(join, *pieces)


@functools.cache
def _compiled(length: int, device: Any) -> Any:
    """Unlike a jitted function, this gives numbers even while its caller is being traced."""
    return _mie.lower(np.zeros(length, complex), np.zeros(length)).compile()


@jax.jit
def _mie(m: jax.Array, x: jax.Array) -> Efficiencies:
    dtype = jnp.result_type(m.real, x, float)
    real, imag, x = (a.astype(dtype) for a in jnp.broadcast_arrays(m.real, jnp.abs(m.imag), x))
    ratio: Any = 1
    if dtype == np.float32:
        # The series of a tiny sphere underflows. It is scaled down from a larger one, by Rayleigh's powers of x.
        least = jax.lax.stop_gradient(jnp.clip(1e-3 / jnp.hypot(real, imag), 3e-5, 1e-3))
        tiny = (x > 0) & (x < least)
        x, ratio = jnp.where(tiny, least, x), jnp.where(tiny, x, 1) / jnp.where(tiny, least, 1)
    table = kernel.efficiencies(real, imag, x)
    qsca, qabs, forward = (table[..., i] for i in range(3))
    # The derivative of a quotient squares the divisor, which would underflow for a small sphere.
    scale = jax.lax.stop_gradient(jnp.where(qsca == 0, 1, qsca))
    g = (forward / scale) / jnp.where(qsca == 0, 1, qsca / scale)
    qsca, qabs = qsca * ratio**4, qabs * ratio
    return Efficiencies(qsca + qabs, qsca, qabs, g * ratio**2)


@traceable
@concrete()
def rayleigh(
    m: ArrayLike, radius: ArrayLike, wavelength: ArrayLike, angle: ArrayLike, *, distance: ArrayLike = 1.0
) -> RayleighScattering:
    """Rayleigh scattering of unpolarized light by a sphere far smaller than the wavelength.

    Args:
        m: The refractive index relative to the medium.
        radius, wavelength, distance: In any one unit.
        angle: In degrees from the forward direction.

    Returns:
        `.intensity` relative to the incident one, which at the default distance is the cross-section per
        steradian, and the degree of linear `.polarization`.
    """
    check_index(m)
    for name, value in (("radius", radius), ("wavelength", wavelength), ("distance", distance)):
        all_positive(value, name)
    finite_or_traced(angle, "angle")
    shape = common_shape(m=m, radius=radius, wavelength=wavelength, angle=angle, distance=distance)
    m, radius, wavelength, angle, distance = map(jnp.asarray, (m, radius, wavelength, angle, distance))
    cosine, sine = jnp.cos(jnp.radians(angle)), jnp.sin(jnp.radians(angle))
    polarizability = (m * m - 1) / (m * m + 2)
    strength = (polarizability.real**2 + polarizability.imag**2) * (2 * jnp.pi * radius / wavelength) ** 4
    intensity = strength * (radius / distance) ** 2 * (1 + cosine**2) / 2
    return RayleighScattering(intensity, jnp.broadcast_to(sine**2 / (1 + cosine**2), shape))


@traceable
@concrete()
def molecular_optical_depth(wavelength: ArrayLike, *, pressure: ArrayLike = 1013.25) -> Array:
    """Optical depth of Rayleigh scattering by the air above a station (Bodhaine et al., 1999).

    Args:
        wavelength: In µm.
        pressure: At the station, in hPa.

    Returns:
        The optical depth, without absorption by ozone and other gases.
    """
    check_wavelength(wavelength)
    if not traced(pressure):
        given = finite(pressure, "pressure")
        if np.any(wrong := (given < 0) | (given > 1200)):
            raise InputError(f"The pressure must be in hPa, from 0 to 1200, not {given[wrong][0]:g}.")
    common_shape(wavelength=wavelength, pressure=pressure)
    square = jnp.asarray(wavelength) ** 2

    def fit(square: Any) -> Any:
        above = 1.0455996 - 341.29061 / square - 0.90230850 * square
        return 0.0021520 * above / (1 + 0.0027059889 / square - 85.968563 * square)

    # The published fit levels off in the infrared, where the true law is the inverse fourth power.
    sea_level = jnp.where(square < 1, fit(square), fit(1.0) / square**2)
    return sea_level * jnp.asarray(pressure) / 1013.25


@traceable
def extinction_matrix(radius: ArrayLike, wavelength: ArrayLike, m: ArrayLike) -> Array:
    """The matrix that takes a volume distribution dV/dln r, in µm³/µm², to optical depth.

    The distribution is linear in ln r between the radii and zero outside them. The efficiency is integrated
    within each interval, so a coarse grid does not alias its ripple.

    Args:
        radius: Rising, in µm.
        wavelength: In µm.
        m: The refractive index. It broadcasts against `wavelength`.

    Returns:
        An array in 1/µm, with the shape of `wavelength` and `m` and then one axis of radii.
    """
    if not traced(radius):
        radii = finite(radius, "radius", ndim=1)
        if radii.size < 2 or radii[0] <= 0 or np.any(np.diff(radii) <= 0):
            raise InputError("radius must hold at least two positive values in rising order.")
    check_wavelength(wavelength)
    check_index(m)
    if not traced(radius, wavelength) and np.any(2 * np.pi * np.max(radius) / wavelength > kernel.MAX_SIZE):
        raise InputError(f"A radius of {np.max(radius):g} µm is too large. Give radii in micrometres.")
    common_shape(wavelength=wavelength, m=m)
    return integrate(radius, wavelength, m)


def integrate(radius: Any, wavelength: Any, m: Any, count: int = 1024) -> Any:
    """`extinction_matrix` from about `count` spheres for each wavelength, however few the bins."""
    xp = namespace(radius, wavelength, m)
    log, wavelength, m = xp.log(xp.asarray(radius)), xp.asarray(wavelength), xp.asarray(m)
    nodes, weights = (xp.asarray(a, log.dtype) for a in _gauss(max(2, count // (log.size - 1))))
    width = xp.diff(log)[:, None]
    r = xp.exp(log[:-1, None] + width * nodes)
    size = 2 * np.pi * r / wavelength[..., None, None]
    qext = (_mie if xp is jnp else _in_pieces)(m[..., None, None], size).qext
    parts = 0.75 * qext / r * width * weights
    left, right = (parts * (1 - nodes)).sum(-1), (parts * nodes).sum(-1)
    zero = xp.zeros_like(left[..., :1])
    return xp.concatenate([left, zero], -1) + xp.concatenate([zero, right], -1)


@functools.cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@traceable
def optical_depth(radius: ArrayLike, volume: ArrayLike, wavelength: ArrayLike, m: ArrayLike) -> Array:
    """The spectral optical depth of a size distribution of spheres.

    Args:
        radius: Rising, in µm. See `extinction_matrix`.
        volume: dV/dln r in µm³/µm², with a last axis of radii.
        wavelength: In µm.
        m: One refractive index, one for each wavelength, or one for each distribution and wavelength.

    Returns:
        Optical depths, with a last axis of wavelengths.
    """
    finite_or_traced(volume, "volume")
    volume = namespace(volume).asarray(volume)
    if volume.shape[-1:] != np.shape(radius):
        raise InputError(f"volume has the shape {volume.shape}, but there are {np.size(radius)} radii.")
    matrix = extinction_matrix(radius, wavelength, m)
    if isinstance(volume, jax.Array) and not isinstance(matrix, jax.Array):
        matrix = matrix.astype(jnp.result_type(volume, float))
    if matrix.ndim == 1:
        return (matrix * volume).sum(-1)
    common_shape(distributions=volume[..., 0], indices=matrix[..., 0, 0])
    with concrete():
        return einsum("...wr,...r->...w", matrix, volume)


def check_index(m: Any) -> None:
    """Like the other checks, this passes traced values, which cannot be looked at."""
    if traced(m):
        return
    try:
        index = np.asarray(m, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"The refractive index must be a number such as 1.5+0.01j, not {m!r}.") from None
    if (wrong := index[~np.isfinite(index) | (index.real < 0) | (index == 0)]).size:
        raise InputError(f"The refractive index must be finite, not zero, with Re m >= 0: {wrong[0]}.")


def check_wavelength(wavelength: Any) -> Any:
    if traced(values := finite_or_traced(wavelength, "wavelength")):
        return values
    if np.any(values > LONGEST):
        raise InputError(f"Wavelengths are in µm; {values.max():g} looks like nanometres. Divide by 1000.")
    if np.any(values < SHORTEST):
        raise InputError(f"Wavelengths are in micrometres, from {SHORTEST} up, but one is {values.min():g}.")
    return values


def common_shape(**arrays: Any) -> tuple[int, ...]:
    shapes = {name: jnp.asarray(a).shape if traced(a) else np.shape(a) for name, a in arrays.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(f"These shapes do not broadcast together: {shapes}.") from None
