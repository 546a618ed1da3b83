"""Derivatives of a solution from the condition that it meets, never from the iterations that found it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxinv._errors import InputError
from jaxinv._layers import traced
from jaxinv._status import Status
from jaxinv.minimize._loop import History, Result, dot, floating, inner, ratio

Linear = Callable[[Array], Array]
_DENSE_HESSIAN = 500  # unknowns up to which the derivative of a minimum factors the Hessian


def hoist(function: Callable[..., Any], *examples: Any) -> Partial:
    """`function` as a pytree whose leaves are the arrays that it closes over.

    It then takes only arguments shaped like `examples`.
    """
    # A new lambda each time: JAX caches traces by function, and would miss a changed closure.
    closed, shape = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)

    def call(constants: list[Array], *arguments: Any) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        )

    return Partial(call, [jnp.asarray(constant) for constant in closed.consts])


def frozen(tree: Any) -> Any:
    """`tree` with no derivative."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if traced(leaf) else leaf, tree)


def shielded(keep: Array, tree: Any) -> Any:
    """`tree` with no derivative unless `keep`, so that a failed member of a batch adds no NaN to a sum."""

    def shield(leaf: Any) -> Any:
        if traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return jnp.where(keep, leaf, jax.lax.stop_gradient(leaf))
        return leaf

    return jax.tree.map(shield, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def implicit(
    condition: Callable[[Array, Any], Array],
    inverse: Callable[[Linear, Array, Any], Array],
    solution: Array,
    parameters: Any,
) -> Array:
    """Return `solution`, with the derivatives that keep ``condition(solution, parameters)`` at zero.

    The condition's Jacobian in the solution must be symmetric; ``inverse(jacobian, rhs, parameters)`` solves
    with it. Neither function may close over a traced value; both run only when a derivative is taken.
    """
    return solution


def _implicit_jvp(condition: Any, inverse: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    solution, parameters = implicit(condition, inverse, *primals), primals[1]
    leaves, structure = jax.tree.flatten(parameters)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[1]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def moved(changed: dict[int, Array]) -> Array:
        return condition(
            solution, jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    _, push = jax.jvp(moved, ({index: leaves[index] for index in moving},), (moving,))
    _, jacobian = jax.linearize(lambda x: condition(x, parameters), solution)
    fixed = frozen(parameters)
    change = jax.lax.custom_linear_solve(
        jacobian, -push, lambda apply, rhs: inverse(apply, rhs, fixed), symmetric=True
    )
    return solution, change


implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def known(function: Callable[..., Array], value: Array, *arguments: Any) -> Array:
    """`value`, which equals ``function(*arguments)`` but came cheaper, with the derivatives of that call."""
    return implicit(lambda v, p: v - function(*p), lambda _, rhs, __: rhs, value, arguments)


def symmetric_inverse(apply: Linear, rhs: Array, parameters: Any = None) -> Array:
    """Solve with a symmetric map of vectors: directly if it is small, else by CG."""
    if rhs.size > _DENSE_HESSIAN:
        return jax.scipy.sparse.linalg.cg(apply, rhs, tol=float(jnp.finfo(rhs.dtype).eps) ** 0.75)[0]
    matrix = jax.vmap(apply)(jnp.eye(rhs.size, dtype=rhs.dtype))
    diagonal = jnp.abs(jnp.diag(matrix))
    scale = ratio(1, jnp.sqrt(diagonal), 1)
    # An unknown that the objective ignores has a zero row; it stays where it is.
    matrix = scale[:, None] * matrix * scale + jnp.diag((matrix == 0).all(axis=0).astype(rhs.dtype))
    return scale * jnp.linalg.solve(matrix, scale * rhs)


def flatten(x0: Any) -> tuple[Array, Callable[[Array], Any]]:
    """A start as one vector, and the way back. A list or tuple of plain numbers counts as an array."""
    if isinstance(x0, list | tuple) and all(isinstance(item, int | float) for item in x0):
        x0 = jnp.asarray(x0)
    start, unravel = ravel_pytree(jax.tree.map(floating, x0))
    if start.size == 0:
        raise InputError("The start x0 is empty.")
    return frozen(start), unravel


def flat_bounds(lower: Any, upper: Any, start: Array) -> tuple[Array, Array]:
    """Bounds as vectors like `start`. Each is None, one number, or shaped like the unknowns."""

    def spread(bound: Any, absent: float) -> Array:
        flat = ravel_pytree(jax.tree.map(floating, absent if bound is None else bound))[0]
        if flat.size not in (1, start.size):
            raise InputError(f"A bound has {flat.size} entries, but there are {start.size} unknowns.")
        return jnp.broadcast_to(flat.astype(start.dtype), start.shape)

    return spread(lower, -jnp.inf), spread(upper, jnp.inf)


def prepare(function: Callable[[Any], Any], x0: Any) -> tuple[Partial, Array, Callable[[Array], Any]]:
    """A scalar objective as a hoisted function of one vector, the start as that vector, and the way back."""
    start, unravel = flatten(x0)

    def objective(x: Array) -> Array:
        value = jnp.asarray(function(unravel(x)))
        if value.size != 1:
            raise InputError(f"The objective must return one number, but it returned shape {value.shape}.")
        return value.reshape(()).astype(x.dtype)

    return hoist(objective, start), start, unravel


def half_square(residuals: Linear, x: Array) -> Array:
    misfit = residuals(x)
    return inner(misfit, misfit) / 2


def conclude(
    result: Result,
    objective: Partial,
    unravel: Callable[[Array], Any],
    bounds: tuple[Array, Array] | None = None,
) -> Result:
    """Give a minimum its derivatives with respect to what `objective` closes over, and its structure back."""
    x, value, trail = result.x, result.value, result.history
    if traced(objective, bounds):
        usable = (result.status == Status.OK) | (result.status == Status.NOT_CONVERGED)
        objective, bounds = shielded(usable, (objective, bounds))
        lower, upper = bounds or (-jnp.inf, jnp.inf)
        free = (x > lower) & (x < upper)
        held = jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, 0)).astype(x.dtype)
        moving = implicit(_stationary, symmetric_inverse, x, (objective, free, held))
        x = jnp.where(usable, jnp.where(free, moving, held), x)
        value = jnp.where(usable, objective(x), value)
    if trail is not None:
        trail = History(jax.vmap(unravel)(trail.x), trail.value)
    return dataclasses.replace(result, x=unravel(x), value=value, history=trail)


def _stationary(x: Array, parameters: tuple[Partial, Array, Array]) -> Array:
    objective, free, held = parameters
    return jnp.where(free, jax.grad(objective)(jnp.where(free, x, held)), x - jax.lax.stop_gradient(x))


def as_linear(operator: Any, like: Array, name: str = "A") -> Partial:
    """A matrix or a linear function of arrays like `like`, as a pytree that can be called."""
    if isinstance(operator, Partial):
        return operator
    if callable(operator):
        return hoist(operator, like)
    matrix = floating(operator)
    if matrix.ndim != 2 or matrix.shape[1] != like.shape[0]:
        raise InputError(
            f"{name} must be a matrix with {like.shape[0]} columns, but its shape is {matrix.shape}."
        )
    return Partial(dot, matrix.astype(like.dtype))
