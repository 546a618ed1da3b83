"""The report of a grid transform."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinv.report.page import Page, figure, label


def report(grid: Any, result: Any, derived: Any, name: str, warnings: Iterable[str]) -> Page:
    page = Page(f"Grid transform: {name}", warnings)
    first = next(iter(result.data_vars.values()))
    steps = (np.ptp(grid[axis].values) / (grid[axis].size - 1) for axis in ("easting", "northing"))
    facts = {
        "Nodes, east by north": f"{grid['easting'].size} × {grid['northing'].size}",
        "Mean spacing (m)": " × ".join(f"{step:.4g}" for step in steps),
        "Blank nodes": int(grid.isnull().sum()),
        "Continued upward (m)": first.attrs["continued_upward"],
    }
    for title, angles in zip(("Field", "Magnetization"), derived.directions):
        if angles:
            facts[f"{title} inclination, declination"] = f"{angles[0]:g}°, {angles[1]:g}°"
    page.facts(facts)
    page.table(
        ["Quantity", "Unit", "Least", "Greatest", "Filter's cutoff wavelength (m)"],
        [
            [
                key,
                array.attrs.get("units", ""),
                float(array.min()),
                float(array.max()),
                derived.cutoffs[key] or "none",
            ]
            for key, array in result.data_vars.items()
        ],
    )
    page.heading("Maps")
    page.figure(
        maps(grid, result), "The input and what was derived. Values near edges and blanks are less sure."
    )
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


def maps(grid: Any, result: Any) -> Figure:
    arrays = {"input": grid, **result.data_vars}
    columns = 3 if len(arrays) == 3 else 2
    canvas, panels = figure(-(-len(arrays) // columns), columns, height=9 / columns, squeeze=False)
    for axes, (name, array) in zip(panels.flat, arrays.items()):
        shown = array[:: -(-array.shape[0] // 800), :: -(-array.shape[1] // 800)]
        values = array.values[np.isfinite(array.values)]
        low, high = np.quantile(values[:: max(1, values.size // 100_000)], [0.001, 0.999])
        signed = low < 0 < high and min(-low, high) > 0.05 * (high - low)
        limits = (-max(-low, high), max(-low, high)) if signed else (low, high)
        east, north = shown["easting"] / 1000, shown["northing"] / 1000
        mesh = axes.pcolormesh(east, north, shown, cmap="RdBu_r" if signed else "viridis", clim=limits)
        canvas.colorbar(mesh, ax=axes, shrink=0.75, label=label(array.attrs.get("units", "")))
        axes.set(title=name, aspect="equal", xlabel="Easting (km)", ylabel="Northing (km)", facecolor="0.8")
    for axes in panels.flat[len(arrays) :]:
        axes.remove()
    return canvas
