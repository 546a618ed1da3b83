"""A JAX compute engine for geophysical inverse problems.

Subpackages load on first use, and none changes a global JAX setting.
"""

import importlib
import pkgutil
from types import ModuleType

from jaxinv.core.errors import InputError, JaxinvWarning, SolveError
from jaxinv.core.memory import memory_limit
from jaxinv.core.status import Status
from jaxinv.core.system import system_info

__version__ = "0.1.0"
__all__ = ["InputError", "JaxinvWarning", "SolveError", "Status", "memory_limit", "system_info"]

_INTERNAL = ("cli", "core", "linalg", "report")
_SUBPACKAGES = [
    item.name for item in pkgutil.iter_modules(__path__) if item.ispkg and item.name not in _INTERNAL
]


def __getattr__(name: str) -> ModuleType:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"jaxinv.{name}")
    raise AttributeError(f"module 'jaxinv' has no attribute {name!r}")
