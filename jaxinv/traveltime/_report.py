"""Pictures and reports of the travel-time results, drawn from their arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxinv.core.types import PathLike
from jaxinv.report.page import Page, figure
from jaxinv.traveltime._forward import Kind, rays
from jaxinv.traveltime._profile import flattened_speed, relative_radius
from jaxinv.traveltime._units import Arrays

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9730d", "#566070"
_SHADE = {"color": _BLUE, "alpha": 0.25, "linewidth": 0}


def _label(axes: Any, a: Arrays, x: str, y: str, **options: Any) -> None:
    axes.set(xlabel=a.label(x), ylabel=a.label(y).replace("tau", "τ"), **options)


def _branches(axes: Any, a: Arrays, kind: Any, distance: Any, time: Any, slowness: Any, tau: Any) -> None:
    for path, colour in (Kind.TURNING, _BLUE), (Kind.REFLECTED, _ORANGE):
        if (own := kind == path).any():
            style = {"color": colour, "markersize": 2, "label": path.name.lower()}
            axes[0].plot(distance[own], time[own], ".", **style)
            axes[1].plot(slowness[own], tau[own], ".", **style)
    _label(axes[0], a, "distance", "time")
    _label(axes[1], a, "slowness", "tau")


def _arrivals_in_well(axes: Any, a: Arrays) -> None:
    """Time against depth and, on a second axes if there is one, against distance."""
    depth = np.broadcast_to(a.receiver_depth[:, None], a.arrivals_time.shape)
    for path, colour in zip(list(Kind)[1:], ("k", _BLUE, _ORANGE, "#2a9d63", "#9b4dca")):
        if (own := a.arrivals_kind == path).any():
            style = {"color": colour, "markersize": 3, "label": path.name.lower()}
            axes[0].plot(a.arrivals_time[own], depth[own], ".", **style)
            for second in axes[1:]:
                second.plot(a.arrivals_distance[own], a.arrivals_time[own], ".", **style)
                _label(second, a, "distance", "time")
    _label(axes[0], a, "time", "receiver_depth")
    if axes[0].lines:
        axes[0].legend(markerscale=2)


def _curves(a: Arrays) -> Figure:
    in_well = hasattr(a, "receiver_depth")
    canvas, axes = figure(1, 2 if in_well and not np.ptp(a.arrivals_distance) else 3)
    axes[0].plot(a.velocity, a.depth, color=_BLUE)
    _label(axes[0], a, "speed", "depth", ylim=(a.depth[-1] * 1.02, a.depth[0]))
    if in_well:
        _arrivals_in_well(axes[1:], a)
        axes[1].set_ylim(axes[0].get_ylim())
        return canvas
    _branches(axes[1:], a, a.rays_kind, a.rays_distance, a.rays_time, a.rays_slowness, a.rays_tau)
    if (own := a.arrivals_kind == Kind.REFLECTED).any():
        label = None if (a.rays_kind == Kind.REFLECTED).any() else "reflected"
        axes[1].plot(
            a.arrivals_distance[own], a.arrivals_time[own], ".", color=_ORANGE, markersize=2, label=label
        )
    x, t = a.arrivals_distance[:, 0], a.arrivals_time[:, 0]
    axes[1].plot(x, t, "k.", markersize=3, label="first arrival")
    if np.isnan(t).any():
        axes[1].plot(x[np.isnan(t)], 0 * x[np.isnan(t)], "|", color="crimson", label="no ray")
    if x.max() > 0 and np.isfinite(t).any():
        latest = np.nanmax(a.arrivals_time)
        axes[1].set(xlim=(0, 1.03 * x.max()), ylim=(-0.02 * np.nanmax(t), 1.2 * latest + 1e-12))
    axes[1].legend(markerscale=2)
    return canvas


def _inversion(a: Arrays) -> Figure:
    canvas, ((curve, residual), (tau, profile)) = figure(2, 2)
    x, t, order = np.abs(a.pick_distance), a.pick_time, np.argsort(np.abs(a.pick_distance))
    curve.plot(x, t, ".", color=_GREY, markersize=3, label="picks")
    several = any(hasattr(a, name) for name in ("pick_slowness", "event", "station", "phase", "reflected"))
    style = {"linestyle": "", "marker": ".", "markersize": 1} if several else {"linewidth": 1}
    curve.plot(x[order], a.predicted[order], color=_BLUE, label="fit", **style)
    if not a.used.all():
        curve.plot(x[~a.used], t[~a.used], "x", color="crimson", label="set aside")
    _label(curve, a, "distance", "time")
    curve.legend()
    residual.plot(x[a.used], (t - a.predicted)[a.used], ".", color=_GREY, markersize=3)
    residual.axhline(0, color=_BLUE, linewidth=1)
    residual.set(xlabel=a.label("distance"), ylabel="pick less fit (s)")
    tau.fill_between(a.slowness, a.tau_lower, a.tau_upper, **_SHADE)
    tau.plot(a.slowness, a.tau, color=_BLUE, linewidth=1)
    _label(tau, a, "slowness", "tau")
    speed = flattened_speed(a.depth, a.velocity, a.radius)
    bottom = min(1.2 * a.depth[-1], a.radius or np.inf) or 1.0
    edges = np.r_[a.shallowest, np.minimum(a.deepest, bottom)[::-1]]
    speeds = np.r_[speed, speed[::-1]] * relative_radius(edges, a.radius)
    profile.fill(speeds, edges, label="bounds", **_SHADE)
    profile.plot(a.velocity, a.depth, color=_BLUE, label="Herglotz-Wiechert")
    for depth in a.waveguide_depth:
        profile.axhline(depth, color=_ORANGE, linestyle="--", linewidth=1)
    _label(profile, a, "speed", "depth", ylim=(bottom, 0))
    profile.set_xlim(right=min(profile.get_xlim()[1], 1.5 * a.velocity.max()))
    profile.legend()
    return canvas


def _band(a: Arrays) -> Figure:
    canvas, (left, right) = figure(1, 2, height=4.6)
    order, z, v = np.argsort(a.levels), a.model_depth, a.model_velocity
    levels, shallow, deep = a.levels[order], a.shallowest[order], a.deepest[order]
    left.fill_between(levels, shallow, deep, label="band", **_SHADE)
    left.plot(flattened_speed(z, v, a.radius), z, "k", linewidth=1.2, label="model")
    slowest = [v[0], levels[0]]
    for number, (k, (depth, velocity)) in enumerate(a.extremal.items()):
        colour, label = (_ORANGE, "#2a9d63", "#9b4dca")[number % 3], f"deepest at {a.levels[k]:.4g}"
        left.plot(flattened_speed(depth, velocity, a.radius), depth, color=colour, linewidth=1, label=label)
        left.plot(a.levels[k], a.deepest[k], "o", color=colour, markersize=4)
        slowest += [speed for speed in a.layer_speed[k] if speed > 0.3 * v[0]]
    name = "speed" if a.radius is None else "flattened_speed"
    _label(left, a, name, "depth", xlim=(0.95 * min(slowest), 1.02 * levels[-1]))
    if np.nan_to_num(deep).max() > z[0]:
        left.set_ylim(1.05 * np.nanmax(deep), z[0])
    left.legend(loc="upper right")
    right.plot(levels, deep - shallow, color=_BLUE, label="deepest less shallowest")
    right.plot(levels, deep - a.depth[order], "k--", linewidth=1, label="deepest less model")
    _label(right, a, name, "width")
    right.legend()
    return canvas


def _band_details(page: Page, a: Arrays) -> None:
    # The Herglotz-Wiechert profile of picks lacks the waveguides' delays; any extremal one has them.
    depth, velocity = a.profile(0) if hasattr(a, "model_delay") else (a.model_depth, a.model_velocity)
    if np.ptp(depth):
        fan = rays(depth, velocity, radius=a.radius)
        canvas, axes = figure(1, 2, height=3.4)
        _branches(axes, a, fan.kind, fan.distance, fan.time, fan.slowness, fan.tau)
        axes[0].set_xlim(0, 1.1 * np.quantile(np.r_[fan.distance, 1e-9], 0.99))
        axes[0].set_ylim(0, 1.1 * np.quantile(np.r_[fan.time, 1e-9], 0.99))
        page.figure(canvas, "The travel-time curve and τ(p) that they all share. τ jumps at each waveguide.")
    page.heading("Some levels")
    some = np.unique(np.linspace(0, a.levels.size - 1, 16).astype(int))
    lists = (
        [", ".join(f"{speed:.4g}" for speed in row[np.isfinite(row)]) for row in speeds[some]]
        for speeds in (a.layer_speed, a.singular_speeds)
    )
    numbers = (values[some] for values in (a.levels, a.shallowest, a.depth, a.deepest))
    header = ["speed", "shallowest", "model", "deepest", "gap", "speeds of the layers", "singular speeds"]
    page.table(header, zip(*numbers, [f"{gap:.0e}" for gap in a.gap[some]], *lists))


def _confidence_band(a: Arrays) -> Figure:
    canvas, (left, right) = figure(1, 2, height=4.6)
    order = np.argsort(a.levels)
    levels, shallow, deep, delay = (v[order] for v in (a.levels, a.shallowest, a.deepest, a.hidden_delay))
    bounded = np.isfinite(delay)
    # The deep edge runs away at the last speeds that the picks prove.
    reach = max(np.nan_to_num(shallow).max(), np.nan_to_num(a.depth).max())
    bottom = 1.05 * max(min(deep[bounded].max(initial=0), 1.6 * reach), 1.2 * reach) or 1.0
    bottom = min(bottom, a.radius or np.inf)
    left.fill_between(levels, shallow, np.minimum(deep, bottom), label="band", **_SHADE)
    if levels.size < 12:
        left.vlines(levels, shallow, np.minimum(deep, bottom), color=_BLUE)
    speed = flattened_speed(a.model_depth, a.model_velocity, a.radius)
    left.plot(speed, a.model_depth, "k", linewidth=1.2, label="Herglotz-Wiechert")
    for number, (k, (depth, velocity)) in enumerate(a.extremal.items()):
        colour, label = (_ORANGE, "#2a9d63", "#9b4dca")[number % 3], f"deepest at {a.levels[k]:.4g}"
        end = np.searchsorted(depth, a.deepest[k] * (1 - 1e-6)) + 1  # what lies deeper is arbitrary
        speeds = np.r_[flattened_speed(depth, velocity, a.radius)[:end], a.levels[k]]
        left.plot(speeds, np.r_[depth[:end], a.deepest[k]], color=colour, linewidth=0.8, label=label)
        left.plot(a.levels[k], a.deepest[k], "o", color=colour, markersize=4)
    name = "speed" if a.radius is None else "flattened_speed"
    limits = 0.95 * min(speed[0], levels[0]), 1.02 * max(levels[-1], speed[0])
    _label(left, a, name, "depth", xlim=limits, ylim=(bottom, 0))
    left.legend(loc="upper right" if levels[-1] > 3 * levels[0] else "lower left")
    right.plot(levels[bounded], delay[bounded], ".-", color=_BLUE, markersize=3)
    _label(right, a, name, "hidden_delay", xlim=limits, ylim=(0, None))
    for axes in (left, right) if limits[1] > 12 * limits[0] else ():
        axes.set_xscale("log")
    return canvas


def _confidence_details(page: Page, a: Arrays) -> None:
    canvas, (whole, width) = figure(1, 2, height=3.4)
    whole.fill_between(a.slowness, a.tau_lower, a.tau_upper, **_SHADE)
    _label(whole, a, "slowness", "tau")
    width.plot(a.slowness, a.tau_upper - a.tau_lower, color=_BLUE)
    width.set(xlabel=a.label("slowness"), ylabel="upper less lower τ (s)", ylim=(0, None))
    page.figure(canvas, "The corridor to which the picks confine τ(p), and its width.")
    page.heading("Some levels")
    some = np.unique(np.linspace(0, a.levels.size - 1, 16).astype(int))
    names = "levels", "shallowest", "depth", "deepest", "hidden_delay", "hidden_thickness"
    header = map(a.label, ("speed", "shallowest", "Herglotz-Wiechert_depth", *names[3:]))
    page.table(list(header), zip(*(getattr(a, name)[some] for name in names)))


def _refraction(a: Arrays) -> Figure:
    canvas, (times, section) = figure(2, 1, height=3.4, sharex=True)
    for number, shot in enumerate(np.unique(a.shot)[:200]):
        own = np.flatnonzero(a.shot == shot)
        own = own[np.argsort(a.geophone[own])]
        times.plot(a.geophone[own], 1e3 * a.time[own], ".", color=f"C{number % 10}")
        times.plot(a.geophone[own], 1e3 * a.predicted[own], color=f"C{number % 10}", linewidth=1)
        times.plot(shot, 0, "*", color=f"C{number % 10}", markersize=10)
    times.set(ylabel="time (ms)")
    x, first = np.unique(a.geophone, return_index=True)
    ground = a.datum - a.geophone_elevation[first]
    bases = a.depth[:, None] + np.tan(np.radians(a.dip))[:, None] * (x - a.position)
    bottom = 1.4 * bases.max(initial=0) or 0.1 * np.ptp(x) or 1.0
    edges, at = np.maximum.accumulate(np.vstack([ground, bases, 0 * x + bottom])), x.size // 3
    for k, speed in enumerate(a.velocity):
        section.fill_between(x, edges[k], edges[k + 1], color=_BLUE, alpha=0.1 + 0.1 * k, linewidth=0)
        section.text(x[at], edges[k : k + 2, at].mean(), f"{speed:.4g}", ha="center", va="center")
    section.errorbar(0 * a.depth + a.position, a.depth, 2 * a.depth_std, fmt="k.", capsize=3)
    _label(section, a, "position", "depth", ylim=(bottom, ground.min()))
    return canvas


def _refraction_details(page: Page, a: Arrays) -> None:
    def column(name: str) -> list[str]:
        pairs = zip(getattr(a, name), getattr(a, f"{name}_std"))
        return [*(f"{v:.4g} ± {e:.2g}" if np.isfinite(e) else "not determined" for v, e in pairs), ""]

    bases = f"{a.label('depth')} of its base", "dip of its base (deg)"
    rows = zip(range(1, a.velocity.size + 1), *map(column, ("velocity", "thickness", "depth", "dip")))
    page.table(["layer", a.label("speed"), f"thickness at {a.position:g}", *bases], rows)


def _interval_speeds(a: Arrays) -> Figure:
    canvas, (times, speeds) = figure(1, 2, height=5, sharey=True)
    times.plot(a.pick_time[a.used], a.pick_depth[a.used], ".", color=_GREY, markersize=3, label="picks")
    if not a.used.all():
        times.plot(a.pick_time[~a.used], a.pick_depth[~a.used], "x", color="crimson", label="set aside")
    times.plot(a.vertical_time, a.depth, color=_BLUE, linewidth=1, label="vertical time")
    _label(times, a, "time", "depth", ylim=(a.depth[-1] + 0.02 * np.ptp(a.depth), a.depth[0]))
    times.legend()
    depth = np.column_stack([a.top, a.bottom]).ravel()
    speed, error = np.repeat(a.velocity, 2), np.repeat(2 * a.velocity_std, 2)
    speeds.fill_betweenx(depth, np.maximum(speed - error, 0), speed + error, **_SHADE)
    speeds.plot(speed, depth, color=_BLUE, linewidth=1.2)
    speeds.set(xlabel=a.label("interval_speed"))
    return canvas


def _interval_details(page: Page, a: Arrays) -> None:
    header = [*map(a.label, ("top", "bottom", "speed")), "standard error"]
    page.table(header, zip(a.top, a.bottom, a.velocity, a.velocity_std))


PICTURES = {
    "Curves": _curves,
    "Inversion": _inversion,
    "Band": _band,
    "ConfidenceBand": _confidence_band,
    "Refraction": _refraction,
    "IntervalSpeeds": _interval_speeds,
}
_DETAILS = {
    "Band": _band_details,
    "ConfidenceBand": _confidence_details,
    "Refraction": _refraction_details,
    "IntervalSpeeds": _interval_details,
}
_TITLES = {
    "Curves": "Travel times",
    "Inversion": "Speed from travel times",
    "Band": "The band of profiles with the same travel times",
    "ConfidenceBand": "The band of profiles that fit the picks",
    "Refraction": "Layers from first breaks",
    "IntervalSpeeds": "Interval speeds from check shots",
}
_CAPTIONS = {
    "Curves": "The model, its travel-time curve, and τ(p) of the rays that leave the source downward.",
    "Inversion": "The picks and their fit, τ(p) with its corridor, and the profile with its bounds. Dashes "
    "mark waveguides.",
    "Band": "Every profile with these travel times lies in the band. Each coloured one touches its deep edge "
    "at the dot.",
    "ConfidenceBand": "The band, with coloured profiles that touch its deep edge at the dots, and the greatest "
    "delay of an undetected waveguide under each speed. The black profile is the smooth one that fits the first "
    "arrivals alone. It is no best estimate, and other phases or limits may rule it out.",
    "Refraction": "First breaks with the fitted times, by shot, and the layers with their speeds. Bars are "
    "two standard errors.",
    "IntervalSpeeds": "The picks with the one-way vertical time, and the interval speeds with two standard errors.",
}
_IN_WELL = "The model, and the times of the arrivals at the receivers in the well."


def write(path: PathLike, kind: str, a: Arrays, facts: Mapping[str, Any], warnings: Sequence[str]) -> None:
    """The report of the result of class `kind`."""
    page = Page(_TITLES[kind], warnings)
    page.facts({name.replace("_", " "): v for name, v in facts.items() if isinstance(v, str | int | float)})
    page.figure(PICTURES[kind](a), _IN_WELL if hasattr(a, "receiver_depth") else _CAPTIONS[kind])
    if kind in _DETAILS:
        _DETAILS[kind](page, a)
    page.write(path)
