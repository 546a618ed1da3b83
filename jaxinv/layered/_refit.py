"""The layers and wavelet of an inversion, fitted again to other records, with derivatives.

The grid, the weights and the unknowns x are those of the last fit in `_invert`, here in arrays of fixed shapes.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from scipy import fft

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import common_dtype, epsilon, traceable
from jaxinv.core.pytrees import stop_gradient_unless
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.layered import _project
from jaxinv.layered._forward import contrast, forward
from jaxinv.layered._project import Problem
from jaxinv.layered._records import CORNER, EDGE, INDEPENDENT, WIDTH
from jaxinv.layered._result import Inversion
from jaxinv.linalg.implicit import implicit, symmetric_inverse
from jaxinv.linalg.vectors import safe_sqrt
from jaxinv_kernels import reflectivity
from jaxinv_kernels.arrays import dot, pad
from jaxinv_kernels.qr import orthonormalize

_WINDOWS = 24  # steps of the growing window
_SPEEDUPS = 0, 0, 0.07, -0.07  # of all layers at the start of each descent, in the logarithm


@traceable
def refit(inversion: Inversion, records: ArrayLike) -> Inversion:
    """Fit the same number of layers, and the wavelet, to other records, under jit, vmap and grad.

    The fit is a local one that starts from the medium of `inversion`, whose speeds and thicknesses may be off by
    several per cent. It keeps that result's band, the span of its wavelet, and its noise levels as weights.
    Derivatives come from the optimality conditions, with the true Hessian.

    Args:
        inversion: From `invert` or `load`.
        records: In the shape and unit of ``inversion.records``, at the same times and wavenumbers.

    Returns:
        The medium and wavelet with their errors, as from `invert`. The status is POOR_FIT if the residual is
        above the noise, and not white: the records then need a new search by `invert`. It is SINGULAR if
        a layer has vanished.

    Example:
        >>> from jaxinv import io, layered
        >>> first = layered.invert(io.read_waveforms("examples/data/records.csv"))
        >>> layered.refit(first, first.predicted).velocity.round(-2).tolist()
        [1800.0, 2300.0, 2000.0, 2700.0]
    """
    if not isinstance(inversion, Inversion):
        raise InputError(f"refit needs the result of layered.invert, not {type(inversion).__name__}.")
    if inversion._sizes is None:
        raise InputError("This result lacks the grid of its fit. Make it again with layered.invert.")
    data = records if isinstance(records, jax.Array) else finite(records, "records")
    if data.shape != (shape := inversion.predicted.shape[-2:]) or inversion.velocity.ndim != 1:
        raise InputError(f"records must have the shape {shape}, not {data.shape}. For a batch, use jax.vmap.")
    dtype = common_dtype(data)
    floats = jax.tree.map(lambda x: jnp.asarray(x, dtype), inversion)
    return dataclasses.replace(inversion, **_refit(floats, jnp.asarray(data, dtype)))


def _problem(old: Any, records: Array, stretch: float) -> Problem:
    """The records filtered and in units of their noise, as in `_records.prepare`, and all else that is fixed."""
    (size, taps), samples, dtype = old._sizes, records.shape[1], records.dtype
    length, complex_ = min(samples, size), jnp.result_type(dtype, jnp.complex64)
    spectrum = jnp.fft.rfft(records / old.noise[:, None], 2 * samples)[:, : length + 1]
    filtered = jnp.fft.irfft(spectrum * reflectivity.lowpass(2 * length, 1, CORNER, WIDTH).astype(complex_))
    values = pad(filtered[:, : length - EDGE] / (stretch * INDEPENDENT) ** 0.5, size, fill=0, axis=1)
    line = reflectivity.laplace_line(2 * size, _project.WRAP).astype(complex_)
    shared = reflectivity.lowpass(2 * size, _project.WRAP, CORNER, WIDTH).astype(complex_)
    shaping = shared * (old.noise.min() / old.noise)[:, None] * jnp.exp(-old._window[0] * line)
    numbers = jnp.abs(old.wavenumbers) / jnp.abs(old.wavenumbers).max()
    weight, free = jnp.arange(size) < length - EDGE, jnp.arange(taps) < old._window[1]
    return _project.TracedProblem(
        values, shaping, numbers, weight.astype(dtype), free.astype(dtype), jnp.int32(old.velocity.size)
    )


def _unknowns(old: Any, step: Array) -> Array:
    """The inverse of `_project.medium`."""
    source = old.source_depth / old.velocity[0]
    delay = old.thickness / old.velocity[:-1] - source * (np.arange(old.thickness.size) == 0)
    speed = old.velocity * step * jnp.abs(old.wavenumbers).max()
    root = jnp.sqrt(jnp.append(1, contrast(old.velocity, old.ratio)))
    return jnp.log(jnp.column_stack([speed, jnp.append(source, delay) / step, root]))


def _padded(x: Array) -> Array:
    """`_project` needs a row for an interface even in a half-space."""
    return pad(x, 2, fill=0)


def _stationary(flat: Array, problem: Problem) -> Array:
    """The gradient of the objective. Kaufman's Jacobian gives it exactly, so its derivative is the true Hessian."""
    x = flat.reshape(-1, 3)
    fit, slopes, _ = _project.linearize(_padded(x), problem)
    penalty = jax.grad(lambda x: (_project.prior(x, problem.layers) ** 2).sum() / 2)(x)
    return dot(slopes[: x.size], ((fit.model - problem.values) * problem.weight).ravel()) + penalty.ravel()


def _descend(start: Array, problem: Problem, first_tap: Array) -> Array:
    """An x near the least misfit. If a plain descent leaves more than noise, a growing window is tried too.

    The window takes in one echo after another. The delays of the upper layers are then right before a later echo
    is fitted, which could otherwise be matched to the wrong cycle.
    """
    time, taps = jnp.arange(problem.weight.size), problem.taps.sum()
    echoes = first_tap + 2 * jnp.cumsum(jnp.exp(_padded(start)[:, 1]).at[0].set(0))  # when each begins
    growth = (problem.weight.sum() / taps) ** (np.arange(_WINDOWS) / _WINDOWS).astype(start.dtype)
    ends = jnp.append(first_tap + taps * growth, jnp.full(5, jnp.inf, start.dtype))

    def stage(k: Array, x: Array) -> Array:
        weight = problem.weight * jnp.clip(4 * (ends[k] - time) / taps, 0, 1)
        free = (echoes + 0.7 * taps < ends[k])[:, None] * jnp.ones_like(x)
        return _project.refine(x, free, problem._replace(weight=weight), 1e-3)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, least, count = state
        faster = _padded(start) + jnp.array(_SPEEDUPS, start.dtype)[count] * jnp.array([1, -1, 0])
        x = jax.lax.fori_loop(jnp.where(count == 0, _WINDOWS, 0), ends.size, stage, faster)
        power = jnp.mean(((_project.evaluate(x, problem) - problem.values) * problem.weight) ** 2)
        return jnp.where(power < least, x[: len(start)], best), jnp.fmin(power, least), count + 1

    state: Any = start, jnp.array(jnp.inf, start.dtype), 0
    return jax.lax.while_loop(lambda s: (s[1] > 1.2) & (s[2] < len(_SPEEDUPS)), attempt, state)[0]


@sequential_vmap
def _minimum(start: Array, problem: Problem, first_tap: Array) -> tuple[Array, Array]:
    """The x of least misfit, and the last step towards it over the standard errors."""
    misfit = _project.misfit_function(problem)

    def residuals(move: Array) -> Array:
        x = start + move.reshape(start.shape)
        return jnp.append(misfit(_padded(x)), _project.prior(x, problem.layers))

    def polish(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """A Gauss-Newton step. It goes on where rounding hides the fall of the misfit."""
        jacobian, residual = jax.jacfwd(lambda move: (residuals(move),) * 2, has_aux=True)(state[0])
        q, w = orthonormalize(jnp.vstack([jacobian, jnp.eye(start.size, dtype=start.dtype) / 2]))
        whitened = dot(residual, q[: residual.size])
        level = jnp.sqrt(jnp.maximum(jnp.mean(residual**2), 1))
        length = jnp.abs(whitened).max() / level
        share = jnp.where(length < state[1], state[3], jnp.maximum(0.7 * state[3], 0.2))  # against overshoot
        return state[0] - share * dot(w, whitened), length, state[2] + 1, share

    near = (_descend(start, problem, first_tap) - start).ravel()
    state: Any = near, jnp.array(jnp.inf, near.dtype), 0, jnp.ones((), near.dtype)
    tolerance = max(1e-9, 1e4 * epsilon(near))
    move, last, *_ = jax.lax.while_loop(lambda s: (s[1] > tolerance) & (s[2] < 100), polish, state)
    return start + jnp.where(jnp.isfinite(last), move, near).reshape(start.shape), last


def _is_noise(residual: Array, unfiltered: Array) -> Array:
    """Whether a residual is small enough for noise, as a whole and in each eighth of the record.

    Both arguments are in units of the original noise. Stronger white noise is allowed for as far as it shows in
    the top quarter of the spectrum, where echoes that the medium fails to explain do not.
    """

    def quantile(freedom: float) -> float:
        """As in `_invert._is_white`, by the rule of Wilson and Hilferty (1931)."""
        return 1.1 * (1 - 2 / (9 * freedom) + 4.3 * (2 / (9 * freedom)) ** 0.5) ** 3

    samples, freedom = unfiltered.shape[1], INDEPENDENT * residual.size
    window = np.hanning(samples) ** 0.5
    spectrum = jnp.fft.rfft(unfiltered * (window / np.linalg.norm(window)).astype(unfiltered.dtype))
    level = jnp.mean(jnp.abs(spectrum[:, 3 * samples // 8 :]) ** 2, axis=1, keepdims=True)
    power = residual**2 / jnp.where(level > 1.25, 1.25 * level, 1)
    blocks = jnp.stack([block.mean() for block in jnp.array_split(power, 8, axis=1)])
    return (power.mean() <= quantile(freedom)) & (blocks.max() <= quantile(freedom / 8))


def _wavelet(medium: list[Array], old: Any, data: Array, span: Array, most: int) -> tuple[Array, ...]:
    """As in `_invert`: a sine series of at most `most` terms over `span`, its error, and the predicted records.

    The noise of `data` is 1, and the wavelet comes in units of the least noise level. The series is cut off
    where the coefficients sink into the noise.
    """
    samples, lead, dtype = data.shape[1], 128, data.dtype
    first = jnp.floor(jnp.clip(span[0], 0, samples - 2))
    width = jnp.maximum(jnp.floor(jnp.clip(span[1], 2, samples)) - first, 2)
    place, order = jnp.arange(1, samples + 1, dtype=dtype) - first, jnp.arange(1, most + 1, dtype=dtype)
    inside = (place >= 1) & (place <= width) & (order[:, None] <= width)
    basis = jnp.where(inside, jnp.sin(jnp.pi * (order[:, None] * place % (2 * width + 2)) / (width + 1)), 0)
    spike = np.eye(lead + 1, dtype=dtype)[lead]
    impulse = forward(*medium, spike, old.dt, old.wavenumbers, samples=samples + lead)  # type: ignore[misc, call-arg]
    unit = jax.lax.stop_gradient(jnp.abs(impulse).max())
    impulse = impulse / unit * (old.noise.min() / old.noise)[:, None]
    size = fft.next_fast_len(2 * samples + lead, real=True)
    design = jnp.fft.irfft(jnp.fft.rfft(basis, size)[:, None] * jnp.fft.rfft(impulse, size), size)
    design = design[..., lead : lead + samples].reshape(most, -1)
    q, w = orthonormalize(jnp.vstack([design.T, jnp.diag(order > width).astype(dtype)]))
    coefficients = dot(data.ravel(), q[: data.size])
    # What each cut leaves out is summed from the end: beside the first terms, float32 would lose the last.
    left_out = jax.lax.cumsum(jnp.append(coefficients[1:] ** 2 - 4, 0), reverse=True)
    kept = order <= 1 + jnp.argmin(left_out)
    shapes = dot(w.T, basis) * kept[:, None]
    predicted = dot(q[: data.size], coefficients * kept).reshape(data.shape)
    return dot(coefficients, shapes) / unit, safe_sqrt((shapes**2).sum(0)) / unit, predicted


@jax.jit
def _refit(old: Any, records: Array) -> dict[str, Array]:
    """The fields that change."""
    old = jax.lax.optimization_barrier(old)  # or XLA would spend seconds on folding constants
    (size, taps), samples = old._sizes, records.shape[1]
    stretch, count = max(samples / size, 1.0), min(samples, size) - EDGE
    step, usable = old.dt * stretch, jnp.isfinite(records).all()
    live = (records != records[:, :1]).any(1).all()
    # Bad records are replaced by the result's own, so that no NaN reaches a shared gradient.
    data = jnp.where(usable & live, records, old.records)
    start, fixed = jax.lax.stop_gradient((_unknowns(old, step), _problem(old, data, stretch)))
    x, last = _minimum(start, fixed, jax.lax.stop_gradient(old._window[0]))
    converged, present = last <= max(1e-4, 1e6 * epsilon(x)), (x[:, 1] > np.log(0.01)).all()
    x = jnp.where(present, x, start)
    data = stop_gradient_unless(converged & present, data)
    problem = _problem(old, data, stretch)
    x = implicit(_stationary, symmetric_inverse, x.ravel(), problem).reshape(x.shape)

    # The errors, from the Gauss-Newton covariance with a unit prior on each logarithm.
    fit, slopes, coupling = _project.linearize(_padded(x), problem)
    residual = (problem.values - fit.model)[:, :count]
    power = jnp.mean(residual**2)
    excess, eye = jnp.sqrt(jnp.maximum(power, 1)), jnp.eye(x.size, dtype=x.dtype)
    _, root = orthonormalize(jnp.vstack([slopes[: x.size].T * INDEPENDENT**0.5 / excess, eye]))

    def outputs(move: Array) -> list[Array]:
        """The medium, and the wavelet at the times of the record in units of the least noise level."""
        moved = x + move.reshape(x.shape)
        medium = _project.medium(moved, step, old.wavenumbers)
        lag = (np.arange(samples)[:, None] / stretch - np.arange(taps)).astype(x.dtype)
        lag = lag - old._window[0] + jnp.exp(moved[0, 1])
        kernel = CORNER * jnp.sinc(CORNER * lag) * jnp.exp(-((np.pi * WIDTH * lag / 2) ** 2)) * problem.taps
        pulse = dot(kernel, fit.wavelet - dot(move, coupling[: x.size])) * (INDEPENDENT / stretch) ** 0.5
        return [*medium, pulse / (step * medium[0][0])]

    found, spread = jax.linearize(outputs, 0 * x.ravel())
    changes = jax.vmap(spread)(root.T)
    errors = [safe_sqrt((change**2).sum(0)) for change in changes]
    velocity, thickness, ratio, depth, _ = found
    span = (old._window[0] - jnp.exp(x[0, 1]) + jnp.stack([-2, old._window[1] + 1])) * stretch
    level, most = (old.noise * excess)[:, None], min(int((taps + 3) * stretch) + 2, samples, 400)
    wavelet, scatter, predicted = _wavelet(found[:4], old, data / level, span, most)
    # The one-way time that the records leave for the half-space.
    left = (old.reach - jnp.maximum(old.thickness.sum(), old.source_depth)) / old.velocity[-1]
    left += (jnp.exp(start[1:, 1]) - jnp.exp(x[1:, 1])).sum() * step
    fields = {
        "velocity": velocity,
        "thickness": thickness,
        "ratio": ratio,
        "source_depth": depth,
        "wavelet": wavelet * level.min(),
        **dict(zip(("velocity_std", "thickness_std", "ratio_std", "source_depth_std"), errors)),
        "wavelet_std": old.noise.min() * safe_sqrt(errors[4] ** 2 + (scatter * excess) ** 2),
        "reach": jnp.maximum(thickness.sum(), depth) + velocity[-1] * jnp.maximum(left, 0),
        "predicted": predicted * level,
        "misfit": safe_sqrt(power),
    }
    no_worse = (old.status == Status.OK) & (power <= 1.1 * old.misfit**2)
    explained = no_worse | _is_noise(residual, (data - fields["predicted"]) / old.noise[:, None])
    status = first_status(
        (~usable, Status.NOT_FINITE),
        (~live, Status.TOO_FEW_DATA),
        (~present, Status.SINGULAR),
        (~explained, Status.POOR_FIT),
        (~converged, Status.NOT_CONVERGED),
        otherwise=Status.OK,
    )
    fields = {name: jnp.where(usable & live & present, value, jnp.nan) for name, value in fields.items()}
    return fields | {"records": records, "status": status}
