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
    page.heading("Maps")
    caption = "The stations and the fit. Colours span the middle 99 % of values."
    page.figure(maps(model, residuals, grid), caption)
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
        page.text("The most suspect readings. residuals.csv marks them all; they stay in the fit.")
        columns = [survey.rows[residuals.station] if survey else residuals.station, *model._places[:2]]
        columns += [residuals.observed, residuals.leave_one_out, residuals.score]
        header = ["Row" if survey else "Station", "Easting (m)", "Northing (m)"]
        header += ["Observed", "Leave-one-out residual", "Score"]
        page.table(header, zip(*(column[worst] for column in columns)))
    page.heading("Planes")
    page.table(
        ["Depth below the lowest station (m)", f"Simple layer ({unit})", f"Double layer ({unit})"],
        [(depth, *weights) for depth, weights in zip(summary["depths"], summary["weights"]) if any(weights)],
    )
    page.facts({f"Noise ({unit})": np.ravel(summary["noise"])[0]})
    return page


def maps(model: Posterior, residuals: Residuals, grid: Any) -> Figure:
    """Stations, field, standard error and residuals."""
    first = np.flatnonzero(residuals.quantity == residuals.quantity[0])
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
    if (flagged := np.flatnonzero(residuals.suspect)).size:
        circled = places[:, flagged[:: -(-flagged.size // 400)]]
        last.scatter(*circled, s=28, facecolors="none", edgecolors="k", linewidths=0.5, label="suspect")
        last.legend(loc="upper right")
    if grid is not None:
        name = next(iter(grid.data_vars))
        title = "Field" if name == "field" else name
        _image(axes[0, 1], grid, name, f"{title} at {grid.attrs['height']:g} m")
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
    values = residuals.residual[residuals.quantity == residuals.quantity[0]]
    reach = 1.3 * np.percentile(np.abs(values), 99) or 1.0
    left.hist(np.clip(values, -reach, reach), np.linspace(-reach, reach, 62), color="#3b6ea5")
    left.set(xlabel=f"Residual ({_measured_unit(residuals, unit)})", ylabel="Readings")
    edges = np.linspace(-6, 6, 62)
    right.hist(np.clip(residuals.score, -6, 6), edges, density=True, color="#3b6ea5")
    right.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=1)
    right.set(xlabel="Score (standard errors)", ylabel="Density")
    return canvas
