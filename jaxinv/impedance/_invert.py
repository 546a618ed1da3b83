"""The two ways to invert: `invert` chooses everything, and `solve` applies a fixed plan under JAX's transforms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import convenient, floating, instead, traceable
from jaxinv.core.pytrees import traced
from jaxinv.core.types import ArrayLike, PathLike
from jaxinv.impedance import _plan
from jaxinv.impedance._files import Segy, SegyOptions, WellLog, invert_segy
from jaxinv.impedance._result import Impedance
from jaxinv.impedance._solve import Plan, cast, solve_exactly
from jaxinv.impedance._stream import background_source, stream, warn_of_bad_traces
from jaxinv.impedance._wavelets import WaveletLike

_QUIET = 200  # the signal over the noise beyond which float32 often misses the smallest jumps


@instead("Call impedance.plan once outside, then impedance.solve.")
@convenient
def invert(
    traces: Segy | ArrayLike,
    wavelet: WaveletLike | None = None,
    *,
    dt: float | None = None,
    background: Segy | WellLog | ArrayLike | None = None,
    blocky: bool = False,
    noise: float | None = None,
    alpha: float | None = None,
    lateral: float = 0.0,
    reflectivity: float | None = None,
    ricker: float | None = None,
    phase: float = 0.0,
    wavelet_length: float = 0.2,
    well: WellLog | None = None,
    well_trace: int | None = None,
    top_time: float | None = None,
    cutoff: float = 6.0,
    output: PathLike | None = None,
) -> Impedance:
    """Acoustic impedance from a post-stack trace, line or cube.

    This is linear, model-based inversion with the convolutional model. SEG-Y traces are treated as
    `jaxinv impedance` treats them. An array needs a wavelet, and takes no argument after `reflectivity`.
    Float32 traces, which include all from SEG-Y, are inverted in float32.

    Args:
        traces: From `io.read_segy` or `io.open_segy`, or an array with time along its last axis.
        wavelet: A `Wavelet`, one from `io.read_wavelet`, or an array at the traces' step with time zero in its
            middle. For SEG-Y also "well", the default with `well_trace`, or else "statistical".
        dt: The sampling interval of an array in s, if it is not the wavelet's. If neither states one, it is 1.
        background: Impedance that supplies the low frequencies; it broadcasts against the traces. For SEG-Y
            also another SEG-Y file, a log, or a tuple of times and impedances from `io.read_trend`; by default
            the `well`. Without any the result is `relative`.
        blocky: Penalize the total variation of ln Z instead of its W₂¹ norm.
        noise: Standard deviation of the noise. By default it is estimated from the spectrum.
        alpha: Weight of the penalty. By default it follows from the noise level.
        lateral: Length of lateral smoothing, in traces.
        reflectivity: For uncalibrated traces: the RMS reflection coefficient to which the wavelet is scaled.
            For SEG-Y it is by default that of the `well`, or else 0.04 with a warning.
        ricker: Use a Ricker wavelet of this peak frequency in Hz.
        phase: Of a Ricker or statistical wavelet, in degrees.
        wavelet_length: Of an estimated wavelet, in s.
        well: A log from `io.read_las`, for the background and the wavelet.
        well_trace: The trace at the well, counted from 1.
        top_time: As in `log_to_time`.
        cutoff: The background from a log lies below this frequency in Hz.
        output: Write the impedance block by block to this SEG-Y file, with the headers of the traces. The result
            then holds only the section that its pictures show, and the `summary` of the whole file.

    Returns:
        The impedance in the shape of the array, or with a row for each trace of the file.

    Example:
        >>> from jaxinv import impedance, io
        >>> traces, log = io.read_segy("examples/data/line.sgy"), io.read_las("examples/data/well.las")
        >>> result = impedance.invert(traces, well=log, well_trace=1)
        >>> result.impedance.shape == traces.values.shape, result.summary["well_correlation"] > 0.9
        (True, True)
    """
    options = SegyOptions(wavelet, ricker, phase, wavelet_length, well, well_trace, top_time, cutoff, output)
    tuning: dict[str, Any] = {"blocky": blocky, "noise": noise, "alpha": alpha}
    tuning |= {"lateral": lateral, "reflectivity": reflectivity}
    if isinstance(traces, Segy):
        return invert_segy(traces, dt, background, options, **tuning)
    for name, default in SegyOptions._field_defaults.items():
        if getattr(options, name) != default:
            raise InputError(f"{name} is for traces from io.read_segy or io.open_segy, not for an array.")
    if wavelet is None or isinstance(wavelet, str):
        raise InputError("An array of traces needs a wavelet, as from ricker or statistical_wavelet.")
    traces = _plan.as_traces(traces)
    if lateral and traces.ndim > 3:
        raise InputError(f"Lateral smoothing needs a line or a cube, but the shape is {traces.shape}.")
    under = None if background is None else _plan.as_background(background, traces.shape)
    plan = _plan.plan(traces, wavelet, dt=dt, background=under, **tuning)
    shape, values = traces.shape[:-1], np.empty(traces.shape, traces.dtype)
    trend = None if under is None else background_source(under)
    grid = np.arange(values[..., 0].size).reshape(shape or 1)
    status = stream(plan, grid, _plan.reader(traces), trend, values.reshape(grid.size, -1).__setitem__)
    choices = plan.noise, plan.alpha, plan.wavelet, background is None, plan.dt
    return Impedance(values, status.reshape(shape), *choices, traces=traces, background=under)


@traceable
def solve(plan: Plan, traces: ArrayLike, *, background: ArrayLike | None = None) -> Impedance:
    """Invert traces one by one with a fixed plan, in their own precision.

    Lateral smoothing is left to `invert`. The blocky result is the exact minimum, which `invert` only comes close to,
    and its derivatives come from the optimality conditions.

    Args:
        plan: From `plan`.
        traces: Time runs along the last axis.
        background: An impedance that broadcasts against them.

    Returns:
        The impedance in the traces' shape, and a status for each trace. Beside those that `Impedance` lists, it is
        NOT_CONVERGED if the optimality conditions do not hold, and SINGULAR if the noise level is so low that
        rounding would spoil the result. Float64 mends both.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> from jaxinv import impedance
        >>> wavelet = impedance.ricker(25, 0.004)
        >>> trace = impedance.synthetic(np.repeat([5e6, 6e6, 5.5e6], 30), wavelet)
        >>> plan = impedance.plan(trace, wavelet, noise=1e-3, blocky=True)
        >>> jax.grad(lambda trace: impedance.solve(plan, trace).impedance[45])(trace).shape
        (90,)
    """
    data = floating(traces)
    data = data.astype(jnp.promote_types(data.dtype, jnp.float32))
    if data.shape[-1:] != plan.basis.shape[:1]:
        raise InputError(f"The plan is for {len(plan.basis)} samples, but the traces' shape is {data.shape}.")
    under = None if background is None else jnp.asarray(background, data.dtype)
    if under is not None and under.shape[-1:] not in ((), (1,), data.shape[-1:]):
        raise InputError(f"background must be an impedance that broadcasts to {data.shape}.")
    values, status = solve_exactly(cast(plan, data.dtype), data, under)
    quiet = not traced(plan.strength) and np.asarray(plan.strength).sum() > _QUIET**2 * len(plan.basis)
    if quiet and data.dtype == np.float32 and plan.blocky is not None:
        values = _with_doubtful_derivatives(values)
    if not (isinstance(traces, jax.Array) or traced(status)):
        warn_of_bad_traces(np.asarray(status))
    return Impedance(values, status, plan.noise, plan.alpha, plan.wavelet, background is None, plan.dt)


@jax.custom_jvp
def _with_doubtful_derivatives(values: jax.Array) -> jax.Array:
    return values


@_with_doubtful_derivatives.defjvp
def _warn_of_derivatives(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    warn(
        "At so low a noise level, float32 can miss the smallest jumps of a blocky model. The values hold, but the "
        "derivatives of some traces may be off by tens of per cent. Take them under jax.enable_x64."
    )
    return primals[0], tangents[0]
