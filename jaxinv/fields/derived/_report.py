"""The report of a grid transform."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinv.fields.derived._notes import NOTE
from jaxinv.report.page import Page, figure, label


def report(
    name: str, summary: dict[str, Any], nodes: dict, picture: Figure, derived: Any, warnings: Iterable[str]
) -> Page:
    """The page of `GridTransform.report`. `nodes` holds the northings and the eastings."""
    page = Page(f"Grid transform: {name}", warnings)
    if NOTE in summary:
        page.text(summary[NOTE])
    (north, east), found = nodes.values(), summary["quantities"]
    facts = {
        "Nodes, east by north": f"{east.size} × {north.size}",
        "Mean spacing (m)": " × ".join(f"{np.ptp(axis) / (axis.size - 1):.4g}" for axis in (east, north)),
        "Blank nodes": summary["blank_nodes"],
        "Continued upward (m)": next(iter(found.values()))["continued_upward"],
    }
    for title, angles in (("Field", summary["direction"]), ("Magnetization", summary["magnetization"])):
        if angles:
            facts[f"{title} inclination, declination"] = f"{angles[0]:g}°, {angles[1]:g}°"
    page.facts(facts)
    rows = [[k, q.get("units"), q["min"], q["max"], derived.cutoffs[k] or "none"] for k, q in found.items()]
    page.table(["Quantity", "Unit", "Least", "Greatest", "Filter's cutoff wavelength (m)"], rows)
    page.heading("Maps")
    page.figure(picture, "The input and what was derived. Values near edges and blanks are less sure.")
    if derived.power.max() > 0:
        page.heading("Spectrum")
        canvas, axes = figure(height=3.2)
        axes.semilogy(1000 * derived.wavenumber / (2 * np.pi), derived.power, label="input")
        for cutoff in set(derived.cutoffs.values()) - {None}:
            axes.axvline(1000 / cutoff, color="C1", label=f"cutoff, {cutoff:.4g} m")
        axes.set(xlabel="Cycles per km", ylabel="Power")
        axes.legend(frameon=False)
        page.figure(canvas, "The input's power, averaged over directions. A level tail is white noise.")
    return page


def maps(grid: Any, result: Any, nodes: dict) -> Figure:
    """The input and each quantity, at no more than 800 nodes along an axis."""
    north, east = (axis[:: -(-axis.size // 800)] / 1000 for axis in nodes.values())
    arrays = {"input": grid, **result.data_vars}
    columns = 3 if len(arrays) == 3 else 2
    canvas, panels = figure(-(-len(arrays) // columns), columns, height=9 / columns, squeeze=False)
    for axes, (name, array) in zip(panels.flat, arrays.items()):
        shown = array.transpose(*nodes).values[tuple(np.s_[:: -(-a.size // 800)] for a in nodes.values())]
        values = array.values[np.isfinite(array.values)]
        low, high = np.quantile(values[:: max(1, values.size // 100_000)], [0.001, 0.999])
        signed = low < 0 < high and min(-low, high) > 0.05 * (high - low)
        limits = (-max(-low, high), max(-low, high)) if signed else (low, high)
        mesh = axes.pcolormesh(east, north, shown, cmap="RdBu_r" if signed else "viridis", clim=limits)
        canvas.colorbar(mesh, ax=axes, shrink=0.75, label=label(array.attrs.get("units", "")))
        axes.set(title=name, aspect="equal", xlabel="Easting (km)", ylabel="Northing (km)", facecolor="0.8")
    for axes in panels.flat[len(arrays) :]:
        axes.remove()
    return canvas
