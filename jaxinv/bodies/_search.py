"""Variable projection: the properties and the regional are solved for at each geometry."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.bodies._unknowns import Frame, Layout
from jaxinv.bodies.components import field_at
from jaxinv.core.pytrees import pytree, static
from jaxinv.minimize import Result, levenberg_marquardt, multistart
from jaxinv_kernels.arrays import dot, einsum


@pytree
class Problem:
    """Stations are in metres from the frame's origin. A station of zero weight is padding."""

    points: Any
    values: Any
    weights: Any
    trend: Any  # one row for each term of the regional field
    frame: Frame
    given: tuple[dict[str, Any], ...]  # the fixed columns of each body
    sources: Any  # one row for each property of a body: the density or magnetization that one unit gives
    known: Any  # the properties of all bodies, then the regional terms: NaN where unknown
    along: Any  # the direction of a total-field anomaly
    layouts: tuple[Layout, ...] = static()
    field: str = static()

    def geometry(self, x: Array) -> list[list[Array]]:
        parts = jnp.split(x, np.cumsum([len(layout.slots) for layout in self.layouts])[:-1])
        return [body.geometry(x, row, self.frame) for body, x, row in zip(self.layouts, parts, self.given)]

    def responses(self, x: Array) -> Array:
        """The field at the stations for one unit of each linear unknown, as rows."""
        bodies = self.geometry(x)
        rows: dict[int, Array] = {}
        for shape in dict.fromkeys(layout.shape for layout in self.layouts):  # each kernel is compiled once
            members = [index for index, layout in enumerate(self.layouts) if layout.shape == shape]
            columns = [
                jnp.stack(column)[:, None, None] for column in zip(*(bodies[index] for index in members))
            ]
            unit = list(self.sources.T[..., None])
            rows |= dict(
                zip(members, field_at(shape, self.field, list(self.points), columns, unit, self.along))
            )
        return jnp.concatenate([*(rows[index] for index in range(len(bodies))), self.trend])

    def project(self, x: Array) -> tuple[Array, Array]:
        """The weighted residuals of the best linear unknowns for this geometry, and those unknowns."""
        rows, free = self.responses(x) * self.weights, jnp.isnan(self.known)
        known = jnp.where(free, 0, self.known)
        rest = self.values * self.weights - dot(known, rows)
        # One scale for a body's properties, so that a component that has no field is not magnified.
        count = len(self.layouts) * len(self.sources)
        size = jnp.linalg.norm(jax.lax.stop_gradient(rows), axis=1)
        own = size[:count].reshape(len(self.layouts), -1).max(axis=1).repeat(len(self.sources))
        scale = free / (jnp.concatenate([own, size[count:]]) + 1e-150)
        rows = rows * scale[:, None]
        solution = jnp.linalg.solve(dot(rows, rows.T) + 1e-13 * jnp.eye(len(rows)), dot(rows, rest))
        return rest - dot(solution, rows), known + scale * solution


@functools.partial(jax.jit, static_argnums=3)
def search(problem: Problem, starts: Array, bounds: Array, max_steps: int) -> Result:
    """A run of Levenberg-Marquardt from each start."""
    options = {"lower": bounds[0], "upper": bounds[1], "rtol": 1e-5, "max_steps": max_steps}
    return multistart(levenberg_marquardt, lambda x: problem.project(x)[0], starts, keep_all=True, **options)


@jax.jit
def linearize(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    """The linear unknowns, the predicted data, and their Jacobian in x and then in the linear unknowns."""
    slopes, rows = jax.jacfwd(lambda x: (problem.responses(x),) * 2, has_aux=True)(x)
    linear = problem.project(x)[1]
    geometric = einsum("k,knp->np", linear, slopes)
    return linear, dot(linear, rows), jnp.hstack([geometric, rows.T])
