"""Density or susceptibility from gravity or magnetic data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinv.bodies.anomaly import REGIONALS, Stations, prepare, regional_basis, station_array, with_errors
from jaxinv.core.checks import finite, one_of, positive
from jaxinv.core.errors import InputError, SolveError, argument, log, warn
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import convenient
from jaxinv.core.results import with_warnings
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.regularize.hybrid import ParameterChoice
from jaxinv.volume import _mesh, _solver
from jaxinv.volume._build import build, terms_of
from jaxinv.volume._files import model_from, topography_from
from jaxinv.volume._mesh import Mesh, MeshLike, Topography, on_mesh
from jaxinv.volume._result import Inversion


@convenient
def invert(
    coordinates: Stations,
    values: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    field: str | None = None,
    inducing: Sequence[float] | None = None,
    mesh: MeshLike | None = None,
    topography: Topography | PathLike | None = None,
    reference: ArrayLike | PathLike | None = 0.0,
    lower: ArrayLike | PathLike | None = None,
    upper: ArrayLike | PathLike | None = None,
    weighting: str = "depth",
    length: ArrayLike | None = None,
    compact: float = 0.0,
    misfit: float = 1.0,
    alpha: float | None = None,
    method: str = "auto",
    max_steps: int = 2000,
    cell: float | None = None,
    depth: float | None = None,
    regional: str = "none",
    percent: float = 0.0,
    clearance: float = 0.0,
    crs: str | None = None,
) -> Inversion:
    """The smallest, smoothest 3-D model of density or susceptibility that fits an anomaly to its errors.

    This is Tikhonov regularization with the depth weighting of Li and Oldenburg (1996), solved in data space.

    Args:
        coordinates: A survey from `jaxinv.io.read_survey`, or (easting, northing, upward) in metres.
        values: With coordinates: the anomaly in mGal, Eötvös or nT.
        sigma: Its standard errors: one number, or one for each station. By default those of the survey, or
            else 3 % of the spread, with a warning.
        field: What was measured, as in `operator`. By default what the survey holds, else "g_z", or "total" if
            `inducing` is given.
        inducing: For magnetic data: the main field's (intensity in nT, inclination, declination), by default
            that of a UBC file. With a survey the declination is from true north, and with arrays from grid north.
        mesh: A `Mesh`, or the edges from `jaxinv.io.read_ubc_mesh`. By default, that of `design_mesh`.
        topography: One height, points (easting, northing, upward) on the ground, or a file for
            `jaxinv.io.read_topography`. By default the ground is the top of the mesh, or passes through the
            stations where they are lower.
        reference: The model to stay close to, in kg/m³ or SI: one number, one for each cell, a UBC model file or
            the file of `Inversion.save`.
        lower, upper: Bounds on the model, in the same form. Masked cells have none.
        weighting: "depth", "sensitivity" or "none". Without weights the model clings to the stations.
        length: The distance over which the model is smooth, in metres: one number, or three for easting,
            northing and upward. 0 leaves only smallness. By default, four of the narrowest cells.
        compact: The strength of an L1 norm that gathers the model into bodies. 1 is a good start.
        misfit: The χ² / N to reach. α follows from it by the discrepancy principle.
        alpha: A fixed weight of the penalty, such as that of an earlier result, in place of that rule.
        method: The operator, as in `operator`.
        max_steps: The limit on the iterations that bounds or a compact norm need.
        cell, depth: The sizes of a designed mesh in metres, as in `design_mesh`.
        regional: "none", "constant" or "plane": remove the mean or the best plane from the values first.
        percent: Add this percentage of each value to its standard error.
        clearance: The height of the sensor over the given heights, in metres.
        crs: "local" says that coordinates which could be degrees are the metres of a small site.

    Returns:
        The model on its mesh, with its fit to the data.

    Raises:
        SolveError: No model within the bounds reaches `misfit`.

    Example:
        >>> from jaxinv import io, volume
        >>> survey = io.read_survey("examples/data/block-gravity.csv")
        >>> result = volume.invert(survey, topography=0, cell=200)
        >>> round(result.misfit, 1)
        1.0
        >>> result.save("model.nc")
    """
    anomaly = with_errors(prepare(coordinates, values, sigma, field, inducing, percent, clearance, crs))
    points, errors, magnetic = anomaly.coordinates, anomaly.sigma, anomaly.inducing is not None
    decay = len(terms_of(anomaly.field, anomaly.inducing)[0][0] or ()) + 1
    one_of(weighting, ("depth", "sensitivity", "none"), "weighting")
    positive(compact, argument("compact"), zero=True)
    for name, value in {"misfit": misfit, "alpha": alpha, "max_steps": max_steps}.items():
        positive(1 if value is None else value, argument(name))
    trend = regional_basis(points, regional).T
    terms = np.linalg.lstsq(trend, anomaly.values)[0]
    values = anomaly.values - trend @ terms

    surface = topography_from(topography, getattr(coordinates, "frame", None))
    if mesh is None:
        if surface is None and clearance:
            surface = station_array(coordinates)
        elif surface is None and magnetic:
            remedy = f"For airborne data, pass {argument('topography')}."
            warn(f"The ground is taken to pass through the stations. {remedy}")
        mesh = _mesh.design_mesh(points, topography=surface, cell=cell, depth=depth)
    elif cell or depth:
        sizes = f"{argument('cell')} and {argument('depth')}"
        raise InputError(f"{sizes} design a mesh, so they cannot go with {argument('mesh')}.")
    elif getattr(getattr(coordinates, "frame", None), "unit", 1) != 1:
        warn("The survey was converted to metres, and the mesh is taken to be in metres already.")
    mesh = _mesh.as_mesh(mesh)
    check_memory(350.0 * mesh.size, f"A mesh of {mesh.size:,} cells", "Use larger cells.")
    ground, active = _ground(mesh, points, surface, magnetic)
    reference, lower, upper = _prior(mesh, active, magnetic, reference, lower, upper)
    narrowest = np.sqrt(np.diff(mesh.easting).min() * np.diff(mesh.northing).min())
    lengths = _lengths(4 * narrowest if length is None else length)

    # Rounding in float32 stays far below the noise unless the data are very precise.
    dtype = np.float32 if np.sqrt(np.mean((values / errors) ** 2)) < 500 * np.sqrt(misfit) else np.float64
    operator = build(mesh, points, anomaly.scale, anomaly.field, anomaly.inducing, active, method, dtype)
    log.info(f"Inverting {len(values):,} data for {active.sum():,} cells ({operator.method} operator)")
    if weighting == "sensitivity":
        sensitivity = np.asarray(operator.sensitivity(jnp.asarray(1 / errors)))
        weights = _sensitivity_weights(mesh, sensitivity, active)
    else:
        weights = _depths(mesh, ground, points, narrowest) ** (-decay / 2 if weighting == "depth" else 0)
    weights = weights / weights[active].max()
    root_volume = np.sqrt(mesh.volumes / mesh.volumes.min())
    scale = root_volume * weights
    penalty = _solver.penalty(mesh, lengths)
    system = _solver.System(operator, jnp.asarray(1 / errors), jnp.asarray(1 / scale), penalty)
    data = values / errors - (np.asarray(system.forward(reference * scale)) if reference.any() else 0)
    rounding = np.finfo(dtype if operator.method == "stored" else np.float64).eps
    choice = ParameterChoice(float(np.sqrt(misfit * len(data))), alpha, max(float(rounding) / 100, 1e-15))

    solution = _solver.unconstrained(system, data, choice)
    _require_fit(solution, len(data), misfit, bounded=False)
    y, low, high = np.asarray(solution.y), (lower - reference) * scale, (upper - reference) * scale
    if (compact and y.any()) or (y < low).any() or (y > high).any():
        slope = compact * 3 * np.abs(y / root_volume)[active].max() * root_volume * active
        limits = _solver.CellTerms(jnp.asarray(low), jnp.asarray(high), jnp.asarray(slope))
        solution = _solver.constrained(system, data, choice, limits, solution.y, max_steps)
        _require_fit(solution, len(data), misfit, bounded=bool(np.isfinite([lower, upper]).any()))
    status = Status.NO_ROOT if np.isinf(solution.alpha) else Status.OK
    if status == Status.NO_ROOT:
        warn("The reference model, within the bounds, already fits the data. Check the standard errors.")
    model = np.where(active, np.clip(reference + np.asarray(solution.y) / scale, lower, upper), 0.0)
    predicted = np.asarray(system.forward(model * scale)) * errors
    reached = float(np.mean(((values - predicted) / errors) ** 2))
    fit = predicted, reached, float(solution.alpha), np.array(status, np.int32)
    removed = dict(zip(REGIONALS[regional], terms.tolist()))
    result = Inversion(model, active, *fit, mesh, operator.method, replace(anomaly, values=values), removed)
    return with_warnings(result, getattr(coordinates, "warnings", ()))


def _ground(mesh: Mesh, points: np.ndarray, topography: Any, magnetic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The height of the ground over each column, and the mask of cells under it."""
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


def _prior(mesh: Mesh, active: np.ndarray, magnetic: bool, *given: Any) -> tuple[np.ndarray, ...]:
    """The reference and the bounds. Whatever they hold in the air is ignored."""
    quantity = "susceptibility" if magnetic else "density"
    reference, lower, upper = (
        np.where(active, on_mesh(model_from(source, name, mesh, quantity), mesh, name, default), default)
        for source, name, default in zip(given, ("reference", "lower", "upper"), (0, -np.inf, np.inf))
    )
    if (bad := np.argwhere(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))).size:
        cell = tuple(bad[0].tolist())
        raise InputError(f"No value lies between the bounds {lower[cell]:g} and {upper[cell]:g} at {cell}.")
    return finite(reference, "reference"), lower, upper


def _lengths(length: Any) -> np.ndarray:
    lengths = finite(length, "length")
    if lengths.shape not in ((), (1,), (3,)) or (lengths < 0).any():
        raise InputError("length must be one distance, or one along each axis; none negative.")
    return np.broadcast_to(lengths, 3)


def _depths(mesh: Mesh, ground: np.ndarray, points: np.ndarray, width: float) -> np.ndarray:
    """depth + z₀ for the weights of Li and Oldenburg (1996): z₀ is the stations' height plus half a cell."""
    column, row = _mesh.column_of(mesh, points, "left")
    clearance = max(float(np.median(points[2] - ground[row, column])), 0.0)
    return np.maximum(ground - mesh.centres[2], 0) + clearance + width / 2


def _sensitivity_weights(mesh: Mesh, sensitivity: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The square root of the sensitivity per volume, after Li and Oldenburg (2000)."""
    density = sensitivity / mesh.volumes
    return np.sqrt(np.where(active, np.maximum(density / density.max(), 1e-8), 1.0))


def _require_fit(solution: _solver.Solution, count: int, wanted: float, bounded: bool) -> None:
    if solution.status == Status.OK:
        return
    least = solution.misfit**2 / count
    if least > 1.02 * wanted:
        remedy = "Widen the bounds, remove a regional" if bounded else "Use smaller cells, look for outliers"
        wider = argument("misfit", float(f"{1.3 * least:.2g}"))
        raise SolveError(
            f"No model {'within the bounds ' * bounded}was found that fits the data to χ²/N = {wanted:g}; the best "
            f"reached {least:.3g}. {remedy}, or accept larger errors with {wider}."
        )
    raise SolveError(f"The inversion failed: {solution.status.advice}.")
