"""The normal field: a point mass or a level ellipsoid, and the centrifugal potential."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxinv.potential._arrays import measured_from
from jaxinv_kernels.arrays import array_module


def _q_over_cube(x: Any) -> Any:
    """q / x³, where q is the Legendre function of the second kind and degree 2 at the argument i / x."""
    xp = array_module(x)
    small = xp.abs(x) < 0.5
    square, series = xp.where(small, x * x, 0), 0
    for n in range(12 if xp.asarray(x).dtype == np.float32 else 26, 0, -1):
        series = 2 * n / ((2 * n + 1) * (2 * n + 3)) - square * series
    x = xp.where(small, 1, x)
    return xp.where(small, series, ((1 + 3 / x**2) * xp.arctan(x) - 3 / x) / (2 * x**3))


@dataclasses.dataclass(frozen=True)
class NormalField:
    """The reference field, in float64 NumPy or at traced points. The body turns about the z axis."""

    gm: float
    omega: float
    ellipsoid: tuple[float, float] | None
    center: tuple[float, ...]

    def potential(self, points: Any) -> Any:
        """The potential of attraction."""
        return self._about_center(measured_from(self.center, points))

    def _about_center(self, rays: Any) -> Any:
        """Heiskanen and Moritz (1967, chapter 2). `rays` may be complex."""
        xp = array_module(rays)
        # Lengths count in units of the distance, or the powers in the derivatives would overflow in float32.
        unit = xp.abs(rays if xp is np else jax.lax.stop_gradient(rays)).max(-1)
        rays = rays / unit[..., None]
        square, z = (rays**2).sum(-1), rays[..., 2]
        if self.ellipsoid is None:
            return self.gm / unit / xp.sqrt(square)
        a, flattening = self.ellipsoid
        eccentricity = float(np.sqrt(flattening * (2 - flattening)))
        b, focus = a * (1 - flattening) / unit, a * eccentricity / unit
        half = (square - focus**2) / 2
        u = xp.sqrt(half + xp.sqrt(half**2 + (focus * z) ** 2))
        # arctan(x) / x by way of q, whose series keeps the digits of the derivatives at small x.
        x = focus / u
        q = _q_over_cube(x)
        central = (3 + 2 * x**4 * q) / (3 + x**2) / u
        decay = (b / u) ** 3 * q / float(_q_over_cube(eccentricity / (1 - flattening)))
        return self.gm / unit * central + (self.omega * a) ** 2 / 2 * decay * ((z / u) ** 2 - 1 / 3)

    def attraction(self, points: Any) -> Any:
        """The gradient of `potential`."""
        rays = measured_from(self.center, points)
        if not isinstance(rays, np.ndarray):
            return _slopes(self, rays)
        step = 1e-20 * np.linalg.norm(rays, axis=-1, keepdims=True)
        # Complex-step differentiation, which has no cancellation error.
        return np.stack([self._about_center(rays + 1j * step * axis).imag for axis in np.eye(3)], -1) / step

    def gravity(self, points: Any) -> Any:
        """Attraction and centrifugal acceleration together."""
        return self.attraction(points) + centrifugal(self.omega, points)


@functools.partial(jax.jit, static_argnums=0)
def _slopes(field: NormalField, rays: jax.Array) -> jax.Array:
    return jax.grad(lambda rays: field._about_center(rays).sum())(rays)


def centrifugal(omega: Any, points: Any) -> Any:
    """The centrifugal acceleration in axes that turn about z at the rate `omega`."""
    return omega**2 * (points * np.array([1, 1, 0], points.dtype))
