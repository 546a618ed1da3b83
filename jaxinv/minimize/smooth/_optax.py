"""L-BFGS, and any other optax optimizer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxinv.core.iteration import Result, State, first_status, iterate
from jaxinv.core.precision import epsilon, traceable
from jaxinv.core.pytrees import stop_gradient, tree_where
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import inner, norm, safe_divide
from jaxinv.minimize._objective import conclude, prepare, step_test


@traceable
def lbfgs(
    function: Callable[[Any], Any],
    x0: Any,
    *,
    memory: int = 10,
    rtol: float | None = None,
    max_steps: int = 500,
    history: bool = False,
) -> Result:
    """Minimize a smooth function by L-BFGS with a Wolfe line search. The first method to try.

    Args:
        function: Maps the unknowns to one number. It may return NaN or infinity outside its domain.
        x0: The start: an array or a pytree of arrays.
        memory: The number of past steps that model the curvature.
        rtol: Stop once two steps in a row change every unknown by less than this fraction.
            The default is the square root of the machine precision.
        max_steps: The status is NOT_CONVERGED if these do not suffice.
        history: Keep every iterate.
    """
    import optax

    objective, start, unravel = prepare(function, x0)
    fixed = stop_gradient(objective)
    value, gradient = jax.value_and_grad(fixed)(start)
    unit = safe_divide(1, norm(gradient), 1)  # so that the line search does not see the objective's unit
    negligible, eps = step_test(start, rtol), epsilon(start)
    optimizer = optax.lbfgs(memory_size=memory)
    blank = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), optimizer.init(start))

    def scaled(x: Array) -> Array:
        value = unit * fixed(x)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def step(state: State) -> State:
        inside, slope, was_calm, had_failed = state.memory
        level = unit * state.value
        move, inside = optimizer.update(slope, inside, state.x, value=level, grad=slope, value_fn=scaled)
        inside = jax.tree.map(lambda new, old: new.astype(old.dtype), inside, blank)
        search = inside[-1]
        better = (search.value <= level + 100 * eps * jnp.abs(level)) & jnp.isfinite(search.grad).all()
        failed = ~better | ~(jnp.maximum(search.info.decrease_error, search.info.curvature_error) <= 0)
        still = negligible(move, state.x) | (jnp.abs(inner(slope, move)) <= eps * jnp.abs(level))
        calm = still | ~better
        x, value, slope = tree_where(
            better, (state.x + move, search.value / unit, search.grad), (state.x, state.value, slope)
        )
        # A search also fails at a minimum, where rounding hides any further descent.
        flat = (norm(slope) <= eps**0.25) | (norm(slope * x) <= eps**0.33 * jnp.abs(level))
        status = first_status(
            ((slope == 0).all(), Status.OK),
            (calm & was_calm & (flat | ~(failed | had_failed)), Status.OK),
            (calm & was_calm & failed & had_failed, Status.NOT_CONVERGED),
        )
        return State(x, value, (tree_where(failed & calm, blank, inside), slope, calm, failed), status)

    no = jnp.asarray(False)
    status = first_status(
        (~jnp.isfinite(gradient).all(), Status.NOT_FINITE), ((gradient == 0).all(), Status.OK)
    )
    first = State(start, value, (blank, unit * gradient, no, no), status)
    return conclude(iterate(step, first, max_steps, history), objective, unravel)


@traceable
def with_optax(
    function: Callable[[Any], Any],
    x0: Any,
    optimizer: Any,
    *,
    rtol: float | None = None,
    max_steps: int = 1000,
    history: bool = False,
) -> Result:
    """Minimize with any optax `optimizer`, such as ``optax.adam(0.01)``.

    It has converged once a step changes every unknown by less than `rtol` and the gradient has fallen to
    ``sqrt(rtol)`` of its first size. The optimizer sees the unknowns with the structure of `x0`.
    The other arguments are those of `lbfgs`.
    """
    import optax

    objective, start, unravel = prepare(function, x0)
    fixed = stop_gradient(objective)
    optimizer = optax.with_extra_args_support(optimizer)
    value, gradient = jax.value_and_grad(fixed)(start)
    negligible = step_test(start, rtol)
    flat = (epsilon(start) ** 0.5 if rtol is None else rtol) ** 0.5 * norm(gradient)

    def step(state: State) -> State:
        inside, slope = state.memory
        tree = unravel(slope)
        updates, inside = optimizer.update(
            tree,
            inside,
            unravel(state.x),
            value=state.value,
            grad=tree,
            value_fn=lambda x: fixed(ravel_pytree(x)[0]),
        )
        move = ravel_pytree(updates)[0].astype(start.dtype)
        value, slope = jax.value_and_grad(fixed)(state.x + move)
        done = negligible(move, state.x) & (norm(slope) <= flat)
        return State(state.x + move, value, (inside, slope), first_status((done, Status.OK)))

    first = State(start, value, (optimizer.init(unravel(start)), gradient))
    return conclude(iterate(step, first, max_steps, history), objective, unravel)
