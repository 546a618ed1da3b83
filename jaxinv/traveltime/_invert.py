"""Speed against depth from picks: the inversion, and the way to their confidence band."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import convenient, instead
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.results import with_warnings
from jaxinv.core.status import Status
from jaxinv.core.threads import serial_blas
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.vectors import rms
from jaxinv.traveltime import _profile
from jaxinv.traveltime._result import Result
from jaxinv.traveltime._units import Arrays
from jaxinv.traveltime._waveguides import Envelope, envelope_of_rays
from jaxinv.traveltime.confidence._result import ConfidenceBand
from jaxinv.traveltime.confidence._solve import confidence_band
from jaxinv.traveltime.confidence._terms import Terms
from jaxinv.traveltime.picks import _rays
from jaxinv.traveltime.picks._bessonova import bounded_profile
from jaxinv.traveltime.picks._record import Observed, check_picks, observe
from jaxinv.traveltime.picks._reflections import fit_moveout
from jaxinv.traveltime.picks._sorting import Sorted, sort_picks
from jaxinv.traveltime.picks._sources import true_depth

if TYPE_CHECKING:
    from jaxinv.io.seismic.picks import Picks

_KNOWN = "source_depth", "event", "station", "phase", "origin_sigma", "reflected"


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
    """False for picks that were set aside: blunders, near picks of buried sources, and stray later arrivals."""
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
    pick_sigma: np.ndarray | None = None
    """With the fields below, what was given about each pick, or None. Labels are numbered from 0."""
    pick_slowness: np.ndarray | None = None
    source_depth: np.ndarray | None = None
    event: np.ndarray | None = None
    station: np.ndarray | None = None
    phase: np.ndarray | None = None
    origin_sigma: np.ndarray | None = None
    reflected: np.ndarray | None = None

    _shown = "depth", "velocity", "waveguide_speed", "noise", "radius", "status"
    _optional = "pick_sigma", "pick_slowness", *_KNOWN
    _gaps = ("origin_sigma",)
    _dimensions = {
        "ray": "depth velocity shallowest deepest slowness distance tau tau_lower tau_upper",
        "waveguide": "waveguide_speed waveguide_depth waveguide_delay",
        "pick": "pick_distance pick_time rows predicted used " + " ".join(_optional),
        "": "noise status",
    }

    @convenient
    def band(
        self,
        levels: ArrayLike | None = None,
        *,
        floor: ArrayLike | None = None,
        profiles: int = 3,
        confidence: float | None = None,
        gradient: float | None = None,
        waveguides: bool = True,
        contrast: float | None = None,
    ) -> ConfidenceBand:
        """The confidence band of the picks: the least and the greatest depth of each speed.

        Args:
            levels, floor, profiles, confidence, gradient, waveguides, contrast: As for `traveltime.band`.

        Returns:
            The band, with the warnings of this inversion.
        """
        terms = Terms.checked(
            confidence, floor, gradient, waveguides, contrast, _profile.per_unit(self.radius)
        )
        arrays = self._arrays()
        given = [getattr(arrays, name, None) for name in self._optional]
        if given[1] is None and (np.diff(self._envelope.source["curve_distance"]) < 0).any():
            raise InputError(
                "This inversion was stored without the slownesses of its picks. Invert them again."
            )
        picks = _sort(observe(arrays.pick_distance, arrays.pick_time, *given), self.radius)
        result = confidence_band(
            picks, self._envelope, levels, terms, profiles, self.unit, **self._fit_facts()
        )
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


@instead("For the depths of known rays, call traveltime.herglotz_wiechert.")
@convenient
def invert(
    distance: "ArrayLike | Picks",
    time: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    slowness: ArrayLike | None = None,
    radius: float | None = None,
    source_depth: ArrayLike | None = None,
    event: ArrayLike | None = None,
    station: ArrayLike | None = None,
    phase: ArrayLike | None = None,
    origin_sigma: ArrayLike | None = None,
    reflected: ArrayLike | None = None,
) -> Inversion:
    """Speed against depth, with bounds, from travel times to stations at the surface.

    The profile is the Herglotz-Wiechert integral of a smooth fit to the picks. The bounds come from the τ
    method of Bessonova and others (1974). Units are any consistent ones.

    Args:
        distance, time: First arrivals, in any order; on a sphere, distances are in degrees. In place of all
            the arguments, pass the `Picks` from `io.read_picks`.
        sigma: Their standard errors. Without it the scatter and the rounding of the times give one.
        slowness: dT/dX of each pick, if known. Picks may then lie on any branch.
        radius: The radius of the sphere. Without it the model is flat.
        source_depth: One for all the picks, or one each. By default the sources are at the surface.
        event, station: Labels. Picks with the same label share an error of origin time, or a delay.
        phase: Labels. Picks of a phase that another overtakes are later arrivals, which only the band uses.
        origin_sigma: The standard error of the origin time, for all picks or for each; NaN where it is unknown.
            That of several events is then estimated, and that of a single one is taken as 0.
        reflected: Whether each pick is a reflection, which only the band uses. `phase` tells reflectors apart.

    Returns:
        The profile, its bounds, τ(p), the waveguides and the fit to each pick. For buried sources, τ and the
        distances are those of rays that leave the shallowest one downward.

    Example:
        >>> from jaxinv import io, traveltime
        >>> result = traveltime.invert(io.read_picks("examples/data/crust_picks.csv"))
        >>> result.waveguide_speed.round().tolist()
        [6.0]
        >>> result.save("profile.nc")
        >>> figure = traveltime.load("profile.nc").plot()
    """
    arguments = {"distance": distance, "time": time, "sigma": sigma, "slowness": slowness, "radius": radius}
    known = dict(zip(_KNOWN, (source_depth, event, station, phase, origin_sigma, reflected)))
    fields = _profile.unpack("read_picks", **arguments, unit=None, rows=None, **known)
    distance, time, sigma, slowness, radius, unit, rows, *rest = fields
    radius = _profile.check_radius(radius)
    signed, time, sigma = check_picks(distance, time, sigma)
    given = observe(signed, time, sigma, slowness, *rest)
    picks, scale = _sort(given, radius), _profile.per_unit(radius)
    with serial_blas():
        if picks.first is None:
            curve = _rays.from_rays(picks.picks.take(picks.main))
        else:
            curve = _rays.from_first_arrivals(picks.picks, picks.first, picks.main)
    found = bounded_profile(curve, scale)
    depth, shallowest, deepest = (
        _profile.unflatten(true_depth(y, scale * picks.source), radius) for y in found[-3:]
    )
    p, jumps = found.slowness, found.jumps
    velocity = _profile.relative_radius(depth, radius) * scale / p

    gaps = np.flatnonzero(np.diff(jumps))
    delays = np.diff(jumps)[gaps]
    profile = {"depth": depth, "velocity": velocity, "slowness": p, "delay": jumps}
    polyline = {"curve_slowness": curve.slowness, "curve_distance": curve.distance}
    for k, delay in zip(gaps, delays):
        warn(
            f"τ jumps by {delay:.3g} at depth {depth[k]:.4g}: a waveguide, unless the ground changes along the "
            "line. Below it the profile is only the shallowest that fits; the band gives the rest."
        )
    residual, used = _residuals(picks, curve, given.distance)
    poor = curve.misfit > 2 or curve.noise > 0.05 * given.time.max()
    if picks.doubtful:
        warn(
            "The slownesses scatter more than neighbouring rays differ, so only the first arrivals' times are used."
        )
    if poor and given.stated and curve.misfit < 1:
        warn(
            f"The stated errors, of {curve.noise:.3g} s, are too great for times of up to {given.time.max():.3g} s."
        )
    elif poor:
        warn(
            f"The picks scatter by {curve.noise:.3g} about the curve, more than their errors explain. Are "
            "all of them first arrivals of one wave?"
        )
    return Inversion(
        depth=depth,
        velocity=velocity,
        shallowest=shallowest,
        deepest=deepest,
        slowness=p,
        distance=found.distance,
        tau=found.tau,
        tau_lower=found.tau_lower,
        tau_upper=found.tau_upper,
        waveguide_speed=scale / p[gaps],
        waveguide_depth=depth[gaps],
        waveguide_delay=delays,
        predicted=given.time - residual,
        used=used,
        noise=curve.noise,
        status=np.array(Status.POOR_FIT if poor else Status.OK, np.int32),
        _envelope=envelope_of_rays(radius, **profile, **polyline),
        pick_distance=signed,
        pick_time=given.time,
        rows=np.arange(1, used.size + 1) if rows is None else rows,
        radius=radius,
        unit=unit or "",
        pick_sigma=given.sigma if given.stated else None,
        pick_slowness=given.slowness,
        **{name: getattr(given, name) for name in _KNOWN},
    )


def _sort(picks: Observed, radius: float | None) -> Sorted:
    _profile.check_degrees(picks.distance, radius)
    if picks.source_depth is not None:
        if picks.source_depth.max() >= (radius or np.inf):
            raise InputError(
                f"A source lies at depth {picks.source_depth.max():g}, beyond the radius {radius:g}."
            )
        flat = _profile.flatten(picks.source_depth, radius) / _profile.per_unit(radius)
        picks = dataclasses.replace(picks, source_depth=flat)
    with serial_blas():
        return sort_picks(picks)


def _residuals(picks: Sorted, curve: _rays.Curve, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pick's time less that of its own curve, and whether it is used. Warns of those that are not."""
    moved = picks.picks
    x, time = moved.distance, moved.time
    by_distance = picks.main[np.argsort(x[picks.main])], curve.predicted[np.argsort(x[picks.main])]
    residual, used = (
        time - np.interp(x, np.r_[0, x[by_distance[0]]], np.r_[0, by_distance[1]]),
        np.zeros(x.size, bool),
    )
    for branch in picks.later:
        residual[branch.kept] = (
            branch.picks.time - branch.polygon().predict(x[branch.kept]) - branch.shared_errors()
        )
        used[branch.kept] = True
    for group in picks.reflections:
        residual[group], used[group] = time[group] - fit_moveout(moved.take(group)).time, True
    residual[picks.main], used[picks.main] = time[picks.main] - curve.predicted, curve.used
    blunders = np.setdiff1d(np.flatnonzero(~used), np.r_[picks.steep, picks.stray])
    for group, cause in (
        (blunders, "lie far off the curve"),
        (picks.steep, "left their buried source upward or nearly level,"),
        (
            picks.stray,
            "are later arrivals that are too few, or not on one smooth curve under a name of its own,",
        ),
    ):
        if group.size:
            warn(
                f"{group.size} pick(s) {cause} and were set aside, the first at distance {distance[group].min():g}."
            )
    return residual, used
