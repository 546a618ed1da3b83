"""Work on independent rows, shared among the local devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec


def spread(function: Callable[[Any, Any], Any], shared: Any, rows: Any) -> Any:
    """``function(shared, rows)``, each device taking a part of the leading axis of `rows` and of the result.

    One device does it all if it is alone, or was named by `jax.default_device`.
    """
    devices = jax.local_devices()
    if len(devices) == 1 or jax.default_device.value is not None:
        return function(shared, rows)
    count = jax.tree.leaves(rows)[0].shape[0]

    def padded(leaf: jax.Array) -> jax.Array:
        return jnp.pad(leaf, [(0, -count % len(devices))] + [(0, 0)] * (leaf.ndim - 1), mode="edge")

    parts = PartitionSpec("rows")
    sharded = jax.shard_map(
        function,
        mesh=Mesh(devices, "rows"),
        in_specs=(PartitionSpec(), parts),
        out_specs=parts,
        check_vma=False,
    )
    return jax.tree.map(lambda leaf: leaf[:count], sharded(shared, jax.tree.map(padded, rows)))
