"""One direction of magnetization for a survey, from those of its strongest anomalies, with a check of both."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, argument, log, warn
from jaxinv.core.threads import serial_blas
from jaxinv.fields._posterior import Posterior
from jaxinv.fields.derived import _notes, _quantities
from jaxinv.fields.derived._quantities import Direction, angle

_FEWEST = 64  # stations
_DETERMINED = 12.0  # degrees of uncertainty, beyond which the estimate comes with a warning
_DIFFERENT = 25.0  # degrees between the directions of two anomalies, beyond which they are not one
_LINEAR = 0.04  # the roundness below which an anomaly is that of a 2-D body
# A window is chosen for the anomaly's strength times a power of its width. The first power keeps a complex of bodies
# whole. If that settles nothing, the second picks compact anomalies out of a strong regional field.
_WIDTH_POWERS = (0.5, 0.1)


@dataclasses.dataclass(frozen=True, repr=False)
class Magnetization:
    """The direction of the sources' total magnetization, induced plus remanent, as `magnetization` estimates it.

    It unpacks as (inclination, declination), so it can be passed as the `magnetization` of any call.

    Attributes:
        inclination: In degrees, positive down.
        declination: In degrees east of true north if the data have a CRS, and otherwise of their northing axis.
        uncertainty: The usual angle between such an estimate and the truth, in degrees. 90 means undetermined.
        warnings: What the estimate warned of.
    """

    inclination: float
    declination: float
    uncertainty: float
    warnings: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[float]:
        return iter((self.inclination, self.declination))

    def __repr__(self) -> str:
        return (
            f"Magnetization(inclination={self.inclination:.1f}, declination={self.declination:.1f}, "
            f"uncertainty={self.uncertainty:.1f})"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Anomaly:
    vector: np.ndarray  # east, north and up
    uncertainty: float
    strength: float
    peak: np.ndarray
    doubt: str  # what would make its direction uncertain

    def differs_from(self, other: "_Anomaly") -> bool:
        least = max(_DIFFERENT, 3 * np.hypot(self.uncertainty, other.uncertainty))
        return self.uncertainty <= _DIFFERENT and angle(self.vector, other.vector) > least


def of_model(model: Posterior, direction: Any = None, region: Sequence[float] | None = None) -> Magnetization:
    """From the fitted points of a model: its blunders are set aside, and its lines averaged."""
    if model._metadata.columns or model._origin.ndim > 1:
        raise InputError("The magnetization is estimated from a model of one column of values.")
    metadata, model = model._metadata, model._double
    turn = metadata.frame.convergence if metadata.true_north else 0.0
    field = checked_field(
        _quantities.directions(direction, None, turn)[0] or metadata.direction, metadata.kind
    )
    points = np.transpose(model._mapped(model._data.stations[:3]))
    return of_points(points, model._data.values[:, 0], field, metadata.frame.scale, turn, region)


def of_grid(
    values: np.ndarray,
    axes: Sequence[np.ndarray],
    field: Direction,
    scale: Sequence[float] = (1.0, 1.0),
    turn: float = 0.0,
    region: Sequence[float] | None = None,
) -> Magnetization:
    """From a level grid along the `axes` (northing, easting), of which a million nodes are enough."""
    limits = _limits(region)[::-1]
    kept = [np.flatnonzero((axis >= low) & (axis <= high)) for axis, (low, high) in zip(axes, limits)]
    rows, columns = (index[:: int((kept[0].size * kept[1].size / 1e6) ** 0.5) + 1] for index in kept)
    values = values[np.ix_(rows, columns)]
    east, north = (axis[np.isfinite(values)] for axis in np.meshgrid(axes[1][columns], axes[0][rows]))
    return of_points(np.c_[east, north, 0 * east], values[np.isfinite(values)], field, scale, turn, region)


def magnetized(model: Any, direction: Any, magnetization: Any) -> Any:
    """The copy that `Model.with_magnetization` returns, but for the warnings of the original."""
    metadata, facts = model._metadata, dict(model._metadata.facts)
    facts.pop(_notes.UNCERTAINTY, None)
    if _quantities.is_auto(magnetization):
        magnetization = of_model(model, direction)
    elif metadata.kind == "gravity":
        raise InputError("A magnetization goes with magnetic data, but the model is of gravity.")
    if isinstance(magnetization, Magnetization):
        facts[_notes.UNCERTAINTY] = magnetization.uncertainty
    turn = metadata.frame.convergence if metadata.true_north else 0.0
    field, sources = _quantities.directions(direction, magnetization, turn)
    changed = {
        "direction": field or metadata.direction,
        "magnetization": sources,
        "facts": tuple(facts.items()),
    }
    result = object.__new__(type(model))  # so that it keeps what the fit has cached
    vars(result).update(vars(model), _metadata=metadata._replace(**changed))
    for holds_metadata in ("_widened", "_extracted"):
        vars(result).pop(holds_metadata, None)
    return result


def checked_field(field: Direction | None, kind: str | None) -> Direction:
    """The main field's direction, for data that can give a magnetization."""
    if kind == "gravity":
        raise InputError("The magnetization is estimated from magnetic data, but these are gravity.")
    return _quantities.needed(field, "An estimate of the magnetization")


def of_points(
    points: np.ndarray,
    values: np.ndarray,
    field: Direction,
    scale: Sequence[float],
    turn: float,
    region: Sequence[float] | None,
) -> Magnetization:
    """From `values` at rows of `points` on a map of this `scale`, whose north is `turn` degrees east of true north.

    The `field` counts from the map's north, and the result from true north.
    """
    from jaxinv.fields.sources._direction_windows import covers_area, within

    inside = within(points[:, :2], _limits(region).T)
    points, values = points[inside] / [*scale, 1.0], np.asarray(values)[inside]
    if len(values) < _FEWEST or not covers_area(points):
        raise InputError(
            f"An estimate of the magnetization needs at least {_FEWEST} values that cover an area, but "
            f"{'the data have' if region is None else 'the region has'} {len(values)}"
            + (", along one profile." if len(values) >= _FEWEST else ".")
        )
    with serial_blas():
        anomalies = _anomalies(points, values, _quantities.vector(field) * [1, 1, -1], scale)
    sound = [anomaly for anomaly in anomalies if anomaly.uncertainty <= _DETERMINED]
    first = sound[0] if sound else min(anomalies, key=lambda anomaly: anomaly.uncertainty)
    alike = [anomaly for anomaly in sound if not anomaly.differs_from(first)] or [first]
    weights = np.array([(anomaly.strength / anomaly.uncertainty) ** 2 for anomaly in alike])
    mean = weights @ [anomaly.vector for anomaly in alike]
    mean /= np.linalg.norm(mean)
    squares = [anomaly.uncertainty**2 + angle(anomaly.vector, mean) ** 2 for anomaly in alike]
    found = (*_angles(mean, turn), float(np.average(squares, weights=weights) ** 0.5))
    log.info("%s", _notes.estimated(*found))
    if doubt := _doubt(first, anomalies, turn):
        advice = "estimate it for one anomaly with fields.magnetization(..., region=...)"
        single = argument(advice, flag="cut the data to one anomaly")
        warn(doubt := f"{doubt} Pass a known direction as {_notes.option()}, or {single}.")
    return Magnetization(*found, (doubt,) if doubt else ())


def _angles(vector: np.ndarray, turn: float) -> Direction:
    """The inclination of (east, north, up), and its declination plus `turn`."""
    east, north, up = vector
    inclination, declination = np.degrees([np.arctan2(-up, np.hypot(east, north)), np.arctan2(east, north)])
    return float(inclination), float((declination + turn + 180) % 360 - 180)


def _doubt(first: _Anomaly, anomalies: list[_Anomaly], turn: float) -> str | None:
    """Why the direction of the `first` of the `anomalies` may not be that of the survey; None if nothing says so."""

    def near(anomaly: _Anomaly) -> str:
        return "near ({:.0f}, {:.0f})".format(*anomaly.peak)

    def described(anomaly: _Anomaly) -> str:
        return "{:.0f}°, {:.0f}° ".format(*_angles(anomaly.vector, turn)) + near(anomaly)

    if first.uncertainty > _DETERMINED:
        return (
            f"The data do not determine the direction of magnetization (uncertainty {first.uncertainty:.0f}°): "
            f"{first.doubt}."
        )
    if others := [anomaly for anomaly in anomalies if anomaly.differs_from(first)]:
        return (
            f"The sources differ in their magnetization: its inclination and declination are {described(first)}, "
            f"but {' and '.join(map(described, others))}. The estimate suits only the first."
        )
    for anomaly in anomalies:
        if anomaly.uncertainty > _DIFFERENT and anomaly.strength > 0.7 * first.strength:
            return (
                f"The magnetization is that of the anomaly {near(first)}. It may not hold for the one "
                f"{near(anomaly)}, whose data do not determine it: {anomaly.doubt}."
            )
    return None


def _limits(region: Sequence[float] | None) -> np.ndarray:
    """Rows of (west, east) and (south, north)."""
    if region is None:
        return np.array([[-np.inf, np.inf]] * 2)
    limits = finite(region, "region")
    if limits.shape != (4,) or not (limits[::2] < limits[1::2]).all():
        raise InputError(
            "region must be (west, east, south, north) in metres, with each pair in rising order."
        )
    return limits.reshape(2, 2)


def _anomalies(points: np.ndarray, values: np.ndarray, field: np.ndarray, scale: Any) -> list[_Anomaly]:
    """The direction of each of the strongest anomalies, from the strongest down."""
    from jaxinv.fields.sources._direction_dipoles import estimate
    from jaxinv.fields.sources._direction_windows import windows

    found: list[_Anomaly] = []
    for power in _WIDTH_POWERS:
        earlier = len(found)
        for window in windows(points, values, power):
            vector, uncertainty, explained = estimate(window.points, window.values, field)
            doubt = "the anomaly is too broad for the survey, or a regional field or other sources overlap it"
            if explained < 0.5 and window.roundness >= _LINEAR:
                doubt = "no anomaly stands clearly above the noise"
            elif window.roundness < _LINEAR:
                uncertainty = 90.0
                doubt = (
                    f"the anomaly is that of a long body, and magnetization along its strike of {window.strike:.0f}° "
                    "leaves no field"
                )
            elif window.cut:
                uncertainty, doubt = 2 * uncertainty, "the anomaly runs off the edge of the data"
            found.append(
                _Anomaly(vector, min(uncertainty, 90.0), window.strength, window.peak * scale, doubt)
            )
        if any(anomaly.uncertainty <= _DETERMINED for anomaly in found):
            return found[earlier:]
    return found
