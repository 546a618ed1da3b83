"""Sort picks into first arrivals, later branches and reflections, all from one depth."""

import dataclasses

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.traveltime.picks import _reflections, _sources
from jaxinv.traveltime.picks._branch import Branch, fit_branch
from jaxinv.traveltime.picks._errors import Errors
from jaxinv.traveltime.picks._polygon import Polygon, choose_knots
from jaxinv.traveltime.picks._record import Observed

LEAST = 4  # distances of first arrivals
_LEAST_LATER = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Sorted:
    """The arrays of indices count among `picks`."""

    picks: Observed  # moved to the depth `source`
    source: float  # the least depth of a source, flattened and in the unit of distance
    main: np.ndarray  # the first arrivals or, if slownesses are known, all turning rays
    first: Branch | None  # their fit, unless slownesses are known
    later: list[Branch]
    reflections: list[np.ndarray]
    steep: np.ndarray  # near picks of buried sources, which have no place on the curve
    stray: np.ndarray  # later arrivals that are not used: too few of their phase, or on a retrograde branch


def sort_picks(picks: Observed) -> Sorted:
    """The depths of the sources must be flattened, and in the unit of distance."""
    count = picks.time.size
    reflected = np.zeros(count, bool) if picks.reflected is None else picks.reflected
    phase = np.zeros(count, int) if picks.phase is None else picks.phase
    reflections = [np.flatnonzero(reflected & (phase == code)) for code in np.unique(phase[reflected])]
    stray = [group for group in reflections if _places(picks, group) < _reflections.LEAST]
    reflections = [group for group in reflections if _places(picks, group) >= _reflections.LEAST]
    source, steep = 0.0, np.zeros(count, bool)
    if picks.source_depth is not None and picks.source_depth.any():
        source = float(picks.source_depth.min())
        picks, steep = _from_one_depth(picks, source, np.where(reflected, -2, phase), reflections)
    turning = np.flatnonzero(~reflected & ~steep)
    late = _late(picks, turning, phase) if picks.slowness is None else np.zeros(count, bool)
    main = _enough(picks, turning[~late[turning]])
    later = []
    for code in np.unique(phase[late]):
        group = turning[(phase[turning] == code) & (picks.distance[turning] > 0)]
        if _places(picks, group) >= _LEAST_LATER and not _convex(picks.take(group)):
            later.append(fit_branch(picks, group))
        else:
            stray.append(group[late[group]])
    first = fit_branch(picks, main[picks.distance[main] > 0]) if picks.slowness is None else None
    unused = np.concatenate([np.empty(0, int), *stray])
    return Sorted(picks, source, main, first, later, reflections, np.flatnonzero(steep), unused)


def _places(picks: Observed, group: np.ndarray) -> int:
    return int(np.count_nonzero(np.unique(picks.distance[group])))


def _enough(picks: Observed, main: np.ndarray) -> np.ndarray:
    if (count := _places(picks, main)) < LEAST:
        kind = (
            "picks" if main.size == picks.time.size else "first arrivals of rays that turn under their source"
        )
        raise InputError(f"The inversion needs {kind} at {LEAST} or more distances, and has {count}.")
    return main


def _rough_curve(picks: Observed, group: np.ndarray) -> tuple[Polygon, float]:
    """A polygon that blunders move little, and the scatter about it."""
    own = picks.take(group[picks.distance[group] > 0])
    knots, sigma = choose_knots(own), own.sigma
    for _ in range(4):
        fit = Polygon.of(own, Errors(sigma), knots, np.empty((0, 2)))
        apart = np.abs(own.time - fit.predict(own.distance))
        scatter = float(max(1.5 * np.median(apart), np.median(own.sigma)))
        sigma = np.hypot(scatter, apart / 2)
    return fit, scatter


def _late(picks: Observed, turning: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Whether the curve of some other phase comes clearly before that of each pick's own."""
    x, late = picks.distance, np.zeros(picks.time.size, bool)
    groups = [turning[phase[turning] == code] for code in np.unique(phase[turning])]
    if len(groups) < 2:
        return late
    curves = [(group, *_rough_curve(picks, group)) for group in groups if _places(picks, group) >= LEAST]
    own, alone = picks.time.copy(), np.ones(x.size, bool)
    for group, fit, _ in curves:
        own[group], alone[group] = fit.predict(x[group]), False
    for _, fit, scatter in curves:
        within = (x >= fit.knots[0]) & (x <= fit.knots[-1])
        late[turning] |= (within & (own > fit.predict(x) + np.where(alone, 3, 1) * scatter))[turning]
    return late


def _convex(picks: Observed) -> bool:
    """Whether a parabola through the picks curves clearly upward, as a retrograde branch does."""
    x = (picks.distance - picks.distance.mean()) / np.ptp(picks.distance)
    coefficients, covariance = np.polyfit(x, picks.time, 2, w=1 / picks.sigma, cov=True)
    return bool(coefficients[0] > 3 * np.sqrt(covariance[0, 0]) and coefficients[0] > 4 * picks.sigma.min())


def _from_one_depth(
    picks: Observed, source: float, phase: np.ndarray, reflections: list[np.ndarray]
) -> tuple[Observed, np.ndarray]:
    """Fit layers to the picks and move the picks through them, in turn. Reflections have the phase -2."""
    assert picks.source_depth is not None
    x, depth, turning = picks.distance, picks.source_depth, phase > -2
    near = turning & (x < 2 * depth)
    direct = (picks.time / np.maximum(np.hypot(x, depth), 1e-300))[near & (depth <= np.median(depth))]
    steep = turning & (x < _sources.STEEP * depth)
    if picks.slowness is not None:  # from the epicentre outward, slowness rises until a ray leaves level
        steep &= x < x[np.argmax(np.where(turning, picks.slowness, 0))]
    elif _places(picks, np.flatnonzero(turning & ~steep)) < 2 * LEAST:
        steep = near
    moved = dataclasses.replace(
        picks, distance=x.copy(), time=picks.time.copy(), depth_error=np.zeros((x.size, 2))
    )
    assert moved.depth_error is not None
    for _ in range(5):
        usable = np.flatnonzero(turning & ~steep)
        late = _late(moved, usable, phase)
        first = _rough_curve(moved, _enough(moved, usable[~late[usable]]))[0]
        layers = _sources.Overburden.of(first, direct, source)
        curves: list[tuple[np.ndarray, Polygon | np.ndarray]] = [(np.flatnonzero(turning), first)]
        for code in np.unique(phase[late]):
            if _places(moved, group := usable[phase[usable] == code]) >= LEAST:
                curves.append((group, _rough_curve(moved, group)[0]))
        curves += [(group, _reflections.fit_moveout(moved.take(group)).slowness) for group in reflections]
        for group, curve in curves if picks.slowness is None else [(np.arange(x.size), picks.slowness)]:
            part, too_steep = _sources.move_up(picks.take(group), layers, source, curve)
            moved.distance[group], moved.time[group] = part.distance, part.time
            moved.depth_error[group] = part.depth_error
            if curve is first:
                steep[group] = too_steep
            elif isinstance(curve, Polygon):
                steep[group] = too_steep & (x[group] < _sources.STEEP * depth[group])
    return moved, steep
