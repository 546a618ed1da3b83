"""Units in which a float32 problem has numbers near 1, so that their squares neither overflow nor underflow."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.iteration import first_status
from jaxinv.core.pytrees import stop_gradient
from jaxinv.core.status import Status
from jaxinv.linalg.vectors import magnitude
from jaxinv.regularize._problem import Problem
from jaxinv.regularize._results import Solution


class Units(NamedTuple):
    """Powers of two: that of the weighted operator, and that of x. Sets of data share the first."""

    operator: Array
    x: Array

    @classmethod
    def of(cls, problem: Problem) -> "Units":
        problem = stop_gradient(problem)
        if isinstance(problem.operator, Partial):
            gain = magnitude(
                problem.forward(jnp.cos(jnp.arange(problem.zero.size, dtype=problem.data.dtype) ** 2))
            )
        else:
            gain = magnitude(problem.matrix())
        nearest = jnp.clip(problem.origin, *problem.bounds)
        return cls(gain, magnitude(jnp.concatenate([problem.target / gain, nearest])))

    def problem(self, problem: Problem) -> Problem:
        weights = (
            jnp.ones(problem.data.shape, problem.data.dtype) if problem.weights is None else problem.weights
        )
        return dataclasses.replace(
            problem,
            weights=weights / self.operator,
            noise=over(problem.noise, self.operator * self.x),
            operator_error=over(problem.operator_error, self.operator),
            **{name: over(getattr(problem, name), self.x) for name in ("data", "prior", "lower", "upper")},
        )

    def alpha(self, alpha: Any) -> Any:
        return over(over(alpha, self.operator), self.operator)

    def restored(self, solution: Solution) -> Solution:
        """The solution in the user's units. It fails if float32 cannot hold it there."""
        x, alpha = solution.x * self.x, _times(solution.alpha * self.operator, self.operator)
        lost = ~jnp.isfinite(x).all() | jnp.isinf(alpha) | ((alpha == 0) & (solution.alpha > 0))
        status = first_status(
            (lost & (solution.status == Status.OK), Status.NOT_FINITE), otherwise=solution.status
        )
        return Solution(x, alpha, solution.misfit * (self.operator * self.x), solution.norm * self.x, status)


def _times(value: Array, unit: Array) -> Array:
    return jax.lax.optimization_barrier(value) * unit  # or XLA would multiply two units first


def over(value: Any, unit: Array) -> Any:
    return None if value is None else _times(value, 1 / unit)
