"""The one loop and the one result type of every minimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv._errors import InputError
from jaxinv._layers import pytree
from jaxinv._status import Status

RUNNING = -1
"""The status of an iteration that has not ended. It never appears in a result."""


@pytree
class History:
    """The start and every iterate along a leading axis of ``max_steps + 1``. NaN after the last step."""

    x: Any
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

    x: Any
    value: Array
    steps: Array
    status: Array
    history: History | None = None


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

    def record(trail: Any, count: Any, state: State) -> History | None:
        if not history:
            return None
        return History(trail.x.at[count].set(state.x), trail.value.at[count].set(state.value))

    def advance(carry: tuple[State, Array, Any]) -> tuple[State, Array, Any]:
        old, count, trail = carry
        new = step(old)
        good = usable(new)
        x, value = select(good, (new.x, new.value), (old.x, old.value))
        new = State(x, value, new.memory, code(jnp.where(good, new.status, Status.DIVERGED)))
        return new, count + 1, record(trail, count + 1, new)

    def blank(like: Array) -> Array:
        return jnp.full((max_steps + 1, *like.shape), jnp.nan, like.dtype)

    start = start._replace(status=code(jnp.where(usable(start), start.status, Status.NOT_FINITE)))
    trail = record(History(blank(start.x), blank(start.value)), 0, start) if history else None
    last, steps, trail = jax.lax.while_loop(
        lambda carry: (carry[0].status == RUNNING) & (carry[1] < max_steps), advance, (start, code(0), trail)
    )
    status = code(jnp.where(last.status == RUNNING, Status.NOT_CONVERGED, last.status))
    return Result(last.x, last.value, steps, status, trail), last.memory


def code(status: Any) -> Array:
    return jnp.asarray(status, jnp.int32)


def verdict(*cases: tuple[Any, Any], otherwise: Any = RUNNING) -> Array:
    """The status paired with the first condition that holds."""
    status = code(otherwise)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, code(outcome), status)
    return status


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def dot(a: Any, b: Any) -> Array:
    """``a @ b`` at full precision, which is not the default on a GPU."""
    return jnp.matmul(a, b, precision="highest")


def inner(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b, precision="highest")


def norm(a: Array) -> Array:
    """The Euclidean norm of all entries, with a zero derivative at zero."""
    square = inner(a, a)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def ratio(a: Any, b: Any, otherwise: Any = 0) -> Array:
    """``a / b``, or `otherwise` where b is zero."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def epsilon(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)


def floating(values: Any) -> Array:
    """`values` as a JAX array of floats with a firm dtype."""
    array = jnp.asarray(values)
    if jnp.iscomplexobj(array):
        raise InputError("Complex values are not supported; stack the real and imaginary parts.")
    return jnp.asarray(array, jnp.result_type(array, 1.0))


def step_test(start: Array, rtol: float | None) -> Callable[[Array, Array], Array]:
    """A test of whether a step from x is negligible in every unknown, whatever its unit.

    The start sets the scale of an unknown that tends to zero.
    """
    tolerance = epsilon(start) ** 0.5 if rtol is None else rtol
    floor = tolerance**0.5 * jnp.where(start == 0, jnp.abs(start).max(), jnp.abs(start))
    return lambda step, x: (jnp.abs(step) <= tolerance * (jnp.abs(x) + floor)).all()
