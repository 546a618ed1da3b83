"""The reports of ``jaxinv bodies``: fields, outlines of bodies, and observed against predicted data."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxinv.bodies import Fit, Interface
from jaxinv.bodies._shapes import AXES, SHAPES, SIZES, Shape
from jaxinv.bodies._terms import UNITS
from jaxinv.bodies._unknowns import Frame
from jaxinv.report.page import Page, figure

Row = Mapping[str, float]
_MOST_DRAWN = 50


def tidy_map(axes: Any, title: str, vertical: str = "Northing") -> None:
    axes.set(title=title, xlabel="Easting (m)", ylabel=f"{vertical} (m)", aspect="equal")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)


def _along(points: Any) -> np.ndarray | None:
    """The distance of each station along its profile; None if they cover an area."""
    frame, profile = Frame.of(np.array(points))
    return frame.along @ np.array(points[:2]) if profile or len(points[0]) == 1 else None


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
    tidy_map(axes, title)


def data_section(page: Page, residuals: Mapping[str, Any], field: str) -> None:
    """Observed and predicted data, side by side and against each other."""
    unit, points = UNITS[field], [residuals[name] for name in ("easting", "northing", "upward")]
    observed, predicted, rest = (residuals[name] for name in ("observed", "predicted", "residual"))
    canvas, ((first, second), (third, last)) = figure(2, 2)
    scale = CenteredNorm(halfrange=np.quantile(np.abs(observed), 0.995) or 1)
    _draw(first, points, observed, f"Observed ({unit})", scale, "RdYlBu_r")
    _draw(second, points, predicted, f"Predicted ({unit})", scale, "RdYlBu_r")
    if "sigma" in residuals:
        _draw(
            third, points, rest / residuals["sigma"], "Residual / standard error", CenteredNorm(), "coolwarm"
        )
    else:
        _draw(third, points, rest, f"Residual ({unit})", CenteredNorm(), "coolwarm")
    last.axline((observed[0], observed[0]), slope=1, color="0.6", linewidth=1)
    last.plot(observed, predicted, ".", markersize=4)
    last.set(xlabel=f"Observed ({unit})", ylabel=f"Predicted ({unit})")
    page.heading("Observed against predicted data")
    page.figure(
        canvas, "Residuals that form patches are a part of the anomaly that the model does not explain."
    )


def fit_facts(summary: Mapping[str, Any]) -> dict[str, Any]:
    facts = {
        "Stations": summary["stations"],
        f"RMS misfit ({UNITS[summary['field']]})": summary["rms_misfit"],
    }
    if summary["chi_squared"] is not None:
        facts["χ² / N"] = summary["chi_squared"]
    if summary["inducing"]:
        facts["Main field"] = "{:.0f} nT, inclination {:.4g}°, declination {:.4g}°".format(
            *summary["inducing"]
        )
    return facts


def _outline(shape: str, row: Row, reach: float) -> np.ndarray:
    """Points whose convex hull is the body, as three rows. What is endless is cut off at `reach`."""
    value = {
        name: np.clip(row[name], -np.inf, reach) if name == "length" else row[name]
        for name in SHAPES[shape].columns
    }
    if "bottom" in value:
        value["bottom"] = value["top"] - reach if np.isinf(value["bottom"]) else value["bottom"]
    levels = [value[name] for name in ("bottom", "top", "upward") if name in value]
    if shape == "prism":
        return np.array(
            np.meshgrid([value["west"], value["east"]], [value["south"], value["north"]], levels)
        ).reshape(3, -1)
    place, turn = np.array([[value["easting"]], [value["northing"]], [0.0]]), np.linspace(0, 2 * np.pi, 41)
    ring = value.get("radius", 0) * np.array([np.cos(turn), np.sin(turn), 0 * turn])
    if "strike" not in value:
        parts = [ring, ring[[0, 2, 1]], ring[[2, 0, 1]]] if shape == "sphere" else [ring]
        cloud = np.hstack([place + part + [[0], [0], [level]] for part in parts for level in levels])
        return (
            np.column_stack([cloud, [value[f"end_{name}"] for name in list(AXES)[::4]]])
            if shape == "rod"
            else cloud
        )
    dip, strike, half = (
        np.radians(value.get("dip", 0)),
        np.radians(value["strike"]),
        value.get("width", 0) / 2,
    )
    length = (levels[1] - levels[0]) / np.sin(dip) if shape == "thick_sheet" else value.get("length", 0)
    length = reach if shape == "half_plane" else length
    corners = [
        (side + run * np.cos(dip), -run * np.sin(dip)) for side in (-half, half) for run in (0, length)
    ]
    right, up = ring[:2] if "radius" in value else np.array(corners).T
    section = place + np.array([right * np.cos(strike), -right * np.sin(strike), levels[-1] + up])
    return np.hstack(
        [section + end * np.array([[np.sin(strike)], [np.cos(strike)], [0]]) for end in (-reach, reach)]
    )


def outlines(
    points: Any, values: np.ndarray, title: str, shapes: Sequence[str], rows: Sequence[Row]
) -> Figure:
    """The bodies in plan under the field, and from the side."""
    from scipy.spatial import ConvexHull

    points, (canvas, (plan, side)) = np.array(points), figure(1, 2, height=4.5)
    frame, profile = Frame.of(points)
    _draw(plan, points, values, title)
    limits = plan.get_xlim(), plan.get_ylim()
    direction = frame.along if profile else np.array([1.0, 0.0])
    if not profile and all("strike" in SHAPES[shape].columns for shape in shapes):
        direction = np.array([np.cos(np.radians(rows[0]["strike"])), -np.sin(np.radians(rows[0]["strike"]))])
    side.plot(direction @ points[:2], points[2], "k.", markersize=2)
    for index, (shape, row) in enumerate(zip(shapes[:_MOST_DRAWN], rows)):
        cloud = _outline(shape, row, max(frame.scale, 1.0))
        views = [(side, np.array([direction @ cloud[:2], cloud[2]]))] + [(plan, cloud[:2])] * (not profile)
        for axes, flat in views:
            if np.ptp(flat, axis=1).max() == 0:
                axes.plot(*flat[:, 0], "o", color=f"C{index + 1}", markeredgecolor="k")
                continue
            hull = flat[:, ConvexHull((flat - flat[:, :1]).T, qhull_options="QJ").vertices]
            axes.fill(*hull, edgecolor=f"C{index + 1}", linewidth=2, facecolor=(f"C{index + 1}", 0.15))
    plan.set(xlim=limits[0], ylim=limits[1])
    tidy_map(side, "From the side", "Upward")
    side.set(adjustable="datalim", xlabel="Easting (m)" if direction[0] == 1 else "Distance (m)")
    return canvas


def _unit(shape: Shape, name: str) -> str:
    if name in AXES or name in SIZES:
        return "m"
    if name == "susceptibility":
        return ("SI·m³", "SI·m²", "SI·m", "SI")[shape.dimensions]
    units = {"density": shape.density_unit, "volume": "m³", "mass": "kg", "strength": "SI·m³"}
    return shape.magnetization_unit if name.startswith("magnetization") else units.get(name, "°")


def fit_report(
    name: str, fit: Fit, residuals: Mapping[str, Any], summary: Any, warnings: Iterable[str]
) -> Page:
    page, unit = Page(f"Bodies fitted to {name}", warnings), UNITS[summary["field"]]
    page.facts(fit_facts(summary))
    rows = [
        (f"{at + 1}: {shape}", key, value, errors[key] or "fixed", _unit(SHAPES[shape], key))
        for at, (shape, body, errors) in enumerate(zip(fit.shapes, fit.bodies, fit.errors))
        for key, value in body.items()
    ]
    rows += [
        ("regional", key, value, fit.regional_errors[key], unit + "/m" * (key != "level"))
        for key, value in fit.regional.items()
    ]
    page.heading("Bodies")
    points = [residuals[key] for key in ("easting", "northing", "upward")]
    canvas = outlines(points, residuals["observed"], f"Observed ({unit})", fit.shapes, fit.bodies)
    page.figure(canvas, "The fitted bodies and the stations.")
    page.table(("Body", "Quantity", "Value", "Standard error", "Unit"), rows)
    data_section(page, residuals, summary["field"])
    return page


def forward_report(
    name: str,
    points: Any,
    fields: Mapping[str, np.ndarray],
    shapes: Sequence[str],
    rows: Sequence[Row],
    warnings: Iterable[str],
) -> Page:
    page = Page(f"Fields of {name}", warnings)
    page.facts({"Bodies": len(shapes), "Points": len(points[0])})
    for field, values in fields.items():
        page.heading(f"{field} ({UNITS[field]})")
        canvas = outlines(points, values, f"{field} ({UNITS[field]})", shapes, rows)
        page.figure(
            canvas, f"The field and the bodies{f' (the first {_MOST_DRAWN})' * (len(shapes) > _MOST_DRAWN)}."
        )
    return page


def interface_report(
    name: str, result: Interface, residuals: Mapping[str, Any], summary: Any, warnings: Iterable[str]
) -> Page:
    page = Page(f"Density interface fitted to {name}", warnings)
    page.facts(fit_facts(summary) | {"Contrast (kg/m³)": summary["contrast"], "Level (m)": summary["level"]})
    if len(result.upward) == 1:
        canvas, axes = figure()
        distance, height, error = (
            _along([result.easting[0], result.northing[0], 0 * result.upward[0]]),
            result.upward[0],
            result.error[0],
        )
        axes.fill_between(distance, height - error, height + error, alpha=0.3)
        axes.plot(distance, height)
        axes.set(xlabel="Along the profile (m)", ylabel="Upward (m)")
    else:
        canvas, pair = figure(1, 2, height=4.5)
        for axes, values, title in zip(
            pair, (result.upward, result.error), ("Height (m)", "Standard error (m)")
        ):
            canvas.colorbar(axes.pcolormesh(result.easting, result.northing, values), ax=axes, shrink=0.8)
            tidy_map(axes, title)
    page.heading("The interface")
    page.figure(canvas, "Its height and standard error, which takes the contrast and the level to be exact.")
    data_section(page, residuals, "g_z")
    return page
