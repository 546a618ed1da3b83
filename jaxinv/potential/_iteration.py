"""The nonlinear equation |γ + ∇T| = g: a sequence of Neumann problems, then Newton's method."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import tree_where
from jaxinv.core.status import Status
from jaxinv.linalg.krylov import gmres, gmres_solve
from jaxinv.linalg.vectors import norm
from jaxinv.potential._solvers import Direct, Krylov, Response

_SLOW = 0.5  # Newton's method takes over once a Neumann step leaves this share of the misfit
SLOW_KRYLOV = 0.05
_SHORTEST = 2.0**-7  # share of a Newton step
_RUNAWAY = 100  # a misfit this many times the first one has diverged


class Problem(NamedTuple):
    """All that stays the same from one data set to the next. Gravity is in units of `unit`."""

    operator: Any
    solver: Any
    normal: Any  # the vector of normal gravity at the nodes: (3, nodes)
    unit: Any
    rtol: Any
    newton: Any  # whether Newton's method starts
    neumann_only: Any  # whether it never takes over
    steep: Any  # whether normal gravity is no guide to the true direction

    def direction(self, gradient: Array) -> Array:
        """The direction of gravity, as long as the operator's normals."""
        total = self.normal + gradient
        return total * (_length(self.operator.normals) / _length(total))

    def misfit(self, gradient: Array, disturbance: Array) -> Array:
        """g - |γ + ∇T| as a flux, with |γ| taken out of both terms before they are subtracted."""
        excess = (gradient * (2 * self.normal + gradient)).sum(0)
        excess /= _length(self.normal + gradient) + _length(self.normal)
        return self.operator.project(_length(self.operator.normals) * (disturbance - excess))

    def cosine(self, direction: Array) -> Array:
        """Of the angle between a `direction` and the inward normal."""
        normals = self.operator.normals
        return -(normals * direction).sum(0) / (normals * normals).sum(0)


class Outcome(NamedTuple):
    """`tilt` is the largest angle, in degrees, between gravity and the inward normal."""

    history: Array
    steps: Array
    newton_steps: Array
    tilt: Array
    status: Array


class _Iterate(NamedTuple):
    response: Response
    misfit: Array
    history: Array
    steps: Any
    newton_steps: Any
    newton: Any
    stalled: Any


def _length(vectors: Array) -> Array:
    return jnp.sqrt(vectors[0] ** 2 + vectors[1] ** 2 + vectors[2] ** 2)


def _along(operator: Any, direction: Array, density: Array) -> Array:
    """The derivative of the layer's potential along `direction`. Along the inward normals it is the flux."""
    return operator.project((direction * operator.respond(density).gradient).sum(0))


def _iterate(problem: Problem, disturbance: Array, max_steps: int) -> tuple[Response, Outcome]:
    operator, solver, normal = problem[:3]
    # Inexact Newton: a step may use an approximate operator, because the exact misfit then judges it.
    approximate, stretch = operator.approximate(), _length(operator.normals)
    level = stretch * (_length(normal) + disturbance) + (operator.normals * normal).sum(0)
    misfit, level, unit = jax.vmap(operator.project)(jnp.stack([stretch * disturbance, level, stretch]))
    first, scale = norm(misfit), norm(unit)
    goal = problem.rtol * first
    slow = SLOW_KRYLOV if isinstance(solver, Krylov) else _SLOW

    def advance(old: _Iterate) -> _Iterate:
        direction, size = problem.direction(old.response.gradient), norm(old.misfit)
        level_start = problem.steep & (old.steps == 0)  # then start as if the surface were level
        newton = old.newton & ~level_start
        inward = operator.project(problem.cosine(direction) * operator.expand(old.misfit))
        flux = jnp.where(level_start, level, inward)
        # Both kinds of step share one GMRES, which halves the time to compile. Its tolerance (the forcing term)
        # follows the quadratic remainder of a Newton step, and goes no lower than the goal needs.
        forcing = jnp.clip(jnp.maximum(0.3 * size / scale, 0.5 * goal / size), 1e-5, 0.1)
        towards = jnp.where(newton, direction, -operator.normals)
        found, _ = gmres(
            lambda v: _along(approximate, towards, solver.precondition(v)),
            jnp.where(newton, old.misfit, flux),
            jnp.where(newton, forcing, 1e-3),
            cycles=jnp.where(newton | isinstance(solver, Krylov), 2, 0),
        )
        if isinstance(solver, Krylov | Direct):
            step = solver.precondition(jnp.where(newton | isinstance(solver, Krylov), found, flux))
        else:
            step = solver.precondition(found) + solver.solve(approximate, jnp.where(newton, 0, flux), 1e-3)

        change = operator.respond(step)

        def backtrack(trial: tuple[Array, Array]) -> tuple[Array, Array]:
            length = trial[0] / 2
            return length, problem.misfit(old.response.gradient + length * change.gradient, disturbance)

        length, misfit = lax.while_loop(
            lambda s: ~(norm(s[1]) < size) & (s[0] > jnp.where(newton, _SHORTEST, 1)) | (s[0] > 1),
            backtrack,
            (jnp.asarray(2, step.dtype), old.misfit),
        )
        limit = jnp.where(problem.neumann_only, _RUNAWAY * first, size)
        good = norm(misfit) < jnp.where(level_start, jnp.inf, limit)
        moved = jax.tree.map(lambda a, b: a + length * b, old.response, change)
        history = old.history.at[old.steps + 1].set(norm(misfit) / scale)
        moved, misfit, history = tree_where(good, (moved, misfit, history), old[:3])
        return _Iterate(
            moved,
            misfit,
            history,
            steps=old.steps + good,
            newton_steps=old.newton_steps + (good & newton),
            newton=old.newton | ~(problem.neumann_only | level_start | (norm(misfit) < slow * size)),
            stalled=~good & (newton | level_start | problem.neumann_only),
        )

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(operator.respond, misfit))
    history = jnp.full(max_steps + 1, jnp.nan, misfit.dtype).at[0].set(first / scale)
    last = lax.while_loop(
        lambda state: (norm(state.misfit) > goal) & (state.steps < max_steps) & ~state.stalled,
        advance,
        _Iterate(zero, misfit, history, jnp.int32(0), jnp.int32(0), problem.newton, False),
    )
    size = norm(last.misfit)
    status = first_status(
        ((size <= goal) | (size <= 300 * epsilon(size) * first), Status.OK),
        (last.stalled | ~(size <= first), Status.DIVERGED),
        otherwise=Status.NOT_CONVERGED,
    )
    cosine = problem.cosine(problem.direction(last.response.gradient)).min()
    tilt = jnp.degrees(jnp.arccos(jnp.clip(cosine, -1, 1)))
    return last.response, Outcome(last.history * problem.unit, last.steps, last.newton_steps, tilt, status)


@jax.custom_jvp
def _root(problem: Problem, response: Response, disturbance: Array) -> Response:
    """The solution, with the derivative in `disturbance` that keeps the misfit at zero."""
    return response


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Response, Response]:
    problem, response = primals[0], _root(*primals)
    operator = problem.operator
    change = gmres_solve(
        functools.partial(_along, operator, problem.direction(response.gradient)),
        operator.project(_length(operator.normals) * tangents[2]),
        problem.solver.precondition,
        problem.rtol,
    )
    return response, operator.respond(change)


@functools.partial(jax.jit, static_argnames="max_steps")
def solve_modulus(problem: Problem, disturbance: Array, usable: Array, max_steps: int) -> tuple[Any, ...]:
    """From g - |γ| at the nodes: the layer's state and mass, and an `Outcome`."""
    import chex

    chex.assert_shape([problem.normal, problem.operator.normals], (3, len(disturbance)))
    response, outcome = _iterate(problem, lax.stop_gradient(disturbance), max_steps)
    status = first_status((~usable, Status.NOT_FINITE), otherwise=outcome.status)
    good = status <= Status.NOT_CONVERGED
    response = _root(problem, *jax.tree.map(lambda x: jnp.where(good, x, 0), (response, disturbance)))
    layer = problem.operator.finish(response), response.mass
    state, mass = jax.tree.map(lambda x: jnp.where(good, x * problem.unit, jnp.nan), layer)
    return state, mass, outcome._replace(status=status)
