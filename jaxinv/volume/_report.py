"""Slices through a model, and the page of an inversion."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure

from jaxinv.report.page import Page, figure
from jaxinv.volume._mesh import Mesh

CAPTION = "Sections through the strongest cell, and three levels. The air is grey."
_FADED = (
    " The colours fade where the data do not constrain the model, beyond the dashed depth of investigation."
)


def model_figure(result: Any, through: np.ndarray | None = None) -> Figure:
    """The slices of an `Inversion`, through the strongest cell of its model or of another."""
    label, model = result.summary["property"], np.ma.masked_array(result.model, ~result.active)
    return slices(result.mesh, model, label, model if through is None else through, result._seen)


def facts_of(result: Any) -> dict[str, Any]:
    """The figures of the model itself."""
    summary = result.summary
    mass, error, share = summary["mass"], summary.get("mass_error"), summary.get("remanent_share")
    facts = {
        f"Range of {summary['property']}": "{:.4g} to {:.4g}".format(*summary["range"]),
        "Net anomalous mass (kg)": mass if error is None else f"{mass:.3g} ± {error:.2g}",
        "Direction of magnetization": result.direction
        and "inclination {:.1f}°, declination {:.1f}°".format(*result.direction),
        "Remanent share of the magnetization, at least": share and f"{share:.0%}",
        "Median depth of investigation (m)": summary.get("depth_of_investigation"),
    }
    return {name: value for name, value in facts.items() if value is not None}


def caption_of(result: Any) -> str:
    return CAPTION + _FADED * (result.constraint is not None)


def page(result: Any) -> Page:
    """The report of an `Inversion`."""
    facts = {
        "Mesh (east × north × up)": " × ".join(map(str, result.mesh.shape[::-1])),
        "Cells in the ground": f"{result.active.sum():,}",
        "Operator": result.method or None,
        "α": None if np.isnan(result.alpha) else float(result.alpha),
    }
    written = result._page(
        "3-D inversion of", facts | facts_of(result), caption_of(result), notes=result.notes
    )
    add_details(written, result)
    return written


def add_details(page: Page, result: Any) -> None:
    """The remanence and the error bars, if the result has them."""

    def drawn(values: np.ndarray, label: str, seen: Any = None) -> Figure:
        return slices(result.mesh, np.ma.masked_array(values, ~result.active), label, result.model, seen)

    if result.remanence is not None:
        page.heading("Remanence")
        caption = "The magnetization that no susceptibility can induce. Remanence along the main field is not in it."
        page.figure(drawn(np.linalg.norm(result.remanence, axis=0), "remanence (A/m)", result._seen), caption)
    if result.standard_error is not None:
        page.heading("Error bars")
        label = f"standard error of the {result.summary['property']}"
        page.figure(
            drawn(result.standard_error, label), "The posterior standard deviation, under the stated prior."
        )


def slices(mesh: Mesh, model: np.ma.MaskedArray, label: str, through: Any, seen: np.ndarray | None) -> Figure:
    """Three levels, and two sections `through` the strongest cell of that array. The air is masked.

    Colours fade where `seen` is under 1. A model with no negative cell gets a scale from zero.
    """
    strength, ground = np.abs(model.filled(0)), model.count(axis=(1, 2))
    layer, row, column = (int(at) for at in np.unravel_index(np.argmax(np.abs(through)), mesh.shape))
    east, north, up = (centres.ravel() for centres in mesh.centres)
    top = int(np.flatnonzero(ground >= ground[0] / 2)[-1])
    spaced = np.round(np.linspace(0, top, 4)[1:]).astype(int).tolist()
    levels = sorted({layer, *spaced}, key=lambda at: (at != layer, -at))
    canvas, axes = figure(1, 1, height=7)
    axes.remove()
    panels = canvas.subplot_mosaic("aabbcc;dddeee", height_ratios=(3, 2))
    limit = strength.max() or 1
    scale, colours = (
        (CenteredNorm(halfrange=limit), "RdBu_r") if model.min() < 0 else (Normalize(0, limit), "Reds")
    )
    key = ScalarMappable(scale, colours)
    painted = key.to_rgba(model.filled(0).ravel()).reshape(*mesh.shape, 4)
    if seen is not None:
        painted[..., :3] = 1 - (1 - painted[..., :3]) * np.clip(seen, 0.15, 1)[..., None]
    painted[np.ma.getmaskarray(model)] = 0.8, 0.8, 0.8, 1

    def draw(name: str, cut: Any, x: str, y: str, title: str) -> None:
        panel, edges = panels[name], (getattr(mesh, x), getattr(mesh, y))
        panel.pcolormesh(*edges, painted[cut])
        if seen is not None and min(seen[cut].shape) > 1:
            ground_only = np.ma.masked_array(seen, np.ma.getmaskarray(model))[cut]
            if ground_only.count() and ground_only.min() < 1 < ground_only.max():
                centres = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
                panel.contour(*centres, ground_only, [1], colors="0.3", linewidths=0.8, linestyles="dashed")
        panel.set(title=title, xlabel=f"{x.title()} (m)", ylabel=f"{y.title()} (m)", aspect="equal")
        panel.ticklabel_format(useOffset=False, style="plain")
        panel.locator_params(nbins=4)

    for name, at in zip("abc", sorted((levels * 3)[:3], reverse=True)):
        draw(name, np.s_[at], "easting", "northing", f"Upward {up[at]:.0f} m")
        panels[name].axhline(north[row], color="k", linewidth=0.4)
        panels[name].axvline(east[column], color="k", linewidth=0.4)
    draw("d", np.s_[:, row], "easting", "upward", f"Northing {north[row]:.0f} m")
    draw("e", np.s_[:, :, column], "northing", "upward", f"Easting {east[column]:.0f} m")
    canvas.colorbar(key, ax=list(panels.values()), label=label, location="bottom", shrink=0.5, aspect=40)
    return canvas
