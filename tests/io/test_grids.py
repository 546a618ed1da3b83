import contextlib
import gzip
import json
import shutil
import subprocess

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from rasterio.shutil import copy

from jaxinv import InputError, JaxinvWarning
from jaxinv.io.geo import projection
from jaxinv.io.grids.grid import grid_crs, read_grid, write_grid

EXTENSIONS = [".nc", ".tif", ".grd", ".asc"]
EAST, NORTH = 500_000 + 50.0 * np.arange(5), 7_000_000 + 50.0 * np.arange(4)


def plane(east=EAST, north=NORTH):
    values = (east - east.min())[None] / 7 + 100 * (north - north.min())[:, None]
    values[1, 2] = np.nan
    return xr.DataArray(values, {"northing": north, "easting": east}, name="field", attrs={"units": "mGal"})


def same(found, expected):
    found, expected = (grid.sortby(["northing", "easting"]) for grid in (found, expected))
    assert found.dims == ("northing", "easting")
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    for axis in found.dims:
        np.testing.assert_allclose(found[axis], expected[axis], rtol=0, atol=1e-6)


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("flip", [1, -1])
def test_round_trip(tmp_path, extension, flip):
    grid, path = plane(EAST[::flip], NORTH[::flip]), tmp_path / f"a{extension}"
    write_grid(path, grid.T, crs="EPSG:32735")
    same(read_grid(path), grid)
    assert grid_crs(read_grid(path)).to_epsg() == 32735


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("flip", [1, -1])
@pytest.mark.parametrize("stereographic", [False, True])
def test_gdal_sees_the_same_map(tmp_path, extension, flip, stereographic):
    crs = projection.automatic(np.array([12.0, 33 if stereographic else 13]), np.array([-30.0, -20]))
    grid, path = plane(north=NORTH[::flip]), tmp_path / f"a{extension}"
    write_grid(path, grid, crs=crs)
    with rasterio.open(path) as source:
        assert next(source.sample([(EAST[3], NORTH[2])]))[0] == pytest.approx(150 / 7 + 10_000)
        assert source.bounds == pytest.approx((499_975, 6_999_975, 500_225, 7_000_175), abs=1e-6)
        assert source.read(1, masked=True).mask.sum() == 1
        if extension != ".grd":  # GDAL reads no .prj beside a Surfer grid
            back = pyproj.Transformer.from_crs(source.crs.to_wkt(), crs).transform(EAST[0], NORTH[0])
            assert back == pytest.approx((EAST[0], NORTH[0]), abs=1e-3)


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="GDAL's programs are not installed")
def test_gdalinfo_opens_each_variable(tmp_path):
    dataset = xr.Dataset({"field": plane(), "std": plane() * 0 + 1}).assign_coords(upward=100.0)
    write_grid(tmp_path / "a.nc", dataset, crs="EPSG:32735")
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", f'NETCDF:"{tmp_path}/a.nc":field']))
    assert info["geoTransform"] == [499_975, 50, 0, 7_000_175, 0, -50]
    assert pyproj.CRS(info["coordinateSystem"]["wkt"]).to_epsg() == 32735
    same(read_grid(tmp_path / "a.nc"), plane())
    assert float(read_grid(tmp_path / "a.nc", variable="std").max()) == 1


@pytest.mark.parametrize("driver", ["GSAG", "GSBG", "GS7BG", "AAIGrid", "netCDF", "GTiff"])
def test_reads_what_gdal_writes(tmp_path, driver):
    write_grid(tmp_path / "a.tif", plane(), crs="EPSG:32735")
    path = tmp_path / ("b.nc" if driver == "netCDF" else "b.grd")
    if driver == "GS7BG":  # in new versions of GDAL, this driver's copy reads past the last row
        with rasterio.open(tmp_path / "a.tif") as source:
            values, options = (
                source.read(masked=True),
                {**source.meta, "driver": driver, "nodata": 1.70141e38},
            )
        with rasterio.open(path, "w", **options) as target:
            target.write(values.filled(options["nodata"]))
    else:
        copy(tmp_path / "a.tif", path, driver=driver)
    same(read_grid(path), plane())
    (tmp_path / "c.gz").write_bytes(gzip.compress(path.read_bytes()))
    same(read_grid(tmp_path / "c.gz"), plane())
    (tmp_path / "cut").write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="cut|damaged"):
        read_grid(tmp_path / "cut")


def test_esri_centres_and_row_order(tmp_path):
    header = "NCOLS 2\r\nNROWS 2\r\nXLLCENTER 100\r\nYLLCENTER 200\r\nCELLSIZE 10\r\nNODATA_VALUE -1\r\n"
    (tmp_path / "a.asc").write_text(header + "1,5 2\r\n3 -1\r\n", encoding="utf-16")
    grid = read_grid(tmp_path / "a.asc")
    assert grid.sel(easting=100, northing=210) == 1.5
    assert np.isnan(grid.sel(easting=110, northing=200))


def test_degrees_become_metres_and_come_back(tmp_path):
    lon, lat = 179.98 + 0.01 * np.arange(5), -60 - 0.01 * np.arange(4)
    plane(lon, lat).rename(easting="lon", northing="lat").to_netcdf(tmp_path / "a.nc")
    grid = read_grid(tmp_path / "a.nc")
    geod = pyproj.Geod(ellps="WGS84")
    assert np.diff(grid.easting) == pytest.approx(geod.inv(0, -60.015, 0.01, -60.015)[2], rel=1e-5)
    assert -np.diff(grid.northing) == pytest.approx(geod.inv(0, -60.01, 0, -60.02)[2], rel=1e-5)
    write_grid(tmp_path / "b.nc", grid * 2)
    with xr.open_dataset(tmp_path / "b.nc") as written:
        np.testing.assert_array_equal(written.longitude, lon)
        np.testing.assert_array_equal(written.latitude, lat)
    write_grid(tmp_path / "c.asc", plane(lon, lat))
    with pytest.raises(InputError, match="degrees or metres.*crs='local'"):
        read_grid(tmp_path / "c.asc")
    same(read_grid(tmp_path / "c.asc", crs="EPSG:4326"), grid)


def test_kilometres_and_uneven_axes(tmp_path):
    source = plane(np.array([1.0, 2, 4, 5, 9]), NORTH / 1000).rename(easting="x", northing="y")
    source.x.attrs["units"] = source.y.attrs["units"] = "km"
    source.T.to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    grid = read_grid(tmp_path / "a.nc")
    assert grid.easting.values.tolist() == [1000, 2000, 4000, 5000, 9000]
    write_grid(tmp_path / "b.nc", grid)
    same(read_grid(tmp_path / "b.nc"), grid)
    with pytest.raises(InputError, match="evenly spaced"):
        write_grid(tmp_path / "b.tif", grid)


def test_oblong_cells_in_esri(tmp_path):
    with pytest.warns(JaxinvWarning, match="oblong"):
        write_grid(tmp_path / "a.asc", plane(north=2 * NORTH))
    same(read_grid(tmp_path / "a.asc"), plane(north=2 * NORTH))


def test_refusals(tmp_path):
    xr.Dataset({"a": plane(), "b": plane()}).to_netcdf(tmp_path / "two.nc")
    with pytest.raises(InputError, match="a, b.*with variable"):
        read_grid(tmp_path / "two.nc")
    (tmp_path / "huge.grd").write_text("DSAA\n100000 100000\n0 1\n0 1\n0 1\n1\n")
    with pytest.raises(InputError, match="limit"):
        read_grid(tmp_path / "huge.grd")
    with pytest.raises(InputError, match="must end in"):
        write_grid(tmp_path / "a.png", plane())


@given(
    st.sampled_from(EXTENSIONS[1:]), st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), max_size=6)
)
def test_damage_gives_a_grid_or_a_message(tmp_path_factory, extension, changes):
    path = tmp_path_factory.mktemp("grid") / f"a{extension}"
    write_grid(path, plane())
    data = bytearray(path.read_bytes())
    for at, byte in changes:
        data[at % len(data)] = byte
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        assert read_grid(path).dims == ("northing", "easting")
