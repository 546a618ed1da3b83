"""The densities of a model's layers, as maps: the unknowns of the S-approximation (Yagola et al., 2014, §35)."""

from typing import TYPE_CHECKING

import numpy as np

from jaxinv.bodies.components import G
from jaxinv.core.checks import on_ground, positive
from jaxinv.core.errors import argument, warn
from jaxinv.core.memory import check_memory
from jaxinv.fields import _grid
from jaxinv.fields._posterior import Posterior
from jaxinv.fields.covariance import _drape
from jaxinv.fields.covariance._prior import constant
from jaxinv.fields.derived._quantities import UNITS

if TYPE_CHECKING:
    import xarray as xr

_MASS = 1e-5 / G  # kg/m² for each mGal: the field of a layer is G times the integral of its density


def densities(model: Posterior, spacing: float | None, margin: float) -> "xr.Dataset":
    """The Dataset of `Model.densities`."""
    import xarray as xr

    metadata, prior, stations = model._metadata, model._prior, model._data.stations
    if model._strike:
        warn(
            f"The densities leave out the layer that follows the strike. For none, pass {argument('strike', 'off')}."
        )
    spacing = _grid.default_spacing(model) if spacing is None else positive(spacing, "spacing")
    margin, places = positive(margin, "margin", zero=True), model._mapped(stations[:2])
    ends = [
        (np.floor((axis.min() - margin) / spacing), np.ceil((axis.max() + margin) / spacing))
        for axis in places
    ]
    cells, count = np.prod([last - first + 1 for first, last in ends]), len(prior.planes.level)
    check_memory(cells * (200 + 24 * count), f"A map of {cells:.3g} cells", "Use a larger spacing.")
    easting, northing = (spacing * np.arange(first, last + 1) for first, last in ends)
    east, north, _ = on_ground((*np.meshgrid(easting, northing), 0), metadata.frame.scale)
    nodes = east.ravel() - model._origin[0], north.ravel() - model._origin[1]
    steps, ground = model.parameters.drape or (0.0,) * count, model._layers and model._layers.ground
    planes = [
        _drape.densities(prior, index, step, ground, stations, model._coefficients, nodes)
        for index, step in enumerate(steps)
    ]
    up, simple, double = np.reshape(planes, (count, 3, *east.shape)).swapaxes(0, 1)
    unit, gravity = UNITS[metadata.kind], metadata.kind == "gravity"
    factor, units = (_MASS, ("kg/m²", "kg/m")) if gravity else (1.0, (unit, f"{unit} m"))
    dimensions = ("plane", "northing", "easting")
    variables = {
        "simple": (
            dimensions,
            factor * simple,
            {"long_name": "density of the simple layer", "units": units[0]},
        ),
        "double": (
            dimensions,
            factor * double,
            {"long_name": "density of the double layer", "units": units[1]},
        ),
    }
    coordinates = {
        "easting": ("easting", easting, {"units": "m"}),
        "northing": ("northing", northing, {"units": "m"}),
        "upward": (dimensions, up + model._origin[2], {"units": "m"}),
        "depth": ("plane", model.parameters.depths, {"units": "m"}),
    }
    crs = {"crs": ((), 0, {"crs_wkt": metadata.frame.crs.to_wkt()})} if metadata.frame.crs else {}
    level = model._mean[0] + prior.offset * (constant(stations) @ model._coefficients[:, 0])
    return xr.Dataset(variables, coordinates | crs, {"spacing": spacing, "constant": float(level)})
