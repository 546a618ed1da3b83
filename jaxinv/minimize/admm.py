"""ADMM in its Douglas-Rachford form, and Anderson acceleration for it.

It minimizes f + g from their proximal maps. f is the simple term, such as bounds or an L1 norm, and its map
turns the state into the solution. g is the quadratic term.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.pytrees import pytree
from jaxinv.linalg.vectors import norm
from jaxinv_kernels.arrays import dot

Proximal = Callable[[Array], Array]
_RELAXATION = 1.8  # over-relaxation; any value below 2 converges


def soft_threshold(x: Array, threshold: Array) -> Array:
    """The proximal map of the L1 norm."""
    return x - jnp.clip(x, -threshold, threshold)


def admm_residual(simple: Proximal, quadratic: Proximal, state: Array) -> Array:
    """What one step adds to the state. It is zero at the solution."""
    point = simple(state)
    return quadratic(2 * point - state) - point


def admm(simple: Proximal, quadratic: Proximal, state: Array, steps: int) -> Array:
    """The state after some over-relaxed steps."""
    return jax.lax.fori_loop(
        0, steps, lambda _, x: x + _RELAXATION * admm_residual(simple, quadratic, x), state
    )


@pytree
class Anderson:
    """Anderson's acceleration of a fixed-point iteration: the last few changes of its image and residual."""

    images: Array
    residuals: Array
    image: Array
    residual: Array
    count: Array


def anderson_init(like: Array, depth: int = 8) -> Anderson:
    """An empty memory of `depth` steps, for states shaped `like` this one."""
    changes = [jnp.zeros((depth, like.size), jnp.float32) for _ in range(2)]
    return Anderson(*changes, jnp.zeros(like.size), jnp.zeros(like.size), jnp.asarray(0))  # type: ignore


@jax.jit(donate_argnums=0)
def anderson_step(memory: Anderson, x: Array, step: Array) -> tuple[Anderson, Array]:
    """The new memory, and the state to take in place of ``x + step``."""
    image, residual, slot = (x + step).ravel(), step.ravel(), memory.count % len(memory.images)
    size = jnp.where(memory.count > 0, norm(residual - memory.residual) + 1e-300, jnp.inf)
    images = memory.images.at[slot].set(((image - memory.image) / size).astype(jnp.float32))
    residuals = memory.residuals.at[slot].set(((residual - memory.residual) / size).astype(jnp.float32))
    length = norm(residual) + 1e-300
    gram = dot(residuals, residuals.T) + 1e-4 * jnp.eye(len(images), dtype=jnp.float32)
    mix = jnp.linalg.solve(gram, dot(residuals, (residual / length).astype(jnp.float32)))
    new = image - length * dot(mix, images)
    return Anderson(images, residuals, image, residual, memory.count + 1), new.reshape(x.shape)
