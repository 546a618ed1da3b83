"""Matrices and functions as pytrees that can be called."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.errors import InputError
from jaxinv.core.precision import floating
from jaxinv_kernels.arrays import dot

Linear = Callable[[Array], Array]


def closure_convert(function: Callable[..., Any], *examples: Any) -> Partial:
    """`function` as a pytree whose leaves are the arrays that it closes over.

    It then takes only arguments shaped like `examples`.
    """
    # A new lambda each time: JAX caches traces by function, and would miss a changed closure.
    closed, shape = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)

    def call(constants: list[Array], *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return Partial(call, [jnp.asarray(constant) for constant in closed.consts])


def as_linear(operator: Any, like: Array, name: str = "A") -> Partial:
    """A matrix or a linear function of arrays like `like`, as a pytree that can be called."""
    if isinstance(operator, Partial):
        return operator
    if callable(operator):
        return closure_convert(operator, like)
    matrix = floating(operator)
    if matrix.ndim != 2 or matrix.shape[1] != like.shape[0]:
        raise InputError(f"{name} must be a matrix with {len(like)} columns, not of shape {matrix.shape}.")
    return Partial(dot, matrix.astype(like.dtype))
