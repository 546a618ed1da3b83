"""Interval speeds and the vertical time-depth curve of a well, from its check shots."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import sparse

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.precision import convenient, instead, not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.vectors import rms
from jaxinv.traveltime._profile import unpack
from jaxinv.traveltime._result import Result
from jaxinv.traveltime._units import Arrays
from jaxinv.traveltime.picks._record import rounding
from jaxinv.traveltime.wells import _bending, _levels

if TYPE_CHECKING:
    from jaxinv.io.seismic.checkshots import CheckShots

_PRECISION = 0.05  # the relative error of speed that an interval is made thick enough for
_VAGUE = 0.2  # beyond this relative error, that of a reciprocal is far from normal


@pytree
class IntervalSpeeds(Result):
    """Speeds and vertical times down a well. Errors are one standard deviation.

    Attributes:
        top, bottom: The depths of each interval.
        velocity, velocity_std: Its thickness over the vertical time across it.
        depth: The source's, then that of each level of receivers.
        vertical_time, vertical_time_std: The one-way vertical time from the source to each `depth`, unsmoothed.
        pick_depth, pick_offset, pick_time: The picks.
        sigma: Their standard errors, as used.
        used: Whether each pick was kept.
        rows: Each pick's line in its file, or its place in the arrays, from 1.
        unit: The unit of length; empty if it is not known.
    """

    top: np.ndarray
    bottom: np.ndarray
    velocity: np.ndarray
    velocity_std: np.ndarray
    depth: np.ndarray
    vertical_time: np.ndarray
    vertical_time_std: np.ndarray
    pick_depth: np.ndarray
    pick_offset: np.ndarray
    pick_time: np.ndarray
    sigma: np.ndarray
    used: np.ndarray
    rows: np.ndarray
    unit: str = static(default="")

    _shown = "velocity", "depth", "vertical_time", "unit"
    _dimensions = {
        "interval": "top bottom velocity velocity_std",
        "level": "depth vertical_time vertical_time_std",
        "pick": "pick_depth pick_offset pick_time sigma used rows",
    }

    @property
    @not_traceable
    def summary(self) -> dict[str, Any]:
        """The main facts, which the command puts in summary.json."""
        a = self._arrays()
        return {
            "picks": a.used.size,
            "set_aside": int((~a.used).sum()),
            "levels": a.depth.size - 1,
            "intervals": a.velocity.size,
            "length_unit": self._geometry()["length_unit"],
            "source_depth": float(a.depth[0]),
            "greatest_depth": float(a.depth[-1]),
            "greatest_offset": float(a.pick_offset.max()),
            "sigma": float(rms(a.sigma)),
            "median_relative_error": float(np.median(a.velocity_std / a.velocity)),
        }

    def _tables(self, arrays: Arrays) -> dict[str, Any]:
        depth, time = arrays.depth, arrays.vertical_time
        average = (depth - depth[0]) / np.where(time > 0, time, np.nan)
        curve = {"two_way_time": 2 * time, "average_velocity": average}
        picks = {name: getattr(arrays, f"pick_{name}") for name in ("depth", "offset", "time")}
        return {
            "intervals.csv": arrays.table("top bottom velocity velocity_std"),
            "time_depth.csv": arrays.table(
                f"depth vertical_time vertical_time_std {' '.join(curve)}", **curve
            ),
            "picks.csv": arrays.table("row depth offset time sigma used", row=arrays.rows, **picks),
        }


@instead("For the times of a model in a well, call traveltime.arrivals with receiver_depth.")
@convenient
def checkshots(
    depth: "ArrayLike | CheckShots",
    time: ArrayLike | None = None,
    *,
    offset: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    source_depth: float = 0.0,
    intervals: ArrayLike | Literal["levels"] | None = None,
) -> IntervalSpeeds:
    """Interval speeds with errors, and vertical time against depth, from the first arrivals in a well.

    The ground is flat-layered, and rays from an offset source bend through it. An interval's speed is its
    thickness over the vertical time across it, so it holds whatever beds lie within. Units are any consistent ones.

    Args:
        depth: The true vertical depth of each receiver, in any order; depths may repeat. In place of this and
            the next three, pass the `CheckShots` from `io.read_checkshots`.
        time: One-way times of the direct wave.
        offset: The horizontal distance of the source from each receiver, or from all. By default 0.
        sigma: The standard errors of the times. By default an upper estimate, from the roughness of the curve.
        source_depth: On the same scale as `depth`. Vertical times count from it.
        intervals: The depths of their boundaries, such as formation tops, or "levels" for every receiver's. By
            default levels are joined until a speed is good to about 5 %, or 10 % if `sigma` is estimated.

    Returns:
        The intervals, and the curve ``depth, vertical_time``.

    Example:
        >>> from jaxinv import traveltime
        >>> well = traveltime.checkshots([400, 700, 1100], [0.2, 0.3, 0.4], sigma=0.001)
        >>> well.velocity.round().tolist(), well.velocity_std.round().tolist()
        ([2000.0, 3000.0, 4000.0], [10.0, 42.0, 57.0])
    """
    given = {"depth": depth, "time": time, "offset": offset, "sigma": sigma, "unit": None, "rows": None}
    *columns, unit, rows = unpack("read_checkshots", **given)
    source = float(finite(source_depth, "source_depth", ndim=0))
    pick_depth, x, t, errors, rows = _checked(source, rows, *columns)
    z = pick_depth - source
    straight = t * z / np.hypot(z, x)
    precision = _PRECISION * (1 + (errors is None))
    if errors is None:
        errors = np.full(z.size, _estimated_sigma(z, straight, t))

    def corrected(errors: np.ndarray) -> tuple[np.ndarray, _levels.Levels, np.ndarray, _bending.Vertical]:
        used = ~_levels.blunders(z, straight, errors)
        if used.mean() < 0.7:
            raise InputError(
                "Time does not rise with depth. Check the columns, and that sigma is not too small."
            )
        levels = _levels.group(z[used], errors[used])
        ends = _levels.boundaries(levels, levels.mean @ straight[used], precision)
        return used, levels, ends, _bending.vertical_times(levels, ends, x[used], t[used], straight[used])

    used, levels, ends, vertical = corrected(errors)
    if (factor := _levels.excess(levels, vertical.of_pick, errors[used])) > 1:
        warn(f"The picks scatter {factor:.2g} times as much as their errors allow, so these are widened.")
        errors = errors * factor
        used, levels, ends, vertical = corrected(errors)
    if (aside := rows[~used]).size:
        warn(f"Set aside {aside.size} pick(s) by which time would fall with depth (first: row {aside[0]}).")
    _warn_of_doubts(levels, ends, vertical, x[used], t[used], rows[used])

    nodes = np.r_[source, np.unique(pick_depth[used])]
    edges = _edges(intervals, nodes, ends)
    velocity, velocity_std = _speeds(edges, nodes, vertical)
    std = np.sqrt(vertical.own**2 + (vertical.shared**2).sum(1))
    curve = nodes, np.r_[0, vertical.time], np.r_[0, std]
    picks = pick_depth, x, t, errors, used, rows
    return IntervalSpeeds(edges[:-1], edges[1:], velocity, velocity_std, *curve, *picks, unit or "")


def _checked(source: float, rows: Any, depth: Any, time: Any, offset: Any, sigma: Any) -> tuple[Any, ...]:
    """Depth, offset, time, sigma and row of each pick. A table's first row, time 0 at the source, is no pick."""
    z, t = finite(depth, "depth", ndim=1), finite(time, "time", ndim=1)
    if z.size != t.size:
        raise InputError(f"There are {z.size} depths but {t.size} times.")
    x, errors = (
        finite(0 if offset is None else offset, "offset"),
        finite(1 if sigma is None else sigma, "sigma"),
    )
    for name, values in ("offset", x), ("sigma", errors):
        if values.shape not in ((), t.shape):
            raise InputError(f"{name} must be one number, or one for each of the {t.size} picks.")
    rows = np.arange(1, t.size + 1) if rows is None else np.asarray(rows)
    keep = (z != source) | (t != 0)
    z, x, t, errors, rows = (np.broadcast_to(values, keep.shape)[keep] for values in (z, x, t, errors, rows))
    if not t.size:
        raise InputError("There is no pick under the source.")
    remedy = f"Remove it, or if the source lies elsewhere, pass {argument('source_depth')}."
    for wrong, fault in (
        (z <= source, f"the receiver is not under the source, at depth {source:g}. {remedy}"),
        (t <= 0, f"the time is not positive. {remedy}"),
        (errors <= 0, "sigma must be positive."),
    ):
        if wrong.any():
            raise InputError(f"Row {rows[wrong][0]}: {fault}")
    return z, np.abs(x), t, None if sigma is None else errors, rows


def _estimated_sigma(depth: np.ndarray, straight: np.ndarray, time: np.ndarray) -> float:
    if np.unique(depth).size < 5:
        raise InputError(f"Fewer than 5 levels do not show their own errors. Pass {argument('sigma')}.")
    sigma = max(_levels.scatter(depth, straight), rounding(time))
    warn(
        f"The times have no errors, so {sigma:.2g} s is taken from their roughness. That includes geology, and "
        f"is too large if the levels are far apart. If you know better, pass {argument('sigma')}."
    )
    return sigma


def _warn_of_doubts(
    levels: _levels.Levels,
    ends: np.ndarray,
    vertical: _bending.Vertical,
    offset: np.ndarray,
    time: np.ndarray,
    rows: np.ndarray,
) -> None:
    if (spikes := _levels.spikes(levels, vertical.time)).size:
        warn(
            f"{spikes.size} level(s) stand out from both their neighbours (first: row "
            f"{rows[levels.of_pick == spikes[0]][0]}). They are kept. If they are mispicked, remove them."
        )
    depth = levels.depth[levels.of_pick]
    head = _bending.head_wave_times(levels.depth[ends], vertical.slowness, depth, offset)
    if (doubtful := (head < time - 2 * levels.sigma[levels.of_pick]) | (offset > 2 * depth)).any():
        warn(
            f"The source is so far off that at {doubtful.sum()} pick(s) a wave from below may come before the "
            f"direct one (deepest: row {rows[doubtful][depth[doubtful].argmax()]}). Down to just under there, "
            "the results may be wrong by more than their errors."
        )


def _edges(intervals: Any, nodes: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The boundaries of the intervals to report. `nodes` are the depths of the source and the levels."""
    if intervals is None:
        return nodes[np.r_[0, ends + 1]]
    if isinstance(intervals, str):
        if intervals != "levels":
            raise InputError(f"intervals must be depths or 'levels', not {intervals!r}.")
        return nodes
    edges = finite(intervals, "intervals", ndim=1)
    if edges.size < 2 or (np.diff(edges) <= 0).any() or edges[0] < nodes[0] or edges[-1] > nodes[-1]:
        raise InputError(
            f"{argument('intervals')} needs two or more increasing depths, from the source at {nodes[0]:g} to the "
            f"last receiver at {nodes[-1]:g}."
        )
    held = np.searchsorted(nodes, edges[1:], "right") - np.searchsorted(nodes, edges[:-1])
    if (thin := edges[:-1][held < 2]).size:
        warn(
            f"{thin.size} interval(s) hold fewer than two levels (first: from depth {thin[0]:g}). Their speeds are "
            "partly their neighbours', and may be wrong by more than their errors."
        )
    return edges


def _speeds(
    edges: np.ndarray, nodes: np.ndarray, vertical: _bending.Vertical
) -> tuple[np.ndarray, np.ndarray]:
    """The speed of each interval and its standard error. Between levels, time is interpolated."""
    time, step = np.r_[0, vertical.time], np.diff(nodes)
    cell = np.minimum(np.searchsorted(nodes, edges, "right") - 1, step.size - 1)
    share, row = (edges - nodes[cell]) / step[cell], np.arange(edges.size)
    places = np.r_[row, row], np.r_[cell, cell + 1]
    at = sparse.csr_array((np.r_[1 - share, share], places), shape=(edges.size, nodes.size))
    across = (at[1:] - at[:-1])[:, 1:]
    duration = across @ vertical.time
    if (duration <= 0).any():
        k = np.argmax(duration <= 0)
        raise InputError(
            f"Time does not rise from depth {edges[k]:g} to {edges[k + 1]:g}. Choose thicker intervals, or leave "
            f"out {argument('intervals')}."
        )
    variance = across**2 @ vertical.own**2 + ((across @ vertical.shared) ** 2).sum(1)
    # Interpolation errs by this much if the speed changes just at the boundary, as it does at a formation top.
    slowness = np.diff(time) / step
    contrast = _bending.contrasts(slowness)
    contrast[0] = max(contrast[0], 2 * _bending.TOP_CONTRAST * slowness[0])
    kink = (contrast * step)[cell] * share * (1 - share)
    relative = np.sqrt(variance + kink[1:] ** 2 + kink[:-1] ** 2) / duration
    if (vague := relative > _VAGUE).any():
        warn(
            f"{vague.sum()} interval(s) are too thin for these picks (first: from depth {edges[:-1][vague][0]:g}). "
            f"Their speeds have errors of over {_VAGUE:.0%}, and may be much greater than those suggest."
        )
    velocity = np.diff(edges) / duration
    return velocity, velocity * relative
