"""`refit`: the checks of its arguments, and its results."""

import contextlib
import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.bodies._estimates import reviewed
from jaxinv.bodies._refit import interface, shapes
from jaxinv.bodies._result import Fit, Interface
from jaxinv.bodies.anomaly import NO_DATA, Anomaly
from jaxinv.core.checks import finite_or_traced, standard_errors
from jaxinv.core.errors import InputError, SolveError, warn
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import common_dtype, traceable
from jaxinv.core.pytrees import stop_gradient, to_numpy, traced, with_floats
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike

Result = TypeVar("Result", Fit, Interface)


@traceable
def refit(
    result: Result, values: ArrayLike, *, sigma: ArrayLike | None = None, contrast: ArrayLike | None = None
) -> Result:
    """Solve a fit again for new values at the same stations, under `jit`, `vmap` and `grad` too.

    It descends from the solution in `result`, with no global search, and keeps the shapes, what was fixed and the
    cells. Derivatives in `values`, `sigma` and `contrast` follow from the optimality conditions, with the true
    Hessian. An unknown that rests on a bound stays there, and an interface's α moves so that χ² / N stays 1.

    Args:
        result: From `fit`, `fit_interface` or `refit`. Close over it or pass it in; it is not differentiated.
        values: One for each station, in the unit of the first fit. Use `jax.vmap` for a batch.
        sigma: Standard errors: one number, or one for each station. By default those of the first fit.
        contrast: For an interface: the density contrast in kg/m³. By default that of the first fit.

    Returns:
        A result of the same class. With JAX input, check its `status`. NOT_FINITE marks data that are NaN, or
        errors that are not positive. NOT_CONVERGED marks a solution that is not found to a thousandth of a standard
        error, or to a tenth in float32; an interface is then NaN. SINGULAR marks bodies too ill-determined for
        float32.

    Raises:
        SolveError: With NumPy input, if no interface fits the data.

    Example:
        >>> from jaxinv import bodies, io
        >>> survey = io.read_survey("examples/data/block-gravity.csv")
        >>> first = bodies.fit(survey, shapes="sphere", fixed={"density": 500})
        >>> second = bodies.refit(first, 0.8 * survey.values)
        >>> round(second.bodies[0]["mass"] / first.bodies[0]["mass"], 3)
        0.8
    """
    if not isinstance(result, Fit | Interface) or result._state is None:
        raise InputError(
            "refit needs the result of bodies.fit or bodies.fit_interface as its first argument."
        )
    if np.ndim(result.status):
        raise InputError("The result holds a batch of fits. Use jax.vmap to refit each of them.")
    if contrast is not None and isinstance(result, Fit):
        raise InputError(
            "contrast goes with an interface. The properties of bodies are fitted, or fixed in fit."
        )
    given = [leaf for leaf in jax.tree.leaves((values, sigma, contrast)) if isinstance(leaf, jax.Array)]
    dtype, strict = common_dtype(*given), not given and not traced(result)
    with jax.core.eval_context() if strict else contextlib.nullcontext():
        result = stop_gradient(result)
        data, state = _data(result.data, values, sigma), with_floats(result._state, dtype)
        found: Any
        if isinstance(result, Fit):
            found = _bodies(result, state, data, dtype)
            return reviewed(to_numpy(found), _descent(found.status)) if strict else found  # type: ignore[return-value]
        found = _interface(result, state, data, result.contrast if contrast is None else contrast, dtype)
        return _reviewed(to_numpy(found)) if strict else found  # type: ignore[return-value]


def _numbers(values: Any, name: str) -> Any:
    """JAX arrays may hold NaN, which sets the status."""
    return values if isinstance(values, jax.Array) else finite_or_traced(values, name)


def _data(first: Anomaly, values: Any, sigma: Any) -> Anomaly:
    values, count = _numbers(values, "values"), len(first.values)
    if values.size != count:
        raise InputError(
            f"The fit has {count} stations, but values has the shape {values.shape}. For a batch, use jax.vmap."
        )
    sigma = first.sigma if sigma is None else standard_errors(sigma, values.shape).flatten()
    return dataclasses.replace(first, values=values.flatten(), sigma=sigma)


def _usable(first: Anomaly, data: Anomaly, dtype: Any) -> tuple[Anomaly, Any]:
    """The data for the solver, with the first ones in place of any that are not usable, and whether they are."""
    numbers: tuple[Any, Any] = data.values, data.sigma
    values, sigma = with_floats(numbers, dtype)
    usable = jnp.isfinite(values).all()
    if sigma is not None:
        usable &= (jnp.isfinite(sigma) & (sigma > 0)).all()
        sigma = jnp.where(usable, sigma, 1)
    safe: Any = jnp.where(usable, values, jnp.nan_to_num(with_floats(first.values, dtype)))
    return Anomaly(NO_DATA.coordinates, safe, sigma, scale=data.scale), usable


def _blank(known: Any, numbers: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(known, leaf, jnp.nan), numbers)


def _bodies(first: Fit, state: Any, data: Anomaly, dtype: Any) -> Fit:
    safe, usable = _usable(first.data, data, dtype)
    found = shapes.solve(state, safe)
    names = ("bodies", "errors", "regional", "regional_errors", "covariance", "predicted", "misfit")
    numbers = _blank(usable, {name: getattr(found, name) for name in names})
    status = first_status((~usable, Status.NOT_FINITE), otherwise=found.status)
    return dataclasses.replace(found, **numbers, status=status, data=data)


def _descent(status: Any) -> Any:
    return Status.OK if status == Status.POOR_FIT else status


def _interface(first: Interface, state: Any, data: Anomaly, contrast: Any, dtype: Any) -> Interface:
    contrast = _numbers(contrast, "contrast")
    if contrast.shape or (not traced(contrast) and contrast == 0):
        raise InputError("contrast must be one number, and not zero.")
    safe, usable = _usable(first.data, data, dtype)
    usable &= jnp.isfinite(contrast) & (contrast != 0)
    numbers = safe.values, safe.sigma, jnp.where(usable, with_floats(contrast, dtype), 1)
    *found, status = interface.solve(state, interface.smoothness(state.grid).astype(dtype), *numbers)
    status = first_status((~usable, Status.NOT_FINITE), otherwise=status)
    known = (status == Status.OK) | (status == Status.NO_ROOT)
    heights, error, predicted, misfit, alpha = _blank(known, found)
    state = dataclasses.replace(state, heights=jnp.where(known, heights, state.heights))
    relief = (heights + with_floats(first.level, dtype)).reshape(state.grid), error.reshape(state.grid)
    fields: tuple = (*relief, predicted, misfit, alpha, status, data, contrast, first.level, state)
    return Interface(first.easting, first.northing, *fields)


def _reviewed(result: Interface) -> Interface:
    if result.status == Status.NO_ROOT:
        warn("The flat interface already fits the data. Check the standard errors.")
    elif result.status != Status.OK:
        raise SolveError(
            "No interface near the first one fits these data. Check the contrast and the errors, or start afresh "
            "with bodies.fit_interface."
        )
    numbers: Any = {name: float(getattr(result, name)) for name in ("misfit", "alpha", "contrast")}
    return dataclasses.replace(result, **numbers)
