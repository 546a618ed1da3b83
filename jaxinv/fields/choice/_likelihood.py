"""Chooses depths, weights and noise by maximum marginal likelihood, in Vecchia's approximation on patches.

On line data the likelihood rewards detail along the lines, whatever that does between them. There,
cross-validation on withheld lines is a second criterion. A few anomalies can dominate its sum of squares, so the planes
are tied to a power law, which leaves fewer parameters to overfit.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.programs import program_for
from jaxinv.core.threads import on_all_cores, serial_blas
from jaxinv.fields.checks._gross import off_ground
from jaxinv.fields.covariance import _patches, _surface
from jaxinv.fields.covariance._drape import source_spacings
from jaxinv.fields.covariance._prior import Data, Parameters, Prior, Stations, matrix
from jaxinv.fields.lines import _geometry
from jaxinv.linalg.cholesky import cholesky, whiten
from jaxinv.minimize.host_lbfgs import host_lbfgs
from jaxinv_kernels.arrays import dot, pad
from jaxinv_kernels.layers import Planes

_PLANES = 3
_BLOCK, _GIVEN = 24, 40
_STEP, _STEPS = 4, 16  # patches in one step, which fit the cache, and steps in one call
_MOST = 256  # patches; a larger survey is sampled
STRETCH = 8  # stations of a withheld line in one patch
_COLUMNS = 8  # of values; more would hardly change the choice
_LEAST_GAIN = 0.3  # a gain in log likelihood, over three steps, that no prediction would notice
_PENALTY, _BARRIER = 0.01, 50.0  # on log parameters: for leaving the start, and for passing the limits
LINES = 300.0  # times the logarithm of the squared error on withheld lines: _LEAST_GAIN is then 0.1 % of it
_LINE_PENALTY = (10.0, 10.0, 3.0)  # on the depths, the tilt of the weights, and the noise


class _Batch(NamedTuple):
    stations: Stations
    values: Any
    weight: Any
    withheld: Any  # whether the patches are stretches of withheld lines


class Patches(NamedTuple):
    """The sample of a survey on which parameters are scored."""

    members: np.ndarray
    weight: np.ndarray
    withheld: bool  # whether each ends with a stretch of withheld line; otherwise they give the likelihood

    @property
    def stations(self) -> float:
        """How many the likelihood is of."""
        return float((self.members[:, _GIVEN:] >= 0).sum(axis=1) @ self.weight)


class Choice(NamedTuple):
    parameters: Parameters
    loss: float  # minus the log likelihood, or `LINES` times the logarithm of the squared error on withheld lines


def blocks(data: Data) -> Patches:
    """For the likelihood: all coarse patches and a sample of the fine ones, weighted to stand for the rest."""
    # A misplaced reading ties its line to the next one, and false level errors would then explain it away.
    # On a slope it lies off the ground, and a false vertical gradient would.
    rows = np.flatnonzero(~(_geometry.off_line(data.stations) | off_ground(data.stations)))
    ordered = _patches.order(data.stations.east[rows], data.stations.north[rows], _BLOCK)
    sizes, values = np.bincount(ordered.scale), data.values[rows, :_COLUMNS]
    kept = np.minimum(sizes, next(c for c in range(_MOST, 0, -1) if np.minimum(sizes, c).sum() <= _MOST))
    by_scale = [ordered.blocks[ordered.scale == scale] for scale in range(kept.size)]
    rough = [functools.partial(_patches.roughness, ordered.xy, values, each) for each in by_scale]
    weight = np.concatenate(list(map(_patches.sample, sizes, kept, rough)))
    index = _patches.patches(ordered, _GIVEN, np.flatnonzero(weight))
    return Patches(np.append(rows, -1)[index], weight[weight > 0] * len(index) / sizes.sum(), False)


def stretches(data: Data, size: int = _BLOCK + _GIVEN, most: int = _MOST) -> Patches:
    """For cross-validation: stretches of line, each after the stations of other lines around it."""
    values = data.values[:, :_COLUMNS]
    return Patches(*_geometry.stretches(data.stations, values, STRETCH, size - STRETCH, most), True)


def validation_sample(data: Data) -> Patches:
    """The `stretches` on which parameters are chosen. A large survey has more of the anomalies that sway the choice."""
    return stretches(data, most=int(np.clip(len(data.values) // (16 * STRETCH), _MOST, 3 * _MOST)))


def choose(
    data: Data,
    kinds: tuple[str, ...],
    given: Parameters,
    patches: Patches,
    least_noise: float,
    draped: int = 0,
    drift: float = 0.0,
    goal: float = np.inf,
) -> Choice:
    """Fill in the fields of `given` that are None. The columns of `data` have their means removed.

    The noise that it chooses is at least `least_noise` times the spread of the values. The first `draped`
    planes follow the ground. A `drift` above zero lets the lines drift by up to that much. The search
    is cut short if the loss will not come down to a `goal`.
    """
    stations, values = data = Data(data.stations, data.values[:, :_COLUMNS])
    flown = patches.withheld
    near = _geometry.resolution(stations)
    start, low, high, size = _ranges(data, kinds, given, near, least_noise, flown, draped, drift)
    shapes = list(map(np.shape, start))

    def flat(fields: Any) -> np.ndarray:
        return np.concatenate([np.broadcast_to(field, shape).ravel() for field, shape in zip(fields, shapes)])

    pairs = list(zip(dataclasses.astuple(given), start))
    numbers = flat([default if field is None else field for field, default in pairs])
    free = flat([field is None for field, _ in pairs]) & (numbers > 0)
    first, lowest, highest = (np.log(part[free]) for part in (numbers, flat(low), flat(high)))
    follows = 1.0 * (np.arange(len(start[0])) < draped)
    frame = ((1 - follows) * stations.up.min(), stations.up.mean() - follows * stations.ground.mean())
    batches = _batches(data, *patches)
    basis, penalty = np.eye(free.size), np.full(free.size, _PENALTY)
    if flown:
        basis, penalty = _power_law(len(start[0]), len(kinds))
    used = basis[free].any(axis=0)
    basis, penalty = basis[free][:, used], penalty[used]

    moving = tuple(np.flatnonzero(numbers).tolist())  # a zero stays one, so it needs no derivative

    def summed() -> np.ndarray:
        evaluate = functools.partial(
            _evaluate, numbers, (*frame, follows, size**2), kinds=kinds, moving=moving
        )
        return np.sum(on_all_cores(lambda batch: np.asarray(evaluate(batch)), batches), axis=0)

    def loss() -> np.ndarray:
        total = summed()[:-1]
        return LINES * np.r_[np.log(total[0]), total[1:] / total[0]] if flown and total[0] > 0 else total

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        logs = first + basis @ x
        numbers[free] = np.exp(np.clip(logs, lowest, highest))
        total, excess = loss(), logs - np.clip(logs, lowest, highest)
        gradient = (total[1:] * numbers)[free] * (excess == 0) + 2 * _BARRIER * excess
        return total[0] + penalty @ x**2 + _BARRIER * excess @ excess, gradient @ basis + 2 * penalty * x

    parts = np.split(numbers, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])  # views
    chosen = Parameters(*(part.reshape(shape) for part, shape in zip(parts, shapes)))  # type: ignore[arg-type]
    with serial_blas():
        if free.any():
            logs = first + basis @ host_lbfgs(objective, len(penalty), _LEAST_GAIN, goal)
            numbers[free] = np.exp(np.clip(logs, lowest, highest))
        best = float(loss()[0])
        if given.depths is None and given.weights is None and not flown and best < goal:
            _prune(chosen.depths, chosen.weights, lambda: loss()[0] < best + 1)
        scalable = given.weights is None and given.noise is None and not stations.variance.any()
        if flown and scalable and (ratio := summed()[-1] / patches.weight.sum()) > 0:
            # A common factor leaves the field alone, and makes its standard errors true between lines.
            for field in (chosen.weights, chosen.noise, chosen.level_error, chosen.position_error):
                field *= ratio**0.5
    spacings = follows * chosen.weights.any(axis=1) * source_spacings(chosen.depths, near)
    return Choice(dataclasses.replace(chosen, drape=tuple(spacings.tolist()) * bool(spacings.any())), best)


def _ranges(
    data: Data,
    kinds: tuple[str, ...],
    given: Parameters,
    near: float,
    least_noise: float,
    flown: bool,
    draped: int,
    drift: float,
) -> tuple[list[Any], list[Any], list[Any], float]:
    """The start, the lower and upper limits of each field, and the size of the field."""
    stations, values = data
    extent = max(np.ptp(stations.east), np.ptp(stations.north))
    variances = [stations.variance[stations.kind == k] for k in range(len(kinds))]
    typical = np.array([np.median(group) if group.size else 0.0 for group in variances])
    usual = stations.variance <= 100 * typical[stations.kind] + np.median(values**2)
    groups = [values[usual & (stations.kind == k)] for k in range(len(kinds))]
    spread = np.array([np.sqrt(np.mean(group**2)) if group.size else 0.0 for group in groups])
    size = spread[0] or 1e-4 * near * spread.max() or 1.0  # a gradient in Eötvös is 1e-4 mGal/m
    spread = np.where(spread > 0, spread, size)
    count = next((len(field) for field in (given.depths, given.weights) if field is not None), _PLANES)
    levelled = stations.line.max() > 0 and np.isfinite(_geometry.distances(stations)[1]).any()
    start = [
        np.geomspace(1.5 * near, np.clip(extent / 8, 6 * near, 30 * near if flown else np.inf), count),
        size * np.geomspace(0.25, 0.7, count)[:, None] * np.array([1.0, not flown]),
        (0.035 if flown else 0.05) * spread,
        (0.01 if flown else 0.1) * spread * levelled,  # from near zero, the likelihood would not raise it
        np.array(0.02 * near * stations.slope.any()),
    ]
    # The ground between the stations may lie lower than any of them.
    relief, deepest = _surface.relief(stations.up), np.full(count, 3 * extent + 6 * near)
    shallowest = np.full(count, np.clip(relief / 4, near / 20, near / 2))
    if draped:
        # A draped layer must stay under the unknown ground between stations. A shallow flat one would only suit
        # the valleys, and a deep draped one is no different from a flat one.
        follows = np.arange(count) < draped
        cover = np.clip(np.nan_to_num(_geometry.usual_distances(stations)[1] / 4, posinf=0), near, 3 * near)
        shallowest = np.where(follows, cover, np.maximum(min(relief / 2, extent), shallowest))
        deepest = np.where(follows, max(4 * relief, 3 * cover), deepest)
        start[0] = np.clip(start[0], 1.5 * shallowest, deepest / 1.5)
    low = [shallowest, 1e-8 * size, least_noise * spread, 1e-8 * spread, 1e-6 * near]
    high = [deepest, 10 * size, 10 * spread, np.maximum(_level_limits(data, spread), start[3]), near]
    if drift:
        start[3] = high[3] / 3 * levelled  # or a long drift would take the levels' place
        start, low, high = (
            start + [drift / 2, 6 * near],
            low + [1e-4 * drift, near / 2],
            high + [drift, max(extent / 8, 8 * near)],
        )
    return start, low, high, size


def _level_limits(data: Data, spread: np.ndarray) -> np.ndarray:
    """For each kind, the largest level error that is worth trying: a little over the scatter of the lines' means.

    Errors beyond that would have to cancel a field that happens to run along the lines.
    """
    stations, limits = data.stations, 10 * spread
    for kind in np.unique(stations.kind[stations.line >= 0]):
        rows = (stations.kind == kind) & (stations.line >= 0)
        line = np.unique(stations.line[rows], return_inverse=True)[1]
        means = [np.bincount(line, column[rows]) / np.bincount(line) for column in data.values.T]
        limits[kind] = 1.5 * np.sqrt(np.mean(np.square(means))) + 0.1 * spread[kind]
    return limits


def _power_law(planes: int, kinds: int) -> tuple[np.ndarray, np.ndarray]:
    """The directions in which the parameters' logarithms may move, as columns, and the penalty on each.

    The first three scale the depths, tilt the weights and scale them. The others each move one error.
    """
    basis = np.eye(3 * planes + 2 * kinds + 1)[:, 3 * planes - 3 :]
    basis[:, :3] = 0
    basis[:planes, 0] = basis[planes : 3 * planes, 2] = 1
    basis[planes : 3 * planes, 1] = np.repeat(np.linspace(0, 1, planes), 2)
    depth, tilt, noise = _LINE_PENALTY
    return basis, np.array([depth, tilt, 2 * noise, *[2 * noise] * kinds, *[noise / 10] * kinds, noise])


def _prune(depths: np.ndarray, weights: np.ndarray, as_good: Callable[[], bool]) -> None:
    """Drop shallow planes that the data do not call for: they would only limit downward continuation."""
    for plane in np.argsort(depths)[:-1]:
        kept, weights[plane] = weights[plane].copy(), 0
        if not as_good():
            weights[plane] = kept
            break
        depths[plane] = depths.max()


def _batches(data: Data, index: np.ndarray, weight: np.ndarray, withheld: bool) -> list[_Batch]:
    stations, values = data
    # The steps are dealt to an even number of calls, for the cores to share. Those that only pad cost nothing.
    calls = 2 * -(-len(index) // (2 * _STEP * _STEPS))
    index, weight = (
        pad(part, calls * _STEPS * _STEP, fill=fill).reshape(_STEPS, calls, _STEP, -1).swapaxes(0, 1)
        for part, fill in ((index, -1), (weight, 0))
    )
    return [
        jax.device_put(
            _Batch(stations.take(part), values[part] * (part >= 0)[..., None], share[..., 0], withheld)
        )
        for part, share in zip(index, weight)
    ]


@program_for("one core")
def _evaluate(
    flat: Array, frame: Any, batch: _Batch, *, kinds: tuple[str, ...], moving: tuple[int, ...]
) -> Array:
    """The sum of `_score` over the patches, its gradient in the `moving` numbers, and the sum of their chi-squares.

    The derivatives of the matrices are taken forward, one number at a time: each touches one plane, and XLA
    sums them ten times faster as one matrix product than as the reductions of reverse mode.
    """
    lowest, mean, follows, offset = frame
    numbers, count = list(flat), len(follows)
    errors = 3 * count + 2 * len(kinds) + 1  # the place of the drift, if there is one

    def covariance(stations: Stations, at: int, number: Array) -> Array:
        every = [*numbers[:at], number, *numbers[at + 1 :]]
        levels, squares = [lowest[i] - every[i] for i in range(count)], [n * n for n in every[count:errors]]
        widths: Any = [2 * (mean[i] - levels[i]) for i in range(count)]
        layers: list[Any] = [levels, widths, squares[: 2 * count : 2], squares[1 : 2 * count : 2], follows]
        noise, level = (jnp.stack(squares[2 * count + i * len(kinds) :][: len(kinds)]) for i in (0, 1))
        drift = (every[errors] ** 2, every[-1]) if every[errors:] else None
        prior = Prior(Planes(*layers), offset, noise, level, squares[-1], drift, kinds)
        return jax.vmap(matrix, (None, 0))(prior, stations)

    def score(stations: Stations, values: Array, weight: Array) -> Array:
        varied = functools.partial(covariance, stations)
        slopes = [jax.jvp(functools.partial(varied, i), (numbers[i],), (1.0,))[1] for i in moving]
        matrices = varied(0, numbers[0])
        # One by one: batched factorizations from several threads can deadlock a CPU's one pool of threads.
        loss, sensitivity, chi_square = lax.map(
            lambda one: _score(one[0], one[1], batch.withheld), (matrices, values)
        )
        weighted = (weight[:, None, None] * sensitivity).ravel()
        gradient = (
            jnp.zeros(flat.size)
            .at[np.array(moving)]
            .set(dot(jnp.stack(slopes).reshape(len(moving), -1), weighted))
        )
        return jnp.r_[(weight * loss).sum(), gradient, (weight * chi_square).sum()]

    def step(part: Any) -> Array:
        # The branch also keeps the slicing out of the loops, which would lose their SIMD.
        return lax.cond(part[2].any(), score, lambda *_: jnp.zeros(flat.size + 2), *part)

    return lax.map(step, batch[:3]).sum(axis=0)


def _score(covariance: Array, values: Array, withheld: Array) -> tuple[Array, Array, Array]:
    """The loss of one patch, its derivative with respect to the covariance matrix, and a chi-square.

    The loss is minus the log probability of the patch's last stations given the others or, for a `withheld` line,
    the sum of their squared prediction errors. The chi-square is the squared error of that line's first station
    over its predicted variance; its mean calibrates the standard errors.
    """
    upper, _ = cholesky(covariance, 0.0)
    count, columns = values.shape
    own = (np.arange(count) >= count - jnp.where(withheld, STRETCH, _BLOCK))[:, None]
    white = whiten(upper, values) / columns**0.5
    misses = dot(upper.T, white * own)
    sides: list[Any] = [
        np.eye(count)[:, _GIVEN:] * ~withheld,
        jnp.where(withheld, dot(upper, misses) * own, white),
        white * ~own,
    ]
    solved = jax.scipy.linalg.solve_triangular(upper.T, jnp.concatenate(sides, axis=1), lower=True, trans="T")
    block, full, rest = jnp.split(solved, [_BLOCK, _BLOCK + columns], axis=1)
    partner = [block / 2, jnp.where(withheld, -2 * rest, -full / 2), rest / 2 * ~withheld]
    likelihood = jnp.log(jnp.diagonal(upper)[_GIVEN:]).sum() + (white[_GIVEN:] ** 2).sum() / 2
    score = jnp.where(withheld, (misses**2).sum(), likelihood)
    return score, dot(solved, jnp.concatenate(partner, axis=1).T), (white[-STRETCH] ** 2).sum()
