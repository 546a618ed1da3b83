"""Grids that are read as surveys."""

import numpy as np
import pytest
import xarray as xr

from jaxinv import InputError, JaxinvWarning, fields, io

EAST, NORTH = 500_000 + 100.0 * np.arange(9), 7_000_000 + 100.0 * np.arange(7)


def plane(east, north):
    return 3 + (east - EAST[0]) / 100 - (north - NORTH[0]) / 50


def saved(path, units="", name="field", east=EAST, north=NORTH, hole=False, crs=None, **coordinates):
    values = plane(east, north[:, None])
    if hole:
        values[2, 3:5] = np.nan
    axes = {"northing": north, "easting": east, **coordinates}
    grid = xr.DataArray(values, axes, ("northing", "easting"), name, {"units": units} if units else {})
    io.write_grid(path, grid, crs=crs)
    return path


@pytest.mark.parametrize("form", ["nc", "grd", "asc", "tif"])
@pytest.mark.parametrize("north", [NORTH, NORTH[::-1]])
def test_each_node_with_a_value_is_a_station(tmp_path, form, north):
    if form == "tif":
        pytest.importorskip("rasterio")
    path = saved(tmp_path / f"a.{form}", north=north, hole=True, crs="EPSG:32751")
    with io.reading(units={path.name: "um/s2"}):
        survey = io.read_survey(path, up="0.12km")
    assert io.holds_grid(path)
    assert (survey.kind, survey.unit, survey.crs.to_epsg()) == ("gravity", "mGal", 32751)
    assert survey.values.size == 61 and survey.dropped == {"blank node": 2} and not survey.use_lines
    np.testing.assert_allclose(survey.values, plane(*survey.coordinates[:2]) / 10, atol=1e-6)
    np.testing.assert_array_equal(survey.coordinates[2], 120)


def test_a_grid_in_degrees_keeps_its_places(tmp_path):
    lon, lat = 121 + np.arange(5) / 100, -31 + np.arange(4) / 100
    field = xr.DataArray(
        lon + 0 * lat[:, None], {"lat": lat, "lon": lon}, ("lat", "lon"), "tmi", {"units": "nT"}
    )
    field.to_netcdf(tmp_path / "a.nc")
    survey = io.read_survey(tmp_path / "a.nc", up="80m")
    assert survey.kind == "magnetic"
    np.testing.assert_allclose(survey.longitude, survey.values, atol=1e-7)
    assert np.ptp(survey.coordinates[0]) == pytest.approx(0.04 * 111_420 * np.cos(np.radians(31)), rel=0.01)


def test_variables_give_the_component_and_the_errors(tmp_path):
    axes, ones = {"northing": NORTH, "easting": EAST}, np.ones((7, 9))
    parts = {"g_zz": (tuple(axes), 2 * ones, {"units": "mGal/km"}), "std": (tuple(axes), ones / 2)}
    io.write_grid(tmp_path / "a.nc", xr.Dataset(parts, axes, {"height": 75.0}))
    survey = io.read_survey(tmp_path / "a.nc", value="g_zz", sigma="std")
    assert survey.component == "g_zz"
    assert [set(part) for part in (survey.values, survey.sigma, survey.coordinates[2])] == [{20}, {5}, {75}]


def test_heights_from_the_grid_or_from_another(tmp_path):
    own = saved(tmp_path / "a.nc", "mGal", upward=((), 1000.0, {"units": "ft"}))
    np.testing.assert_allclose(io.read_survey(own).coordinates[2], 304.8)
    wide = {"east": EAST[0] - 130 + 330.0 * np.arange(4), "north": NORTH[0] - 70 + 410.0 * np.arange(3)}
    survey = io.read_survey(own, up=str(saved(tmp_path / "dem.nc", "m", **wide)))
    np.testing.assert_allclose(survey.coordinates[2], plane(*survey.coordinates[:2]), atol=1e-5)
    with pytest.warns(JaxinvWarning, match="dropped 28 row"):
        assert io.read_survey(own, up=str(saved(tmp_path / "dem.nc", "m", east=EAST[:5]))).values.size == 35
    with pytest.raises(InputError, match="does not cover"):
        io.read_survey(own, up=str(saved(tmp_path / "dem.nc", "m", east=EAST + 1e4)))


def test_what_a_grid_leaves_open_is_asked_for(tmp_path):
    path = saved(tmp_path / "a.nc", "microm", "z")
    with pytest.warns(JaxinvWarning, match=r"'microm' is no known unit.*a\.nc"):
        assert io.read_survey(path, up="0m").kind is None
    path = saved(tmp_path / "a.nc", "nT")
    for options, message in [
        ({}, "does not state the height"),
        ({"up": "1"}, "one height with its unit"),
        ({"up": "1m", "east": "x"}, "east does not apply"),
        ({"up": "1m", "line": "x"}, "line does not apply"),
        ({"up": "1m", "value": "x"}, "holds the grids field"),
        ({"up": "1m", "kind": "gravity"}, "is in nT"),
    ]:
        with pytest.raises(InputError, match=message):
            io.read_survey(path, **options)


@pytest.mark.parametrize("reader", [io.read_survey, io.read_grid, fields.load])
def test_a_damaged_heap_is_refused_before_the_library_loops_on_it(tmp_path, reader):
    data = bytearray(saved(tmp_path / "a.nc").read_bytes())
    start = data.index(b"GCOL") + 16
    data[start : start + 16] = bytes(16)
    (tmp_path / "a.nc").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        reader(tmp_path / "a.nc")
