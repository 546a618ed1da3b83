"""The single layer on a smooth star-shaped surface, in spherical harmonics.

The unknowns are the packed coefficients of the mass for each solid angle. Nodes lie on a Gauss grid.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, static
from jaxinv.linalg.vectors import norm, safe_divide
from jaxinv.minimize import linear_cg
from jaxinv.potential._solvers import Response
from jaxinv_kernels.arrays import dot
from jaxinv_kernels.harmonics import Grid, Sampler, differentiate, pack, resize, unpack, with_gradient


class HarmonicFit(NamedTuple):
    """Weighted least squares from values at the stations to coefficients.

    A light `penalty` on high degrees keeps the fit smooth across the gaps between scattered stations.
    """

    sampler: Sampler
    weights: Any
    penalty: Any

    def normal_product(self, grid: Grid, x: Array) -> Array:
        return self.adjoint(grid, self.sampler(grid, unpack(x))) + self.penalty * x

    def adjoint(self, grid: Grid, values: Array) -> Array:
        transpose = jax.linear_transpose(lambda x: self.sampler(grid, unpack(x)), self.penalty)
        return transpose(self.weights * values)[0]


@jax.jit
def fit(grid: Grid, stations: HarmonicFit, values: Array) -> tuple[Array, Array, Array, Array]:
    """The coefficients, what they leave of `values`, and the two results of `resample`."""
    apply, rhs = Partial(HarmonicFit.normal_product, stations, grid), stations.adjoint(grid, values)
    coefficients = unpack(linear_cg(apply, rhs, rtol=max(1e-10, 3 * epsilon(rhs)), max_steps=3000).x)
    rest = values - stations.sampler(grid, coefficients)
    share = jax.lax.stop_gradient(safe_divide(norm(rest), norm(values)))
    return coefficients, rest, grid.synthesize(coefficients).ravel(), share


def resample(grid: Grid, stations: HarmonicFit, values: Array) -> tuple[Array, Array]:
    """Values at the nodes, and the share of their RMS that the degree cannot hold."""
    return fit(grid, stations, values)[2:]


@pytree
class Smooth:
    """What `Galerkin` and `Molodensky` share. Fluxes count inwards, for each solid angle."""

    grid: Grid
    degree: int = static()
    radius: Any  # at the nodes: (ring, longitude)
    normals: Any  # outwards, as long as the area for each solid angle: (3, nodes)

    def weights(self) -> Array:
        return jnp.ones((self.degree + 1) ** 2, self.radius.dtype)

    def project(self, values: Array) -> Array:
        return pack(self.grid.analyze(values.reshape(self.radius.shape), self.degree))

    def expand(self, vector: Array) -> Array:
        return self.grid.synthesize(unpack(vector)).ravel()

    def approximate(self) -> Self:
        return self

    def finish(self, response: Response) -> tuple[Array, Array]:
        """The coefficients of the potential and its gradient on the surface, and the sources."""
        field = jnp.concatenate([response.potential[None], response.gradient.reshape(3, *self.radius.shape)])
        return self.grid.analyze(field, self.grid.degree), response.sources


@pytree
class Galerkin(Smooth):
    """Dense matrices, for any smooth star-shaped surface."""

    potential_matrix: Any
    matrix: Any

    def flux(self, density: Array) -> Array:
        return dot(self.matrix, density)

    def respond(self, density: Array) -> Response:
        # The flux gives the normal derivative, jump included; the potential on the surface gives the rest.
        up, normals = self.grid.directions, self.normals.reshape(3, *self.radius.shape)
        potential, flux = unpack(jnp.stack([dot(self.potential_matrix, density), self.flux(density)]))
        sets = jnp.concatenate([with_gradient(potential), resize(flux, self.degree + 1)[None]])
        values = self.grid.synthesize(sets)
        along = (values[1:4] - (values[1:4] * up).sum(0) * up) / self.radius
        gradient = along - (values[4] + (along * normals).sum(0)) * normals / (normals * normals).sum(0)
        return Response(values[0], gradient.reshape(3, -1), unpack(density), density[0])


@pytree
class Molodensky(Smooth):
    """No matrices, for a surface close to a sphere: the kernel as a series in the logarithm of the radius.

    Each term is diagonal in harmonics, and the series is summed until the terms vanish.
    """

    heights: Any  # (size ln r)^k / k! at the nodes, where size is one more than the grid's degree
    degrees: Any  # (l / size)^k, for l up to size

    def respond(self, density: Array) -> Response:
        grid, powers = self.grid, self.degrees[:, None, :, None]
        moments = grid.analyze(self.heights * grid.synthesize(unpack(density)), grid.degree - 1)
        degrees = np.arange(grid.degree, dtype=density.dtype)[:, None]
        multipoles = (moments * powers[:, :, :-2]).sum(0) / (2 * degrees + 1)
        signs = (1 - 2 * (np.arange(len(powers)) % 2)).astype(density.dtype)[:, None, None, None]
        terms = grid.synthesize(with_gradient(multipoles)[:, None] * (signs * powers[:, :, 1:]))
        field = (terms * self.heights).sum(1)
        return Response(field[0], field[1:].reshape(3, -1), multipoles, density[0])

    def flux(self, density: Array) -> Array:
        return self.project(-(self.normals * self.respond(density).gradient).sum(0))


def geometry(grid: Grid, coefficients: Any) -> tuple[Any, Any, Any]:
    """The radius, the normals as in `Smooth`, and the positions (nodes, 3), from its coefficients."""
    radius, up = grid.synthesize(coefficients), grid.directions
    slope = grid.synthesize(differentiate(coefficients))
    normals = radius * ((radius + (slope * up).sum(0)) * up - slope)
    return radius, normals.reshape(3, -1), (radius * up).reshape(3, -1).T
