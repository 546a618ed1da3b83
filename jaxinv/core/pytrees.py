"""Frozen dataclasses that JAX can transform, and functions of whole pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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


def to_numpy(tree: T) -> T:
    """Replace the concrete JAX arrays of a pytree by writable NumPy arrays."""
    return jax.tree.map(lambda x: np.array(x) if isinstance(x, jax.Array) and not traced(x) else x, tree)


def tree_where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def stop_gradient(tree: Any) -> Any:
    """`tree` with no derivative."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if traced(leaf) else leaf, tree)


def stop_gradient_unless(keep: Array, tree: Any) -> Any:
    """`tree` with no derivative unless `keep`, so that a failed member of a batch adds no NaN to a sum."""

    def shield(leaf: Any) -> Any:
        if traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return jnp.where(keep, leaf, jax.lax.stop_gradient(leaf))
        return leaf

    return jax.tree.map(shield, tree)
