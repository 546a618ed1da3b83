"""The one compiled loop of every iterative method, and its result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.pytrees import pytree, tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import PyTree

RUNNING = -1
"""The status of an iteration that has not ended. It never appears in a result."""


@pytree
class History:
    """The start and every iterate of a minimizer.

    Attributes:
        x: The iterates, along a leading axis of ``max_steps + 1``. NaN after the last step.
        value: The objective at each.
    """

    x: PyTree
    value: Array


@pytree
class Result:
    """What a minimizer returns.

    Attributes:
        x: The last iterate, with the structure of the start. Trust it only if `status` is OK.
        value: The objective at `x`.
        steps: The number of iterations taken.
        status: A `jaxinv.Status` code.
        history: A `History` if one was asked for, else None.
    """

    x: PyTree
    value: Array
    steps: Array
    status: Array
    history: History | None = None
    _gaps = ("history",)


class State(NamedTuple):
    """One iterate. `memory` is whatever else the method carries from step to step."""

    x: Array
    value: Array
    memory: Any = None
    status: Any = RUNNING


def iterate(step: Callable[[State], State], start: State, max_steps: int, history: bool) -> Result:
    """Apply `step` until it sets a status. A step that leaves the finite numbers is undone: DIVERGED."""
    return iterate_with_memory(step, start, max_steps, history)[0]


def iterate_with_memory(
    step: Callable[[State], State], start: State, max_steps: int, history: bool = False
) -> tuple[Result, Any]:
    """`iterate`, and the memory of the last step."""
    if max_steps < 1:
        raise InputError(f"max_steps must be at least 1, not {max_steps}.")

    def usable(state: State) -> Array:
        return jnp.isfinite(state.value) & jnp.isfinite(state.x).all()

    def record(past: Any, count: Any, state: State) -> History | None:
        if not history:
            return None
        return History(past.x.at[count].set(state.x), past.value.at[count].set(state.value))

    def advance(carry: tuple[State, Array, Any]) -> tuple[State, Array, Any]:
        old, count, past = carry
        new = step(old)
        good = usable(new)
        x, value = tree_where(good, (new.x, new.value), (old.x, old.value))
        new = State(x, value, new.memory, as_status(jnp.where(good, new.status, Status.DIVERGED)))
        return new, count + 1, record(past, count + 1, new)

    def blank(like: Array) -> Array:
        return jnp.full((max_steps + 1, *like.shape), jnp.nan, like.dtype)

    start = start._replace(status=as_status(jnp.where(usable(start), start.status, Status.NOT_FINITE)))
    past = record(History(blank(start.x), blank(start.value)), 0, start) if history else None
    last, steps, past = jax.lax.while_loop(
        lambda carry: (carry[0].status == RUNNING) & (carry[1] < max_steps),
        advance,
        (start, as_status(0), past),
    )
    status = as_status(jnp.where(last.status == RUNNING, Status.NOT_CONVERGED, last.status))
    return Result(last.x, last.value, steps, status, past), last.memory


def as_status(status: Any) -> Array:
    return jnp.asarray(status, jnp.int32)


def first_status(*cases: tuple[Any, Any], otherwise: Any = RUNNING) -> Array:
    """The status paired with the first condition that holds."""
    status = as_status(otherwise)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, as_status(outcome), status)
    return status
