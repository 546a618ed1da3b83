"""A model as an xarray Dataset: the format of model.nc.

Version 1 holds flat planes. Version 2 adds any of: draped layers, a drift along lines, the sources that follow
the strike, the local scale of the standard errors, a map that is not true to scale, and a terrain to restore.
A model that has none of them is still written as version 1. In both, the attribute "frame" is optional.
"""

import dataclasses
import json
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.results import labelled
from jaxinv.core.status import Status
from jaxinv.fields._posterior import Metadata, Posterior
from jaxinv.fields.covariance._drape import Drape, Layer
from jaxinv.fields.covariance._prior import Data, Parameters, Stations
from jaxinv.fields.covariance._roughness import Roughness
from jaxinv.fields.covariance._surface import Surface
from jaxinv.fields.derived import _quantities
from jaxinv.fields.lines import _geometry
from jaxinv.fields.reductions._terrain import Terrain
from jaxinv.fields.strike._layer import Strike
from jaxinv.fields.traced._solve import Solving
from jaxinv.io.geo.frame import Frame, from_text, to_text
from jaxinv.io.geo.library import pyproj

if TYPE_CHECKING:
    import xarray as xr

KIND, VERSION = "field model", 2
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
_ADDED = {  # by version 2. Each is optional, and those present follow the others in the checksum.
    "along": "point",
    **dict.fromkeys(("drift", "drift_length", "quiet_noise_variance", "ground_step"), ""),
    "variance_factor": "point",
    "source_spacing": "plane",
    "ground": "ground_row ground_column",
    "ground_corner": "horizontal",
    **{f"{order}_source": f"{order} axis" for order in ("simple", "double")},
    **{f"{order}_strength": f"{order} column" for order in ("simple", "double")},
    "strike_source": "guide axis",
    "strike_strength": "guide column",
    "strike_place": "place horizontal",
    **dict.fromkeys(("strike_azimuth", "strike_clarity"), "place"),
    "map_scale": "horizontal",
    "terrain": "terrain_row terrain_column",
    "terrain_easting": "terrain_column",
    "terrain_northing": "terrain_row",
    **dict.fromkeys(("terrain_density", "terrain_offset", "terrain_reach"), ""),
}
_METRES = ["east", "north", "up", "origin", "depth", "position_error", "along", "drift_length", "ground_step"]
_METRES += ["source_spacing", "ground", "ground_corner", "strike_place"]
_METRES += ["terrain", "terrain_easting", "terrain_northing", "terrain_offset"]
_METRES += [f"{name}_source" for name in ("simple", "double", "strike")]
_STRIKE = ("strike_place", "strike_azimuth", "strike_clarity")
_TERRAIN = ("easting", "northing", "density", "offset", "reach")
_ABOUT = ("kinds", "solver", "columns", "kind", "direction", "magnetization", "lines", "facts")


def encode(model: Posterior, warnings: tuple[str, ...]) -> "xr.Dataset":
    model = model._double
    (stations, values), metadata, chosen = model._data, model._metadata, model.parameters
    shape, each = (*model._origin.shape[:-1], -1), np.ones(len(metadata.kinds))
    noise, level = (np.reshape(error, shape) * each for error in (chosen.noise, chosen.level_error))
    listed = (*stations[: len(_ROWS)], values, model._coefficients, model._mean, model._origin)
    listed += (chosen.depths, chosen.weights, noise, level, chosen.position_error)
    types = ["<i4" if name in ("kind", "line") else "<f8" for name in _DIMENSIONS]
    arrays = dict(zip(_DIMENSIONS, map(np.asarray, listed, types)))
    added = _added(model)
    arrays |= {name: np.asarray(added[name], "<f8") for name in _ADDED if name in added}
    about = dict(zip(_ABOUT, metadata)) | {"facts": dict(metadata.facts)}
    text = json.dumps(about, default=lambda x: x.item() if isinstance(x, np.generic | np.ndarray) else str(x))
    units = (
        {"strike_azimuth": "degree"}
        | dict.fromkeys(_METRES, "m")
        | dict.fromkeys(("mean", "weight", "drift"), _quantities.UNITS[metadata.kind])
    )
    variables = {
        name: ((_DIMENSIONS | _ADDED)[name], array, units.get(name, "")) for name, array in arrays.items()
    }
    frame, terrain = metadata.frame, metadata.terrain
    return labelled(variables, warnings=warnings).assign_attrs(
        format=f"jaxinv {KIND}",
        format_version=VERSION if added else 1,
        about=text,
        checksum=_checksum(arrays, text),
        crs_wkt=frame.crs.to_wkt() if frame.crs else "",
        convergence=frame.convergence,
        field=metadata.field_name,
        frame=to_text(frame),
        **({"terrain_crs_wkt": terrain.crs.to_wkt() if terrain.crs else ""} if terrain else {}),
    )


def _added(model: Posterior) -> dict[str, Any]:
    """The parts of a model that version 1 cannot hold."""
    chosen = model.parameters
    added: dict[str, Any] = {}
    if chosen.drift is not None:
        added |= {"drift": chosen.drift, "drift_length": chosen.drift_length}
    if model._roughness:
        added |= dict(zip(("variance_factor", "quiet_noise_variance"), model._roughness))
    if model._layers:
        added |= dict(zip(("ground_corner", "ground_step", "ground"), model._layers.ground))
        added["source_spacing"] = np.broadcast_to(chosen.drape, np.shape(chosen.depths))
        for order, layer in zip(("simple", "double"), model._layers.layers):
            if layer:
                added |= _of_layer(order, layer)
    if model._strike:
        added |= _of_layer("strike", model._strike.layer) | dict(zip(_STRIKE, model._strike[1:]))
    if (scale := model._metadata.frame.scale) != (1.0, 1.0):
        added["map_scale"] = np.broadcast_to(scale, (*model._origin.shape[:-1], 2))
    if terrain := model._metadata.terrain:
        added |= {"terrain": terrain.heights} | {
            f"terrain_{name}": getattr(terrain, name) for name in _TERRAIN
        }
    return added | ({"along": model._data.stations.along} if added and model._metadata.lines else {})


def _of_layer(name: str, layer: Layer) -> dict[str, Any]:
    return {
        f"{name}_source": np.stack(layer.points[:3], axis=-1) * [1, 1, -1],
        f"{name}_strength": layer.strength,
    }


def _layer(arrays: dict[str, np.ndarray], name: str) -> Layer | None:
    if f"{name}_source" not in arrays:
        return None
    east, north, up = np.moveaxis(arrays[f"{name}_source"], -1, 0)
    return Layer((east, north, -up, np.zeros(up.shape, int)), arrays[f"{name}_strength"])


def _layers(arrays: dict[str, np.ndarray]) -> Drape | None:
    if "ground" not in arrays:
        return None
    ground = Surface(arrays["ground_corner"], arrays["ground_step"][()], arrays["ground"])
    return Drape(ground, (_layer(arrays, "simple"), _layer(arrays, "double")))


def _frame(attrs: dict[str, Any], arrays: dict[str, np.ndarray]) -> Frame:
    """The stored frame. A file without one gives just its map."""
    crs = pyproj.CRS.from_wkt(wkt) if (wkt := attrs.get("crs_wkt")) else None
    east, north = np.reshape(arrays.get("map_scale", (1.0, 1.0)), (-1, 2))[0].tolist()
    frame = from_text(attrs["frame"]) if "frame" in attrs else Frame()
    return dataclasses.replace(
        frame, crs=crs, convergence=float(attrs.get("convergence", 0)), scale=(east, north)
    )


def _terrain(attrs: dict[str, Any], arrays: dict[str, np.ndarray], frame: Frame) -> Terrain | None:
    if "terrain" not in arrays:
        return None
    crs = pyproj.CRS.from_wkt(wkt) if (wkt := attrs["terrain_crs_wkt"]) else None
    stored: dict[str, Any] = {name: arrays[f"terrain_{name}"][()] for name in _TERRAIN}
    return Terrain(heights=arrays["terrain"], crs=crs, frame=frame, name="the model's terrain", **stored)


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
    arrays = {name: dataset[name].values for name in _DIMENSIONS | _ADDED if name in dataset.variables}
    text = str(dataset.attrs.get("about"))
    if version != (VERSION if len(arrays) > len(_DIMENSIONS) else 1) or dataset.attrs.get(
        "checksum"
    ) != _checksum(arrays, text):
        raise InputError("The model is damaged: its checksum does not match. Fit again.")
    about = json.loads(text) | {"true_north": true_north}
    about["facts"] = tuple(about["facts"].items())
    metadata = Metadata(
        **{name: tuple(item) if isinstance(item, list) else item for name, item in about.items()},  # type: ignore[arg-type]
        frame=(frame := _frame(dataset.attrs, arrays)),
        terrain=_terrain(dataset.attrs, arrays, frame),
        field_name=str(dataset.attrs.get("field", "field")),
    )
    rows = (arrays[name].astype(int if name in ("kind", "line") else float) for name in _ROWS)
    zero, layers = np.zeros_like(arrays["east"]), _layers(arrays)
    stations = Stations(*rows, zero + 1, arrays.get("along", zero), zero)  # type: ignore[call-arg]
    if zero.ndim == 1:
        stations = (stations if "along" in arrays else _geometry.measured(stations)).over(
            layers and layers.ground
        )
    elif layers:  # a batch shares its coordinates
        first = (0,) * (zero.ndim - 1)
        stations = stations.over(Surface(*(part[first] for part in layers.ground)))
    measured = slice(None) if len(metadata.kinds) > 1 else 0
    noise, level = (arrays[name][..., measured][()] for name in ("noise", "level_error"))
    scalars = [arrays[name][()] for name in ("position_error", "drift", "drift_length") if name in arrays]
    drape = tuple(arrays["source_spacing"][(0,) * (zero.ndim - 1)].tolist()) if layers else ()
    guides = _layer(arrays, "strike")
    strike = guides and Strike(guides, *(arrays[name] for name in _STRIKE))
    numbers: list[Any] = [arrays["depth"], arrays["weight"], noise, level, *scalars]
    parameters = dataclasses.replace(Parameters(*numbers), drape=drape, strike=bool(strike))
    roughness = None
    if "variance_factor" in arrays:
        roughness = Roughness(arrays["variance_factor"], arrays["quiet_noise_variance"][()])
    status = np.where(np.isnan(arrays["mean"]), Status.NOT_FINITE, Status.OK).astype(np.int32)
    status = status if metadata.columns else status[..., 0]
    solution = (
        Data(stations, arrays["value"]),
        arrays["mean"],
        arrays["coefficient"],
        layers,
        strike,
        roughness,
    )
    solving = Solving.of(stations, arrays["coefficient"])
    return parameters, status, arrays["origin"], *solution, None, metadata, solving


def _checksum(arrays: dict[str, np.ndarray], text: str) -> str:
    total = zlib.crc32(text.encode())
    for array in arrays.values():
        total = zlib.crc32(np.ascontiguousarray(array, "<f8").tobytes(), total)
    return f"{total:08x}"
