"""The components of gravity and magnetic fields: their names, units and signs, and their value for one body."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.bodies._float32 import conditioned
from jaxinv.bodies._shapes import Shape
from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.pytrees import traced
from jaxinv_kernels.elementary import cos_sin

Arrays = Sequence[Array]
G = 6.6743e-11  # both from CODATA 2018
MU0 = 1.25663706212e-6
NANOTESLA = 1e9 * MU0 / (4 * np.pi)

GRAVITY = {
    name: tuple("enz".index(letter) for letter in name[2:]) if name != "potential" else ()
    for name in ("potential", "g_e", "g_n", "g_z", "g_ee", "g_nn", "g_zz", "g_en", "g_ez", "g_nz")
}
"""The axes along which each field differentiates the potential."""

MAGNETIC = ("b_e", "b_n", "b_u", "total")
UNITS = {name: ("J/kg", "mGal", "Eötvös")[len(axes)] for name, axes in GRAVITY.items()}
UNITS |= dict.fromkeys(MAGNETIC, "nT")


def gravity_scale(axes: tuple[int, ...]) -> float:
    """From a derivative of ∫ dm / R, with z up, to J/kg, mGal or Eötvös with z down."""
    return G * (1.0, 1e5, 1e9)[len(axes)] * (-1) ** axes.count(2)


def unit_vector(inclination: Any, declination: Any) -> tuple[Array, Array, Array]:
    """(east, north, up) of a direction given in degrees."""
    if not traced(inclination) and np.any(np.abs(inclination) > 90):
        worst = np.ravel(inclination)[np.argmax(np.abs(inclination))]
        raise InputError(f"An inclination lies between -90 and 90 degrees, but {worst:g} was given.")
    (level, down), (north, east) = (cos_sin(jnp.asarray(part) * 1.0) for part in (inclination, declination))
    return level * east, level * north, -down


def field_direction(field: str, direction: Any) -> tuple[Array, ...] | None:
    """The unit vector of a total-field anomaly; None for any other field."""
    if field != "total":
        return None
    if direction is None or jnp.asarray(direction).shape != (2,):
        raise InputError("The total-field anomaly needs direction=(inclination, declination) in degrees.")
    return unit_vector(*(direction if traced(direction) else finite(direction, "direction")))


def field_at(shape: Shape, field: str, point: Arrays, body: Arrays, weight: Arrays, along: Any) -> Any:
    """`weight` holds the density, or the three components of magnetization. All arrays broadcast."""
    if jnp.result_type(*point, *body) == np.float32:
        point, body, gain = conditioned(shape, len(GRAVITY.get(field, (0, 0))), point, body)
        weight = [part * gain for part in weight]
    kernel = shape.kernel(point, body)
    if field in GRAVITY:
        axes = GRAVITY[field]
        value = gravity_scale(axes) * weight[0] * kernel.derivative(axes)
        return jnp.where(kernel.singular(axes) & (weight[0] != 0), jnp.nan, value)

    pairs = list(itertools.combinations_with_replacement(range(3), 2))
    inside = 4 * np.pi * kernel.inside().astype(weight[0].dtype)
    tensor = {pair: kernel.derivative(pair) for pair in pairs}
    singular = functools.reduce(operator.or_, map(kernel.singular, pairs))
    singular &= (weight[0] != 0) | (weight[1] != 0) | (weight[2] != 0)
    if field == "total":
        # With each entry of the tensor used once, XLA makes one loop of it all. The trace gives the last entry.
        both = {(i, j): along[i] * weight[j] for i in range(3) for j in range(3)}
        shares = {(i, j): both[i, j] + (both[j, i] if i != j else -both[2, 2]) for i, j in pairs[:-1]}
        b = [sum(shares[pair] * tensor[pair] for pair in shares) + inside * (both[0, 0] + both[1, 1])]
    else:
        if field == "b":
            tensor[2, 2] = -tensor[0, 0] - tensor[1, 1] - inside
        tensor |= {(j, i): value for (i, j), value in tensor.items()}
        rows = range(3) if field == "b" else [MAGNETIC.index(field)]
        b = [sum(weight[j] * tensor[i, j] for j in range(3)) + inside * weight[i] for i in rows]
    values = tuple(jnp.where(singular, jnp.nan, NANOTESLA * part) for part in b)
    return values if field == "b" else values[0]
