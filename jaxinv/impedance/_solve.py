"""The compiled inversion of a batch of traces, with matrices that `plan` has prepared."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.iteration import first_status
from jaxinv.core.precision import epsilon
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.impedance._lasso import lasso
from jaxinv.impedance._wavelets import Wavelet
from jaxinv.minimize.admm import admm, soft_threshold
from jaxinv_kernels.arrays import dot

_ROUND, _MOST_ROUNDS = 10, 100  # steps between tests of convergence, and how many tests
_ROUNDING = 1e-4  # the error in ln Z that the rounding of a trace may cause


@pytree
class Blocky:
    """The matrices of ADMM for ``‖A m - d‖² / 2 + α ‖D m‖₁`` plus the tie to the background.

    `design` and `weight` state the same problem in the jumps D m and in units of the noise, for `lasso`.
    """

    push: Array  # from the data's components to the jumps
    mix: Array  # from jumps to jumps
    lift: Array  # from jumps to ln Z
    threshold: Array
    tolerance: Array
    margin: int = static()
    design: Array | None = None  # from jumps to the data's components, then to the terms of the tie
    weight: Array | None = None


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


def cast(tree: Any, dtype: Any) -> Any:
    """A plan as JAX arrays in the precision of the traces."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


@jax.jit
def components(plan: Plan, traces: Array, background: Array | None) -> tuple[Array, Array, Array]:
    """The coefficients, in the plan's basis, of each trace less the background's synthetic; ln of that; a status."""
    ones = jnp.ones(traces.shape[-1], traces.dtype)
    trend = 0 * ones if background is None else jnp.log(background.astype(traces.dtype))
    trend = jnp.broadcast_to(trend, (*trend.shape[:-1], ones.size))
    size = dot(jnp.abs(traces), ones)
    sound = jnp.isfinite(size + dot(trend, ones))
    status = jnp.where(sound, jnp.where(size > 0, Status.OK, Status.TOO_FEW_DATA), Status.NOT_FINITE)
    coefficients = dot(traces, plan.basis) - dot(trend - trend[..., :1], plan.trend)
    return jnp.where(status[..., None] == Status.OK, coefficients, 0), trend, status.astype(jnp.int32)


def finish(
    plan: Plan, coefficients: Array, trend: Array, status: Array, relative: bool
) -> tuple[Array, Array]:
    """From components to impedance."""
    change = dot(coefficients, plan.inverse)
    if plan.blocky is not None:
        extra, _, converged = jumps(plan.blocky, coefficients, trend)
        change = jnp.where(status[..., None] == Status.OK, change + extra, 0)
        status = jnp.where((status == Status.OK) & ~converged, Status.NOT_CONVERGED, status).astype(jnp.int32)
    return (change if relative else jnp.exp(trend + change)), status


@jax.jit
def solve_block(plan: Plan, traces: Array, background: Array | None) -> tuple[Array, Array]:
    plan = cast(plan, traces.dtype)
    coefficients, trend, status = components(plan, traces, background)
    return finish(plan, coefficients, trend, status, background is None)


@jax.jit
def solve_exactly(plan: Plan, traces: Array, background: Array | None) -> tuple[Array, Array]:
    """`solve_block` with derivatives. ADMM stops too early for those, so `lasso` goes on to the minimum."""
    plan = jax.lax.optimization_barrier(plan)  # or XLA would spend seconds on folding constant products
    if background is not None:  # a bad one must add no NaN to a gradient that a batch shares
        background = jnp.where(jnp.isfinite(background) & (background > 0), background, jnp.nan)
    coefficients, trend, status = components(plan, traces, background)
    if plan.blocky is None:
        change = dot(coefficients, plan.inverse)
        gain = jnp.linalg.norm(plan.inverse * plan.noise, axis=0).max()
        rounding = epsilon(traces) * jnp.abs(traces).max(-1) / plan.noise * gain
        sound, failure = rounding <= _ROUNDING, Status.SINGULAR
    else:
        (change, sound), failure = _minimum(plan, coefficients, trend), Status.NOT_CONVERGED
    change = jnp.where(status[..., None] == Status.OK, change, 0)
    values = change if background is None else jnp.exp(trend + change)
    status = first_status(
        (status != Status.OK, status),
        (~jnp.isfinite(values).all(-1), Status.NOT_FINITE),
        (~sound, failure),
        otherwise=Status.OK,
    )
    return values, status


def _minimum(plan: Plan, coefficients: Array, trend: Array) -> tuple[Array, Array]:
    """The blocky ln Z less the background's, and whether it meets the optimality conditions."""
    blocky: Any = plan.blocky
    start = jumps(*jax.lax.stop_gradient((blocky, coefficients, trend)))[1]
    steps, ties = _steps(trend, blocky.margin), blocky.design.shape[1] - coefficients.shape[-1]
    data = jnp.pad(coefficients / plan.noise, [(0, 0)] * (start.ndim - 1) + [(0, ties)])
    data += dot(steps, blocky.design)
    data, rows = (part.reshape(-1, part.shape[-1]) for part in (data, start))
    found, optimal = lasso(blocky.design, data, blocky.weight, rows)
    change = jnp.cumulative_sum(found.reshape(start.shape) - steps, axis=-1, include_initial=True)
    change -= change.mean(-1, keepdims=True)  # the traces say nothing of the mean, so the tie sets it
    return change[..., blocky.margin : -blocky.margin], optimal.reshape(start.shape[:-1])


@jax.jit
def jumps(blocky: Blocky, coefficients: Array, trend: Array) -> tuple[Array, Array, Array]:
    """What the penalty on jumps adds to ln Z, the jumps themselves, and whether ADMM converged."""
    blocky = cast(blocky, coefficients.dtype)
    steps = _steps(trend, blocky.margin)
    drive = dot(coefficients, blocky.push) + (steps - dot(steps, blocky.mix))
    rows = drive.reshape(-1, drive.shape[-1])
    state, gap = _fixed_point(rows, blocky.mix, blocky.threshold, blocky.tolerance)
    state = state.reshape(drive.shape)
    sparse = soft_threshold(state, blocky.threshold)
    converged = gap.reshape(drive.shape[:-1]) <= blocky.tolerance
    return dot(2 * sparse - state - steps, blocky.lift), sparse, converged


def _steps(trend: Array, margin: int) -> Array:
    """The jumps of the background, which has none in the margins."""
    steps = jnp.pad(jnp.diff(trend), [(0, 0)] * (trend.ndim - 1) + [(margin,) * 2])
    return jnp.where(jnp.isfinite(steps), steps, 0)


def _fixed_point(drive: Array, mix: Array, threshold: Array, tolerance: Array) -> tuple[Array, Array]:
    """The state of ADMM for each row, and the RMS length of its last steps."""

    def advance(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        old, gap, count = carry
        state = admm(lambda x: soft_threshold(x, threshold), lambda x: drive + dot(x, mix), old, _ROUND)
        moved = jnp.sqrt(dot((state - old) ** 2, jnp.ones_like(old[0])) / old.shape[1]) / _ROUND
        running = gap > tolerance  # a finished trace stays as it is, so it does not depend on its batch
        return jnp.where(running[:, None], state, old), jnp.where(running, moved, gap), count + 1

    start = drive, jnp.full(len(drive), jnp.inf, drive.dtype), 0
    return jax.lax.while_loop(lambda c: (c[1] > tolerance).any() & (c[2] < _MOST_ROUNDS), advance, start)[:2]
