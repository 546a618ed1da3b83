"""What a retrieval returns, and its form as a labelled dataset, in which it is also stored."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.precision import not_traceable
from jaxinv.core.pytrees import pytree
from jaxinv.core.results import InversionResult, details_of, labelled, plain, with_warnings
from jaxinv.core.status import Status
from jaxinv.core.types import Array, PathLike
from jaxinv.io.netcdf import open_result, save_result

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_KIND, _VERSION = "aerosol retrieval", 1
_VOLUME, _EACH = "um3 um-2", "retrieval spectrum"
_BULK = {
    "fine_volume": (_EACH, _VOLUME, "fine volume"),
    "coarse_volume": (_EACH, _VOLUME, "coarse volume"),
    "fine_effective_radius": (_EACH, "um", "fine effective radius"),
    "coarse_effective_radius": (_EACH, "um", "coarse effective radius"),
    "effective_radius": (_EACH, "um", "effective radius"),
    "fine_optical_depth": (_EACH, "1", "fine optical depth at 500 nm"),
}
_PROPERTIES = {"dv_dlnr": (f"{_EACH} radius", _VOLUME, "dV/dln r"), **_BULK}
_MODES = {
    "mode_volume": ("spectrum mode", _VOLUME, "volume of the lognormal mode"),
    "mode_radius": ("spectrum mode", "um", "volume median radius of the lognormal mode"),
    "mode_width": ("spectrum mode", "1", "standard deviation of ln r in the lognormal mode"),
}
_OTHERS = {
    "resolved": (f"{_EACH} radius", "1", "share of the prior variance that the data remove"),
    "predicted": (f"{_EACH} wavelength", "1", "optical depth of the retrieved distribution"),
    "predicted_fine": (f"{_EACH} wavelength", "1", "optical depth of its fine part"),
    "information": (_EACH, "1", "degrees of freedom for signal"),
    "misfit": (_EACH, "1", "root mean square of the residuals over the noise"),
    "status": (_EACH, "1", "how the retrieval ended"),
    "optical_depth": ("spectrum wavelength", "1", "measured aerosol optical depth"),
    "exact_wavelength": ("spectrum wavelength", "um", "wavelength of the channel"),
    "channels": ("spectrum", "1", "number of valid channels"),
}
_LABELS = ("row", "time", "site", "label")
_FIELD = {"exact_wavelength": "wavelength"}


@pytree
class Properties:
    """Properties of the particles in a column of air. Each has the leading axes of the spectra.

    Attributes:
        dv_dlnr: The volume distribution in µm³/µm², with a last axis of radii.
        fine_volume, coarse_volume: Its integrals below and above the radius that splits the modes, in
            µm³/µm².
        fine_effective_radius, coarse_effective_radius, effective_radius: The third moment of the number
            distribution over its second, in µm, for each part and for the whole.
        fine_optical_depth: The optical depth of the fine part at 0.5 µm.
        modes: For the lognormal method, one row for the fine and one for the coarse mode: volume (µm³/µm²),
            volume median radius (µm) and standard deviation of ln r. None for the smooth method.
    """

    dv_dlnr: Array
    fine_volume: Array
    coarse_volume: Array
    fine_effective_radius: Array
    coarse_effective_radius: Array
    effective_radius: Array
    fine_optical_depth: Array
    modes: "Array | None"


@pytree
class Retrieval(InversionResult, Properties):
    """The `Properties` that were retrieved, and how far to trust them.

    Attributes:
        std: Their standard errors, from the noise, the prior and the uncertain refractive index.
        resolved: At each radius, the share of the prior variance that the data remove when no lognormal shape
            is assumed. Near 0 the answer is the prior.
        information: The number of independent quantities that the data fix (degrees of freedom for signal).
        predicted, predicted_fine: The optical depth in each channel, of the whole and of the fine part.
        misfit: The root mean square of the residuals over the noise.
        channels: The number of valid channels.
        status: A `jaxinv.Status` code. With TOO_FEW_DATA the values are NaN. With POOR_FIT (a misfit above 3)
            or NOT_CONVERGED they are the best that was found.
        radius: The radii in µm, common to all spectra.
        wavelength, optical_depth: The wavelengths in µm and the measured values, in the shape of `predicted`.
        lognormal: With the method "both", the lognormal retrieval; this one is then the smooth one.
    """

    std: Properties
    resolved: Array
    information: Array
    predicted: Array
    predicted_fine: Array
    misfit: Array
    channels: Array
    status: Array
    radius: Array
    wavelength: "Array | None" = None
    optical_depth: "Array | None" = None
    lognormal: "Retrieval | None" = None
    _origin: ClassVar[Mapping[str, Any]] = {}  # see `with_origin`
    _shown = ("dv_dlnr", "fine_volume", "coarse_volume", "misfit", "status", "lognormal")
    _gaps = ("optical_depth",)

    @not_traceable
    def to_xarray(self) -> "xr.Dataset":
        """Everything as a Dataset over the dimensions retrieval, spectrum, radius, wavelength and mode.

        Returns:
            What the command writes to aerosol.nc. Several axes of spectra are flattened into one.
        """
        results, origin = [self] if self.lognormal is None else [self, self.lognormal], self._origin
        shape, last = np.shape(self.status), results[-1]
        dataset = labelled({}, shape=shape, warnings=self.warnings, **origin.get("details", {}))
        dataset.attrs.update(Conventions="CF-1.8", **origin.get("choices", {}))
        dataset.coords["retrieval"] = ["smooth" if one.modes is None else "lognormal" for one in results]
        dataset.coords["radius"] = "radius", _first_row(self.radius), {"units": "um"}
        if (nominal := origin.get("channels", self.wavelength)) is not None:
            attributes = {"units": "um", "long_name": "nominal wavelength"}
            dataset.coords["wavelength"] = "wavelength", _first_row(nominal), attributes
        for name, values in origin.get("labels", {"row": np.arange(np.size(self.status))}).items():
            dataset.coords[name] = "spectrum", values
        dataset["row"].attrs["long_name"] = "line of the input file" if "labels" in origin else "index"

        def add(name: str, arrays: list[Any], dimensions: str, units: str, title: str) -> None:
            values = np.stack([np.reshape(a, (-1, *np.shape(a)[len(shape) :])) for a in arrays])
            values = values if dimensions.startswith("retrieval") else values[0]
            title = "standard error of " * name.endswith("_std") + title
            dataset[name] = dimensions.split(), values, {"long_name": title, "units": units}

        for name, description in {**_PROPERTIES, **_OTHERS}.items():
            if getattr(self, field := _FIELD.get(name, name)) is not None:
                add(name, [getattr(result, field) for result in results], *description)
            if name in _PROPERTIES:
                add(f"{name}_std", [getattr(result.std, name) for result in results], *description)
        if last.modes is not None and last.std.modes is not None:
            dataset.coords["mode"] = ["fine", "coarse"]
            for at, (name, description) in enumerate(_MODES.items()):
                add(name, [last.modes[..., at]], *description)
                add(f"{name}_std", [last.std.modes[..., at]], *description)
        codes, meanings = np.array(list(Status), np.int32), " ".join(status.name for status in Status)
        dataset["status"].attrs.update(flag_values=codes, flag_meanings=meanings)
        return dataset

    @not_traceable
    def tables(self) -> "dict[str, pd.DataFrame]":
        """The command's two tables.

        Returns:
            "aerosol", with a row of bulk properties for each spectrum, and "distributions", with a row of
            dV/dln r in µm³/µm² for each spectrum and retrieval.
        """
        import pandas as pd

        dataset = self.to_xarray()
        keys = {name: dataset[name].values for name in _LABELS if name in dataset}
        columns, curves = {**keys, "channels": dataset["channels"].values}, []
        names = np.array([status.name for status in Status], object)
        headings = [f"dv_dlnr_{radius:.4g}um" for radius in dataset["radius"].values]
        # Numbers are in single precision, which prints seven digits.
        for at, method in enumerate(dataset["retrieval"].values):
            part, prefix = dataset.isel(retrieval=at), f"{method}_" if at else ""
            columns[f"{prefix}status"] = names[part["status"].values]
            for name in (*(name + end for name in _BULK for end in ("", "_std")), "misfit", "information"):
                columns[prefix + name] = part[name].values.astype("f4")
            bins = dict(zip(headings, part["dv_dlnr"].values.astype("f4").T))
            curves.append(pd.DataFrame({**keys, "retrieval": method, **bins}))
        for mode in dataset["mode"].values if "mode" in dataset.coords else ():
            for name in (name + end for name in _MODES for end in ("", "_std")):
                columns[f"{mode}_{name}"] = dataset[name].sel(mode=mode).values.astype("f4")
        return {"aerosol": pd.DataFrame(columns), "distributions": pd.concat(curves)}

    @property
    @not_traceable
    def summary(self) -> dict[str, Any]:
        """The facts of the command's summary.json.

        Returns:
            The choices, and for each retrieval the counts by status and the medians over the good spectra.
        """
        dataset = self.to_xarray()
        summary = {"spectra": dataset.sizes["spectrum"], "wavelengths_um": dataset["wavelength"].values}
        for method in dataset["retrieval"].values:
            part = dataset.sel(retrieval=method)
            codes, counts = np.unique(part["status"], return_counts=True)
            good = part.isel(spectrum=part["status"].values == Status.OK)
            facts: dict[str, Any] = {"status": {Status(code).name: n for code, n in zip(codes, counts)}}
            if good.sizes["spectrum"]:
                facts["median"] = {name: np.median(good[name]) for name in (*_BULK, "misfit", "information")}
            summary[str(method)] = facts
        dropped = details_of(dataset).get("dropped", {})
        return plain(summary | {"choices": _origin_of(dataset)["choices"], "dropped": dropped})

    @not_traceable
    def plot(self) -> "Figure":
        """Draw the median size distribution with its standard error, and the radii that the data constrain."""
        from jaxinv.aerosol import _report

        return _report.distributions(self.to_xarray())

    @not_traceable
    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page with the distributions, their time series and the fit to `path`."""
        from jaxinv.aerosol import _report

        _report.report(self.to_xarray()).write(path)

    @not_traceable
    def save(self, path: PathLike) -> None:
        """Store the retrieval in the netCDF file `path`, which `load` opens."""
        save_result(path, self.to_xarray(), _KIND, _VERSION)


def with_origin(result: Retrieval, origin: Mapping[str, Any]) -> Retrieval:
    """Attach the "choices" of the call and the file's "labels", nominal "channels" and other "details".

    Like the warnings they are not fields, so that all results have one pytree structure.
    """
    object.__setattr__(result, "_origin", origin)
    return result


@not_traceable
def load(path: PathLike) -> Retrieval:
    """Open a stored retrieval.

    Args:
        path: A file from `Retrieval.save`, or the command's aerosol.nc.

    Returns:
        The retrieval in NumPy arrays, with its warnings.
    """
    with open_result(path, _KIND, _VERSION, unmarked=True) as dataset:
        if "dv_dlnr" not in dataset:
            raise InputError(f"This is not a jaxinv {_KIND}.")
        result: Any = None
        for method in dataset["retrieval"].values[::-1]:
            result = with_origin(_from_dataset(dataset, method, result), _origin_of(dataset))
        return with_warnings(result, details_of(dataset).get("warnings", ()))


def _first_row(values: Any) -> np.ndarray:
    return np.asarray(values).reshape(-1, np.shape(values)[-1])[0]


def _from_dataset(dataset: Any, method: str, lognormal: Retrieval | None) -> Retrieval:
    part, shape = dataset.sel(retrieval=method), details_of(dataset).get("shape", [-1])

    def take(name: str) -> Any:
        return part[name].values.reshape((*shape, *part[name].shape[1:]))[()] if name in part else None

    def properties(end: str) -> dict[str, Any]:
        modes = np.stack([take(name + end) for name in _MODES], -1) if method == "lognormal" else None
        return {name: take(name + end) for name in _PROPERTIES} | {"modes": modes}

    others = {_FIELD.get(name, name): take(name) for name in _OTHERS}
    std = Properties(**properties("_std"))
    return Retrieval(**properties(""), **others, std=std, radius=part["radius"].values, lognormal=lognormal)


def _origin_of(dataset: Any) -> dict[str, Any]:
    """The `_origin` of the `Retrieval` that made `dataset`."""
    marks = ("Conventions", "details", "format", "format_version")
    return {
        "choices": {key: value for key, value in dataset.attrs.items() if key not in marks},
        "details": {key: value for key, value in details_of(dataset).items() if key in ("name", "dropped")},
        "labels": {name: dataset[name].values for name in _LABELS if name in dataset},
        "channels": dataset["wavelength"].values if "wavelength" in dataset else None,
    }
