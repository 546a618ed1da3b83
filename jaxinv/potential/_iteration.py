"""The nonlinear equation |γ + ∇T| = g: a sequence of Neumann problems, then Newton's method."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxinv._status import Status
from jaxinv.minimize._loop import epsilon, norm, select, verdict
from jaxinv.potential._solvers import Direct, gmres, krylov_solve

_HALVINGS = 8
_RUNAWAY = 100  # a misfit this many times the first one has diverged


class Problem(NamedTuple):
    """All that stays the same from one data set to the next."""

    operator: Any
    solver: Any
    normal: Any  # the vector of normal gravity at the nodes: (3, nodes)
    rtol: Any

    def direction(self, gradient: Array) -> Array:
        total = self.normal + gradient
        return total / _length(total)

    def misfit(self, gradient: Array, disturbance: Array) -> Array:
        """g - |γ + ∇T|, with |γ| taken out of both terms before they are subtracted."""
        excess = (gradient * (2 * self.normal + gradient)).sum(0)
        return self.operator.project(
            disturbance - excess / (_length(self.normal + gradient) + _length(self.normal))
        )

    def precondition(self, misfit: Array) -> Array:
        """The density that would remove `misfit` if gravity were perpendicular to the surface."""
        operator = self.operator
        return self.solver.precondition(operator.project(_length(operator.normals) * operator.expand(misfit)))


class Iterate(NamedTuple):
    density: Array
    gradient: Array
    misfit: Array
    history: Array
    steps: Array
    stalled: Array


class Outcome(NamedTuple):
    """`tilt` is the largest angle, in degrees, between gravity and the inward normal."""

    history: Array
    steps: Array
    newton_steps: Array
    tilt: Array
    status: Array


def _length(vectors: Array) -> Array:
    return jnp.sqrt((vectors * vectors).sum(0))


def _iterate(
    problem: Problem, disturbance: Array, method: str, max_steps: int, steep: bool
) -> tuple[Any, ...]:
    operator, solver, normal, rtol = problem
    # Steps need only be roughly right, for the misfit that judges them is exact.
    rough, scale = operator.rough(), norm(operator.project(jnp.ones_like(disturbance)))
    first = norm(operator.project(disturbance))
    goal = rtol * first

    def advance(old: Iterate, step: Array, halvings: int) -> Iterate:
        """Take the longest of `halvings` ever shorter steps that lowers the misfit; with 0, take `step`."""
        change = operator.gradient(step)

        def misfit(length: Any) -> Array:
            return problem.misfit(old.gradient + length * change, disturbance)

        length, new = lax.while_loop(
            lambda s: ~(norm(s[1]) < norm(old.misfit)) & (s[0] > 2.0 ** (1 - max(halvings, 1))),
            lambda s: (s[0] / 2, misfit(s[0] / 2)),
            (jnp.asarray(2, step.dtype), old.misfit),
        )
        good = norm(new) < (norm(old.misfit) if halvings else _RUNAWAY * first)
        history = old.history.at[old.steps + 1].set(norm(new) / scale)
        moved = Iterate(
            old.density + length * step, old.gradient + length * change, new, history, old.steps + 1, ~good
        )
        return select(good, moved, old._replace(stalled=~good))

    def neumann(old: Iterate) -> Iterate:
        facing = -(operator.normals * problem.direction(old.gradient)).sum(0)
        step = solver.solve(rough, operator.project(facing * operator.expand(old.misfit)), 1e-3)
        if method == "neumann":
            return advance(old, step, 0)
        new = advance(old, step, 1)
        slow = 0.5 if isinstance(solver, Direct) else 0.05  # a factorization makes these steps cheap
        return new._replace(stalled=norm(new.misfit) > slow * norm(old.misfit))

    def newton(old: Iterate) -> Iterate:
        direction, size = problem.direction(old.gradient), norm(old.misfit)
        # A step leaves a quadratic remainder; solving much below that, or below the goal, gains nothing.
        forcing = jnp.clip(
            jnp.maximum(0.3 * size / scale / _length(normal).mean(), 0.5 * goal / size), 1e-5, 0.1
        )
        step, _ = gmres(
            lambda v: operator.project((direction * rough.gradient(problem.precondition(v))).sum(0)),
            old.misfit,
            forcing,
            cycles=2,
        )
        return advance(old, problem.precondition(step), _HALVINGS)

    def running(state: Iterate) -> Array:
        return (norm(state.misfit) > goal) & (state.steps < max_steps) & ~state.stalled

    density, gradient = jnp.zeros_like(operator.weights()), jnp.zeros_like(normal)
    if steep:  # normal gravity is no guide to the direction: start as if the surface were level
        flux = _length(operator.normals) * (_length(normal) + disturbance) + (operator.normals * normal).sum(
            0
        )
        density = solver.solve(rough, operator.project(flux), 1e-3)
        gradient = operator.gradient(density)
        goal = rtol * jnp.maximum(first, norm(problem.misfit(gradient, disturbance)))
    misfit = problem.misfit(gradient, disturbance)
    history = jnp.full(max_steps + 1, jnp.nan, misfit.dtype).at[0].set(norm(misfit) / scale)
    state = Iterate(density, gradient, misfit, history, jnp.int32(0), jnp.asarray(False))
    if method != "newton":
        state = lax.while_loop(running, neumann, state)
    plain = state.steps
    if method != "neumann":
        state = lax.while_loop(running, newton, state._replace(stalled=jnp.asarray(False)))

    cosine = -(operator.normals * problem.direction(state.gradient)).sum(0) / _length(operator.normals)
    size = norm(state.misfit)
    at_rounding = state.stalled & (size <= 300 * epsilon(size) * first)
    status = verdict(
        ((size <= goal) | at_rounding, Status.OK),
        (state.stalled | ~(size / scale <= history[0]), Status.DIVERGED),
        otherwise=Status.NOT_CONVERGED,
    )
    tilt = jnp.degrees(jnp.arccos(jnp.clip(cosine.min(), -1, 1)))
    return (
        state.density,
        state.gradient,
        Outcome(state.history, state.steps, state.steps - plain, tilt, status),
    )


@jax.custom_jvp
def _root(problem: Problem, density: Array, gradient: Array, disturbance: Array) -> tuple[Array, Array]:
    """The solution, with the derivative in `disturbance` that keeps the misfit at zero."""
    return density, gradient


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, (density, gradient) = primals[0], _root(*primals)
    operator, direction = problem.operator, problem.direction(gradient)
    change = krylov_solve(
        lambda x: operator.project((direction * operator.gradient(x)).sum(0)),
        operator.project(tangents[3]),
        problem.precondition,
        problem.rtol,
    )
    return (density, gradient), (change, operator.gradient(change))


@functools.partial(jax.jit, static_argnames=("method", "max_steps", "steep"))
def solve(problem: Problem, data: Array, *, method: str, max_steps: int, steep: bool) -> tuple[Any, ...]:
    """From g - |γ| at the stations: the layer's state, its mass, the unresolved share and an `Outcome`."""
    operator, usable = problem.operator, jnp.isfinite(data).all()
    disturbance, unresolved = operator.resample(jnp.where(usable, data, 0))
    *found, outcome = _iterate(problem, lax.stop_gradient(disturbance), method, max_steps, steep)
    status = verdict((~usable, Status.NOT_FINITE), otherwise=outcome.status)
    good = status <= Status.NOT_CONVERGED
    density, gradient = _root(
        problem, *(jnp.where(good, x, 0) for x in found), jnp.where(good, disturbance, 0)
    )
    layer = jax.tree.map(
        lambda x: jnp.where(good, x, jnp.nan), (operator.finish(density), operator.mass(density))
    )
    return *layer, lax.stop_gradient(unresolved), outcome._replace(status=status)
