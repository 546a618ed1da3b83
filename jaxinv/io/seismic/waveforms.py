"""Tables of seismic waveforms and models: records, gathers, wavelets, layers and impedance in time."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text
from jaxinv.io.seismic import segy
from jaxinv.io.tables.table import Column, Table, read_table
from jaxinv_kernels.wavelets import centre

_TIME = Column(("time", "t", "twt", "times"), unit="s", position=0)
_AMPLITUDE = Column(("amplitude", "wavelet", "value", "amp", "w", "f"), position=1)
_IMPEDANCE = Column(("impedance", "ai", "z", "background"), position=1)
_LABEL = re.compile(r"(?i)\W*(lambda|λ|k|wavenumber|offset)\s*[=_ ]\s*([-+]?[\d.,]+(?:e[-+]?\d+)?)\W*")


@dataclasses.dataclass(frozen=True, eq=False)
class Waveforms:
    """Evenly sampled waveforms: records at wavenumbers, a shot gather, or one wavelet.

    Attributes:
        values: A row for each waveform. A wavelet has the time axis alone.
        dt: The sampling interval in s.
        start: The time of the first sample in s.
        wavenumbers: That of each record, in radians per unit length, if known.
        offsets: The distance of each trace of a gather from the source, if known.
    """

    values: np.ndarray
    dt: float
    start: float
    wavenumbers: np.ndarray | None = None
    offsets: np.ndarray | None = None
    __repr__ = short_repr


def read_waveforms(
    path: PathLike, dt: float | None = None, *, offsets: Sequence[float] | None = None
) -> Waveforms:
    """Read records or a shot gather, for `layered.invert`.

    Args:
        path: A SEG-Y gather, a .npy array with a row for each waveform, or a table with a column for each,
            headed like ``lambda=0.04`` or ``offset=25``.
        dt: The sampling interval in s, if the file does not state it.
        offsets: The first offset and the step, for a gather whose file does not state them.

    Returns:
        The waveforms, with their wavenumbers or offsets where known.
    """
    read = _waveforms(Path(path), dt if dt is None else positive(dt, argument("dt")))
    if offsets is None:
        return read
    if finite(offsets, argument("offsets")).shape != (2,):
        raise InputError(f"{argument('offsets')} takes the first offset and the step, such as 0,12.5.")
    return dataclasses.replace(read, offsets=offsets[0] + offsets[1] * np.arange(len(read.values)))


def _waveforms(path: Path, dt: float | None) -> Waveforms:
    if segy.is_segy(path):
        file = segy.read_segy(path, dt=dt)
        if not file.aligned:
            raise InputError(f"{path}: the traces start at different times (bytes 109-110).")
        return Waveforms(np.asarray(file.values), file.dt, file.start, offsets=file.offsets())
    if path.suffix.lower() == ".npy":
        try:
            values = np.load(path, allow_pickle=False).astype(float, casting="same_kind")
        except (ValueError, TypeError, EOFError, AttributeError) as error:
            raise InputError(f"{path} is not a NumPy array of real numbers.") from error
        if dt is None or values.ndim != 2:
            raise InputError(f"{path} must hold one row for each waveform, and needs {argument('dt')}.")
        return Waveforms(values, dt, 0.0)
    table = read_table(path)
    column = _TIME if dt is None else dataclasses.replace(_TIME, required=False, position=None)
    clock = table.find("time", column)
    labels = {at: match for at, name in enumerate(table.names) if (match := _LABEL.fullmatch(name))}
    columns = list(labels) or [at for at in range(len(table.names)) if at != clock]
    if not columns:
        raise InputError(f"{path} holds no waveform beside its times.")
    values = np.array([_complete(table, at) for at in columns])
    step, start = (dt or 0.0, 0.0) if clock is None else _step_and_start(table, clock, dt)
    if not labels:
        return Waveforms(values, step, start)
    try:
        numbers = np.array([text.to_float(match[2]) for match in labels.values()])
    except ValueError:
        raise InputError(f"{path}: a heading holds no plain number. {table.listing()}") from None
    if all(match[1].lower() == "offset" for match in labels.values()):
        return Waveforms(values, step, start, offsets=numbers)
    return Waveforms(values, step, start, wavenumbers=numbers)


def _complete(table: Table, column: int, unit: str | None = None, rows: slice = slice(None)) -> np.ndarray:
    """A column in which no value may be missing, since dropping a row would shift the rest."""
    values = table.numbers(column, unit)[rows]
    for row in np.asarray(table.rows[rows])[~np.isfinite(values)]:
        raise InputError(f"{table.name}: {table.names[column]!r} has no value in row {row}.")
    return values


def _step_and_start(table: Table, column: int, dt: float | None = None) -> tuple[float, float]:
    """The step and the start of a column of evenly spaced times."""
    time = _complete(table, column, "s")
    step = (time[-1] - time[0]) / max(time.size - 1, 1)
    if not step > 0:
        raise InputError(f"{table.name}: the times in {table.names[column]!r} must rise.")
    steps = np.diff(time)
    if np.abs(time - time[0] - step * np.arange(time.size)).max() > 0.1 * step:
        row = table.rows[1 + np.argmax(np.abs(steps - np.median(steps)))]
        raise InputError(f"{table.name}: the times are not evenly spaced; see row {row}.")
    if dt is not None and abs(dt / step - 1) > 1e-3:
        raise InputError(f"{table.name} has a time step of {step:g} s, but {argument('dt')} is {dt:g}.")
    return float(f"{step:.12g}"), float(time[0])


def read_wavelet(path: PathLike, dt: float, *, causal: bool = False) -> Waveforms:
    """Read a wavelet from a table of times and amplitudes, or from one column of amplitudes.

    Args:
        path: The table. Its times are in s, with zero at the reflector. A single column is at the step `dt`
            and has time zero in its middle.
        dt: The sampling interval, in s, of the traces that the wavelet is for.
        causal: It is the pulse of a source. A single column then starts at time zero, and a table that starts
            earlier is delayed, with a warning.

    Returns:
        The wavelet, for the functions of `impedance` and for `layered.seismogram`.
    """
    table, dt = read_table(Path(path)), positive(dt, argument("dt"))
    if len(table.names) == 1 and "_".join(table.labels[0].words) not in _TIME.aliases:
        values = _complete(table, 0)
        return Waveforms(values, dt, 0.0 if causal else -centre(values) * dt)
    clock, amplitude = table.find("time", _TIME), table.find("amplitude", _AMPLITUDE)
    assert clock is not None and amplitude is not None
    step, start = _step_and_start(table, clock)
    if step > 50 * dt:
        raise InputError(
            f"{path} has a time step of {step:g} s, against {dt:g} s in the traces. If its times are in "
            f"milliseconds, say so with {text.unit_hint(str(clock + 1), 'ms')}."
        )
    values = _complete(table, amplitude)
    if not values.any():
        raise InputError(f"The wavelet in {path} is zero everywhere.")
    peak = start + step * np.argmax(np.abs(values))
    if causal and start < 0:
        warn(f"{path} begins before time 0, so it was delayed by {-start:g}.")
    if not causal and start >= 0 and peak > 0.3 * (start + step * (values.size - 1)):
        warn(f"{path} peaks at {peak:g} s, so it delays each reflection that much. Time 0 is the reflector.")
    return Waveforms(values, step, max(start, 0.0) if causal else start)


def read_layers(path: PathLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Read a layered medium from a table with a row for each layer.

    Args:
        path: A table of `velocity`, `thickness`, and `a` or `ratio`. The last thickness is ignored. Stated units
            are converted to m and m/s.

    Returns:
        The velocities, thicknesses and ratios of a: the first three arguments of `layered.forward`.
    """
    table = read_table(Path(path))
    speed = table.find("velocity", Column(("velocity", "speed", "c", "v", "vp"), position=0))
    height = table.find("thickness", Column(("thickness", "h"), position=1))
    assert speed is not None and height is not None
    if {table.unit(speed), table.unit(height)} in ({None, unit} for unit in ("km/s", "km", "ft/s", "ft")):
        remedy = text.unit_hint("COLUMN", "UNIT")
        raise InputError(f"{path} states the unit of only one of velocity and thickness. Add {remedy}.")
    velocity, thickness = _complete(table, speed, "m/s"), _complete(table, height, "m", slice(0, -1))
    if (column := table.find("a", Column(("a",), required=False, position=2))) is not None:
        a = _complete(table, column)
        for index in np.flatnonzero(a <= 0):
            raise InputError(f"{path}: a must be positive, not {a[index]:g} in row {table.rows[index]}.")
        return velocity, thickness, a[1:] / a[:-1]
    if (column := table.find("ratio", Column(("ratio",), required=False))) is not None:
        return velocity, thickness, _complete(table, column, rows=slice(1, None))
    warn(f"{path} has no column 'a' or 'ratio', so a is the same in every layer.")
    return velocity, thickness, np.ones(thickness.size)


def read_trend(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Read a background impedance from a table of two-way time and impedance.

    Args:
        path: The table, in any order.

    Returns:
        Rising times in s and the impedance at each: a `background` for `impedance.invert`.
    """
    picked = read_table(Path(path)).take(time=_TIME, impedance=_IMPEDANCE)
    for index in np.flatnonzero(picked["impedance"] <= 0):
        raise InputError(f"{path}: the impedance in row {picked.rows[index]} is not positive.")
    order = np.argsort(picked["time"])
    return picked["time"][order], picked["impedance"][order]
