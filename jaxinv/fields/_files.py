"""model.nc: a fitted field, with the coordinate system and the reduction that its numbers refer to."""

from pathlib import Path
from typing import NamedTuple

import pyproj
import xarray as xr

from jaxinv.core.errors import InputError
from jaxinv.fields import Model
from jaxinv.io.netcdf import write_netcdf


class Stored(NamedTuple):
    model: Model
    crs: pyproj.CRS | None
    convergence: float  # degrees by which grid north lies east of true north
    field: str  # what was fitted, such as "Bouguer anomaly"


def write_model(path: Path, stored: Stored) -> None:
    dataset = stored.model.to_xarray()
    wkt = stored.crs.to_wkt() if stored.crs else ""
    write_netcdf(path, dataset.assign_attrs(crs_wkt=wkt, convergence=stored.convergence, field=stored.field))


def read_model(path: Path) -> Stored:
    """Read a model.nc, or the one in a folder of results."""
    import netCDF4

    path = path / "model.nc" if path.is_dir() else path
    data = path.read_bytes()
    if not data.startswith((b"\x89HDF", b"CDF")):
        raise InputError(f"{path} is not a netCDF file. Pass the model.nc that jaxinv fit wrote.")
    try:
        with xr.open_dataset(xr.backends.NetCDF4DataStore(netCDF4.Dataset("model", memory=data))) as dataset:
            model, attributes = Model.from_xarray(dataset), dataset.attrs
        crs = pyproj.CRS.from_wkt(attributes["crs_wkt"]) if attributes.get("crs_wkt") else None
        return Stored(
            model, crs, float(attributes.get("convergence", 0)), str(attributes.get("field", "field"))
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # the netCDF library raises many kinds on damaged bytes
        raise InputError(f"{path} is damaged or cut off ({error}). Fit again.") from error
