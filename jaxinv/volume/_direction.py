"""The one direction of magnetization that best explains the data, given where a vector model puts the sources."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.volume.solvers._system import System, amplitude
from jaxinv_kernels.arrays import dot

_POWERS = (1.0, 1.5, 2.0, 3.0, 4.0)


@jax.jit
def common_direction(system: System, model: Array, data: Array) -> tuple[Array, Array]:
    """Inclination and declination from grid north in degrees, and the share of the data's power that they explain.

    The vectors of single cells fan out round a body, and their mean is biased. So the model's amplitude, sharpened by
    the power that fits best, is given one direction by least squares, along with a level. `data` are in units of sigma.
    """
    strength = amplitude(model)
    strength = (strength / (strength.max() + 1e-30) + 1e-6) ** jnp.array(_POWERS, model.dtype).reshape(
        -1, 1, 1, 1
    )
    parts = system.operator.parts  # type: ignore[attr-defined]
    rows = system.rows.astype(model.dtype)
    fields = jnp.stack([jax.vmap(part.forward)(strength) * rows for part in parts], axis=1)
    level = rows / jnp.linalg.norm(rows)
    fields, data = (part - dot(part, level)[..., None] * level for part in (fields, data))
    fields = fields / (abs(fields).max(axis=(1, 2), keepdims=True) + 1e-30)

    def fitted(fields: Array) -> tuple[Array, Array]:
        # Cramer's rule, with a little damping for the component along the strike of a profile.
        normal, right = dot(fields, fields.T), dot(fields, data)
        normal += 1e-5 * jnp.trace(normal) * jnp.eye(3, dtype=normal.dtype)
        normal, right = normal / jnp.trace(normal), right / jnp.trace(normal)
        adjugate = jnp.cross(jnp.roll(normal, -1, axis=0), jnp.roll(normal, -2, axis=0))
        vector = dot(adjugate, right) / dot(adjugate[0], normal[0])
        return vector, 1 - ((data - dot(vector, fields)) ** 2).sum() / ((data**2).sum() + 1e-30)

    vectors, shares = jax.vmap(fitted)(fields)
    east, north, up = vectors[shares.argmax()]
    return jnp.degrees(
        jnp.stack([jnp.arctan2(-up, jnp.hypot(east, north)), jnp.arctan2(east, north)])
    ), shares.max()
