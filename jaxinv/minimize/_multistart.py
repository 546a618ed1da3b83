"""Many starts as one batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxinv.core.iteration import Result
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.status import Status
from jaxinv.core.types import PyTree
from jaxinv.minimize._objective import Objective


@traceable
def multistart(
    method: Callable[..., Result],
    function: Objective,
    starts: PyTree,
    *,
    keep_all: bool = False,
    **options: Any,
) -> Result:
    """Run ``method(function, x0, **options)`` from every start at once, and return the lowest minimum.

    A run that did not converge wins only if it is clearly lower than all that did; its status then says so.

    Args:
        method: A minimizer of this package, such as `lbfgs` or `levenberg_marquardt`.
        function: Its objective, or its residuals.
        starts: The starts, along the first axis of an array or of every leaf of a pytree.
        keep_all: Return every run, in the order of `starts`, along the first axis of each field.
        options: Passed to `method`.

    Returns:
        The result of the best run, or of all.
    """
    if isinstance(starts, list) and all(isinstance(item, int | float | list | tuple) for item in starts):
        starts = jnp.asarray(starts)
    runs = jax.vmap(lambda x0: method(function, x0, **options))(jax.tree.map(floating, starts))
    if keep_all:
        return runs
    value = jax.lax.stop_gradient(runs.value)
    handicap = jnp.where(runs.status == Status.OK, 0, epsilon(value) ** 0.5 * jnp.abs(value))
    best = jnp.argmin(jnp.where(jnp.isfinite(value), value + handicap, jnp.inf))
    return jax.tree.map(lambda field: field[best], runs)
