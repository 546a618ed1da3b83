"""Bodies with a known field, for the tests and benchmarks of `jaxinv.potential`."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull


class Masses(NamedTuple):
    """A central mass of gm = 1 - Σ shares and buried ones. The normal field is gm = 1 at the origin."""

    places: np.ndarray
    shares: np.ndarray
    omega: float = 0.0

    def disturbing(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rays = np.vstack([self.places, np.zeros(3)]) - points[..., None, :]
        distance = np.linalg.norm(rays, axis=-1)
        terms = np.append(self.shares, -self.shares.sum()) / distance
        return terms.sum(-1), ((terms / distance**2)[..., None] * rays).sum(-2)

    def normal(self, points: np.ndarray) -> np.ndarray:
        return (
            self.omega**2 * points * [1, 1, 0] - points / np.linalg.norm(points, axis=-1, keepdims=True) ** 3
        )

    def modulus(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.normal(points) + self.disturbing(points)[1], axis=-1)


def buried(depth: float = 0.3, axes: tuple[float, ...] = (1, 1, 0.9), omega: float = 0.25) -> Masses:
    """Six masses, the shallowest at `depth` times the radius below an ellipsoid with these semiaxes."""
    rng = np.random.default_rng(7)
    places = scattered(6, seed=1) * np.linspace(0.3, 1 - depth, 6)[:, None] * axes
    return Masses(places, rng.uniform(0.005, 0.02, 6) * [1, -1, 1, 1, -1, 1], omega)


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(latitudes, longitudes, 3), from degrees."""
    lon, lat = np.meshgrid(np.radians(longitude), np.radians(latitude))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def grid(rows: int) -> np.ndarray:
    """The centres of the cells of an even latitude-longitude grid."""
    return unit_vectors((np.arange(rows) + 0.5) * 180 / rows - 90, np.arange(2 * rows) * 180 / rows)


def scattered(count: int, seed: int = 0) -> np.ndarray:
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def spiral(count: int) -> np.ndarray:
    """A Fibonacci lattice of unit vectors."""
    k = np.arange(count) + 0.5
    z, longitude = 1 - 2 * k / count, np.pi * (1 + 5**0.5) * k
    return np.stack([np.sqrt(1 - z * z) * np.cos(longitude), np.sqrt(1 - z * z) * np.sin(longitude), z], 1)


def hilly(up: np.ndarray, relief: float = 0.05, flattening: float = 0.1) -> np.ndarray:
    """Points in the directions `up` on an ellipsoid with smooth topography of ±`relief`."""
    x, y, z = np.moveaxis(up, -1, 0)
    hills = 0.6 * np.sin(4 * x + 1) * np.cos(3 * y) + 0.4 * np.sin(5 * z + 2 * y)
    return up * ((1 + relief * hills) / np.sqrt(x * x + y * y + (z / (1 - flattening)) ** 2))[..., None]


def elongated(faces: int) -> tuple[np.ndarray, np.ndarray]:
    """A mesh of the ellipsoid with semiaxes 2, 1 and 1. Its faces are wound at random."""
    up = spiral(faces // 2 + 2)
    return up * [2, 1, 1], ConvexHull(up).simplices


def error(found: np.ndarray, true: np.ndarray) -> float:
    """The largest error over the largest true value."""
    return float(np.abs(found - true).max() / np.abs(true).max())
