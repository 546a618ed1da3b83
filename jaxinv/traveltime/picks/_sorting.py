"""Sort picks into first arrivals, later branches and reflections, all from one depth."""

import dataclasses

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.traveltime.picks import _reflections, _sources
from jaxinv.traveltime.picks._branch import Branch, fit_branch
from jaxinv.traveltime.picks._phases import (
    LEAST,
    convex,
    late_phases,
    late_rays,
    noisy_slownesses,
    places,
    rough_curve,
)
from jaxinv.traveltime.picks._polygon import Polygon
from jaxinv.traveltime.picks._record import Observed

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
    stray: np.ndarray  # later arrivals that are not used: too few of their phase, or not on one smooth branch
    doubtful: bool  # whether slownesses were given, but are too noisy to use


def sort_picks(picks: Observed) -> Sorted:
    """The depths of the sources must be flattened, and in the unit of distance."""
    count = picks.time.size
    reflected = np.zeros(count, bool) if picks.reflected is None else picks.reflected
    phase = np.zeros(count, int) if picks.phase is None else picks.phase
    reflections = [np.flatnonzero(reflected & (phase == code)) for code in np.unique(phase[reflected])]
    reflections = [group for group in reflections if places(picks, group) >= _reflections.LEAST]
    turning = np.flatnonzero(~reflected)
    if doubtful := picks.slowness is not None and noisy_slownesses(picks.take(turning)):
        if picks.phase is None and picks.event is None:
            turning = turning[~late_rays(picks.take(turning))]
        picks = dataclasses.replace(picks, slowness=None)
    source, steep = 0.0, np.zeros(count, bool)
    if picks.source_depth is not None and picks.source_depth.any():
        source = float(picks.source_depth.min())
        picks, steep = _from_one_depth(picks, source, np.isin(np.arange(count), turning), phase, reflections)
    turning = turning[~steep[turning]]
    late = late_phases(picks, turning, phase) if picks.slowness is None else np.zeros(count, bool)
    main = _enough(picks, turning[~late[turning]])
    first = fit_branch(picks, main[picks.distance[main] > 0]) if picks.slowness is None else None

    # Picks that scatter far more than the first arrivals belong to more than one branch or interface.
    scatter = 0.0 if first is None else first.errors.total
    groups = [
        turning[(phase[turning] == code) & (picks.distance[turning] > 0)] for code in np.unique(phase[late])
    ]
    groups = [
        group for group in groups if places(picks, group) >= _LEAST_LATER and not convex(picks.take(group))
    ]
    later, placed = [], [main, np.flatnonzero(steep)]
    for group in groups:
        branch = fit_branch(picks, group)
        smooth = (branch.hole & ~branch.detected).all()  # a hole is usual where two branches cross
        if smooth and branch.errors.total < 2 * max(scatter, np.median(picks.sigma[group])):
            later.append(dataclasses.replace(branch, steps=np.empty((0, 2))))
            placed.append(group)
    if first is not None or picks.stated:
        reflections = [group for group in reflections if _one_reflector(picks.take(group), scatter)]
    stray = np.setdiff1d(np.arange(count), np.concatenate([*placed, *reflections]))
    return Sorted(picks, source, main, first, later, reflections, np.flatnonzero(steep), stray, doubtful)


def _one_reflector(picks: Observed, scatter: float) -> bool:
    return bool(np.median(_reflections.fit_moveout(picks).sigma) < 6 * max(scatter, np.median(picks.sigma)))


def _enough(picks: Observed, main: np.ndarray) -> np.ndarray:
    if (count := places(picks, main)) < LEAST:
        kind = (
            "picks" if main.size == picks.time.size else "first arrivals of rays that turn under their source"
        )
        raise InputError(f"The inversion needs {kind} at {LEAST} or more distances, and has {count}.")
    return main


def _from_one_depth(
    picks: Observed, source: float, turning: np.ndarray, phase: np.ndarray, reflections: list[np.ndarray]
) -> tuple[Observed, np.ndarray]:
    """Fit layers to the picks and move the picks through them, in turn. Returns them, and which are too near."""
    assert picks.source_depth is not None
    x, depth = picks.distance, picks.source_depth
    near = turning & (x < 2 * depth)
    direct = (picks.time / np.maximum(np.hypot(x, depth), 1e-300))[near & (depth <= np.median(depth))]
    steep = turning & (x < _sources.STEEP * depth)
    if picks.slowness is not None:  # from the epicentre outward, slowness rises until a ray leaves level
        steep &= x < x[np.argmax(np.where(turning, picks.slowness, 0))]
    elif places(picks, np.flatnonzero(turning & ~steep)) < 2 * LEAST:
        steep = near
    moved = dataclasses.replace(
        picks, distance=x.copy(), time=picks.time.copy(), depth_error=np.zeros((x.size, 2))
    )
    assert moved.depth_error is not None
    for _ in range(5):
        usable = np.flatnonzero(turning & ~steep)
        late = late_phases(moved, usable, phase)
        first = rough_curve(moved, _enough(moved, usable[~late[usable]]))
        layers = _sources.Overburden.of(first, direct, source)
        curves: list[tuple[np.ndarray, Polygon | np.ndarray]] = [(np.flatnonzero(turning), first)]
        for code in np.unique(phase[late]):
            if places(moved, group := usable[phase[usable] == code]) >= LEAST:
                curves.append((group, rough_curve(moved, group)))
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
