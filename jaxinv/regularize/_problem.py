"""One Tikhonov problem as a pytree, with vectors for unknowns and data."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, static, stop_gradient
from jaxinv.linalg.vectors import norm
from jaxinv.regularize.foreign._operator import HostOperator
from jaxinv_kernels.arrays import dot


@pytree
class Problem:
    """Minimize ``‖weights (A x - data)‖² + α ‖L (x - prior)‖²`` over the x that meet the constraints."""

    operator: Any  # a matrix, a HostOperator, or a Partial that maps arrays of shape `grid` to the data
    data: Array
    weights: Array | None
    prior: Array | None
    penalty: Any  # L, like `operator`; None for the Sobolev norm of `order`
    spacing: Array
    lower: Array | None
    upper: Array | None
    noise: Array | None
    operator_error: Array | None
    grid: tuple[int, ...] = static()
    order: int = static()
    shapes: tuple[str, ...] = static()  # of "increasing", "decreasing", "concave", "convex"

    @property
    def zero(self) -> Array:
        return jnp.zeros(math.prod(self.grid), self.data.dtype)

    @property
    def origin(self) -> Array:
        return self.zero if self.prior is None else self.prior

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower = -jnp.inf if self.lower is None else self.lower
        return self.zero + lower, self.zero + (jnp.inf if self.upper is None else self.upper)

    @property
    def constrained(self) -> bool:
        return bool(self.shapes) or self.lower is not None or self.upper is not None

    @property
    def count(self) -> Any:
        """The number of data that have weight."""
        return self.data.size if self.weights is None else (self.weights != 0).sum().astype(self.data.dtype)

    @property
    def target(self) -> Array:
        return self.data if self.weights is None else self.weights * self.data

    @property
    def on_host(self) -> bool:
        return isinstance(self.operator, HostOperator) or isinstance(self.penalty, HostOperator)

    @property
    def precision(self) -> float:
        """That of the products. An operator of another library may work in float32."""
        return max(
            epsilon(self.data), *(getattr(op, "precision", 0.0) for op in (self.operator, self.penalty))
        )

    @property
    def least_stiffness(self) -> Any:
        """A lower bound on the eigenvalues of ``Lᵀ L``."""
        return self.spacing.prod() if self.penalty is None else 0.0

    def stacked_norm(self, alpha: Array, x: Array) -> Array:
        """The root of the objective."""
        return jnp.hypot(norm(self.residual(x)), jnp.sqrt(alpha) * self.size(x - self.origin))

    def forward(self, x: Array) -> Array:
        image = self._apply(self.operator, x)
        return image if self.weights is None else self.weights * image

    def adjoint(self, y: Array) -> Array:
        return jax.linear_transpose(self.forward, self.zero)(y)[0]

    def residual(self, x: Array) -> Array:
        return self.forward(x) - self.target

    def roughness(self, x: Array) -> Array:
        """``L x``. By default its squared norm is the integral of the squares of x and its derivatives to `order`."""
        if self.penalty is not None:
            return self._apply(self.penalty, x)
        x, spacing = x.reshape(self.grid), self.spacing
        level, terms = [x], [x]
        for _ in range(self.order):
            level = [jnp.diff(term, axis=axis) / spacing[axis] for term in level for axis in range(x.ndim)]
            terms += level
        return jnp.sqrt(functools.reduce(jnp.multiply, spacing)) * jnp.concatenate([t.ravel() for t in terms])

    def stiffness(self, x: Array) -> Array:
        """``Lᵀ L x``."""
        return jax.linear_transpose(self.roughness, self.zero)(self.roughness(x))[0]

    def size(self, x: Array) -> Array:
        return norm(self.roughness(x))

    def hessian(self, alpha: Array, x: Array) -> Array:
        return self.adjoint(self.forward(x)) + alpha * self.stiffness(x)

    def gradient(self, alpha: Array, x: Array) -> Array:
        return self.adjoint(self.residual(x)) + alpha * self.stiffness(x - self.origin)

    def matrix(self) -> Array:
        """The weighted operator, stored."""
        if isinstance(self.operator, Partial):
            return self._stored(self.forward)
        return self.operator if self.weights is None else self.weights[:, None] * self.operator

    def penalty_matrix(self) -> Array:
        return self._stored(self.roughness)

    def _stored(self, function: Any) -> Array:
        return jax.vmap(function, out_axes=1)(jnp.eye(self.zero.size, dtype=self.data.dtype))

    def _apply(self, operator: Any, x: Array) -> Array:
        if isinstance(operator, Partial):
            return operator(x.reshape(self.grid)).ravel().astype(x.dtype)
        return dot(x, operator.T)  # in this order, a batch keeps its rows contiguous


class Minimum(NamedTuple):
    """The minimum for one α. `face` describes the active constraints, and is None without any."""

    x: Array
    face: Any
    status: Array
    firm: Any = None  # of the direct solvers: which constraints have a multiplier clearly above rounding


@pytree
class BoxFace:
    """The unknowns that rest on a bound."""

    at_lower: Array
    at_upper: Array

    @classmethod
    def of(cls, x: Array, lower: Array, upper: Array) -> "BoxFace":
        return cls(x <= lower, x >= upper)

    @property
    def free(self) -> Array:
        return ~(self.at_lower | self.at_upper)

    def project(self, v: Array) -> Array:
        """Onto the directions that keep the active constraints."""
        return jnp.where(self.free, v, 0)

    def place(self, problem: Problem, x: Array) -> Array:
        """x itself if it lies on the face, as a function of the free directions and of the bounds."""
        lower, upper = problem.bounds
        return jnp.where(self.at_lower, lower, jnp.where(self.at_upper, upper, x))


def varying(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - stop_gradient(value)
