"""The results of layered problems: their tables, their pictures and their stored form."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv.core.results import InversionResult, details_of, labelled, with_warnings
from jaxinv.core.status import Status
from jaxinv.core.types import PathLike
from jaxinv.io import netcdf

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_KIND, _VERSION = "layered medium", 1
_MEDIUM = ("velocity", "thickness", "ratio", "source_depth")
_DIMENSIONS = {
    "velocity": "layer", "thickness": "interface", "ratio": "interface", "wavelet": "time", "time": "time",
    "records": "record time", "predicted": "record time", "wavenumbers": "record", "noise": "record",
    "pulse": "order",
}  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Medium:
    """What all results share: layers and a source, named as in `forward` and in the caller's units."""

    velocity: np.ndarray
    thickness: np.ndarray
    ratio: np.ndarray
    source_depth: float

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """The fields, along the dimensions layer, interface, record and time."""
        arrays = self._arrays().items()
        variables = {name: (_DIMENSIONS.get(name.removesuffix("_std"), ""), a, "") for name, a in arrays}
        return labelled(variables, ["wavenumbers"], warnings=getattr(self, "warnings", ()), **self._setup())

    def _setup(self) -> dict[str, Any]:
        """The private fields that are set."""
        return {key: value for key, value in vars(self).items() if key[0] == "_" and value is not None}

    @not_traceable
    def plot(self) -> "Figure":
        """The speed and a against depth, and the wavelet. Shading spans two standard errors."""
        from jaxinv.layered import _report

        return _report.medium_figure(self._arrays())

    @not_traceable
    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page with the layers, the warnings and the pictures to `path`."""
        from jaxinv.layered import _report

        _report.report(path, self._arrays(), getattr(self, "warnings", ()))

    def _arrays(self) -> dict[str, Any]:
        """The fields that are set, and the times of the wavelet and the records."""
        hidden = "warnings", *self._setup()
        arrays = {key: np.asarray(a) for key, a in vars(self).items() if a is not None and key not in hidden}
        if "wavelet" in arrays:
            arrays["time"] = arrays.get("start", 0.0) + arrays["dt"] * np.arange(arrays["wavelet"].size)
        return arrays

    @not_traceable
    def tables(self) -> "dict[str, pd.DataFrame]":
        """The command's CSV files by name: layers, wavelet, records and predicted, as far as they apply."""
        import pandas as pd

        arrays, tables = self._arrays(), {}
        if "status" in arrays:
            columns = {"layer": np.arange(1, self.velocity.size + 1), "top": np.cumsum([0, *self.thickness])}
            for name, ends in {"velocity": (0, 0), "thickness": (0, 1), "ratio": (1, 0)}.items():
                keys = (key for key in (name, name + "_std") if key in arrays)
                columns |= {key: np.pad(arrays[key], ends, constant_values=np.nan) for key in keys}
            tables["layers"] = pd.DataFrame(columns)
        if "wavelet" in arrays:
            names = {"time": "time", "wavelet": "amplitude", "wavelet_std": "std"}
            tables["wavelet"] = pd.DataFrame({names[key]: arrays[key] for key in names if key in arrays})
        for name in {"records", "predicted"} & set(arrays) if "wavenumbers" in arrays else ():
            heading = ["time", *(f"lambda={number:.12g}" for number in arrays["wavenumbers"])]
            tables[name] = pd.DataFrame(zip(arrays["time"].round(12), *arrays[name]), columns=heading)
        return tables


@pytree
class Seismogram(Medium):
    """The synthetic records of a medium, which its first four fields describe as in `forward`.

    Attributes:
        wavelet: f(t) from t = 0, at the step `dt`.
        records: A row for each of the `wavenumbers`.
        noise: The standard deviation of the noise that was added to each.
    """

    wavelet: np.ndarray
    records: np.ndarray
    wavenumbers: np.ndarray
    dt: float
    noise: np.ndarray

    def plot(self) -> "Figure":
        """The first eight records. The report also shows the medium."""
        from jaxinv.layered import _report

        return _report.records_figure(self._arrays())


@pytree
class Stripped(Medium, InversionResult):
    """A medium found from jumps, which its first four fields describe as in `forward`.

    Attributes:
        pulse: ``(b, f̂(0), f̂'(0))``.
        reach: No other interface lies above this depth.
        status: Always OK, since a failure raises.
    """

    pulse: np.ndarray
    reach: float
    status: np.ndarray


@pytree
class Inversion(Medium, InversionResult):
    """The medium and source that explain a set of records, named as the arguments of `forward`.

    Each `*_std` is a linearized standard error, given the number of layers.

    Attributes:
        wavelet: f(t) at the times of the records, and within their band.
        reach: Interfaces below this depth leave no echo in the records.
        predicted: The records of this medium and wavelet.
        noise: The standard deviation taken for each record.
        misfit: The RMS residual over that noise.
        status: OK, or POOR_FIT.
        records: The data, a row for each of the `wavenumbers`.
        dt: Their sampling interval.
        start: The time of their first sample.
    """

    wavelet: np.ndarray
    velocity_std: np.ndarray
    thickness_std: np.ndarray
    ratio_std: np.ndarray
    source_depth_std: float
    wavelet_std: np.ndarray
    reach: float
    predicted: np.ndarray
    noise: np.ndarray
    misfit: float
    status: np.ndarray
    records: np.ndarray | None = None
    wavenumbers: np.ndarray | None = None
    dt: float = 1.0
    start: float = 0.0
    _sizes: tuple[int, ...] | None = static(
        default=None
    )  # of the fit's grid and of its wavelet, with padding
    _window: np.ndarray | None = None  # the wavelet's first sample on that grid, and how many are free
    _shown = ("velocity", "source_depth", "reach", "misfit", "status")

    @property
    @not_traceable
    def summary(self) -> dict[str, Any]:
        """The medium with its errors, and the misfit, as in the command's summary.json."""
        names = [name + end for name in _MEDIUM for end in ("", "_std")] + ["reach", "misfit", "noise"]
        facts = {name: getattr(self, name) for name in (*names, "wavenumbers", "dt")}
        return {"status": Status(int(self.status)).name, "layers": self.velocity.size, **facts}

    @not_traceable
    def save(self, path: PathLike) -> None:
        """Store the result, with its records and warnings, as the netCDF file `path`. `load` reads it."""
        netcdf.save_result(path, self.to_xarray(), _KIND, _VERSION)


@not_traceable
def load(path: PathLike) -> Inversion:
    """Read an inversion that `Inversion.save` stored.

    Args:
        path: The netCDF file.

    Returns:
        The result, with its warnings.
    """
    with netcdf.open_result(path, _KIND, _VERSION) as dataset:
        fields: Any = {name: dataset[name].values[()] for name in dataset.variables if name != "time"}
        details = details_of(dataset)
        if "_sizes" in details:
            fields |= {"_sizes": tuple(details["_sizes"]), "_window": np.array(details["_window"])}
        return with_warnings(Inversion(**fields), details["warnings"])
