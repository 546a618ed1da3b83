"""The arguments of `invert` that may be given as files."""

import contextlib
import os
from typing import Any

import numpy as np

from jaxinv import io
from jaxinv.bodies.anomaly import XYZ
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.io import text
from jaxinv.volume._mesh import Mesh


def _number_or_file(source: Any) -> tuple[Any, str | None]:
    """Tell a value from the name of a file. Text that spells a number is that number."""
    if isinstance(source, str):
        with contextlib.suppress(ValueError):
            source = float(source)
    return source, str(source) if isinstance(source, str | os.PathLike) else None


def topography_from(source: Any, frame: Any) -> Any:
    """A height, or points on the ground in a survey's `frame`."""
    source, path = _number_or_file(source)
    return io.read_topography(path, target=frame) if path else source


def model_from(source: Any, name: str, mesh: Mesh, quantity: str) -> Any:
    """A reference or a bound in kg/m³ or SI, from numbers, a UBC model file or a model.nc."""
    source, path = _number_or_file(source)
    if path is None:
        if quantity == "density" and isinstance(source, int | float) and 0 < abs(source) < 5:
            given = argument(name, source, flag=f"The {name} density {source:g}")
            warn(f"{given} is read as kg/m³. If it is in g/cm³, pass {1000 * source:g}.")
        return source
    import xarray as xr

    if text.suffix(path) != ".nc":
        return io.read_ubc_model(path, mesh.edges, quantity)
    text.require_file(path)
    try:  # not by `load`, so that a model which the user has edited in xarray serves too
        with xr.open_dataset(path, engine="netcdf4") as stored:
            model = stored[quantity].transpose(*XYZ[::-1]).load()
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is no model of {quantity} from jaxinv volume.") from None
    centres = zip(XYZ, mesh.centres)
    if model.shape != mesh.shape or any(np.abs(model[key] - at.ravel()).max() > 0.01 for key, at in centres):
        raise InputError(f"{path} lies on another mesh. Pass its own as {argument('mesh')}.")
    return model.to_masked_array()
