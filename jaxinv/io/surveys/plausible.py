"""Checks of what was read against what the Earth allows."""

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io import text
from jaxinv.io.geo import projection
from jaxinv.io.geo.frame import Frame
from jaxinv.io.geo.library import pyproj
from jaxinv.io.geo.projection import Pair

_DEEPEST, _HIGHEST_AIRCRAFT, _HIGHEST_ORBIT = -12e3, 25e3, 1.5e6  # metres
OUTSIDE = 3.0  # degrees beyond a CRS's area of use, to which surveys commonly extend it


def middle(values: np.ndarray) -> float:
    """The median of a sample of the values that are present."""
    sample = values[:: max(1, values.size // 2000)]
    sample = sample[np.isfinite(sample)]
    sample = sample if sample.size else values[np.isfinite(values)]
    return float(np.median(sample)) if sample.size else np.nan


def check_heights(upward: np.ndarray, cited: str, *, stations: bool) -> None:
    """Refuse heights at which nothing is measured. Points to predict at may be deeper than `stations`."""
    height = middle(upward)
    remedy = f"Check {argument('--up')}, or state the unit with {text.unit_hint('COLUMN')}."
    if height > _HIGHEST_ORBIT or height < _DEEPEST * (1 if stations else 100):
        cause = "It may be a radius or a northing." if height > 0 else "Heights count upward, in metres."
        raise InputError(f"{cited} gives heights of about {height / 1e3:,.0f} km. {cause} {remedy}")
    if stations and height > _HIGHEST_AIRCRAFT:
        warn(f"{cited} gives heights of about {height / 1e3:,.0f} km, above any aircraft. {remedy}")


def check_area(crs: "pyproj.CRS", east: float, north: float) -> None:
    """Warn if a point, in the CRS's own unit, lies far from where the CRS is meant to be used."""
    if OUTSIDE < (degrees := projection.outside_area(crs, east, north)) < np.inf:
        lon, lat = projection.transform(crs, projection.geographic(crs), np.array([east]), np.array([north]))
        warn(
            f"In {crs.name} the data lie at longitude {lon[0]:.2f}, latitude {lat[0]:.2f}: {degrees:.0f}° outside "
            f"its area of use. Check {argument('--crs')}, the unit, and that easting and northing are not swapped."
        )


def check_order(plane: Pair, cited: str) -> bool:
    """Warn of a bare x that looks like a UTM northing, beside a y that looks like its easting."""
    x, y = map(middle, plane)
    if swapped := 1e6 < x < 1e7 and 1.6e5 < y < 8.4e5:
        warn(
            f"{cited} are taken as easting and northing, but their sizes suggest that x is the northing. If so, "
            f"the map is mirrored: name them with {argument('--east')} and {argument('--north')}."
        )
    return swapped


def check_agreement(plane: Pair, degrees: Pair, crs: "pyproj.CRS") -> None:
    """Refuse a CRS in which a file's two kinds of coordinates differ by more than any two datums do."""
    step = max(1, plane[0].size // 500)
    x, y = projection.transform(projection.geographic(crs), crs, degrees[0][::step], degrees[1][::step])
    # Degrees that are rounded to a tenth may be 8 km off.
    if (apart := np.median(np.hypot(x - plane[0][::step], y - plane[1][::step]))) > 10e3:
        raise InputError(
            f"In {crs.name}, the file's eastings and northings lie {apart / 1e3:,.0f} km from its longitudes and "
            f"latitudes. Check {argument('--crs')}, or name the longitude and latitude with {argument('--east')} "
            f"and {argument('--north')} to use those alone."
        )


def check_reach(frame: Frame, plane: Pair, name: str) -> None:
    """Refuse points of a second file that all lie far from the survey, and warn if some do."""
    if frame.region is None:
        return
    beyond = frame.beyond(*plane)
    if beyond.min() > frame.too_far:
        raise InputError(
            f"{name} and the survey do not overlap: its nearest point lies {beyond.min() / 1e3:,.0f} km from the "
            f"survey, which is in {frame.name}. Check the file's CRS and units, and which column is the easting."
        )
    if beyond.min() > frame.size:
        warn(
            f"All points of {name} lie over {beyond.min() / 1e3:,.3g} km from the survey. Check their CRS and unit."
        )


def free_air_level(gravity: float, latitude: float, height: float) -> float:
    """A rough free-air anomaly in mGal. Over land its median is within about 100 of zero."""
    normal = 978_032.7 * (1 + 0.0053024 * np.sin(np.radians(latitude)) ** 2)
    return float(gravity - normal + 0.3086 * height)
