"""A survey with a known anomaly, from which the tests of reductions build raw readings by textbook formulas."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxinv import io

SLAB = 0.04193586 * 2.67  # mGal for each metre
EAST, NORTH = np.random.default_rng(0).uniform(-2000, 2000, (2, 300))
ANOMALY = 2 * 900**3 / (EAST**2 + NORTH**2 + 900**2) ** 1.5


def hills(east, north):
    return 600 + 60 * np.sin(east / 310) * np.cos(north / 270)


GROUND = hills(EAST, NORTH)
PLACE = {"easting": EAST, "northing": NORTH}


def read(folder, columns, **options):
    pd.DataFrame(columns).to_csv(folder / "survey.csv", index=False)
    return io.read_survey(folder / "survey.csv", **options)


def level(values):
    return values - np.median(values)


def normal_gravity(latitude, height):
    square = np.sin(np.radians(latitude)) ** 2
    on_ellipsoid = 978032.53359 * (1 + 0.00193185265241 * square) / np.sqrt(1 - 0.00669437999013 * square)
    return on_ellipsoid - (0.3087691 - 0.0004398 * square) * height + 7.2125e-8 * height**2


def elevations(surface=hills, reach=4000, step=50.0):
    axis = np.arange(-reach, reach + 1, step)
    return xr.DataArray(surface(*np.meshgrid(axis, axis)), {"northing": axis, "easting": axis})
