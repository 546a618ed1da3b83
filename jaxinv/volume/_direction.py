"""The one direction of magnetization that best explains the data, given where a vector model puts the sources."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.volume.solvers._system import System, amplitude
from jaxinv_kernels.arrays import dot


@jax.jit
def common_direction(system: System, model: Array, data: Array) -> tuple[Array, Array]:
    """Inclination and declination from grid north in degrees, and the share of the data's power that they explain.

    The vectors of single cells fan out round a body, and their mean is biased. So the square of the model's
    amplitude, which sharpens it, is given one direction by least squares, along with a level. `data` are in units
    of sigma.
    """
    strength = amplitude(model)
    strength = (strength / (strength.max() + 1e-30)) ** 2
    rows = system.rows.astype(model.dtype)
    fields = jnp.stack([part.forward(strength) * rows for part in system.operator.parts])  # type: ignore[attr-defined]
    level = rows / jnp.linalg.norm(rows)
    fields, data = (part - dot(part, level)[..., None] * level for part in (fields, data))
    fields = fields / (jnp.linalg.norm(fields) + 1e-30)
    # Cramer's rule, with a little damping for the component along the strike of a long body.
    normal = dot(fields, fields.T) + 1e-5 * jnp.eye(3, dtype=fields.dtype)
    adjugate = jnp.cross(jnp.roll(normal, -1, axis=0), jnp.roll(normal, -2, axis=0))
    east, north, up = vector = dot(adjugate, dot(fields, data)) / dot(adjugate[0], normal[0])
    share = 1 - ((data - dot(vector, fields)) ** 2).sum() / ((data**2).sum() + 1e-30)
    return jnp.degrees(jnp.stack([jnp.arctan2(-up, jnp.hypot(east, north)), jnp.arctan2(east, north)])), share
