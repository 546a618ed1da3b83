"""Where an inversion takes place: its mesh, the ground in it, and the weights that grow with depth."""

from typing import Any, NamedTuple

import numpy as np

from jaxinv.bodies.anomaly import Anomaly, station_array
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.memory import check_memory
from jaxinv.volume import _mesh
from jaxinv.volume._files import topography_from
from jaxinv.volume._mesh import Mesh
from jaxinv.volume.operators._build import _find_grids

_ENTRIES = 2e8  # of the matrices of a vector or a joint inversion, which reads them a hundred times


class Site(NamedTuple):
    mesh: Mesh
    topography: Any  # a height or points; None if the ground passes through the stations


def site_of(
    stations: Any,
    anomaly: Anomaly,
    mesh: Any,
    topography: Any,
    cell: Any,
    depth: Any,
    clearance: float,
    vector: bool,
) -> Site:
    """The mesh and the ground, from the arguments of `invert`."""
    frame = getattr(stations, "frame", None)
    surface = topography_from(topography, frame)
    if mesh is None:
        if surface is None and clearance:
            surface = station_array(stations)
        elif surface is None and anomaly.inducing:
            remedy = f"For airborne data, pass {argument('topography')}."
            warn(f"The ground is taken to pass through the stations. {remedy}")
        rows = 3 * anomaly.values.size if vector else 0
        return Site(designed_mesh(anomaly.coordinates, surface, cell, depth, rows), surface)
    return Site(given_mesh(mesh, cell, depth, frame), surface)


def designed_mesh(points: np.ndarray, surface: Any, cell: Any, depth: Any, rows: int) -> Mesh:
    """That of `design_mesh`. If a matrix of so many `rows` would be large, its cells are up to twice as wide."""
    mesh = _mesh.design_mesh(points, topography=surface, cell=cell, depth=depth)
    if cell is None and rows * mesh.size > _ENTRIES and isinstance(_find_grids(mesh, points), str):
        wider = np.diff(mesh.easting).min() * min(2, (rows * mesh.size / _ENTRIES) ** 0.4)
        mesh = _mesh.design_mesh(points, topography=surface, cell=float(f"{wider:.2g}"), depth=depth)
    return given_mesh(mesh, None, None, None)


def given_mesh(mesh: Any, cell: Any, depth: Any, frame: Any) -> Mesh:
    """A mesh that fits in memory, and goes with the other arguments and with the survey's `frame`."""
    if cell or depth:
        sizes = f"{argument('cell')} and {argument('depth')}"
        raise InputError(f"{sizes} design a mesh, so they cannot go with {argument('mesh')}.")
    if getattr(frame, "unit", 1) != 1:
        warn("The survey was converted to metres, and the mesh is taken to be in metres already.")
    mesh = _mesh.as_mesh(mesh)
    check_memory(350.0 * mesh.size, f"A mesh of {mesh.size:,} cells", "Use larger cells.")
    return mesh


def ground_of(site: Site, points: np.ndarray, magnetic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The height of the ground over each column, and the mask of cells under it."""
    mesh, topography = site
    _mesh.require_overlap(mesh, points, "stations")
    heights = _mesh.surface(mesh, points if topography is None else _mesh.topography_array(topography))
    ground = np.minimum(heights, mesh.upward[-1])
    active = mesh.centres[2] < ground
    if not active.any():
        raise InputError(
            f"The whole mesh (heights {mesh.upward[0]:g} to {mesh.upward[-1]:g}) lies above the ground, which "
            f"reaches {ground.max():g}. Heights count upward, in metres."
        )
    # The ground is a staircase of cells. Where a step rises past a station, the station is really in the air.
    column, row = _mesh.column_of(mesh, points)
    layer = np.searchsorted(mesh.upward, points[2], "right") - 1
    tops = active.sum(axis=0)
    top = tops[row, column]
    within = np.all([(edges[0] < at) & (at < edges[-1]) for edges, at in zip(mesh.edges[:2], points)], axis=0)
    covered = within & (layer < top) & (layer >= 1)
    shallow = covered & ((top - layer <= 2) | (topography is None))
    if magnetic and shallow.any():
        np.minimum.at(tops, (row[shallow], column[shallow]), layer[shallow])
        active = np.arange(mesh.shape[0])[:, None, None] < tops
    if (buried := int((covered & ~shallow).sum())) > 0:
        warn(f"{buried} station(s) lie well under the topography. Unless in boreholes, check their heights.")
    if outside := int((~within).sum()):
        warn(f"{outside} station(s) lie beyond the sides of the mesh.")
    return ground, active


def depths(mesh: Mesh, ground: np.ndarray, points: np.ndarray, width: float) -> np.ndarray:
    """depth + z₀ for the weights of Li and Oldenburg (1996): z₀ is the stations' height plus half a cell."""
    column, row = _mesh.column_of(mesh, points, "left")
    clearance = max(float(np.median(points[2] - ground[row, column])), 0.0)
    return np.maximum(ground - mesh.centres[2], 0) + clearance + width / 2


def sensitivity_weights(mesh: Mesh, sensitivity: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The square root of the sensitivity per volume, after Li and Oldenburg (2000)."""
    density = sensitivity / mesh.volumes
    return np.sqrt(np.where(active, np.maximum(density / density.max(), 1e-8), 1.0))
