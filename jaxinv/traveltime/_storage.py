"""Stored travel-time results."""

import dataclasses
from typing import Any

from jaxinv.core.precision import not_traceable
from jaxinv.core.results import details_of, with_warnings
from jaxinv.core.types import PathLike
from jaxinv.traveltime._band import Band, Certificate, reshaped
from jaxinv.traveltime._files import Curves
from jaxinv.traveltime._forward import Rays
from jaxinv.traveltime._invert import Inversion
from jaxinv.traveltime._refraction import Refraction
from jaxinv.traveltime._result import FORMAT
from jaxinv.traveltime._waveguides import envelope_of_model, envelope_of_rays

_CLASSES = {cls.__name__: cls for cls in (Inversion, Band, Refraction, Curves)}
_PARTS = {"certificate": Certificate, "arrivals": Rays, "rays": Rays}


@not_traceable
def load(path: PathLike) -> Inversion | Band | Refraction | Curves:
    """Open a result that its `save` method stored.

    Args:
        path: The netCDF file.

    Returns:
        A result of the class that was saved, with its warnings. All its methods work as they did.
    """
    from jaxinv.io.netcdf import open_result

    with open_result(path, *FORMAT) as dataset:
        values = {name: _hashable(value) for name, value in details_of(dataset).items()}
        for name, array in dataset.variables.items():
            is_number = array.dtype.kind == "f" and not array.ndim
            values[str(name)] = array.values.item() if is_number else array.values
        if model := {name[6:]: value for name, value in values.items() if name.startswith("model_")}:
            build: Any = envelope_of_rays if "slowness" in model else envelope_of_model
            values["_envelope"] = build(**model, radius=values["radius"])
        result = _assemble(_CLASSES[values["kind"]], values)
        if isinstance(result, Band):
            result = reshaped(result, values["_shape"])
        return with_warnings(result, values["warnings"])


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _assemble(cls: Any, values: dict[str, Any], prefix: str = "") -> Any:
    names = [field.name for field in dataclasses.fields(cls)]
    return cls(*(_assemble(_PARTS[n], values, f"{n}_") if n in _PARTS else values[prefix + n] for n in names))
