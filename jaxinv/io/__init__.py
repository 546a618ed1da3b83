"""Readers and writers of every format. They return plain records and arrays, which the domains take as they are.

Each name loads on first use, so that a reader costs only its own imports.
"""

import importlib
from typing import Any

_MODULES = {
    "io.surveys.survey": "read_survey Survey read_points Points",
    "io.grids.grid": "read_grid write_grid",
    "io.tables.arrays": "read_array Numbers",
    "io.tables.bodies": "read_bodies BodyTable",
    "io.tables.stations": "read_stations Stations",
    "io.meshes.triangles": "read_mesh TriangleMesh",
    "io.meshes.ubc": "read_ubc_mesh read_ubc_model",
    "io.meshes.topography": "read_topography",
    "io.seismic.picks": "read_picks Picks read_breaks Breaks",
    "io.seismic.earth": "read_speed_model SpeedModel",
    "io.seismic.las": "read_las WellLog",
    "io.seismic.segy": "read_segy open_segy write_segy Segy",
    "io.seismic.waveforms": "read_waveforms Waveforms read_wavelet read_layers read_trend",
    "io.aeronet": "read_spectra Spectra",
    "io.text": "reading",
    "io.output": "job Job single_file write_csv",
    "io.netcdf": "write_netcdf",
    "potential": "read_gfc",  # an alias: it returns a model, so it belongs to that domain
}
_HOME = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = list(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'jaxinv.io' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxinv.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
