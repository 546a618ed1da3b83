"""The normal field: a point mass or a level ellipsoid, and the centrifugal potential."""

import dataclasses
from typing import Any

import numpy as np


def _q_over_cube(x: Any) -> Any:
    """q / x³, where q is the Legendre function of the second kind and degree 2 at the argument i / x."""
    small = np.abs(x) < 0.3
    series = sum(2 * (-(x * x * small)) ** (n - 1) * n / ((2 * n + 1) * (2 * n + 3)) for n in range(1, 18))
    x = np.where(small, 1, x)
    return np.where(small, series, ((1 + 3 / x**2) * np.arctan(x) - 3 / x) / (2 * x**3))


@dataclasses.dataclass(frozen=True)
class NormalField:
    """The reference field, evaluated in float64 NumPy. The body turns about the z axis through the origin."""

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
        # Complex-step differentiation, which has no cancellation error.
        slopes = [self.potential(points + 1j * step * axis).imag for axis in np.eye(3)]
        return np.stack(slopes, -1) / step + self.omega**2 * points * [1, 1, 0]
