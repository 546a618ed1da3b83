"""Matrices of integral equations, and differentiation as one of them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import finite, one_of
from jaxinv.core.errors import InputError
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import common_dtype, epsilon, traceable
from jaxinv.core.pytrees import stop_gradient, traced
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.regularize._arguments import noise_of, numbers
from jaxinv.regularize._results import Solution, explain_failure, is_numpy_call
from jaxinv.regularize._tikhonov import tikhonov
from jaxinv.regularize.parameter._rules import rule_name

Kernel = Callable[[Array, Array], ArrayLike]
_GAUSS_POINTS = 8


@traceable
def fredholm(kernel: Kernel, nodes: ArrayLike, *, points: ArrayLike | None = None, kind: int = 1) -> Array:
    """The matrix of a Fredholm integral equation of the first or second kind.

    The integral ``∫ K(x, s) z(s) ds`` runs from the first node to the last.
    z is taken as linear between the nodes, so the error falls as the square of their spacing. The kernel is
    never evaluated on a node: it may have a kink there, a jump, or a singularity as strong as ``1/√|x - s|``.

    Args:
        kernel: ``K(x, s)``, for arrays that broadcast. Write it with jax.numpy to differentiate through it.
        nodes: The increasing s at which z is sought.
        points: The x at which the data are given; the nodes by default.
        kind: 1 for ``∫ K z ds = u``; 2 for ``z - ∫ K z ds = u``, where the points are the nodes.

    Returns:
        A matrix with a row for each point and a column for each node. In float32 it is NaN if the nodes lie so
        far from zero that rounding blurs their cells.

    Example:
        >>> from jaxinv import regularize
        >>> regularize.fredholm(lambda x, s: 1.0, [0.0, 1.0, 2.0], points=[0.5]).round(6)
        array([[0.5, 1. , 0.5]])
    """
    return _matrix(kernel, nodes, points, kind, False)


@traceable
def volterra(kernel: Kernel, nodes: ArrayLike, *, points: ArrayLike | None = None, kind: int = 1) -> Array:
    """The matrix of a Volterra integral equation, whose integral ends at ``s = x``.

    Args:
        kernel, nodes, points, kind: As for `fredholm`. The kernel is ignored for s beyond x.

    Returns:
        A matrix with a row for each point and a column for each node.
    """
    return _matrix(kernel, nodes, points, kind, True)


def _increasing(values: Any, name: str) -> Array:
    array = numbers(values, name)
    if array.ndim != 1 or array.size < 2:
        raise InputError(f"{name} must be a vector of at least 2 values, but its shape is {array.shape}.")
    if not traced(array) and (stalls := np.flatnonzero(np.diff(finite(array, name)) <= 0)).size:
        raise InputError(f"{name} must increase, but entry {stalls[0] + 1} does not exceed the one before.")
    return array


def _matrix(kernel: Any, nodes: Any, points: Any, kind: int, causal: bool) -> Array:
    nodes = _increasing(nodes, "nodes")
    one_of(kind, (1, 2), "kind")
    if kind == 2 and points is not None:
        raise InputError("An equation of the second kind is given at its nodes; leave points out.")
    x = (nodes if points is None else numbers(points, "points").ravel().astype(nodes.dtype))[:, None]
    left, width = nodes[:-1], jnp.diff(nodes)
    covered = jnp.where(x >= nodes[1:], width, jnp.where(x > left, x - left, 0)) if causal else width
    to_left = to_right = jnp.zeros((x.size, width.size), nodes.dtype)
    roots, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    for root, weight in zip((roots + 1) / 2, weights / 2):
        # The substitution s = 3u² - 2u³ makes a square-root singularity at either end of a cell smooth.
        offset = covered * float(root * root * (3 - 2 * root))
        # Cells that do not count are sampled where s < x, so that no NaN reaches a derivative.
        s = jnp.where(covered > 0, left + offset, jnp.where(x > nodes[0], (nodes[0] + x) / 2, left[0]))
        inside = jnp.where(covered > 0, x, jnp.where(x > nodes[0], x, nodes[-1]))
        share = covered * float(6 * root * (1 - root) * weight)
        values = jnp.where(covered > 0, kernel(inside, s), 0) * share
        to_left, to_right = to_left + values * (1 - offset / width), to_right + values * offset / width
    matrix = jnp.pad(to_left, ((0, 0), (0, 1))) + jnp.pad(to_right, ((0, 0), (1, 0)))
    if nodes.dtype == jnp.float32:  # far from the origin it cannot place points within a cell
        matrix = jnp.where((width > 30 * epsilon(nodes) * jnp.abs(left)).all(), matrix, jnp.nan)
    return matrix if kind == 1 else jnp.eye(nodes.size, dtype=matrix.dtype) - matrix


@traceable
def differentiate(
    values: ArrayLike,
    points: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    rule: str = "discrepancy",
    weights: ArrayLike | None = None,
) -> Solution:
    """The derivative of noisy samples: the smoothest one whose integral fits them.

    No value at either end is assumed. If a straight line already fits, x is its slope, α is infinite and the
    status is OK. The cost grows as the cube of the number of points: it suits up to a few thousand.

    Args:
        values: The samples; many series go along leading axes.
        points: Where they were taken, increasing, at any spacing.
        sigma, noise, alpha, rule, weights: As for `tikhonov`. α multiplies the integral of the squared
            second derivative of the fitted curve, with the range of the points taken as 1.

    Returns:
        A solution whose `x` is the derivative at each point.
    """
    centred = points
    if isinstance(points, np.ndarray) and points.ndim == 1 and points.dtype.kind in "if":
        centred = finite(points, "points") - points[:1]  # in float64
    nodes = _increasing(centred, "points").astype(common_dtype(values, points))
    samples, length = numbers(values, "values").astype(nodes.dtype), nodes[-1] - nodes[0]
    if nodes.size < 3 or samples.shape[-1:] != nodes.shape:
        raise InputError(
            "values must end in one entry for each of at least 3 points; their shapes are "
            f"{samples.shape} and {nodes.shape}."
        )
    steps, n = jnp.diff(nodes) / length, nodes.size
    below = jnp.tri(n, n - 1, -1, dtype=nodes.dtype) * steps / 2
    # The first unknown is the constant of integration, which is not penalized.
    A = jnp.pad(below, ((0, 0), (2, 0))) + jnp.pad(below, ((0, 0), (1, 1)))
    L = jnp.diff(jnp.eye(n + 1, dtype=nodes.dtype)[1:], axis=0) / jnp.sqrt(steps)[:, None]
    noise, weights = noise_of(sigma, noise, weights, n)
    options: dict = {"noise": noise, "alpha": alpha, "rule": rule, "weights": weights}
    varying = samples
    if samples.dtype == jnp.float32:  # the constant takes up any offset, whose rounding would swamp the rest
        counted = jnp.isfinite(samples) & (True if weights is None else jnp.asarray(weights) != 0)
        varying = (
            samples
            - stop_gradient(jnp.nan_to_num(jnp.where(counted, samples, 0).sum(-1) / counted.sum(-1)))[
                ..., None
            ]
        )
    fit = tikhonov(A.at[:, 0].set(1), varying, penalty=L, method="direct", **options)
    status = first_status((jnp.isinf(fit.alpha), Status.OK), otherwise=fit.status)
    fit = dataclasses.replace(fit, x=fit.x[..., 1:] / length, status=status)
    if is_numpy_call(fit, values, points):
        explain_failure(fit, samples, rule_name(rule), noise)
    return fit
