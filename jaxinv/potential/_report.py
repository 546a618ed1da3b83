"""The report of ``jaxinv potential``: maps over the whole surface, and the convergence history."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxinv.core.pytrees import to_numpy
from jaxinv.potential import Recovery, Surface
from jaxinv.report.page import Page, figure

_NAMES = {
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


def report(
    name: str, result: Recovery, surface: Surface, facts: Mapping[str, Any], warnings: Iterable[str]
) -> Page:
    page, normal = Page(f"Potential from the modulus of gravity: {name}", warnings), result._normal
    shown = {
        key: f"{value:.10g}" if key == "gm" else value for key, value in facts.items() if value is not None
    }
    field = (
        "point mass"
        if normal.ellipsoid is None
        else "level ellipsoid, a = {:.8g} m, f = {:.8g}".format(*normal.ellipsoid)
    )
    page.facts(
        {_NAMES[key]: value for key, value in shown.items()}
        | {"Normal field": f"{field}; GM = {normal.gm:.10g} m³/s², ω = {normal.omega:.7g} rad/s"}
    )
    page.heading("The field on the surface")
    views = (
        "The mesh seen from two opposite sides, with z up."
        if surface.kind == "mesh"
        else "Longitude and geocentric latitude."
    )
    page.figure(maps(result, surface), f"{views} Disturbances are departures from the normal field.")
    page.heading("Convergence")
    page.figure(_convergence(result), "The RMS of g − |∇W| at the nodes after each step.")
    return page


def maps(result: Recovery, surface: Surface) -> Figure:
    """Six maps of a single recovery."""
    shape: Any = surface._shape
    if surface.degree is None:
        points = shape.origin + shape.scale * shape.nodes
    else:
        edges = np.linspace(-np.pi / 2, np.pi / 2, 121)
        lon, lat = np.meshgrid(np.pi * ((np.arange(240) + 0.5) / 120 - 1), (edges[1:] + edges[:-1]) / 2)
        up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1).reshape(-1, 3)
        points = shape.place(up).foot * shape.scale
    with jax.enable_x64(True):
        found = to_numpy(result._quantities(points))
    modulus = np.linalg.norm(found["gravity"], axis=1)
    factor, unit = (3600, "″") if np.abs(found["deflection"]).max() < 0.2 else (1, "°")
    panels = {
        "|g| (m/s²)": modulus,
        "Gravity disturbance (mGal)": 1e5
        * (modulus - np.linalg.norm(result._normal.gravity(points), axis=1)),
        "Disturbing potential (m²/s²)": found["disturbing_potential"],
        "Height anomaly (m)": found["height_anomaly"],
        f"Deflection ξ, north ({unit})": factor * found["deflection"][:, 0],
        f"Deflection η, east ({unit})": factor * found["deflection"][:, 1],
    }
    canvas, axes = figure(3, 2, height=2.5)
    for axis, (title, values) in zip(axes.flat, panels.items()):
        signed = values is not modulus
        colours = {
            "cmap": "RdBu_r" if signed else "viridis",
            "norm": CenteredNorm() if signed else Normalize(),
        }
        if surface.degree is None:
            drawn = _views(axis, shape, values, colours)
        else:
            drawn = axis.imshow(
                values.reshape(120, 240), extent=(-180, 180, -90, 90), origin="lower", **colours
            )
            axis.set(xticks=range(-180, 181, 90), yticks=range(-90, 91, 45))
        axis.set_title(title, fontsize=11)
        canvas.colorbar(drawn, ax=axis, shrink=0.85)
    return canvas


def _views(axis: Any, shape: Any, values: np.ndarray, colours: dict[str, Any]) -> PolyCollection:
    """Orthographic views along the shorter of the x and y axes, far faces first."""
    across = int(np.ptp(shape.vertices[:, 1]) > np.ptp(shape.vertices[:, 0]))
    corners, low, high = shape.vertices[shape.faces], shape.vertices.min(0), shape.vertices.max(0)
    polygons, shown = [], []
    for side in (-1, 1):
        order = np.argsort(side * shape.nodes[:, 1 - across])
        order = order[side * shape.facing[order, 1 - across] > 0]
        sideways = side * (2 * across - 1) * (corners[order, :, across] - (low + high)[across] / 2)
        shift = 0.53 * side * (high - low)[across]
        polygons.append(np.stack([sideways + shift, corners[order, :, 2]], -1))
        shown.append(values[order])
        axis.text(
            shift, low[2], f"\nfrom {'−+'[side > 0]}{'yx'[across]}", ha="center", va="top", linespacing=0.6
        )
    drawn = PolyCollection(
        list(np.concatenate(polygons)),
        array=np.concatenate(shown),
        edgecolors="face",
        linewidths=0.3,
        **colours,
    )
    axis.add_collection(drawn)
    axis.autoscale()
    axis.set(aspect="equal", xticks=[], yticks=[], facecolor="#d5dae1")
    axis.margins(0.03, 0.25)
    return drawn


def _convergence(result: Recovery) -> Figure:
    canvas, axis = figure(height=3)
    last, plain = int(result.steps), int(result.steps - result.newton_steps)
    history = np.maximum(result.history[: last + 1], 1e-30)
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
