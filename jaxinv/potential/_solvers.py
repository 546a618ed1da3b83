"""Three ways to solve the Fredholm equation ``flux(density) = φ``, where ``flux = (I + K) / 2``."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.precision import epsilon
from jaxinv.linalg.krylov import gmres_solve
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import norm
from jaxinv_kernels.arrays import dot

_SERIES_TERMS = 2000


class Response(NamedTuple):
    """What a surface's operator makes of a density. Every field is linear in it."""

    potential: Array  # on the surface
    gradient: Array  # at the nodes, from outside: (3, nodes)
    sources: Array  # what the field above the surface follows from
    mass: Array  # the potential times the distance, far away


class Direct(NamedTuple):
    """One LU factorization for every right-hand side."""

    factors: Any  # transposed, which is the order in which LAPACK reads them
    rows: Any

    def precondition(self, b: Array) -> Array:
        solve = functools.partial(lax.linalg.triangular_solve, self.factors.T, left_side=True)
        return solve(solve(b[self.rows, None], lower=True, unit_diagonal=True), lower=False)[:, 0]

    def solve(self, operator: Any, b: Array, rtol: Any) -> Array:
        return self.precondition(b)


@jax.jit
def direct(matrix: Array) -> Direct:
    factors, _, rows = lax.linalg.lu(matrix)
    return Direct(factors.T, rows)


class Krylov(NamedTuple):
    """GMRES. The equation is of the second kind, so the number of steps does not grow with the nodes."""

    def precondition(self, b: Array) -> Array:
        return 2 * b

    def solve(self, operator: Any, b: Array, rtol: Any) -> Array:
        return gmres_solve(operator.flux, b, self.precondition, rtol)


class Splitting(NamedTuple):
    """K as a part of finite rank, P K, and a rest with a convergent series (Chernyi and Yakimchik, 2000).

    P projects on the polynomials up to degree 2. This is deflation: the constant removes K's eigenvalue 1.
    """

    basis: Any  # P = basis @ projector
    projector: Any  # from a density to its coordinates in the basis
    response: Any = None  # (I + rest)⁻¹ basis, times the inverse of the small system's matrix

    def precondition(self, b: Array) -> Array:
        return 2 * b

    def series(self, operator: Any, b: Array, rtol: Any) -> tuple[Array, Array]:
        """y = (I + rest)⁻¹ b, and the coordinates of P K y."""

        def kernel(x: Array) -> Array:
            return 2 * operator.flux(x) - x

        def whole(x: Array) -> Array:
            image = kernel(x)
            return x + image - dot(self.basis, dot(self.projector, image))

        def total(matvec: Linear, rhs: Array) -> Array:
            bound = rtol * norm(rhs)
            _, y, term = lax.while_loop(
                lambda s: (s[0] < _SERIES_TERMS) & (norm(s[2]) > bound),
                lambda s: (s[0] + 1, s[1] + s[2], s[2] - matvec(s[2])),
                (0, jnp.zeros_like(rhs), rhs),
            )
            return jnp.where(norm(term) <= bound, y + term, jnp.nan)

        y = lax.custom_linear_solve(whole, b, total, total)
        return y, dot(self.projector, kernel(y))

    def solve(self, operator: Any, b: Array, rtol: Any) -> Array:
        y, coordinates = self.series(operator, 2 * b, rtol)
        return y - dot(self.response, coordinates)


@jax.jit
def splitting(operator: Any, nodes: Array) -> Splitting:
    x, y, z = nodes.T
    polynomials = jnp.stack([jnp.ones_like(x), x, y, z, x * y, y * z, z * x, x * x - y * y, x * x - z * z])
    root = jnp.sqrt(operator.weights())[:, None]
    orthogonal = jnp.linalg.qr(root * jax.vmap(operator.project)(polynomials).T)[0]
    split = Splitting(orthogonal / root, (orthogonal * root).T)
    images, coordinates = lax.map(lambda a: split.series(operator, a, epsilon(a) ** 0.8), split.basis.T)
    small = np.eye(len(coordinates)) + coordinates
    return split._replace(response=jnp.linalg.solve(small, images).T)
