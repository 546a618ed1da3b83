"""A model as an xarray Dataset: the format of model.nc."""

import json
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.results import labelled
from jaxinv.core.status import Status
from jaxinv.fields._posterior import Metadata, Posterior
from jaxinv.fields.covariance._prior import Data, Parameters, Stations
from jaxinv.fields.derived import _quantities

if TYPE_CHECKING:
    import xarray as xr

KIND, VERSION = "field model", 1
_ROWS = ("east", "north", "up", "kind", "line", "variance", "slope")
_DIMENSIONS = {  # in the order of the checksum
    **dict.fromkeys(_ROWS, "point"),
    **dict.fromkeys(("value", "coefficient"), "point column"),
    "mean": "column",
    "origin": "axis",
    "depth": "plane",
    "weight": "plane layer",
    **dict.fromkeys(("noise", "level_error"), "measured"),
    "position_error": "",
}
_METRES = ("east", "north", "up", "origin", "depth", "position_error")
_ABOUT = ("kinds", "solver", "columns", "kind", "direction", "magnetization", "lines", "facts")


def encode(model: Posterior, warnings: tuple[str, ...]) -> "xr.Dataset":
    (stations, values), metadata, chosen = model._data, model._metadata, model.parameters
    shape, each = (*model._origin.shape[:-1], -1), np.ones(len(metadata.kinds))
    noise, level = (np.reshape(error, shape) * each for error in (chosen.noise, chosen.level_error))
    listed = (*stations[: len(_ROWS)], values, model._coefficients, model._mean, model._origin)
    listed += (chosen.depths, chosen.weights, noise, level, chosen.position_error)
    types = ["<i4" if name in ("kind", "line") else "<f8" for name in _DIMENSIONS]
    arrays = dict(zip(_DIMENSIONS, map(np.asarray, listed, types)))
    about = dict(zip(_ABOUT, metadata)) | {"facts": dict(metadata.facts)}
    text = json.dumps(about, default=lambda x: x.item() if isinstance(x, np.generic | np.ndarray) else str(x))
    units = dict.fromkeys(_METRES, "m") | dict.fromkeys(("mean", "weight"), _quantities.UNITS[metadata.kind])
    variables = {name: (_DIMENSIONS[name], array, units.get(name, "")) for name, array in arrays.items()}
    return labelled(variables, warnings=warnings).assign_attrs(
        format=f"jaxinv {KIND}",
        format_version=VERSION,
        about=text,
        checksum=_checksum(arrays, text),
        crs_wkt=metadata.crs.to_wkt() if metadata.crs else "",
        convergence=metadata.convergence,
        field=metadata.field_name,
    )


def decode(dataset: "xr.Dataset", *, true_north: bool) -> tuple[Any, ...]:
    """The fields of the stored model, in order."""
    if dataset.attrs.get("format") != f"jaxinv {KIND}":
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
    about = json.loads(text) | {"crs": None, "true_north": true_north}
    if wkt := dataset.attrs.get("crs_wkt"):
        import pyproj

        about["crs"] = pyproj.CRS.from_wkt(wkt)
    about["facts"] = tuple(about["facts"].items())
    metadata = Metadata(
        **{name: tuple(item) if isinstance(item, list) else item for name, item in about.items()},  # type: ignore[arg-type]
        convergence=float(dataset.attrs.get("convergence", 0)),
        field_name=str(dataset.attrs.get("field", "field")),
    )
    rows = (arrays[name].astype(int if name in ("kind", "line") else float) for name in _ROWS)
    data = Data(Stations(*rows, np.ones_like(arrays["east"])), arrays["value"])  # type: ignore[call-arg]
    measured = slice(None) if len(metadata.kinds) > 1 else 0
    noise, level = (arrays[name][..., measured][()] for name in ("noise", "level_error"))
    parameters = Parameters(arrays["depth"], arrays["weight"], noise, level, arrays["position_error"][()])
    status = np.where(np.isnan(arrays["mean"]), Status.NOT_FINITE, Status.OK).astype(np.int32)
    status = status if metadata.columns else status[..., 0]
    return parameters, status, arrays["origin"], data, arrays["mean"], arrays["coefficient"], None, metadata


def _checksum(arrays: dict[str, np.ndarray], text: str) -> str:
    total = zlib.crc32(text.encode())
    for array in arrays.values():
        total = zlib.crc32(np.ascontiguousarray(array, "<f8").tobytes(), total)
    return f"{total:08x}"
