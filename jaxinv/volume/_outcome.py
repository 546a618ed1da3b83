"""From what a solver found to the user's result, and the checks of that result."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxinv.bodies.components import MU0, UNITS
from jaxinv.core.errors import SolveError, argument, warn
from jaxinv.core.pytrees import to_numpy
from jaxinv.core.status import Status
from jaxinv.volume._direction import common_direction
from jaxinv.volume._plan import Plan
from jaxinv.volume._result import Inversion
from jaxinv.volume.solvers._host import DataSet
from jaxinv.volume.solvers._posterior import posterior
from jaxinv.volume.solvers._system import Fit, amplitude

_DENSEST = 3500.0  # kg/m³: the contrast of a void in the heaviest rock, or of solid ore in a light one
_DEMAGNETIZING = 1.0  # SI, at which a body's own field has changed its magnetization by a quarter
_MOST_MAGNETIZED = 300.0  # A/m, the remanence of the strongest iron ores
_ONE_DIRECTION = 0.6  # the least share of the anomaly's power that a common direction should explain


def assembled(plan: Plan, values: Any, fit: Fit) -> Inversion:
    """The result, in NumPy's or in JAX's arrays, as the values are."""
    return _assembled(plan, values, fit)[0]


def _assembled(plan: Plan, values: Any, fit: Fit) -> tuple[Inversion, Any]:
    """The result, and the share of the anomaly that its direction explains."""
    problem, dtype, share = plan._problem, values.dtype, 1.0
    values, terms = (part.astype(dtype) for part in problem.detrended(values))
    regional = {"level": fit.level} if problem.fits_level else dict(zip(plan._regional, terms))
    numbers = fit.predicted, fit.misfit, fit.alpha, fit.status
    data = replace(plan._data, values=values)
    result = Inversion(fit.model, plan.active, *numbers, plan.mesh, plan.method, data, regional)
    result = replace(result, _level_fitted=problem.fits_level)
    if fit.model.ndim == 4 and data.inducing:
        weighted = (values * problem.system.rows).astype(dtype)
        angles, share = common_direction(problem.system, fit.model, weighted)
        angles = angles if isinstance(values, jax.Array) else np.asarray(angles)
        direction = angles[0], (angles[1] + plan._north + 180) % 360 - 180
        magnetization = fit.model * (data.inducing[0] * 1e-9 / MU0)
        result = replace(result, model=amplitude(fit.model), magnetization=magnetization, direction=direction)
    return result, share


def finished(plan: Plan, values: np.ndarray, fit: Fit, wanted: float, alone: bool = True) -> Inversion:
    """The result of a solve with NumPy values, which raises if that failed and warns if it is doubtful.

    Unless the data are `alone`, others may fit them already, which makes α infinite.
    """
    _require_fit(fit, wanted, plan._problem.bounded)
    status = Status.NO_ROOT if np.isinf(fit.alpha) and alone else Status.OK
    if status == Status.NO_ROOT:
        warn("The reference model, within the bounds, already fits the data. Check the standard errors.")
    numbers = {name: float(getattr(fit, name)) for name in ("misfit", "alpha", "level")}
    result, share = _assembled(plan, values, fit._replace(status=np.array(status, np.int32), **numbers))
    regional = {name: float(term) + 0 for name, term in (result.regional or {}).items()}
    result = replace(result, regional=regional)
    if result.direction is not None:
        inclination, declination = map(float, result.direction)
        result = replace(result, direction=(inclination, declination) if result.model.any() else None)
        if share < _ONE_DIRECTION and result.direction:
            warn(
                f"One direction of magnetization explains only {max(float(share), 0):.0%} of the anomaly, so the one "
                "given says little. The sources differ in direction, or are lost in the noise: invert one at a time."
            )
    if plan._problem.bounded and abs(fit.level - fit.first_level) > 2 * values.std():
        unit = UNITS[result.data.field]
        warn(
            f"The bounds moved the fitted level from {fit.first_level:.4g} to {fit.level:.4g} {unit}, so the model "
            "fills the ground round the anomaly's sources. Check that the bounds allow their sign."
        )
    if np.std(plan._problem.offset / plan._problem.system.rows) > 2 * result.data.values.std() > 0:
        warn(
            f"The field of the {argument('reference')} model varies far more than the data, so most of the model "
            "only undoes it. Models are contrasts with the ground round the mesh, not absolute values."
        )
    _check_physics(plan, result, fit)
    return to_numpy(result)


def with_posterior(result: Inversion, data: DataSet) -> Inversion:
    """The result with its error bars."""
    cells, constraint, total = posterior(data, result.mesh)
    total_error = None if result.magnetization is not None else total / float(np.prod(result.data.scale))
    return replace(result, standard_error=cells, constraint=constraint, total_error=total_error)


def _require_fit(fit: Fit, wanted: float, bounded: bool) -> None:
    if fit.status == Status.OK:
        return
    if fit.least > 1.02 * wanted:
        bounded = bounded and bool(fit.status != Status.POOR_FIT)
        remedy = "Widen the bounds, remove a regional" if bounded else "Use smaller cells, look for outliers"
        wider = argument("misfit", float(f"{1.3 * fit.least:.2g}"))
        raise SolveError(
            f"No model {'within the bounds ' * bounded}was found that fits the data to χ²/N = {wanted:g}; the best "
            f"reached {fit.least:.3g}. {remedy}, or accept larger errors with {wider}."
        )
    raise SolveError(f"The inversion failed: {Status(int(fit.status)).advice}.")


def _check_physics(plan: Plan, result: Inversion, fit: Fit) -> None:
    """Warn of a model that no rock can have."""
    problem, contrast = plan._problem, result.model - plan._problem.reference
    low, high = contrast.min(), contrast.max()
    regional = argument("regional", "plane" if problem.fits_level or plan._regional else "auto")
    causes = (
        f"Look for a level or a trend in the data (see {regional}), a wrong unit of the values or the coordinates, "
        "standard errors that are too small, or a mesh that is too small or too deep."
    )
    if not result.data.inducing:
        if max(-low, high) > _DENSEST:
            warn(
                f"No rock has the density contrasts of this model, {low:,.0f} to {high:,.0f} kg/m³. {causes}"
            )
    elif result.magnetization is not None:
        if (strongest := amplitude(result.magnetization).max()) > _MOST_MAGNETIZED:
            warn(f"Hardly any rock has the magnetization of this model, up to {strongest:,.0f} A/m. {causes}")
    elif max(-low, high) > _DEMAGNETIZING:
        warn(
            f"The model's susceptibility, {low:.3g} to {high:.3g} SI, is impossible outside magnetite ore, whose "
            f"self-demagnetization is not modelled. {causes}"
        )
    elif -(smooth := fit.smooth_range)[0] > 1.2 * smooth[1]:
        warn(
            f"{'Without the bounds, t' if problem.bounded else 'T'}he strongest cells have a negative susceptibility "
            f"({smooth[0]:.3g} SI). Unless the rock round them is more magnetic, they are remanent: see "
            f"{argument('vector', True)}."
        )
