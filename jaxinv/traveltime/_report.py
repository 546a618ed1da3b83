"""Reports of the travel-time commands."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxinv.report.page import Page, figure
from jaxinv.traveltime import Band, Inversion, Kind, Rays, Refraction

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9730d", "#566070"


class Frame(NamedTuple):
    """The geometry and unit of length, for the labels."""

    radius: float | None
    unit: str

    @property
    def distance(self) -> str:
        return self.unit if self.radius is None else "deg"

    def axis(self, name: str) -> str:
        speed = self.unit and f"{self.unit}/s"
        unit = {
            "distance": self.distance,
            "depth": self.unit,
            "width": self.unit,
            "position": self.unit,
            "slowness": self.distance and f"s/{self.distance}",
        }.get(name, speed)
        return f"{name} ({unit})" if unit else name

    def flattened(self, depth: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        return velocity if self.radius is None else velocity / np.maximum(1 - depth / self.radius, 1e-9)


def _page(title: str, facts: Mapping[str, Any], warnings: Sequence[str]) -> Page:
    page = Page(title, warnings)
    page.facts(
        {
            name.replace("_", " "): value
            for name, value in facts.items()
            if isinstance(value, str | int | float)
        }
    )
    return page


def _curves(axes: Any, frame: Frame, fan: Rays) -> None:
    for kind, colour in (Kind.TURNING, _BLUE), (Kind.REFLECTED, _ORANGE):
        if (own := fan.kind == kind).any():
            style = {
                "color": colour,
                "marker": ".",
                "markersize": 2,
                "linestyle": "",
                "label": kind.name.lower(),
            }
            axes[0].plot(fan.distance[own], fan.time[own], **style)
            axes[1].plot(fan.slowness[own], fan.tau[own], **style)
    axes[0].set(xlabel=frame.axis("distance"), ylabel="time (s)")
    axes[1].set(xlabel=frame.axis("slowness"), ylabel="τ (s)")


def forward(
    path: Path,
    facts: Mapping[str, Any],
    warnings: Sequence[str],
    frame: Frame,
    model: tuple[np.ndarray, np.ndarray],
    fan: Rays,
    found: Rays,
) -> None:
    page = _page("Travel times", facts, warnings)
    canvas, axes = figure(1, 3)
    axes[0].plot(model[1], model[0], color=_BLUE)
    axes[0].set(
        xlabel=frame.axis("speed"), ylabel=frame.axis("depth"), ylim=(model[0][-1] * 1.02, model[0][0])
    )
    _curves(axes[1:], frame, fan)
    x, t = found.distance[:, 0], found.time[:, 0]
    axes[1].plot(x, t, "k.", markersize=3, label="first arrival")
    if np.isnan(t).any():
        axes[1].plot(x[np.isnan(t)], 0 * x[np.isnan(t)], "|", color="crimson", label="no ray")
    if x.max() > 0 and np.isfinite(t).any():
        axes[1].set(
            xlim=(0, 1.03 * x.max()), ylim=(-0.02 * np.nanmax(t), 1.2 * np.nanmax(found.time) + 1e-12)
        )
    axes[1].legend(markerscale=2)
    page.figure(
        canvas, "The model, its travel-time curve, and τ(p) of the rays that leave the source downward."
    )
    page.write(path)


def invert(
    path: Path,
    facts: Mapping[str, Any],
    warnings: Sequence[str],
    frame: Frame,
    x: np.ndarray,
    t: np.ndarray,
    result: Inversion,
) -> None:
    page = _page("Speed from travel times", facts, warnings)
    canvas, ((curve, residual), (tau, profile)) = figure(2, 2)
    x, order = np.abs(x), np.argsort(np.abs(x))
    curve.plot(x, t, ".", color=_GREY, markersize=3, label="picks")
    curve.plot(x[order], result.predicted[order], color=_BLUE, linewidth=1, label="fit")
    if not result.used.all():
        curve.plot(x[~result.used], t[~result.used], "x", color="crimson", label="set aside")
    curve.set(xlabel=frame.axis("distance"), ylabel="time (s)")
    curve.legend()
    residual.plot(x[result.used], (t - result.predicted)[result.used], ".", color=_GREY, markersize=3)
    residual.axhline(0, color=_BLUE, linewidth=1)
    residual.set(xlabel=frame.axis("distance"), ylabel="pick less fit (s)")
    tau.fill_between(
        result.slowness, result.tau_lower, result.tau_upper, color=_BLUE, alpha=0.25, linewidth=0
    )
    tau.plot(result.slowness, result.tau, color=_BLUE, linewidth=1)
    tau.set(xlabel=frame.axis("slowness"), ylabel="τ (s)")
    speed = frame.flattened(result.depth, result.velocity)
    bottom = min(1.2 * result.depth[-1], frame.radius or np.inf) or 1.0
    edges = np.r_[result.shallowest, np.minimum(result.deepest, bottom)[::-1]]
    profile.fill(
        np.r_[speed, speed[::-1]] * (1 - edges / (frame.radius or np.inf)),
        edges,
        color=_BLUE,
        alpha=0.25,
        linewidth=0,
        label="bounds",
    )
    profile.plot(result.velocity, result.depth, color=_BLUE, label="Herglotz-Wiechert")
    for depth in result.waveguide_depth:
        profile.axhline(depth, color=_ORANGE, linestyle="--", linewidth=1)
    profile.set(xlabel=frame.axis("speed"), ylabel=frame.axis("depth"), ylim=(bottom, 0))
    profile.legend()
    page.figure(
        canvas,
        "The picks and their fit, τ(p) with its corridor, and the profile with its bounds. Dashes mark "
        "waveguides.",
    )
    page.write(path)


def band_figure(
    frame: Frame,
    model: tuple[np.ndarray, np.ndarray],
    result: Band,
    profiles: Mapping[int, tuple[np.ndarray, np.ndarray]],
) -> Any:
    canvas, (left, right) = figure(1, 2, height=4.6)
    order = np.argsort(result.levels)
    levels, shallow, deep = result.levels[order], result.shallowest[order], result.deepest[order]
    left.fill_between(levels, shallow, deep, color=_BLUE, alpha=0.25, linewidth=0, label="band")
    left.plot(frame.flattened(*model), model[0], "k", linewidth=1.2, label="model")
    slowest = [model[1][0], levels[0]]
    for (level, (depth, velocity)), colour in zip(
        profiles.items(), (_ORANGE, "#2a9d63", "#9b4dca") * len(profiles)
    ):
        left.plot(
            frame.flattened(depth, velocity),
            depth,
            color=colour,
            linewidth=1,
            label=f"deepest at {result.levels[level]:.4g}",
        )
        left.plot(result.levels[level], result.deepest[level], "o", color=colour, markersize=4)
        slowest += [speed for speed in result.layer_speed[level] if speed > 0.3 * model[1][0]]
    name = frame.axis("speed" if frame.radius is None else "flattened speed")
    left.set(xlabel=name, ylabel=frame.axis("depth"), xlim=(0.95 * min(slowest), 1.02 * levels[-1]))
    if np.nan_to_num(deep).max() > model[0][0]:
        left.set_ylim(1.05 * np.nanmax(deep), model[0][0])
    left.legend(loc="upper right")
    right.plot(levels, deep - shallow, color=_BLUE, label="deepest less shallowest")
    right.plot(levels, deep - result.depth[order], "k--", linewidth=1, label="deepest less model")
    right.set(xlabel=name, ylabel=frame.axis("width"))
    right.legend()
    return canvas


def band(
    path: Path,
    facts: Mapping[str, Any],
    warnings: Sequence[str],
    frame: Frame,
    model: tuple[np.ndarray, np.ndarray],
    result: Band,
    profiles: Mapping[int, tuple[np.ndarray, np.ndarray]],
    fan: Rays | None,
) -> None:
    page = _page("The band of profiles with the same travel times", facts, warnings)
    page.figure(
        band_figure(frame, model, result, profiles),
        "Every profile with these travel times lies in the band. Each coloured one touches its deep edge "
        "at the dot.",
    )
    if fan is not None:
        canvas, axes = figure(1, 2, height=3.4)
        _curves(axes, frame, fan)
        axes[0].set_xlim(0, 1.1 * np.nanquantile(np.r_[fan.distance, 1e-9], 0.99))
        axes[0].set_ylim(0, 1.1 * np.nanquantile(np.r_[fan.time, 1e-9], 0.99))
        page.figure(
            canvas, "The travel-time curve and τ(p) that all of them share. τ jumps at each waveguide."
        )
    page.heading("Some levels")
    rows = np.unique(np.linspace(0, result.levels.size - 1, 16).astype(int))

    def listed(values: np.ndarray) -> str:
        return ", ".join(f"{value:.4g}" for value in values[np.isfinite(values)])

    page.table(
        ["speed", "shallowest", "model", "deepest", "gap", "speeds of the layers", "singular speeds"],
        [
            [
                result.levels[k],
                result.shallowest[k],
                result.depth[k],
                result.deepest[k],
                f"{result.gap[k]:.0e}",
                listed(result.layer_speed[k]),
                listed(result.singular_speeds[k]),
            ]
            for k in rows
        ],
    )
    page.write(path)


def refraction(
    path: Path, facts: Mapping[str, Any], warnings: Sequence[str], frame: Frame, line: Any, result: Refraction
) -> None:
    """`line` has the arrays shot, geophone, time and geophone_elevation."""
    page = _page("Layers from first breaks", facts, warnings)

    def spread(values: np.ndarray, errors: np.ndarray) -> list[str]:
        return [f"{v:.4g} ± {e:.2g}" if np.isfinite(e) else "not determined" for v, e in zip(values, errors)]

    page.table(
        [
            "layer",
            frame.axis("speed"),
            f"thickness at {result.position:g}",
            frame.axis("depth") + " of its base",
            "dip of its base (deg)",
        ],
        zip(
            range(1, result.velocity.size + 1),
            spread(result.velocity, result.velocity_std),
            [*spread(result.thickness, result.thickness_std), ""],
            [*spread(result.depth, result.depth_std), ""],
            [*spread(result.dip, result.dip_std), ""],
        ),
    )
    canvas, (times, section) = figure(2, 1, height=3.4, sharex=True)
    for number, shot in enumerate(np.unique(line.shot)[:200]):
        own = np.flatnonzero(line.shot == shot)
        own = own[np.argsort(line.geophone[own])]
        times.plot(line.geophone[own], 1e3 * line.time[own], ".", color=f"C{number % 10}")
        times.plot(line.geophone[own], 1e3 * result.predicted[own], color=f"C{number % 10}", linewidth=1)
        times.plot(shot, 0, "*", color=f"C{number % 10}", markersize=10)
    times.set(ylabel="time (ms)")
    x, first = np.unique(line.geophone, return_index=True)
    ground = 0 * x if line.geophone_elevation is None else result.datum - line.geophone_elevation[first]
    bases = result.depth[:, None] + np.tan(np.radians(result.dip))[:, None] * (x - result.position)
    bottom = 1.4 * bases.max(initial=0) or 0.1 * np.ptp(x) or 1.0
    edges = np.maximum.accumulate(np.vstack([ground, bases, 0 * x + bottom]))
    for k, speed in enumerate(result.velocity):
        section.fill_between(x, edges[k], edges[k + 1], color=_BLUE, alpha=0.1 + 0.1 * k, linewidth=0)
        section.text(
            x[x.size // 3], edges[k : k + 2, x.size // 3].mean(), f"{speed:.4g}", ha="center", va="center"
        )
    section.errorbar(
        0 * result.depth + result.position, result.depth, 2 * result.depth_std, fmt="k.", capsize=3
    )
    section.set(xlabel=frame.axis("position"), ylabel=frame.axis("depth"), ylim=(bottom, ground.min()))
    page.figure(
        canvas,
        "First breaks with the fitted times, by shot, and the layers with their speeds. Bars are two "
        "standard errors.",
    )
    page.write(path)
