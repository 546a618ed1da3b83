"""Slices through a model, and the page of an inversion."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure

from jaxinv.report.page import Page, fixed_figure
from jaxinv.volume._mesh import Mesh

MARGINS = {"left": 0.095, "right": 0.97, "wspace": 0.42}  # room for the seven digits of a northing
_CAPTION = "Sections through the strongest cell, and three levels. The air is grey."
FADED = (
    " The colours fade where the data do not constrain the model, beyond the dashed depth of investigation."
)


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


def page(result: Any) -> Page:
    """The report of an `Inversion`."""
    facts = {
        "Mesh (east × north × up)": " × ".join(map(str, result.mesh.shape[::-1])),
        "Cells in the ground": f"{result.active.sum():,}",
        "Operator": result.method or None,
        "α": None if np.isnan(result.alpha) else float(result.alpha),
    }
    written = result._page(
        "3-D inversion of",
        facts | facts_of(result),
        _CAPTION + FADED * (result.constraint is not None),
        notes=result.notes,
    )
    add_details(written, result)
    return written


def add_details(page: Page, result: Any) -> None:
    """The remanence and the error bars, if the result has them."""
    if result.remanence is not None:
        page.heading("Remanence")
        caption = "The magnetization that no susceptibility can induce. Remanence along the main field is not in it."
        page.figure(
            slices(result, np.linalg.norm(result.remanence, axis=0), "remanence (A/m)", result._seen), caption
        )
    if result.standard_error is not None:
        page.heading(f"Error bars of the {result._name}")
        label = f"standard error of the {result.summary['property']}"
        page.figure(
            slices(result, result.standard_error, label, None),
            "The posterior standard deviation, under the stated prior.",
        )


def strongest(model: np.ndarray) -> tuple[int, ...]:
    """The layer, row and column of the cell of the largest size."""
    return tuple(int(at) for at in np.unravel_index(np.argmax(np.abs(model)), model.shape))


def slices(result: Any, values: np.ndarray, label: str, seen: np.ndarray | None) -> Figure:
    """Three levels of the `values` of the cells, and two sections through the strongest cell of the result."""
    (layer, row, column), ground = strongest(result.model), result.active.sum(axis=(1, 2))
    top = int(np.flatnonzero(ground >= ground[0] / 2)[-1])
    spaced = np.round(np.linspace(0, top, 4)[1:]).astype(int).tolist()
    levels = sorted({layer, *spaced}, key=lambda at: (at != layer, -at))
    canvas = fixed_figure(7)
    maps = canvas.subplots(1, 3, gridspec_kw=MARGINS | {"top": 0.95, "bottom": 0.58})
    cuts = canvas.subplots(1, 2, gridspec_kw=MARGINS | {"top": 0.45, "bottom": 0.2, "wspace": 0.22})
    painter = Painter(result.mesh, values, result.active, seen)
    for panel, at in zip(maps, sorted((levels * 3)[:3], reverse=True)):
        painter.level(panel, at, row, column)
    painter.sections(cuts[0], cuts[1], row, column)
    painter.key(canvas.add_axes((0.28, 0.08, 0.5, 0.02)), label)
    return canvas


class Painter:
    """Draws cuts through one model in one scale of colours, which fade where `seen` is under 1."""

    def __init__(self, mesh: Mesh, model: np.ndarray, active: np.ndarray, seen: np.ndarray | None) -> None:
        self._mesh, self._model, self._active, self._seen = mesh, model, active, seen
        self._east, self._north, self._up = (centres.ravel() for centres in mesh.centres)
        limit = np.abs(model).max() or 1
        signed = ScalarMappable(CenteredNorm(halfrange=limit), "RdBu_r")
        self._colours = signed if model.min() < 0 else ScalarMappable(Normalize(0, limit), "Reds")

    def level(self, panel: Any, layer: int, row: int, column: int) -> None:
        self._draw(panel, np.s_[layer], "easting", "northing", f"Upward {self._up[layer]:.0f} m")
        panel.axhline(self._north[row], color="k", linewidth=0.4)
        panel.axvline(self._east[column], color="k", linewidth=0.4)

    def sections(self, first: Any, second: Any, row: int, column: int) -> None:
        self._draw(first, np.s_[:, row], "easting", "upward", f"Northing {self._north[row]:.0f} m")
        self._draw(second, np.s_[:, :, column], "northing", "upward", f"Easting {self._east[column]:.0f} m")

    def key(self, bar: Any, label: str) -> None:
        bar.figure.colorbar(self._colours, cax=bar, label=label, orientation="horizontal")

    def _draw(self, panel: Any, cut: Any, x: str, y: str, title: str) -> None:
        edges, air = (getattr(self._mesh, x), getattr(self._mesh, y)), ~self._active[cut]
        painted = self._colours.to_rgba(self._model[cut])
        if self._seen is not None:
            seen = np.ma.masked_array(self._seen[cut], air)
            painted[..., :3] = 1 - (1 - painted[..., :3]) * np.clip(seen.data**2, 0.15, 1)[..., None]
            if min(seen.shape) > 1 and seen.count() and seen.min() < 1 < seen.max():
                centres = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
                panel.contour(*centres, seen, [1], colors="0.3", linewidths=0.8, linestyles="dashed")
        painted[air] = 0.8, 0.8, 0.8, 1
        panel.pcolormesh(*edges, painted)
        panel.set_title(title, y=1)
        panel.set(xlabel=f"{x.title()} (m)", ylabel=f"{y.title()} (m)", aspect="equal")
        panel.ticklabel_format(useOffset=False, style="plain")
        panel.locator_params(nbins=3)
