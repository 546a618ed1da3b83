"""Generated surveys over remanent prisms, for the estimate of their direction."""

import numpy as np
import xarray as xr

from jaxinv.bodies import magnetize, prism_magnetic

SIDE = 6000.0
INCLINATIONS = (60, -30, 5, 85, -15)  # of the main field


def apart(first, second):
    """The angle between two directions, in degrees."""
    (a, b), (c, d) = np.radians([tuple(first), tuple(second)])
    return np.degrees(np.arccos(min(np.sin(a) * np.sin(c) + np.cos(a) * np.cos(c) * np.cos(b - d), 1)))


def anywhere(random):
    """A direction drawn evenly from the sphere."""
    return np.degrees(np.arcsin(random.uniform(-1, 1))), random.uniform(-180, 180)


def block(random):
    """A prism near the middle, with sides of 300 to 2,000 m and its top 100 to 700 m down."""
    east, north = random.uniform(0.37 * SIDE, 0.63 * SIDE, 2)
    width, length, thickness = np.exp(random.uniform(np.log([300, 300, 150]), np.log(2000)))
    top = -random.uniform(100, 700)
    return [east - width / 2, east + width / 2, north - length / 2, north + length / 2, top - thickness, top]


def cube(east, north):
    return [east - 250, east + 250, north - 250, north + 250, -650, -150]


def anomaly(points, prism, field, sources):
    moment = magnetize(remanence=(np.ones(1), *sources))
    return prism_magnetic(points, np.array([prism], float), moment, field="total", direction=field)


def noisy(values, share, random):
    """With noise of this share of the peak, and a level left in."""
    return values + float(np.abs(values).max()) * (share * random.normal(size=values.shape) + 0.3)


def grid(prism, field, sources):
    """48 by 48 nodes, 80 m above the ground."""
    axis = np.linspace(0, SIDE, 48)
    values = anomaly((*np.meshgrid(axis, axis), 80.0), prism, field, sources)
    return xr.DataArray(values, {"northing": axis, "easting": axis}, ("northing", "easting"))


def scattered(count, random):
    east, north = random.uniform(0, SIDE, (2, count))
    return east, north, 100 + 80 * np.sin(east / 900) * np.cos(north / 1300)
