"""Pictures and pages: fields, outlines of bodies, and observed against predicted data."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxinv.bodies._shapes import SHAPES, Row
from jaxinv.bodies._unknowns import Site
from jaxinv.bodies.components import UNITS
from jaxinv.report.page import Page, figure, fixed_figure

_MOST_DRAWN = 50


def _label_map(axes: Any, title: str, vertical: str = "Northing") -> None:
    axes.set(title=title, xlabel="Easting (m)", ylabel=f"{vertical} (m)", aspect="equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)


def _along(points: Any) -> np.ndarray | None:
    """The distance of each station along its profile; None if they cover an area."""
    site, profile = Site.of(np.array(points))
    return site.along @ np.array(points[:2]) if profile or len(points[0]) == 1 else None


def _draw(
    axes: Any, points: Any, values: np.ndarray, title: str, norm: Any = None, cmap: str = "viridis"
) -> None:
    if (distance := _along(points)) is not None:
        axes.plot(distance, values, ".", markersize=4)
        axes.set(title=title, xlabel="Along the profile (m)")
        return
    size = np.clip(30_000 / len(values), 1, 60)
    dots = axes.scatter(*points[:2], c=values, s=size, norm=norm, cmap=cmap, linewidths=0)
    axes.figure.colorbar(dots, ax=axes, shrink=0.8)
    _label_map(axes, title)


def data_section(page: Page, residuals: Mapping[str, Any], field: str, heading: str) -> None:
    """Observed and predicted data, side by side and against each other."""
    unit, points = UNITS[field], [residuals[name] for name in ("easting", "northing", "upward")]
    observed, predicted, rest = (residuals[name] for name in ("observed", "predicted", "residual"))
    canvas, margins = fixed_figure(8), {"left": 0.095, "right": 0.96, "top": 0.95, "bottom": 0.07}
    (first, second), (third, last) = canvas.subplots(
        2, 2, gridspec_kw=margins | {"wspace": 0.3, "hspace": 0.27}
    )
    scale = CenteredNorm(halfrange=np.quantile(np.abs(observed), 0.995) or 1)
    _draw(first, points, observed, f"Observed ({unit})", scale, "RdYlBu_r")
    _draw(second, points, predicted, f"Predicted ({unit})", scale, "RdYlBu_r")
    title = "Residual / standard error" if "sigma" in residuals else f"Residual ({unit})"
    _draw(third, points, rest / residuals.get("sigma", 1), title, CenteredNorm(), "coolwarm")
    last.axline((observed[0], observed[0]), slope=1, color="0.6", linewidth=1)
    last.plot(observed, predicted, ".", markersize=4)
    last.set(xlabel=f"Observed ({unit})", ylabel=f"Predicted ({unit})")
    page.heading(heading)
    page.figure(canvas, "Residuals that form patches are signal that the model does not explain.")


def inversion_page(
    title: str,
    warnings: Iterable[str],
    summary: Any,
    facts: Any,
    model: Any,
    residuals: Mapping[str, Any],
    notes: Iterable[str],
) -> Page:
    """The page of any inversion. `model` is a figure, its caption, and rows of fitted values."""
    page, (canvas, caption, rows), main = Page(title, warnings), model, summary["inducing"]
    for note in notes:
        page.text(note)
    shared = {
        "Stations": summary["stations"] or None,
        f"RMS misfit ({UNITS.get(summary['field'])})": summary["rms_misfit"],
        "χ² / N": summary["chi_squared"],
        "Main field": main and "{:.0f} nT, inclination {:.4g}°, declination {:.4g}°".format(*main),
    }
    page.facts({name: value for name, value in (shared | facts).items() if value is not None})
    page.heading("The model")
    page.figure(canvas, caption)
    if rows:
        page.table(("Body", "Quantity", "Value", "Standard error", "Unit"), rows)
    if residuals:
        data_section(page, residuals, summary["field"], "Observed against predicted data")
    return page


def _outline(shape: str, row: Row, reach: float) -> np.ndarray:
    """Points whose convex hull is the body, as three rows. What is endless is cut off at `reach`."""
    value = {name: float(row[name]) for name in SHAPES[shape].columns}
    if np.isinf(value.get("bottom", 0)):
        value["bottom"] = value["top"] - reach
    levels = [value[name] for name in ("bottom", "top", "upward") if name in value]
    if shape == "prism":
        sides = [value["west"], value["east"]], [value["south"], value["north"]]
        return np.array(np.meshgrid(*sides, levels)).reshape(3, -1)
    if shape == "rod":
        return np.array(list(value.values())).reshape(2, 3).T
    place, turn = np.array([[value["easting"]], [value["northing"]], [0.0]]), np.linspace(0, 2 * np.pi, 41)
    ring = value.get("radius", 0) * np.array([np.cos(turn), np.sin(turn), 0 * turn])
    if "strike" not in value:
        parts = [ring, ring[[0, 2, 1]], ring[[2, 0, 1]]] if shape == "sphere" else [ring]
        return np.hstack([place + part + [[0], [0], [level]] for part in parts for level in levels])
    dip, strike = np.radians([value.get("dip", 0), value["strike"]])
    half, length = value.get("width", 0) / 2, min(value.get("length", reach * (shape == "half_plane")), reach)
    if shape == "thick_sheet":
        length = (levels[1] - levels[0]) / np.sin(dip)
    corners = [(x + run * np.cos(dip), -run * np.sin(dip)) for x in (-half, half) for run in (0, length)]
    right, up = ring[:2] if "radius" in value else np.array(corners).T
    section = place + np.array([right * np.cos(strike), -right * np.sin(strike), levels[-1] + up])
    along = reach * np.array([[np.sin(strike)], [np.cos(strike)], [0]])
    return np.hstack([section - along, section + along])


def outlines(
    points: Any, values: np.ndarray, title: str, shapes: Sequence[str], rows: Sequence[Row]
) -> Figure:
    """The bodies in plan under the field, and from the side."""
    from scipy.spatial import ConvexHull

    points, (canvas, (plan, side)) = np.array(points), figure(1, 2, height=4.5)
    site, profile = Site.of(points) if points.size else (Site(None, 1000.0, None), False)
    if points.size:
        _draw(plan, points, values, title)
        plan.set(xlim=plan.get_xlim(), ylim=plan.get_ylim())  # bodies may reach far beyond the stations
    direction = site.along if profile else np.array([1.0, 0.0])
    if not profile and all("strike" in SHAPES[shape].columns for shape in shapes):
        direction = np.array([np.cos(np.radians(rows[0]["strike"])), -np.sin(np.radians(rows[0]["strike"]))])
    side.plot(direction @ points[:2], points[2], "k.", markersize=2)
    for index, (shape, row) in enumerate(zip(shapes[:_MOST_DRAWN], rows)):
        cloud = _outline(shape, row, max(site.scale, 1.0))
        views = [(side, np.array([direction @ cloud[:2], cloud[2]]))] + [(plan, cloud[:2])] * (not profile)
        for axes, flat in views:
            if np.ptp(flat, axis=1).max() == 0:
                axes.plot(*flat[:, 0], "o", color=f"C{index + 1}", markeredgecolor="k")
                continue
            hull = flat[:, ConvexHull((flat - flat[:, :1]).T, qhull_options="QJ").vertices]
            axes.fill(*hull, edgecolor=f"C{index + 1}", linewidth=2, facecolor=(f"C{index + 1}", 0.15))
    _label_map(side, "From the side", "Upward")
    side.set(adjustable="datalim", xlabel="Easting (m)" if direction[0] == 1 else "Distance (m)")
    return canvas


def forward_page(name: str, points: Any, fields: Any, shapes: Sequence[str], rows: Sequence[Row]) -> Page:
    """Each field over the outlines of the bodies."""
    page = Page(f"Fields of {name}")
    note = f" (the first {_MOST_DRAWN})." if len(shapes) > _MOST_DRAWN else "."
    page.facts({"Bodies": len(shapes), "Points": len(points[0])})
    for field, values in fields.items():
        page.heading(f"{field} ({UNITS[field]})")
        canvas = outlines(points, values, f"{field} ({UNITS[field]})", shapes, rows)
        page.figure(canvas, "The field and the bodies" + note)
    return page


def relief(easting: np.ndarray, northing: np.ndarray, upward: np.ndarray, error: np.ndarray) -> Figure:
    """The height of an interface and its standard error: two maps, or a band along a profile."""
    if len(upward) == 1:
        (canvas, axes), distance = figure(), _along([easting[0], northing[0], 0 * upward[0]])
        axes.fill_between(distance, upward[0] - error[0], upward[0] + error[0], alpha=0.3)
        axes.plot(distance, upward[0])
        axes.set(xlabel="Along the profile (m)", ylabel="Upward (m)")
        return canvas
    canvas, pair = figure(1, 2, height=4.5)
    for axes, values, title in zip(pair, (upward, error), ("Height (m)", "Standard error (m)")):
        canvas.colorbar(axes.pcolormesh(easting, northing, values), ax=axes, shrink=0.8)
        _label_map(axes, title)
    return canvas
