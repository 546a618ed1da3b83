"""A global gravity model in spherical harmonics."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.precision import floating, traceable
from jaxinv.core.pytrees import pytree, static, traced
from jaxinv.core.types import Array, ArrayLike
from jaxinv.potential._arrays import positions
from jaxinv_kernels import harmonics

_HIGHEST = {"float32": 350, "float64": 3000}


@pytree
class GravityModel:
    """A global gravity model in spherical harmonics.

    V = (gm / r) Σ (radius / r)^l (C cos mλ + S sin mλ) P_lm. `read_gfc` reads one from a file.

    Methods take Cartesian points in metres, (..., 3) or a tuple (x, y, z). Points and coefficients may be
    traced. The series holds outside the masses.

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
        if traced(points):
            points = floating(jnp.stack(points, -1) if isinstance(points, tuple) else points)
        else:
            points = positions(points)
            distance = np.linalg.norm(points, axis=-1)
            if not traced(self.radius) and (deep := distance < 0.3 * self.radius).any():
                raise InputError(
                    f"Point {np.argmax(deep)} lies deep inside the body, whose radius is {self.radius:.7g} m. "
                    "Points must be Cartesian coordinates in metres."
                )
        coefficients = floating(self.coefficients)
        shape, dtype = coefficients.shape, jnp.result_type(coefficients, jnp.asarray(points))
        if len(shape) != 3 or shape[0] != 2 or shape[1] != shape[2]:
            raise InputError(f"coefficients must have the shape (2, L + 1, L + 1), not {shape}.")
        if shape[1] - 1 > (highest := _HIGHEST[dtype.name]):
            raise InputError(f"Degree {shape[1] - 1} is beyond the {highest} that {dtype.name} allows.")
        scaled = jnp.asarray(points / self.radius, dtype).reshape(-1, 3)
        field = harmonics.exterior(coefficients.astype(dtype), scaled)
        return field.reshape(*points.shape[:-1], 4) * (self.gm / self.radius), jnp.asarray(points, dtype)

    @traceable
    def potential(self, points: ArrayLike) -> Array:
        """The potential of attraction.

        Args:
            points: Cartesian, in metres.

        Returns:
            V in m²/s².
        """
        return self._field(points)[0][..., 0]

    @traceable
    def gravity(self, points: ArrayLike, *, omega: float = 0.0) -> Array:
        """The gravity vector.

        Args:
            points: Cartesian, in metres.
            omega: The rate of rotation about z in rad/s, for the centrifugal part.

        Returns:
            x, y and z along the last axis, in m/s².
        """
        field, points = self._field(points)
        return field[..., 1:] / self.radius + omega**2 * points.at[..., 2].set(0)
