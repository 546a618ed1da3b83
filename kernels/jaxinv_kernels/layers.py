"""Covariances of the field of simple and double layers on horizontal planes, and of all that derives from it.

Let w be the sum of two points' heights above a plane, and R² = dx² + dy² + w². The spectrum of a simple layer
is exp(-k w), and that of a double layer k² exp(-k w). Derivatives, components and reduction to the pole each
multiply it by a power of k and a Fourier series in the azimuth, so one integral gives them all:

    ∫ kⁿ exp(-k w) Jₘ(k ρ) dk · exp(i m φ) = qᵐ Gₙ(m, w/R) / Rⁿ⁺¹,    q = (dx + i dy) / (R + w)

Gₙ is a polynomial: G₀ = 1, and Gₙ₊₁ = (m + (n + 1) t) Gₙ - (1 - t²) ∂Gₙ/∂t.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv_kernels.elementary import rsqrt

Series = Sequence[tuple[Any, Any]]
"""Real and imaginary parts of the coefficients of q⁰, q¹, ...; numbers, or arrays that broadcast."""

_UNROLLED = 6  # a longer series is summed in a loop, and must hold numbers


class Planes(NamedTuple):
    """One entry for each plane. A layer has its stated variance where w equals `width`."""

    level: Array
    width: Array
    simple: Array
    double: Any  # None for no double layers
    draped: Any = None  # 1 for a plane whose level counts from the ground, else 0


def covariance(
    planes: Planes,
    dx: Array,
    dy: Array,
    heights: Array,
    power: int = 0,
    series: Series = ((1.0, 0.0),),
    ground: Any = 0.0,
) -> Array:
    """The kernel of all planes, its spectrum multiplied by k**power (power >= -1) and an azimuthal series.

    `dx` and `dy` lead from the second point to the first, and `heights` is the sum of their heights. `ground`
    is the sum of the ground's heights under them.
    """
    square = dx * dx + dy * dy
    total: Any = 0.0
    for index in range(len(planes.level)):
        level, width, simple = (field[index] for field in planes[:3])
        w = (heights if planes.draped is None else heights - planes.draped[index] * ground) - 2 * level
        inverse = rsqrt(square + w * w)
        t, u = w * inverse, (width * inverse) ** 2
        parts = [(simple * u * inverse**power, _polynomial(power + 1))]
        if planes.double is not None:
            parts.append((planes.double[index] / 6 * u * u * inverse**power, _polynomial(power + 3)))
        by_order: list[Any] = [  # the coefficients of m⁰, m¹, ...
            sum(factor * _horner(rows[j], t) for factor, rows in parts if j < len(rows))
            for j in range(len(parts[-1][1]) if len(series) > 1 else 1)
        ]
        if len(series) == 1:
            total += series[0][0] * by_order[0]
        else:
            scale = inverse / (1 + t)
            total += _azimuthal(by_order, dx * scale, dy * scale, series)
    return total


@functools.cache
def _polynomial(n: int) -> np.ndarray:
    """Entry (j, l) is the coefficient of mʲ tˡ in Gₙ."""
    result = np.zeros((n + 1, n + 1))
    if n == 0:
        return result + 1
    last, degree = _polynomial(n - 1), np.arange(n)
    result[1:, :-1] += last
    result[:-1, 1:] += (n + degree) * last
    result[:-1, :-2] -= (degree * last)[:, 1:]
    return result


def _horner(coefficients: np.ndarray, t: Array) -> Any:
    """A polynomial that is odd or even, as each row of `_polynomial` is."""
    degree = int(np.flatnonzero(coefficients)[-1])
    total: Any = float(coefficients[degree])
    for coefficient in coefficients[degree % 2 : degree : 2][::-1]:
        total = total * (t * t) + float(coefficient)
    return total * t if degree % 2 else total


def _azimuthal(by_order: list[Array], x: Array, y: Array, series: Series) -> Any:
    """The real part of Σ seriesₘ (x + i y)ᵐ Σ by_orderⱼ mʲ."""

    def step(total: tuple[Any, Any], term: Any) -> tuple[tuple[Any, Any], None]:
        m, real, imaginary = term
        factor = functools.reduce(lambda value, part: value * m + part, by_order[::-1])
        a, b = total
        return (a * x - b * y + real * factor, a * y + b * x + imaginary * factor), None

    terms = [(m, *coefficient) for m, coefficient in enumerate(series)][::-1]
    if len(terms) <= _UNROLLED:
        return functools.reduce(lambda total, term: step(total, term)[0], terms, (0.0, 0.0))[0]
    columns = tuple(jnp.asarray(column, x.dtype) for column in zip(*terms))
    return lax.scan(step, (jnp.zeros_like(x), jnp.zeros_like(x)), columns, unroll=4)[0][0]
