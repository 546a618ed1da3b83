"""Compiled steps of the waveform fit, with the wavelet eliminated by variable projection.

A medium is an array with a row for each layer, padded to a fixed height: the logarithm of the speed, the
logarithm of a one-way time, and atanh η of the interface on top. The time is the source's in row 0, from the
source to the first interface in row 1, and across the layer above in the others. Times are in samples, and
the speed is the cutoff λc of the largest wavenumber in radians per sample.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxinv.minimize import levenberg_marquardt
from jaxinv_kernels import reflectivity
from jaxinv_kernels.arrays import array_module, dot
from jaxinv_kernels.qr import orthonormalize

WRAP = 1e-5
SPREAD = 0.7  # a weak prior on each contrast; it only holds what the records leave free
SPEED_STEPS = np.array([0.55, 0.7, 0.85, 1.0, 1.18, 1.42, 1.8])  # tried below a new interface
_PLAIN = 3  # the index of the step 1


class Problem(NamedTuple):
    """All that a fit holds fixed."""

    values: Array  # (records, samples)
    shaping: Array  # (records, frequencies): each record's gain, the filter and the delay of the first tap
    wavenumbers: Array  # (records,), over the largest
    weight: Array  # (samples,)
    taps: Array  # 1 for each sample of the wavelet that is free, then 0
    layers: Array


class TracedProblem(Problem):
    """One whose wavelet is found by QR. That is slower than Cholesky, but holds in float32 and under vmap."""


class Linear(NamedTuple):
    """A fit, linearized about one medium."""

    model: Array  # (records, samples)
    wavelet: Array
    design: Array  # weighted, one row for each tap
    factor: Any  # Cholesky factor of its Gram matrix, or its Q and R⁻¹
    pulse: Array  # (records, frequencies): what multiplies the response


def _line(problem: Problem) -> np.ndarray:
    return reflectivity.laplace_line(2 * problem.weight.size, WRAP).astype(problem.shaping.dtype)


def medium(x: Any, step: Any, wavenumbers: Any) -> list[Any]:
    """Speeds, thicknesses, ratios and source depth in the caller's units, in which a sample lasts `step`."""
    xp = array_module(x)
    velocity = xp.exp(x[:, 0]) / (step * xp.abs(wavenumbers).max())
    time = xp.exp(x[:, 1]) * step
    delay = time[1:] + time[0] * (np.arange(1, len(x)) == 1)
    ratio = velocity[1:] / velocity[:-1] * xp.exp(-2 * x[1:, 2])
    return [velocity, velocity[:-1] * delay, ratio, velocity[0] * time[0]]


def _unpack(x: Array, layers: Array) -> Array:
    """Speeds, times and contrasts d. Padding repeats the half-space and reflects nothing."""
    live = jnp.arange(len(x)) < layers
    speed = jnp.where(live, x[:, 0], x[layers - 1, 0])
    return jnp.exp(jnp.stack([speed, live * x[:, 1], 2 * live * x[:, 2]]))


def _response(terms: Array, problem: Problem) -> Array:
    """The response at each record and frequency."""
    speed, time, contrast = terms
    s = _line(problem)
    gamma = reflectivity.vertical(s, speed * problem.wavenumbers[:, None])
    reflection = reflectivity.stack(gamma, time[1:], contrast[1:])
    return reflectivity.surface(s, gamma[0], reflection, time[0], time[1])


def _per_frequency(x: Array, problem: Problem) -> Array:
    """One copy of the medium for each record and frequency."""
    terms = _unpack(x, problem.layers).astype(problem.shaping.dtype)
    return jnp.broadcast_to(terms[..., None, None], (*terms.shape, *problem.shaping.shape))


def _project(response: Array, problem: Problem) -> Linear:
    import chex

    chex.assert_equal_shape([response, problem.shaping])
    samples, taps = problem.weight.size, problem.taps.size
    impulse = reflectivity.to_time(response * problem.shaping, samples, WRAP, lead=min(taps, 32))
    impulse = jnp.pad(impulse, ((0, 0), (max(taps - 32, 0), 0)))
    shifts = jax.vmap(lambda k: jax.lax.dynamic_slice_in_dim(impulse, taps - k, samples, 1))(jnp.arange(taps))
    design = (shifts * problem.weight * problem.taps[:, None, None]).reshape(taps, -1)
    damping, data = 1e-13 * jnp.sum(design**2), (problem.values * problem.weight).ravel()
    factor: Any
    if isinstance(problem, TracedProblem):
        q, w = orthonormalize(jnp.vstack([design.T, jnp.sqrt(damping) * jnp.eye(taps, dtype=design.dtype)]))
        factor, wavelet = (q[: data.size], w), dot(w, dot(data, q[: data.size]))
    else:
        factor = jnp.linalg.cholesky(dot(design, design.T) + damping * jnp.eye(taps))
        wavelet = cho_solve((factor, True), dot(design, data))
    model = dot(wavelet, shifts.reshape(taps, -1)).reshape(-1, samples)
    pulse = problem.shaping * reflectivity.to_laplace(wavelet, 2 * samples, WRAP)
    return Linear(model, wavelet, design, factor, pulse)


@jax.jit
def linearize(x: Array, problem: Problem) -> tuple[Linear, Array, Array]:
    """The fit, Kaufman's Jacobian (a row for each unknown), and minus the derivative of the best wavelet."""
    # Each frequency depends on its own copy of the medium, so one reverse pass gives every derivative.
    response, pull = jax.vjp(lambda terms: _response(terms, problem), _per_frequency(x, problem))
    fit = _project(response, problem)
    slopes = reflectivity.to_time(pull(jnp.ones_like(response))[0] * fit.pulse, problem.weight.size, WRAP)
    chain = jax.jacfwd(_unpack)(x, problem.layers).reshape(x.size, x.size)
    slopes = dot(chain.T, (slopes * problem.weight).reshape(x.size, -1))
    if isinstance(problem, TracedProblem):
        q, w = fit.factor
        absorbed = dot(slopes, q)
        return fit, slopes - dot(absorbed, q.T), dot(absorbed, w.T)
    coupling = cho_solve((fit.factor, True), dot(fit.design, slopes.T)).T
    return fit, slopes - dot(coupling, fit.design), coupling


@jax.jit
def evaluate(x: Array, problem: Problem) -> Array:
    """The records that a medium predicts with its best wavelet."""
    return _project(_response(_unpack(x, problem.layers)[..., None, None], problem), problem).model


def prior(x: Array, layers: Array) -> Array:
    """The residuals of the prior on the contrasts."""
    return jnp.stack([jnp.diff(x[:, 0]), x[1:, 2]]) * (jnp.arange(1, len(x)) < layers) / SPREAD


def misfit_function(problem: Problem) -> Callable[[Array], Array]:
    """The weighted residuals as a function of the medium, with Kaufman's (1975) Jacobian as its derivative."""

    def weighted(model: Array) -> Array:
        return ((model - problem.values) * problem.weight).ravel()

    @jax.custom_jvp
    def misfit(x: Array) -> Array:
        return weighted(evaluate(x, problem))

    @misfit.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        fit, slopes, _ = linearize(primals[0], problem)
        return weighted(fit.model), dot(tangents[0].ravel(), slopes)

    return misfit


@jax.jit
def refine(x: Array, free: Array, problem: Problem, rtol: float) -> Array:
    """Least squares in the entries of `x` that `free` marks."""
    misfit = misfit_function(problem)

    def residuals(move: Array) -> tuple[Array, ...]:
        trial = x + free * move
        return misfit(trial), prior(trial, problem.layers), move / 2

    return x + free * levenberg_marquardt(residuals, jnp.zeros_like(x), max_steps=8, rtol=rtol).x


@jax.jit
def echoes(x: Array, problem: Problem, pulse: Array) -> tuple[Array, Array]:
    """γ in the half-space of `x`, and the records' change if it began with one more interface.

    There is one change for each of `SPEED_STEPS` with η = 0, but for the step 1 it is the change per unit η.
    """
    # A faint interface at no delay: its derivative carries the path down and up, with all multiples.
    terms = _per_frequency(x, problem).at[1, problem.layers].set(0.0)
    nudge = jnp.zeros_like(terms).at[2, problem.layers].set(2.0)
    path = jax.jvp(lambda terms: _response(terms, problem), (terms,), (nudge,))[1] * pulse
    cutoff = jnp.exp(x[problem.layers - 1, 0]) * problem.wavenumbers[:, None]
    gamma = reflectivity.vertical(_line(problem), SPEED_STEPS[:, None, None] * cutoff)
    shapes = reflectivity.interface(gamma[_PLAIN], gamma, 1.0).at[_PLAIN].set(1.0) * path
    return gamma[_PLAIN].astype(jnp.complex64), shapes.astype(jnp.complex64)


@jax.jit
def passages(gamma: Array, delays: Array) -> Array:
    """Two-way travel. It is compiled apart from `scan`, where XLA would repeat it for every speed."""
    return reflectivity.exp(-2 * gamma * delays[:, None, None, None].astype(jnp.float32))


@jax.jit
def projection(problem: Problem, fit: Linear, slopes: Array) -> tuple[Array, Array, Array]:
    """An orthonormal basis of the wavelet's and the known layers' derivatives, the residual orthogonal to it,
    and the weight.
    """
    factor = jnp.linalg.cholesky(dot(slopes, slopes.T) + jnp.eye(len(slopes)))
    wavelet = solve_triangular(fit.factor, fit.design, lower=True)
    known = jnp.concatenate([wavelet, solve_triangular(factor, slopes, lower=True)])
    residual = ((problem.values - fit.model) * problem.weight).ravel()
    residual -= dot(dot(known, residual), known)
    return known.astype(jnp.float32), residual.astype(jnp.float32), problem.weight.astype(jnp.float32)


@jax.jit
def scan(passage: Array, shapes: Array, known: Array, residual: Array, weight: Array) -> tuple[Array, Array]:
    """The fall in the misfit and the best η, by delay and speed, to first order in the new reflection."""
    waves = reflectivity.to_time(passage * shapes, weight.size, WRAP) * weight
    waves = waves.reshape(len(passage), SPEED_STEPS.size, -1)
    absorbed, match = dot(waves, known.T), dot(waves, residual)
    gram = 1.0001 * dot(waves, waves.mT) - dot(absorbed, absorbed.mT)
    bent = SPEED_STEPS != 1
    norm = gram[:, _PLAIN, _PLAIN, None] + SPREAD**-2
    eta = (match[:, _PLAIN, None] - bent * gram[:, _PLAIN]) / norm
    return bent * (2 * match - jnp.diagonal(gram, axis1=1, axis2=2)) + eta**2 * norm, eta
