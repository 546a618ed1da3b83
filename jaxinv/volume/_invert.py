"""Density or susceptibility from gravity or magnetic data."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinv.bodies._forward import readings
from jaxinv.bodies._terms import GRAVITY
from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, SolveError, log, warn
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import convenient
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.regularize.hybrid import Rule
from jaxinv.volume import _mesh, _penalty, _solver
from jaxinv.volume._build import build, terms_of, touching
from jaxinv.volume._mesh import Mesh, on_mesh

WEIGHTINGS = ("depth", "sensitivity", "none")


@pytree
class Inversion:
    """A model and how well it fits.

    Attributes:
        model: Density contrast in kg/m³ or susceptibility in SI, along (upward, northing, easting). Zero in
            the air.
        active: The mask of cells in the ground.
        predicted: The model's field at the stations.
        misfit: χ² / N: the mean square of the residuals over their standard errors.
        alpha: The weight of the penalty; infinite if the reference model already fits the data.
        status: A `jaxinv.Status` code: OK, or NO_ROOT if α is infinite.
        mesh: The mesh, given or designed.
        method: The operator that was used.
    """

    model: np.ndarray
    active: np.ndarray
    predicted: np.ndarray
    misfit: float
    alpha: float
    status: np.ndarray
    mesh: Mesh = static()
    method: str = static()

    @property
    def total(self) -> float:
        """The volume integral of the model: for density, the anomalous mass in kg."""
        return float((self.model * self.mesh.volumes).sum())


@convenient
def invert(
    coordinates: Any,
    values: Any,
    *,
    sigma: Any,
    field: str | None = None,
    inducing: Any = None,
    mesh: Mesh | None = None,
    topography: Any = None,
    reference: Any = 0.0,
    lower: Any = None,
    upper: Any = None,
    weighting: str = "depth",
    length: Any = None,
    compact: float = 0.0,
    misfit: float = 1.0,
    alpha: float | None = None,
    method: str = "auto",
    max_steps: int = 2000,
) -> Inversion:
    """The smallest, smoothest model that fits an anomaly to its errors.

    Args:
        coordinates: (easting, northing, upward) of the stations, in metres.
        values: The anomaly, with its regional part removed: mGal, Eötvös or nT.
        sigma: Its standard errors: one number, or one for each station.
        field: What was measured, as in `operator`. By default "g_z", or "total" if `inducing` is given.
        inducing: For magnetic data: the main field's (intensity in nT, inclination, declination).
        mesh: By default, that of `design_mesh`.
        topography: One height, or points (easting, northing, upward) on the ground. By default the ground is
            the top of the mesh, or passes through the stations where they are lower.
        reference: The model to stay close to: one number, or one for each cell.
        lower, upper: Bounds on the model, in the same form.
        weighting: "depth", "sensitivity" or "none". Without weights the model clings to the stations.
        length: The distance over which the model is smooth, in metres: one number, or three for easting,
            northing and upward. 0 leaves only smallness. By default, four of the narrowest cells.
        compact: The strength of an L1 norm that gathers the model into bodies. 1 is a good start.
        misfit: The χ² / N to reach. α follows from it by the discrepancy principle.
        alpha: A fixed weight of the penalty, such as that of an earlier result, in place of that rule.
        method: The operator, as in `operator`.
        max_steps: The limit on the iterations that bounds or a compact norm need.

    Raises `jaxinv.SolveError` if no model within the bounds reaches `misfit`.
    """
    points, values, sigma = readings(coordinates, values, sigma)
    field = field or ("g_z" if inducing is None else "total")
    decay = len(terms_of(field, inducing)[0][0] or ()) + 1
    _check(sigma, weighting, compact, misfit, alpha, max_steps)
    if mesh is None:
        mesh = _mesh.design_mesh(points, topography=topography)
    elif not isinstance(mesh, Mesh):
        raise InputError("mesh must be a jaxinv.volume.Mesh.")
    check_memory(350.0 * mesh.size, f"A mesh of {mesh.size:,} cells", "Use larger cells.")
    ground, active = _ground(mesh, points, topography, magnetic=field not in GRAVITY)
    reference, lower, upper = _prior(mesh, active, reference, lower, upper)
    lengths = _lengths(mesh, length)

    # Rounding in float32 stays far below the noise unless the data are very precise.
    dtype = np.float32 if np.sqrt(np.mean((values / sigma) ** 2)) < 500 * np.sqrt(misfit) else np.float64
    operator = build(mesh, points, field, inducing, active, method, dtype)
    log.info(
        "Inverting %s data for %s cells (%s operator)",
        f"{len(values):,}",
        f"{active.sum():,}",
        operator.method,
    )
    if weighting == "sensitivity":
        sensitivity = np.asarray(operator.sensitivity(jnp.asarray(1 / sigma)))
        weights = _penalty.sensitivity_weights(mesh, sensitivity, active)
    else:
        weights = _penalty.depth_weights(mesh, ground, points, decay if weighting == "depth" else 0)
    weights = weights / weights[active].max()
    root_volume = np.sqrt(mesh.volumes / mesh.volumes.min())
    scale = root_volume * weights
    system = _solver.System(
        operator, jnp.asarray(1 / sigma), jnp.asarray(1 / scale), _penalty.penalty(mesh, lengths)
    )
    data = values / sigma - (np.asarray(system.forward(reference * scale)) if reference.any() else 0)
    rounding = np.finfo(dtype if operator.method == "stored" else np.float64).eps
    rule = Rule(float(np.sqrt(misfit * len(data))), alpha, max(float(rounding) / 100, 1e-15))

    outcome = _solver.unconstrained(system, data, rule)
    _require(outcome, len(data), misfit, bounded=False)
    y, low, high = np.asarray(outcome.y), (lower - reference) * scale, (upper - reference) * scale
    if (compact and y.any()) or (y < low).any() or (y > high).any():
        slope = compact * 3 * np.abs(y / root_volume)[active].max() * root_volume * active
        limits = _solver.Limits(jnp.asarray(low), jnp.asarray(high), jnp.asarray(slope))
        outcome = _solver.constrained(system, data, rule, limits, outcome.y, max_steps)
        _require(outcome, len(data), misfit, bounded=bool(np.isfinite([lower, upper]).any()))
    status = Status.OK
    if np.isinf(outcome.alpha):
        status = Status.NO_ROOT
        warn("The reference model, within the bounds, already fits the data. Check the standard errors.")
    model = np.where(active, np.clip(reference + np.asarray(outcome.y) / scale, lower, upper), 0.0)
    predicted = np.asarray(system.forward(model * scale)) * sigma
    reached = float(np.mean(((values - predicted) / sigma) ** 2))
    return Inversion(
        model,
        active,
        predicted,
        reached,
        float(outcome.alpha),
        np.array(status, np.int32),
        mesh,
        operator.method,
    )


def _check(sigma: Any, weighting: str, compact: float, misfit: float, alpha: Any, max_steps: int) -> None:
    if sigma is None:
        raise InputError("sigma, the standard error of the data, is needed to choose α.")
    if weighting not in WEIGHTINGS:
        raise InputError(f"There is no weighting {weighting!r}. Choose from: {', '.join(WEIGHTINGS)}.")
    if not 0 <= compact < np.inf:
        raise InputError(f"compact must be zero or positive, not {compact}.")
    for name, value in (("misfit", misfit), ("alpha", alpha), ("max_steps", max_steps)):
        if value is not None and not 0 < value < np.inf:
            raise InputError(f"{name} must be a positive number, not {value}.")


def _ground(mesh: Mesh, points: np.ndarray, topography: Any, magnetic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The height of the ground over each column, and the mask of cells under it."""
    _mesh.require_overlap(mesh, points, "stations")
    if topography is None:
        ground = np.minimum(_mesh.surface(mesh, points), mesh.upward[-1])
    else:
        ground = np.minimum(_mesh.surface(mesh, _mesh.topography_array(topography)), mesh.upward[-1])
    active = mesh.centres[2] < ground
    if not active.any():
        raise InputError(
            f"The whole mesh (heights {mesh.upward[0]:g} to {mesh.upward[-1]:g}) lies above the ground, which "
            f"reaches {ground.max():g}. Heights count upward, in metres."
        )
    # The ground is a staircase of cells. Where a step rises past a station, the station is really in the air.
    _, row, column = (
        np.clip(index - 1, 0, size - 1) for index, size in zip(touching(mesh, points)[-1], mesh.shape)
    )
    layer = np.searchsorted(mesh.upward, points[2], "right") - 1
    top = active.sum(axis=0)[row, column]
    within = np.all([(edges[0] < at) & (at < edges[-1]) for edges, at in zip(mesh.edges[:2], points)], axis=0)
    covered = within & (layer < top) & (layer >= 1)
    shallow = covered & ((top - layer <= 2) | (topography is None))
    if magnetic and shallow.any():
        tops = active.sum(axis=0)
        np.minimum.at(tops, (row[shallow], column[shallow]), layer[shallow])
        active = np.arange(mesh.shape[0])[:, None, None] < tops
    if (buried := int((covered & ~shallow).sum())) > 0:
        warn(
            f"{buried} station(s) lie well under the topography. Unless they are in boreholes, check the heights."
        )
    if outside := int((~within).sum()):
        warn(f"{outside} station(s) lie beyond the sides of the mesh.")
    return ground, active


def _prior(mesh: Mesh, active: np.ndarray, reference: Any, lower: Any, upper: Any) -> tuple[np.ndarray, ...]:
    """The reference and the bounds. Whatever they hold in the air is ignored."""
    reference = finite(np.where(active, on_mesh(reference, mesh, "reference"), 0), "reference")
    lower = np.where(active, on_mesh(-np.inf if lower is None else lower, mesh, "lower"), -np.inf)
    upper = np.where(active, on_mesh(np.inf if upper is None else upper, mesh, "upper"), np.inf)
    if (bad := np.argwhere(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))).size:
        cell = tuple(bad[0].tolist())
        raise InputError(
            f"No value lies between the bounds {lower[cell]:g} and {upper[cell]:g} (cell {cell})."
        )
    return reference, lower, upper


def _lengths(mesh: Mesh, length: Any) -> np.ndarray:
    if length is None:
        length = 4 * np.sqrt(np.diff(mesh.easting).min() * np.diff(mesh.northing).min())
    lengths = finite(length, "length")
    if lengths.shape not in ((), (1,), (3,)) or (lengths < 0).any():
        raise InputError(
            "length must be one distance, or three for easting, northing and upward; none negative."
        )
    return np.broadcast_to(lengths, 3)


def _require(outcome: _solver.Outcome, count: int, wanted: float, bounded: bool) -> None:
    if outcome.status == Status.OK:
        return
    least = outcome.misfit**2 / count
    if least > 1.02 * wanted:
        remedy = (
            "Widen the bounds, remove a regional field" if bounded else "Use smaller cells, look for outliers"
        )
        raise SolveError(
            f"No model {'within the bounds ' * bounded}was found that fits the data to χ²/N = {wanted:g}; the best "
            f"reached {least:.3g}. {remedy}, or accept larger errors with --misfit {1.3 * least:.2g}."
        )
    raise SolveError(f"The inversion failed: {outcome.status.advice}.")
