"""Retrievals as a labelled dataset, which is also their stored form, and as tables and a summary."""

from typing import Any

import numpy as np

from jaxinv.core.results import details_of, labelled
from jaxinv.core.status import Status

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


def to_dataset(first: Any) -> Any:
    """A `Retrieval`, with its `lognormal` one if it has one. The axes of the spectra are flattened to one."""
    results, origin = [first] + [first.lognormal] * (first.lognormal is not None), first._origin
    shape, last = np.shape(first.status), results[-1]
    dataset = labelled({}, shape=shape, warnings=first.warnings, **origin.get("details", {}))
    dataset.attrs.update(Conventions="CF-1.8", **origin.get("choices", {}))
    dataset.coords["retrieval"] = ["smooth" if result.modes is None else "lognormal" for result in results]
    dataset.coords["radius"] = "radius", _first_row(first.radius), {"units": "um"}
    if (nominal := origin.get("channels", first.wavelength)) is not None:
        attributes = {"units": "um", "long_name": "nominal wavelength"}
        dataset.coords["wavelength"] = "wavelength", _first_row(nominal), attributes
    for name, values in origin.get("labels", {"row": np.arange(np.size(first.status))}).items():
        dataset.coords[name] = "spectrum", values
    dataset["row"].attrs["long_name"] = "line of the input file" if "labels" in origin else "index"

    def add(name: str, arrays: list[Any], dimensions: str, units: str, title: str) -> None:
        values = np.stack([np.reshape(array, (-1, *np.shape(array)[len(shape) :])) for array in arrays])
        values = values if dimensions.startswith("retrieval") else values[0]
        title = "standard error of " * name.endswith("_std") + title
        dataset[name] = dimensions.split(), values, {"long_name": title, "units": units}

    for name, description in {**_PROPERTIES, **_OTHERS}.items():
        if getattr(first, field := _FIELD.get(name, name)) is not None:
            add(name, [getattr(result, field) for result in results], *description)
        if name in _PROPERTIES:
            add(f"{name}_std", [getattr(result.std, name) for result in results], *description)
    if last.modes is not None:
        dataset.coords["mode"] = ["fine", "coarse"]
        for at, (name, description) in enumerate(_MODES.items()):
            add(name, [last.modes[..., at]], *description)
            add(f"{name}_std", [last.std.modes[..., at]], *description)
    meanings = " ".join(status.name for status in Status)
    dataset["status"].attrs.update(flag_values=np.array(list(Status), np.int32), flag_meanings=meanings)
    return dataset


def _first_row(values: Any) -> np.ndarray:
    return np.asarray(values).reshape(-1, np.shape(values)[-1])[0]


def from_dataset(dataset: Any, method: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of one `Retrieval`, and those of its standard errors."""
    part, shape = dataset.sel(retrieval=method), details_of(dataset).get("shape", [-1])

    def take(name: str) -> Any:
        return part[name].values.reshape((*shape, *part[name].shape[1:]))[()] if name in part else None

    def properties(end: str) -> dict[str, Any]:
        modes = np.stack([take(name + end) for name in _MODES], -1) if method == "lognormal" else None
        return {name: take(name + end) for name in _PROPERTIES} | {"modes": modes}

    others = {_FIELD.get(name, name): take(name) for name in _OTHERS}
    return properties("") | others | {"radius": part["radius"].values}, properties("_std")


def origin_of(dataset: Any) -> dict[str, Any]:
    """The `_origin` of the `Retrieval` that made `dataset`."""
    marks = ("Conventions", "details", "format", "format_version")
    return {
        "choices": {key: value for key, value in dataset.attrs.items() if key not in marks},
        "details": {key: value for key, value in details_of(dataset).items() if key in ("name", "dropped")},
        "labels": {name: dataset[name].values for name in _LABELS if name in dataset},
        "channels": dataset["wavelength"].values if "wavelength" in dataset else None,
    }


def tables(dataset: Any) -> dict[str, Any]:
    """See `Retrieval.tables`. Numbers are in single precision, which prints seven digits."""
    import pandas as pd

    keys = {name: dataset[name].values for name in _LABELS if name in dataset}
    columns, curves = {**keys, "channels": dataset["channels"].values}, []
    names = np.array([status.name for status in Status], object)
    headings = [f"dv_dlnr_{radius:.4g}um" for radius in dataset["radius"].values]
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


def summarize(dataset: Any) -> dict[str, Any]:
    """See `Retrieval.summary`."""
    summary = {"spectra": dataset.sizes["spectrum"], "wavelengths_um": dataset["wavelength"].values}
    for method in dataset["retrieval"].values:
        part = dataset.sel(retrieval=method)
        codes, counts = np.unique(part["status"], return_counts=True)
        good = part.isel(spectrum=part["status"].values == Status.OK)
        facts: dict[str, Any] = {"status": {Status(code).name: count for code, count in zip(codes, counts)}}
        if good.sizes["spectrum"]:
            facts["median"] = {name: np.median(good[name]) for name in (*_BULK, "misfit", "information")}
        summary[str(method)] = facts
    origin = origin_of(dataset)
    return summary | {"choices": origin["choices"], "dropped": origin["details"].get("dropped", {})}
