"""Frozen dataclasses that JAX can transform, and functions of whole pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxinv.core.results import short_repr

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` as fixed at trace time. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass with a short repr, which JAX transformations can take and return."""
    if cls.__repr__ is object.__repr__:
        cls.__repr__ = short_repr  # type: ignore[method-assign, assignment]
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def traced(*arguments: Any) -> bool:
    """Whether any leaf of `arguments` is being traced, so that its value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))


def values_of(tree: T) -> T | None:
    """`tree` in NumPy arrays, if its values are known. They are under a plain `grad`, and not under `jit` or `vmap`."""
    leaves, structure = jax.tree.flatten(tree)
    found = [leaf.to_concrete_value() if traced(leaf) else leaf for leaf in leaves]
    return (
        None if any(leaf is None for leaf in found) else jax.tree.unflatten(structure, map(np.asarray, found))
    )


def with_floats(tree: T, dtype: Any) -> T:
    """`tree` with all its floats of one `dtype`. Leaves that are not traced become new NumPy arrays."""

    def cast(leaf: Any) -> Any:
        leaf = leaf if traced(leaf) else np.asarray(leaf)
        return leaf.astype(dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype)

    return jax.tree.map(cast, tree)


def to_numpy(tree: T) -> T:
    """Replace the concrete JAX arrays of a pytree by writable NumPy arrays."""
    return jax.tree.map(lambda x: np.array(x) if isinstance(x, jax.Array) and not traced(x) else x, tree)


def tree_where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def stop_gradient(tree: Any) -> Any:
    """`tree` with no derivative."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if traced(leaf) else leaf, tree)


def moving_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """The tangent of `jax.jvp`, for the rule of a `custom_jvp` whose `tangents` hold symbolic zeros."""
    leaves, structure = jax.tree.flatten(tuple(primals))
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def moved(changed: dict[int, Array]) -> Any:
        return function(
            *jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(moved, ({index: leaves[index] for index in moving},), (moving,))[1]


def stop_gradient_unless(keep: Array, tree: Any) -> Any:
    """`tree` with no derivative unless `keep`, so that a failed member of a batch adds no NaN to a sum."""

    def shield(leaf: Any) -> Any:
        if traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return jnp.where(keep, leaf, jax.lax.stop_gradient(leaf))
        return leaf

    return jax.tree.map(shield, tree)
