"""The two retrievals for one spectrum, with their errors.

A few optical depths fix two to four numbers, so both retrievals need a prior. They share one: a fine and a
coarse mode whose sizes and widths span the urban, smoke, dust and marine aerosols of Dubovik et al. (2002).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxinv.aerosol._result import Properties, Retrieval
from jaxinv.core.precision import epsilon
from jaxinv.core.status import Status
from jaxinv.linalg.operators import Linear
from jaxinv.linalg.vectors import safe_sqrt
from jaxinv.minimize import levenberg_marquardt
from jaxinv.regularize import lavrentiev, tikhonov
from jaxinv_kernels.arrays import dot

LEAST_CHANNELS = 3
POOR_MISFIT = 3.0

# Means and standard deviations of the logarithms of: the total volume over its first guess; coarse over fine
# volume; the fine mode's volume median radius (µm) and width (in ln r); the same for the coarse mode.
_MEAN = np.log([1.0, 1.0, 0.16, 0.45, 2.7, 0.65])
_SPREAD = np.array([3.0, 1.5, 0.3, 0.18, 0.25, 0.12])

# The smooth retrieval departs from its first guess by about this fraction, over about this range of ln r.
_DEPARTURE, _RANGE = 0.7, 0.7
_FLOOR = 0.2  # of a typical value: room for particles where the first guess has none


class Grid(NamedTuple):
    """What all spectra share."""

    log_radius: Array
    weights: Array  # of the trapezoid rule in ln r
    fine: Array  # the share of each bin that belongs to the fine mode
    shapes: Array  # candidates for the first guess, of unit volume
    offsets: Array  # their first three parameters, in standard deviations of the prior
    taper: Array  # falls to nothing at both ends
    correlation: Array  # of the departure from the first guess
    reference: Array  # the extinction matrix's row at 500 nm, and its change with the index


class Spectrum(NamedTuple):
    optical_depth: Array
    noise: Array
    valid: Array
    matrix: Array
    change: Array  # of the matrix, for one standard deviation of the refractive index
    candidates: Array  # the optical depths of `Grid.shapes`, by channel


def make_grid(log_radius: Array, split: Array, reference: Array) -> Grid:
    step, count, dtype = log_radius[1] - log_radius[0], log_radius.size, log_radius.dtype
    weights = jnp.full(count, step).at[jnp.array([0, -1])].divide(2)
    below = jnp.clip((jnp.log(split) - log_radius) / step, -1, 1)
    fine = 0.5 + below - below * jnp.abs(below) / 2
    ratio, size = (a.ravel() for a in np.meshgrid(np.linspace(-3, 3, 16), np.linspace(-3, 3, 10)))
    offsets = jnp.asarray(np.stack([0 * ratio, ratio, size], -1), dtype)
    shapes = jax.vmap(lambda z: _bimodal(log_radius, _modes(jnp.pad(z, (0, 3)), 1.0)))(offsets)
    slope = jnp.diff(jnp.eye(count, dtype=dtype), axis=0)
    precision = (step * jnp.eye(count, dtype=dtype) + _RANGE**2 / step * dot(slope.T, slope)) / (2 * _RANGE)
    taper = jnp.sin(jnp.pi * jnp.linspace(0.02, 0.98, count, dtype=dtype))
    return Grid(log_radius, weights, fine, shapes, offsets, taper, jnp.linalg.inv(precision), reference)


def solve(grid: Grid, spectrum: Spectrum, smoothing: Array, method: str) -> Retrieval:
    """The maximum a posteriori distribution and its linearized errors (optimal estimation).

    `method` is "lognormal", "smooth" or "unbounded". The last is the smooth one without its bound at zero: far
    cheaper, and equal to it unless it turns negative.
    """
    channels = spectrum.valid.sum(dtype=jnp.int32)
    enough = channels >= LEAST_CHANNELS
    used = spectrum.valid & enough
    weight = jnp.where(used, 1 / jnp.where(used, spectrum.noise, 1), 0)
    data = jnp.where(used, spectrum.optical_depth, 0) * weight
    matrix = spectrum.matrix * weight[:, None]

    def forward(volume: Array) -> Array:
        """Optical depth over the noise. The weights come last, so that a batch shares one matrix product."""
        return dot(volume, spectrum.matrix.T) * weight

    share = _first_guess(grid, spectrum, weight, data)
    guess = dot(share, grid.shapes)
    typical = forward(guess).sum() / jnp.where(enough, dot(weight, spectrum.matrix.sum(1)), 1)
    scale = _DEPARTURE * (guess + _FLOOR * typical * grid.taper) / jnp.sqrt(smoothing)

    def covariance(rows: Array) -> Array:
        return dot(rows * scale, grid.correlation) * scale

    cross = covariance(matrix)
    gram = forward(cross)
    whiten = _inverse_factor(gram + jnp.eye(data.size, dtype=data.dtype))
    gain = dot(whiten, cross)
    variance, explained = scale**2 * jnp.diag(grid.correlation), (gain**2).sum(0)

    if method == "lognormal":
        start = jnp.pad(dot(share, grid.offsets) / share.sum(), (0, 3))
        volume, modes, status, (slopes, mode_slopes) = _fit_modes(grid, forward, data, share.sum(), start)
    elif method == "smooth":
        volume, status = _bounded(grid, matrix, data, guess, scale)
    else:
        solution = lavrentiev(gram, data - forward(guess), alpha=1.0)
        volume, status = guess + dot(solution.x, cross), solution.status

    # Errors are linearized about the solution. A wrong index acts on it like a bias in the data.
    bulk, rows = _bulk(grid, volume)
    bias = -dot(spectrum.change, volume) * weight
    direct = jnp.zeros_like(bulk).at[-1].set(dot(grid.reference[1] * grid.fine, volume))
    if method == "lognormal":
        jacobian = forward(slopes.T).T
        root = _inverse_factor(dot(jacobian.T, jacobian) + jnp.eye(6, dtype=data.dtype))
        move = dot(dot(root, dot(bias, jacobian)), root)

        def error(slopes: Array, direct: Any = 0) -> Array:
            return safe_sqrt((dot(slopes, root.T) ** 2).sum(-1) + (dot(slopes, move) + direct) ** 2)

        errors: tuple = (error(slopes), *error(dot(rows, slopes), direct), error(mode_slopes))
        information = 6 - (root**2).sum()
    else:
        shift, modes = dot(dot(whiten, bias), gain), None
        spread = covariance(rows)
        left = (spread * rows).sum(-1) - (dot(forward(spread), whiten.T) ** 2).sum(-1)
        bulk_errors = safe_sqrt(left + (dot(rows, shift) + direct) ** 2)
        errors = (safe_sqrt(variance - explained + shift**2), *bulk_errors, None)
        information = data.size - (whiten**2).sum()

    std = Properties(*errors)
    predicted, fine = dot(jnp.stack([volume, volume * grid.fine]), spectrum.matrix.T)
    misfit = safe_sqrt(((predicted * weight - data) ** 2).sum() / jnp.maximum(channels, 1))
    status = jnp.where((status == Status.OK) & (misfit > POOR_MISFIT), Status.POOR_FIT, status)
    status = jnp.where(jnp.isfinite(misfit + std.fine_volume), status, Status.NOT_FINITE)
    # Beyond this, the identity in gram + I is lost in rounding: in float32, near a signal 1,000 times the noise.
    status = jnp.where(epsilon(gram) * jnp.trace(gram) > 0.5, Status.SINGULAR, status)
    status = jnp.where(enough, status, Status.TOO_FEW_DATA).astype(jnp.int32)
    resolved = explained / jnp.maximum(variance, jnp.finfo(variance.dtype).tiny ** 0.5)
    values = (volume, *bulk, modes, std, resolved, information, predicted, fine, misfit)
    fields: tuple = (*jax.tree.map(lambda v: jnp.where(enough, v, jnp.nan), values), channels, status, None)
    return Retrieval(*fields)


def _first_guess(grid: Grid, spectrum: Spectrum, weight: Array, data: Array) -> Array:
    """The volume of each candidate in their posterior mean."""
    # The candidates are few, so none need fit to better than a few per cent.
    loose = 1 / (1 + (0.03 * data) ** 2)
    overlap = dot(loose * weight * data, spectrum.candidates)
    power = dot(loose * weight**2, spectrum.candidates**2)
    power = jnp.where(power == 0, 1, power)
    # A signal below the noise is given a tenth of the noise, so that the guess stays positive.
    volume = jnp.maximum(overlap / power, 0.1 * jax.lax.rsqrt(power))
    return volume * jax.nn.softmax(volume * (overlap - volume * power / 2) - (grid.offsets**2).sum(-1) / 2)


def _modes(z: Array, total: Any) -> Array:
    """Volume, volume median radius and width of both modes, from standardized parameters."""
    p = jnp.exp(_MEAN.astype(z.dtype) + _SPREAD.astype(z.dtype) * z)
    fine = total * p[0] / (1 + p[1])
    return jnp.stack([fine, p[2], p[3], fine * p[1], p[4], p[5]]).reshape(2, 3)


def _bimodal(log_radius: Array, modes: Array) -> Array:
    def mode(volume: Array, median: Array, width: Array) -> Array:
        distance = (log_radius - jnp.log(median)) * (1 / width)
        return volume / (math.sqrt(2 * math.pi) * width) * jnp.exp(-(distance**2) / 2)

    return mode(*modes[0]) + mode(*modes[1])


def _fit_modes(grid: Grid, forward: Linear, data: Array, total: Array, start: Array) -> tuple:
    """Levenberg-Marquardt under the prior: the distribution, its modes, a status, and the Jacobians of both."""

    def state(z: Array) -> tuple[Array, Array]:
        modes = _modes(z, total)
        return _bimodal(grid.log_radius, modes), modes

    def residuals(z: Array) -> Array:
        return jnp.concatenate([forward(state(z)[0]) - data, z])

    fit = levenberg_marquardt(residuals, start, rtol=max(1e-5, float(jnp.finfo(data.dtype).eps) ** 0.5))
    return *state(fit.x), fit.status, jax.jacfwd(state)(fit.x)


def _bounded(grid: Grid, matrix: Array, data: Array, guess: Array, scale: Array) -> tuple[Array, Array]:
    """In units of `scale`, the penalty is the W₂¹ norm over ln r in units of `_RANGE`."""
    spacing = (grid.log_radius[1] - grid.log_radius[0]) / _RANGE
    scaled, prior = matrix * scale, guess / scale
    found = tikhonov(scaled, data, alpha=0.5, order=1, spacing=spacing, prior=prior, constraint="nonnegative")
    return found.x * scale, found.status


def _bulk(grid: Grid, volume: Array) -> tuple[Array, Array]:
    """The six numbers of `Properties`, and their gradients with respect to the distribution."""
    parts = grid.weights * jnp.stack([grid.fine, 1 - grid.fine, jnp.ones_like(grid.fine)])
    per_radius = parts * jnp.exp(-grid.log_radius)
    volumes, areas = dot(parts, volume), dot(per_radius, volume)
    areas = jnp.where(areas == 0, 1, areas)
    radii = volumes / areas
    extinction = grid.reference[:1] * grid.fine
    values = jnp.concatenate([volumes[:2], radii, dot(extinction, volume)])
    radius_slopes = (parts - radii[:, None] * per_radius) / areas[:, None]
    return values, jnp.concatenate([parts[:2], radius_slopes, extinction])


def _inverse_factor(matrix: Array) -> Array:
    """W with Wᵀ W the inverse of `matrix`."""
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)
