"""SEG-Y files, read and written a block of traces at a time."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxinv.core.checks import positive
from jaxinv.core.errors import InputError, argument, optional, warn
from jaxinv.core.memory import check_memory
from jaxinv.core.results import short_repr
from jaxinv.core.types import ArrayLike, PathLike

_SAMPLE_BYTES = {1: 4, 2: 4, 3: 2, 5: 4, 6: 8, 8: 1, 9: 8, 10: 4, 11: 2, 12: 8, 16: 1}
_FORMAT = slice(3224, 3226)
_FOOT = 0.3048


class Segy:
    """The traces of a SEG-Y file, from `read_segy` or `open_segy`.

    Attributes:
        path: The file.
        count: The number of traces.
        samples: Their length.
        dt: The sampling interval in s.
        start: The time of the first trace's first sample, in s.
        aligned: Whether all traces start then.
        values: From `read_segy`, the (count, samples) traces in file order, as float32. From `open_segy`, None.
    """

    _shown = ("count", "samples", "dt", "start")
    __repr__ = short_repr

    def __init__(self, path: Path, handle: Any, dt: float | None, grid_bytes: tuple[int, int]) -> None:
        self.path, self._handle, self._grid_bytes = path, handle, grid_bytes
        self.count, self.samples = int(handle.tracecount), len(handle.samples)
        self._format, self._length_unit = int(handle.bin[3225]), _FOOT if handle.bin[3255] == 2 else 1.0
        self.values: np.ndarray | None = None
        # The interval is an unsigned count of microseconds, in two places.
        steps = {int(step) % 65536 * 1e-6 for step in (handle.bin[3217], handle.header[0][117])} - {0}
        if dt is None and len(steps) != 1:
            stated = " and ".join(f"{step:g} s" for step in sorted(steps)) or "no value"
            raise InputError(f"{path}: its headers give {stated} for the time step. State {argument('dt')}.")
        self.dt = round(steps.pop(), 6) if dt is None else positive(dt, argument("dt"))
        delays = self.header(109) * 1e-3 * (_scale(self.header(215)) if handle.bin[3501] else 1)
        self.start, self.aligned = float(delays[0]), not np.ptp(delays)

    @property
    def times(self) -> np.ndarray:
        """The time of each sample, in s."""
        return self.start + self.dt * np.arange(self.samples)

    def header(self, byte: int) -> np.ndarray:
        """The word that starts at this byte (from 1) of every trace header."""
        if byte not in optional("segyio", "seismic").tracefield.keys.values():
            raise InputError(f"No word of a SEG-Y trace header starts at byte {byte}.")
        with _open(self.path) as handle:
            return np.asarray(handle.attributes(byte)[:], np.int64)

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """Traces as float32, for `rows`: a slice or an array of trace numbers from 0."""
        if self.values is not None:
            return self.values[rows]
        if isinstance(rows, slice):
            return np.asarray(self._handle.trace.raw[rows], np.float32).reshape(-1, self.samples)
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        return np.concatenate([self.read(slice(int(run[0]), int(run[-1]) + 1)) for run in runs])

    @functools.cached_property
    def grid(self) -> np.ndarray:
        """Trace numbers by inline and crossline, -1 in holes; or in file order if this is no cube."""
        places = []
        for numbers in map(self.header, self._grid_bytes):
            offsets = numbers - numbers.min()
            places.append(offsets // max(np.gcd.reduce(offsets), 1))
        shape = [int(place.max()) + 1 for place in places]
        if min(shape) > 1 and shape[0] * shape[1] <= 10 * self.count:
            grid = np.full(shape, -1)
            grid[tuple(places)] = np.arange(self.count)
            if (grid >= 0).sum() == self.count > max(shape):
                return grid
        return np.arange(self.count)

    def offsets(self) -> np.ndarray:
        """Distances from the source in m: from the coordinates if they agree with the rounded offsets."""
        if np.unique(self.header(9)).size > 1 and np.unique(self.header(73) + 1j * self.header(77)).size > 1:
            raise InputError(f"{self.path} holds several shots. The layered inversion takes one.")
        stated = np.abs(self.header(37)).astype(float)
        east, north = self.header(81) - self.header(73), self.header(85) - self.header(77)
        exact = np.hypot(east, north) * _scale(self.header(71))
        usable = np.ptp(exact) and self.header(89).max() <= 1
        if usable and (not stated.any() or np.abs(exact - stated).max() <= 1):
            stated = exact
        if not np.ptp(stated):
            raise InputError(f"{self.path} is no shot gather: its offsets (bytes 37-40) do not vary.")
        return stated * self._length_unit

    @contextlib.contextmanager
    def copy(self, path: PathLike) -> Iterator[Callable[[slice | np.ndarray, np.ndarray], None]]:
        """Yield ``write(rows, traces)`` for a file at `path` with the same headers. Integers become floats."""
        width = _SAMPLE_BYTES[self._format] * self.samples
        with open(self.path, "rb") as source, open(path, "wb") as target:
            head = bytearray(source.read(3600 + 3200 * self._handle.ext_headers))
            head[_FORMAT] = (1 if self._format == 1 else 5).to_bytes(2, self._handle.endian)
            target.write(head)
            while block := source.read((240 + width) * 1024):
                headers = np.frombuffer(block, np.uint8).reshape(-1, 240 + width)[:, :240]
                target.write(np.pad(headers, ((0, 0), (0, 4 * self.samples))).tobytes())
        with _open(path, "r+") as handle:

            def write(rows: Any, traces: np.ndarray) -> None:
                for row, trace in zip(np.r_[rows], np.array(traces, np.float32)):
                    handle.trace[int(row)] = trace

            yield write


def _scale(words: np.ndarray) -> np.ndarray:
    """A SEG-Y scalar multiplies if positive, divides if negative, and is 1 if zero."""
    return np.maximum(np.abs(words), 1.0) ** np.sign(words)


def is_segy(path: PathLike) -> bool:
    """Whether the file at `path` is SEG-Y.

    Returns:
        True if its name, or else its binary header, says so.
    """
    return Path(path).suffix.lower() in (".sgy", ".segy", ".seg") or _endian(path) is not None


def _endian(path: PathLike) -> str | None:
    with open(path, "rb") as file:
        head = file.read(3600)
    orders: tuple[Any, ...] = ("big", "little") if len(head) == 3600 and head[3200:].count(0) > 100 else ()
    return next((order for order in orders if int.from_bytes(head[_FORMAT], order) in _SAMPLE_BYTES), None)


def _open(path: PathLike, mode: str = "r") -> Any:
    """The segyio handle of a file of either byte order."""
    segyio = optional("segyio", "seismic")
    if (endian := _endian(path)) is None:
        raise InputError(
            f"{path} is not SEG-Y: it has no binary header with a known sample format. If it is compressed, "
            "unpack it first."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return segyio.open(path, mode, ignore_geometry=True, endian=endian)
    except (RuntimeError, OSError, IndexError, ValueError) as error:
        raise InputError(
            f"{path} does not hold a whole number of traces of the length that its header states. It is "
            "empty or cut short, or its traces differ in length."
        ) from error


@contextlib.contextmanager
def open_segy(
    path: PathLike, *, dt: float | None = None, inline_byte: int = 189, crossline_byte: int = 193
) -> Iterator[Segy]:
    """Open a SEG-Y file in a ``with`` statement, to read its traces a block at a time.

    Args:
        path: A file of either byte order, whose traces have one length.
        dt: The sampling interval in s, in place of that in the headers.
        inline_byte: Where the trace headers hold the inline, counted from 1.
        crossline_byte: Where they hold the crossline.

    Yields:
        The open file. `impedance.invert` with `output` inverts it in memory that does not grow with its size.
    """
    with _open(path) as handle:
        file = Segy(Path(path), handle, dt, (inline_byte, crossline_byte))
        if file.dt > 0.02 and dt is None:
            warn(f"{path} states a sampling interval of {file.dt:g} s. If wrong, pass {argument('dt')}.")
        yield file


def read_segy(
    path: PathLike, *, dt: float | None = None, inline_byte: int = 189, crossline_byte: int = 193
) -> Segy:
    """Read all the traces of a SEG-Y file into memory.

    Args:
        path: A file of either byte order, whose traces have one length.
        dt: The sampling interval in s, in place of that in the headers.
        inline_byte: Where the trace headers hold the inline, counted from 1.
        crossline_byte: Where they hold the crossline.

    Returns:
        The traces in `values`, with their times. Headers are read from the file when they are asked for.

    Example:
        >>> from jaxinv import io
        >>> io.read_segy("examples/data/line.sgy").dt
        0.004
    """
    with open_segy(path, dt=dt, inline_byte=inline_byte, crossline_byte=crossline_byte) as file:
        check_memory(4.0 * file.count * file.samples, f"Reading {path}", "Use io.open_segy.")
        file.values = file.read(slice(0, file.count))
    return file


def write_segy(
    path: PathLike, traces: ArrayLike, dt: float, *, start: float = 0.0,
    headers: Mapping[int, Sequence[float] | np.ndarray] | None = None,
) -> None:  # fmt: skip
    """Write traces to a new SEG-Y file of IEEE floats.

    Args:
        path: The file.
        traces: (count, samples), or one trace.
        dt: The sampling interval in s, a whole number of microseconds.
        start: The time of the first sample in s, a whole number of milliseconds.
        headers: For the first byte of a word of the trace header, its value in each trace.
    """
    segyio = optional("segyio", "seismic")
    step, delay = round(dt * 1e6), round(start * 1e3)
    if not 0 < step < 32768 or abs(step - dt * 1e6) > 1e-3 or abs(delay - start * 1e3) > 1e-6:
        raise InputError("SEG-Y holds a step of 1 to 32,767 whole microseconds, and a start in whole ms.")
    traces = np.atleast_2d(np.array(traces, np.float32))
    if traces.shape[1] > 32767 or abs(delay) > 32767:
        raise InputError("SEG-Y holds at most 32,767 samples in a trace, starting within 32 s.")
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount = 5, range(traces.shape[1]), len(traces)
    with segyio.create(path, spec) as handle:
        handle.text[0] = segyio.tools.create_text_header({1: "WRITTEN BY JAXINV", 40: "END TEXTUAL HEADER"})
        handle.bin.update({3217: step, 3219: step, 3255: 1})
        shared = {29: 1, 109: delay, 115: traces.shape[1], 117: step}
        for row, trace in enumerate(traces):
            own = {byte: int(values[row]) for byte, values in (headers or {}).items()}
            handle.header[row] = {1: row + 1, 21: row + 1, **shared, **own}
            handle.trace[row] = trace
