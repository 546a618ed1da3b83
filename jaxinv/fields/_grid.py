"""A model on a level grid, blank where no station is near."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from jaxinv.core.errors import InputError, log
from jaxinv.core.memory import check_memory
from jaxinv.fields import _lines, _quantities
from jaxinv.fields._model import Model

_DEFAULT_CELLS, _MOST_CELLS = 1e6, 1e8
_NEIGHBOUR = 8  # the distance to this neighbour measures the density of stations


def check(
    names: list[str],
    kind: str | None,
    direction: Any,
    magnetization: Any,
    spacing: float | None,
    max_distance: float | None,
) -> None:
    """Refuse what is wrong whatever the model, so that a command can do so before it fits."""
    for name, length in (("spacing", spacing), ("max_distance", max_distance)):
        if length is not None and not length > 0:
            raise InputError(f"The grid's {name} must be above zero, not {length:g}.")
    for name in names:
        _quantities.check(name, kind)
        if name in _quantities.MAGNETIC:
            _quantities.operator(name, direction, magnetization)


def grid(
    model: Model, names: list[str], spacing: float | None, height: float | None, max_distance: float | None
) -> xr.Dataset:
    if model._about.columns or not names:
        raise InputError("A grid needs at least one quantity, and a model of one column of values.")
    about = model._about
    check(names, about.kind, about.direction, about.magnetization, spacing, max_distance)
    stations = model._data.stations
    places = np.unique(stations.east + 1j * stations.north) + complex(*model._origin[:2])
    xy = np.stack([places.real, places.imag], axis=1)
    tree = cKDTree(xy, balanced_tree=False)
    apart, beside = tree.query(xy, range(1, min(_NEIGHBOUR + 1, len(xy)) + 1), workers=-1)
    reach = np.minimum(apart[:, -1], 2 * np.median(apart[beside, -1], axis=1))  # a lone station reaches less
    usual = float(np.median(reach)) or 1.0
    if spacing is None:
        spacing = _rounded(
            max(
                usual / 4,
                (np.prod(np.ptp(xy, axis=0)) / _DEFAULT_CELLS) ** 0.5,
                np.ptp(xy, axis=0).max() / 1e4,
            )
        )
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
    check_memory(cells * (400 + 8 * len(names)), f"A grid of {cells:.3g} cells", "Use a larger --spacing.")
    east, north = (spacing * np.arange(a, b + 1) for a, b in zip(first, last))
    nodes = np.stack(np.meshgrid(east, north), axis=-1)
    distance, nearest = tree.query(nodes, workers=-1)
    if max_distance is None:
        between = (
            _lines.separation(stations.east, stations.north, stations.line) if model._about.lines else np.inf
        )
        limit = 1.5 * np.maximum(reach[nearest], max(usual, spacing / 2, between if between < np.inf else 0))
    near = distance <= (limit if max_distance is None else max_distance)
    points = (*nodes[near].T, height)
    log.info("Gridding %d by %d cells of %g m at height %g m", east.size, north.size, spacing, height)

    def variable(values: np.ndarray, name: str, long_name: str) -> xr.Variable:
        full = np.full(near.shape, np.nan)
        full[near] = values
        return xr.Variable(
            ("northing", "easting"),
            full,
            {"long_name": long_name, "units": _quantities.unit(name, model._about.kind)},
        )

    variables = {name: variable(model.predict(points, name), name, name.replace("_", " ")) for name in names}
    variables["std"] = variable(
        model.standard_error(points, names[0]), names[0], f"standard error of {names[0]}"
    )
    axes = {name: (name, values, {"units": "m"}) for name, values in (("easting", east), ("northing", north))}
    return xr.Dataset(variables, axes, {"height": height, "spacing": spacing})


def _rounded(length: float) -> float:
    """The next of 1, 2, 2.5 and 5 times a power of ten."""
    power = 10.0 ** np.floor(np.log10(length))
    return float(next(step * power for step in (1, 2, 2.5, 5, 10) if step * power >= length))
