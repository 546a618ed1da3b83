"""jaxinv info: devices, versions and the compile cache."""

import contextlib
import json
import os
import platform
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxinv import __version__
from jaxinv.cli._device import FALLBACK, Device, choose

_PACKAGES = ("jax", "jaxlib", "optax", "numpy", "scipy", "pandas", "xarray", "netCDF4", "pyproj")
_EXTRAS = {"cuda": "jax-cuda12-plugin", "cluster": "distributed", "seismic": "segyio", "geotiff": "rasterio"}


def register(app: typer.Typer) -> None:
    app.command()(info)


def info(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False, device: Device = "auto"
) -> None:
    """Show the devices, the versions and the compile cache.

    \b
    Example:
    jaxinv info
    """
    chosen = choose(device)
    import jax

    from jaxinv.core.memory import memory_limit

    folder = jax.config.values["jax_compilation_cache_dir"]
    facts: dict[str, Any] = {
        "versions": {"jaxinv": __version__, "python": platform.python_version()}
        | {name: _installed(name) for name in _PACKAGES},
        "extras": {extra: _installed(package) for extra, package in _EXTRAS.items()},
        "devices": {f"{each.platform}:{each.id}": _describe(each) for each in jax.devices(chosen.platform)},
        "machine": {
            "system": platform.platform(),
            "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
            "memory limit": f"{memory_limit() / 1e9:.1f} GB",
        },
        "cache": _cache(folder) if folder else {"folder": "none"},
    }
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    for heading, entries in facts.items():
        print(heading.capitalize())
        for name, value in entries.items():
            print(f"  {name:<14}{'not installed' if value is None else value}")
    if device == "auto" and chosen.platform == "cpu":
        print(FALLBACK.replace("this runs", "commands run"))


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
