"""From a least-squares solution to a `Fit`: the reported quantities, their errors and the warnings."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.bodies._problem import Problem, rank_cutoff
from jaxinv.bodies._result import Fit
from jaxinv.bodies._shapes import stretch
from jaxinv.bodies.anomaly import Anomaly
from jaxinv.core.errors import warn
from jaxinv.core.pytrees import stop_gradient
from jaxinv.core.status import Status
from jaxinv_kernels.arrays import array_module, dot

Label = tuple[int | None, str]


class Minimum(NamedTuple):
    """What a `Fit` keeps of its making."""

    problem: Problem
    x: Any  # the geometric unknowns
    rank: Any  # the number of directions that the data determine


def fit_at(
    problem: Problem, data: Anomaly, x: Any, linear: Any, predicted: Any, jacobian: Any, status: Any
) -> Fit:
    """The result for these unknowns, in NumPy or in JAX arrays, as `jacobian` is."""
    xp, weights = array_module(jacobian), problem.weights
    residuals = problem.values - predicted
    misfit = ((residuals * weights) ** 2).sum() / problem.freedom
    if data.sigma is None:
        variance, misfit = misfit, (residuals**2).sum() / problem.freedom
    else:
        variance = xp.maximum(misfit, 1.0)
        status = xp.where(misfit > max(1.5, 1 + 5 * (2 / problem.freedom) ** 0.5), Status.POOR_FIT, status)
    labels, estimates, slopes = _quantities(problem, x, linear)
    if xp is np:
        estimates, slopes = jax.device_get((estimates, slopes))
    to_map, free = (
        np.array([stretch(name, data.scale) for _, name in labels], x.dtype),
        np.array(problem.free),
    )
    slopes, jacobian = slopes[:, free] * to_map[:, None], jacobian[:, free] * weights[:, None]
    spread, covariance, rank = _propagate(slopes, jacobian, variance)

    def by_body(numbers: Any) -> list[dict[str, Any]]:
        owners = (*range(len(problem.layouts)), None)
        return [{name: n for (at, name), n in zip(labels, numbers) if at == body} for body in owners]

    (*bodies, level), (*errors, level_errors) = by_body(estimates * to_map), by_body(spread)
    found = tuple(bodies), tuple(errors), level, level_errors, covariance, predicted, misfit
    shapes = tuple(layout.shape.name for layout in problem.layouts)
    return Fit(*found, xp.asarray(status, np.int32), shapes, tuple(labels), data, Minimum(problem, x, rank))


def reviewed(result: Fit, search: Any) -> Fit:
    """Warn of what needs care in a NumPy result, whose `search` had this status, and make its numbers floats."""
    problem, x, _ = result._state
    if search != Status.OK:
        warn("The fit did not converge: some unknown is hardly determined. Fix it, or fit a simpler shape.")
    if result.status == Status.POOR_FIT:
        warn(f"The bodies do not explain the data: the reduced χ² is {result.misfit:.3g}. Try more bodies.")
    slots = [f"{name} of body {at + 1}" for at, layout in enumerate(problem.layouts) for name in layout.slots]
    if pinned := [slot for slot, edge in zip(slots, (x == problem.bounds()).any(axis=0)) if edge]:
        warn(f"The search ended at its limit for the {', '.join(pinned)}. Do not trust those error bars.")
    rows = (*result.errors, result.regional_errors)
    if undetermined := dict.fromkeys(name for row in rows for name, error in row.items() if np.isinf(error)):
        warn(f"The data do not determine the {', '.join(undetermined)}. Fix what you know of the body.")
    numbers = ("bodies", "errors", "regional", "regional_errors", "misfit")
    return dataclasses.replace(
        result, **{name: jax.tree.map(float, getattr(result, name)) for name in numbers}
    )


def _quantities(problem: Problem, x: Any, linear: Any) -> tuple[list[Label], Array, Array]:
    """The labels of the reported quantities, their values, and their Jacobian in x and the linear unknowns."""
    labels: list[Label] = []

    def quantities(unknowns: Array) -> tuple[Array, Array]:
        numbers, rest, properties = [], list(unknowns[len(x) :]), problem.properties
        for at, (layout, columns) in enumerate(zip(problem.layouts, problem.geometry(unknowns[: len(x)]))):
            row = dict(zip(layout.shape.columns, columns)) | {name: rest.pop(0) for name in properties}
            if "endless" not in layout.fixed and (volume := layout.shape.volume(row)) is not None:
                row["volume"] = volume
                if len(properties) == 1:
                    row["mass" if "density" in row else "strength"] = volume * row[properties[0]]
            if "strike" in row and "strike" not in layout.fixed:
                row["strike"] %= 360 if "dip" in row or layout.shape.name == "half_plane" else 180
            labels.extend((at, name) for name in row)
            numbers += [value + problem.site.offset(key) for key, value in row.items()]
        labels.extend((None, name) for name in problem.regional)
        return (jnp.stack(numbers + rest),) * 2

    unknowns = array_module(x, linear).concatenate([x, linear])
    slopes, values = jax.jit(jax.jacfwd(quantities, has_aux=True))(unknowns)
    return labels, values, slopes


def _propagate(slopes: Any, jacobian: Any, variance: Any) -> tuple[Any, Any, Any]:
    """Linear propagation of errors, by an SVD of the weighted Jacobian: errors, covariance and its rank."""
    xp, cutoff = array_module(jacobian), rank_cutoff(jacobian)
    product = np.matmul if xp is np else dot
    size = xp.linalg.norm(stop_gradient(jacobian), axis=0)
    size = xp.where(size > 0, size, 1)
    jacobian, slopes = jacobian / size, slopes / size
    _, singular, directions = xp.linalg.svd(stop_gradient(jacobian), full_matrices=False)
    seen = singular > cutoff * singular[0]
    # Each quantity gets a unit of its own, as the square of a mass may not fit in float32.
    unit = xp.abs(stop_gradient(slopes)).max(axis=1)
    fixed = unit == 0
    shares = product(slopes / xp.where(fixed, 1, unit)[:, None], directions.T)
    undetermined = (shares**2 * ~seen).sum(1) > max(1e-8, cutoff) * (shares**2).sum(1)
    inverse = seen / xp.where(seen, singular, 1)
    root, white = shares * inverse, product(jacobian, directions.T * inverse)
    # This matrix is the identity. It carries the derivatives, which an SVD lacks at equal singular values.
    gram = product(white.T, white) + xp.diag(~seen)
    covariance = product(root, xp.linalg.solve(gram, root.T))
    covariance = (covariance + covariance.T) / 2 * variance
    positive = xp.diag(covariance) > 0
    spread = xp.where(positive, unit * xp.sqrt(xp.where(positive, xp.diag(covariance), 1)), 0)
    gaps = xp.where(np.eye(len(unit), dtype=bool), np.inf, np.nan)
    covariance = xp.where(undetermined[:, None] | undetermined, gaps, covariance * unit[:, None] * unit)
    return xp.where(undetermined, np.inf, spread), covariance, seen.sum(dtype=np.int32)
