"""The compiled inversion of a batch of traces, with matrices that `plan` has prepared."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.errors import InputError
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.impedance._wavelets import Wavelet

_ROUND, _MOST_ROUNDS = 10, 100  # steps between tests of convergence, and how many tests
_RELAXATION = 1.8


@pytree
class Blocky:
    """The matrices of ADMM for ``‖A m - d‖² / 2 + α ‖D m‖₁`` plus the tie to the background."""

    push: Array  # from the data's components to the jumps
    mix: Array  # from jumps to jumps
    lift: Array  # from jumps to ln Z
    threshold: Array
    tolerance: Array
    margin: int = static()


@pytree
class Plan:
    """An inversion prepared for one wavelet, trace length and noise level.

    `wavelet` is scaled to the traces. `alpha` weighs the penalty; `noise` is a standard deviation.
    """

    wavelet: Wavelet
    noise: Array
    alpha: Array
    basis: Array  # (samples, k): the components of a trace that rise above the noise
    trend: Array  # (samples, k): the same components of the synthetic of a background
    inverse: Array  # (k, samples)
    strength: Array  # (k,): each component's signal over its noise, in power
    blocky: Blocky | None
    dt: float = static()
    lateral: float = static()


@pytree
class Impedance:
    """Inverted traces, each with a status. If `relative`, they are ln(Z / Z₀) for an unknown trend Z₀.

    A dead trace (TOO_FEW_DATA) or one that holds NaN (NOT_FINITE) is given the background.
    """

    impedance: Array
    status: Array
    noise: Array
    alpha: Array
    wavelet: Wavelet
    relative: bool = static()


def dot(a: Array, b: Any) -> Array:
    return jnp.matmul(a, jnp.asarray(b, a.dtype), precision="highest")


@traceable
def solve(plan: Plan, traces: Any, *, background: Any = None) -> Impedance:
    """Invert traces (time on the last axis) one by one with a fixed `plan`, in the traces' precision.

    `background` is an impedance that broadcasts against them. Lateral smoothing is left to `invert`.
    Derivatives of the blocky result come from its optimality conditions.
    """
    traces = jnp.asarray(traces) * 1.0
    if traces.shape[-1:] != plan.basis.shape[:1]:
        raise InputError(
            f"The plan is for {len(plan.basis)} samples, but the traces' shape is {traces.shape}."
        )
    values, status = solve_block(plan, traces, None if background is None else jnp.asarray(background))
    return Impedance(values, status, plan.noise, plan.alpha, plan.wavelet, background is None)


def components(plan: Plan, traces: Array, background: Array | None) -> tuple[Array, Array, Array]:
    """What the background leaves of each trace in the plan's basis, ln of the background, and a status."""
    samples = traces.shape[-1]
    trend = (
        jnp.zeros(samples, traces.dtype) if background is None else jnp.log(background.astype(traces.dtype))
    )
    trend = jnp.broadcast_to(trend, (*trend.shape[:-1], samples))
    size = dot(jnp.abs(traces), jnp.ones(samples))
    sound = jnp.isfinite(size + dot(trend, jnp.ones(samples)))
    status = jnp.where(sound, jnp.where(size > 0, Status.OK, Status.TOO_FEW_DATA), Status.NOT_FINITE)
    found = dot(traces, plan.basis) - dot(trend - trend[..., :1], plan.trend)
    return jnp.where(status[..., None] == Status.OK, found, 0), trend, status.astype(jnp.int32)


def finish(plan: Plan, found: Array, trend: Array, status: Array, relative: bool) -> tuple[Array, Array]:
    """From components to impedance."""
    change = dot(found, plan.inverse)
    if plan.blocky is not None:
        extra, _, converged = jumps(plan.blocky, found, trend)
        change = jnp.where(status[..., None] == Status.OK, change + extra, 0)
        status = jnp.where((status == Status.OK) & ~converged, Status.NOT_CONVERGED, status).astype(jnp.int32)
    return (change if relative else jnp.exp(trend + change)), status


@jax.jit
def solve_block(plan: Plan, traces: Array, background: Array | None) -> tuple[Array, Array]:
    return finish(plan, *components(plan, traces, background), background is None)


@jax.jit
def jumps(blocky: Blocky, found: Array, trend: Array) -> tuple[Array, Array, Array]:
    """What the penalty on jumps adds to ln Z, the jumps themselves, and whether ADMM converged."""
    blocky = jax.tree.map(lambda a: jnp.asarray(a, found.dtype), blocky)
    steps = jnp.pad(jnp.diff(trend), [(0, 0)] * (trend.ndim - 1) + [(blocky.margin,) * 2])
    steps = jnp.where(jnp.isfinite(steps), steps, 0)
    drive = dot(found, blocky.push) + (steps - dot(steps, blocky.mix))
    rows = drive.reshape(-1, drive.shape[-1])
    state, gap = _fixed_point(rows, blocky.mix, blocky.threshold, blocky.tolerance)
    state = state.reshape(drive.shape)
    sparse = _shrink(state, blocky.threshold)
    return (
        dot(2 * sparse - state - steps, blocky.lift),
        sparse,
        gap.reshape(drive.shape[:-1]) <= blocky.tolerance,
    )


def _shrink(state: Array, threshold: Array) -> Array:
    return state - jnp.clip(state, -threshold, threshold)


def _defect(state: Array, drive: Array, mix: Array, threshold: Array) -> Array:
    """Zero at the solution. ADMM, in its Douglas-Rachford form, adds it to the state."""
    sparse = _shrink(state, threshold)
    return drive + dot(2 * sparse - state, mix) - sparse


@jax.custom_jvp
def _fixed_point(drive: Array, mix: Array, threshold: Array, tolerance: Array) -> tuple[Array, Array]:
    def step(_: Any, state: Array) -> Array:
        return state + _RELAXATION * _defect(state, drive, mix, threshold)

    def advance(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        old, gap, count = carry
        state = jax.lax.fori_loop(0, _ROUND, step, old)
        moved = jnp.sqrt(dot((state - old) ** 2, jnp.ones(old.shape[1])) / old.shape[1]) / _ROUND
        running = gap > tolerance  # a finished trace stays as it is, so it does not depend on its batch
        return jnp.where(running[:, None], state, old), jnp.where(running, moved, gap), count + 1

    start = drive, jnp.full(len(drive), jnp.inf, drive.dtype), 0
    return jax.lax.while_loop(lambda c: (c[1] > tolerance).any() & (c[2] < _MOST_ROUNDS), advance, start)[:2]


@_fixed_point.defjvp
def _fixed_point_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    state, gap = _fixed_point(*primals)
    mix, threshold = primals[1:3]
    forcing = jax.jvp(lambda *terms: _defect(state, *terms), primals[:3], tangents[:3])[1]

    @jax.checkpoint
    def one(row: tuple[Array, Array]) -> Array:
        active, force = row
        return jnp.linalg.solve(jnp.diag(active) - mix.T * (2 * active - 1), force)

    change = jax.lax.map(one, ((jnp.abs(state) > threshold).astype(state.dtype), forcing))
    return (state, gap), (change, jnp.zeros_like(gap))
