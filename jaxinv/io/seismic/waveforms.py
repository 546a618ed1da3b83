"""Tables of seismic waveforms and models: records, gathers, wavelets, layers and impedance in time."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.impedance import Wavelet
from jaxinv.impedance._wavelets import as_wavelet
from jaxinv.io import text
from jaxinv.io.seismic import segy
from jaxinv.io.tables.table import Column, Table, read_table

_TIME = Column(("time", "t", "twt", "times"), unit="s", position=0)
_LABEL = re.compile(r"(?i)\W*(lambda|λ|k|wavenumber|offset)\s*[=_ ]\s*([-+]?[\d.,]+(?:e[-+]?\d+)?)\W*")


@dataclasses.dataclass(frozen=True)
class Waveforms:
    """Rows of samples from the time `start`: records at `wavenumbers`, or a gather at `offsets`."""

    values: np.ndarray
    dt: float
    start: float
    wavenumbers: np.ndarray | None = None
    offsets: np.ndarray | None = None


def read_waveforms(path: Path, dt: float | None) -> Waveforms:
    """A SEG-Y gather, a NumPy array with time last, or a table with a column for each waveform."""
    if segy.is_segy(path):
        with segy.open_segy(path, dt=dt) as file:
            if not file.aligned:
                raise InputError(f"{path}: the traces start at different times (bytes 109-110).")
            offsets = file.offsets()
            return Waveforms(file.read(slice(0, file.count)), file.dt, file.start, offsets=offsets)
    if path.suffix.lower() == ".npy":
        try:
            values = np.load(path, allow_pickle=False).astype(float, casting="same_kind")
        except (ValueError, TypeError, EOFError, AttributeError) as error:
            raise InputError(f"{path} is not a NumPy array of real numbers.") from error
        if dt is None or values.ndim != 2:
            raise InputError(f"{path} must hold one row for each waveform, and needs --dt.")
        return Waveforms(values, dt, 0.0)
    table = read_table(path)
    clock = table.find(
        "time", dataclasses.replace(_TIME, required=dt is None, position=0 if dt is None else None)
    )
    labels = {at: match for at, name in enumerate(table.names) if (match := _LABEL.fullmatch(name))}
    columns = list(labels) or [at for at in range(len(table.names)) if at != clock]
    if not columns:
        raise InputError(f"{path} holds no waveform beside its times.")
    values = np.array([_whole(table, at) for at in columns])
    step, start = (dt or 0.0, 0.0) if clock is None else _regular(table, clock, dt)
    if not labels:
        return Waveforms(values, step, start)
    try:
        numbers = np.array([text.to_float(match[2]) for match in labels.values()])
    except ValueError:
        raise InputError(f"{path}: a heading holds no plain number. {table.listing()}") from None
    if all(match[1].lower() == "offset" for match in labels.values()):
        return Waveforms(values, step, start, offsets=numbers)
    return Waveforms(values, step, start, wavenumbers=numbers)


def _whole(table: Table, column: int, unit: str | None = None, rows: slice = slice(None)) -> np.ndarray:
    """A column in which no value may be missing, since dropping a row would shift the rest."""
    values = table.numbers(column, unit)[rows]
    for index in np.flatnonzero(~np.isfinite(values)):
        raise InputError(
            f"{table.name}: {table.names[column]!r} has no value in row {table.rows[rows][index]}."
        )
    return values


def _regular(table: Table, column: int, dt: float | None = None) -> tuple[float, float]:
    """The step and the start of a column of evenly spaced times."""
    time = _whole(table, column, "s")
    step = (time[-1] - time[0]) / max(time.size - 1, 1)
    if not step > 0:
        raise InputError(f"{table.name}: the times in {table.names[column]!r} must rise.")
    steps = np.diff(time)
    if np.abs(time - time[0] - step * np.arange(time.size)).max() > 0.1 * step:
        row = table.rows[1 + np.argmax(np.abs(steps - np.median(steps)))]
        raise InputError(f"{table.name}: the times are not evenly spaced; see row {row}.")
    if dt is not None and abs(dt / step - 1) > 1e-3:
        raise InputError(f"{table.name} has a time step of {step:g} s, but --dt is {dt:g}.")
    return float(f"{step:.12g}"), float(time[0])


def read_wavelet(path: Path, dt: float, *, causal: bool = False) -> Wavelet:
    """A table of times and amplitudes, or one column at the step `dt`.

    A single column has its time zero in the middle, or at its first sample if it is `causal`.
    """
    table = read_table(path)
    if len(table.names) == 1:
        values = _whole(table, 0)
        return Wavelet(values, dt, 0.0) if causal else as_wavelet(values, dt)[0]
    clock = table.find("time", _TIME)
    amplitude = table.find(
        "amplitude", Column(("amplitude", "wavelet", "value", "amp", "w", "f"), position=1)
    )
    assert clock is not None and amplitude is not None
    step, start = _regular(table, clock)
    if step > 50 * dt:
        raise InputError(
            f"{path} has a time step of {step:g} s, against {dt:g} s in the traces. If its times are in "
            f"milliseconds, pass --unit {clock + 1}=ms."
        )
    wavelet = as_wavelet(Wavelet(_whole(table, amplitude), step, start), dt)[0]
    peak = wavelet.times[np.argmax(np.abs(wavelet.values))]
    if not causal and start >= 0 and peak > 0.3 * wavelet.times[-1]:
        warn(
            f"{path} peaks at {peak:g} s, so it delays each reflection by that much. Time 0 is the reflector."
        )
    return wavelet


def read_layers(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Speeds, thicknesses and ratios of a from a row for each layer. The last thickness is ignored."""
    table = read_table(path)
    speed = table.find("velocity", Column(("velocity", "speed", "c", "v", "vp"), position=0))
    height = table.find("thickness", Column(("thickness", "h"), position=1))
    assert speed is not None and height is not None
    if (table.unit(speed), table.unit(height)) in (
        ("km/s", None),
        (None, "km"),
        ("ft/s", None),
        (None, "ft"),
    ):
        raise InputError(
            f"{path} states the unit of only one of velocity and thickness. Add the other: --unit."
        )
    velocity, thickness = _whole(table, speed, "m/s"), _whole(table, height, "m", slice(0, -1))
    if (column := table.find("a", Column(("a",), required=False, position=2))) is not None:
        a = _whole(table, column)
        for index in np.flatnonzero(a <= 0):
            raise InputError(
                f"{path}: a must be positive, but it is {a[index]:g} in row {table.rows[index]}."
            )
        return velocity, thickness, a[1:] / a[:-1]
    if (column := table.find("ratio", Column(("ratio",), required=False))) is not None:
        return velocity, thickness, _whole(table, column, rows=slice(1, None))
    warn(f"{path} has no column 'a' or 'ratio', so a is the same in every layer.")
    return velocity, thickness, np.ones(thickness.size)


def read_trend(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Rising times in s and the impedance at each."""
    picked = read_table(path).take(
        time=_TIME, impedance=Column(("impedance", "ai", "z", "background"), position=1)
    )
    for index in np.flatnonzero(picked["impedance"] <= 0):
        raise InputError(f"{path}: the impedance in row {picked.rows[index]} is not positive.")
    order = np.argsort(picked["time"])
    return picked["time"][order], picked["impedance"][order]
