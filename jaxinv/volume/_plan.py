"""All that an inversion can do before it sees the values: the mesh, the operator, the penalty and their spectra."""

from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.bodies.anomaly import (
    REGIONALS,
    Anomaly,
    Stations,
    prepare,
    regional_basis,
    station_array,
    with_errors,
)
from jaxinv.core.checks import coordinate_axes, finite, one_of, positive
from jaxinv.core.errors import InputError, argument, recording, warn
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import convenient, instead
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.volume import _mesh
from jaxinv.volume._files import model_from, topography_from
from jaxinv.volume._mesh import Mesh, MeshLike, Topography, on_mesh
from jaxinv.volume.operators._build import build, terms_of
from jaxinv.volume.solvers._spectrum import Spectrum, spectrum
from jaxinv.volume.solvers._system import Problem, System, penalty


@pytree
class Plan:
    """The stations, the mesh and the regularization of any number of inversions, as `plan` returns them.

    It is a pytree. A jitted function may close over it, but compiles sooner if it takes a large one as an argument.

    Attributes:
        mesh: The mesh, given or designed.
        active: The mask of cells in the ground.
        method: The operator that is used.
        warnings: What `plan` warned of. The result of a solve with NumPy values repeats them.
    """

    mesh: Mesh = static()
    active: np.ndarray
    method: str = static()
    _data: Anomaly
    _problem: Problem
    _misfit: float
    _alpha: float | None
    _regional: tuple[str, ...] = static()  # the names of its terms
    _bounded: bool = static()
    _spectra: tuple[Spectrum, ...] = ()  # none in the plan of a single inversion
    _layout: tuple[int, ...] = static(default=())  # the shape in which the stations were given
    warnings: tuple[str, ...] = static(default=())
    _shown = ("mesh", "active", "method")


@instead(
    "Call volume.plan once outside, then volume.solve, which takes traced values, α, reference and bounds."
)
@convenient
def plan(
    coordinates: Stations,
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
    clearance: float = 0.0,
    crs: str | None = None,
) -> Plan:
    """Prepare the inversions of any values at these stations, for `solve`.

    It builds the operator in float64 and diagonalizes the data-space matrix, which costs a few inversions. Past 5,000
    stations it finds only the 1,000 leading eigenvectors, and each solve iterates.

    Args:
        coordinates: A survey from `jaxinv.io.read_survey`, or (easting, northing, upward) in metres.
        sigma: The standard errors of the values, in mGal, Eötvös or nT: one number, or one for each station. Only a
            survey has a default.
        field, inducing: What is measured, and the main field, as in `invert`.
        mesh, topography, cell, depth: The cells and the ground, as in `invert`.
        reference, lower, upper: The model to stay close to and its bounds, in kg/m³ or SI, as in `invert`.
        weighting, length, compact: The penalty, as in `invert`.
        misfit, alpha: The χ² / N to reach, or a fixed α. `solve` can replace them.
        method, max_steps, regional, clearance, crs: As in `invert`.

    Returns:
        The plan, with its `mesh` and the mask of `active` cells.

    Example:
        >>> from jaxinv import io, volume
        >>> survey = io.read_survey("examples/data/block-gravity.csv")
        >>> plan = volume.plan(survey, topography=0, cell=200)
        >>> plan.active.shape == plan.mesh.shape
        True
    """
    options: dict[str, Any] = {"mesh": mesh, "topography": topography, "cell": cell, "depth": depth}
    options |= {"reference": reference, "lower": lower, "upper": upper, "clearance": clearance}
    options |= {"weighting": weighting, "length": length, "compact": compact, "regional": regional}
    options |= {"misfit": misfit, "alpha": alpha, "max_steps": max_steps, "method": method}
    with recording() as messages:
        layout = coordinate_axes(coordinates.coordinates if is_dataclass(coordinates) else coordinates)[
            0
        ].shape
        blank = None if hasattr(coordinates, "reduction") else np.zeros(layout)
        if blank is not None:
            if sigma is None:
                raise InputError("A plan needs sigma, the standard error of the values to come.")
            if np.shape(sigma) == (blank.size,):
                blank = blank.ravel()
        anomaly = with_errors(prepare(coordinates, blank, sigma, field, inducing, 0.0, clearance, crs))
        bare = unfactored(coordinates, anomaly, np.float64, **options)
    warnings = (*getattr(coordinates, "warnings", ()), *messages)
    return jax.tree.map(np.asarray, replace(_factored(bare), _layout=layout, warnings=warnings))


def _factored(bare: Plan) -> Plan:
    """The plan with its spectra, in units in which their largest gain is 1, so that float32 has the range."""
    problem, system = bare._problem, bare._problem.system
    shifts = [0.0]
    if bare._bounded or problem.compact:  # ADMM's weight, at which it took the fewest steps in trials
        shifts.append(10 * float(np.sqrt(np.median(system.penalty.eigenvalues))))
    spectra = [spectrum(system, shift) for shift in shifts]
    if not (unit := float(spectra[0].gains.max())) > 0:
        raise InputError("No cell in the ground has a field at the stations.")
    system = replace(system, columns=system.columns / unit**0.5)
    problem = replace(problem, system=system, scale=problem.scale * unit**0.5, unit=np.float64(unit))
    return replace(
        bare, _problem=problem, _spectra=tuple(replace(one, gains=one.gains / unit) for one in spectra)
    )


def unfactored(
    coordinates: Stations,
    anomaly: Anomaly,
    dtype: Any,
    *,
    mesh: Any,
    topography: Any,
    cell: float | None,
    depth: float | None,
    clearance: float,
    reference: Any,
    lower: Any,
    upper: Any,
    weighting: str,
    length: Any,
    compact: float,
    misfit: float,
    alpha: float | None,
    max_steps: int,
    method: str,
    regional: str,
) -> Plan:
    """A plan with no spectra, which would not pay for one solve. A stored matrix has the precision `dtype`."""
    points, errors, magnetic = anomaly.coordinates, anomaly.sigma, anomaly.inducing is not None
    decay = len(terms_of(anomaly.field, anomaly.inducing)[0][0] or ()) + 1
    one_of(weighting, ("depth", "sensitivity", "none"), "weighting")
    compact = positive(compact, argument("compact"), zero=True)
    misfit, max_steps = positive(misfit, argument("misfit")), int(positive(max_steps, argument("max_steps")))
    alpha = None if alpha is None else positive(alpha, argument("alpha"))
    trend = regional_basis(points, regional)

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
    reference, lower, upper = checked_prior(mesh, active, magnetic, reference, lower, upper)
    narrowest = np.sqrt(np.diff(mesh.easting).min() * np.diff(mesh.northing).min())
    lengths = _lengths(4 * narrowest if length is None else length)

    operator = build(mesh, points, anomaly.scale, anomaly.field, anomaly.inducing, active, method, dtype)
    if weighting == "sensitivity":
        sensitivity = np.asarray(operator.sensitivity(jnp.asarray(1 / errors)))
        weights = _sensitivity_weights(mesh, sensitivity, active)
    else:
        weights = _depths(mesh, ground, points, narrowest) ** (-decay / 2 if weighting == "depth" else 0)
    weights = weights / weights[active].max()
    root_volume = np.sqrt(mesh.volumes / mesh.volumes.min())
    scale = root_volume * weights
    system = System(operator, jnp.asarray(1 / errors), jnp.asarray(1 / scale), penalty(mesh, lengths))
    offset = np.asarray(system.forward(reference * scale)) if reference.any() else np.zeros(len(errors))
    problem = Problem(
        system=system,
        scale=scale,
        reference=reference,
        lower=lower,
        upper=upper,
        offset=offset,
        root_volume=root_volume * active,
        trend=trend,
        detrend=np.linalg.pinv(trend.T, len(errors) * np.finfo(float).eps),
        unit=np.float64(1),
        compact=compact,
        max_steps=max_steps,
    )
    bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
    return Plan(mesh, active, operator.method, anomaly, problem, misfit, alpha, REGIONALS[regional], bounded)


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


def checked_prior(mesh: Mesh, active: np.ndarray, magnetic: bool, *given: Any) -> tuple[np.ndarray, ...]:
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
