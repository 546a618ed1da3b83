"""The result of an impedance inversion: its summary, its pictures and its stored form."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.results import InversionResult, details_of, labelled, with_warnings
from jaxinv.core.types import Array, PathLike
from jaxinv.impedance._plan import reader
from jaxinv.impedance._wavelets import Wavelet, synthetic
from jaxinv.io import netcdf
from jaxinv.linalg.vectors import rms

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_KIND, _VERSION = "impedance", 1
_SHOWN = 600  # traces in a picture of a section


@pytree
class Impedance(InversionResult):
    """Inverted traces, each with a status.

    Attributes:
        impedance: In the unit of the background, with time along the last axis.
        status: A dead trace (TOO_FEW_DATA) or one that holds NaN (NOT_FINITE) is given the background.
        noise: The standard deviation of the noise, in the unit of the traces.
        alpha: The weight of the penalty.
        wavelet: Scaled to the traces.
        relative: There was no background, so `impedance` is ln(Z / Z₀) for an unknown trend Z₀.
        dt: The sampling interval in s.
        start: The time of the first sample in s.
        traces: The data. `solve` keeps neither them nor the background.
        background: At every sample, or None.
        grid: For SEG-Y, the row of `impedance` at each place on the line or the map, and -1 where there is none.
    """

    impedance: Array
    status: Array
    noise: Array
    alpha: Array
    wavelet: Wavelet
    relative: bool = static()
    dt: float | None = static(default=None)
    start: float = static(default=0.0)
    traces: np.ndarray | None = None
    background: np.ndarray | None = None
    grid: np.ndarray | None = None
    _summary: str = static(default="")  # JSON, since a static field must be hashable
    _shown = ("impedance", "relative", "noise", "alpha", "status")
    _gaps = ("impedance", "traces", "background")  # the status covers these, which are too large to scan

    @property
    def time(self) -> np.ndarray:
        """The two-way time of each sample, in s."""
        return self.start + (self.dt or self.wavelet.dt) * np.arange(self.impedance.shape[-1])

    @property
    @not_traceable
    def summary(self) -> dict[str, Any]:
        """The sizes, choices and misfit, as in the command's summary.json. The misfit is of a sample of traces."""
        if self._summary:
            return json.loads(self._summary)
        summary = {
            "quantity": "relative impedance, ln(Z/Z0)" if self.relative else "impedance",
            "relative": self.relative,
            "traces": self.status.size,
            "shape": self.status.shape or (1,),
            "samples": self.time.size,
            "dt": self.dt or self.wavelet.dt,
            "noise": float(np.ravel(self.noise)[0]),
            "alpha": float(np.ravel(self.alpha)[0]),
            "flagged_traces": np.count_nonzero(self.status),
        }
        if "traces" in (section := self._section()):
            summary.update(rms_traces=rms(section["traces"]), rms_misfit=rms(section["residual"]))
        return summary

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The impedance, the traces and the background against time, with the statuses and the wavelet."""
        axes = ("", "trace", "inline crossline")[min(self.status.ndim, 2)]
        variables = {
            **{name: (f"{axes} time", getattr(self, name), "") for name in self._gaps},
            **{name: ("", getattr(self, name), "") for name in ("noise", "alpha")},
            "status": (axes, self.status, ""),
            "grid": ("inline crossline" if getattr(self.grid, "ndim", 0) == 2 else "place", self.grid, ""),
            "wavelet": ("lag", self.wavelet.values, ""),
            "time": ("time", self.time, "s"),
            "lag": ("lag", self.wavelet.times, "s"),
        }
        fields = {name: getattr(self, name) for name in ("relative", "dt", "start", "_summary")}
        timing = self.wavelet.dt, self.wavelet.start
        return labelled(variables, fields=fields, wavelet=timing, warnings=self.warnings)

    @not_traceable
    def plot(self) -> "Figure":
        """The traces, the impedance and the residual of one trace, a line, or the middle inline of a cube."""
        from jaxinv.impedance import _report

        section = self._section()
        return (_report.section_figure if section["numbers"].size > 1 else _report.trace_figure)(section)

    @not_traceable
    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page with the summary, the warnings and the pictures to `path`."""
        from jaxinv.impedance import _report

        _report.inversion_report(path, self._section(), self.wavelet, self.summary, self.warnings)

    @not_traceable
    def save(self, path: PathLike) -> None:
        """Store the result, with its traces and warnings, as the netCDF file `path`. `load` reads it."""
        netcdf.save_result(path, self.to_xarray(), _KIND, _VERSION)

    def _section(self) -> dict[str, Any]:
        """The traces that the pictures show."""
        grid = np.arange(self.status.size).reshape(self.status.shape) if self.grid is None else self.grid
        places, rows = middle_line(grid)
        section = {"time": self.time, "numbers": places + 1, "relative": self.relative}
        for name in self._gaps:
            if (values := getattr(self, name)) is not None:
                shown = reader(np.asarray(values))(rows).astype(float)
                section[name] = np.nan_to_num(shown, posinf=0, neginf=0)
        if "traces" in section:
            model = np.exp(section["impedance"]) if self.relative else section["impedance"]
            section["residual"] = section["traces"] - np.asarray(synthetic(model, self.wavelet, dt=self.dt))
        return section


def middle_line(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places along a line, or along the middle inline of a cube, and the numbers of their traces."""
    lines = grid.reshape(-1, grid.shape[-1] if grid.ndim else 1)
    inlines = np.nonzero(lines >= 0)[0]
    line = lines[inlines[inlines.size // 2]]
    places = np.flatnonzero(line >= 0)
    places = places[:: -(-places.size // _SHOWN)]
    return places, line[places]


@not_traceable
def load(path: PathLike) -> Impedance:
    """Read an inversion that `Impedance.save` stored.

    Args:
        path: The netCDF file.

    Returns:
        The result, with its warnings.
    """
    with netcdf.open_result(path, _KIND, _VERSION) as dataset:
        arrays: dict[Any, Any] = {name: array.values[()] for name, array in dataset.items()}
        details = details_of(dataset)
        arrays["wavelet"] = Wavelet(arrays["wavelet"], *details["wavelet"])
        return with_warnings(Impedance(**arrays, **details["fields"]), details["warnings"])
