"""Work on independent rows, shared among the local devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxinv_kernels.arrays import in_blocks, pad, row_count


def spread(function: Callable[[Any, Any], Any], shared: Any, rows: Any) -> Any:
    """``function(shared, rows)``, each device taking a part of the leading axis of `rows` and of the result.

    One device does it all if it is alone, or was named by `jax.default_device`.
    """
    devices = jax.local_devices()
    if len(devices) == 1 or jax.default_device.value is not None:
        return function(shared, rows)
    parts = PartitionSpec("rows")
    sharded = jax.shard_map(
        function,
        mesh=Mesh(devices, "rows"),
        in_specs=(PartitionSpec(), parts),
        out_specs=parts,
        check_vma=False,
    )
    return jax.tree.map(
        lambda leaf: leaf[: row_count(rows)], sharded(shared, pad(rows, multiple=len(devices)))
    )


def each(function: Callable[..., jax.Array], shared: Any, rows: Any, needed: jax.Array) -> jax.Array:
    """``function(shared, *row)`` for the `rows` that are `needed`, over all devices. The others hold anything.

    A CPU takes them one by one, because batched factorizations can deadlock its devices' one pool of threads.
    The branch also keeps the slicing of a row out of the function's loops, which would lose their SIMD.
    """

    def part(shared: Any, both: Any) -> jax.Array:
        def work(row: Any) -> jax.Array:
            return function(shared, *row)

        blank = jax.eval_shape(work, jax.tree.map(lambda leaf: leaf[0], both[0]))

        def branch(one: Any) -> jax.Array:
            return lax.cond(one[1], work, lambda _: jnp.zeros_like(blank), one[0])

        return lax.platform_dependent(
            both,
            cpu=lambda both: lax.map(branch, both),
            default=lambda both: in_blocks(jax.vmap(work), both[0], 1024),
        )

    return spread(part, shared, (rows, needed))
