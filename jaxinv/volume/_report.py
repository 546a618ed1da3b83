"""The report of ``jaxinv volume``: slices of the model, and observed against predicted data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxinv.bodies._report import data_section, fit_facts, tidy_map
from jaxinv.report.page import Page, figure
from jaxinv.volume import Inversion


def report(
    name: str, result: Inversion, residuals: Mapping[str, Any], summary: Any, warnings: Iterable[str]
) -> Page:
    page, mesh = Page(f"3-D inversion of {name}", warnings), result.mesh
    facts = fit_facts(summary) | {
        "Mesh (east × north × up)": " × ".join(map(str, mesh.shape[::-1])),
        "Cells in the ground": f"{summary['active_cells']:,}",
        "Operator": result.method,
        "α": result.alpha,
        f"Range of {summary['property']}": "{:.4g} to {:.4g}".format(*summary["range"]),
    }
    page.facts(facts if summary["mass"] is None else facts | {"Net anomalous mass (kg)": summary["mass"]})
    page.heading("The model")
    page.figure(
        slices(result, summary["property"]),
        "Sections through the strongest cell, and three levels. The air is grey.",
    )
    data_section(page, residuals, summary["field"])
    return page


def slices(result: Inversion, label: str) -> Figure:
    mesh, model = result.mesh, np.ma.masked_array(result.model, ~result.active)
    layer, row, column = (int(at) for at in np.unravel_index(np.argmax(np.abs(result.model)), mesh.shape))
    east, north, up = (centres.ravel() for centres in mesh.centres)
    top = int(np.flatnonzero(result.active.mean(axis=(1, 2)) >= result.active[0].mean() / 2)[-1])
    levels = sorted(
        {layer, top, *np.round(np.linspace(0, top, 4)[1:]).astype(int).tolist()},
        key=lambda at: (at != layer, -at),
    )
    canvas, axes = figure(1, 1, height=7)
    axes.remove()
    panels = canvas.subplot_mosaic("aabbcc;dddeee", height_ratios=(3, 2))
    style: dict[str, Any] = {
        "norm": CenteredNorm(halfrange=np.abs(result.model).max() or 1),
        "cmap": "RdBu_r",
    }
    for key, at in zip("abc", sorted((levels * 3)[:3], reverse=True)):
        panels[key].pcolormesh(mesh.easting, mesh.northing, model[at], **style)
        panels[key].axhline(north[row], color="k", linewidth=0.4)
        panels[key].axvline(east[column], color="k", linewidth=0.4)
        tidy_map(panels[key], f"Upward {up[at]:.0f} m")
    panels["d"].pcolormesh(mesh.easting, mesh.upward, model[:, row], **style)
    image = panels["e"].pcolormesh(mesh.northing, mesh.upward, model[:, :, column], **style)
    tidy_map(panels["d"], f"Northing {north[row]:.0f} m", "Upward")
    tidy_map(panels["e"], f"Easting {east[column]:.0f} m", "Upward")
    panels["e"].set_xlabel("Northing (m)")
    for panel in panels.values():
        panel.set_facecolor("0.8")
    canvas.colorbar(image, ax=list(panels.values()), label=label, location="bottom", shrink=0.5, aspect=40)
    return canvas
