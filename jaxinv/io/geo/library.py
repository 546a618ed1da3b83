"""pyproj, imported on first use: a survey in local metres has no need of it."""

from typing import TYPE_CHECKING

from jaxinv.core.lazy import LazyModule

if TYPE_CHECKING:
    import pyproj
else:
    pyproj = LazyModule("pyproj")

__all__ = ["pyproj"]
