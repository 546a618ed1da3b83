"""The compiled inversion of a batch of traces, with matrices that `plan` has prepared."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.impedance._wavelets import Wavelet
from jaxinv.minimize.admm import Proximal, admm, admm_residual, soft_threshold
from jaxinv_kernels.arrays import dot

_ROUND, _MOST_ROUNDS = 10, 100  # steps between tests of convergence, and how many tests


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
def jumps(blocky: Blocky, coefficients: Array, trend: Array) -> tuple[Array, Array, Array]:
    """What the penalty on jumps adds to ln Z, the jumps themselves, and whether ADMM converged."""
    blocky = cast(blocky, coefficients.dtype)
    steps = jnp.pad(jnp.diff(trend), [(0, 0)] * (trend.ndim - 1) + [(blocky.margin,) * 2])
    steps = jnp.where(jnp.isfinite(steps), steps, 0)
    drive = dot(coefficients, blocky.push) + (steps - dot(steps, blocky.mix))
    rows = drive.reshape(-1, drive.shape[-1])
    state, gap = _fixed_point(rows, blocky.mix, blocky.threshold, blocky.tolerance)
    state = state.reshape(drive.shape)
    sparse = soft_threshold(state, blocky.threshold)
    converged = gap.reshape(drive.shape[:-1]) <= blocky.tolerance
    return dot(2 * sparse - state - steps, blocky.lift), sparse, converged


def _proximal_maps(drive: Array, mix: Array, threshold: Array) -> tuple[Proximal, Proximal]:
    """Those of the L1 norm of the jumps, and of the quadratic terms."""
    return lambda x: soft_threshold(x, threshold), lambda x: drive + dot(x, mix)


@jax.custom_jvp
def _fixed_point(drive: Array, mix: Array, threshold: Array, tolerance: Array) -> tuple[Array, Array]:
    """The state of ADMM for each row, and the RMS length of its last steps."""

    def advance(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        old, gap, count = carry
        state = admm(*_proximal_maps(drive, mix, threshold), old, _ROUND)
        moved = jnp.sqrt(dot((state - old) ** 2, jnp.ones_like(old[0])) / old.shape[1]) / _ROUND
        running = gap > tolerance  # a finished trace stays as it is, so it does not depend on its batch
        return jnp.where(running[:, None], state, old), jnp.where(running, moved, gap), count + 1

    start = drive, jnp.full(len(drive), jnp.inf, drive.dtype), 0
    return jax.lax.while_loop(lambda c: (c[1] > tolerance).any() & (c[2] < _MOST_ROUNDS), advance, start)[:2]


@_fixed_point.defjvp
def _fixed_point_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    """Implicit differentiation of the fixed point, with the set of nonzero jumps held."""
    state, gap = _fixed_point(*primals)
    mix, threshold = primals[1:3]
    forcing = jax.jvp(lambda *a: admm_residual(*_proximal_maps(*a), state), primals[:3], tangents[:3])[1]

    @jax.checkpoint
    def one(row: tuple[Array, Array]) -> Array:
        active, force = row
        return jnp.linalg.solve(jnp.diag(active) - mix.T * (2 * active - 1), force)

    change = jax.lax.map(one, ((jnp.abs(state) > threshold).astype(state.dtype), forcing))
    return (state, gap), (change, jnp.zeros_like(gap))
