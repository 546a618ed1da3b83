"""The exact minimum of ``‖B z - d‖² / 2 + w ‖z‖₁`` by an active-set method, and its derivative.

It is the feature-sign search of Lee et al. (2007), but it adds and drops several unknowns in one step.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve

from jaxinv.core.precision import epsilon
from jaxinv.linalg.implicit import implicit
from jaxinv_kernels.arrays import dot

_SHARES = 1.0, 0.5, 0.2, 0.05  # of a Newton step, tried by the line search
_QUIET = 8


def lasso(design: Array, data: Array, weight: Array, start: Array) -> tuple[Array, Array]:
    """The minimum for each row of `data`, and whether it meets the optimality conditions.

    `design` is Bᵀ, with a row for each unknown. A `start` near the minimum saves steps.
    """
    fixed, *rest = jax.lax.stop_gradient((design, data, weight, start))
    gram = dot(fixed, fixed.T)
    found, optimal = jax.lax.map(lambda row: _search(fixed, gram, rest[1], *row), (rest[0], rest[2]))
    signs = jnp.sign(found) * optimal[:, None]
    return implicit(_stationary, _inverse, found, (design, data, weight, signs, gram)), optimal


def _stationary(z: Array, parameters: tuple[Array, ...]) -> Array:
    """Zero at the minimum, as long as no unknown changes its sign."""
    design, data, weight, signs, _ = parameters
    gradient = dot(dot(jnp.where(signs != 0, z, 0), design) - data, design.T) + weight * signs
    return jnp.where(signs != 0, gradient, z)


def _inverse(jacobian: Callable[[Array], Array], rhs: Array, parameters: tuple[Array, ...]) -> Array:
    signs, gram = parameters[3:]

    def refine(_: int, z: Array) -> Array:
        rows = signs != 0, rhs - jacobian(z)
        return z + jax.lax.map(lambda row: _solve_active(gram, *row), rows)

    return jax.lax.fori_loop(0, 3, refine, jnp.where(signs != 0, 0, rhs))


@sequential_vmap
def _solve_active(gram: Array, active: Array, rhs: Array) -> Array:
    """Solve with the `active` rows and columns of `gram`. They are gathered, so a sparse solution is cheap."""

    def within(size: int) -> Array:
        (index,) = jnp.nonzero(active, size=size, fill_value=0)
        used = jnp.arange(size) < active.sum()
        block = jnp.where(used[:, None] & used, gram[index][:, index], 0)
        block += jnp.diag(jnp.where(used, 8 * epsilon(gram) * jnp.diag(block), 1))
        solved = cho_solve((jnp.linalg.cholesky(block), True), jnp.where(used, rhs[index], 0))
        return jnp.zeros_like(rhs).at[index].add(solved)

    sizes = sorted({min(max(rhs.size // part, 48), rhs.size) for part in (6, 3, 1)})
    fitting = (active.sum() > jnp.array(sizes)).sum()
    return jax.lax.switch(fitting, [functools.partial(within, size) for size in sizes])


@sequential_vmap
def _search(design: Array, gram: Array, weight: Array, data: Array, start: Array) -> tuple[Array, Array]:
    tolerance = max(1e-9, 2000 * epsilon(start))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, signs, settled, quiet, count = state
        slope = dot(design, dot(z, design) - data)
        # Once z is the minimum for its signs, free the zeros whose slope outweighs the penalty. Neighbours
        # act nearly alike, so only the steepest of each run is freed.
        excess = jnp.pad(jnp.where(signs == 0, jnp.abs(slope) - weight, 0), 1)
        freed = settled & (excess[1:-1] > 0) & (excess[1:-1] >= jnp.maximum(excess[:-2], excess[2:]))
        signs = jnp.where(freed, -jnp.sign(slope), signs)
        gradient = jnp.where(signs != 0, slope + weight * signs, 0)
        newton = -_solve_active(gram, signs != 0, gradient)
        # Rounding can free and drop one unknown for ever, so some negligible steps end the search too.
        negligible = settled & (jnp.abs(newton).max() <= tolerance * jnp.abs(z).max())
        quiet = jnp.where(negligible & ~freed.any(), _QUIET, quiet + negligible)

        # Go as far as the first change of sign, or further with such unknowns stopped at zero.
        shrinks = newton * signs < 0
        reach = jnp.where(shrinks, -z / jnp.where(shrinks, newton, 1), jnp.inf)
        shares = jnp.array([jnp.minimum(reach.min(), 1), *_SHARES])[:, None]
        moves = jnp.where(reach <= shares, -z, shares * newton)
        change = dot(moves, gradient) + (dot(moves, design) ** 2).sum(1) / 2
        best = jnp.where(reach.min() > 1, 0, jnp.argmin(change))
        signs = jnp.where(reach <= shares[best], 0, signs)
        return z + moves[best], signs, reach.min() > 1, quiet, count + 1

    def running(state: tuple[Array, ...]) -> Array:
        return (state[3] < _QUIET) & (state[4] < 100 + 4 * start.size) & jnp.isfinite(state[0]).all()

    first: tuple[Array, ...] = start, jnp.sign(start), jnp.zeros((), bool), jnp.int32(0), jnp.int32(0)
    z, _, _, quiet, _ = jax.lax.while_loop(running, step, first)
    return jnp.where(quiet == _QUIET, z, start), quiet == _QUIET
