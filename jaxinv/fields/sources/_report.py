"""Pictures and the page of Euler solutions, and of a regional and a residual field."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from jaxinv.report.maps import Maps
from jaxinv.report.page import Page, figure, label

_LISTED = 50  # sources in the page's table
_COLOURS = "plasma_r"


def page(model: Any, warnings: Iterable[str]) -> Page:
    """An empty page that opens with the `warnings`, and with those of the fit."""
    return Page(f"Sources of the {model.field_name}", [*warnings, *model.warnings])


def add_solutions(page: Page, found: Any, model: Any) -> None:
    page.heading("Euler solutions")
    summary = found.summary
    index = "estimated for each source" if summary["index"] is None else summary["index"]
    page.facts(
        {"Sources": summary["sources"], "Of them 2-D": summary["sources_2d"], "Structural index": index}
    )
    page.figure(
        solutions_picture(found, model),
        "Dots are compact sources and lines are 2-D ones. Bars span two standard errors to each side.",
    )
    if not summary["sources"]:
        return
    page.text(
        "Depths count from the stations, not from the ground under an aircraft. They are those of the centre of a "
        "sphere or a cylinder, and of the top of a pipe, a dyke or a contact. For magnetic data the index is 3 for a "
        "sphere, 2 for a pipe or a cylinder, 1 for a dyke and 0 for a contact; for gravity, one less. The errors hold "
        "for a body of such a shape: a thick one lies shallower than its solution. A 2-D source has a horizontal error "
        "only across its strike."
    )
    if summary["sources"] > _LISTED:
        page.text(f"These are the {_LISTED} on which most windows agree.")
    rows = [
        [
            *(_with_error(each[name], each[f"{name}_error"]) for name in ("easting", "northing", "depth")),
            _with_error(each["upward"], each["depth_error"]),
            f"{each['structural_index']:.2g}",
            *(None if np.isnan(each[name]) else f"{each[name]:.0f}" for name in ("strike", "length")),
            f"{each['misfit']:.2f}",
            each["windows"],
        ]
        for each in found.table().head(_LISTED).to_dict("records")
    ]
    lengths = [f"{name} (m)" for name in ("Easting", "Northing", "Depth", "Upward")]
    page.table([*lengths, "Index", "Strike (°)", "Length (m)", "Misfit", "Windows"], rows)


def add_separation(page: Page, parts: Any, grid: Any) -> None:
    page.heading("Regional and residual fields")
    page.text(
        f"The layers are split {parts.depth:.5g} m under the stations. The two fields add up to the whole, and the "
        "mean level is in the regional one. A broad shallow body has the field of a deep one, and counts as regional."
    )
    layers = sorted(zip(parts.layer_depths, parts.layer_amplitudes))
    rows = [[float(z), f"{size:.3g}", "residual" if z < parts.depth else "regional"] for z, size in layers]
    page.table(["Depth of the layer (m)", f"Amplitude ({parts._model.unit})", "Part"], rows)
    page.figure(separation_picture(grid), "The field of the deep layers, and that of the shallow ones.")


def solutions_picture(found: Any, model: Any) -> Figure:
    canvas, (plan, depths) = figure(1, 2, height=6, width_ratios=[3, 1])
    field = model.grid(drape="survey", errors=False)["field"]
    region = _region(field)
    plan.imshow(
        field.values, origin="lower", extent=tuple(region), cmap="gray", clim=_limits(field.values), alpha=0.7
    )
    plan.set(title=label(model.field_name), xlabel="Easting (km)", ylabel="Northing (km)")
    plan.ticklabel_format(useOffset=False)
    depths.set(xlabel="Estimated structural index", ylabel="Depth (m)")
    if not found.depth.size:
        return canvas
    norm, size = (
        LogNorm(found.depth.min() / 1.3, found.depth.max() * 1.3),
        np.clip(2e3 / found.depth.size, 10, 60),
    )
    places, long = np.c_[found.easting, found.northing] / 1000, np.isfinite(found.strike)
    turn = np.radians(found.strike[long])
    half = np.c_[np.sin(turn), np.cos(turn)] * model._metadata.frame.scale
    half *= np.maximum(found.length, 2 * found.depth)[long, None] / 2000
    ends = list(np.stack([places[long] - half, places[long] + half], axis=1))
    colours: dict[str, Any] = {"cmap": _COLOURS, "norm": norm}
    plan.add_collection(LineCollection(ends, array=found.depth[long], linewidths=size**0.5 / 2, **colours))
    dots = plan.scatter(
        *places[~long].T, c=found.depth[~long], s=size, edgecolors="k", linewidths=0.5, **colours
    )
    plan.set(xlim=region[:2], ylim=region[2:])
    bars = 2 * found.depth_error, 2 * found.estimated_index_error
    depths.errorbar(
        found.estimated_index, found.depth, *bars, fmt="none", ecolor="0.7", elinewidth=0.6, zorder=1
    )
    depths.scatter(found.estimated_index, found.depth, c=found.depth, s=size / 2, **colours)
    reach = np.minimum(bars[1], 2) + 0.3
    span = np.floor((found.estimated_index - reach).min()), np.ceil((found.estimated_index + reach).max())
    extent = 1.3 * (found.depth + bars[0]).max(), (found.depth - bars[0]).min() / 1.3
    depths.set(yscale="log", ylim=extent, xlim=span)
    bar = canvas.colorbar(dots, ax=plan, shrink=0.7, label="Depth (m)").ax
    bar.invert_yaxis()
    for axis in (bar.yaxis, depths.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter("")
    return canvas


def separation_picture(grid: Any) -> Figure:
    region = _region(grid)
    maps = Maps(2, region)
    for at, (name, part) in enumerate(grid[["regional", "residual"]].items()):
        low, high = _limits(part.values)
        colours = (
            {"cmap": "RdBu_r", "clim": (-max(-low, high), max(-low, high))} if at else {"clim": (low, high)}
        )
        drawn = maps.image(at, part.values, region, **colours)
        maps.annotate(at, drawn, name.capitalize(), part.attrs["units"])
        drawn.colorbar.formatter.set_useOffset(False)  # a level would be printed apart, over the map
    return maps.figure


def _region(grid: Any) -> np.ndarray:
    """The outer edges of the cells, in kilometres."""
    axes = grid.easting.values, grid.northing.values
    return (
        np.concatenate([axis[[0, -1]] + np.array([-0.5, 0.5]) * (axis[1] - axis[0]) for axis in axes]) / 1000
    )


def _limits(values: np.ndarray) -> tuple[float, float]:
    return tuple(np.nanquantile(values, [0.005, 0.995]))


def _with_error(value: float, error: float) -> str:
    decimals = int(np.clip(-np.floor(np.log10(max(error, 1e-3))), 0, 3))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
