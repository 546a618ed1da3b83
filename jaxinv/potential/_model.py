"""A global gravity model in spherical harmonics."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.precision import floating, traceable
from jaxinv.core.pytrees import pytree, static, traced
from jaxinv.core.types import Array, ArrayLike
from jaxinv.potential._arrays import at_once, positions
from jaxinv.potential._normal import centrifugal
from jaxinv_kernels import harmonics
from jaxinv_kernels.arrays import array_module

_HIGHEST = {"float32": 360, "float64": 3000}
_DEEP = 0.3  # of the reference radius: a point nearer the centre than this is surely inside the body


def check_degree(degree: int, dtype: Any) -> None:
    """Refuse a degree at which the Legendre functions underflow."""
    if degree > (highest := _HIGHEST[np.dtype(dtype).name]):
        raise InputError(f"Degree {degree} is beyond the {highest} that {np.dtype(dtype).name} allows.")


@pytree
class GravityModel:
    """A global gravity model in spherical harmonics.

    V = (gm / r) Σ (radius / r)^l (C cos mλ + S sin mλ) P_lm. `read_gfc` reads one from a file.

    Methods take Cartesian points in metres, (..., 3) or a tuple (x, y, z). Points and coefficients may be
    traced. The series holds outside the masses. A point within 0.3 of the radius is refused, or NaN if it is traced.

    Attributes:
        coefficients: C and S by degree and order, (2, L + 1, L + 1), fully normalized as in geodesy.
        gm: In m³/s².
        radius: The reference radius in metres.
    """

    coefficients: Array
    gm: "float | Array"
    radius: "float | Array"
    name: str = static(default="")

    @property
    def ellipsoid(self) -> str | None:
        """The name of the default normal field: "WGS84" if `gm` is the Earth's, else None."""
        return "WGS84" if abs(float(self.gm) / 3.986e14 - 1) < 1e-3 else None

    def _field(self, points: Any) -> tuple[Any, Any]:
        """The potential and its gradient in SI units along the last axis, and the points."""
        points = positions(points)
        distance = array_module(points).linalg.norm(points, axis=-1)
        known = distance >= _DEEP * self.radius
        if not traced(known) and not known.all():
            raise InputError(
                f"Point {np.argmin(known)} lies deep inside the body, whose radius is {self.radius:.7g} m. "
                "Points must be Cartesian coordinates in metres."
            )
        coefficients = floating(self.coefficients)
        shape, dtype = coefficients.shape, jnp.result_type(coefficients, jnp.asarray(points))
        if len(shape) != 3 or shape[0] != 2 or shape[1] != shape[2]:
            raise InputError(f"coefficients must have the shape (2, L + 1, L + 1), not {shape}.")
        check_degree(shape[1] - 1, dtype)
        points, known = jnp.asarray(points, dtype), known[..., None]
        scaled = (jnp.where(known, points, self.radius) / self.radius).astype(dtype).reshape(-1, 3)
        field = harmonics.exterior(coefficients.astype(dtype), scaled).reshape(*points.shape[:-1], 4)
        field = field * (self.gm / self.radius) / jnp.where(np.arange(4) > 0, self.radius, 1)
        return jnp.where(known, field, jnp.nan), points

    @traceable
    @at_once
    def potential(self, points: ArrayLike) -> Array:
        """The potential of attraction.

        Args:
            points: Cartesian, in metres.

        Returns:
            V in m²/s².
        """
        return self._field(points)[0][..., 0]

    @traceable
    @at_once
    def gravity(self, points: ArrayLike, *, omega: float = 0.0) -> Array:
        """The gravity vector.

        Args:
            points: Cartesian, in metres.
            omega: The rate of rotation about z in rad/s, for the centrifugal part.

        Returns:
            x, y and z along the last axis, in m/s².
        """
        field, points = self._field(points)
        return field[..., 1:] + centrifugal(omega, points)
