"""Each input format, on files made here, against known values and against GDAL, GMT and Harmonica."""

import contextlib
import gzip
import shutil
import struct
import subprocess
import warnings
import zlib

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from rasterio.shutil import copy

from jaxinv import InputError, JaxinvWarning
from jaxinv.io.grids.elevations import is_grid
from jaxinv.io.grids.grid import grid_crs, read_grid, write_grid

pytestmark = pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")

EAST, NORTH = 500_000 + 50.0 * np.arange(4), 7_000_000 + 20.0 * np.arange(3)
VALUES = np.array([[1, 2, 3, 4], [11, 12, np.nan, 14], [21, 22, 23, 24]])  # from the south-west
CORNER = rasterio.Affine(50, 0, 499_975, 0, -20, 7_000_050)
needs_gmt = pytest.mark.skipif(not shutil.which("gmt"), reason="GMT is not installed")


def check(path, values=VALUES, east=EAST, north=NORTH, **options):
    grid = read_grid(path, **options).sortby(["northing", "easting"])
    np.testing.assert_allclose(grid, values, rtol=1e-6)
    np.testing.assert_allclose(grid.easting, east, rtol=0, atol=1e-5)
    np.testing.assert_allclose(grid.northing, north, rtol=0, atol=1e-5)
    return grid


def check_against_gdal(path):
    with rasterio.open(path) as source:
        east = source.xy(0, 0)[0] + source.res[0] * np.arange(source.width)
        north = source.xy(source.height - 1, 0)[1] + source.res[1] * np.arange(source.height)
        return check(path, source.read(1, masked=True).astype(float).filled(np.nan)[::-1], east, north)


def with_gdal(path, driver="GTiff", dtype="float32", nodata=-88, **options):
    options = {"crs": "EPSG:32735", "transform": CORNER, "count": 1} | options
    with rasterio.open(path, "w", driver, 4, 3, dtype=dtype, nodata=nodata, **options) as target:
        for band in range(1, target.count + 1):
            target.write(np.nan_to_num(VALUES[::-1] * band, nan=nodata or -88).astype(dtype), band)
    return path


def geosoft(dtype="f4", order=1, compressed=False, rotation=0.0, kind=None):
    dtype = np.dtype("<" + dtype)
    dummy = -1e32 if dtype.kind == "f" else np.iinfo(dtype).max * (1 if dtype.kind == "u" else -1)
    stored = np.nan_to_num((VALUES + 3) * 2, nan=dummy).astype(dtype)
    stored, steps = (stored, (50, 20)) if order == 1 else (stored.T, (20, 50))
    layout = dtype.itemsize + 1024 * compressed, kind or "uif".index(dtype.kind), *stored.shape[::-1], order
    header = struct.pack("<5i7d", *layout, *steps, EAST[0], NORTH[0], rotation, -3, 2).ljust(512, b"\0")
    if not compressed:
        return header + stored.tobytes()
    blocks = [bytes(16) + zlib.compress(part.tobytes()) for part in (stored[:2], stored[2:])]
    index = struct.pack("<I3i2q2i", 0xF8E7D8C7, 2, 2, 2, 552, 552 + len(blocks[0]), *map(len, blocks))
    return header + index + b"".join(blocks)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("compressed", [False, True])
def test_geosoft(tmp_path, dtype, order, compressed):
    (path := tmp_path / "a.grd").write_bytes(geosoft(dtype, order, compressed))
    check(path)
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(InputError, match="cut off"):
        read_grid(path)


@pytest.mark.parametrize("options", [("i2", 1, False), ("f4", -1, True), ("f8", -1, False), ("u1", 1, True)])
def test_geosoft_agrees_with_harmonica(tmp_path, options):
    harmonica = pytest.importorskip("harmonica")
    (path := tmp_path / "a.grd").write_bytes(geosoft(*options))
    other = harmonica.load_oasis_montaj_grid(path)
    check(path, other.values, other.easting, other.northing)


@pytest.mark.parametrize(("options", "cause"), [({"rotation": 30}, "rotated.*30"), ({"kind": 3}, "colour")])
def test_geosoft_refusals(tmp_path, options, cause):
    (tmp_path / "a.grd").write_bytes(geosoft(**options))
    with pytest.raises(InputError, match=cause):
        read_grid(tmp_path / "a.grd")


@pytest.mark.parametrize("said", ['name="x" wellknown_epsg="32735"', 'name="WGS 84 / UTM zone 35S"'])
def test_geosoft_crs(tmp_path, said):
    def describe(projection):
        (tmp_path / "A.GRD.xml").write_text(
            '<geosoft xmlns="urn:g"><lineage><projection wellknown_epsg="4326"/></lineage>'
            f"<georeference><projection {projection}</projection></georeference></geosoft>"
        )

    (path := tmp_path / "a.grd").write_bytes(geosoft())
    describe(f'type="PROJECTED" {said}><units name="m" unit_scale="1"/>')
    assert grid_crs(check(path)).to_epsg() == 32735
    describe('type="UNKNOWN"><units name="ft" unit_scale="0.3048"/>')
    assert grid_crs(check(path, VALUES, EAST * 0.3048, NORTH * 0.3048)) is None
    describe('type="PROJECTED" name="WGS 84 / UTM zone">')
    with pytest.warns(JaxinvWarning, match="not known.*crs"):
        assert grid_crs(check(path)) is None
    check(path, crs="EPSG:32735")


def ermapper(folder, space='Datum = "GDA94"\nProjection = "MGA54"', place=None, top=""):
    place = place or "Eastings = 500025\nNorthings = 7000000"
    (folder / "a.ERS").write_text(
        f"DatasetHeader Begin\n{top}\nDataSetType = ERStorage\nDataType = Raster\nByteOrder = MSBFirst\n"
        f"CoordinateSpace Begin\n{space}\nCoordinateSpace End\nRasterInfo Begin\nCellType = IEEE4ByteReal\n"
        "NullCellValue = -77.7\nCellInfo Begin\nXdimension = 50\nYdimension = 20\nCellInfo End\nNrOfLines = 3\n"
        f"NrOfCellsPerLine = 4\nRegistrationCoord Begin\n{place}\nRegistrationCoord End\nRegistrationCellX = 1\n"
        'RegistrationCellY = 2.5\nNrOfBands = 1\nBandId Begin\nValue = "tmi"\nUnits = "nT"\nBandId End\n'
        "RasterInfo End\nDatasetHeader End\n"
    )
    np.nan_to_num(VALUES[::-1], nan=-77.7).astype(">f4").tofile(folder / "a")
    return folder / "a.ERS"


def test_ermapper(tmp_path):
    header = ermapper(tmp_path)
    check_against_gdal(header)
    for path in (header, tmp_path / "a"):
        grid = check(path)
        assert (grid.name, grid.units, grid_crs(grid).to_epsg(), is_grid(path)) == ("tmi", "nT", 28354, True)
    ermapper(tmp_path, top='DataFile = "b.dat"\nHeaderOffset = 8')
    with pytest.raises(InputError, match="Put its data file, b.dat"):
        read_grid(header)
    (tmp_path / "b.dat").write_bytes(bytes(8) + (tmp_path / "a").read_bytes())
    check(header)
    (tmp_path / "b.dat").write_bytes(bytes(50))
    with pytest.raises(InputError, match="cut off"):
        read_grid(header)


def test_ermapper_in_degrees_rotated_or_unknown(tmp_path):
    header = ermapper(
        tmp_path, 'Datum = "WGS84"\nProjection = "GEODETIC"', "Longitude = 20:15:0\nLatitude = -0:30:0"
    )
    header.write_text(header.read_text().replace("= 50\n", "= 0.1\n").replace("= 20\n", "= 0.2\n"))
    grid = read_grid(header)
    np.testing.assert_allclose(grid.file_x, [20.2, 20.3, 20.4, 20.5])
    np.testing.assert_allclose(grid.file_y, [-0.1, -0.3, -0.5])
    with pytest.raises(InputError, match="rotated.*12.5"):
        read_grid(ermapper(tmp_path, "Rotation = 12:30:0.0"))
    with pytest.warns(JaxinvWarning, match="MINE9.*not known"):
        assert grid_crs(check(ermapper(tmp_path, 'Datum = "WGS84"\nProjection = "MINE9"'))) is None
    header.write_text(header.read_text().replace("ERStorage", "Translated"))
    with pytest.raises(InputError, match="Translated"):
        read_grid(header)


@pytest.mark.parametrize(("driver", "name"), [("ERS", "a.ers"), ("EHdr", "a.bil"), ("EHdr", "a.flt")])
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_bare_numbers_that_gdal_writes(tmp_path, driver, name, dtype):
    path = with_gdal(tmp_path / name, driver, dtype, count=2)
    assert grid_crs(check(path, 2 * VALUES, variable="2")).to_epsg() == 32735
    data = tmp_path / name.removesuffix(".ers")
    data.write_bytes(data.read_bytes()[:-4])
    with pytest.raises(InputError, match="cut off"):
        read_grid(path, variable="2")


def test_srtm(tmp_path):
    heights = np.add.outer(np.arange(1201), 2 * np.arange(1201)).astype(">i2")
    heights[0, 1] = -32768
    (path := tmp_path / "S26E028.hgt.gz").write_bytes(gzip.compress(heights.tobytes(), 1))
    grid = read_grid(path)
    assert (grid.file_x[0], grid.file_y[0], grid[5, 7]) == pytest.approx((28, -25, 19))
    assert np.isnan(grid[0, 1])
    assert grid.units == "m"


def gxf(path, body, points=4, rows=3, steps=(50, 20), more=""):
    path.write_text(
        f"A comment\n#TITLE\nTest\n#POINTS\n{points}\n#ROWS\n{rows}\n#PTSEPARATION\n{steps[0]}\n#RWSEPARATION\n"
        f"{steps[1]}\n#XORIGIN\n500000\n#YORIGIN\n7000000\n{more}#GRID\n{body}\n"
    )
    return path


PLAIN = "1 2 3\n4\n11 12 -7 14\n21 22 23 24"


@pytest.mark.parametrize(
    ("sense", "body"),
    [
        (1, PLAIN),
        (-1, "1 11 21\n2 12 22\n3 -7 23\n4 14 24"),
        (2, "21 11 1\n22 12 2\n23 -7 3\n24 14 4"),
        (-2, "21 22 23 24\n11 12 -7 14\n1 2 3 4"),
        (3, "24 23 22 21\n14 -7 12 11\n4 3 2 1"),
        (-3, "24 14 4\n23 -7 3\n22 12 2\n21 11 1"),
        (4, "4 14 24\n3 -7 23\n2 12 22\n1 11 21"),
        (-4, "4 3 2 1\n14 -7 12 11\n24 23 22 21"),
    ],
)
def test_gxf_senses(tmp_path, sense, body):
    layout = (3, 4, (20, 50)) if sense in (-1, 2, -3, 4) else (4, 3, (50, 20))
    path = gxf(tmp_path / "a.gxf", body, *layout, f"#SENSE\n{sense}\n#DUMMY\n-7\n")
    with pytest.warns(JaxinvWarning, match="bottom left") if abs(sense) > 1 else contextlib.nullcontext():
        check(path)
    if sense == 1:
        check_against_gdal(path)


def test_gxf_compressed(tmp_path):
    body = '%&%\'&%!!\n""%(%*%+\n""%)\n!!'  # 1 2 90 blank; three times 5, and 6; four blanks
    path = gxf(tmp_path / "a.gxf", body, more='#DUMMY\n-99\n#GTYPE\n2\n#TRANSFORM\n0.5,-10,"nT"\n')
    assert check(path, np.array([[1, 2, 90, np.nan], [5, 5, 5, 6], [np.nan] * 4]) / 2 - 10).units == "nT"
    check_against_gdal(path)
    for cut in range(2, 9):
        with pytest.raises(InputError, match="cut off"):
            read_grid(gxf(path, body[:-cut], more="#GTYPE\n2\n"))


@pytest.mark.parametrize("title", ["NAD27 / UTM zone 17N", "NAD27 / *mine"])
def test_gxf_transform_unit_and_projection(tmp_path, title):
    more = (
        f'#DUMMY\n-7\n#TRANSFORM\n2 1\n#UNIT_LENGTH\n"ft",0.3048\n#MAP_PROJECTION\n"{title}"\n'
        '"NAD27",6378206.4,0.082271854,0\n"Transverse Mercator",0,-81,\\\n0.9996,500000,0\n'
    )
    grid = check(gxf(tmp_path / "a.gxf", PLAIN, more=more), 2 * VALUES + 1, EAST * 0.3048, NORTH * 0.3048)
    assert grid_crs(grid).geodetic_crs.name == "NAD27"
    assert pyproj.Transformer.from_crs(grid_crs(grid), 26717).transform(4e5, 3e6) == pytest.approx((4e5, 3e6))
    with pytest.raises(InputError, match="rotated"):
        read_grid(gxf(tmp_path / "a.gxf", PLAIN, more="#ROTATION\n15\n"))


def xyz(path, header="", east=EAST, north=NORTH, form="{0} {1} {2}"):
    rows = [(x, y, v) for y, row in zip(north, VALUES) for x, v in zip(east, row) if v == v]
    path.write_text(
        header + "".join(form.format(*row) + "\n" for row in np.random.default_rng(0).permutation(rows))
    )
    return path


def test_xyz(tmp_path):
    check(xyz(tmp_path / "a.xyz"))
    assert not is_grid(tmp_path / "a.xyz")
    path = xyz(
        tmp_path / "a.csv", "g (mGal),Northing (km),Easting (km)\n", EAST / 1e3, NORTH / 1e3, "{2},{1},{0}"
    )
    assert check(path).units == "mGal"
    xyz(path, "x,y,z,tmi\n", form="{0},{1},80,{2}")
    check(path, variable="tmi")
    with pytest.raises(InputError, match="'z', 'tmi'.*variable"):
        read_grid(path)
    lon, lat = 20 + np.arange(4) / 60, -30 + np.arange(3) / 60
    grid = read_grid(xyz(path, "lat,lon,g\n", lon, lat, "{1:.4f},{0:.4f},{2}"))
    np.testing.assert_array_equal(grid, VALUES)
    np.testing.assert_allclose(grid.file_x, lon, rtol=0, atol=1e-6)


def test_xyz_with_a_missing_column_or_a_repeated_node(tmp_path):
    east = EAST[0] + 50.0 * np.array([0, 1, 3, 4])
    path = xyz(tmp_path / "a.xyz", east=east)
    check(path, np.insert(VALUES, 2, np.nan, axis=1), EAST[0] + 50.0 * np.arange(5))
    path.write_text(path.read_text() + "500000 7000000 5\n")
    with pytest.raises(InputError, match="another value"):
        read_grid(path)


@pytest.mark.parametrize(("span", "decimals"), [(1000, 3), (1000, 0), (60, 0)])
def test_scattered_points_are_sent_to_fit(tmp_path, span, decimals):
    points = np.unique(np.random.default_rng(1).uniform(0, span, (300, 2)).round(decimals), axis=0)
    np.savetxt(tmp_path / "a.xyz", np.c_[points + 5000, points[:, 0]])
    with pytest.raises(InputError, match="jaxinv fit"):
        read_grid(tmp_path / "a.xyz")


def test_xyz_where_x_may_be_the_northing(tmp_path):
    east, north = EAST + 3e6, NORTH - 1.5e6
    check(xyz(tmp_path / "a.xyz", "", east, north), VALUES, east, north, crs="EPSG:31467")
    with pytest.raises(InputError, match="X is the northing"):
        read_grid(xyz(tmp_path / "a.xyz", "X Y g\n", east, north, "{1} {0} {2}"), crs="EPSG:31467")


def test_xyz_in_westings_and_southings(tmp_path):
    path = xyz(tmp_path / "a.csv", "westing southing g\n", EAST - 480_000, NORTH - 4e6)
    check(path, VALUES[::-1, ::-1], 480_000 - EAST[::-1], 4e6 - NORTH[::-1], crs="EPSG:2053")
    with pytest.raises(InputError, match="westings"):
        read_grid(path)


def gmt(folder, *words):
    return subprocess.run(["gmt", *words], cwd=folder, check=True, capture_output=True, text=True).stdout


@needs_gmt
@pytest.mark.parametrize("registration", ["-rg", "-rp"])
@pytest.mark.parametrize("form", ["cf", "cd", "cs+s0.5+o3+n-99", "nf", "ns+s0.5+o3+n-99"])
def test_what_gmt_writes(tmp_path, registration, form):
    formula = [
        "X",
        "500000",
        "SUB",
        "Y",
        "7000000",
        "SUB",
        "10",
        "MUL",
        "ADD",
        "XCOL",
        "1",
        "NAN",
        "0",
        "MUL",
        "ADD",
    ]
    gmt(
        tmp_path,
        "grdmath",
        "-R500000/500200/7000000/7000060",
        "-I50/20",
        registration,
        *formula,
        "=",
        f"a.grd={form}",
    )
    x, y, z = np.loadtxt(gmt(tmp_path, "grd2xyz", "a.grd").splitlines()).T
    grid = check(tmp_path / "a.grd", z.reshape(np.unique(y).size, -1)[::-1], np.unique(x), np.unique(y))
    assert "units" not in grid.attrs
    assert is_grid(tmp_path / "a.grd")


@needs_gmt
def test_the_crs_that_gmt_writes(tmp_path):
    gmt(tmp_path, "grdmath", "-R10/13/20/22", "-I1", "-fg", "X", "=", "a.grd=cf")
    assert read_grid(tmp_path / "a.grd").file_x.values.tolist() == [10, 11, 12, 13]
    gmt(tmp_path, "grdmath", "-R500000/500200/7000000/7000060", "-I20", "X", "=", "a.nc")
    gmt(tmp_path, "grdedit", "a.nc", "-J+proj=utm +zone=35 +south +datum=WGS84")
    assert grid_crs(read_grid(tmp_path / "a.nc")).to_epsg() == 32735


def netcdf(path, stored, form="NETCDF4", axes="m", mapping=None, **attrs):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, nodes in (("x", EAST), ("y", NORTH)):
            file.createDimension(name, nodes.size)
            file.createVariable(name, "f8", (name,)).units = axes
            file[name][:] = nodes / (1000 if axes == "km" else 1)
        array = file.createVariable("z", stored.dtype, ("y", "x"), fill_value=attrs.pop("_FillValue", None))
        array[:] = stored
        array.setncatts(attrs)
        if mapping:
            file.createVariable("map", "i4").setncatts(mapping)
    return path


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("dtype", "blank", "attrs"),
    [
        ("f4", 500, {"valid_range": np.float32([-100, 100])}),
        ("f4", -0.1, {"missing_value": -0.1}),
        ("f4", 6, {"missing_value": np.float32([5, 6]), "_FillValue": 7}),
        ("i2", -32767, {"scale_factor": 0.01}),
        ("i2", 2500, {"scale_factor": 0.01, "valid_max": np.int16(2400)}),
        ("i2", 2500, {"scale_factor": 0.01, "valid_range": [0.0, 24.5]}),
        ("i2", -5000, {"scale_factor": 0.01, "add_offset": 20.0, "valid_min": np.int16(-1900)}),
        ("i1", 255, {"scale_factor": 0.1, "_Unsigned": "true", "_FillValue": -1}),
        ("i1", 252, {"scale_factor": 0.1, "_Unsigned": "true", "valid_range": np.int8([0, -6])}),
    ],
)
def test_netcdf_blanks_and_packing(tmp_path, form, dtype, blank, attrs):
    packed = np.round((VALUES - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1))
    stored = np.nan_to_num(packed, nan=blank).astype("f4" if dtype == "f4" else int).astype(dtype)
    check(path := netcdf(tmp_path / "a.nc", stored, form, **attrs))
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="cut"):
        read_grid(path)


def test_a_valid_range_that_hides_data_is_pointed_out(tmp_path):
    with pytest.warns(JaxinvWarning, match="4 values.*valid range"):
        read_grid(netcdf(tmp_path / "a.nc", VALUES, valid_max=20.0))


def test_netcdf_mapping_by_parameters_in_kilometres(tmp_path):
    mapping = {k: v for k, v in pyproj.CRS(32735).to_cf().items() if k != "crs_wkt"}
    mapping |= {"false_easting": 500.0, "false_northing": 10_000.0}
    path = netcdf(tmp_path / "a.nc", VALUES, axes="km", mapping=mapping, grid_mapping="map: x y")
    assert grid_crs(check(path)).to_epsg() == 32735
    with pytest.warns(JaxinvWarning, match="no CRS that can be read"):
        check(netcdf(path, VALUES, grid_mapping="absent"))


def test_netcdf_axes_in_a_multiple_of_a_unit(tmp_path):
    foot, mapping = 1200 / 3937, {"spatial_ref": pyproj.CRS(2227).to_wkt()}
    for unit in (f"{foot!r} metre", "ft", "US_survey_foot"):
        check(
            netcdf(tmp_path / "a.nc", VALUES, axes=unit, mapping=mapping, grid_mapping="map"),
            VALUES,
            EAST * foot,
            NORTH * foot,
        )


def test_netcdf_bytes_that_gdal_writes(tmp_path):
    copy(with_gdal(tmp_path / "a.tif", dtype="uint8", nodata=200), tmp_path / "a.nc", driver="netCDF")
    assert grid_crs(check(tmp_path / "a.nc")).to_epsg() == 32735


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_geotiff_side_files(tmp_path):
    path = with_gdal(tmp_path / "a.tif", nodata=None, crs=None, transform=None)
    with pytest.raises(InputError, match="no coordinates.*tfw"):
        read_grid(path)
    (tmp_path / "a.TFW").write_text("50\n0\n0\n-20\n500000\n7000040\n")
    (tmp_path / "a.prj").write_text(pyproj.CRS(32735).to_wkt("WKT1_ESRI"))
    side = '<PAMDataset><PAMRasterBand band="1"><NoDataValue>-88</NoDataValue></PAMRasterBand></PAMDataset>'
    (tmp_path / "a.tif.aux.xml").write_text(side)
    assert grid_crs(grid := check(path)).to_epsg() == 32735
    check_against_gdal(path)
    (tmp_path / "a.tif.aux.xml").write_text(side[:-9])
    with pytest.raises(InputError, match="aux.xml is damaged"):
        read_grid(path)
    write_grid(path, grid)  # which removes the side file of the older grid
    check(path)


@pytest.mark.parametrize("internal", [True, False])
def test_geotiff_of_points_with_a_mask(tmp_path, internal):
    path = with_gdal(tmp_path / "a.tif", nodata=None)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), rasterio.open(path, "r+") as target:
        target.update_tags(AREA_OR_POINT="Point")
        target.write_mask(~np.isnan(VALUES[::-1]))
    assert struct.pack("<2d", EAST[0], NORTH[-1]) in path.read_bytes()  # the tie point is a node
    check(path)


@pytest.mark.parametrize("options", [{}, {"BIGTIFF": "YES"}, {"ENDIANNESS": "BIG"}])
def test_geotiff_cut_off_within_its_tags(tmp_path, options):
    path = with_gdal(tmp_path / "a.tif", **options)
    with rasterio.open(path, "r+") as target:  # which moves the tags to the end
        target.scales = [2]
    check(path, 2 * VALUES)
    data = path.read_bytes()
    for length in range(8, len(data) - 1, 23):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match="cut-off"):
            read_grid(path)


def test_geotiff_refusals(tmp_path):
    with pytest.raises(InputError, match="rotated"):
        read_grid(with_gdal(tmp_path / "a.tif", transform=CORNER * rasterio.Affine.rotation(5)))
    with pytest.raises(InputError, match="picture"):
        read_grid(with_gdal(tmp_path / "a.tif", dtype="uint8", nodata=0, count=3))


def test_no_file_sends_gdal_to_another(tmp_path):
    other = with_gdal(tmp_path / "other.tif")
    copy(other, tmp_path / "a.vrt", driver="VRT")
    with pytest.raises(InputError):
        read_grid((tmp_path / "a.vrt").rename(tmp_path / "a.tif"))
    path = with_gdal(tmp_path / "b.tif")
    entry = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{other}</MDI></Metadata>'
    (tmp_path / "b.tif.aux.xml").write_text(f"<PAMDataset>{entry}</PAMDataset>")
    with pytest.raises(InputError, match="refers to another file"):
        read_grid(path)


def test_old_prj(tmp_path):
    copy(with_gdal(tmp_path / "a.tif"), path := tmp_path / "a.asc", driver="AAIGrid")
    (tmp_path / "a.prj").write_text(
        "Projection UTM\nZone 12\nDatum NAD27\nUnits METERS\nZunits FEET\nParameters\n"
    )
    grid = check(path)
    assert (grid_crs(grid).to_epsg(), grid.units) == (26712, "feet")


@pytest.mark.parametrize(("revision", "above"), [(1, np.nan), (2, 700)])
def test_surfer7_blanks(tmp_path, revision, above):
    stored = np.nan_to_num(VALUES, nan=500)
    stored[0, 0] = 700
    grid = struct.pack("<4si2i8d", b"GRID", 72, 3, 4, EAST[0], NORTH[0], 50, 20, 2, 24, 0, 500)
    data = struct.pack("<4si", b"DATA", 96) + stored.tobytes()
    (tmp_path / "a.grd").write_bytes(struct.pack("<4s2i", b"DSRB", 4, revision) + grid + data)
    check(tmp_path / "a.grd", np.where(VALUES == 1, above, VALUES))


@given(st.integers(0, 5), st.lists(st.tuples(st.integers(0, 700), st.integers(0, 255)), max_size=4))
def test_damage_gives_a_grid_or_a_message(tmp_path_factory, kind, changes):
    path = tmp_path_factory.mktemp("grid") / "a.grd"
    if kind < 2:
        path.write_bytes(geosoft(compressed=bool(kind)))
    elif kind == 2:
        path = ermapper(path.parent)
    elif kind == 3:
        xyz(path)
    else:
        gxf(path, *((PLAIN,) if kind == 4 else ('")&\n")!\n&&&&', 4, 3, (50, 20), "#GTYPE\n1\n")))
    data = bytearray(path.read_bytes())
    for at, byte in changes:
        data[at % len(data)] = byte
    path.write_bytes(data)
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=JaxinvWarning):
        assert read_grid(path).dims == ("northing", "easting")


def test_real_grids(data):
    for header in (data / "grids").glob("*.ERS"):
        assert grid_crs(check_against_gdal(header)).to_epsg() == 7854
    for path in [*(data / "joint").glob("*.nc"), *(data / "gravity").glob("*topography.nc")]:
        assert is_grid(path)
        with warnings.catch_warnings(action="ignore", category=JaxinvWarning):  # of degrees over a wide area
            assert np.isfinite(read_grid(path)).mean() > 0.9
    other = pytest.importorskip("harmonica").load_oasis_montaj_grid(data / "grids/om_float.grd")
    check(data / "grids/om_float.grd", other.values, other.easting, other.northing)
