"""Slices through a model."""

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxinv.report.page import figure
from jaxinv.volume._mesh import Mesh


def slices(mesh: Mesh, model: np.ma.MaskedArray, label: str) -> Figure:
    """Three levels, and two sections through the strongest cell. The air is masked."""
    strength, ground = np.abs(model.filled(0)), model.count(axis=(1, 2))
    layer, row, column = (int(at) for at in np.unravel_index(np.argmax(strength), mesh.shape))
    east, north, up = (centres.ravel() for centres in mesh.centres)
    top = int(np.flatnonzero(ground >= ground[0] / 2)[-1])
    spaced = np.round(np.linspace(0, top, 4)[1:]).astype(int).tolist()
    levels = sorted({layer, *spaced}, key=lambda at: (at != layer, -at))
    canvas, axes = figure(1, 1, height=7)
    axes.remove()
    panels = canvas.subplot_mosaic("aabbcc;dddeee", height_ratios=(3, 2))
    scale = CenteredNorm(halfrange=strength.max() or 1)

    def draw(key: str, values: np.ndarray, x: str, y: str, title: str) -> None:
        panels[key].pcolormesh(getattr(mesh, x), getattr(mesh, y), values, norm=scale, cmap="RdBu_r")
        panels[key].set(title=title, xlabel=f"{x.title()} (m)", ylabel=f"{y.title()} (m)", aspect="equal")
        panels[key].set_facecolor("0.8")
        panels[key].ticklabel_format(useOffset=False, style="plain")
        panels[key].locator_params(nbins=4)

    for key, at in zip("abc", sorted((levels * 3)[:3], reverse=True)):
        draw(key, model[at], "easting", "northing", f"Upward {up[at]:.0f} m")
        panels[key].axhline(north[row], color="k", linewidth=0.4)
        panels[key].axvline(east[column], color="k", linewidth=0.4)
    draw("d", model[:, row], "easting", "upward", f"Northing {north[row]:.0f} m")
    draw("e", model[:, :, column], "northing", "upward", f"Easting {east[column]:.0f} m")
    image = panels["e"].collections[0]
    canvas.colorbar(image, ax=list(panels.values()), label=label, location="bottom", shrink=0.5, aspect=40)
    return canvas
