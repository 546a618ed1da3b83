"""The versions, devices and compile cache of this installation."""

import contextlib
import os
import platform
import sys
from pathlib import Path
from typing import Any

_PACKAGES = ("jax", "jaxlib", "optax", "numpy", "scipy", "pandas", "xarray", "netCDF4", "pyproj")
_EXTRAS = {"cuda": "jax-cuda12-plugin", "cluster": "distributed", "seismic": "segyio", "geotiff": "rasterio"}


def system_info(backend: str | None = None) -> dict[str, dict[str, Any]]:
    """The versions, devices and compile cache that ``jaxinv info`` shows.

    Args:
        backend: "cpu" or "gpu", whose devices to list. By default JAX's choice.

    Returns:
        Facts by name under "versions", "extras", "devices", "machine" and "cache". None marks what is not installed.
    """
    import jax

    from jaxinv.core.memory import memory_limit

    folder = jax.config.values["jax_compilation_cache_dir"]
    return {
        "versions": {"jaxinv": sys.modules["jaxinv"].__version__, "python": platform.python_version()}
        | {name: _installed(name) for name in _PACKAGES},
        "extras": {extra: _installed(package) for extra, package in _EXTRAS.items()},
        "devices": {f"{each.platform}:{each.id}": _describe(each) for each in jax.devices(backend)},
        "machine": {
            "system": platform.platform(),
            "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
            "memory limit": f"{memory_limit() / 1e9:.1f} GB",
        },
        "cache": _cache(folder) if folder else {"folder": "none"},
    }


def _installed(package: str) -> str | None:
    import importlib.metadata

    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(package)
    return None


def _describe(device: Any) -> str:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return device.device_kind + (f", {limit / 1e9:.1f} GB" if limit else "")


def _cache(folder: str) -> dict[str, Any]:
    sizes = []
    with contextlib.suppress(OSError):
        sizes = [path.stat().st_size for path in Path(folder).iterdir() if path.is_file()]
    return {"folder": folder, "entries": len(sizes), "size": f"{sum(sizes) / 1e6:.1f} MB"}
