"""Functionals of a discrete measure, with atoms of mass a at points s, under the Cauchy kernel 1/(s + x).

The notation is that of Gerver and Kudryavtseva (1997). Atoms lie along the last axis.
"""

import jax.numpy as jnp
from jax import Array

from jaxinv_kernels.rays import atan_ratio


def kappa(s: Array, t: Array) -> Array:
    """(2/π) arctan(sqrt(s/t)) / sqrt(s), for s >= 0 and t > 0."""
    return (2 / jnp.pi) * atan_ratio(s / t) / jnp.sqrt(t)


def g(a: Array, s: Array, x: Array) -> Array:
    """The sum of a / (s + x) at each x."""
    return (a / (s + x[..., None])).sum(-1)


def h(a: Array, s: Array, t: Array) -> Array:
    """The sum of a kappa(s, t) at each t. At t = 0 it is the sum of a / sqrt(s)."""
    t = t[..., None]
    inside = t > 0
    return (a * jnp.where(inside, kappa(s, jnp.where(inside, t, 1)), jnp.where(inside, 1, s) ** -0.5)).sum(-1)


def majorant(a: Array, s: Array, x: Array, slope: Array) -> Array:
    """M(x) of a profile with the measure (a, s), whose depth below the waveguide has dY/dq = slope * L."""
    return g(a, s, x) + (jnp.pi / 2) * slope


def excess(a: Array, s: Array, x: Array, bound: Array) -> Array:
    """The greatest g / M - 1, with M linear between its samples. As g is convex, it occurs at a sample."""
    return (g(a, s, x) / bound).max(-1) - 1


def to_layers(a: Array, s: Array, speed: Array, length: Array) -> tuple[Array, Array]:
    """Thickness and speed of the layers of a waveguide under the given speed, with L = `length`."""
    used = a != 0
    return length * a / jnp.sqrt(jnp.where(used | (s > 0), s, 1)), speed / jnp.sqrt(1 + s)


def to_measure(thickness: Array, velocity: Array, speed: Array) -> tuple[Array, Array, Array]:
    """The inverse of `to_layers`: a, s and L."""
    s = (speed - velocity) * (speed + velocity) / velocity**2
    weight = thickness * jnp.where(s == 0, 0, jnp.sqrt(jnp.where(s == 0, 1, s)))
    length = weight.sum(-1)
    return weight / length[..., None], s, length
