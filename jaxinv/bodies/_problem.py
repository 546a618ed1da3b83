"""The least-squares problem of a few bodies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.bodies._unknowns import Layout, Site
from jaxinv.bodies.components import field_at
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, static
from jaxinv_kernels.arrays import dot, einsum


@pytree
class Problem:
    """Variable projection: the properties and the regional are solved for at each geometry.

    Stations are in metres from the site's origin. A station of zero weight is padding.
    """

    points: Any
    values: Any
    weights: Any
    trend: Any  # one row for each term of the regional field
    site: Site
    given: tuple[dict[str, Any], ...]  # the fixed columns of each body
    sources: Any  # one row for each property of a body: the density or magnetization that one unit gives
    known: Any  # the properties of all bodies, then the regional terms: NaN where unknown
    along: Any  # the direction of a total-field anomaly
    layouts: tuple[Layout, ...] = static()
    field: str = static()
    properties: tuple[str, ...] = static()  # of each body
    regional: tuple[str, ...] = static()  # the names of its terms
    free: tuple[bool, ...] = static()  # which of the geometric and then the linear unknowns are fitted

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the residuals."""
        return len(self.values) - sum(self.free)

    def bounds(self) -> np.ndarray:
        """The lower and the upper limit of each geometric unknown."""
        return np.hstack([layout.bounds() for layout in self.layouts])

    def geometry(self, x: Array) -> list[list[Array]]:
        parts = jnp.split(x, np.cumsum([len(layout.slots) for layout in self.layouts])[:-1])
        return [body.geometry(x, row, self.site) for body, x, row in zip(self.layouts, parts, self.given)]

    def responses(self, x: Array) -> Array:
        """The field at the stations for one unit of each linear unknown, as rows."""
        bodies = self.geometry(x)
        rows: dict[int, Array] = {}
        for shape in dict.fromkeys(layout.shape for layout in self.layouts):  # each kernel is compiled once
            members = [at for at, layout in enumerate(self.layouts) if layout.shape == shape]
            columns = [jnp.stack(column)[:, None, None] for column in zip(*(bodies[at] for at in members))]
            unit = list(self.sources.T[..., None])
            fields = field_at(shape, self.field, list(self.points), columns, unit, self.along)
            rows |= dict(zip(members, fields))
        return jnp.concatenate([*(rows[at] for at in range(len(bodies))), self.trend])

    def linear_system(self, responses: Array) -> tuple[Array, Array, Array, Array]:
        """The weighted problem of the linear unknowns: scaled rows, data, the fixed values and the scales."""
        rows, free = responses * self.weights, jnp.isnan(self.known)
        known = jnp.where(free, 0, self.known)
        # One scale for a body's properties, so that a component that has no field is not magnified.
        count = len(self.layouts) * len(self.sources)
        size = jnp.linalg.norm(jax.lax.stop_gradient(rows), axis=1)
        own = size[:count].reshape(len(self.layouts), -1).max(axis=1).repeat(len(self.sources))
        scale = free / (jnp.concatenate([own, size[count:]]) + float(jnp.finfo(rows.dtype).tiny) ** 0.5)
        return rows * scale[:, None], self.values * self.weights - dot(known, rows), known, scale

    def project(self, x: Array) -> tuple[Array, Array]:
        """The weighted residuals of the best linear unknowns for this geometry, and those unknowns."""
        rows, rest, known, scale = self.linear_system(self.responses(x))
        solution = jnp.linalg.solve(dot(rows, rows.T) + 1e-13 * jnp.eye(len(rows)), dot(rows, rest))
        return rest - dot(solution, rows), known + scale * solution

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The derivatives of `responses` in x, along a last axis, and `responses` itself."""
        return jax.jacfwd(lambda x: (self.responses(x),) * 2, has_aux=True)(x)


def predict(slopes: Array, responses: Array, linear: Array) -> tuple[Array, Array]:
    """The predicted data, and their Jacobian in the geometric and then in the linear unknowns."""
    return dot(linear, responses), jnp.hstack([einsum("k,knp->np", linear, slopes), responses.T])


def rank_cutoff(like: Any) -> float:
    """The data do not determine a direction whose singular value is less than this share of the largest."""
    return max(1e-9, 30 * epsilon(like))
