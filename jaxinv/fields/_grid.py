"""A model on a level grid, blank where no station is near."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from jaxinv.core.errors import InputError, argument, log
from jaxinv.core.memory import check_memory
from jaxinv.fields._posterior import Posterior
from jaxinv.fields.derived import _quantities
from jaxinv.fields.lines import _geometry

_DEFAULT_CELLS, _MOST_CELLS = 1e6, 1e8
_NEIGHBOUR = 8  # the distance to this neighbour measures the density of stations


def check(names: list[str], kind: str | None, directions: Any, spacing: Any, max_distance: Any) -> None:
    """Refuse what is wrong whatever the stations and their values."""
    for name, length in (("spacing", spacing), ("max_distance", max_distance)):
        if length is not None and not length > 0:
            raise InputError(f"{argument(name)} must be above zero, not {length:g}.")
    for name in names:
        _quantities.check(name, kind)
        _quantities.operators(name, *directions)


def grid(model: Posterior, names: list[str], spacing: Any, height: Any, max_distance: Any) -> Any:
    """The Dataset of `Model.grid`."""
    import xarray as xr

    metadata = model._metadata
    if metadata.columns:
        raise InputError("A grid needs a model of one column of values.")
    check(names, metadata.kind, (metadata.direction, metadata.magnetization), spacing, max_distance)
    stations = model._data.stations
    places = np.unique(stations.east + 1j * stations.north) + complex(*model._origin[:2])
    xy = np.stack([places.real, places.imag], axis=1)
    tree = cKDTree(xy, balanced_tree=False)
    apart, beside = tree.query(xy, range(1, min(_NEIGHBOUR + 1, len(xy)) + 1), workers=-1)
    reach = np.minimum(apart[:, -1], 2 * np.median(apart[beside, -1], axis=1))  # a lone station reaches less
    usual = float(np.median(reach)) or 1.0
    if spacing is None:
        sides = np.ptp(xy, axis=0)
        spacing = _rounded(max(usual / 4, (sides.prod() / _DEFAULT_CELLS) ** 0.5, sides.max() / 1e4))
    if height is None:
        height = float(np.ceil(stations.up.max() + model._origin[2] - 1e-6))
    if not model.lowest < height < np.inf:
        raise InputError(
            f"The grid's height, {height:g} m, must lie above the model's highest plane at {model.lowest:.6g} m."
        )
    first, last = np.floor(xy.min(axis=0) / spacing), np.ceil(xy.max(axis=0) / spacing)
    last = np.maximum(last, first + 1)
    if not (cells := np.prod(last - first + 1)) <= _MOST_CELLS:
        raise InputError(
            f"A spacing of {spacing:g} m gives {cells:.3g} cells; the limit is {_MOST_CELLS:.0e}."
        )
    remedy = f"Use a larger {argument('spacing')}."
    check_memory(cells * (400 + 8 * len(names)), f"A grid of {cells:.3g} cells", remedy)
    east, north = (spacing * np.arange(a, b + 1) for a, b in zip(first, last))
    nodes = np.stack(np.meshgrid(east, north), axis=-1)
    distance, nearest = tree.query(nodes, workers=-1)
    if max_distance is None:
        between = _geometry.separation(*stations[:2], stations.line) if metadata.lines else np.inf
        limit = 1.5 * np.maximum(reach[nearest], max(usual, spacing / 2, between if between < np.inf else 0))
    near = distance <= (limit if max_distance is None else max_distance)
    points = (*nodes[near].T, height)
    log.info("Gridding %d by %d cells of %g m at height %g m", east.size, north.size, spacing, height)

    def variable(values: np.ndarray, name: str, long_name: str) -> xr.Variable:
        full = np.full(near.shape, np.nan)
        full[near] = values
        attributes = {"long_name": long_name, "units": _quantities.unit(name, metadata.kind)}
        return xr.Variable(("northing", "easting"), full, attributes)

    titles = {name: name.replace("_", " ") for name in names} | {"field": metadata.field_name}
    variables = {name: variable(model._expected(points, name), name, titles[name]) for name in names}
    variables["std"] = variable(model._deviation(points, names[0]), names[0], f"standard error of {names[0]}")
    axes = {"easting": ("easting", east, {"units": "m"}), "northing": ("northing", north, {"units": "m"})}
    crs = {"crs": ((), 0, {"crs_wkt": metadata.crs.to_wkt()})} if metadata.crs else {}
    return xr.Dataset(variables, axes | crs, {"height": height, "spacing": spacing})


def _rounded(length: float) -> float:
    """The next of 1, 2, 2.5 and 5 times a power of ten."""
    power = 10.0 ** np.floor(np.log10(length))
    return float(next(step * power for step in (1, 2, 2.5, 5, 10) if step * power >= length))
