"""The report of a fitted survey."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinv.fields._posterior import Posterior
from jaxinv.fields._residuals import Residuals
from jaxinv.fields.derived._notes import NOTE
from jaxinv.fields.derived._quantities import UNITS
from jaxinv.report.maps import Maps
from jaxinv.report.page import Page, fixed_figure, label

_DOTS = 60_000  # on a profile
_MAP_DOTS = 400_000  # a few for each pixel of a map
_BLUE = "#3b6ea5"
_NARROW = 0.08  # a survey's width over its length, below which it is a profile
_FACTS = {
    "field": "Fitted field",
    "stations": "Stations",
    "lines": "Lines",
    "fitted_points": "Points in the solve",
    "average_length": "Averaged along lines over (m)",
    "crs": "Coordinate system",
    "rms_misfit": "RMS misfit ({})",
    "rms_leave_one_out": "RMS error with each point left out ({})",
    "rms_withheld_lines": "RMS error with each line left out ({})",
    "rms_error_at_stations": "RMS error against the true field, at the stations ({})",
    "rms_error_on_grid": "RMS error against the true field, on the grid ({})",
    "control_I_rms_fitted": "Without type I control points: misfit ({})",
    "control_I_rms_withheld": "Error on type I control points ({})",
    "control_II_rms_fitted": "Without type II control points: misfit ({})",
    "control_II_rms_withheld": "Error on type II control points ({})",
    "suspect_stations": "Suspect stations",
    "lowest_valid_height": "The model holds above (m)",
    "solver": "Solver",
}


def report(
    model: Posterior,
    residuals: Residuals,
    grid: Any,
    summary: Mapping[str, Any],
    extra: Mapping[str, Any],
    survey: Any,
    warnings: Iterable[str],
) -> Page:
    """The page of `Model.report`. `survey` is the file's record, or None for arrays."""
    unit, summary = summary["unit"], {**summary, **extra}
    page = Page(f"Survey fit: {survey.name if survey else summary['field']}", warnings)
    for note in (survey.read_as, *survey.notes) if survey else ():
        page.text(note)
    if NOTE in summary:
        page.text(summary[NOTE])
    facts = {title.format(unit): summary[k] for k, title in _FACTS.items() if summary.get(k) is not None}
    dropped = {f"Rows dropped: {cause}": count for cause, count in summary.get("dropped_rows", {}).items()}
    page.facts(facts | dropped | {name: value for name, value in extra.items() if name not in _FACTS})
    check = summary["self_check"]
    page.heading("Self-check")
    page.facts(
        {
            f"RMS error on withheld {check['withheld']} ({unit})": check["error"],
            f"The same of a thin-plate spline ({unit})": check["spline_error"],
            "Withheld values inside their 95 % intervals (%)": 100 * check["coverage"],
            f"Spread of the values ({unit})": check["spread"],
        }
    )
    places, sound = model._places, _sound(residuals)
    distance = _distances(places, sound)
    profile = distance is not None
    page.heading("Profile" if profile else "Maps")
    caption = (
        "The readings and the fit."
        if profile
        else "The stations and the fit. Colours span the middle 99 % of values."
    )
    page.figure(_picture(model, residuals, grid, sound, distance), caption)
    if grid is not None and (others := [key for key in grid.data_vars if key != "std"][1:]):
        maps = Maps(len(others), _region(grid))
        for at, key in enumerate(others):
            _image(maps, at, grid, key, key)
        page.figure(maps.figure, "Derived quantities.")
    if "strike" in summary:
        _add_strike(page, model, grid, summary["strike"])
    if residuals.residual is not None:
        _add_residuals(page, residuals, sound, places, summary, survey)
    _add_planes(page, model, summary)
    return page


def _add_strike(page: Page, model: Posterior, grid: Any, facts: Mapping[str, Any]) -> None:
    page.heading("Strike")
    if not model._strike:
        why = "was not tried" if facts["gain"] is None else "did not predict withheld lines clearly better"
        page.text(f"The map is isotropic: following a local strike {why}.")
        return
    page.text(
        "The map follows the local strike between the lines, which lowers the mean error on withheld lines by "
        f"{100 * facts['gain']:.0f} %. The self-check and the standard errors are those of the isotropic map."
    )
    places = np.array(model._mapped(model._strike.places.T)) / 1000
    maps = Maps(1, _around(places, grid), columns=1)
    if grid is None:
        maps.axes[0].set_title("Strike")
    else:
        _image(maps, 0, grid, next(iter(grid.data_vars)), "Strike")
    maps.strokes(0, places, model._strike.azimuth, model._strike.clarity)
    page.figure(
        maps.figure, "The strike. A stroke is the longer, the more clearly the lines show one direction."
    )


def _add_residuals(
    page: Page, residuals: Residuals, sound: np.ndarray, places: Any, summary: Mapping[str, Any], survey: Any
) -> None:
    unit = summary["unit"]
    page.heading("Residuals")
    caption = "Right: leave-one-out residuals over their standard errors, beside a standard normal."
    page.figure(_histograms(residuals, sound, unit), f"Left: observed minus fitted. {caption}")
    if residuals.suspect.any():
        worst = np.flatnonzero(residuals.suspect)
        worst = worst[np.argsort(-np.abs(residuals.score[worst]), kind="stable")[:15]]
        fate = "they were set aside" if summary["suspects_set_aside"] else "they stay in the fit"
        page.text(f"The most suspect readings. residuals.csv marks them all; {fate}.")
        columns = [survey.rows[residuals.station] if survey else residuals.station, *places[:2]]
        columns += [residuals.observed, residuals.leave_one_out, residuals.score, residuals.cause]
        header = ["Row" if survey else "Station", "Easting (m)", "Northing (m)"]
        header += ["Observed", "Leave-one-out residual", "Score", "Suspect"]
        page.table(header, zip(*(column[worst] for column in columns)))


def _add_planes(page: Page, model: Posterior, summary: Mapping[str, Any]) -> None:
    unit, first = UNITS[model._metadata.kind], model._data.stations.kind.min()
    page.heading("Planes")
    page.table(
        ["Depth (m)", "Below", f"Simple layer ({unit})", f"Double layer ({unit})"],
        [
            (depth, "the ground" if draped else "the lowest station", *weights)
            for depth, draped, weights in zip(summary["depths"], summary["draped"], summary["weights"])
            if any(weights)
        ],
    )
    errors = {
        "noise": "Noise ({})",
        "level_error": "Level error of a line ({})",
        "drift": "Drift along a line ({})",
    }
    own = {key: np.take(summary[key], first, mode="clip") for key in errors if key in summary}
    page.facts({errors[key].format(summary["unit"]): value for key, value in own.items()})


def picture(model: Posterior, residuals: Residuals, grid: Any) -> Figure:
    """Curves for a profile, and maps for any other survey."""
    sound = _sound(residuals)
    return _picture(model, residuals, grid, sound, _distances(model._places, sound))


def _picture(
    model: Posterior, residuals: Residuals, grid: Any, sound: np.ndarray, distance: np.ndarray | None
) -> Figure:
    return (
        _maps(model, residuals, grid, sound)
        if distance is None
        else _curves(model, residuals, sound, distance)
    )


def _sound(residuals: Residuals) -> np.ndarray:
    """The readings of the first measured quantity that are not suspect."""
    return np.flatnonzero((residuals.quantity == residuals.quantity[0]) & ~residuals.suspect)


def _distances(places: list[np.ndarray], sound: np.ndarray) -> np.ndarray | None:
    """Each reading's distance along a survey that is too narrow for a map; None for any other."""
    xy = np.array([axis[sound] for axis in places[:2]])
    middle = xy.mean(axis=1, keepdims=True)
    xy -= middle
    directions = np.linalg.eigh(xy @ xy.T)[1].T
    across, along = directions @ xy
    if not np.ptp(across) < _NARROW * np.ptp(along):
        return None
    distance = (1 if along[0] <= along[-1] else -1) * directions[1] @ (np.array(places[:2]) - middle)
    return distance - distance[sound].min()


def _curves(model: Posterior, residuals: Residuals, rows: np.ndarray, distance: np.ndarray) -> Figure:
    """Observed and fitted values, residuals and heights against distance."""
    unit = _measured_unit(residuals, UNITS[model._metadata.kind])
    rows = rows[np.argsort(distance[rows], kind="stable")][:: -(-rows.size // _DOTS)]
    scale, length = (1000, "km") if distance[rows[-1]] > 5000 else (1, "m")
    x, dots = distance[rows] / scale, {"s": 5, "linewidths": 0, "color": _BLUE, "rasterized": True}
    canvas = fixed_figure(7.8)
    margins = {"left": 0.105, "right": 0.98, "bottom": 0.07, "top": 0.95, "hspace": 0.11}
    shares = [3, 1] if residuals.residual is None else [3, 1, 1]
    values, *misses, heights = canvas.subplots(
        len(shares), sharex=True, height_ratios=shares, gridspec_kw=margins
    )
    values.scatter(x, residuals.observed[rows], label="observed", **dots)
    if misses:
        gaps = np.flatnonzero(np.diff(x) > max(10 * np.median(np.diff(x)), x[-1] / 100)) + 1
        fitted = (np.insert(column, gaps, np.nan) for column in (x, residuals.predicted[rows]))
        values.plot(*fitted, color="#c8501e", linewidth=1, label="fitted")
        misses[0].scatter(x, residuals.residual[rows], **dots)
        misses[0].set(ylabel=f"Residual ({unit})")
    if residuals.suspect.any():
        along = np.clip(distance[residuals.suspect] / scale, x[0], x[-1])
        values.scatter(
            along,
            np.clip(residuals.observed[residuals.suspect], *values.get_ylim()),
            c="k",
            marker="x",
            label="suspect",
        )
    values.set(title=label(f"Profile: {_measured_name(model, residuals)}"), ylabel=unit)
    values.legend()
    heights.scatter(x, model._places[2][rows], **dots)
    heights.set(xlabel=f"Distance ({length})", ylabel="Height (m)")
    return canvas


def _maps(model: Posterior, residuals: Residuals, grid: Any, sound: np.ndarray) -> Figure:
    """Stations, field, standard error and residuals."""
    shown = sound[:: -(-sound.size // _MAP_DOTS)]
    flagged = np.flatnonzero(residuals.suspect)
    flagged = flagged[residuals.cause[flagged] != "position"]
    flagged = flagged[:: max(1, -(-flagged.size // 400))]
    every = model._places[:2]
    places, circled = (np.array([axis[rows] for axis in every]) / 1000 for rows in (shown, flagged))
    errors, misfits = grid is not None and "std" in grid, residuals.residual is not None
    maps = Maps(1 + (grid is not None) + errors + misfits, _around(np.hstack([places, circled]), grid))
    unit, last = _measured_unit(residuals, UNITS[model._metadata.kind]), (len(maps.axes) - 1) * misfits
    observed = residuals.observed[shown]
    drawn = maps.dots(0, places, observed, **_colour_limits(observed))
    maps.annotate(0, drawn, f"Stations: {_measured_name(model, residuals)}", unit)
    if misfits:
        reach = np.percentile(np.abs(residual := residuals.residual[shown]), 99) or 1.0
        drawn = maps.dots(last, places, residual, cmap="RdBu_r", vmin=-reach, vmax=reach)
        maps.annotate(last, drawn, "Residuals", unit)
    if flagged.size:
        rings = {"s": 28, "facecolors": "none", "edgecolors": "k", "linewidths": 0.5}
        maps.axes[last].scatter(*circled, label="suspect", **rings)
        maps.axes[last].legend(loc="upper right")
    if grid is not None:
        name = next(iter(grid.data_vars))
        title = "Field" if name == "field" else name
        where = "{clearance:g} m above the {drape}" if "drape" in grid.attrs else "at {height:g} m"
        _image(maps, 1, grid, name, f"{title} {where.format(**grid.attrs)}")
    if errors:
        _image(maps, 2, grid, "std", "Standard error")
    return maps.figure


def _region(grid: Any) -> np.ndarray:
    """The west, east, south and north edges of a grid, in kilometres."""
    half = np.array([-0.5, 0.5]) * grid.attrs["spacing"]
    return np.r_[grid.easting.values[[0, -1]] + half, grid.northing.values[[0, -1]] + half] / 1000


def _around(places: np.ndarray, grid: Any) -> np.ndarray:
    """Likewise, of a map that holds both the `places` and the grid."""
    low, high = places.min(axis=1), places.max(axis=1)
    if grid is None:
        margin = 0.03 * (high - low).max() or 0.001
        return np.c_[low - margin, high + margin].ravel()
    edges = _region(grid)
    return np.c_[np.minimum(low, edges[::2]), np.maximum(high, edges[1::2])].ravel()


def _measured_unit(residuals: Any, unit: str) -> str:
    return unit if residuals.quantity[0] == "field" else "E"


def _measured_name(model: Posterior, residuals: Any) -> str:
    return model._metadata.field_name if residuals.quantity[0] == "field" else residuals.quantity[0]


def _colour_limits(values: np.ndarray) -> dict[str, Any]:
    known = values[np.isfinite(values)]
    return dict(zip(("vmin", "vmax"), np.percentile(known, [0.5, 99.5]))) if known.size else {}


def _image(maps: Maps, at: int, grid: Any, name: str, title: str) -> None:
    values, colours = grid[name].values, "magma" if name == "std" else "viridis"
    drawn = maps.image(at, values, _region(grid), cmap=colours, **_colour_limits(values))
    maps.annotate(at, drawn, title, grid[name].attrs["units"])


def _histograms(residuals: Any, sound: np.ndarray, unit: str) -> Figure:
    canvas = fixed_figure(3.2)
    margins = {"left": 0.09, "right": 0.985, "bottom": 0.17, "top": 0.93, "wspace": 0.2}
    left, right = canvas.subplots(1, 2, gridspec_kw=margins)
    values = residuals.residual[sound]
    reach = 1.3 * np.percentile(np.abs(values), 99) or 1.0
    left.stairs(*np.histogram(np.clip(values, -reach, reach), 61, (-reach, reach)), fill=True, color=_BLUE)
    left.set(xlabel=f"Residual ({_measured_unit(residuals, unit)})", ylabel="Readings")
    density, edges = np.histogram(np.clip(residuals.score, -6, 6), 61, (-6, 6), density=True)
    right.stairs(density, edges, fill=True, color=_BLUE)
    right.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=1)
    right.set(xlabel="Score (standard errors)", ylabel="Density")
    for axis in (left, right):
        axis.locator_params(nbins=7, steps=[1, 2, 5, 10])
    return canvas
