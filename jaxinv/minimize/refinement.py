"""Iterative refinement of the minimum of a quadratic.

CG stops at a small residual, which leaves a large error if the matrix is ill conditioned. Solving again for the
correction, from a freshly computed gradient, measures that error and removes what rounding allows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import RUNNING, as_status, first_status
from jaxinv.core.status import Status

ACCURACY = 2e-3
"""The largest estimated error, over the largest unknown, of a result whose status is OK.

An estimate can be a few times too low, so the manual promises 1e-2.
"""

_ROUNDS = 5


def refine(
    improve: Callable[[Array, Array], tuple[Array, Array, Any]],
    x: Array,
    least_size: Any = 0.0,
    solved: Any = None,
) -> tuple[Array, Array]:
    """Repeat ``improve(x, round)`` until x is accurate, and return it with a status.

    `improve` returns a better x, a status, and whether it has proved that x accurate. Round 0 is the solve itself,
    whose move says nothing of the error. Errors count against the largest unknown, or `least_size`.
    If that round has been made already, `solved` is its status.
    """

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        new, status, proved = improve(x, count)
        small = jnp.abs(new - x).max() <= ACCURACY * jnp.maximum(jnp.abs(new).max(), least_size)
        spoiled = (count > 0) & (status != Status.OK)
        status = first_status(
            (spoiled, Status.NOT_CONVERGED),
            (status != Status.OK, status),
            (proved | (small & (count > 0)), Status.OK),
            (count >= _ROUNDS, Status.NOT_CONVERGED),
        )
        return jnp.where(spoiled, x, new), status, count + 1

    status = as_status(RUNNING if solved is None else jnp.where(solved == Status.OK, RUNNING, solved))
    return jax.lax.while_loop(lambda s: s[1] == RUNNING, step, (x, status, as_status(solved is not None)))[:2]
