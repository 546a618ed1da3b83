"""The stored form of what a recovery needs to evaluate its field: the surface, the layer and the normal field.

The surface is stored as it was given, and its geometry is worked out again on loading. No matrix is needed.
"""

from typing import Any

import numpy as np

from jaxinv.core.results import details_of, labelled
from jaxinv.potential._files import Origin
from jaxinv.potential._mesh.shape import Mesh
from jaxinv.potential._normal import NormalField
from jaxinv.potential._smooth.shape import StarShaped
from jaxinv.potential._surface import Layer

_STATE = ("boundary_values", "sources")


def encode(layer: Any, normal: Any, base: Any, data: Any, solver: str, origin: Origin, warnings: Any) -> Any:
    """A Dataset of the private fields of a `Recovery`."""
    shape = layer._shape
    variables = {
        "points": ("point axis", shape.points.reshape(-1, 3), "m"),
        "faces": ("face corner", getattr(shape, "given_faces", None), ""),
        "measured_gravity": ("station", data, "m/s2"),
        "model_potential": ("station", origin.potential, "m2/s2"),
    }
    for name, values in zip(_STATE, layer._state):
        own = [f"{name}_{axis}" for axis in range(np.ndim(values) - np.ndim(layer.status))]
        variables[name] = " ".join(own), values, ""
    details = {"normal": vars(normal), "base": vars(base), "solver": solver, "warnings": warnings}
    details |= {"degree": shape.degree, "series": getattr(shape, "series", None)}
    return labelled(variables, name=origin.name, facts=origin.facts, **details)


def decode(dataset: Any) -> list[Any]:
    """The private fields of a `Recovery`, in their order."""
    details, arrays = details_of(dataset), {name: array.values for name, array in dataset.items()}
    if "faces" in arrays:
        shape: Any = Mesh(arrays["points"], arrays["faces"])
    else:
        shape = StarShaped(arrays["points"], details["degree"], dense=not details["series"])
    layer = Layer(arrays["status"], tuple(arrays[name] for name in _STATE), shape)
    normal, base = (_normal(**details[key]) for key in ("normal", "base"))
    origin = Origin(details["name"], details["facts"], arrays.get("model_potential"))
    return [layer, normal, base, arrays["measured_gravity"], details["solver"], origin]


def _normal(gm: float, omega: float, ellipsoid: Any, center: Any) -> NormalField:
    return NormalField(gm, omega, ellipsoid and tuple(ellipsoid), tuple(center))
