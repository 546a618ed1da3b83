"""A grid lies in the same place on the Earth in its file, in memory, and in every file written from it."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from jaxinv import InputError, JaxinvWarning
from jaxinv.io import text
from jaxinv.io.grids.elevations import is_grid, read_elevations
from jaxinv.io.grids.grid import grid_crs, read_grid, write_grid, write_grids

pytestmark = pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")

FORMS = ["nc", "tif", "grd", "asc"]
VALUES = 1000 + np.arange(12.0).reshape(3, 4)
SHIFTED = "+ellps=intl +towgs84=-87,-98,-121"
PLACES = {  # the north-west corner in the CRS's own numbers, and the size of a cell
    "EPSG:2227": (6e6, 2e6, 100),
    "EPSG:2053": (-20_000, 2.9e6, 100),
    "EPSG:29375": (30_000, -50_000, 100),  # westings and southings in German legal metres
    "EPSG:2180": (6e5, 4e5, 100),
    "EPSG:31467": (3.5e6, 5.5e6, 100),
    "EPSG:3857": (1e6, 8e6, 100),
    "EPSG:3031": (1e6, -5e5, 100),
    "EPSG:4326": (179.98, -60, 0.01),
    "EPSG:4267": (-100, 40, 0.01),
    "EPSG:4210": (37, 0.01, 0.01),  # at the equator
    "EPSG:4807": (1, 50, 0.01),  # grads from Paris
    f"+proj=utm +zone=31 {SHIFTED} +units=ft": (1.6e6, 1.5e7, 100),
    f"+proj=longlat {SHIFTED}": (3, 45, 0.01),
}


def geotiff(path, crs, place=(5e5, 4e6, 100), values=VALUES, unit=None, **tags):
    transform = rasterio.Affine(place[2], 0, place[0], 0, -place[2], place[1])
    with rasterio.open(path, "w", "GTiff", 4, 3, 1, crs, transform, "float64") as target:
        target.write(values, 1)
        target.update_tags(1, **tags)
        if unit:
            target.set_band_unit(1, unit)
    return path


def on_earth(crs, x, y):
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(float(x), float(y))
    return lon % 360, lat


def place_of(grid, value):
    row, column = np.argwhere(grid.values == value)[0]
    return on_earth(grid_crs(grid), grid.easting[column], grid.northing[row])


@pytest.mark.parametrize("crs", PLACES)
def test_the_place_is_kept(tmp_path, crs):
    west, top, cell = PLACES[crs]
    node = west + 3.5 * cell, top - 0.5 * cell
    true = pytest.approx(on_earth(crs, *node), rel=0, abs=1e-8)
    grid = read_grid(geotiff(tmp_path / "a.tif", crs, PLACES[crs]))
    assert place_of(grid, 1003) == true
    assert {axis.unit_name for axis in grid_crs(grid).axis_info} == {"metre"}
    assert "west" not in {axis.direction for axis in grid_crs(grid).axis_info}
    for form in FORMS:
        write_grid(path := tmp_path / f"b.{form}", grid)
        assert place_of(read_grid(path), 1003) == true, form
        with rasterio.open(path) as source:
            assert next(source.sample([node]))[0] == 1003, form
            assert source.res == pytest.approx((cell, cell)), form
            if form != "grd":  # GDAL reads no .prj beside a Surfer grid
                assert on_earth(source.crs.to_wkt(version="WKT2_2019"), *node) == true, form


@pytest.mark.parametrize("crs", ["EPSG:4267", "EPSG:4326", "EPSG:2053", f"+proj=longlat {SHIFTED}"])
@pytest.mark.parametrize("form", FORMS)
def test_the_map_itself_can_be_written(tmp_path, crs, form):
    grid = read_grid(geotiff(tmp_path / "a.tif", crs, PLACES[crs]))
    write_grid(tmp_path / f"b.{form}", grid.drop_vars(["file_x", "file_y"]))
    assert place_of(read_grid(tmp_path / f"b.{form}"), 1003) == pytest.approx(place_of(grid, 1003), abs=1e-8)


def test_a_crs_for_which_geotiff_has_no_keys(tmp_path):
    crs = "+proj=healpix +lon_0=20 +datum=WGS84"
    write_grid(tmp_path / "b.tif", read_grid(geotiff(tmp_path / "a.tif", None)), crs=crs)
    assert place_of(read_grid(tmp_path / "b.tif"), 1000) == pytest.approx(on_earth(crs, 500_050, 3_999_950))


def test_axes_that_may_be_mirrored_are_refused(tmp_path):
    with pytest.raises(InputError, match="Krovak point south and west.*5514"):
        read_grid(geotiff(tmp_path / "a.tif", "EPSG:5513", (1.1e6, 6e5, 100)))
    with pytest.raises(InputError, match="may be northings"):
        read_grid(geotiff(tmp_path / "a.tif", "EPSG:2053", (2e4, -2.9e6, 100)))


@pytest.mark.parametrize("form", FORMS)
def test_kilometres_are_written_in_the_unit_of_the_crs(tmp_path, form):
    axes = {
        "y": ("y", 7100.0 + np.arange(3), {"units": "km"}),
        "x": ("x", 500.0 + np.arange(4), {"units": "km"}),
    }
    xr.DataArray(VALUES, axes, name="g").to_netcdf(tmp_path / "a.nc")
    write_grid(tmp_path / f"b.{form}", read_grid(tmp_path / "a.nc", crs="EPSG:32735"))
    with rasterio.open(tmp_path / f"b.{form}") as source:
        assert source.bounds == pytest.approx((499_500, 7_099_500, 503_500, 7_102_500), rel=1e-12)


def test_degrees_are_not_taken_for_the_metres_of_a_given_crs(tmp_path):
    xr.DataArray(VALUES, {"lat": [1.0, 2, 3], "lon": [1.0, 2, 3, 4]}, name="g").to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match="is in degrees"):
        read_grid(tmp_path / "a.nc", crs="EPSG:32631")


@pytest.mark.parametrize("form", FORMS)
def test_write_grids(tmp_path, form):
    field = read_grid(geotiff(tmp_path / "a.tif", "EPSG:32613"))
    dataset = xr.Dataset({"field": field, "std": field / 100}).assign_coords(upward=(field.dims, VALUES + 50))
    write_grids(lambda name: tmp_path / "out" / name, dataset, form)
    names = {path.stem for path in (tmp_path / "out").glob(f"*.{form}")}
    assert names == ({"grid"} if form == "nc" else {"field", "std", "upward"})
    for name, expected in {"field": VALUES, "std": VALUES / 100, "upward": VALUES + 50}.items():
        path = f'NETCDF:"{tmp_path}/out/grid.nc":{name}' if form == "nc" else tmp_path / f"out/{name}.{form}"
        with rasterio.open(path) as source:
            np.testing.assert_allclose(source.read(1), expected, rtol=1e-6)
            assert source.bounds == pytest.approx((500_000, 3_999_700, 500_400, 4_000_000), rel=1e-12)


def test_an_older_prj_is_pointed_out(tmp_path):
    grid = read_grid(geotiff(tmp_path / "a.tif", "EPSG:32613"))
    write_grid(tmp_path / "b.asc", grid)
    with pytest.warns(JaxinvWarning, match="b.prj"):
        write_grid(tmp_path / "b.asc", grid.drop_vars("crs"))


@pytest.mark.parametrize(
    ("crs", "stated", "factor"),
    [
        ("EPSG:26913", {}, 1),
        ("EPSG:26913", {"unit": "ft"}, 0.3048),
        ("EPSG:26913", {"unit": "feet (NAVD88)"}, 0.3048),
        ("EPSG:26913", {"units": "feet", "positive": "down"}, -0.3048),
        ("EPSG:26913", {"standard_name": "sea_floor_depth_below_geoid"}, -1),
        ("EPSG:26913+6360", {}, 1200 / 3937),
        ("EPSG:26913+5715", {}, -1),
        ("EPSG:2227+5703", {}, 1),
        ("EPSG:2227", {"unit": "metre"}, 1),
    ],
)
def test_elevations_are_metres_upward(tmp_path, crs, stated, factor):
    path = geotiff(tmp_path / "a.tif", crs, **stated)
    sources = [path, read_grid(path)]
    for form in FORMS if "+" in crs else FORMS[:2]:  # text formats state a unit only through their CRS
        write_grid(tmp_path / f"b.{form}", read_grid(path))
        sources.append(tmp_path / f"b.{form}")
    sources.append(xr.load_dataarray(tmp_path / "b.nc"))
    for source in sources:
        for heights in (once := read_elevations(source), read_elevations(once)):
            np.testing.assert_allclose(heights.sortby("northing", ascending=False), VALUES * factor)
            np.testing.assert_allclose(heights.easting, sources[1].easting)
            assert heights.units == "m"


def test_elevations_on_a_map_in_feet(tmp_path):
    path = geotiff(tmp_path / "dem.tif", "EPSG:2227")
    with pytest.warns(JaxinvWarning, match="taken as feet.*'dem.tif': 'm'"):
        np.testing.assert_allclose(read_elevations(path), VALUES * 1200 / 3937)
    with text.reading(units={"dem.tif": "m"}):
        np.testing.assert_allclose(read_elevations(path), VALUES)


def test_elevations_from_rioxarray(tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    path = geotiff(tmp_path / "a.tif", "EPSG:2227+6360")
    with rioxarray.open_rasterio(path) as array:
        found, expected = read_elevations(array), read_elevations(path)
    np.testing.assert_allclose(found, expected)
    assert place_of(found, found.values[0, 3]) == pytest.approx(place_of(expected, expected.values[0, 3]))


def test_what_cannot_be_elevations(tmp_path):
    with pytest.raises(InputError, match="mGal, so it cannot hold heights"):
        read_elevations(geotiff(tmp_path / "a.tif", "EPSG:32613", unit="mGal"))
    with pytest.raises(InputError, match="median height of 50,275 m"):
        read_elevations(geotiff(tmp_path / "a.tif", "EPSG:32613", values=50 * VALUES))


def test_the_assumed_crs_yields_to_the_file(tmp_path):
    assumed = pyproj.CRS(32735)
    assert grid_crs(read_elevations(geotiff(tmp_path / "a.tif", None), crs=assumed)) == assumed
    assert (
        grid_crs(read_elevations(geotiff(tmp_path / "a.tif", "EPSG:32613"), crs=assumed)).to_epsg() == 32613
    )
    with pytest.raises(InputError, match="degrees or metres"):
        read_elevations(geotiff(tmp_path / "a.tif", None, (28, -26, 0.01)), crs=assumed)


def test_is_grid(tmp_path):
    grid = read_grid(geotiff(tmp_path / "a.tif", "EPSG:32613"))
    for form in FORMS:
        write_grid(tmp_path / f"b.{form}", grid)
        assert is_grid((tmp_path / f"b.{form}").rename(tmp_path / f"{form}.dat"))
    (tmp_path / "points.asc").write_text("x y z\n1 2 3\n")
    xr.Dataset({name: ("point", np.arange(5.0)) for name in "xyz"}).to_netcdf(tmp_path / "points.nc")
    assert not is_grid(tmp_path / "points.asc")
    assert not is_grid(tmp_path / "points.nc")
