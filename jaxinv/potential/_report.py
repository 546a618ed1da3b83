"""The report of a recovery: maps over the whole surface, and the convergence history."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxinv.potential._normal import NormalField
from jaxinv.report.page import Page, figure

_NAMES = {
    "data_sets": "Data sets, of which the first is shown",
    "stations": "Stations",
    "surface": "Surface",
    "degree": "Harmonic degree",
    "solver": "Linear solver",
    "steps": "Steps",
    "newton_steps": "Newton steps among them",
    "gm": "Recovered GM (m³/s²)",
    "largest_tilt_deg": "Largest tilt of gravity from the normal (°)",
    "rms_misfit": "RMS misfit at the stations (m/s²)",
    "model_degree": "Degree of the model",
    "rms_height_error_m": "RMS difference from the model's height anomalies (m)",
}


def report(name: str, facts: Mapping[str, Any], maps: Figure, warnings: Iterable[str]) -> Page:
    """The page for `Recovery.summary` and `Recovery.plot`."""
    page = Page(": ".join(filter(None, ["Potential from the modulus of gravity", Path(name).name])), warnings)
    normal, field = NormalField(**facts["choices"]), "point mass"
    if normal.ellipsoid is not None:
        field = "level ellipsoid, a = {:.8g} m, f = {:.8g}".format(*normal.ellipsoid)
    shown = {**facts, "gm": facts["gm"] and f"{facts['gm']:.10g}"}
    page.facts(
        {title: shown[key] for key, title in _NAMES.items() if shown.get(key) is not None}
        | {"Normal field": f"{field}; GM = {normal.gm:.10g} m³/s², ω = {normal.omega:.7g} rad/s"}
    )
    page.heading("The field on the surface")
    views = "Longitude and geocentric latitude."
    if facts["surface"] == "mesh":
        views = "The mesh seen from two opposite sides, with z up."
    page.figure(maps, f"{views} Disturbances are departures from the normal field.")
    page.heading("Convergence")
    page.figure(_convergence(facts), "The RMS of g − |∇W| at the nodes after each step.")
    return page


def maps(shape: Any, normal: NormalField, columns: Callable[[np.ndarray], Mapping[str, Any]]) -> Figure:
    """Six maps of a single recovery, whose `columns` give each quantity and its unit at any points."""
    if shape.kind == "mesh":
        points = shape.origin + shape.scale * shape.nodes
    else:
        edges = np.linspace(-np.pi / 2, np.pi / 2, 121)
        lon, lat = np.meshgrid(np.pi * ((np.arange(240) + 0.5) / 120 - 1), (edges[1:] + edges[:-1]) / 2)
        up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1).reshape(-1, 3)
        points = shape.place(up).foot * shape.scale
    found = {name: values for name, (values, _) in columns(points).items()}
    modulus = found["gravity"]
    divisor, unit = (1, "″") if np.abs([found["xi"], found["eta"]]).max() < 720 else (3600, "°")
    panels = {
        "|g| (m/s²)": modulus,
        "Gravity disturbance (mGal)": 1e5 * (modulus - np.linalg.norm(normal.gravity(points), axis=1)),
        "Disturbing potential (m²/s²)": found["disturbing_potential"],
        "Height anomaly (m)": found["height_anomaly"],
        f"Deflection ξ, north ({unit})": found["xi"] / divisor,
        f"Deflection η, east ({unit})": found["eta"] / divisor,
    }
    canvas, axes = figure(3, 2, height=2.5)
    for axis, (title, values) in zip(axes.flat, panels.items()):
        colours = {"cmap": "viridis"} if values is modulus else {"cmap": "RdBu_r", "norm": CenteredNorm()}
        if shape.kind == "mesh":
            drawn = _views(axis, shape, values, colours)
        else:
            image = values.reshape(120, 240)
            drawn = axis.imshow(image, extent=(-180, 180, -90, 90), origin="lower", **colours)
            axis.set(xticks=range(-180, 181, 90), yticks=range(-90, 91, 45))
        axis.set_title(title, fontsize=11)
        canvas.colorbar(drawn, ax=axis, shrink=0.85)
    return canvas


def _views(axis: Any, shape: Any, values: np.ndarray, colours: dict[str, Any]) -> PolyCollection:
    """Orthographic views along the shorter of the x and y axes, far faces first."""
    across = int(np.ptp(shape.vertices[:, 1]) > np.ptp(shape.vertices[:, 0]))
    corners, low, high = shape.vertices[shape.faces], shape.vertices.min(0), shape.vertices.max(0)
    polygons, shown = list[Any](), list[Any]()
    for side in (-1, 1):
        order = np.argsort(side * shape.nodes[:, 1 - across])
        order = order[side * shape.node_normals[order, 1 - across] > 0]
        sideways = side * (2 * across - 1) * (corners[order, :, across] - (low + high)[across] / 2)
        shift = 0.53 * side * (high - low)[across]
        polygons.extend(np.stack([sideways + shift, corners[order, :, 2]], -1))
        shown.extend(values[order])
        caption = f"\nfrom {'−+'[side > 0]}{'yx'[across]}"
        axis.text(shift, low[2], caption, ha="center", va="top", linespacing=0.6)
    drawn = PolyCollection(polygons, array=shown, edgecolors="face", linewidths=0.3, **colours)
    axis.add_collection(drawn)
    axis.autoscale()
    axis.set(aspect="equal", xticks=[], yticks=[], facecolor="#d5dae1")
    axis.margins(0.03, 0.25)
    return drawn


def _convergence(facts: Mapping[str, Any]) -> Figure:
    canvas, axis = figure(height=3)
    last, plain = facts["steps"], facts["steps"] - facts["newton_steps"]
    history = np.maximum(np.array(facts["history"], float), 1e-30)
    axis.semilogy(history, color="#566070", marker="o", markerfacecolor="white", zorder=1)
    for steps, name, colour in (
        (range(1, plain + 1), "Neumann problem", "C0"),
        (range(plain + 1, last + 1), "Newton step", "C3"),
    ):
        if steps:
            axis.scatter(steps, history[steps], label=name, color=colour)
            axis.legend()
    axis.set(xlabel="Step", ylabel="Misfit (m/s²)")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    return canvas
