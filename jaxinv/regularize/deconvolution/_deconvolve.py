"""Deconvolution by FFT in one, two or three dimensions."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads scipy.fft on first use
from jax import Array

from jaxinv.core.checks import finite, one_of
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import as_status, first_status
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import common_dtype, epsilon, traceable
from jaxinv.core.pytrees import stop_gradient, traced
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.implicit import implicit, with_derivatives_of
from jaxinv.linalg.vectors import inner, magnitude, norm, safe_sqrt
from jaxinv.minimize.roots import ABOVE, BELOW, find_root
from jaxinv.regularize._arguments import check_grid, check_levels, level, noise_of, numbers, operator_level
from jaxinv.regularize._results import (
    Solution,
    blank_failures,
    check_magnification,
    explain_failure,
    is_numpy_call,
)
from jaxinv.regularize.deconvolution import _margin
from jaxinv.regularize.deconvolution._filter import Filter, Plan
from jaxinv.regularize.deconvolution._rounding import is_accurate
from jaxinv.regularize.parameter import _rules
from jaxinv.regularize.parameter._choice import search_modes
from jaxinv.regularize.parameter._derivatives import implicit_alpha
from jaxinv.regularize.solvers._spectrum import Modes, span

_SMALL, _LARGE = 2**16, 2**20  # samples beyond which the default tolerance is loosened


@traceable
def deconvolve(
    data: ArrayLike,
    kernel: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    operator_error: ArrayLike = 0.0,
    alpha: ArrayLike | None = None,
    rule: str = "discrepancy",
    order: int = 0,
    spacing: ArrayLike = 1.0,
    boundary: str = "free",
    rtol: float | None = None,
) -> Solution:
    """Undo a discrete convolution, ``kernel * x = data``, by FFT and Tikhonov regularization.

    Args:
        data: The blurred samples on a regular grid. Axes before those of the kernel make a batch.
        kernel: The response to a unit sample, in 1, 2 or 3 dimensions, with its origin at index ``size // 2``
            of each axis. For an integral equation, multiply it by the cell size. It is not normalized.
        sigma: The standard error of one sample: one number, which stands for ``noise=sigma * √samples``.
        boundary: "free" assumes nothing beyond the edges: the array is padded, and the padding is solved for,
            so nothing wraps around. "periodic" is for data that do wrap around.
        rtol: The tolerance of the iteration for a free boundary; x is accurate to a few times this. The
            default is 1e-11 (1e-5 in float32) up to 256² samples, 1e-4 up to 1024², and 3e-3 beyond.
        noise, operator_error, alpha, rule, order, spacing: As for `tikhonov`. `operator_error` bounds the
            error of the kernel's spectrum. Under a free boundary, GCV, the L-curve and the least possible
            misfit are estimated from the tapered data.

    Returns:
        A solution whose `x` is shaped like the data. As with `tikhonov`, a failed solve does not raise.

    Example:
        >>> from jaxinv import io, regularize
        >>> kernel = io.read_array("examples/data/blur.txt").kernel()
        >>> image = io.read_array("examples/data/blurred.txt").blurred(kernel)
        >>> sharp = regularize.deconvolve(image, kernel, sigma=0.005)
        >>> sharp.x.shape, round(float(sharp.alpha), 5)
        ((48, 62), 0.00131)
    """
    dtype = common_dtype(data, kernel)
    if isinstance(kernel, np.ndarray | list) and not traced(kernel) and not np.iscomplexobj(kernel):
        kernel = _trimmed(finite(kernel, "kernel"))
    values, taps = numbers(data, "data").astype(dtype), numbers(kernel, "kernel").astype(dtype)
    if not 1 <= taps.ndim <= min(3, values.ndim) or taps.size == 0 or values.size == 0:
        raise InputError(
            "The kernel must have 1, 2 or 3 axes and the data at least as many, none of them empty; "
            f"their shapes are {taps.shape} and {values.shape}."
        )
    one_of(boundary, ("free", "periodic"), "boundary")
    rule, batch, grid = _rules.rule_name(rule), values.shape[: -taps.ndim], values.shape[-taps.ndim :]
    samples = math.prod(grid)
    noise, weights = noise_of(sigma, noise, None, samples)
    if weights is not None:
        raise InputError("deconvolve takes one sigma for all samples. For unequal errors, use tikhonov.")
    check_levels(rule, noise, alpha, None if batch else grid)
    check_grid(order, spacing, grid)
    padded = grid if boundary == "periodic" else tuple(map(_padded_size, grid, taps.shape))
    needed = 16 * math.prod(batch + padded) * dtype.itemsize
    check_memory(needed, "The deconvolution", "Split the data into overlapping tiles.")
    if rtol is None:
        rtol = epsilon(values) ** 0.7 if samples <= _SMALL else 1e-4 if samples <= _LARGE else 3e-3
    levels = level(noise, "noise", dtype), operator_level(operator_error, dtype), level(alpha, "alpha", dtype)
    try:
        whole = np.broadcast_shapes(batch, *(item.shape for item in levels if item is not None))
    except ValueError:
        raise InputError(f"noise, operator_error and alpha must fit the batch {batch}.") from None
    steps = jnp.broadcast_to(jnp.asarray(spacing, dtype), taps.ndim)
    plan = Plan(whole, grid, padded, rule, order)
    solution = _batch(values, taps, levels, steps, jnp.asarray(rtol, dtype), plan)
    if is_numpy_call(solution, data, kernel):
        sets = np.asarray(values).reshape(*batch, samples)
        explain_failure(solution, sets, rule, noise)
        if alpha is None or np.size(alpha) == 1:
            check_magnification(solution, sets, lambda x: np.multiply(x, np.abs(taps).sum(), out=x))
    return solution


def _padded_size(n: int, taps: int) -> int:
    return 2 * scipy.fft.next_fast_len((n + max(taps, 4)) // 2) if taps > 1 or n > 1 else n


def _trimmed(kernel: np.ndarray) -> np.ndarray:
    """Without the outer taps that are zero to rounding, which would only widen the padding."""
    if kernel.size and not kernel.any():
        raise InputError("The kernel is zero everywhere.")
    significant = np.abs(kernel) > 1e-16 * np.abs(kernel).max(initial=0)
    for axis, taps in enumerate(np.nonzero(significant) if kernel.ndim * kernel.size else ()):
        middle = kernel.shape[axis] // 2
        reach = np.abs(taps - middle).max()
        kernel = kernel.take(range(max(middle - reach, 0), min(middle + reach + 1, kernel.shape[axis])), axis)
    return kernel


def _tapered(data: Array, plan: Plan) -> Array:
    """The padded data, faded to their mean towards the edges, with the same noise energy."""
    if plan.padded == plan.grid:
        return data
    varying = data - data.mean()
    for axis, (n, size) in enumerate(zip(plan.grid, plan.padded)):
        inward = np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5
        window = np.sin(np.pi / 2 * np.minimum(inward / min(n / 2, max(n / 16, size - n)), 1)) ** 2
        window /= np.sqrt((window**2).mean())
        varying *= window.astype(data.dtype).reshape(-1, *[1] * (data.ndim - axis - 1))
    offset = data.mean() * (data.size / math.prod(plan.padded)) ** 0.5
    return jnp.pad(varying, [(0, size - n) for n, size in zip(plan.grid, plan.padded)]) + offset


@functools.partial(jax.jit, static_argnums=5)
def _batch(data: Array, kernel: Array, levels: Any, spacing: Array, rtol: Array, plan: Plan) -> Solution:
    spectra = Filter.of(jnp.nan_to_num(kernel, posinf=0, neginf=0), spacing, plan)
    finite, zero = jnp.isfinite(kernel).all(), (kernel == 0).all()
    kernel_status = first_status((~finite, Status.NOT_FINITE), (zero, Status.SINGULAR), otherwise=Status.OK)
    solve: Any = functools.partial(_solve, spectra, kernel_status, rtol, plan)
    for _ in plan.batch:
        solve = jax.vmap(solve)
    levels = jax.tree.map(lambda level: jnp.broadcast_to(level, plan.batch), levels)
    return solve(jnp.broadcast_to(data, plan.batch + plan.grid), levels)


def _solve(spectra: Filter, kernel_status: Array, rtol: Array, plan: Plan, data: Array, levels: Any) -> Any:
    sound = jnp.isfinite(data).all()
    for value in jax.tree.leaves(levels):
        sound &= jnp.isfinite(value) & (value >= 0)
    data, (noise, h, alpha) = jax.tree.map(lambda value: jnp.where(sound, value, 1), (data, levels))
    single, unit = data.dtype == jnp.float32, jnp.ones((), data.dtype)
    if single:  # keeps the squares within its range
        unit = magnitude(data)
        data, noise = data / unit, None if noise is None else noise / unit
    if h is not None:
        h = h / jnp.sqrt(spectra.scale)  # it then multiplies the norm that Modes gives
    found, filled, search = as_status(Status.OK), as_status(Status.OK), None
    if alpha is None:
        relative, found, search = _from_modes(spectra.modes(_tapered(data, plan)), noise, h, plan.rule)
    else:
        relative = jnp.maximum(alpha / spectra.scale, epsilon(data) ** 2)
    if plan.padded != plan.grid:
        data, relative, found, filled = _with_margin(spectra, data, relative, found, search, rtol, plan)
    x = spectra.solution(relative, data)[tuple(slice(n) for n in plan.grid)]
    if single:
        accurate = is_accurate(*stop_gradient((spectra, data, x, relative, search and search[0], rtol)))
        accurate &= jnp.isfinite(spectra.scale) & (relative * spectra.scale > 0)
        filled = jnp.where(accurate, filled, as_status(Status.NOT_CONVERGED))
    misfit, size = spectra.modes(data).point(jnp.log(relative))
    status = first_status(
        (~sound, Status.NOT_FINITE),
        (kernel_status != Status.OK, kernel_status),
        ((found == ABOVE) | (found == BELOW), Status.NO_ROOT),
        (filled != Status.OK, Status.NOT_CONVERGED),
        otherwise=found,
    )
    x, misfit, size = x * unit / spectra.amplitude, unit * misfit, unit * size
    alpha = relative * spectra.scale if alpha is None else alpha
    return blank_failures(Solution(x, alpha, misfit, size / jnp.sqrt(spectra.scale), status), found)


def _from_modes(modes: Modes, noise: Any, h: Any, rule: str) -> tuple[Array, Array, Any]:
    """The relative α of the periodic problem, and the status of its search.

    For a noise rule the third value is that rule and the slope of its gap, from which `_with_margin` goes on.
    """
    fixed, one = stop_gradient(modes), jnp.ones((), modes.gain.dtype)
    if rule in _rules.HEURISTIC_RULES:
        root = fixed.heuristic_root(rule, 0.25 if modes.gain.size < _SMALL else 1.0, together=False)
        t = jnp.where(root.status == ABOVE, span(one)[1], jnp.nan_to_num(root.t))

        def stationary(alpha: Array, modes: Modes) -> Array:
            return _rules.slope(lambda t: modes.criterion(rule, t), jnp.log(alpha))

        return implicit_alpha(stationary, jnp.exp(t), root.status == Status.OK, modes), root.status, None
    floor = None
    if rule == "incompatible" and h is not None:
        least = modes.point(search_modes(fixed, one, _rules.floor_gap(stop_gradient(h)), table=False).t)
        floor = least.misfit + h * least.size
    elif rule != "discrepancy":
        floor = safe_sqrt(jnp.where(modes.gain <= (100 * epsilon(one)) ** 2, modes.power, 0).sum())
    target = _rules.NoiseRule(rule, noise, h, floor)
    gap = stop_gradient(target).gap
    root = search_modes(fixed, one, gap, table=False)
    alpha = implicit_alpha(_discrepancy, jnp.exp(root.t), root.status == Status.OK, (modes, target))
    slope = jax.jvp(lambda t: gap(None, fixed.point(t)), (root.t,), (one,))[1]
    return alpha, root.status, (target, slope)


def _discrepancy(alpha: Array, parameters: tuple[Modes, _rules.NoiseRule]) -> Array:
    modes, target = parameters
    return target.discrepancy(modes.point(jnp.log(alpha)))


def _with_margin(
    spectra: Filter, data: Array, alpha: Array, found: Array, search: Any, rtol: Array, plan: Plan
) -> tuple[Array, Array, Array, Array]:
    """The data with their margin, α, and the statuses of the search and of the margin.

    With a `search` from `_from_modes`, the given α is only a start, and the rule is met on the measured data.
    """
    fixed, eps = stop_gradient(spectra), epsilon(data)
    start = stop_gradient(alpha if search is None else jnp.where(found == BELOW, eps**0.5, alpha))
    strips = _margin.Strips.of(fixed.residual_filter(jnp.minimum(start, 1)), plan.grid, plan.padded)
    filled = _margin.bridged(stop_gradient(data), plan.padded)
    if search is None:
        filled, _, status = _margin.complete(fixed.residual_filter(start), strips, filled, rtol)
        return _completed(spectra, strips, data, filled, alpha, rtol), alpha, found, status
    target, slope = search
    gap, find = stop_gradient(target).gap, functools.partial(find_root, first_slope=slope)

    def function(t: Array, carry: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        filled, residual, status = _margin.complete(fixed.residual_filter(jnp.exp(t)), strips, carry[0], rtol)
        # d·Q d is the squared misfit plus α times the squared norm.
        size = safe_sqrt((-inner(filled, residual) - inner(residual, residual)) / jnp.exp(t))
        value = gap(None, _rules.Point(norm(residual), size))
        return jnp.where((status == Status.OK) | (value < 0), value, jnp.nan), (filled, status)

    ends = (math.log(eps), span(data)[1])
    root = find(function, jnp.log(start), (filled, as_status(0)), ends, tolerance=100 * rtol)
    filled, status = root.carry
    # The margin hardly changes over what is left of the search, and with it fixed a step needs no FFT.
    modes, near = fixed.modes(filled), (root.t - 200 * rtol, root.t + 200 * rtol)
    last = find(lambda t, _: (gap(None, modes.point(t)), None), root.t, None, near, tolerance=rtol)

    def condition(alpha: Array, parameters: Any) -> Array:
        spectra, strips, data, filled, rtol, target = parameters
        whole = _completed(spectra, strips, data, filled, alpha, rtol)
        return _discrepancy(alpha, (spectra.modes(whole), target))

    parameters = (spectra, strips, data, filled, rtol, target)
    alpha = implicit_alpha(condition, jnp.exp(last.t), root.status == Status.OK, parameters)
    return _completed(spectra, strips, data, filled, alpha, rtol), alpha, root.status, status


def _completed(
    spectra: Filter, strips: _margin.Strips, data: Array, filled: Array, alpha: Array, rtol: Array
) -> Array:
    """`filled`, as a function of the data, the kernel and α."""

    def joined(margin: Array, data: Array) -> Array:
        padded = jnp.pad(data, [(0, size - n) for n, size in zip(data.shape, margin.shape)])
        return jnp.where(_margin.outside(data.shape, margin.shape), margin, padded)

    def condition(margin: Array, parameters: Any) -> Array:
        spectra, _, data, alpha, _ = parameters
        residual = _margin.filtered(spectra.residual_filter(alpha), joined(margin, data))
        return jnp.where(_margin.outside(data.shape, margin.shape), residual, 0)

    def inverse(_: Any, rhs: Array, parameters: Any) -> Array:
        spectra, strips, _, alpha, rtol = parameters
        return _margin.solve_margin(spectra.residual_filter(alpha), strips, rhs, rtol)

    parameters = (spectra, strips, data, alpha, rtol)
    return with_derivatives_of(joined, filled, implicit(condition, inverse, filled, parameters), data)
