"""The cross-gradient term of Gallardo and Meju (2003), as a step of ADMM.

For each cell and property, a vector holds the three differences to the next cells and the value itself. The term is
|a × b|² / (|a|² + |b|²) for the vectors a and b of the two properties. It vanishes where they are locally proportional,
by any factor, so also where one of them is zero. The denominator makes it quadratic in the size of the models, like the
penalty beside it, and so one weight serves all data.

The term is not convex, and ADMM would cycle on it. So each property is crossed with an earlier state of the other.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.core.pytrees import pytree
from jaxinv.volume.solvers._system import CellTerms

WEIGHT = 300.0  # beside a smallness of 1. The default smoothness has 16 to 64 along each axis.
_FLAT = 1e-3  # squared size, beside a peak of 1, under which a model has no structure
_STEPS = 6  # of each proximal map, which starts from the last one's result
_AXES = (-1, -2, -3)


@pytree
class Coupling:
    """The terms of a joint inversion that do not involve the data. Its state stacks density and susceptibility.

    The state is y over its peak. `here` and `there` turn that into differences of the model, for each axis.
    """

    terms: tuple[CellTerms, CellTerms]
    value: Array  # the factor of the value; zero in a cell that either property lacks
    here: Array
    there: Array
    weight: Array

    def _vectors(self, z: Array) -> Array:
        steps = [there * _next(z, axis) - here * z for axis, here, there in zip(_AXES, self.here, self.there)]
        return jnp.stack([*steps, self.value * z])

    @jax.jit
    def structure(self, z: Array) -> Array:
        """The vectors a and b of a state, over the root of the denominator."""
        vectors = self._vectors(z.astype(jnp.float32))
        return vectors * lax.rsqrt((vectors**2).sum(axis=(0, 1)) + _FLAT)

    def _slope(self, z: Array, structure: Array) -> Array:
        """The gradient of half the term, where each property is crossed with the `structure` of the other."""
        vectors, transpose = jax.vjp(self._vectors, z)

        def across(own: Array, other: Array) -> Array:
            """From |a × b|² = |a|² |b|² − (a·b)²."""
            return own * sum(other**2) - other * sum(own * other)

        density = sum(across(vectors[:, 0], structure[:, part]) for part in range(1, len(z)))
        magnetic = [across(vectors[:, part], structure[:, 0]) for part in range(1, len(z))]
        return transpose(jnp.stack([density, *magnetic], axis=1))[0]

    def separate(self, x: Array, shift: float | Array) -> Array:
        """The proximal map of the bounds and the compact norms."""
        density, magnetic = (terms.proximal(y, shift) for terms, y in zip(self.terms, unstacked(x)))
        return stacked([density, magnetic])

    @jax.jit
    def proximal(self, x: Array, last: Array, structure: Array, shift: float) -> Array:
        """That of all the terms, by a few steps of FISTA from the `last` result, in float32."""
        self, x, last = jax.tree.map(lambda part: part.astype(jnp.float32), (self, x, last))
        weight = self.weight / jnp.float32(shift)
        curvature = 1 + 13 * weight  # four for each difference, and one for the value

        def step(state: tuple[Array, Array], momentum: Array) -> tuple[tuple[Array, Array], None]:
            ahead = state[0] + momentum * (state[0] - state[1])
            slope = ahead - x + weight * self._slope(ahead, structure)
            return (self.separate(ahead - slope / curvature, jnp.float32(shift) * curvature), state[0]), None

        counts = jnp.arange(_STEPS, dtype=jnp.float32)
        return lax.scan(step, (last, last), counts / (counts + 3))[0][0].astype(float)


def stacked(models: list[Array]) -> Array:
    """Density, then the susceptibility or its three components."""
    return jnp.concatenate([model.reshape(-1, *model.shape[-3:]) for model in models])


def unstacked(z: Array) -> list[Array]:
    return [z[0], z[1] if len(z) == 2 else z[1:]]


def _next(values: Array, axis: int) -> Array:
    """Each cell's neighbour along an axis. The last has zero."""
    padding = [(-1, 1, 0) if at == axis % values.ndim else (0, 0, 0) for at in range(values.ndim)]
    return lax.pad(values, jnp.zeros((), values.dtype), padding)


@jax.jit
def coupling_of(
    terms: tuple[CellTerms, CellTerms], scales: list[Array], shared: Array, weight: float
) -> Coupling:
    """`scales` take each property's model to its y."""
    scale, shared = stacked(scales), shared.astype(float)
    beside = jnp.stack(
        [jnp.where(_next(shared, axis) * shared > 0, _next(scale, axis), jnp.inf) for axis in _AXES]
    )
    # One factor for all four parts of a cell's vector keeps its direction. This one keeps every coefficient within 1.
    least = jnp.minimum(scale, beside.min(axis=0))
    parts = shared * least / scale, jnp.isfinite(beside) * least / scale, least / beside
    value, here, there = (part.astype(jnp.float32) for part in parts)
    return Coupling(terms, value, here, there, jnp.asarray(weight))
