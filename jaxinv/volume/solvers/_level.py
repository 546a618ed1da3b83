"""The level that was left in the data, such as the datum of a Bouguer anomaly.

Least squares would choose the level that gives the model a mean of zero, and so take half of a body's mass away.
This takes the one that minimizes the L1 norm of a damped model, which leaves most of the ground at the reference.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

DAMPING = 1e-3  # α of that model over the largest gain. A level depends on the long waves alone.
FEWEST = 10  # stations that can tell a level from an anomaly
_LEAST = 0.15  # in spreads of the data. A smaller level cannot be told from the flanks of the anomaly.
_CELLS = 8192  # that are looked at


def mean_level(data: Any, rows: Any) -> Any:
    """The weighted mean of the values, from `data` in units of sigma and `rows`, which is 1 / sigma."""
    weights = rows / rows.max()
    return (weights * data).sum() / (weights * rows).sum()


@jax.jit
def fitted_level(data: Array, rows: Array, of_rest: Array, of_rows: Array, root_volume: Array) -> Array:
    """The level in the unit of the values; zero if it is slight.

    `of_rest` is the damped model of the data less their `mean_level`, and `of_rows` that of a level of 1.
    """
    mean = mean_level(data, rows)
    rest = data / rows - mean
    size = lax.stop_gradient(abs(rest).max()) + 1e-30  # keeps squares in the range of float32
    spread = size * jnp.sqrt(jnp.var(rest / size) + 1e-12)
    stride = of_rest.size // _CELLS | 1
    model, unit = ((part * root_volume).ravel()[::stride] for part in (of_rest / spread, of_rows))
    model, unit = (part / (lax.stop_gradient(abs(unit).max()) + 1e-30) for part in (model, unit))
    rounded = 0.01 * jnp.mean(model**2) + 1e-12  # the squared width of the norm's corner

    def slope(level: Array) -> Array:
        left = model - level * unit
        return (unit * left * lax.rsqrt(left**2 + rounded)).sum()

    def bisect(_: int, ends: Array) -> Array:
        middle = ends.mean()
        return jnp.where(lax.stop_gradient(slope(middle)) > 0, ends.at[0].set(middle), ends.at[1].set(middle))

    near = lax.fori_loop(0, 20, bisect, jnp.array([-16, 16], data.dtype)).mean()
    # One step of Newton's method gives the last digits, and the derivatives.
    value, bend = jax.jvp(slope, (near,), (jnp.ones_like(near),))
    level = mean + spread * (near - jnp.clip(value / lax.stop_gradient(bend - 1e-30), -1, 1))
    # A ramp, so that it is continuous.
    return level * jnp.clip(4 * (abs(level) / (_LEAST * spread) - 1), 0, 1)
