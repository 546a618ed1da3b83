"""The Cholesky factor of the data's covariance, in the precision of its arrays or refined beyond that of float32.

Where the signal is a thousand times the noise, float32 rounds each entry of the matrix by more than the noise's
variance, and the matrix is no longer positive. Its factor has only the root of that range, so float32 can hold it.
With `paired`, a function must run inside an `extended` one, and the factor is found from a matrix with 36 bits.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.core.extended import extended, plainly
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, stop_gradient
from jaxinv.core.status import Status
from jaxinv.fields.covariance._prior import Prior, Stations, variance, with_data
from jaxinv.fields.derived._quantities import Operator
from jaxinv.fields.solvers._dense import materialized
from jaxinv.fields.traced._covariance import ROUNDING, Covariance
from jaxinv.linalg.cholesky import cholesky
from jaxinv_kernels import pairs
from jaxinv_kernels.arrays import dot, in_blocks
from jaxinv_kernels.triangular import change_of_factor, solve, solve_both

PLAIN = 0.005
"""The largest `rounding` at which a dense matrix needs no more than float32."""

_JITTER = 8  # times the norm of the rounding errors, which makes sure that float32 finds a factor
_LEAST = 5  # pivot, over the norm of the rounding errors of pairs
_REFINEMENTS = 4  # each divides the error by a hundred or more
_cholesky = functools.partial(cholesky, one_by_one=True)


@pytree
class Factor:
    """Solves with ``upperᵀ upper``, and refines the solution against the `matrix` if that is kept."""

    upper: Array
    status: Array
    matrix: Array | None = None

    def solve(self, rhs: Array) -> Array:
        def refine(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            # A residual that was computed anew would bring new rounding errors, and the steps would stop shrinking.
            x, step, residual = state
            residual -= dot(self.matrix, step)
            step = plainly(solve_both)(self.upper, residual)
            return x + step, step, residual

        first = plainly(solve_both)(self.upper, rhs)
        return (
            first if self.matrix is None else lax.fori_loop(0, _REFINEMENTS, refine, (first, first, rhs))[0]
        )


def factor(covariance: Covariance, paired: bool) -> Factor:
    signal, own = materialized(covariance.prior, covariance.stations, covariance.sources), covariance.errors
    if not paired:
        return Factor(*_cholesky(signal, own))
    index = jnp.arange(len(signal))
    matrix = signal + jnp.where(index[:, None] == index, own, 0)
    upper = _refined(matrix, stop_gradient(own))
    least = _LEAST * pairs.ROUNDING * len(matrix) ** 0.5 * jnp.diagonal(matrix)
    sound = (jnp.diagonal(upper) ** 2 > least).all()
    return Factor(upper, first_status((sound, Status.OK), otherwise=Status.SINGULAR), matrix)


@jax.custom_jvp
def _refined(matrix: Array, own: Array) -> Array:
    """The factor of a `matrix` whose eigenvalues are at least its `own` errors, to the last bits of float32.

    A raised diagonal gives a rough factor R. With the exact misfit E of RᵀR, the matrix is Rᵀ (I + R⁻ᵀ E R⁻¹) R, and
    the middle part is well conditioned.
    """
    lost = ROUNDING * len(matrix) ** 0.5 * jnp.diagonal(matrix)

    def corrected(rough: Array, misfit: Array) -> Array:
        return dot(_cholesky(solve(rough, solve(rough, misfit, True).T, True), 1.0)[0], rough)

    def in_two_steps() -> Array:
        rough = plainly(_cholesky)(matrix, _JITTER * lost)[0]
        return plainly(corrected)(rough, matrix - dot(rough.T, rough))

    return lax.cond((lost < PLAIN * own).all(), lambda: plainly(_cholesky)(matrix, 0.0)[0], in_two_steps)


@_refined.defjvp
def _refined_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The usual rule, with products in place of triangular solves, which would round the matrix's change."""
    upper = _refined(*primals)
    inverse = plainly(solve)(upper, jnp.eye(len(upper), dtype=upper.dtype))
    return upper, change_of_factor(upper, dot(inverse.T, dot(tangents[0], inverse)))


def kriging_variance(prior: Prior, stations: Stations, points: Any, wanted: Operator, paired: bool) -> Array:
    """That of a quantity at `points`; NaN if the matrix has no factor. Draped planes count by their stand-in."""
    return (_in_pairs if paired else _in_floats)(prior, stations, points, wanted=wanted, paired=paired)


def _variance(prior: Prior, stations: Stations, points: Any, *, wanted: Operator, paired: bool) -> Array:
    found = factor(Covariance(prior, None, stations), paired)
    fixed = stop_gradient(found)

    def block(points: Any) -> Array:
        columns = with_data(prior, wanted, jax.tree.map(lambda column: column[:, None], stations), points)
        if paired:
            terms = columns * lax.custom_linear_solve(
                lambda x: dot(found.matrix, x), columns, lambda _, rhs: fixed.solve(rhs), symmetric=True
            )
        else:
            terms = solve(found.upper, columns, transposed=True) ** 2
        before = variance(prior, points, wanted=wanted)
        least = pairs.ROUNDING if paired else epsilon(before)
        return jnp.maximum(before - dot(jnp.ones(len(terms), terms.dtype), terms), least * before)

    return jnp.where(found.status == Status.OK, in_blocks(block, points, 2048), jnp.nan)


_in_floats, _in_pairs = jax.jit(_variance, static_argnames=("wanted", "paired")), extended(_variance)
