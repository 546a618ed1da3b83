"""What the minimizers share: the user's problem as one vector, the derivatives of its minimum, and many starts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxinv.core.errors import InputError
from jaxinv.core.iteration import History, Result, State, first_status, iterate
from jaxinv.core.precision import epsilon, floating, traceable
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless, traced, tree_where
from jaxinv.core.status import Status
from jaxinv.core.types import PyTree
from jaxinv.linalg.implicit import implicit, symmetric_inverse
from jaxinv.linalg.operators import Linear, closure_convert
from jaxinv.linalg.vectors import inner
from jaxinv.minimize._polish import DENSE, gauss_newton_step, newton_step, polish
from jaxinv.minimize.bounded import active_bounds

Objective = Callable[[PyTree], PyTree]
"""A JAX function of the unknowns, which are an array or a pytree of arrays."""


class FlatProblem:
    """A user's objective, start and bounds, with the unknowns flattened to one vector.

    Attributes:
        function: What the iteration evaluates: the objective or, with `least_squares`, the residuals. Like
            `start`, `low` and `high`, it has no derivative with respect to what the user's function closes over.
        objective, bounds: The same with those derivatives, for `finish`.
        x0, start: The user's start as a vector, and the nearest point within the bounds.
        unravel: Gives a vector the structure of the user's unknowns.
    """

    def __init__(
        self,
        function: Objective,
        x0: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        rtol: float | None = None,
        least_squares: bool = False,
    ) -> None:
        self._rtol, self._least_squares = rtol, least_squares
        if isinstance(x0, list | tuple) and all(isinstance(item, int | float) for item in x0):
            x0 = jnp.asarray(x0)
        start, self.unravel = ravel_pytree(jax.tree.map(floating, x0))
        if start.size == 0:
            raise InputError("The start x0 is empty.")
        self.bounds = flat_bounds(lower, upper, start)
        self.x0, (self.low, self.high) = stop_gradient((start, self.bounds))
        self.start = self.x0 if lower is None and upper is None else jnp.clip(self.x0, self.low, self.high)

        def flat(x: Array) -> Array:
            value = function(self.unravel(x))
            if least_squares:
                return ravel_pytree(value)[0].astype(x.dtype)
            if (value := jnp.asarray(value)).size != 1:
                raise InputError(f"The objective must return one number, but its shape is {value.shape}.")
            return value.reshape(()).astype(x.dtype)

        converted = closure_convert(flat, self.x0)
        self.function = stop_gradient(converted)
        self.objective = Partial(_half_square, converted) if least_squares else converted

    def walled(self, x: Array) -> Array:
        """`function`, with NaN read as infinity, so that searches turn back from outside its domain."""
        return nan_as_infinity(self.function(x))

    def solve(self, step: Callable[[State], State], first: State, max_steps: int, history: bool) -> Result:
        """Iterate from `first`, unless the bounds cross, and `finish`."""
        status = first_status(((self.low > self.high).any(), Status.INFEASIBLE), otherwise=first.status)
        return self.finish(iterate(step, first._replace(status=status), max_steps, history))

    def finish(self, result: Result) -> Result:
        """Give a minimum its structure back, and its derivatives by the implicit function theorem."""
        result = self._polished(result)
        x, value, past = result.x, result.value, result.history
        if traced(self.objective, self.bounds):
            usable = result.status <= Status.NOT_CONVERGED
            objective, bounds = stop_gradient_unless(usable, (self.objective, self.bounds))
            free, held = active_bounds(x, *bounds)
            moving = implicit(_stationary, symmetric_inverse, x, (objective, free, held))
            x = jnp.where(usable, jnp.where(free, moving, held), x)
            value = jnp.where(usable, objective(x), value)
        past = past and History(jax.vmap(self.unravel)(past.x), past.value)
        return dataclasses.replace(result, x=self.unravel(x), value=value, history=past)

    def _polished(self, result: Result) -> Result:
        """Polish a minimum, unless the user has chosen the tolerance. In float32 it fails if it stays doubtful."""
        single = result.x.dtype == jnp.float32
        if self._rtol is not None or not (single or (result.x.size <= DENSE and not self._least_squares)):
            return result
        objective, bounds, converged = (
            stop_gradient(self.objective),
            (self.low, self.high),
            result.status == Status.OK,
        )
        if self._least_squares:
            newton: Any = gauss_newton_step(self.function, bounds)
        else:
            newton = newton_step(objective, self.start, bounds)
        x, accurate = polish(objective, newton, result.x, self.start, bounds)
        x, value = tree_where(converged, (x, objective(x)), (result.x, result.value))
        status = first_status((single & converged & ~accurate, Status.NOT_CONVERGED), otherwise=result.status)
        past = result.history and jax.tree.map(
            lambda a, b: a.at[result.steps].set(b), result.history, History(x, value)
        )
        return Result(x, value, result.steps, status, past)


def flat_bounds(lower: Any, upper: Any, start: Array) -> tuple[Array, Array]:
    """Bounds as vectors like `start`. Each is None, one number, or shaped like the unknowns."""

    def spread(bound: Any, absent: float) -> Array:
        flat = ravel_pytree(jax.tree.map(floating, absent if bound is None else bound))[0]
        if flat.size not in (1, start.size):
            raise InputError(f"A bound has {flat.size} entries, but there are {start.size} unknowns.")
        return jnp.broadcast_to(flat.astype(start.dtype), start.shape)

    return spread(lower, -jnp.inf), spread(upper, jnp.inf)


def nan_as_infinity(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def _half_square(residuals: Linear, x: Array) -> Array:
    misfit = residuals(x)
    return inner(misfit, misfit) / 2


def _stationary(x: Array, parameters: tuple[Partial, Array, Array]) -> Array:
    objective, free, held = parameters
    return jnp.where(free, jax.grad(objective)(jnp.where(free, x, held)), x - jax.lax.stop_gradient(x))


def step_test(start: Array, rtol: float | None) -> Callable[[Array, Array], Array]:
    """A test of whether a step from x is negligible in every unknown, whatever its unit.

    The start sets the scale of an unknown that tends to zero.
    """
    tolerance = epsilon(start) ** 0.5 if rtol is None else rtol
    floor = tolerance**0.5 * jnp.where(start == 0, jnp.abs(start).max(), jnp.abs(start))
    return lambda step, x: (jnp.abs(step) <= tolerance * (jnp.abs(x) + floor)).all()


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
