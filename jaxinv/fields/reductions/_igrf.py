"""The Earth's main magnetic field, from the International Geomagnetic Reference Field (IGRF).

ppigrf evaluates the model at its epochs, which are five years apart. Between them the field is interpolated here,
linearly in decimal years as in the model's own programs. That also lets each point have a date of its own.
"""

import datetime
import functools
import itertools
import re
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.precision import not_traceable
from jaxinv.core.types import ArrayLike

Dates: TypeAlias = ArrayLike | datetime.date | np.datetime64

_CHUNK = 4096  # points handled at once: ppigrf needs about 15 kB for each
_HEIGHTS = (-2e4, 1e8)  # in metres, from below the deepest borehole to beyond the magnetosphere

# For a large survey, a polynomial stands in for the model inside each tile that holds readings.
_TILE = np.array([4.0, 4.0, 1e5])  # degrees of longitude and latitude, and metres of height
_CORNER = np.array([-360.0, -90.0, _HEIGHTS[0]])  # where the tiles start
_TILES = (180, 45, 1001)  # along each axis
_DEGREE = 4
_POWERS = [powers for powers in itertools.product(range(_DEGREE + 1), repeat=3) if sum(powers) <= _DEGREE]


class MainField(NamedTuple):
    """The main field: three numbers for one point, which can be passed as `inducing`, or three arrays.

    Attributes:
        intensity: The total intensity in nT.
        inclination: Degrees below the horizontal.
        declination: Degrees east of true north.
    """

    intensity: float | np.ndarray
    inclination: float | np.ndarray
    declination: float | np.ndarray


@not_traceable
def igrf(longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike, date: Dates) -> MainField:
    """The Earth's main magnetic field at a place and date, from the International Geomagnetic Reference Field.

    The model is the newest that the package ppigrf holds: IGRF-14 covers 1900 to 2030. The arguments broadcast
    together. At a pole, the declination is the limit along the meridian of `longitude`.

    Args:
        longitude: Degrees east.
        latitude: Geodetic degrees north, on WGS 84.
        height: Metres above the ellipsoid.
        date: An ISO 8601 string, a `datetime`, a `date`, a `numpy.datetime64` or a decimal year, or an array of
            them. A time with no zone is taken as UTC.

    Returns:
        The intensity in nT, and the inclination and the declination from true north in degrees.

    Example:
        >>> from jaxinv import fields
        >>> main = fields.igrf(140.6, -22.0, 350.0, "1990-07-01")
        >>> round(main.intensity), round(main.inclination, 1), round(main.declination, 1)
        (52020, -53.2, 6.7)
    """
    place, years, shape = _checked(longitude, latitude, height, date)
    east, north, up = _vectors(place, years)
    horizontal = np.hypot(east, north)
    parts = (
        np.hypot(horizontal, up),
        np.degrees(np.arctan2(-up, horizontal)),
        np.degrees(np.arctan2(east, north)),
    )
    return MainField(*(part.reshape(shape) if shape else float(part[0]) for part in parts))


def intensity(longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike, dates: Dates) -> np.ndarray:
    """The total intensity of `igrf` in nT, to 0.05 nT, for millions of readings with their own dates."""
    place, years, shape = _checked(longitude, latitude, height, dates)
    tile = np.zeros(len(years), np.int32)
    for values, corner, size, count in zip(place, _CORNER, _TILE, _TILES):
        tile = tile * count + np.minimum(((values - corner) / size).astype(np.int32), count - 1)
    order = np.argsort(tile, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(tile[order])) + 1)

    # A tile that holds fewer readings than its polynomial has nodes is cheaper to evaluate directly.
    nodes = (_DEGREE + 1) ** 3
    result = np.empty(len(years))
    few = np.concatenate([order[:0], *(rows for rows in groups if len(rows) <= nodes)])
    result[few] = np.linalg.norm(_vectors([values[few] for values in place], years[few]), axis=0)
    crowded = [rows for rows in groups if len(rows) > nodes]
    for start in range(0, len(crowded), _CHUNK // nodes):
        batch = crowded[start : start + _CHUNK // nodes]
        index = np.column_stack(np.unravel_index([tile[rows[0]] for rows in batch], _TILES))
        centres = _CORNER + (index + 0.5) * _TILE
        for rows, centre, coefficients in zip(batch, centres, _polynomials(centres)):
            for part in np.array_split(rows, 1 + len(rows) // (2 * _CHUNK)):
                offsets = (np.array([values[part] for values in place]) - centre[:, None]) / _TILE[:, None]
                result[part] = _interpolated(coefficients, offsets, years[part])
    return result.reshape(shape)


def _polynomials(centres: np.ndarray) -> np.ndarray:
    """The coefficients of each tile along (epoch, component, term), fitted to the model at Chebyshev nodes."""
    axis = np.polynomial.chebyshev.chebpts1(_DEGREE + 1) / 2
    offsets = np.array(list(itertools.product(axis, repeat=3))).T
    field = _at_epochs(centres.T[:, :, None] + (_TILE[:, None] * offsets)[:, None], _epochs())
    return np.moveaxis(field @ np.linalg.pinv(_terms(offsets)), 2, 0)


def _terms(offsets: np.ndarray) -> np.ndarray:
    """The monomials of a tile's polynomial, along (term, point)."""
    x, y, z = (list(itertools.accumulate([row] * _DEGREE, np.multiply, initial=row**0)) for row in offsets)
    return np.array([x[i] * y[j] * z[k] for i, j, k in _POWERS])


def _interpolated(coefficients: np.ndarray, offsets: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The intensity at `offsets` from the centre of one tile."""
    needed = _bracket(years)
    field = np.einsum("ect,tp->ecp", coefficients[needed], _terms(offsets), optimize=True)
    return np.linalg.norm(_between(field, _epochs()[needed], years), axis=0)


def _vectors(place: list[np.ndarray], years: np.ndarray) -> np.ndarray:
    """The east, north and up components in nT, straight from the model."""
    result = np.empty((3, len(years)))
    for start in range(0, len(years), _CHUNK):
        part = slice(start, start + _CHUNK)
        epochs = _epochs()[_bracket(years[part])]
        field = _at_epochs(np.array([values[part] for values in place]), epochs)
        result[:, part] = _between(field, epochs, years[part])
    return result


def _at_epochs(place: np.ndarray, epochs: np.ndarray) -> np.ndarray:
    """The field along (epoch, component, ...) at a longitude, a latitude and a height in metres."""
    import ppigrf

    dates = [datetime.datetime(int(year), 1, 1) for year in epochs]
    return np.stack(ppigrf.igrf(place[0], place[1], place[2] / 1000, dates), axis=1)


@functools.cache
def _epochs() -> np.ndarray:
    """The years for which the model has coefficients. The last is a forecast."""
    from ppigrf.ppigrf import read_shc

    return np.array(read_shc()[0].index.year)


def _bracket(years: np.ndarray) -> slice:
    """The two or more epochs that enclose `years`."""
    first, last = np.searchsorted(_epochs()[1:-1], [years.min(), years.max()], side="right")
    return slice(first, last + 2)


def _between(field: np.ndarray, epochs: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Interpolate a `field` along (epoch, component, point) to each point's own year."""
    result = field[0].copy()
    for index, (start, end) in enumerate(itertools.pairwise(epochs)):
        result += (field[index + 1] - field[index]) * np.clip((years - start) / (end - start), 0, 1)
    return result


def _checked(
    longitude: ArrayLike, latitude: ArrayLike, height: ArrayLike, date: Dates
) -> tuple[list[np.ndarray], np.ndarray, tuple[int, ...]]:
    """The three coordinates and the decimal years as flat arrays of one length, and their common shape."""
    place = []
    for name, given, (low, high), unit in (
        ("longitude", longitude, (-360, 360), "degrees"),
        ("latitude", latitude, (-90, 90), "degrees"),
        ("height", height, _HEIGHTS, "metres"),
    ):
        place.append(values := finite(given, name))
        if (wrong := values[(values < low) | (values > high)]).size:
            raise InputError(f"{name} must be in {unit}, from {low:,.0f} to {high:,.0f}, not {wrong[0]:g}.")
    years = _decimal_years(date)
    try:
        *place, years = np.broadcast_arrays(*place, years)
    except ValueError:
        shapes = ", ".join(str(values.shape) for values in (*place, years))
        raise InputError(f"The shapes of longitude, latitude, height and date differ: {shapes}.") from None
    return [values.reshape(-1) for values in place], years.reshape(-1), years.shape


def _decimal_years(date: Dates) -> np.ndarray:
    """`date` as years and their fractions, all within the model's span."""
    # A pandas column with a time zone would otherwise turn into one Python object for each row.
    given = np.asarray(date, "datetime64[us]" if hasattr(getattr(date, "dtype", None), "tz") else None)
    if given.dtype.kind == "M":
        years = _from_times(given)
    elif given.dtype.kind in "iuf":
        years = finite(date, "date")
    else:
        items = given.ravel().tolist()
        parsed = {item: _decimal_year(item) for item in set(items)}
        years = np.array([parsed[item] for item in items], float).reshape(given.shape)
    if (missing := np.flatnonzero(np.isnan(years))).size:
        raise InputError(f"date holds {missing.size:,} missing value(s), the first at index {missing[0]}.")
    first, last = _epochs()[[0, -1]]
    if (wrong := given[(years < first) | (years > last)]).size:
        raise InputError(
            f"The IGRF runs from the start of {first} to that of {last}, but the date is {wrong[0]}."
        )
    return years


def _decimal_year(item: object) -> float:
    """One date of any accepted type. NaN if it is missing."""
    if isinstance(item, str):
        try:
            if re.fullmatch(r"\d{4}(\.\d*)?", text := item.strip()):
                return float(text)
            item = datetime.datetime.fromisoformat(text + "-01" * bool(re.fullmatch(r"\d{4}-\d\d", text)))
        except ValueError:
            raise InputError(f"date must be written like 2015-06-30 or 2015.5, not {item!r}.") from None
    if item is None or item != item:
        return np.nan
    if isinstance(item, int | float | np.integer | np.floating):
        return float(item)
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if not isinstance(item, datetime.date | np.datetime64):
        raise InputError(f"date must be an ISO 8601 string, a date or a decimal year, not {item!r}.")
    return float(_from_times(np.array(item, "datetime64[us]")))


def _from_times(times: np.ndarray) -> np.ndarray:
    """Decimal years from `datetime64`. Times before the year 1000 or after 3000 come out as those years."""
    years = np.arange(1000, 3001)
    starts = (years - 1970).astype("datetime64[Y]").astype("datetime64[s]").astype(np.int64)
    seconds = times.astype("datetime64[s]").astype(np.int64)
    return np.where(np.isnat(times), np.nan, np.interp(seconds, starts, years))
