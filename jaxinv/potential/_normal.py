"""The normal field: a point mass or a level ellipsoid, and the centrifugal potential."""

import dataclasses
from typing import Any

import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError


def named_ellipsoid(name: str) -> Any:
    """The ellipsoid or sphere of that name in Boule, in any case."""
    import boule

    known = {
        key: item for key, item in vars(boule).items() if isinstance(item, boule.Ellipsoid | boule.Sphere)
    }
    for key, item in known.items():
        if key.lower() == name.lower():
            return item
    raise InputError(f"The ellipsoid {name!r} is not known. Choose from {', '.join(sorted(known))}.")


def axes(ellipsoid: Any) -> tuple[float, float]:
    """The semimajor axis and the flattening, from a name, a Boule ellipsoid or those two numbers."""
    if isinstance(ellipsoid, str):
        ellipsoid = named_ellipsoid(ellipsoid)
    if hasattr(ellipsoid, "flattening"):
        ellipsoid = ellipsoid.semimajor_axis, ellipsoid.flattening
    pair = finite(ellipsoid, "ellipsoid")
    if pair.shape != (2,) or pair[0] <= 0 or not 0 <= pair[1] < 1:
        raise InputError(
            "ellipsoid must be a name, or a semimajor axis in metres and a flattening from 0 to below 1 "
            f"(such as 1/298.257), not {pair.tolist()}."
        )
    return float(pair[0]), float(pair[1])


def cartesian(longitude: Any, latitude: Any, height: Any, ellipsoid: tuple[float, float]) -> np.ndarray:
    """Points (..., 3) from geodetic coordinates in degrees and metres."""
    (a, flattening), lon, lat = ellipsoid, np.radians(longitude), np.radians(latitude)
    squashed = (1 - flattening) ** 2
    prime = a / np.sqrt(np.cos(lat) ** 2 + squashed * np.sin(lat) ** 2)
    across = (prime + height) * np.cos(lat)
    return np.stack(
        [across * np.cos(lon), across * np.sin(lon), (squashed * prime + height) * np.sin(lat)], -1
    )


def _q_over_cube(x: Any) -> Any:
    """q / x³, where q is the Legendre function of the second kind and degree 2 at the argument i / x."""
    small = np.abs(x) < 0.3
    series = sum(2 * (-(x * x * small)) ** (n - 1) * n / ((2 * n + 1) * (2 * n + 3)) for n in range(1, 18))
    x = np.where(small, 1, x)
    return np.where(small, series, ((1 + 3 / x**2) * np.arctan(x) - 3 / x) / (2 * x**3))


@dataclasses.dataclass(frozen=True)
class Normal:
    """Works on the host, in float64. The body turns about the z axis through the origin."""

    gm: float
    omega: float
    ellipsoid: tuple[float, float] | None
    center: tuple[float, ...]

    def potential(self, points: np.ndarray) -> np.ndarray:
        """The potential of attraction (Heiskanen and Moritz, 1967, chapter 2). Points may be complex."""
        square, z = ((points - self.center) ** 2).sum(-1), points[..., 2] - self.center[2]
        if self.ellipsoid is None:
            return self.gm / np.sqrt(square)
        a, flattening = self.ellipsoid
        b, focus = a * (1 - flattening), a * np.sqrt(flattening * (2 - flattening))
        half = (square - focus**2) / 2
        u = np.sqrt(half + np.sqrt(half**2 + (focus * z) ** 2))
        central = np.arctan(focus / u) / focus if focus else 1 / u
        decay = (b / u) ** 3 * _q_over_cube(focus / u) / _q_over_cube(focus / b)
        return self.gm * central + (self.omega * a) ** 2 / 2 * decay * ((z / u) ** 2 - 1 / 3)

    def gravity(self, points: np.ndarray) -> np.ndarray:
        """The gradient of attraction and centrifugal potential together."""
        step = 1e-20 * np.linalg.norm(points - self.center, axis=-1, keepdims=True)
        # A complex step differentiates without subtracting.
        slopes = [self.potential(points + 1j * step * axis).imag for axis in np.eye(3)]
        return np.stack(slopes, -1) / step + self.omega**2 * points * [1, 1, 0]


def normal_field(gm: Any, omega: Any, ellipsoid: Any, center: Any) -> Normal:
    """A checked `Normal`."""
    gm, omega, center = finite(gm, "gm"), finite(omega, "omega"), finite(center, "center")
    if gm.ndim or omega.ndim or gm <= 0:
        raise InputError("gm must be one positive number, in m³/s², and omega one number, in rad/s.")
    if center.shape != (3,):
        raise InputError(f"center must be x, y and z, but its shape is {center.shape}.")
    return Normal(
        float(gm), float(omega), None if ellipsoid is None else axes(ellipsoid), tuple(center.tolist())
    )
