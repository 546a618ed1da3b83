"""The report of a fitted survey."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinv.fields._posterior import Posterior
from jaxinv.fields._residuals import Residuals
from jaxinv.fields.derived._quantities import UNITS
from jaxinv.report.page import Page, figure, label

_DOTS = 60_000  # on one map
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
    for note in summary.get("notes", ()):
        page.text(note)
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
    profile = _distances(model, residuals) is not None
    page.heading("Profile" if profile else "Maps")
    caption = (
        "The readings and the fit."
        if profile
        else "The stations and the fit. Colours span the middle 99 % of values."
    )
    page.figure(picture(model, residuals, grid), caption)
    if grid is not None and (others := [key for key in grid.data_vars if key != "std"][1:]):
        canvas, axes = figure(-(-len(others) // 2), 2, height=4.6, squeeze=False)
        for axis, key in zip(axes.flat, [*others, None]):
            axis.set_axis_off() if key is None else _image(axis, grid, key, key)
        page.figure(canvas, "Derived quantities.")
    page.heading("Residuals")
    caption = "Right: leave-one-out residuals over their standard errors, beside a standard normal."
    page.figure(_histograms(residuals, unit), f"Left: observed minus fitted. {caption}")
    if residuals.suspect.any():
        worst = np.flatnonzero(residuals.suspect)
        worst = worst[np.argsort(-np.abs(residuals.score[worst]), kind="stable")[:15]]
        fate = "they were set aside" if summary["suspects_set_aside"] else "they stay in the fit"
        page.text(f"The most suspect readings. residuals.csv marks them all; {fate}.")
        columns = [survey.rows[residuals.station] if survey else residuals.station, *model._places[:2]]
        columns += [residuals.observed, residuals.leave_one_out, residuals.score, residuals.cause]
        header = ["Row" if survey else "Station", "Easting (m)", "Northing (m)"]
        header += ["Observed", "Leave-one-out residual", "Score", "Suspect"]
        page.table(header, zip(*(column[worst] for column in columns)))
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
    page.facts({title.format(unit): np.ravel(summary[k])[0] for k, title in errors.items() if k in summary})
    return page


def picture(model: Posterior, residuals: Residuals, grid: Any) -> Figure:
    """Curves for a profile, and maps for any other survey."""
    distance = _distances(model, residuals)
    return _maps(model, residuals, grid) if distance is None else _curves(model, residuals, distance)


def _sound(residuals: Residuals) -> np.ndarray:
    """The readings of the first measured quantity that are not suspect."""
    return np.flatnonzero((residuals.quantity == residuals.quantity[0]) & ~residuals.suspect)


def _distances(model: Posterior, residuals: Residuals) -> np.ndarray | None:
    """Each reading's distance along a survey that is too narrow for a map; None for any other."""
    xy, sound = np.stack(model._places[:2], axis=1), _sound(residuals)
    xy = xy - xy[sound].mean(axis=0)
    across, along = (xy @ np.linalg.eigh(xy[sound].T @ xy[sound])[1]).T
    along = along if along[sound[0]] <= along[sound[-1]] else -along
    return along - along[sound].min() if np.ptp(across[sound]) < _NARROW * np.ptp(along[sound]) else None


def _curves(model: Posterior, residuals: Residuals, distance: np.ndarray) -> Figure:
    """Observed and fitted values, residuals and heights against distance."""
    rows, unit = _sound(residuals), _measured_unit(residuals, UNITS[model._metadata.kind])
    rows = rows[np.argsort(distance[rows], kind="stable")][:: -(-rows.size // _DOTS)]
    scale, length = (1000, "km") if distance[rows[-1]] > 5000 else (1, "m")
    x, dots = distance[rows] / scale, {"s": 5, "linewidths": 0, "color": "#3b6ea5", "rasterized": True}
    canvas, (values, misses, heights) = figure(3, 1, height=2.6, sharex=True, height_ratios=[3, 1, 1])
    values.scatter(x, residuals.observed[rows], label="observed", **dots)
    gaps = np.flatnonzero(np.diff(x) > max(10 * np.median(np.diff(x)), x[-1] / 100)) + 1
    fitted = (np.insert(column, gaps, np.nan) for column in (x, residuals.predicted[rows]))
    values.plot(*fitted, color="#c8501e", linewidth=1, label="fitted")
    if residuals.suspect.any():
        along = np.clip(distance[residuals.suspect] / scale, x[0], x[-1])
        values.scatter(
            along,
            np.clip(residuals.observed[residuals.suspect], *values.get_ylim()),
            c="k",
            marker="x",
            label="suspect",
        )
    values.set(title=label(f"Profile: {model._metadata.field_name}"), ylabel=unit)
    values.legend()
    misses.scatter(x, residuals.residual[rows], **dots)
    misses.set(ylabel=f"Residual ({unit})")
    heights.scatter(x, model._places[2][rows], **dots)
    heights.set(xlabel=f"Distance ({length})", ylabel="Height (m)")
    return canvas


def _maps(model: Posterior, residuals: Residuals, grid: Any) -> Figure:
    """Stations, field, standard error and residuals."""
    first = _sound(residuals)
    shown = first[:: -(-first.size // _DOTS)]
    places = np.array(model._places[:2]) / 1000
    unit = _measured_unit(residuals, UNITS[model._metadata.kind])
    canvas, axes = figure(1 if grid is None else 2, 2, height=4.6, sharex=True, sharey=True)
    dots = {"s": float(np.clip(3e4 / shown.size, 0.6, 30)), "linewidths": 0, "rasterized": True}
    observed, residual, last = residuals.observed[shown], residuals.residual[shown], axes.flat[-1]
    drawn = axes.flat[0].scatter(*places[:, shown], c=observed, **_colour_limits(observed), **dots)
    _annotate(axes.flat[0], drawn, f"Stations: {model._metadata.field_name}", unit)
    reach = np.percentile(np.abs(residuals.residual[first]), 99) or 1.0
    drawn = last.scatter(*places[:, shown], c=residual, cmap="RdBu_r", vmin=-reach, vmax=reach, **dots)
    _annotate(last, drawn, "Residuals", unit)
    if (flagged := np.flatnonzero(residuals.suspect & (residuals.cause != "position"))).size:
        circled = places[:, flagged[:: -(-flagged.size // 400)]]
        last.scatter(*circled, s=28, facecolors="none", edgecolors="k", linewidths=0.5, label="suspect")
        last.legend(loc="upper right")
    if grid is not None:
        name = next(iter(grid.data_vars))
        title = "Field" if name == "field" else name
        where = "{clearance:g} m above the {drape}" if "drape" in grid.attrs else "at {height:g} m"
        _image(axes[0, 1], grid, name, f"{title} {where.format(**grid.attrs)}")
        _image(axes[1, 0], grid, "std", "Standard error")
    return canvas


def _measured_unit(residuals: Any, unit: str) -> str:
    return unit if residuals.quantity[0] == "field" else "E"


def _colour_limits(values: np.ndarray) -> dict[str, Any]:
    known = values[np.isfinite(values)]
    return dict(zip(("vmin", "vmax"), np.percentile(known, [0.5, 99.5]))) if known.size else {}


def _image(axis: Any, grid: Any, name: str, title: str) -> None:
    half = np.array([-0.5, 0.5]) * grid.attrs["spacing"]
    extent = np.r_[grid.easting.values[[0, -1]] + half, grid.northing.values[[0, -1]] + half] / 1000
    values, colours = grid[name].values, "magma" if name == "std" else "viridis"
    drawn = axis.imshow(values, origin="lower", extent=extent, cmap=colours, **_colour_limits(values))
    _annotate(axis, drawn, title, grid[name].attrs["units"])


def _annotate(axis: Any, drawn: Any, title: str, unit: str) -> None:
    axis.set(title=label(title), xlabel="Easting (km)", ylabel="Northing (km)", aspect="equal")
    axis.figure.colorbar(drawn, ax=axis, label=unit, shrink=0.85, extend="both")


def _histograms(residuals: Any, unit: str) -> Figure:
    canvas, (left, right) = figure(1, 2, height=3.2)
    values = residuals.residual[_sound(residuals)]
    reach = 1.3 * np.percentile(np.abs(values), 99) or 1.0
    left.hist(np.clip(values, -reach, reach), np.linspace(-reach, reach, 62), color="#3b6ea5")
    left.set(xlabel=f"Residual ({_measured_unit(residuals, unit)})", ylabel="Readings")
    edges = np.linspace(-6, 6, 62)
    right.hist(np.clip(residuals.score, -6, 6), edges, density=True, color="#3b6ea5")
    right.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=1)
    right.set(xlabel="Score (standard errors)", ylabel="Density")
    return canvas
