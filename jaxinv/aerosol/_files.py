"""Retrieved aerosol properties as a labelled dataset, as files and as a summary."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxinv.aerosol import Retrieval
from jaxinv.core.status import Status
from jaxinv.io.aeronet import Spectra
from jaxinv.io.netcdf import write_netcdf
from jaxinv.io.output import write_csv

_VOLUME = "um3 um-2"
_BULK = {
    "fine_volume": ("fine volume", _VOLUME),
    "coarse_volume": ("coarse volume", _VOLUME),
    "fine_effective_radius": ("fine effective radius", "um"),
    "coarse_effective_radius": ("coarse effective radius", "um"),
    "effective_radius": ("effective radius", "um"),
    "fine_optical_depth": ("fine optical depth at 500 nm", "1"),
}
_MODES = {
    "mode_volume": ("volume of the lognormal mode", _VOLUME),
    "mode_radius": ("volume median radius of the lognormal mode", "um"),
    "mode_width": ("standard deviation of ln r in the lognormal mode", "1"),
}
_DIAGNOSTICS = {
    "resolved": (("radius",), "share of the prior variance that the data remove"),
    "predicted": (("wavelength",), "optical depth of the retrieved distribution"),
    "predicted_fine": (("wavelength",), "optical depth of its fine part"),
    "information": ((), "degrees of freedom for signal"),
    "misfit": ((), "root mean square of the residuals over the noise"),
    "status": ((), "how the retrieval ended"),
}


def to_dataset(spectra: Spectra, results: Mapping[str, Retrieval], choices: Mapping[str, Any]) -> xr.Dataset:
    """One dataset with the dimensions retrieval, spectrum, radius, wavelength and mode."""
    first = next(iter(results.values()))
    dataset = xr.Dataset(
        coords={
            "retrieval": list(results),
            "radius": ("radius", first.radius, {"units": "um"}),
            "wavelength": (
                "wavelength",
                spectra.channels,
                {"units": "um", "long_name": "nominal wavelength"},
            ),
            "row": ("spectrum", spectra.rows, {"long_name": "line of the input file"}),
            **({} if spectra.time is None else {"time": ("spectrum", spectra.time)}),
            **{name: ("spectrum", values) for name, values in spectra.labels.items()},
        },
        attrs={"Conventions": "CF-1.8", "format_version": 1, **choices},
    )

    def add(name: str, dimensions: tuple[str, ...], values: Any, title: str, units: str = "1") -> None:
        dataset[name] = (dimensions, np.asarray(values), {"long_name": title, "units": units})

    add("optical_depth", ("spectrum", "wavelength"), spectra.optical_depth, "measured aerosol optical depth")
    add("exact_wavelength", ("spectrum", "wavelength"), spectra.wavelength, "wavelength of the channel", "um")
    add("channels", ("spectrum",), first.channels, "number of valid channels")
    for name, (title, units) in {"dv_dlnr": ("dV/dln r", _VOLUME), **_BULK}.items():
        dimensions = ("retrieval", "spectrum", *(("radius",) if name == "dv_dlnr" else ()))
        add(name, dimensions, [getattr(result, name) for result in results.values()], title, units)
        errors = [getattr(result.std, name) for result in results.values()]
        add(f"{name}_std", dimensions, errors, f"standard error of {title}", units)
    for name, (last, title) in _DIAGNOSTICS.items():
        add(
            name,
            ("retrieval", "spectrum", *last),
            [getattr(result, name) for result in results.values()],
            title,
        )
    dataset["status"].attrs.update(
        flag_values=np.array(list(Status), np.int32), flag_meanings=" ".join(status.name for status in Status)
    )
    if fit := results.get("lognormal"):
        dataset.coords["mode"] = ["fine", "coarse"]
        for at, (name, (title, units)) in enumerate(_MODES.items()):
            add(name, ("spectrum", "mode"), fit.modes[..., at], title, units)
            add(
                f"{name}_std",
                ("spectrum", "mode"),
                fit.std.modes[..., at],
                f"standard error of {title}",
                units,
            )
    return dataset


def write(dataset: xr.Dataset, path: Callable[[str], Path]) -> None:
    """Write aerosol.nc, aerosol.csv and distributions.csv. The first retrieval's columns have no prefix."""
    write_netcdf(path("aerosol.nc"), dataset)
    keys = {name: dataset[name].values for name in ("row", "time", "site", "label") if name in dataset}
    columns, curves = {**keys, "channels": dataset["channels"].values}, []
    names = np.array([status.name for status in Status], object)
    for at, method in enumerate(dataset["retrieval"].values):
        part, prefix = dataset.isel(retrieval=at), f"{method}_" if at else ""
        columns[f"{prefix}status"] = names[part["status"].values]
        for name in (*(name + end for name in _BULK for end in ("", "_std")), "misfit", "information"):
            columns[prefix + name] = _rounded(part[name].values)
        bins = zip(dataset["radius"].values, _rounded(part["dv_dlnr"].values).T)
        curves.append(
            pd.DataFrame({**keys, "retrieval": method, **{f"dv_dlnr_{r:.4g}um": v for r, v in bins}})
        )
    for mode in dataset["mode"].values if "mode" in dataset.coords else ():
        for name in (name + end for name in _MODES for end in ("", "_std")):
            columns[f"{mode}_{name}"] = _rounded(dataset[name].sel(mode=mode).values)
    write_csv(path("aerosol.csv"), columns)
    write_csv(path("distributions.csv"), pd.concat(curves))


def _rounded(values: np.ndarray) -> np.ndarray:
    """Single precision, which prints seven digits."""
    return values.astype(np.float32)


def summarize(dataset: xr.Dataset) -> dict[str, Any]:
    """Counts by status, and medians over the spectra whose status is OK."""
    summary = {"spectra": dataset.sizes["spectrum"], "wavelengths_um": dataset["wavelength"].values}
    for method in dataset["retrieval"].values:
        part = dataset.sel(retrieval=method)
        codes, counts = np.unique(part["status"], return_counts=True)
        good = part.isel(spectrum=part["status"].values == Status.OK)
        facts: dict[str, Any] = {"status": {Status(code).name: count for code, count in zip(codes, counts)}}
        if good.sizes["spectrum"]:
            facts["median"] = {name: np.median(good[name]) for name in (*_BULK, "misfit", "information")}
        summary[str(method)] = facts
    return summary
