"""A model as an xarray Dataset: the format of model.nc."""

import json
import zlib
from typing import Any

import numpy as np
import xarray as xr

from jaxinv.core.errors import InputError
from jaxinv.core.pytrees import to_numpy
from jaxinv.fields import _quantities
from jaxinv.fields._covariance import Parameters, Stations
from jaxinv.fields._model import About, Data, Model

FORMAT, VERSION = "jaxinv field model", 1
_ROWS = ("east", "north", "up", "kind", "line", "variance", "slope")
_DIMENSIONS = {
    **dict.fromkeys(_ROWS, ("point",)),
    "value": ("point", "column"),
    "coefficient": ("point", "column"),
    "mean": ("column",),
    "origin": ("axis",),
    "depth": ("plane",),
    "weight": ("plane", "layer"),
    "noise": ("measured",),
    "level_error": ("measured",),
    "position_error": (),
}


def encode(model: Model) -> xr.Dataset:
    model = to_numpy(model)
    (stations, values), about, chosen = model._data, model._about, model.parameters
    each = np.ones(len(about.kinds))
    listed = (*stations[: len(_ROWS)], values, model._coefficients, model._mean, model._origin)
    listed += (
        chosen.depths,
        chosen.weights,
        chosen.noise * each,
        chosen.level_error * each,
        chosen.position_error,
    )
    arrays = {
        name: np.asarray(a, "<i4" if name in ("kind", "line") else "<f8")
        for name, a in zip(_DIMENSIONS, listed)
    }
    text = json.dumps(about._asdict() | {"facts": dict(about.facts)}, default=_plain)
    attributes = {
        "format": FORMAT,
        "format_version": VERSION,
        "about": text,
        "checksum": _checksum(arrays, text),
    }
    return xr.Dataset({name: (_DIMENSIONS[name], array) for name, array in arrays.items()}, attrs=attributes)


def decode(dataset: xr.Dataset) -> Model:
    if dataset.attrs.get("format") != FORMAT:
        raise InputError("This is not a jaxinv field model. Pass the model.nc that jaxinv fit wrote.")
    version = dataset.attrs.get("format_version")
    if isinstance(version, int | np.integer) and version > VERSION:
        raise InputError(
            f"The model has format version {version}; this jaxinv reads up to {VERSION}. Upgrade jaxinv."
        )
    if missing := [name for name in _DIMENSIONS if name not in dataset.variables]:
        raise InputError(f"The model is damaged: it lacks {', '.join(missing)}. Fit again.")
    arrays, text = {name: dataset[name].values for name in _DIMENSIONS}, str(dataset.attrs.get("about"))
    if version != VERSION or dataset.attrs.get("checksum") != _checksum(arrays, text):
        raise InputError("The model is damaged: its checksum does not match. Fit again.")
    stored = json.loads(text)
    field, sources = (_quantities.direction(stored[name], name) for name in ("direction", "magnetization"))
    about = About(tuple(stored["kinds"]), stored["solver"], stored["columns"], stored["kind"], field, sources)
    about = about._replace(lines=tuple(stored["lines"]), facts=tuple(stored["facts"].items()))
    rows = (arrays[name].astype(int if name in ("kind", "line") else float) for name in _ROWS)
    data = Data(Stations(*rows, np.ones(len(arrays["east"]))), arrays["value"])  # type: ignore[call-arg]
    noise, level = (
        arrays[name] if len(about.kinds) > 1 else arrays[name][0] for name in ("noise", "level_error")
    )
    parameters = Parameters(arrays["depth"], arrays["weight"], noise, level, arrays["position_error"][()])
    status = np.zeros(arrays["mean"].shape * about.columns, np.int32)
    return Model(
        parameters, status, arrays["origin"], data, arrays["mean"], arrays["coefficient"], None, about
    )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


def _checksum(arrays: dict[str, np.ndarray], text: str) -> str:
    total = zlib.crc32(text.encode())
    for array in arrays.values():
        total = zlib.crc32(np.ascontiguousarray(array, "<f8").tobytes(), total)
    return f"{total:08x}"
