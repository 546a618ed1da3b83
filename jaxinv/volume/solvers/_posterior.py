"""Error bars of a model, from a batch of perturbed solves.

The penalty is read as a Gaussian prior, y ~ N(0, R⁻¹ / β). Models are drawn from it, and their noisy data inverted
together. What those inversions miss is a draw from the posterior, less its mean (Oliver, He and Reynolds, 1996).
The α of the discrepancy principle is too large for β, so β is taken from the data unless α was fixed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import warn
from jaxinv.volume._mesh import Mesh
from jaxinv.volume.solvers._covariance import across, projected
from jaxinv.volume.solvers._host import DataSet
from jaxinv.volume.solvers._system import System

_DRAWS, _FEW_DRAWS = 32, 12  # where the data's covariance is a matrix, and where each solve iterates
_BLOCK = 2**22  # cells in all the models that are held at once
_TOLERANCE = 0.5  # on the residual of an iterated solve, over the noise
_MOST_STEPS = 2000
# The order of the products with the windows: upward, easting, northing.
_ORDER: list[tuple[int, ...]] = [(0, 1), (1, 2), (0, 1)]

Windows = tuple[np.ndarray, ...]
Solver = Callable[[np.ndarray], np.ndarray]


class Posterior(NamedTuple):
    standard_error: np.ndarray
    constraint: np.ndarray
    total_error: float


def posterior(data: DataSet, mesh: Mesh) -> Posterior:
    """The errors of each cell and of the volume integral, and how far the data constrain each place."""
    system, problem, count = data.system, data.problem, len(data.data)
    # A regional field that was fitted or removed is unknown, and so hides that part of the model's field.
    free = np.linalg.qr((problem.trend * data.rows).T)[0].T if len(problem.trend) else data.levels
    fixed, covariance = data.choice.alpha, projected(free, data.covariance)
    noise = 1.0 if fixed else data.choice.noise**2 / count  # its variance
    if callable(covariance):
        beta, draws = fixed or min(data.smooth_alpha, data.largest), _FEW_DRAWS
        solve = _iterating(data, free, beta)
    else:
        gains, vectors = np.linalg.eigh(covariance)
        gains, draws = np.maximum(gains, 0), _DRAWS
        beta = fixed or _likeliest(gains, (across(free, data.data) @ vectors) ** 2 / noise)

        def solve(rows: np.ndarray) -> np.ndarray:
            return rows @ vectors / (gains + beta) @ vectors.T

    random, shape = np.random.default_rng(0), system.columns.shape
    size = next(
        size for size in range(draws, 0, -1) if draws % size == 0 and size * mesh.size <= _BLOCK or size == 1
    )
    signs = random.integers(0, 2, (draws // size, size, *shape), np.int8)
    models, fields = zip(*(_from_prior(system, block) for block in signs))
    weights = mesh.volumes * (problem.root_volume > 0) / problem.scale
    seen = np.asarray(system.forward(system.penalty.solve(weights, 0.0)))
    perturbed = np.concatenate(fields) + np.sqrt(beta) * random.normal(size=(draws, count))
    reach = np.sqrt(beta * count) * 30 / (np.linalg.norm(seen) or 1)  # so that one tolerance serves both
    solved = across(free, solve(across(free, np.vstack([perturbed, reach * seen]))))
    coefficients, multiplier = solved[:-1], solved[-1] / reach

    variance = noise / beta
    if callable(covariance) and not fixed and np.isfinite(data.smooth_alpha):
        # One step of the fixed point of MacKay (1992): the draws' models should be as large as the data's.
        drawn = np.mean(np.sum(coefficients * (perturbed - beta * coefficients), axis=1))
        variance = max(variance, data.smooth_penalty / drawn)
    active, windows = problem.root_volume > 0, _windows(mesh, data.stations)
    blocks = zip(models, coefficients.reshape(len(signs), size, -1))
    sums = sum(np.asarray(_squares(system, *block, problem.root_volume, windows), float) for block in blocks)
    prior = np.asarray(system.penalty.variances())
    # What the data see varies no faster than the windows, so a mean over them thins the scatter of the draws.
    found, missed = (windows[1] @ (part * active) @ windows[2].mT for part in np.split(sums, 2))
    share, constraint = active * found / np.maximum(found + missed, 1e-300)
    if len(shape) == 4:  # the data see one blend of the three components
        constraint = np.minimum(3 * constraint, 1)
    inverse_scale = np.sqrt(np.mean(problem.scale.reshape(-1, *mesh.shape) ** -2.0, axis=0))
    cells = np.sqrt(variance * prior * (1 - share)) * inverse_scale * active
    left = weights - np.asarray(system.adjoint(multiplier))
    total = np.vdot(left, system.penalty.solve(left, 0.0)) + beta * multiplier @ multiplier
    return Posterior(cells, constraint, float(np.sqrt(variance * total)))


def _likeliest(gains: np.ndarray, power: np.ndarray) -> float:
    """The β of the greatest marginal likelihood. Data that are all noise get the prior that they could just detect."""
    trials = gains.max() * np.logspace(-14, 0, 281)
    variances = 1 + gains / trials[:, None]
    return float(trials[np.argmin((np.log(variances) + power / variances).sum(axis=1))])


@jax.jit
def _from_prior(system: System, signs: Array) -> tuple[Array, Array]:
    """Models of the covariance R⁻¹, and their fields. Random signs serve as well as normal numbers, and cost less."""
    models = jax.vmap(system.penalty.colour)(2 * signs.astype(jnp.float32) - 1)
    return models, jax.vmap(system.forward)(models)


@jax.jit
def _squares(
    system: System, models: Array, coefficients: Array, root_volume: Array, windows: Windows
) -> Array:
    """Sums over the draws, of the squares of what the inversions find and of what they miss.

    Each comes for single cells, and for the means over the windows.
    """

    def inverted(row: Array) -> Array:
        return system.penalty.solve(system.adjoint(row).astype(models.dtype), 0.0)

    found, (up, north, east) = jax.vmap(inverted)(coefficients), windows
    sums = []
    for part in (found, models - found):
        cells = part.reshape(-1, *root_volume.shape)
        weighted = cells * root_volume.astype(cells.dtype)
        means = jnp.einsum(
            "dzyx,kz,kjy,kix->dkji", weighted, up, north, east, precision="highest", optimize=_ORDER
        )
        sums += [(cells**2).sum(axis=0), (means**2).sum(axis=0)]
    return jnp.stack(sums)


def _windows(mesh: Mesh, stations: np.ndarray) -> Windows:
    """Gaussian weights along upward, northing and easting, for each layer a window about as wide as it is deep.

    None is wider than a tenth of the survey. A single cell would not do: the smaller it is, the less the data see it.
    """
    east, north, up = (centres.ravel() for centres in mesh.centres)
    widths = np.clip(np.quantile(stations[2], 0.1) - up, 0, np.ptp(stations[:2], axis=1).max() / 10) / 2
    widths = np.maximum(widths, np.diff(mesh.easting).min() / 2)
    level = [np.exp(-0.5 * ((at - at[:, None]) / widths[:, None, None]) ** 2) for at in (north, east)]
    weights = np.exp(-2 * ((up - up[:, None]) / widths[:, None]) ** 2), *level
    return tuple((part * (part > 1e-6)).astype(np.float32) for part in weights)


def _iterating(data: DataSet, free: np.ndarray, beta: float) -> Solver:
    """Conjugate gradients for (K + β) x = each row, all in step."""

    def apply(rows: np.ndarray) -> np.ndarray:
        images = np.asarray(data.system.covariance_times(across(free, rows), 0.0))
        return across(free, images) + beta * rows

    def solve(rows: np.ndarray) -> np.ndarray:
        x, residual, direction, last = np.zeros_like(rows), rows, np.zeros_like(rows), np.inf
        for _ in range(_MOST_STEPS):
            if np.mean(residual**2, axis=1).max() <= _TOLERANCE**2 * beta:
                return x
            scaled = data.precondition(residual, beta) if data.precondition else residual
            size = np.sum(residual * scaled, axis=1, keepdims=True) + 1e-300
            direction, last = scaled + size / last * direction, size
            image = apply(direction)
            length = size / (np.sum(direction * image, axis=1, keepdims=True) + 1e-300)
            x, residual = x + length * direction, residual - length * image
        warn("The solves for the error bars did not converge, so those are too large.")
        return x

    return solve
