"""Herglotz-Wiechert inversion of picks, with bounds on depth after Bessonova and others (1974)."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.checks import finite, standard_errors
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.precision import convenient, instead
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.results import with_warnings
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.vectors import rms
from jaxinv.traveltime import _picks, _profile
from jaxinv.traveltime._band import Band, solve_band
from jaxinv.traveltime._forward import turning_depths
from jaxinv.traveltime._result import Result
from jaxinv.traveltime._units import Arrays
from jaxinv.traveltime._waveguides import Envelope, envelope_of_rays
from jaxinv_kernels.arrays import bucket, pad

if TYPE_CHECKING:
    from jaxinv.io.seismic.picks import Picks

_LEVELS = 400
_SIGMAS = 3.0  # the half-width of τ's corridor, in standard errors


@pytree
class Inversion(Result):
    """Speed against depth, with bounds, from travel times.

    The first nine arrays have one entry for each ray, by decreasing slowness. `tau_lower` and `tau_upper` are
    the corridor of τ(p) from which the bounds follow.
    """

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
    _envelope: Envelope = static()
    pick_distance: np.ndarray | None = None
    pick_time: np.ndarray | None = None
    rows: np.ndarray | None = None
    """Each pick's line in its file, or its place in the arrays, from 1."""
    radius: float | None = static(default=None)
    unit: str = static(default="")
    """The unit of length; empty if it is not known."""

    _shown = "depth", "velocity", "waveguide_speed", "noise", "radius", "status"
    _dimensions = {
        "ray": "depth velocity shallowest deepest slowness distance tau tau_lower tau_upper",
        "waveguide": "waveguide_speed waveguide_depth waveguide_delay",
        "pick": "pick_distance pick_time rows predicted used",
        "": "noise status",
    }

    @convenient
    def band(
        self, levels: ArrayLike | None = None, *, floor: ArrayLike | None = None, profiles: int = 3
    ) -> Band:
        """The band of all profiles that have the fitted τ(p) exactly.

        Args:
            levels, floor, profiles: As for `traveltime.band`.

        Returns:
            The band. It leaves out the picks' errors, and warns of that.
        """
        warn(
            "This band takes the fitted τ(p) as exact. For the effect of the picks' errors, see the bounds of "
            f"{argument('the Inversion', flag='`jaxinv traveltime invert`')}."
        )
        result = solve_band(self._envelope, levels, floor, profiles, self.unit, **self._fit_facts())
        return with_warnings(result, self.warnings)

    def _fit_facts(self) -> dict[str, Any]:
        arrays = self._arrays()
        return {
            "picks": arrays.used.size,
            "set_aside": int((~arrays.used).sum()),
            "rms_misfit": rms((arrays.pick_time - arrays.predicted)[arrays.used]),
            "noise": float(arrays.noise),
            "greatest_depth": float(arrays.depth[-1]),
        }

    @property
    def summary(self) -> dict[str, Any]:
        """The main facts, which the command puts in summary.json."""
        return self._geometry() | self._fit_facts() | {"waveguides": self._envelope.describe_guides()}

    def _variables(self) -> dict[str, tuple[str, Any]]:
        return super()._variables() | self._envelope.variables()

    def _tables(self, arrays: Arrays) -> dict[str, Any]:
        time = arrays.pick_time
        picks = {"row": arrays.rows, "distance": arrays.pick_distance, "residual": time - arrays.predicted}
        return {
            "profile.csv": arrays.table("depth velocity shallowest deepest"),
            "tau.csv": arrays.table("slowness distance tau tau_lower tau_upper"),
            "residuals.csv": arrays.table("row distance time predicted residual used", time=time, **picks),
        }


def check_picks(distance: Any, time: Any, sigma: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    x, t = finite(distance, "distance", ndim=1), finite(time, "time", ndim=1)
    if x.size != t.size:
        raise InputError(f"There are {x.size} distances but {t.size} times.")
    if not (t > 0).any() or (t < -0.05 * t.max()).any():
        raise InputError("Travel times must be positive. Subtract the origin time, and do not reduce them.")
    return x, t, None if sigma is None else standard_errors(finite(sigma, "sigma"), x.shape)


@instead("For the depths of known rays, call traveltime.herglotz_wiechert.")
@convenient
def invert(
    distance: "ArrayLike | Picks",
    time: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    slowness: ArrayLike | None = None,
    radius: float | None = None,
) -> Inversion:
    """Speed against depth, with bounds, from the travel times of a surface source.

    The profile is the Herglotz-Wiechert integral of a smooth fit to the picks. The bounds come from the τ
    method of Bessonova and others (1974). Units are any consistent ones.

    Args:
        distance, time: First arrivals, in any order; on a sphere, distances are in degrees. In place of all
            the arguments, pass the `Picks` from `io.read_picks`.
        sigma: Their standard errors. Without it the scatter and the rounding of the times give one.
        slowness: dT/dX of each pick, if known. Picks may then lie on any branch.
        radius: The radius of the sphere. Without it the model is flat.

    Returns:
        The profile, its bounds, τ(p), the waveguides and the fit to each pick.

    Example:
        >>> from jaxinv import io, traveltime
        >>> result = traveltime.invert(io.read_picks("examples/data/crust_picks.csv"))
        >>> result.waveguide_speed.round().tolist()
        [6.0]
        >>> result.save("profile.nc")
        >>> figure = traveltime.load("profile.nc").plot()
    """
    arguments = {"distance": distance, "time": time, "sigma": sigma, "slowness": slowness, "radius": radius}
    fields = _profile.unpack("read_picks", **arguments, unit=None, rows=None)
    distance, time, sigma, slowness, radius, unit, rows = fields
    radius = _profile.check_radius(radius)
    signed, t, sigma = check_picks(distance, time, sigma)
    x = np.abs(signed)
    if (count := np.unique(x[x > 0]).size) < 4:
        raise InputError(f"The inversion needs picks at 4 or more distances, and has {count}.")
    _profile.check_degrees(x, radius)
    if slowness is None:
        curve = _picks.from_first_arrivals(x, t, sigma)
    else:
        given = finite(slowness, "slowness", ndim=1)
        if given.size != x.size or (given <= 0).any():
            raise InputError("slowness must be positive, with one value for each pick.")
        if ((t - given * x) < -0.05 * t.max()).any():
            raise InputError("τ = T - p X is negative. The slowness must be in time per unit of distance.")
        curve = _picks.from_rays(x, t, given, sigma)

    scale = _profile.per_unit(radius)
    p, reach, error, jumps = _sample(curve)
    smooth = _tau(curve, p)
    line = pad((curve.slowness, curve.distance * scale), bucket(curve.slowness.size, steps=1, least=256))
    phi = np.asarray(turning_depths(*line, pad(p, bucket(p.size, steps=1, least=1024)), None))
    phi = np.maximum.accumulate(phi[: p.size])
    low, high = _corridor(curve, p, phi / scale, smooth, error)
    tau_lower, tau_upper = low + jumps - _unseen(curve, p, jumps), high + jumps
    shallow = _bounds(p / scale, low, high)[0]
    deep = np.full(p.size, np.inf)
    if (sure := np.count_nonzero(p >= _surely_reached(curve))) > 1:
        deep[:sure] = _bounds(*(v[:sure] for v in (p / scale, tau_lower, tau_upper)))[1]
    depth = _profile.unflatten(phi, radius)
    velocity = _profile.relative_radius(depth, radius) * scale / p

    gaps = np.flatnonzero(np.diff(jumps))
    delays = np.diff(jumps)[gaps]
    profile = {"depth": depth, "velocity": velocity, "slowness": p, "delay": jumps}
    polyline = {"curve_slowness": curve.slowness, "curve_distance": curve.distance}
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
        shallowest=_profile.unflatten(np.minimum(shallow, phi), radius),
        deepest=_profile.unflatten(np.maximum(deep, phi), radius),
        slowness=p,
        distance=reach,
        tau=smooth + jumps,
        tau_lower=tau_lower,
        tau_upper=tau_upper,
        waveguide_speed=scale / p[gaps],
        waveguide_depth=depth[gaps],
        waveguide_delay=delays,
        predicted=curve.predicted,
        used=curve.used,
        noise=curve.noise,
        status=np.array(Status.POOR_FIT if poor else Status.OK, np.int32),
        _envelope=envelope_of_rays(radius, **profile, **polyline),
        pick_distance=signed,
        pick_time=t,
        rows=np.arange(1, t.size + 1) if rows is None else rows,
        radius=radius,
        unit=unit or "",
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
    distance, error = (np.interp(at, -line, values) for values in (curve.distance, curve.error))
    return p, distance, error, past @ curve.jump[curve.jump > 0]


def _tau(curve: _picks.Curve, p: np.ndarray) -> np.ndarray:
    """The integral of X from p up, without the jumps."""
    line, x = curve.slowness, curve.distance
    total = np.r_[0, np.cumsum(-np.diff(line) * (x[1:] + x[:-1]) / 2)]
    k = np.clip(np.searchsorted(-line, -p, "right") - 1, 0, line.size - 2)
    into = line[k] - p
    return total[k] + into * (x[k] + np.diff(x)[k] * into / np.maximum(-2 * np.diff(line)[k], 1e-300))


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
        corner = (np.abs((tau[a] + tau[rest]) / 2 - half) <= _SIGMAS * error[a]) | (p[rest] >= following)
        b = a + max(int(np.argmin(np.r_[corner, False])), 1)
        if p[b] < p[a]:
            share = np.sqrt((p[a] - p[a:b]) * (p[a] + p[a:b]) / ((p[a] - p[b]) * (p[a] + p[b])))
            extra = (above[-1, b] - above[a, b]) * share - (above[-1] - above[a])[a:b]
            bulge[a:b] = np.maximum(bulge[a:b], extra)
    bulge[:-1] = np.maximum(bulge[:-1], bulge[1:])  # it grows as a square root, so round it up a node
    # The Legendre transform of the picks alone: τ if the travel-time curve were straight between them.
    tangents = (_tau(curve, seen) + (seen - p[:, None]) * curve.distance[curve.seen]).max(1)
    return np.maximum(np.minimum(tau, tangents) - _SIGMAS * error, 0), tau + bulge + _SIGMAS * error


def _surely_reached(curve: _picks.Curve) -> float:
    """The least slowness that some ray must have, by the mean value theorem.

    That is the least slope, within the errors, of a chord of the travel-time curve to the last pick.
    """
    p, x = curve.slowness, curve.distance
    time = _tau(curve, p) + p * x
    nearer = x < x[-1]
    slack = _SIGMAS * (curve.error[-1] + curve.error[nearer])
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
