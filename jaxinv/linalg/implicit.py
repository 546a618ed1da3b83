"""Implicit differentiation: derivatives of a solution from the condition that it meets, not from its iterations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import moving_jvp, stop_gradient
from jaxinv.linalg import lapack
from jaxinv.linalg.cg import cg_solve
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import safe_divide

_DENSE_HESSIAN = 500  # unknowns up to which the derivative of a minimum factors the Hessian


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
    push = moving_jvp(functools.partial(condition, solution), (parameters,), (tangents[1],))
    _, jacobian = jax.linearize(lambda x: condition(x, parameters), solution)
    fixed = stop_gradient(parameters)
    change = jax.lax.custom_linear_solve(
        jacobian, -push, lambda apply, rhs: inverse(apply, rhs, fixed), symmetric=True
    )
    return solution, change


implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def with_derivatives_of(function: Callable[..., Array], value: Array, *arguments: Any) -> Array:
    """`value`, which equals ``function(*arguments)`` but came cheaper, with the derivatives of that call."""
    return implicit(lambda v, p: v - function(*p), lambda _, rhs, __: rhs, value, arguments)


def symmetric_inverse(apply: Linear, rhs: Array, parameters: Any = None) -> Array:
    """Solve with a symmetric map of vectors: directly if it is small, else by CG."""
    if rhs.size > _DENSE_HESSIAN:
        return cg_solve(apply, rhs, None, None, epsilon(rhs) ** 0.75, 10 * rhs.size).x
    matrix = jax.vmap(apply)(jnp.eye(rhs.size, dtype=rhs.dtype))
    diagonal = jnp.abs(jnp.diag(matrix))
    scale = safe_divide(1, jnp.sqrt(diagonal), 1)
    # An unknown that the objective ignores has a zero row; it stays where it is.
    matrix = scale[:, None] * matrix * scale + jnp.diag((matrix == 0).all(axis=0).astype(rhs.dtype))
    return scale * lapack.solve(matrix, scale * rhs)
