"""Herglotz-Wiechert inversion of picks, with bounds on depth after Bessonova and others (1974)."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import convenient
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.status import Status
from jaxinv.traveltime import _picks
from jaxinv.traveltime._band import Band, solve_band
from jaxinv.traveltime._profile import check_radius, per_unit, relative_radius, unflatten
from jaxinv.traveltime._waveguides import Guide, Outline
from jaxinv_kernels.arrays import bucket, in_cache_blocks
from jaxinv_kernels.rays import herglotz

_LEVELS = 400
_REACH = 3.0  # standard errors on each side of τ


@pytree
class Inversion:
    """A profile from picks. The first nine arrays have one entry for each ray, by decreasing slowness."""

    depth: np.ndarray
    """The Herglotz-Wiechert depth. Below a waveguide it is the shallowest possible."""
    velocity: np.ndarray
    shallowest: np.ndarray
    """With `deepest`, the depths between which the ray turns, given the errors and spacing of the picks."""
    deepest: np.ndarray
    slowness: np.ndarray
    distance: np.ndarray
    tau: np.ndarray
    tau_lower: np.ndarray
    tau_upper: np.ndarray
    waveguide_speed: np.ndarray
    """For each waveguide found, the flattened speed u0 above it."""
    waveguide_depth: np.ndarray
    waveguide_delay: np.ndarray
    """The jump in τ. From first arrivals alone it is an upper limit."""
    predicted: np.ndarray
    """The fitted time of each pick, in the order given."""
    used: np.ndarray
    """False for picks that were set aside as blunders."""
    noise: float
    """The standard error of a pick, as used."""
    status: np.ndarray
    _outline: Outline = static(repr=False)

    @convenient
    def band(self, levels: ArrayLike, *, floor: ArrayLike | None = None) -> Band:
        """The band of all profiles that have the fitted τ(p) exactly. See `band`."""
        return solve_band(self._outline, levels, floor)


def check_picks(distance: Any, time: Any, sigma: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    x, t = finite(distance, "distance", ndim=1), finite(time, "time", ndim=1)
    if x.size != t.size:
        raise InputError(f"There are {x.size} distances but {t.size} times.")
    if not (t > 0).any() or (t < -0.05 * t.max()).any():
        raise InputError("Travel times must be positive. Subtract the origin time, and do not reduce them.")
    if sigma is not None:
        sigma = finite(sigma, "sigma")
        if sigma.shape not in ((), x.shape) or (sigma <= 0).any():
            raise InputError("sigma must be positive: one number, or one for each pick.")
        sigma = np.broadcast_to(sigma, x.shape)
    return x, t, sigma


@convenient
def invert(
    distance: ArrayLike,
    time: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    slowness: ArrayLike | None = None,
    radius: float | None = None,
) -> Inversion:
    """Speed against depth from the travel times of a surface source.

    Args:
        distance, time: First arrivals, in any order. With `radius`, distances are in degrees.
        sigma: Their standard errors. Without it the scatter and the rounding of the times give one.
        slowness: dT/dX of each pick, if known. Picks may then lie on any branch.
        radius: The radius of the sphere. Without it the model is flat.
    """
    radius = check_radius(radius)
    x, t, sigma = check_picks(distance, time, sigma)
    x = np.abs(x)
    if (count := np.unique(x[x > 0]).size) < 4:
        raise InputError(f"The inversion needs picks at 4 or more distances, and has {count}.")
    if radius is not None and x.max() > 180:
        raise InputError(f"On a sphere, distance is in degrees from 0 to 180, but it reaches {x.max():g}.")
    if slowness is None:
        curve = _picks.from_first_arrivals(x, t, sigma)
    else:
        given = finite(slowness, "slowness", ndim=1)
        if given.size != x.size or (given <= 0).any():
            raise InputError("slowness must be positive, with one value for each pick.")
        if ((t - given * x) < -0.05 * t.max()).any():
            raise InputError(
                "time - slowness * distance is negative. The slowness must be in time per unit of distance."
            )
        curve = _picks.from_rays(x, t, given, sigma)

    unit = per_unit(radius)
    line = curve.slowness, curve.distance * unit
    p, reach, error, jumps = _sample(curve)
    smooth = _tau(curve, p)
    phi = np.maximum.accumulate(_herglotz(*line, p))
    low, high = _corridor(curve, p, phi / unit, smooth, error)
    tau = smooth + jumps
    unseen = _unseen(curve, p, jumps)
    shallow = _bounds(p / unit, low, high)[0]
    deep = np.full(p.size, np.inf)
    if (sure := np.count_nonzero(p >= _surely_reached(curve))) > 1:
        deep[:sure] = _bounds(*(v[:sure] for v in (p / unit, low + jumps - unseen, high + jumps)))[1]
    depth = unflatten(phi, radius)
    velocity = relative_radius(depth, radius) * unit / p

    gaps = np.flatnonzero(np.diff(jumps))
    delays = np.diff(jumps)[gaps]
    none = np.empty(0)
    guides = tuple(
        Guide(p[k] / unit, delay * unit / (2 * p[k]), depth[k], depth[k], none, none)
        for k, delay in zip(gaps, delays)
    )
    shape = Outline(
        depth,
        velocity,
        p / unit,
        radius,
        guides,
        tuple(gaps),
        lambda q, _: _rate(line[0] / unit, line[1], q),
        False,
        (depth, velocity),
    )
    for k, delay in zip(gaps, delays):
        warn(
            f"τ jumps by {delay:.3g} at depth {depth[k]:.4g}: a waveguide. Below it the profile is only "
            "the shallowest that fits; the band gives the rest."
        )
    if not curve.used.all():
        warn(
            f"{(~curve.used).sum()} pick(s) lie far off the curve and were set aside, the first at "
            f"distance {x[~curve.used].min():g}."
        )
    poor = curve.misfit > 2 or curve.noise > 0.05 * t.max()
    if poor:
        warn(
            f"The picks scatter by {curve.noise:.3g} about the curve, more than their errors explain. Are "
            "all of them first arrivals of one wave?"
        )
    return Inversion(
        depth=depth,
        velocity=velocity,
        shallowest=unflatten(np.minimum(shallow, phi), radius),
        deepest=unflatten(np.maximum(deep, phi), radius),
        slowness=p,
        distance=reach,
        tau=tau,
        tau_lower=low + jumps - unseen,
        tau_upper=high + jumps,
        waveguide_speed=unit / p[gaps],
        waveguide_depth=depth[gaps],
        waveguide_delay=delays,
        predicted=curve.predicted,
        used=curve.used,
        noise=curve.noise,
        status=np.array(Status.POOR_FIT if poor else Status.OK, np.int32),
        _outline=shape,
    )


def _sample(curve: _picks.Curve) -> tuple[np.ndarray, ...]:
    """Slowness, distance, error and the sum of the jumps above, on a finer grid. A jump has two nodes."""
    line, guides = curve.slowness, curve.slowness[curve.jump > 0]
    close = guides[:, None] * np.sqrt(1 - np.geomspace(1e-3, 0.3, 40) ** 2)
    p = np.r_[line[:: 1 + line.size // _LEVELS], np.linspace(line[0], line[-1], _LEVELS), close.ravel()]
    p = np.unique(p[p >= line[-1]])[::-1]
    p = p[np.r_[True, np.diff(p) < -1e-9 * p[1:]] & (np.abs(p[:, None] / guides - 1) > 1e-9).all(1)]
    p = np.sort(np.r_[p, guides, guides])[::-1]
    p = p if p.size > 1 else np.repeat(p, 2)
    second = np.r_[False, np.diff(p) == 0]
    past = (p[:, None] < guides) | (second[:, None] & (p[:, None] == guides))
    # Of the rays that share a slowness, the nearest; but the farthest just under a waveguide.
    at = -p * np.where(second, 1 - 1e-15, 1 + 1e-15)
    return (
        p,
        np.interp(at, -line, curve.distance),
        np.interp(at, -line, curve.error),
        past @ curve.jump[curve.jump > 0],
    )


def _tau(curve: _picks.Curve, p: np.ndarray) -> np.ndarray:
    """The integral of X from p up, without the jumps."""
    line, x = curve.slowness, curve.distance
    total = np.r_[0, np.cumsum(-np.diff(line) * (x[1:] + x[:-1]) / 2)]
    k = np.clip(np.searchsorted(-line, -p, "right") - 1, 0, line.size - 2)
    into = line[k] - p
    return total[k] + into * (x[k] + np.diff(x)[k] * into / np.maximum(-2 * np.diff(line)[k], 1e-300))


@jax.jit
def _depths(line: jax.Array, x: jax.Array, p: jax.Array) -> jax.Array:
    return in_cache_blocks(jax.vmap(lambda p: herglotz(line, x, p)), p)


def _herglotz(line: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    padded = (
        np.pad(v, (0, bucket(v.size, steps=1, least=n) - v.size), "edge")
        for v, n in ((line, 256), (x, 256), (p, 1024))
    )
    return np.asarray(_depths(*padded))[: p.size]


def _rate(line: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """dΦ/d(-p²) of the polyline, in closed form."""
    total = np.zeros_like(p)
    for upper, lower, length in zip(line[:-1], line[1:], np.diff(x)):
        first, second = (np.sqrt(np.maximum((q - p) * (q + p), 0)) for q in (upper, lower))
        whole = (upper + lower) / np.where(second > 0, first + second, np.inf)
        total += length * np.where(second > 0, whole, first / max(upper - lower, 1e-300))
    return np.maximum(total, 0) / (2 * np.pi * p * p)


def _corridor(
    curve: _picks.Curve, p: np.ndarray, phi: np.ndarray, tau: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on τ without its jumps: the errors, and the triplications that could hide behind the picks.

    Where the picks cannot tell the curve from a corner, the speed may jump instead of rising, and τ bulges.
    """
    middle = (p[1:] + p[:-1]) / 2
    legs = 2 * np.diff(phi)[:, None] * np.sqrt(np.maximum(middle[:, None] ** 2 - p**2, 0))
    above = np.vstack([np.zeros(p.size), np.cumsum(legs, axis=0)])  # τ of the layers above each node
    seen = curve.slowness[curve.seen]
    bulge = np.zeros(p.size)
    for a in range(p.size - 1):
        following = seen[min(np.searchsorted(-seen, -p[a], "right") + 1, seen.size - 1)]
        rest = np.arange(a + 1, p.size)
        half = np.interp(-(p[a] + p[rest]) / 2, -p, tau)
        corner = (np.abs((tau[a] + tau[rest]) / 2 - half) <= _REACH * error[a]) | (p[rest] >= following)
        b = a + max(int(np.argmin(np.r_[corner, False])), 1)
        if p[b] < p[a]:
            share = np.sqrt((p[a] - p[a:b]) * (p[a] + p[a:b]) / ((p[a] - p[b]) * (p[a] + p[b])))
            extra = (above[-1, b] - above[a, b]) * share - (above[-1] - above[a])[a:b]
            bulge[a:b] = np.maximum(bulge[a:b], extra)
    bulge[:-1] = np.maximum(bulge[:-1], bulge[1:])  # it opens as a square root, faster than the grid shows
    own = _tau(curve, seen)
    tangents = (own + (seen - p[:, None]) * curve.distance[curve.seen]).max(
        1
    )  # τ if the curve were straight between picks
    return np.maximum(np.minimum(tau, tangents) - _REACH * error, 0), tau + bulge + _REACH * error


def _surely_reached(curve: _picks.Curve) -> float:
    """The least slowness that the picks prove some ray to have: that of a chord to the last one."""
    p, x = curve.slowness, curve.distance
    time = _tau(curve, p) + p * x
    nearer = x < x[-1]
    slack = _REACH * (curve.error[-1] + curve.error[nearer])
    return float(((time[-1] - time[nearer] + slack) / (x[-1] - x[nearer])).min(initial=p[0]))


def _unseen(curve: _picks.Curve, p: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The part of each jump that may instead belong to rays between it and the next one observed."""
    total, before = np.zeros(p.size), 0.0
    for k in np.flatnonzero(curve.jump):
        total += curve.jump[k] * ((jumps > before + curve.jump[k] / 2) & (p > curve.slowness[k + 2]))
        before += curve.jump[k]
    return total


def _bounds(p: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest flattened depth of each slowness, for any τ between `low` and `high`.

    The mean of the depth over an interval of p² is a linear functional of τ. As depth never falls, the mean
    over any interval above bounds it from one side, and the mean over any interval below from the other.
    """
    root = np.sqrt(np.maximum(p**2 - p[:, None] ** 2, 0))
    upper, lower = root[:, :-1], root[:, 1:]
    share = (upper + 2 * lower) / np.maximum(3 * (upper + lower), 1e-300)

    def partial(tau: np.ndarray) -> np.ndarray:
        """[i, j]: the integral of Y p dp down to p[i], counting only τ above p[j]."""
        cells = (upper - lower) * (share * tau[:-1] + (1 - share) * tau[1:]) / np.pi
        return np.pad(np.cumsum(cells, axis=1), ((0, 0), (1, 0)))

    least, most = partial(low), partial(high)
    span = (p**2 - p[:, None] ** 2) / 2
    usable = span > 1e-3 * (p[0] ** 2 - p[-1] ** 2)
    span = np.where(usable, span, 1)
    small = (np.diag(least)[:, None] - least + most - np.diag(most)) / span
    large = (np.diag(most)[:, None] - most + least - np.diag(least)) / span
    shallow = np.maximum.accumulate(np.where(usable, small, 0).max(1))
    return shallow, np.minimum.accumulate(np.where(usable, large, np.inf).min(0)[::-1])[::-1]
