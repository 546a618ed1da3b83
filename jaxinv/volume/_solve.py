"""The inversion of one set of values with a plan, from NumPy or under JAX's transformations."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError
from jaxinv.core.precision import common_dtype, floating, traceable
from jaxinv.core.pytrees import to_numpy, traced
from jaxinv.core.results import with_warnings
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.volume._outcome import assembled, finished
from jaxinv.volume._plan import Plan, checked_prior
from jaxinv.volume._result import Inversion
from jaxinv.volume.solvers import _compiled
from jaxinv.volume.solvers._host import DataSet, constrain

P = ParamSpec("P")


def _with_warnings_of_plan(function: Callable[P, Inversion]) -> Callable[P, Inversion]:
    """Let the result's report repeat what its plan warned of. This goes above `traceable`, which copies the result."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Inversion:
        plan: Any = args[0] if args else kwargs.get("plan")
        return with_warnings(function(*args, **kwargs), plan.warnings)

    return wrapper


@_with_warnings_of_plan
@traceable
def solve(
    plan: Plan,
    values: ArrayLike,
    *,
    misfit: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Inversion:
    """Invert values at the stations of a plan. It works under jit, vmap, grad and jvp, in every argument but the plan.

    Derivatives come from the optimality conditions, and include the change of α with the data. Cells that rest on a
    bound stay there.

    Args:
        plan: From `plan`.
        values: The anomaly at each station, in mGal, Eötvös or nT. Use `jax.vmap` for a batch.
        misfit: The χ² / N to reach, in place of the plan's rule. To scale sigma by c, pass c².
        alpha: A fixed weight of the penalty, in place of the plan's rule.
        reference: A model to stay close to, in place of the plan's, in kg/m³ or SI: one number or one for each cell.
        lower, upper: Bounds in place of the plan's, in the same form. The plan must have been made with a bound.

    Returns:
        The model with its fit, as from `invert`. With JAX input nothing is raised: the `status` is OK; NO_ROOT if the
        reference fits the data already; POOR_FIT if no model fits them, or INFEASIBLE if none within the bounds;
        SINGULAR if the data are too precise for float32; NOT_CONVERGED; or NOT_FINITE, with NaN for a model, if an
        input is NaN or impossible. A solve that failed has zero derivatives.

    Raises:
        SolveError: With NumPy input, if no model within the bounds reaches `misfit`.

    Example:
        >>> import jax
        >>> from jaxinv import io, volume
        >>> survey = io.read_survey("examples/data/block-gravity.csv")
        >>> plan = volume.plan(survey, topography=0, cell=200)
        >>> mass = jax.grad(lambda values: volume.solve(plan, values).total)
        >>> mass(jax.numpy.asarray(survey.values)).shape  # kg for each mGal at each station
        (289,)
    """
    if not isinstance(plan, Plan):
        raise InputError(f"solve takes the result of volume.plan first, not a {type(plan).__name__}.")
    if misfit is not None and alpha is not None:
        raise InputError("Give misfit or alpha, not both: each sets the weight of the penalty.")
    if plan._problem.scale.ndim == 4 and any(given is not None for given in (reference, lower, upper)):
        raise InputError("A vector inversion takes no reference or bounds.")
    if (lower is not None or upper is not None) and not plan._problem.constrains:
        raise InputError("This plan is for solves without bounds. Give volume.plan a bound too; any will do.")
    if alpha is None and misfit is None:
        alpha = plan._alpha
    misfit = plan._misfit if misfit is None else misfit
    given = {"reference": reference, "lower": lower, "upper": upper}
    prior = {name: model for name, model in given.items() if model is not None}
    inputs = values, misfit, alpha, prior
    from_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(inputs))
    if from_jax or traced(plan) or not jax.enable_x64.value:
        return _from_jax(plan, *inputs)
    with jax.core.eval_context():
        return _from_numpy(plan, *inputs)


def _from_jax(plan: Plan, values: Any, misfit: Any, alpha: Any, prior: dict[str, Any]) -> Inversion:
    dtype = common_dtype(*jax.tree.leaves((values, prior)))
    values = _flat(plan, floating(values).astype(dtype))
    for name, number in {"misfit": misfit, "alpha": alpha}.items():
        if jnp.ndim(0 if number is None else number):
            raise InputError(f"{name} must be one number. Use jax.vmap for several.")
    prior = {name: _on_cells(plan, model, name) for name, model in prior.items()}
    misfit, alpha = jax.tree.map(floating, (misfit, alpha))
    # JAX remembers the type that a trace gave a NumPy array, so it gets views. The plan then serves both precisions.
    plan = jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, plan)
    fit = _compiled.fit(plan._problem, plan._spectra, values, misfit, alpha, prior)
    status = jnp.where((fit.status == Status.OK) & jnp.isinf(fit.alpha), int(Status.NO_ROOT), fit.status)
    return assembled(plan, values, fit._replace(status=status))


def _from_numpy(plan: Plan, values: Any, misfit: Any, alpha: Any, prior: dict[str, Any]) -> Inversion:
    values, problem = _flat(plan, finite(values, "values")), plan._problem
    misfit, alpha = positive(misfit, "misfit"), None if alpha is None else positive(alpha, "alpha")
    if prior:
        models = (prior.get(name, getattr(problem, name)) for name in ("reference", "lower", "upper"))
        reference, lower, upper = checked_prior(plan.mesh, plan.active, bool(plan._data.inducing), *models)
        offset = np.asarray(problem.system.forward(reference * problem.scale))
        problem = replace(problem, reference=reference, lower=lower, upper=upper, offset=offset)
        problem = replace(problem, bounded=problem.bounded or bool(np.isfinite([lower, upper]).any()))
    plan = replace(plan, _problem=problem)
    if plan._spectra[0].complete:
        fit = to_numpy(_compiled.fit(problem, plan._spectra, values, misfit, alpha, {}))
        return finished(plan, values, fit, misfit)
    data = DataSet(problem, plan._data.coordinates, values, misfit, alpha)
    constrain(data)
    return finished(plan, values, data.fit(), misfit)


def _flat(plan: Plan, values: Any) -> Any:
    count = plan._problem.system.operator.count
    if values.shape not in ((count,), plan._layout or None):
        batch = " Use jax.vmap for a batch." * (values.size > count)
        raise InputError(
            f"The plan has {count} stations, but the values have the shape {values.shape}.{batch}"
        )
    return values.reshape(count)


def _on_cells(plan: Plan, model: Any, name: str) -> jax.Array:
    """One number, or one for each cell, in a shape that broadcasts against the mesh. Masked cells have no bound."""
    if isinstance(model, np.ma.MaskedArray):
        model = np.ma.filled(model.astype(float), {"reference": 0, "lower": -np.inf, "upper": np.inf}[name])
    model, shape = floating(model), plan.mesh.shape
    if model.shape not in ((), shape, (plan.mesh.size,)):
        raise InputError(
            f"{name} has the shape {model.shape}, but the mesh has {shape} cells (upward, north, east)."
        )
    return model.reshape(shape) if model.ndim else model
