"""The public estimate of the sources' direction of magnetization, from a model or a grid."""

import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxinv.core.errors import InputError, argument
from jaxinv.core.precision import convenient
from jaxinv.fields._result import Model
from jaxinv.fields.derived import _files, _transform
from jaxinv.fields.sources import _direction
from jaxinv.fields.sources._direction import Magnetization

if TYPE_CHECKING:
    import xarray as xr


@convenient
def magnetization(
    data: "Model | xr.DataArray",
    *,
    direction: Sequence[float] | None = None,
    region: Sequence[float] | None = None,
    date: str | float | datetime.date | None = None,
) -> Magnetization:
    """Estimate the direction in which the sources of a total-field anomaly are magnetized.

    It is the direction in which dipoles of positive moment best explain the strongest anomalies (Reis et al., 2020),
    beside a regional plane. It needs no shape or depth, and holds at any latitude. A warning says if the data do not
    determine it, or if the anomalies differ. A body that is less magnetic than its host gives the opposite direction.

    Args:
        data: A model from `fit` or `load`, or a level grid as for `transform_grid`.
        direction: Inclination and declination of the Earth's field in degrees, if `data` lacks them. The
            declination is from true north if there is a CRS, and otherwise from the northing axis.
        region: (west, east, south, north) in metres on the map, to use only the data around one anomaly.
        date: That of a grid's survey. With its CRS it gives the IGRF, for the `direction`.

    Returns:
        The inclination and declination, with their uncertainty, in degrees.

    Example:
        >>> from jaxinv import fields, io
        >>> found = fields.magnetization(io.read_grid("examples/data/anomaly.asc"), direction=(55, 10))
        >>> abs(found.inclination - 55) < found.uncertainty  # these sources are induced
        True
    """
    if isinstance(data, Model):
        if date is not None:
            raise InputError(f"{argument('date')} is for a grid. A model has the field of its survey's date.")
        return _direction.of_model(data, direction, region)
    if not hasattr(data, "dims") or hasattr(data, "data_vars"):
        raise InputError("Pass a model from fields.fit, or a DataArray such as io.read_grid gives.")
    grid = _files.in_usual_unit(data)[0]
    dimensions, axes = zip(*_transform.axes_of(grid).items())
    frame, kind = _files.frame_of(grid, *axes), _files.kind_of(grid)
    field = _direction.checked_field(_files.field_of(grid, frame, direction, date), kind)
    values = _transform.numbers_of(grid.transpose(*dimensions).values)
    return _direction.of_grid(values, axes, field, frame.scale, frame.convergence, region)
