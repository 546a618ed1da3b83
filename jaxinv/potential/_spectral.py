"""The single layer on a smooth star-shaped surface, in spherical harmonics.

The unknowns are the packed coefficients of the mass for each solid angle. Nodes lie on a Gauss grid.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxinv._layers import pytree
from jaxinv.minimize import linear_cg
from jaxinv.minimize._loop import dot, epsilon, norm, ratio
from jaxinv_kernels.harmonics import Grid, Sampler, differentiate, pack, resize, unpack


class Fit(NamedTuple):
    """Weighted least squares from values at the stations to coefficients.

    A light `penalty` on high degrees keeps the fit smooth across the gaps between scattered stations.
    """

    sampler: Sampler
    weights: Any
    penalty: Any

    def normal(self, grid: Grid, x: Array) -> Array:
        return self.gather(grid, self.sampler(grid, unpack(x))) + self.penalty * x

    def gather(self, grid: Grid, values: Array) -> Array:
        return jax.linear_transpose(lambda x: self.sampler(grid, unpack(x)), self.penalty)(
            self.weights * values
        )[0]


@jax.jit
def fit(grid: Grid, stations: Fit, values: Array) -> tuple[Array, Array]:
    """The coefficients, and what they leave of `values`."""
    apply, rhs = Partial(Fit.normal, stations, grid), stations.gather(grid, values)
    coefficients = unpack(linear_cg(apply, rhs, rtol=max(1e-10, 3 * epsilon(rhs)), max_steps=3000).x)
    return coefficients, values - stations.sampler(grid, coefficients)


def slope(grid: Grid, coefficients: Array) -> Array:
    """The gradient on the unit sphere, at the nodes."""
    vectors, up = grid.synthesize(differentiate(coefficients)), grid.directions()
    return vectors - (vectors * up).sum(0) * up


@pytree
class Smooth:
    """What `Galerkin` and `Molodensky` share. Fluxes count inwards, for each solid angle."""

    grid: Grid
    stations: Fit
    radius: Any  # at the nodes: (ring, longitude)
    normals: Any  # outwards, as long as the area for each solid angle: (3, nodes)

    @property
    def degree(self) -> int:
        return round(self.stations.penalty.size**0.5) - 1

    def weights(self) -> Array:
        return jnp.ones_like(self.stations.penalty)

    def mass(self, density: Array) -> Array:
        return density[0]

    def project(self, values: Array) -> Array:
        return pack(self.grid.analyze(values.reshape(self.radius.shape), self.degree))

    def expand(self, vector: Array) -> Array:
        return self.grid.synthesize(unpack(vector)).ravel()

    def resample(self, data: Array) -> tuple[Array, Array]:
        """Data at the nodes, and the share of their RMS that the degree cannot hold."""
        coefficients, rest = fit(self.grid, self.stations, data)
        return self.grid.synthesize(coefficients).ravel(), ratio(norm(rest), norm(data))

    def rough(self) -> Self:
        return self

    def field(self, density: Array) -> Array:
        """The potential and its gradient at the nodes: (4, ring, longitude)."""
        raise NotImplementedError

    def sources(self, density: Array) -> Array:
        """The coefficients from which the field above the surface follows."""
        return unpack(density)

    def gradient(self, density: Array) -> Array:
        return self.field(density)[1:].reshape(3, -1)

    def finish(self, density: Array) -> tuple[Array, Array]:
        return self.grid.analyze(self.field(density), self.grid.degree), self.sources(density)


@pytree
class Galerkin(Smooth):
    """Dense matrices, for any smooth star-shaped surface."""

    potential_matrix: Any
    matrix: Any

    def flux(self, density: Array) -> Array:
        return dot(self.matrix, density)

    def field(self, density: Array) -> Array:
        # The flux gives the normal derivative, jump included; the potential on the surface gives the rest.
        grid, up = self.grid, self.grid.directions()
        potential, normals = unpack(dot(self.potential_matrix, density)), self.normals.reshape(up.shape)
        along, flux = slope(grid, potential) / self.radius, grid.synthesize(unpack(self.flux(density)))
        gradient = along - (flux + (along * normals).sum(0)) * normals / (normals * normals).sum(0)
        return jnp.concatenate([grid.synthesize(potential)[None], gradient])


@pytree
class Molodensky(Smooth):
    """No matrices, for a surface close to a sphere: the kernel as a series in the logarithm of the radius.

    Each term is diagonal in harmonics, and the series is summed until the terms vanish.
    """

    orders: Any  # 0, 1, 2, ..., one for each term

    def sources(self, density: Array) -> Array:
        degree, height = self.grid.degree - 1, jnp.log(self.radius)
        n = np.arange(degree + 1, dtype=density.dtype)[:, None]

        def step(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
            total, values, factor = carry
            return (
                total + factor * self.grid.analyze(values, degree),
                values * height,
                factor * n / (k + 1),
            ), None

        zero = resize(jnp.zeros((2, 1, 1), density.dtype), degree)
        start = zero, self.grid.synthesize(unpack(density)), jnp.asarray(1 / (2 * n + 1))
        return lax.scan(step, start, self.orders)[0][0]

    def _continued(self, coefficients: Array) -> Array:
        """Σ c Y / r^(l+1) at the nodes, by Horner's rule."""
        n = np.arange(1, coefficients.shape[-1] + 1, dtype=coefficients.dtype)[:, None]
        height = jnp.log(self.radius) * len(n)

        def step(total: Array, k: Array) -> tuple[Array, None]:
            return self.grid.synthesize((n / len(n)) ** k * coefficients) - total * height / (k + 1), None

        zero = jnp.zeros((len(coefficients), *height.shape), height.dtype)
        return lax.scan(step, zero, self.orders, reverse=True)[0]

    def gradient(self, density: Array) -> Array:
        return self._continued(differentiate(self.sources(density))).reshape(3, -1)

    def flux(self, density: Array) -> Array:
        return self.project(-(self.normals * self.gradient(density)).sum(0))

    def field(self, density: Array) -> Array:
        sources = self.sources(density)
        return self._continued(
            jnp.concatenate([resize(sources, self.grid.degree)[None], differentiate(sources)])
        )


@jax.jit
def geometry(grid: Grid, coefficients: Array) -> tuple[Array, Array, Array]:
    """The radius, the normals as in `Smooth`, and the positions (nodes, 3), from the radius's coefficients."""
    radius, up = grid.synthesize(coefficients), grid.directions()
    normals = radius * (radius * up - slope(grid, coefficients))
    return radius, normals.reshape(3, -1), (radius * up).reshape(3, -1).T
