"""Readers and writers of every format. They return plain records and arrays, which the domains take as they are.

Each name loads on first use, so that a reader costs only its own imports.
"""

from jaxinv.core.lazy import lazy_names

_MODULES = {
    "io.surveys.survey": "read_survey",
    "io.surveys.formats.gridded": "holds_grid",
    "io.surveys.record": "Survey",
    "io.surveys.points": "read_points Points",
    "io.grids.grid": "read_grid write_grid write_grids",
    "io.tables.arrays": "read_array Numbers",
    "io.tables.bodies": "read_bodies BodyTable",
    "io.tables.stations": "read_stations Stations",
    "io.meshes.triangles": "read_mesh TriangleMesh",
    "io.meshes.ubc": "read_ubc_mesh read_ubc_model",
    "io.meshes.topography": "read_topography",
    "io.seismic.picks": "read_picks Picks read_breaks Breaks holds_picks",
    "io.seismic.checkshots": "read_checkshots CheckShots",
    "io.seismic.earth": "read_speed_model SpeedModel",
    "io.seismic.las": "read_las WellLog is_las",
    "io.seismic.segy": "read_segy open_segy write_segy Segy is_segy",
    "io.seismic.waveforms": "read_waveforms Waveforms read_wavelet read_layers read_trend",
    "io.aeronet": "read_spectra Spectra",
    "io.text": "reading",
    "io.output": "job Job single_file write_csv",
    "io.netcdf": "write_netcdf",
    "potential": "read_gfc",  # an alias: it returns a model, so it belongs to that domain
}
__all__, __getattr__, __dir__ = lazy_names(_MODULES)
