"""Deconvolution by FFT in one, two or three dimensions."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import as_status, first_status
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import common_dtype, epsilon, traceable
from jaxinv.core.pytrees import stop_gradient, traced
from jaxinv.core.status import Status
from jaxinv.linalg.implicit import implicit, with_derivatives_of
from jaxinv.linalg.vectors import inner, norm, safe_sqrt
from jaxinv.minimize.roots import ABOVE, BELOW, Root, find_root
from jaxinv.regularize._arguments import check_grid, level, numbers, operator_level
from jaxinv.regularize._results import Solution
from jaxinv.regularize._tikhonov import blank_failures, check_levels
from jaxinv.regularize.deconvolution import _margin
from jaxinv.regularize.parameter import _rules
from jaxinv.regularize.parameter._choice import search_modes
from jaxinv.regularize.parameter._derivatives import moving_root
from jaxinv.regularize.solvers._spectrum import Modes, span

_SMALL, _LARGE = 2**16, 2**20  # samples beyond which the default tolerance is loosened


@traceable
def deconvolve(
    data: Any,
    kernel: Any,
    *,
    noise: Any = None,
    operator_error: Any = 0.0,
    alpha: Any = None,
    rule: str = "discrepancy",
    order: int = 0,
    spacing: Any = 1.0,
    boundary: str = "free",
    rtol: float | None = None,
) -> Solution:
    """Tikhonov's solution of ``kernel * x = data``, a discrete convolution. x is shaped like the data.

    Args:
        data: The blurred samples on a regular grid. Axes before those of the kernel make a batch.
        kernel: The response to a unit sample, in 1, 2 or 3 dimensions, with its origin at index ``size // 2``
            of each axis. For an integral equation, multiply it by the cell size. It is not normalized.
        boundary: "free" assumes nothing beyond the edges: the array is padded, and the padding is solved for,
            so nothing wraps around. "periodic" is for data that do wrap around.
        rtol: The tolerance of the iteration for a free boundary; x is accurate to a few times this. The
            default is 1e-11 (1e-5 in float32) up to 256² samples, 1e-4 up to 1024², and 3e-3 beyond.
        noise, operator_error, alpha, rule, order, spacing: As for `tikhonov`. `operator_error` bounds the
            error of the kernel's spectrum. Under a free boundary, GCV, the L-curve and the least possible
            misfit are estimated from the tapered data.
    """
    dtype = common_dtype(data, kernel)
    if isinstance(kernel, np.ndarray | list) and not traced(kernel) and not np.iscomplexobj(kernel):
        kernel = _trimmed(finite(kernel, "kernel"))
    data, kernel = numbers(data, "data").astype(dtype), numbers(kernel, "kernel").astype(dtype)
    if not 1 <= kernel.ndim <= min(3, data.ndim) or kernel.size == 0 or data.size == 0:
        raise InputError(
            "The kernel must have 1, 2 or 3 axes and the data at least as many, none of them empty; "
            f"their shapes are {kernel.shape} and {data.shape}."
        )
    if boundary not in ("free", "periodic"):
        raise InputError(f"boundary must be free or periodic, not {boundary!r}.")
    rule, grid = _rules.rule_name(rule), data.shape[-kernel.ndim :]
    check_levels(rule, noise, alpha, grid if data.shape == grid else None)
    check_grid(order, spacing, grid)
    padded = grid if boundary == "periodic" else tuple(map(_padded_size, grid, kernel.shape))
    needed = 16 * data.size / math.prod(grid) * math.prod(padded) * dtype.itemsize
    check_memory(needed, "The deconvolution", "Split the data into overlapping tiles.")
    if rtol is None:
        samples = math.prod(grid)
        rtol = epsilon(data) ** 0.7 if samples <= _SMALL else 1e-4 if samples <= _LARGE else 3e-3
    levels = level(noise, "noise", dtype), operator_level(operator_error, dtype), level(alpha, "alpha", dtype)
    try:
        np.broadcast_shapes(data.shape[: -kernel.ndim], *(item.shape for item in levels if item is not None))
    except ValueError:
        raise InputError(
            "noise, operator_error and alpha must be single numbers or match the batch "
            f"{data.shape[: -kernel.ndim]}."
        ) from None
    spacing = jnp.broadcast_to(jnp.asarray(spacing, dtype), kernel.ndim)
    return _batch(data, kernel, levels, spacing, jnp.asarray(rtol, dtype), _Plan(grid, padded, rule, order))


def _padded_size(n: int, taps: int) -> int:
    return 2 * next_fast_len((n + max(taps, 4)) // 2) if taps > 1 or n > 1 else n


def _trimmed(kernel: np.ndarray) -> np.ndarray:
    """Without the outer taps that are zero to rounding, which would only widen the padding."""
    if kernel.size and not kernel.any():
        raise InputError("The kernel is zero everywhere.")
    for axis, taps in enumerate(
        np.nonzero(np.abs(kernel) > 1e-16 * np.abs(kernel).max()) if kernel.ndim * kernel.size else ()
    ):
        middle = kernel.shape[axis] // 2
        reach = np.abs(taps - middle).max()
        kernel = kernel.take(range(max(middle - reach, 0), min(middle + reach + 1, kernel.shape[axis])), axis)
    return kernel


class _Plan(NamedTuple):
    grid: tuple[int, ...]
    padded: tuple[int, ...]
    rule: str
    order: int


class _Filter(NamedTuple):
    """The spectra of kernel and penalty, scaled so that α is relative and x is multiplied by `amplitude`."""

    response: Array
    gain: Array
    stiffness: Any
    repeats: Array  # of each entry of a half spectrum
    amplitude: Array
    scale: Array  # the true α over the relative one

    @classmethod
    def of(cls, kernel: Array, spacing: Array, plan: _Plan) -> "_Filter":
        places = [(np.arange(taps) - taps // 2) % size for taps, size in zip(kernel.shape, plan.padded)]
        response = jnp.fft.rfftn(jnp.zeros(plan.padded, kernel.dtype).at[np.ix_(*places)].add(kernel))
        amplitude = stop_gradient(jnp.sqrt(_square(response).max()))
        amplitude = jnp.where(amplitude > 0, amplitude, 1)
        cycles = [*map(np.fft.fftfreq, plan.padded[:-1]), np.fft.rfftfreq(plan.padded[-1])]
        omega2 = sum(
            jnp.asarray(4 * np.sin(np.pi * f) ** 2, kernel.dtype) / step**2
            for f, step in zip(np.ix_(*cycles), spacing)
        )
        stiffness = sum((omega2**power for power in range(1, plan.order + 1)), 1.0)
        repeats = jnp.asarray(np.where((cycles[-1] == 0) | (cycles[-1] == 0.5), 1, 2), kernel.dtype)
        response = response / amplitude
        return cls(response, _square(response), stiffness, repeats, amplitude, amplitude**2 / spacing.prod())

    def lost(self, alpha: Array) -> Array:
        """The filter from the data to the residual."""
        return alpha * self.stiffness / (self.gain + alpha * self.stiffness)

    def modes(self, padded: Array) -> Modes:
        power = _square(jnp.fft.rfftn(padded)) * self.repeats / padded.size
        return Modes(self.gain, self.stiffness, power, repeats=self.repeats)


def _square(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _tapered(data: Array, plan: _Plan) -> Array:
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
def _batch(data: Array, kernel: Array, levels: Any, spacing: Array, rtol: Array, plan: _Plan) -> Solution:
    spectra = _Filter.of(jnp.nan_to_num(kernel, posinf=0, neginf=0), spacing, plan)
    broken = first_status(
        (~jnp.isfinite(kernel).all(), Status.NOT_FINITE), ((kernel == 0).all(), Status.SINGULAR), otherwise=0
    )
    batch = np.broadcast_shapes(data.shape[: -kernel.ndim], *(item.shape for item in jax.tree.leaves(levels)))

    def solve(data: Array, levels: Any) -> Solution:
        return _solve(spectra, broken, data, levels, rtol, plan)

    for _ in batch:
        solve = jax.vmap(solve)
    return solve(
        jnp.broadcast_to(data, batch + plan.grid), jax.tree.map(lambda v: jnp.broadcast_to(v, batch), levels)
    )


def _solve(spectra: _Filter, broken: Array, data: Array, levels: Any, rtol: Array, plan: _Plan) -> Solution:
    sound = jnp.isfinite(data).all()
    for value in jax.tree.leaves(levels):
        sound &= jnp.isfinite(value) & (value >= 0)
    data, (noise, h, alpha) = jax.tree.map(lambda value: jnp.where(sound, value, 1), (data, levels))
    if h is not None:
        h = h / jnp.sqrt(spectra.scale)  # it then multiplies the norm that Modes gives
    if alpha is None:
        relative, found, floor = _from_modes(spectra.modes(_tapered(data, plan)), noise, h, plan)
    else:
        relative, found = jnp.maximum(alpha / spectra.scale, epsilon(data) ** 2), as_status(Status.OK)
    inner_status = as_status(Status.OK)
    if plan.padded != plan.grid:
        exact = (noise, h, floor) if alpha is None and plan.rule in _rules.NOISE_RULES else None
        data, relative, found, inner_status = _with_margin(spectra, data, relative, found, exact, rtol, plan)
    spectrum = jnp.fft.rfftn(data)
    x = jnp.fft.irfftn(
        spectrum * spectra.response.conj() / (spectra.gain + relative * spectra.stiffness), plan.padded
    )
    misfit, size = spectra.modes(data).point(jnp.log(relative))
    status = first_status(
        (~sound, Status.NOT_FINITE),
        (broken != 0, broken),
        ((found == ABOVE) | (found == BELOW), Status.NO_ROOT),
        (inner_status != Status.OK, Status.NOT_CONVERGED),
        otherwise=found,
    )
    x = x[tuple(slice(n) for n in plan.grid)] / spectra.amplitude
    alpha = relative * spectra.scale if alpha is None else alpha
    return blank_failures(Solution(x, alpha, misfit, size / jnp.sqrt(spectra.scale), status), found)


def _from_modes(modes: Modes, noise: Any, h: Any, plan: _Plan) -> tuple[Array, Array, Any]:
    """The relative α of the periodic problem, the status of its search, and the rule's floor."""
    fixed, one, rule = stop_gradient(modes), jnp.ones((), modes.gain.dtype), plan.rule
    low, high = span(one)
    if rule in _rules.BLIND_RULES:
        grid = jnp.arange(low, high / 2, 0.25 if modes.gain.size < _SMALL else 1.0, dtype=one.dtype)
        root = _rules.best_minimum(
            rule, lambda t: fixed.criterion(rule, t), grid, epsilon(one) ** 0.75, together=False
        )
        alpha = moving_root(
            lambda alpha, modes: _rules.slope(lambda t: modes.criterion(rule, t), jnp.log(alpha)),
            jnp.exp(jnp.where(root.status == ABOVE, high, jnp.nan_to_num(root.t))),
            root.status == Status.OK,
            modes,
        )
        return alpha, root.status, None
    floor = None
    if rule == "incompatible" and h is not None:
        t = search_modes(
            fixed, one, lambda a, p: _rules.excess(a * p.size, stop_gradient(h) * p.misfit), table=False
        ).t
        floor = modes.point(t).misfit + h * modes.point(t).size
    elif rule != "discrepancy":
        floor = safe_sqrt(jnp.where(modes.gain <= (100 * epsilon(one)) ** 2, modes.power, 0).sum())
    levels = (noise, h, floor)
    root = search_modes(fixed, one, lambda _, point: _gap(rule, point, stop_gradient(levels)), table=False)
    alpha = moving_root(
        lambda alpha, p: _shortfall(rule, p[0].point(jnp.log(alpha)), p[1]),
        jnp.exp(root.t),
        root.status == Status.OK,
        (modes, levels),
    )
    return alpha, root.status, (floor, _rules_slope(fixed, root, rule, stop_gradient(levels)))


def _rules_slope(modes: Modes, root: Root, rule: str, levels: Any) -> Array:
    return jax.jvp(lambda t: _gap(rule, modes.point(t), levels), (root.t,), (jnp.ones_like(root.t),))[1]


def _allowed(rule: str, point: _rules.Point, levels: Any) -> Array:
    noise, h, floor = levels
    return _rules.allowed_misfit(rule, noise, h, point.size, floor)


def _gap(rule: str, point: _rules.Point, levels: Any) -> Array:
    return _rules.excess(point.misfit, _allowed(rule, point, levels))


def _shortfall(rule: str, point: _rules.Point, levels: Any) -> Array:
    return point.misfit - _allowed(rule, point, levels)


def _with_margin(
    spectra: _Filter, data: Array, alpha: Array, found: Array, exact: Any, rtol: Array, plan: _Plan
) -> tuple[Array, Array, Array, Array]:
    """The data with their margin, α, and the statuses of the search and of the margin.

    If `exact` holds the levels of a noise rule, the given α is only the start of the search.
    """
    fixed, eps = stop_gradient(spectra), epsilon(data)
    start = stop_gradient(alpha if exact is None else jnp.where(found == BELOW, eps**0.5, alpha))
    strips = _margin.Strips.of(fixed.lost(jnp.minimum(start, 1)), plan.grid, plan.padded)
    filled = _margin.bridged(stop_gradient(data), plan.padded)
    if exact is None:
        filled, _, status = _margin.complete(fixed.lost(start), strips, filled, rtol)
        return _completed(spectra, strips, data, filled, alpha, rtol), alpha, found, status
    noise, h, (floor, slope) = exact
    levels = (noise, h, floor)

    def function(t: Array, carry: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        filled, residual, status = _margin.complete(fixed.lost(jnp.exp(t)), strips, carry[0], rtol)
        # d·Q d is the squared misfit plus α times the squared norm.
        size = safe_sqrt((-inner(filled, residual) - inner(residual, residual)) / jnp.exp(t))
        value = _gap(plan.rule, _rules.Point(norm(residual), size), stop_gradient(levels))
        return jnp.where((status == Status.OK) | (value < 0), value, jnp.nan), (filled, status)

    ends = (math.log(eps), span(data)[1])
    root = find_root(
        function, jnp.log(start), (filled, as_status(0)), ends, tolerance=100 * rtol, first_slope=slope
    )
    filled, status = root.carry
    # The margin hardly changes over what is left of the search, and with it fixed a step needs no FFT.
    modes = fixed.modes(filled)
    last = find_root(
        lambda t, _: (_gap(plan.rule, modes.point(t), stop_gradient(levels)), None),
        root.t,
        None,
        (root.t - 200 * rtol, root.t + 200 * rtol),
        tolerance=rtol,
        first_slope=slope,
    )

    def condition(alpha: Array, parameters: Any) -> Array:
        spectra, strips, data, filled, rtol, levels = parameters
        whole = _completed(spectra, strips, data, filled, alpha, rtol)
        return _shortfall(plan.rule, spectra.modes(whole).point(jnp.log(alpha)), levels)

    parameters = (spectra, strips, data, filled, rtol, levels)
    alpha = moving_root(condition, jnp.exp(last.t), root.status == Status.OK, parameters)
    return _completed(spectra, strips, data, filled, alpha, rtol), alpha, root.status, status


def _completed(
    spectra: _Filter, strips: _margin.Strips, data: Array, filled: Array, alpha: Array, rtol: Array
) -> Array:
    """`filled`, as a function of the data, the kernel and α."""

    def joined(margin: Array, data: Array) -> Array:
        padded = jnp.pad(data, [(0, size - n) for n, size in zip(data.shape, margin.shape)])
        return jnp.where(_margin.outside(data.shape, margin.shape), margin, padded)

    def condition(margin: Array, parameters: Any) -> Array:
        spectra, _, data, alpha, _ = parameters
        residual = _margin.filtered(spectra.lost(alpha), joined(margin, data))
        return jnp.where(_margin.outside(data.shape, margin.shape), residual, 0)

    def inverse(_: Any, rhs: Array, parameters: Any) -> Array:
        spectra, strips, _, alpha, rtol = parameters
        return _margin.solve_margin(spectra.lost(alpha), strips, rhs, rtol)

    parameters = (spectra, strips, data, alpha, rtol)
    return with_derivatives_of(joined, filled, implicit(condition, inverse, filled, parameters), data)
