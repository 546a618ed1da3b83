"""Plane layers from the first breaks of a refraction line."""

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, SolveError, warn
from jaxinv.core.precision import convenient, instead, not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.vectors import rms
from jaxinv.minimize import levenberg_marquardt
from jaxinv.traveltime._profile import unpack
from jaxinv.traveltime._result import Result
from jaxinv.traveltime._units import Arrays
from jaxinv.traveltime.picks._record import check_picks, rounding
from jaxinv_kernels.arrays import array_module, bucket, pad
from jaxinv_kernels.rays import first_breaks

if TYPE_CHECKING:
    from jaxinv.io.seismic.picks import Breaks

NOTE = (
    "First breaks cannot show a hidden layer: one that is slower than the layer above it, or too thin for "
    "its head wave to arrive first. If there is one, the depths below it are wrong by more than their errors."
)
_MOST_LAYERS = 5
_STARTS = 4
_ESTIMATES = "velocity velocity_std thickness thickness_std depth depth_std dip dip_std"


@pytree
class Refraction(Result):
    """Plane layers under a refraction line, from the top down.

    The last has no bottom. Errors are one standard deviation.
    """

    velocity: np.ndarray
    velocity_std: np.ndarray
    thickness: np.ndarray
    """Vertical, at `position`. The top layer starts at `datum`."""
    thickness_std: np.ndarray
    depth: np.ndarray
    """Of each interface below `datum`, at `position`."""
    depth_std: np.ndarray
    dip: np.ndarray
    """In degrees, positive where the interface deepens towards greater position."""
    dip_std: np.ndarray
    """NaN for an interface that was not shot both ways, and is taken as parallel to the one above."""
    position: float
    """The middle of the geophones."""
    datum: float
    """The mean elevation of the geophones."""
    predicted: np.ndarray
    layer: np.ndarray
    """The layer, from 0, in which each pick's wave travels."""
    rms: float
    scores: np.ndarray
    """The information criterion for 1, 2, ... layers, less its least value. Infinite where the picks do
    not resolve so many."""
    status: np.ndarray
    note: str = static(default=NOTE)
    shot: np.ndarray | None = None
    """With `geophone`, `geophone_elevation` and `time`, the picks that were fitted."""
    geophone: np.ndarray | None = None
    geophone_elevation: np.ndarray | None = None
    time: np.ndarray | None = None
    rows: np.ndarray | None = None
    """Each pick's line in its file, or its place in the arrays, from 1."""
    unit: str = static(default="")
    """The unit of length; empty if it is not known."""
    sigma: np.ndarray | None = None
    """The standard error of each pick: as given or, if `sigma_given` is 0, that of its last digit."""
    sigma_given: np.ndarray | None = None
    points: np.ndarray | None = None
    """(picks, 2, 2): the shot and the geophone of each pick, as distance from `position` and depth below `datum`."""

    _shown = "velocity", "depth", "dip", "rms", "status"
    _gaps = ("dip_std",)
    _optional = "sigma", "sigma_given", "points"
    _dimensions = {
        "layer_index": "velocity velocity_std",
        "interface": "thickness thickness_std depth depth_std dip dip_std",
        "pick": "shot geophone geophone_elevation time rows predicted layer sigma",
        "pick end axis": "points",
        "layer_count": "scores",
        "": "position datum rms status sigma_given",
    }

    @property
    @not_traceable
    def summary(self) -> dict[str, Any]:
        """The main facts, which the command puts in summary.json."""
        arrays, listed = self._arrays(), f"{_ESTIMATES} position datum scores".split()
        return {
            "picks": arrays.time.size,
            "shots": np.unique(arrays.shot).size,
            "layers": arrays.velocity.size,
            **{name: getattr(arrays, name).tolist() for name in listed},
            "length_unit": self._geometry()["length_unit"],
            "rms_misfit": float(arrays.rms),
            "note": self.note,
        }

    def _tables(self, arrays: Arrays) -> dict[str, Any]:
        count = arrays.velocity.size
        layers = {name: pad(getattr(arrays, name), count, fill=np.nan) for name in _ESTIMATES.split()}
        picks = {"row": arrays.rows, "residual": arrays.time - arrays.predicted, "layer": arrays.layer + 1}
        return {
            "layers.csv": arrays.table(f"layer {_ESTIMATES}", layer=np.arange(1, count + 1), **layers),
            "residuals.csv": arrays.table("row shot geophone time predicted residual layer", **picks),
        }


class Line(NamedTuple):
    """Picks in units of the longest offset and the latest time, padded with zero weight."""

    shot: Any
    geophone: Any
    time: Any
    weight: Any


class _Candidate(NamedTuple):
    layers: int
    dips: int  # how many interfaces, from the top, have a dip of their own
    x: np.ndarray
    misfit: float
    predicted: np.ndarray
    layer: np.ndarray
    inverse: Any  # of the normal matrix; None if the picks do not determine the model
    converged: bool

    @property
    def unknowns(self) -> int:
        return 2 * self.layers - 1 + self.dips


def wave_times(x: Array, layers: Array, line: Line) -> Array:
    """x holds the increments, from the top down, of the logarithm of speed, of depth and of dip."""
    most = (x.size + 2) // 3
    speed, depth, dip = (jnp.cumsum(part) for part in jnp.split(x, [most, 2 * most - 1]))
    times = first_breaks(jnp.exp(speed), depth, dip, line.shot, line.geophone)
    return jnp.where(jnp.arange(most) < layers, times, jnp.inf)


def bounds(layers: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest x. Speeds rise with depth."""
    counts = [1, *[layers - 1] * 3]
    return np.repeat([-np.inf, 1e-3, 0, -0.7], counts), np.repeat([np.inf, 5, np.inf, 0.7], counts)


@jax.jit
def _fit(start: Array, free: Array, layers: Array, line: Line) -> tuple[Array, ...]:
    lower, upper = bounds((start.size + 2) // 3)

    def residuals(x: Array) -> Array:
        return (wave_times(jnp.where(free, x, start), layers, line).min(1) - line.time) * line.weight

    result = levenberg_marquardt(residuals, start, lower=lower, upper=upper, rtol=1e-7)
    times = wave_times(result.x, layers, line)
    return result.x, times.min(1), times.argmin(1), jax.jacfwd(residuals)(result.x), result.status


def _starts(offset: np.ndarray, time: np.ndarray, layers: int, most: int) -> list[np.ndarray]:
    """Flat models from straight segments, for the best few choices of the crossover distances."""
    order = np.argsort(offset)
    x, t = offset[order], time[order]
    sums = np.pad(np.cumsum([np.ones_like(x), x, t, x * x, x * t, t * t], axis=1), ((0, 0), (1, 0)))
    cuts = np.unique(np.r_[np.linspace(0, x.size, 18), np.geomspace(1, x.size, 10)].astype(int))
    choices = list(itertools.combinations(cuts[(cuts > 0) & (cuts < x.size)], layers - 1))
    if not choices:
        return []
    n, sx, st, sxx, sxt, stt = np.diff(sums[:, np.array([(0, *c, x.size) for c in choices])])
    slope = (n * sxt - sx * st) / np.maximum(n * sxx - sx * sx, 1e-12)
    slope[:, 0] = sxt[:, 0] / np.maximum(sxx[:, 0], 1e-12)
    delay = (st - slope * sx) / n
    delay[:, 0] = 0
    sound = (np.diff(slope) < 0).all(1) & (slope > 0).all(1) & (np.diff(delay) > 0).all(1)
    ranked = np.lexsort(((stt - slope * sxt - delay * st).sum(1), ~sound))
    starts = []
    for choice in ranked[np.unique(np.geomspace(1, max(sound.sum() // 2, 1), _STARTS).astype(int)) - 1]:
        rise = -np.diff(np.log(np.maximum(slope[choice], 1e-3)), prepend=0)
        rise = np.clip(rise, [-np.inf] + [0.05] * (layers - 1), 4)
        p = np.exp(-np.cumsum(rise))
        legs = 2 * np.sqrt(np.maximum(p[:-1] ** 2 - p[1:, None] ** 2, 0))
        thickness = np.maximum(np.linalg.solve(legs, delay[choice, 1:]), 1e-3)
        spare = np.full(most - layers, 0.1)
        starts.append(np.r_[rise, spare, thickness, spare, np.zeros(most - 1)])
    return starts


def _candidate(line: Line, count: int, layers: int, dips: int, starts: list[np.ndarray]) -> _Candidate:
    most = (starts[0].size + 2) // 3
    free = np.r_[np.arange(most) < layers, np.arange(most - 1) < layers - 1, np.arange(most - 1) < dips]
    forward = (line.geophone - line.shot)[:count, 0] > 0
    found = []
    for start in starts:
        x, predicted, layer, jacobian, status = map(np.asarray, _fit(start, free, layers, line))
        misfit = float((((predicted - line.time) * line.weight) ** 2).sum())
        ways = np.array([np.bincount(layer[:count][side], minlength=most) for side in (forward, ~forward)])
        seen = ways[:, 0].any() and (ways.sum(0)[1:layers] >= 3).all() and (ways[:, 1 : dips + 1] >= 2).all()
        inverse = None
        if seen and np.isfinite(misfit) and count > free.sum():
            _, values, vectors = np.linalg.svd(jacobian[:, free], full_matrices=False)
            if values[-1] > 1e-7 * values[0]:
                inverse = np.zeros((x.size, x.size))
                inverse[np.ix_(free, free)] = (vectors.T / values**2) @ vectors
        fit = x, misfit, predicted[:count], layer[:count]
        found.append(_Candidate(layers, dips, *fit, inverse, status == Status.OK))
    return min(found, key=lambda c: (c.inverse is None, c.misfit))


def inflation(residual: Any, shot: Any, geophone: Any) -> Any:
    """The variance inflation factor (1 + ρ) / (1 - ρ), for residuals that are AR(1) along each shot."""
    xp = array_module(residual)
    order = xp.lexsort((geophone, shot))
    r, same = residual[order], xp.diff(shot[order]) == 0
    lag = (r[1:] * r[:-1] * same).sum() / xp.maximum((r * r).sum(), 1e-10)
    lag = xp.where(lag > 2 / r.size**0.5, xp.minimum(lag, 0.9), 0)
    return (1 + lag) / (1 - lag)


@instead("Call it once outside, then traveltime.refit.")
@convenient
def refraction(
    shot: "ArrayLike | Breaks",
    geophone: ArrayLike | None = None,
    time: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    shot_elevation: ArrayLike | None = None,
    geophone_elevation: ArrayLike | None = None,
    layers: int | None = None,
) -> Refraction:
    """Speeds, thicknesses and dips of plane layers from first breaks, in any consistent units.

    Args:
        shot, geophone: Positions along the line for each pick. For offsets alone, pass 0 as `shot`. In place of
            all the arguments but `layers`, pass the `Breaks` from `io.read_breaks`.
        time: First breaks.
        sigma: Their standard errors. Without it, or if the misfit exceeds it, the residuals set the errors.
        shot_elevation, geophone_elevation: Heights, positive up. Give both or neither.
        layers: The number of layers, with the half-space. By default the Bayesian information criterion
            (Schwarz, 1978) chooses from 1 to 5.

    Returns:
        The layers with their standard errors, and the fit to each pick.

    Example:
        >>> from jaxinv import io, traveltime
        >>> result = traveltime.refraction(io.read_breaks("examples/data/line.sgt"))
        >>> result.velocity.round(-2).tolist(), result.dip.round().tolist()
        ([600.0, 2400.0], [3.0])
    """
    picks = {"shot": shot, "geophone": geophone, "time": time, "sigma": sigma, "unit": None, "rows": None}
    heights = {"shot_elevation": shot_elevation, "geophone_elevation": geophone_elevation}
    shot, geophone, time, sigma, unit, rows, *elevations = unpack("read_breaks", **picks, **heights)
    end, t, errors = check_picks(geophone, time, sigma)
    if (elevations[0] is None) != (elevations[1] is None):
        raise InputError("Give the elevations of both the shots and the geophones, or of neither.")
    if layers is not None and not (isinstance(layers, int | np.integer) and 1 <= layers <= 8):
        raise InputError(f"layers must be a whole number from 1 to 8, not {layers!r}.")
    columns = []
    for name, value in zip(["shot", *heights], [shot, *elevations]):
        column = finite(0.0 if value is None else value, name)
        if column.shape not in ((), t.shape):
            raise InputError(f"{name} must be one number, or one for each of the {t.size} picks.")
        columns.append(np.broadcast_to(column, t.shape))
    begin, up_begin, up_end = columns
    offset = np.abs(end - begin)
    if (count := np.count_nonzero(offset)) < 3:
        raise InputError(f"Refraction needs 3 or more picks away from the shot, and has {count}.")

    position, datum = (end.min() + end.max()) / 2, up_end.mean()
    length, duration = offset.max(), t.max()
    weight = duration / (np.full(t.size, max(rounding(t), 1e-6 * duration)) if errors is None else errors)
    points = np.array([np.c_[x - position, datum - up] for x, up in ((begin, up_begin), (end, up_end))])
    size = bucket(t.size, steps=1, least=256)
    line = Line._make([*pad((*points / length, t / duration), size), pad(weight, size, fill=0)])
    reversed_ = min((end > begin).sum(), (end < begin).sum()) >= 3
    most = max(_MOST_LAYERS, layers or 0)
    candidates = []
    for n in [layers] if layers else range(1, most + 1):
        starts = _starts(offset / length, t / duration, n, most)
        for dips in range(n if reversed_ else 1) if starts else ():
            candidates.append(_candidate(line, t.size, n, dips, starts))
            starts = [*starts[:_STARTS], candidates[-1].x]
    candidates = [c for c in candidates if c.inverse is not None]
    if not candidates:
        raise SolveError(
            f"The picks do not resolve {layers or 1} layer(s): each needs 3 or more first breaks. Ask for "
            "fewer layers."
        )

    def variance(c: _Candidate) -> float:
        """The reduced χ², at least 1, by which the covariance is scaled."""
        scatter = c.misfit / (t.size - c.unknowns)
        return 1.0 if scatter < 1 else scatter * inflation((c.predicted - t / duration) * weight, begin, end)

    def distinct(c: _Candidate) -> bool:
        """Whether the speed rises by over three standard errors at each interface."""
        return bool((c.x**2 > 9 * variance(c) * np.diag(c.inverse))[1 : c.layers].all())

    candidates = [c for c in candidates if layers or distinct(c)]
    common = min(map(variance, candidates))
    scores = np.full(most, np.inf)
    for c in candidates:
        scores[c.layers - 1] = min(scores[c.layers - 1], c.misfit / common + c.unknowns * np.log(t.size))
    chosen = [c for c in candidates if c.layers == np.argmin(scores) + 1]
    # Every dip that the picks determine is kept, significant or not, so that the speeds' errors include it.
    least = min(c.misfit for c in chosen)
    best = max((c for c in chosen if c.misfit <= least + common), key=lambda c: c.dips)

    n, covariance = best.layers, best.inverse * variance(best)

    def summed(first: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        sums = np.cumsum(np.eye(best.x.size)[first : first + size], axis=0)
        return sums @ best.x, np.sqrt(np.diag(sums @ covariance @ sums.T))

    log_speed, relative = summed(0, n)
    depth, depth_std = summed(most, n - 1)
    dip, dip_std = summed(2 * most - 1, n - 1)
    velocity = np.exp(log_speed) * length / duration
    poor = errors is not None and best.misfit > 4 * (t.size - best.unknowns) + 10
    misfit = rms(best.predicted * duration - t)
    poor = poor or misfit > 0.1 * duration
    if poor:
        warn(
            f"Plane layers leave a misfit of {misfit:.3g}, more than errors of picking explain. The error "
            "bars are widened to match."
        )
    elif not best.converged:
        warn("The fit of the layers did not converge. Check the picks, or ask for fewer layers.")
    if best.dips < n - 1:
        warn(
            f"Interface {best.dips + 1} was not shot both ways, so its dip is unknown and the speed under "
            "it is an apparent one."
        )
    ends = (np.array([end.min(), end.max()]) - position) / length
    if (np.diff(depth[:, None] + np.tan(dip)[:, None] * ends, axis=0) < 0).any():
        warn("Two interfaces cross under the line: a layer pinches out, or there are too many layers.")
    status = Status.OK if best.converged else Status.NOT_CONVERGED
    return Refraction(
        velocity=velocity,
        velocity_std=velocity * relative,
        thickness=np.diff(depth, prepend=0) * length,
        thickness_std=np.sqrt(np.diag(covariance))[most : most + n - 1] * length,
        depth=depth * length,
        depth_std=depth_std * length,
        dip=np.degrees(dip),
        dip_std=np.where(np.arange(n - 1) < best.dips, np.degrees(dip_std), np.nan),
        position=float(position),
        datum=float(datum),
        predicted=best.predicted * duration,
        layer=best.layer,
        rms=misfit,
        scores=scores - scores.min(),
        status=np.array(Status.POOR_FIT if poor else status, np.int32),
        shot=begin,
        geophone=end,
        geophone_elevation=up_end,
        time=t,
        rows=np.arange(1, t.size + 1) if rows is None else rows,
        unit=unit or "",
        sigma=duration / weight,
        sigma_given=np.array(errors is not None, np.int32),
        points=points.swapaxes(0, 1),
    )
