"""Three ways to solve the Fredholm equation ``flux(density) = φ``, where ``flux = (I + K) / 2``."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.minimize._loop import dot, epsilon, norm, ratio

Linear = Callable[[Array], Array]
_BASIS = 60
_SERIES_TERMS = 2000


class Response(NamedTuple):
    """What a surface's operator makes of a density. Every field is linear in it."""

    potential: Array  # on the surface
    gradient: Array  # at the nodes, from outside: (3, nodes)
    sources: Array  # what the field above the surface follows from
    mass: Array  # the potential times the distance, far away


def gmres(apply: Linear, b: Array, rtol: Any, cycles: Any = 1) -> tuple[Array, Array]:
    """Restarted GMRES from zero: the solution and its relative residual. `apply` is traced only once."""
    size, most = norm(b), min(_BASIS, b.size)

    def extend(state: Any) -> Any:
        k, length, basis, upper, turns = state
        vector, column = apply(basis[k]), jnp.zeros(most + 1, b.dtype)
        for _ in range(2):
            shares = dot(basis, vector)
            vector, column = vector - dot(shares, basis), column + shares
        rest, column = norm(vector), dot(turns, column)
        pivot = jnp.hypot(column[k], rest)
        c, s = ratio(column[k], pivot, 1), ratio(rest, pivot)
        turns = (
            turns.at[k].set(c * turns[k] + s * turns[k + 1]).at[k + 1].set(c * turns[k + 1] - s * turns[k])
        )
        upper = upper.at[:, k].set(column.at[k].set(pivot))
        return k + 1, length, basis.at[k + 1].set(ratio(vector, rest)), upper, turns

    def cycle(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, residual = state
        length, eye = norm(residual), jnp.eye(most + 1, dtype=b.dtype)
        basis = jnp.zeros((most + 1, b.size), b.dtype).at[0].set(ratio(residual, length))
        k, _, basis, upper, turns = lax.while_loop(
            lambda s: (s[0] < most) & (s[1] * jnp.abs(s[4][s[0], 0]) > rtol),
            extend,
            (jnp.int32(0), length, basis, eye, eye),
        )
        reached = jnp.where(jnp.arange(most + 1) < k, length * turns[:, 0], 0)
        x = x + dot(jax.scipy.linalg.solve_triangular(upper, reached), basis)
        return count + 1, x, length * turns[k, 0] * dot(turns[k], basis)

    _, x, residual = lax.while_loop(
        lambda s: (s[0] < cycles) & (norm(s[2]) > rtol), cycle, (0, jnp.zeros_like(b), ratio(b, size))
    )
    return size * x, norm(residual)


def krylov_solve(apply: Linear, b: Array, precondition: Linear, rtol: Any) -> Array:
    """Solve by GMRES, with implicit derivatives. The result is NaN if GMRES stalls."""

    def solve(smooth: Linear, matvec: Linear, rhs: Array) -> Array:
        y, left = gmres(lambda v: matvec(smooth(v)), rhs, rtol, cycles=10)
        return jnp.where(left <= 10 * rtol, smooth(y), jnp.nan)

    def transposed(v: Array) -> Array:
        return jax.linear_transpose(precondition, v)(v)[0]

    return lax.custom_linear_solve(
        apply, b, functools.partial(solve, precondition), functools.partial(solve, transposed)
    )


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
        return krylov_solve(operator.flux, b, self.precondition, rtol)


class Splitting(NamedTuple):
    """K as a part of finite rank, P K, and a rest with a convergent series (Chernyi and Yakimchik, 2000).

    P projects on the polynomials up to degree 2. With the constant it takes the eigenvalue 1 out of the rest.
    """

    basis: Any  # P = basis @ dual
    dual: Any
    response: Any = None  # (I + rest)⁻¹ basis, times the inverse of the small system's matrix

    def precondition(self, b: Array) -> Array:
        return 2 * b

    def series(self, operator: Any, b: Array, rtol: Any) -> tuple[Array, Array]:
        """y = (I + rest)⁻¹ b, and the coordinates of P K y."""

        def kernel(x: Array) -> Array:
            return 2 * operator.flux(x) - x

        def whole(x: Array) -> Array:
            image = kernel(x)
            return x + image - dot(self.basis, dot(self.dual, image))

        def total(matvec: Linear, rhs: Array) -> Array:
            bound = rtol * norm(rhs)
            _, y, term = lax.while_loop(
                lambda s: (s[0] < _SERIES_TERMS) & (norm(s[2]) > bound),
                lambda s: (s[0] + 1, s[1] + s[2], s[2] - matvec(s[2])),
                (0, jnp.zeros_like(rhs), rhs),
            )
            return jnp.where(norm(term) <= bound, y + term, jnp.nan)

        y = lax.custom_linear_solve(whole, b, total, total)
        return y, dot(self.dual, kernel(y))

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
