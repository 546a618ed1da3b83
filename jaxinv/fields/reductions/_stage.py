"""What has been done to gravity values already, judged by their name, their size and how they follow the relief."""

from typing import TYPE_CHECKING

import numpy as np

from jaxinv.core.errors import argument, warn

if TYPE_CHECKING:
    from jaxinv.io.surveys.record import Survey

# mGal for each metre of height. Readings lose 0.309 in free air, of which the rock under them returns 0.07 to 0.13.
_READINGS = (-0.36, -0.14)
_LARGEST_ANOMALY = 1000.0  # mGal
_NEIGHBOURS = 8


def is_absolute(values: np.ndarray) -> bool:
    """Whether values in mGal are the whole of the Earth's gravity, not an anomaly."""
    return bool(9.6e5 < np.median(values) < 9.9e5)


def is_flown(survey: "Survey") -> bool:
    """Whether the names of the columns tell of an aircraft."""
    names = " ".join(survey.columns.get(role, "") for role in ("up", "line")).lower()
    aloft = (
        survey.lines is not None and "alt" in names and survey.stations is None and survey.stage != "meter"
    )
    return (
        aloft or "clearance" in survey.columns or any(word in names for word in ("flight", "flt", "aircraft"))
    )


def of(survey: "Survey", asked: bool, slab: bool) -> str | None:
    """The stage of values that are not absolute gravity.

    `asked` tells that the user wants them reduced, and `slab` that this includes the topography.
    """
    if survey.stage in ("free-air", "bouguer", "complete") or survey.reduction not in (None, "none"):
        return survey.stage
    if not asked and (survey.kind != "gravity" or survey.stage == "anomaly"):
        return None
    slope, error = height_gradient(*survey.coordinates, survey.values)
    large, column = abs(np.median(survey.values)) > _LARGEST_ANOMALY, survey.columns.get("value")
    falls = _READINGS[0] < slope < _READINGS[1] and error < 0.03
    ruled_out = error < 0.03 and slope > _READINGS[1] + 3 * error
    if survey.stage == "meter" and not ruled_out:
        return "meter"
    if falls or (large and not ruled_out):
        sign = (
            f"falls by {-slope:.2f} mGal for each metre of height" if falls else "is too large for an anomaly"
        )
        if asked or (falls and large):
            warn(
                f"{column!r} {sign}, so it is taken as a gravimeter's relative readings. "
                f"If it is an anomaly, pass {argument('stage', 'free-air')} or {argument('stage', 'bouguer')}."
            )
            return "meter"
        warn(
            f"{column!r} {sign}, but is fitted as it is. If it holds a gravimeter's readings, pass "
            f"{argument('stage', 'meter')}; if it is not in mGal, state its unit."
        )
    elif slab and abs(slope) + 3 * error < 0.03 and survey.ground is None and not is_flown(survey):
        warn(
            f"{column!r} is taken as a free-air anomaly, but does not follow the relief as one would. "
            f"If it is a Bouguer anomaly already, pass {argument('stage', 'bouguer')}."
        )
    return None


def height_gradient(
    east: np.ndarray, north: np.ndarray, up: np.ndarray, values: np.ndarray
) -> tuple[float, float]:
    """The change of the values with height, and its standard error.

    As in Nettleton's method, it comes from the short wavelengths, where geology does not follow the relief: from
    how each station departs from the plane through its neighbours.
    """
    from scipy.spatial import cKDTree

    step = max(1, east.size // 20_000)
    places, first = np.unique(east[::step] + 1j * north[::step], return_index=True)
    if places.size < _NEIGHBOURS + 4:
        return 0.0, np.inf
    xy, both = np.c_[places.real, places.imag], np.c_[up[::step], values[::step]][first]
    at = np.arange(0, places.size, max(1, places.size // 1000))
    beside = cKDTree(xy, balanced_tree=False).query(xy[at], _NEIGHBOURS + 1)[1][:, 1:]
    offsets = xy[beside] - xy[at, None]
    design = np.dstack([np.ones(beside.shape), offsets / np.abs(offsets).max(axis=(1, 2), keepdims=True)])
    weights = np.linalg.pinv(design, 1e-3)[:, 0]
    weights /= weights.sum(axis=1, keepdims=True)  # along a straight line the plane is not determined
    heights, changes = (both[at] - np.einsum("nk,nkc->nc", weights, both[beside])).T
    # A wrong height would outweigh all the others.
    usual = np.abs(heights) <= np.quantile(np.abs(heights), 0.95)
    slope = error = 0.0
    for _ in range(3):
        if not (size := heights[usual] @ heights[usual]) > 1e-6:
            return 0.0, np.inf
        slope = heights[usual] @ changes[usual] / size
        misfit = np.abs(changes - slope * heights)
        error = 2 * np.sqrt(np.mean(misfit[usual] ** 2) / size)  # twice, as neighbours share their stations
        usual &= misfit <= 6 * np.median(misfit[usual])
    return float(slope), float(error)


def check_disturbance(values: np.ndarray, height: np.ndarray) -> None:
    """Warn of a disturbance so large that the heights or the latitudes must be wrong."""
    level, typical = float(np.median(values)), float(np.median(height))
    in_feet = level - 0.3086 * (1 - 0.3048) * typical
    if abs(level) > 350 or (level > 200 and abs(in_feet) < 100):
        cause = "The heights may be in feet" if abs(in_feet) < 100 else "Check the heights' unit and the CRS"
        warn(f"The median disturbance is {level:,.0f} mGal, which is seldom real. {cause}.")
