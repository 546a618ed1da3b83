"""Learn the depth of a buried layer with optax, through the regularized solve and its choice of α.

Some profiles come with their true densities. The depth sets the matrix, so the depth that makes the
solutions match those densities calibrates the operator for all later profiles.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxinv import Status
from jaxinv.regularize import tikhonov

POSITIONS = np.linspace(0, 1, 40)
TRUE_DEPTH = 0.12


def attraction(depth):
    """The vertical pull at each station of a unit density in each cell."""
    return depth * (depth**2 + (POSITIONS[:, None] - POSITIONS) ** 2) ** -1.5 / POSITIONS.size


def main():
    rng = np.random.default_rng(0)
    centres, widths = rng.uniform(0.2, 0.8, (16, 1)), rng.uniform(0.08, 0.15, (16, 1))
    densities = np.exp(-(((POSITIONS - centres) / widths) ** 2))
    errors = 0.02 * rng.normal(size=densities.shape)
    data, noise = densities @ attraction(TRUE_DEPTH).T + errors, np.linalg.norm(errors, axis=1)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 100))

    def loss(log_depth):
        fit = tikhonov(attraction(jnp.exp(log_depth)), data, noise=noise)  # an α for each profile
        solved = fit.status == Status.OK
        return jnp.mean(jnp.where(solved[:, None], fit.x - densities, 0) ** 2, where=solved[:, None])

    @jax.jit
    def step(log_depth, state):
        value, gradient = jax.value_and_grad(loss)(log_depth)
        update, state = optimizer.update(gradient, state)
        return log_depth + update, state, value

    with jax.enable_x64(True):
        log_depth = jnp.log(np.float64(0.06))
        state = optimizer.init(log_depth)
        for count in range(100):
            depth = float(np.exp(log_depth))
            log_depth, state, value = step(log_depth, state)
            if count % 20 == 0:
                print(f"step {count:3}: depth {depth:.4f}, RMS error of the densities {np.sqrt(value):.4f}")
    print(f"learned depth {depth:.4f}; true depth {TRUE_DEPTH}")
    return depth


if __name__ == "__main__":
    main()
