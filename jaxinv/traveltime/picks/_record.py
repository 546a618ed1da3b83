"""Checked picks, with what is known of their sources, stations and phases."""

import dataclasses
from typing import Any

import numpy as np

from jaxinv.core.checks import all_positive, finite, standard_errors
from jaxinv.core.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Observed:
    """Each array has one entry for each pick. Labels are numbered from 0."""

    distance: np.ndarray  # never negative
    time: np.ndarray
    sigma: np.ndarray  # as stated, or else that of the times' rounding
    stated: bool
    slowness: np.ndarray | None = None
    source_depth: np.ndarray | None = None
    event: np.ndarray | None = None
    station: np.ndarray | None = None
    phase: np.ndarray | None = None
    origin_sigma: np.ndarray | None = None  # NaN where it is not known
    reflected: np.ndarray | None = None
    depth_error: np.ndarray | None = None  # (picks, errors): the effects of errors in moving the sources

    def take(self, index: np.ndarray) -> "Observed":
        """Some of the picks."""
        arrays: dict[str, Any] = {k: v[index] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return dataclasses.replace(self, **arrays)


def check_picks(distance: Any, time: Any, sigma: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    x, t = finite(distance, "distance", ndim=1), finite(time, "time", ndim=1)
    if x.size != t.size:
        raise InputError(f"There are {x.size} distances but {t.size} times.")
    if not (t > 0).any() or (t < -0.05 * t.max()).any():
        raise InputError("Travel times must be positive. Subtract the origin time, and do not reduce them.")
    return x, t, None if sigma is None else standard_errors(finite(sigma, "sigma"), x.shape)


def observe(
    distance: Any,
    time: Any,
    sigma: Any,
    slowness: Any,
    source_depth: Any,
    event: Any,
    station: Any,
    phase: Any,
    origin_sigma: Any,
    reflected: Any,
) -> Observed:
    """Check the arguments of `invert`."""
    x, t, errors = check_picks(distance, time, sigma)
    x = np.abs(x)

    def each(values: Any, name: str) -> Any:
        if values is None:
            return None
        if np.ndim(values) and np.shape(values) != x.shape:
            raise InputError(f"{name} must be one value, or one for each of the {x.size} picks.")
        return np.broadcast_to(values, x.shape).copy()

    def numbered(labels: Any, name: str) -> Any:
        if labels is None:
            return None
        labels = each(labels, name)
        return np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)[
            1
        ].astype(np.int32)

    if slowness is not None:
        slowness = finite(slowness, "slowness", ndim=1)
        if slowness.size != x.size or (slowness <= 0).any():
            raise InputError("slowness must be positive, with one value for each pick.")
        if ((t - slowness * x) < -0.05 * t.max()).any():
            raise InputError("τ = T - p X is negative. The slowness must be in time per unit of distance.")
    if source_depth is not None:
        source_depth = each(
            all_positive(finite(source_depth, "source_depth"), "source_depth", zero=True), "source_depth"
        )
    if origin_sigma is not None:
        origin_sigma = each(np.asarray(origin_sigma, float), "origin_sigma")
        all_positive(
            finite(np.where(np.isnan(origin_sigma), 0, origin_sigma), "origin_sigma"),
            "origin_sigma",
            zero=True,
        )
    if reflected is not None:
        if not np.isin(reflected, (0, 1)).all():
            raise InputError("reflected must be True or False for each pick.")
        reflected = each(np.asarray(reflected, bool), "reflected")
    if event is None and source_depth is not None and np.ptp(source_depth):  # each depth is an event's
        event = source_depth
    event, station, phase = (
        numbered(*pair) for pair in ((event, "event"), (station, "station"), (phase, "phase"))
    )
    stated = np.full(x.size, rounding(t)) if errors is None else np.array(errors)
    return Observed(
        x,
        t,
        stated,
        errors is not None,
        slowness,
        source_depth,
        event,
        station,
        phase,
        origin_sigma,
        reflected,
    )


def rounding(values: np.ndarray) -> float:
    """The standard error that comes of the last printed digit."""
    largest = np.abs(values).max()
    for step in 10.0 ** (np.floor(np.log10(largest)) - np.arange(1, 8)):
        if np.abs(values / step - np.round(values / step)).max() < 1e-6:
            return float(step / np.sqrt(12))
    return float(1e-8 * largest)
