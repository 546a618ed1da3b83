"""From absolute gravity to a disturbance or a Bouguer anomaly."""

import numpy as np

BOUGUER_DENSITY = 2670.0
_SLAB = 2 * np.pi * 6.6743e-11 * 1e5  # mGal for each metre of a slab of 1 kg/m³


def is_absolute(values: np.ndarray) -> bool:
    """Whether values in mGal are the whole of the Earth's gravity, not an anomaly."""
    return bool(9.6e5 < np.median(values) < 9.9e5)


def disturbance(gravity: np.ndarray, latitude: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Gravity less that of the WGS84 ellipsoid at the same point, in mGal.

    With heights above sea level instead of the ellipsoid, this is the free-air anomaly.
    """
    import boule

    def normal(height: np.ndarray) -> np.ndarray:
        return np.asarray(boule.WGS84.normal_gravity((None, latitude, height)))

    above = np.maximum(height, 0)  # the closed form holds outside the ellipsoid; continue it linearly inside
    return gravity - normal(above) - (height - above) * (normal(above + 1) - normal(above))


def slab(height: np.ndarray, density: float) -> np.ndarray:
    """The attraction of a flat slab between sea level and each station, in mGal."""
    return _SLAB * density * height
