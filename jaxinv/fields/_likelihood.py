"""Chooses depths, weights and noise by maximizing the marginal likelihood of the data on patches."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv._layers import serial_blas
from jaxinv.fields import _patches
from jaxinv.fields._covariance import Parameters, Prior, Stations, matrix
from jaxinv.minimize._loop import dot
from jaxinv.regularize._lavrentiev import factor, whiten
from jaxinv_kernels.layers import Planes

_PLANES = 3
_BLOCK, _GIVEN = 24, 40
_STEP, _STEPS = 4, 16  # patches in one step, which fit the cache, and steps in one call
_MOST = 256  # patches; a larger survey is sampled
_COLUMNS = 8  # of values; more would hardly change the choice
_ENOUGH = 0.3  # a gain in log likelihood, over three steps, that no prediction would notice
_PULL, _WALL = 0.01, 50.0  # stiffness toward the start, and beyond the limits, on a log scale


class _Batch(NamedTuple):
    stations: Stations
    values: Any
    weight: Any
    steps: Any


def choose(
    stations: Stations, values: np.ndarray, kinds: tuple[str, ...], given: Parameters, least_noise: float
) -> Parameters:
    """Fill in the fields of `given` that are None. The columns of `values` have their means removed.

    The noise that it chooses is at least `least_noise` times the spread of the values.
    """
    values = values[:, :_COLUMNS]
    start, low, high, size = _ranges(stations, values, kinds, given, least_noise)
    shapes = [np.shape(field) for field in dataclasses.astuple(start)]

    def flat(fields: Any) -> np.ndarray:
        return np.concatenate([np.broadcast_to(field, shape).ravel() for field, shape in zip(fields, shapes)])

    pairs = list(zip(dataclasses.astuple(given), dataclasses.astuple(start)))
    numbers = flat([default if field is None else field for field, default in pairs])
    free = flat([field is None for field, _ in pairs]) & (numbers > 0)
    first, lowest, highest = (np.log(part[free]) for part in (numbers, flat(low), flat(high)))
    batches, frame = _batches(stations, values), np.array([stations.up.min(), stations.up.mean(), size**2])

    def loss(numbers: np.ndarray) -> np.ndarray:
        return np.sum(jax.device_get([_evaluate(numbers, frame, batch, kinds) for batch in batches]), axis=0)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        numbers[free] = np.exp(first + x)
        total, excess = loss(numbers), first + x - np.clip(first + x, lowest, highest)
        gradient = (total[1:] * numbers)[free] + 2 * _PULL * x + 2 * _WALL * excess
        return total[0] + _PULL * x @ x + _WALL * excess @ excess, gradient

    parts = np.split(numbers, np.cumsum([np.prod(shape) for shape in shapes])[:-1])  # views of `numbers`
    depths, weights, noise, level = (part.reshape(shape) for part, shape in zip(parts, shapes))
    with serial_blas():
        if free.any():
            numbers[free] = np.exp(np.maximum(first + _minimize(objective, int(free.sum())), lowest))
        if given.depths is None and given.weights is None:
            _prune(depths, weights, lambda: loss(numbers)[0])
    return Parameters(depths, weights, noise, level)


def _ranges(
    stations: Stations, values: np.ndarray, kinds: tuple[str, ...], given: Parameters, least_noise: float
) -> tuple[Parameters, Any, Any, float]:
    """The start, the lower and upper limits of each field, and the size of the field."""
    first = stations.kind == stations.kind.min()
    near = _patches.spacing(stations.east[first], stations.north[first])
    extent = max(np.ptp(stations.east), np.ptp(stations.north))
    typical = np.array(
        [
            np.median(stations.variance[stations.kind == k] if k in stations.kind else 0)
            for k in range(len(kinds))
        ]
    )
    usual = stations.variance <= 100 * typical[stations.kind] + np.median(values**2)
    groups = [values[usual & (stations.kind == k)] for k in range(len(kinds))]
    spread = np.array([np.sqrt(np.mean(group**2)) if group.size else 0.0 for group in groups])
    size = spread[0] or 1e-4 * near * spread.max() or 1.0  # a gradient in Eötvös is 1e-4 mGal/m
    spread = np.where(spread > 0, spread, size)
    count = next((len(field) for field in (given.depths, given.weights) if field is not None), _PLANES)
    start = Parameters(
        np.geomspace(1.5 * near, max(extent / 8, 6 * near), count),
        size * np.geomspace(0.25, 0.7, count)[:, None] * np.ones(2),
        0.05 * spread,
        0.01 * spread * (np.unique(stations.line).size > 2),
    )
    low = (near / 20, 1e-8 * size, least_noise * spread, 1e-8 * spread)
    return start, low, (3 * extent + 6 * near, 10 * size, 10 * spread, 10 * spread), size


def _prune(depths: np.ndarray, weights: np.ndarray, loss: Callable[[], float]) -> None:
    """Drop shallow planes that the data do not call for: they would only limit downward continuation."""
    best = loss()
    for plane in np.argsort(depths)[:-1]:
        kept, weights[plane] = weights[plane].copy(), 0
        if not loss() < best + 1:
            weights[plane] = kept
            break
        depths[plane] = depths.max()


def _batches(stations: Stations, values: np.ndarray) -> list[_Batch]:
    """All coarse patches and a sample of the fine ones, weighted to stand for the rest."""
    ordered = _patches.order(stations.east, stations.north, _BLOCK)
    sizes = np.bincount(ordered.scale)
    kept = np.minimum(sizes, next(c for c in range(_MOST, 0, -1) if np.minimum(sizes, c).sum() <= _MOST))
    weight = np.concatenate(
        [
            _patches.sample(ordered.xy, values, ordered.blocks[ordered.scale == scale], count)
            for scale, count in enumerate(kept)
        ]
    )
    index = _patches.patches(ordered, _GIVEN, np.flatnonzero(weight))
    weight = weight[weight > 0] * len(index) / sizes.sum()
    missing = -len(index) % (_STEP * _STEPS)
    index = np.pad(index, [(0, missing), (0, 0)], constant_values=-1).reshape(
        -1, _STEPS, _STEP, _BLOCK + _GIVEN
    )
    weight = np.pad(weight, (0, missing)).reshape(index.shape[:3])
    return jax.device_put(
        [
            _Batch(stations.take(part), values[part] * (part >= 0)[..., None], w, np.count_nonzero(w[:, 0]))
            for part, w in zip(index, weight)
        ]
    )


@functools.partial(jax.jit, static_argnames="kinds")
def _evaluate(flat: Array, frame: Array, batch: _Batch, kinds: tuple[str, ...]) -> Array:
    """The negative log likelihood, followed by its gradient.

    The derivatives of the matrices are taken forward, one number at a time: each touches one plane, and XLA
    sums them ten times faster as one matrix product than as the reductions of reverse mode.
    """
    lowest, mean, offset = frame
    numbers, count = list(flat), (flat.size - 2 * len(kinds)) // 3

    def covariance(stations: Stations, at: int, number: Array) -> Array:
        every = [*numbers[:at], number, *numbers[at + 1 :]]
        levels, squares = [lowest - depth for depth in every[:count]], [n * n for n in every[count:]]
        layers: list[Any] = [
            levels,
            [2 * (mean - z) for z in levels],
            *(squares[i : 2 * count : 2] for i in (0, 1)),
        ]
        noise, level = jnp.stack(squares[2 * count : -len(kinds)]), jnp.stack(squares[-len(kinds) :])
        return jax.vmap(matrix, (None, 0))(Prior(Planes(*layers), offset, noise, level, kinds), stations)

    def step(at: Array, total: Array) -> Array:
        stations, values, weight = jax.tree.map(lambda leaf: leaf[at], batch[:3])
        loss, sensitivity = jax.vmap(_conditional)(covariance(stations, 0, numbers[0]), values)
        slopes = [
            jax.jvp(functools.partial(covariance, stations, i), (n,), (1.0,))[1]
            for i, n in enumerate(numbers)
        ]
        gradient = dot(
            jnp.stack(slopes).reshape(flat.size, -1), (weight[:, None, None] * sensitivity).ravel()
        )
        return total + jnp.concatenate([(weight * loss).sum(keepdims=True), gradient])

    return lax.fori_loop(0, batch.steps, step, jnp.zeros(flat.size + 1))


def _conditional(covariance: Array, values: Array) -> tuple[Array, Array]:
    """Minus the log probability of a patch's block given the rest, and its derivative in the matrix."""
    upper, _ = factor(covariance, 0.0)
    columns = values.shape[1]
    white, own = whiten(upper, values) / columns**0.5, np.arange(len(values)) >= _GIVEN
    sides = jnp.concatenate([np.eye(len(values))[:, own], white, white * ~own[:, None]], axis=1)
    solved = jax.scipy.linalg.solve_triangular(upper.T, sides, lower=True, trans="T")
    signs = np.repeat([1.0, -1.0, 1.0], [_BLOCK, columns, columns])
    loss = jnp.log(jnp.diagonal(upper)[_GIVEN:]).sum() + (white[_GIVEN:] ** 2).sum() / 2
    return loss, dot(solved * signs, solved.T) / 2


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    import optax

    direction = optax.scale_by_lbfgs(memory_size=20)
    return jax.jit(direction.init), jax.jit(direction.update)


def _minimize(objective: Callable[[np.ndarray], tuple[float, np.ndarray]], size: int) -> np.ndarray:
    """L-BFGS, driven from the host so that one compiled batch of patches serves surveys of every size."""
    init, update = _lbfgs()
    x = np.zeros(size)
    state, (value, gradient), gains = init(x), objective(x), [np.inf] * 3
    for _ in range(150):
        direction, state = update(gradient, state, x)
        move = -np.asarray(direction) / max(np.abs(direction).max() / 1.5, 1)
        if not move @ gradient < 0:
            state, move = init(x), -gradient / (np.abs(gradient).max() or 1)
        for _ in range(8):
            lower, slope = objective(x + move)
            if lower <= value + 1e-4 * move @ gradient and np.isfinite(slope).all():
                break
            move /= 3
        else:
            break
        gains.append(value - lower)
        x, value, gradient = x + move, lower, slope
        if sum(gains[-3:]) < _ENOUGH:
            break
    return x
