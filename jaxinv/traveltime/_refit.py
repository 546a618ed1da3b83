"""The layers under a refraction line, fitted again to other times, with derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import common_dtype, epsilon, traceable
from jaxinv.core.pytrees import stop_gradient_unless
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.implicit import implicit, symmetric_inverse
from jaxinv.linalg.vectors import safe_divide, safe_sqrt
from jaxinv.minimize import levenberg_marquardt
from jaxinv.traveltime._refraction import Line, Refraction, bounds, inflation, wave_times
from jaxinv_kernels.arrays import dot
from jaxinv_kernels.qr import orthonormalize

_MOST_TIES = 16  # picks that may lie exactly on a crossover


@traceable
def refit(refraction: Refraction, times: ArrayLike) -> Refraction:
    """Fit the same number of layers to other first breaks of the same line, under jit, vmap and grad.

    The fit starts from the layers of `refraction`, and keeps its standard errors of the picks and its choice of
    dips. Derivatives come from the optimality conditions, with the true Hessian.

    Args:
        refraction: From `refraction` or `load`.
        times: A first break for each of its picks, in its unit.

    Returns:
        The layers, as `refraction` gives them when their number is stated. The status is SINGULAR if the times
        no longer resolve every layer, and POOR_FIT if plane layers do not explain them.

    Example:
        >>> from jaxinv import io, traveltime
        >>> first = traveltime.refraction(io.read_breaks("examples/data/line.sgt"))
        >>> (first.velocity / traveltime.refit(first, 1.05 * first.time).velocity).round(3).tolist()
        [1.05, 1.05]
    """
    if not isinstance(refraction, Refraction):
        raise InputError(
            f"refit needs the result of traveltime.refraction, not {type(refraction).__name__}. "
            "For a band, call traveltime.band_edges."
        )
    if refraction.points is None:
        raise InputError(
            "This result lacks the errors of its picks. Make it again with traveltime.refraction."
        )
    times, shape = (
        times if isinstance(times, jax.Array) else finite(times, "times"),
        refraction.predicted.shape[-1:],
    )
    if times.shape != shape or refraction.velocity.ndim != 1:
        raise InputError(f"times must have the shape {shape}, not {times.shape}. For a batch, use jax.vmap.")
    dtype = common_dtype(times)
    floats = jax.tree.map(lambda x: jnp.asarray(x, dtype), refraction)
    return dataclasses.replace(refraction, **_refit(floats, jnp.asarray(times, dtype)))


class _Ties(NamedTuple):
    """Which wave each pick belongs to, and the picks at which a second wave arrives at the same time."""

    first: Array
    picks: Array
    second: Array
    tied: Array


def _waves(x: Array, line: Line) -> Array:
    return wave_times(x, x.size, line)  # type: ignore[arg-type]


def _terms(x: Array, line: Line, ties: _Ties) -> tuple[Array, Array]:
    """The weighted residuals, and by how much the second wave trails at the picks that may be tied."""
    times = _waves(x, line)
    first = jnp.take_along_axis(times, ties.first[:, None], 1)[:, 0]
    lag = times[ties.picks, ties.second] - first[ties.picks]
    return (first - line.time) * line.weight, lag * line.weight[ties.picks]


def _whitener(jacobian: Array, free: Array) -> Array:
    """W with W Wᵀ the inverse of the normal matrix in the `free` unknowns, and with zero rows for the others."""
    return free[:, None] * orthonormalize(jnp.vstack([jacobian * free, jnp.diag(1 - free)]))[1]


def _step(x: Array, free: Array, line: Line) -> tuple[Array, _Ties, Array]:
    """A Gauss-Newton step that heeds the crossovers, with the ties at its end and their multipliers.

    A pick that comes later than both of two waves pulls their crossover onto itself. The misfit has a kink
    there, at which Levenberg-Marquardt stalls. The step is found from its dual, a small problem with bounds.
    """
    times = _waves(x, line)
    order = jnp.argsort(times)[:, jnp.array([0, -1 if times.shape[1] == 1 else 1])]
    first, second = jnp.take_along_axis(times, order, 1).T
    picks = jnp.argsort(jnp.where(first < line.time, second - first, jnp.inf))[:_MOST_TIES]
    ties = _Ties(order[:, 0], picks, order[picks, 1], picks < 0)
    (slopes, normals), (residual, lag) = jax.jacfwd(lambda x: (_terms(x, line, ties),) * 2, has_aux=True)(x)
    whitener = _whitener(slopes, free)
    normals, most = dot(normals, whitener), jnp.maximum(-residual[picks], 0)

    def relax(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (pull, move), k = state, count % picks.size
        wanted = pull[k] - safe_divide(lag[k] + dot(normals[k], move), dot(normals[k], normals[k]))
        new = jnp.clip(wanted, 0, most[k])
        return pull.at[k].set(new), move + (new - pull[k]) * normals[k]

    start = jnp.zeros_like(lag), -dot(dot(residual, slopes), whitener)
    pull, move = jax.lax.fori_loop(0, 30 * picks.size, relax, start)
    return dot(whitener, move), ties._replace(tied=(pull > 0) & (pull < most)), pull


def _stationary(unknowns: Array, parameters: tuple[Any, ...]) -> Array:
    """The gradient of the Lagrangian, in a whitened move from x and in the multipliers of the ties."""
    x, whitener, line, ties = parameters

    def lagrangian(unknowns: Array) -> Array:
        move, pull = jnp.split(unknowns, [x.size])
        residual, lag = _terms(x + dot(whitener, move), line, ties)
        # The slack keeps the matrix regular where two picks, such as reciprocal ones, make the same tie.
        slack = jnp.where(ties.tied, 10 * epsilon(x), 1)
        return dot(residual, residual) / 2 - dot(pull, jnp.where(ties.tied, lag, 0) + slack * pull / 2)

    return jax.grad(lagrangian)(unknowns)


def _minimum(start: Array, free: Array, line: Line) -> tuple[Array, Array]:
    """The x of least misfit, with its derivatives, and a status."""
    start, fixed = jax.lax.stop_gradient((start, line))
    lower, upper = (bound.astype(start.dtype) for bound in bounds((start.size + 2) // 3))
    tolerance = max(1e-10, 100 * epsilon(start))

    def residuals(x: Array) -> Array:
        return (_waves(jnp.where(free > 0, x, start), fixed).min(1) - fixed.time) * fixed.weight

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        move, ties, pull = _step(state[0], free, fixed)
        return state[0] + move, jnp.abs(move).max(), state[2] + 1, ties, pull

    near = levenberg_marquardt(residuals, start, lower=lower, upper=upper).x
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_step, near, free, fixed)[1:])
    state: Any = near, jnp.array(jnp.inf, near.dtype), 0, *blank
    x, moved, _, ties, pull = jax.lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < 100), advance, state)
    counts = (ties.first[:, None] == jnp.arange((x.size + 2) // 3)).sum(0)
    resolved = ((x > lower) & (x < upper)).all() & (counts[0] > 0) & (counts[1:] >= 3).all()
    status = first_status(
        (~resolved, Status.SINGULAR), (~(moved <= tolerance), Status.NOT_CONVERGED), otherwise=0
    )

    x = jnp.where(status == Status.OK, x, near)
    whitener = _whitener(jax.jacfwd(residuals)(x), free)
    parameters = x, whitener, stop_gradient_unless(status == Status.OK, line), ties
    move = implicit(_stationary, symmetric_inverse, jnp.append(0 * x, pull * ties.tied), parameters)[: x.size]
    return x + jnp.where(status == Status.OK, dot(jnp.nan_to_num(whitener), move), 0), status


@jax.jit
def _refit(old: Any, times: Array) -> dict[str, Array]:
    """The fields that change. The unknowns and their units are those of `refraction`."""
    layers, shot, geophone = old.velocity.size, old.points[:, 0], old.points[:, 1]
    length, duration = jax.lax.stop_gradient((jnp.abs(geophone - shot)[:, 0].max(), old.time.max()))
    usable = jnp.isfinite(times).all()
    time = jnp.where(usable, times, old.time)
    line = Line(shot / length, geophone / length, time / duration, duration / old.sigma)
    parts = jnp.log(old.velocity * duration / length), old.depth / length, jnp.radians(old.dip)
    start = jnp.concatenate([jnp.diff(part, prepend=0) if part.size else part for part in parts])
    free = jnp.append(jnp.ones(2 * layers - 1, time.dtype), jnp.isfinite(old.dip_std))
    x, status = _minimum(start, free, line)

    live = jax.lax.stop_gradient(_waves(x, line)).argmin(1)

    def picked(x: Array) -> Array:
        return jnp.take_along_axis(_waves(x, line), live[:, None], 1)[:, 0]

    residual = picked(x) - line.time
    chi2, freedom = ((residual * line.weight) ** 2).sum(), time.size - free.sum()
    widened = chi2 / freedom * inflation(residual * line.weight, shot[:, 0], geophone[:, 0])
    slopes = jax.jacfwd(picked)(x) * line.weight[:, None]
    root = _whitener(stop_gradient_unless(status == Status.OK, slopes), free)
    root *= jnp.sqrt(jnp.where(chi2 < freedom, 1, widened))
    values, roots = (jnp.split(part, [layers, 2 * layers - 1]) for part in (x, root))
    log_speed, depth, dip = (jnp.cumsum(part) for part in values)
    relative, depth_std, dip_std = (safe_sqrt((jnp.cumsum(part, 0) ** 2).sum(1)) for part in roots)
    velocity, rms = jnp.exp(log_speed) * length / duration, safe_sqrt(jnp.mean(residual**2))
    poor = ((old.sigma_given > 0) & (chi2 > 4 * freedom + 10)) | (rms > 0.1 * line.time.max())
    fields = {
        "velocity": velocity,
        "velocity_std": velocity * relative,
        "thickness": values[1] * length,
        "thickness_std": safe_sqrt((roots[1] ** 2).sum(1)) * length,
        "depth": depth * length,
        "depth_std": depth_std * length,
        "dip": jnp.degrees(dip),
        "dip_std": jnp.where(jnp.isfinite(old.dip_std), jnp.degrees(dip_std), jnp.nan),
        "predicted": picked(x) * duration,
        "rms": rms * duration,
    }
    status = first_status(
        (~usable, Status.NOT_FINITE), (status != 0, status), (poor, Status.POOR_FIT), otherwise=0
    )
    return {name: jnp.where(usable, value, jnp.nan) for name, value in fields.items()} | {
        "time": times,
        "layer": live,
        "scores": jnp.where(jnp.arange(old.scores.size) == layers - 1, 0, jnp.inf).astype(time.dtype),
        "status": status,
    }
