"""A JAX compute engine for geophysical inverse problems.

Subpackages load on first use, and none changes a global JAX setting.
"""

import importlib
from types import ModuleType

from jaxinv.core.errors import InputError, JaxinvWarning, SolveError
from jaxinv.core.status import Status

__version__ = "0.1.0"
__all__ = ["InputError", "JaxinvWarning", "SolveError", "Status"]

_SUBPACKAGES = (
    "minimize",
    "regularize",
    "fields",
    "bodies",
    "volume",
    "potential",
    "traveltime",
    "layered",
    "impedance",
    "aerosol",
    "batch",
)


def __getattr__(name: str) -> ModuleType:
    if name in (*_SUBPACKAGES, "io"):
        return importlib.import_module(f"jaxinv.{name}")
    raise AttributeError(f"module 'jaxinv' has no attribute {name!r}")
