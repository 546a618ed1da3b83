"""The relief of a density interface, such as the floor of a basin or the Moho."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.bodies._refit.interface import Relief, smoothness
from jaxinv.bodies._result import Interface
from jaxinv.bodies._unknowns import Site
from jaxinv.bodies.anomaly import Stations, prepare, with_errors
from jaxinv.bodies.components import G, gravity_scale
from jaxinv.core.checks import finite, on_ground, positive
from jaxinv.core.errors import InputError, SolveError, argument, log, warn
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import convenient, instead
from jaxinv.core.results import with_warnings
from jaxinv.core.status import Status
from jaxinv.core.threads import serial_blas
from jaxinv.core.types import ArrayLike
from jaxinv.regularize import tikhonov
from jaxinv_kernels.arrays import in_blocks
from jaxinv_kernels.prisms import Prism

_MOST_CELLS = 2500


@instead("Call it once outside, then bodies.refit with its result.")
@convenient
def fit_interface(
    coordinates: Stations,
    values: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    contrast: float,
    level: float,
    ceiling: float | None = None,
    cell: float | None = None,
    percent: float = 0.0,
    clearance: float = 0.0,
    crs: str | None = None,
) -> Interface:
    """The smoothest relief of a density interface that fits a g_z anomaly to its errors.

    This is Occam's inversion (Constable et al., 1987): Gauss-Newton with α from the discrepancy principle in
    each step, here from a flat interface and from Bouguer slabs. Under a single profile the relief is 2-D.

    Args:
        coordinates: A survey from `jaxinv.io.read_survey`, or (easting, northing, upward) in metres.
        values: With coordinates: the anomaly in mGal. It must be zero where the interface lies at `level`.
        sigma: Its standard errors: one number, or one for each station. By default those of the survey, or
            else 3 % of the spread, with a warning.
        contrast: The density under the interface less that above it, in kg/m³.
        level: The height of the undisturbed interface, negative below sea level. For a basin, the ground.
        ceiling: The height that it cannot exceed. By default `level`, or the lowest station if that is higher.
        cell: The width of the cells. By default it follows the spacing of the stations, for up to 24 a side.
        percent, clearance, crs: As in `fit`.

    Returns:
        The heights of the interface with their standard errors.

    Raises:
        SolveError: No interface fits the data.
    """
    if (unit := getattr(coordinates, "unit", None)) not in (None, "mGal"):
        raise InputError(f"A density interface is fitted to gravity in mGal, but the survey is in {unit}.")
    data = with_errors(prepare(coordinates, values, sigma, None, None, percent, clearance, crs))
    points, values, sigma = np.array(on_ground(data.coordinates, data.scale)), data.values, data.sigma
    contrast, level = float(finite(contrast, "contrast")), float(finite(level, "level"))
    ceiling = max(level, points[2].min()) if ceiling is None else float(finite(ceiling, "ceiling"))
    if contrast == 0:
        raise InputError("An interface needs a density contrast that is not zero.")
    if level > ceiling or level > points[2].max():
        raise InputError(f"The level {level:g} m is above the ceiling or the stations. Depths are negative.")
    site, profile = Site.of(points)
    turn = np.array([site.along, [-site.along[1], site.along[0]]]) if profile else np.eye(2)
    local = np.vstack([turn @ (points[:2] - site.origin[:2, None]), points[2]])
    edges = _edges(local, profile, cell)
    grid = (len(edges[1]) - 1, len(edges[0]) - 1)
    check_memory(60.0 * len(values) * grid[0] * grid[1], "The interface", "Use larger cells or fewer data.")
    west, south = np.meshgrid(edges[0][:-1], edges[1][:-1])
    east, north = np.meshgrid(edges[0][1:], edges[1][1:])
    sides = [side.ravel() for side in (west, east, south, north)]
    centres = np.array([(west + east).ravel(), (south + north).ravel()]) / 2

    base = level - 40 * site.scale  # every column stands on this, which keeps the field smooth at `level`
    flat = np.full(west.size, level)
    offset = np.asarray(_columns(local, sides, base, flat)[0])

    def model(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        field, slopes = _columns(local, sides, base, heights)
        return contrast * (np.asarray(field) - offset) / sigma, contrast * np.asarray(slopes) / sigma[:, None]

    from scipy.spatial import KDTree

    slabs = level + values[KDTree(local[:2].T).query(centres.T)[1]] / (2e5 * np.pi * G * contrast)
    penalty, scaled = smoothness(grid), values / sigma
    with serial_blas():
        limits = level, base / 2 + level / 2, ceiling
        runs = [_occam(model, scaled, penalty, start, limits) for start in (flat, slabs.clip(*limits[1:]))]
    heights, alpha, misfit, converged = min(
        runs, key=lambda run: (not run[3], np.linalg.norm(penalty @ (run[0] - level)) if run[3] else run[2])
    )
    if not converged:
        raise SolveError(
            f"No interface was found that fits the data; the best χ²/N was {misfit:.3g}. Check the sign and size "
            "of the contrast, the level, the errors, and that the anomaly is zero where the interface is flat."
        )
    predicted, slopes = model(heights)
    if np.isinf(alpha):
        warn("The flat interface already fits the data. Check the standard errors.")
    weight = alpha if np.isfinite(alpha) else 1 / site.scale**2
    curvature = slopes.T @ slopes + weight * penalty.T @ penalty
    easting, northing = ((turn.T @ centres + site.origin[:2, None]) * np.c_[list(data.scale)]).reshape(
        2, *grid
    )
    error = np.sqrt(np.diag(np.linalg.inv(curvature))).reshape(grid)
    status = np.array(Status.OK if np.isfinite(alpha) else Status.NO_ROOT, np.int32)
    relief = easting, northing, heights.reshape(grid), error
    above = local - np.array([[0], [0], [level]])
    state = Relief(above, sides, limits[1] - level, ceiling - level, site.scale, heights - level, grid)
    result = Interface(*relief, predicted * sigma, misfit, alpha, status, data, contrast, level, state)
    return with_warnings(result, getattr(coordinates, "warnings", ()))


def _edges(points: np.ndarray, profile: bool, cell: float | None) -> list[np.ndarray]:
    """Cells under the stations and one beyond them. A profile's cells are all but endless across it."""
    extent, count = np.ptp(points[:2], axis=1), points.shape[1]
    if not extent.max() > 0:
        raise InputError("All stations lie at one place, so they cannot give the relief of an interface.")
    if cell is None and profile:
        cell = extent[0] / min(max(count - 1, 8), 150)
    elif cell is None:
        cell = np.sqrt(extent.prod() / min(count, 22**2))
    cell = positive(cell, argument("cell"))
    counts = np.ceil(extent / cell - 1e-9) + 3
    if (total := counts[0] if profile else counts.prod()) > _MOST_CELLS:
        raise InputError(f"{total:,.0f} cells exceed the limit of {_MOST_CELLS:,}. Raise {argument('cell')}.")
    middles = (points.min(axis=1) + points.max(axis=1)) / 2
    edges = [middle + cell * (np.arange(n + 1) - n / 2) for middle, n in zip(middles, counts)]
    return [edges[0], np.array([-1e3, 1e3]) * extent[0]] if profile else edges


@jax.jit
def _columns(points: Array, sides: list[Array], base: Array, heights: Array) -> tuple[Array, Array]:
    """g_z of columns of unit density, and its Jacobian in their heights.

    Each column's field depends on its own height alone, so one forward-mode pass gives the whole Jacobian.
    """

    def block(part: Array) -> tuple[Array, Array]:
        def each(top: Array) -> Array:
            return gravity_scale((2,)) * Prism(list(part.T[..., None]), [*sides, base, top]).derivative((2,))

        field, slopes = jax.jvp(each, (heights,), (jnp.ones_like(heights),))
        return field.sum(axis=1), slopes

    return in_blocks(block, points.T, 64)


def _occam(
    model: Any, data: np.ndarray, penalty: np.ndarray, heights: np.ndarray, limits: Any
) -> tuple[np.ndarray, float, float, bool]:
    """Occam's iteration (Constable et al., 1987). Returns the heights, α, χ²/N and whether it converged."""
    (level, low, high), noise, alpha = limits, np.sqrt(len(data)), np.inf
    if np.linalg.norm(data) <= noise:
        return np.full_like(heights, level), alpha, float(np.mean(data**2)), True
    predicted, slopes = model(heights)
    misfit = np.linalg.norm(data - predicted)
    for step in range(25):
        # With JAX data, a trial that fails reports its status and does not warn.
        linear = jnp.asarray(data - predicted + slopes @ (heights - level))
        guess, upper = (heights - level, None), high - level
        # The target misfit falls in stages, which keeps each step where the linearization holds.
        for target in dict.fromkeys(max(noise, share * misfit) for share in (0.1, 0.5, 0.9)):
            solution = tikhonov(slopes, linear, noise=target, penalty=penalty, upper=upper, guess=guess)
            if solution.status == Status.OK:
                break
        else:
            break
        alpha, move = float(solution.alpha), np.maximum(level + np.asarray(solution.x), low) - heights
        for _ in range(6):
            predicted, slopes = model(heights + move)
            if np.linalg.norm(data - predicted) < max(misfit, 1.1 * noise):
                break
            move = move / 2
        else:
            break
        heights, misfit = heights + move, np.linalg.norm(data - predicted)
        log.debug("Step %d: χ²/N = %.4g", step + 1, misfit**2 / len(data))
        if abs(misfit / noise - 1) < 0.005 and np.linalg.norm(move) < 0.01 * np.linalg.norm(heights - level):
            return heights, alpha, float(misfit**2 / len(data)), True
    return heights, alpha, float(misfit**2 / len(data)), False
