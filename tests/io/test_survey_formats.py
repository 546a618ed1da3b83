"""The formats of instruments and agencies, each written here with known values."""

import datetime
import decimal
import gzip
import json
import struct

import netCDF4
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxinv import InputError, JaxinvWarning
from jaxinv.io import read_array, read_survey, text
from jaxinv.io.surveys.formats.join import join_positions
from jaxinv.io.surveys.observations import is_plain_table, read_stations
from jaxinv.io.tables.table import parse_table, read_table
from jaxinv.io.tables.times import read_times

pytestmark = pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def saved(content, name="a.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_stations(tmp_path / name)[0]

    return saved


def assert_times(table, *expected):
    date, time = (table.index(name) if name in table.names else None for name in ("date", "time"))
    assert_array_equal(read_times(table, date, time), np.array(expected, "datetime64[ms]"))


# UBC-GIF gradients


def test_ubc_gradients_have_x_north_and_their_errors_last(read):
    rows = "".join(f"{n}0 20 30 1 2 3 4 5 6 7 0.1 0.2 0.3 0.4 0.5 0.6 0.7\n" for n in (1, 2))
    table = read("! a remark\ndatacomp=xx,xy, xz yy yz zz uv ! another\n2\n" + rows)
    for value, name in enumerate(["g_nn", "g_en", "g_nz", "g_ee", "g_ez", "g_zz", "g_uv"], 1):
        assert table.numbers(name, "Eötvös").tolist() == [value] * 2
        assert table.numbers(f"sigma_{name}", "Eötvös").tolist() == [value / 10] * 2
    assert table.numbers("easting").tolist() == [10, 20] and table.rows.tolist() == [4, 5]
    assert read("datacomp=ne,uv\n1\n1 2 3 4 5\n").names[3:] == ("g_en (Eotvos)", "g_uv (Eotvos)")
    assert len(read("datacomp=ne,uv\n1\n1 2 3\n").names) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("datacomp=ka,kc\n1\n1 2 3 90 4 5\n", "not 'ka,kc'"),
        ("datacomp=xx,zz\n1\n1 2 3 4 5 6\n", "6 cells.*need 5, or 7"),
        ("datacomp=zz\n1 2 3 4\n", "number of stations"),
    ],
)
def test_faulty_ubc_gradients(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


# Scintrex

CG5_REST = "-ALT.---GRAV.--SD.--TILTX--TILTY-TEMP--TIDE--DUR-REJ--TIME--DEC.TIME+DATE--TERRAIN--DATE\n"


def cg5_head(first="LINE--STATION", shift=0.0, tide="YES"):
    settings = f"/\tDate:\t2021/ 3/ 4\n/\tLAT:\t9.5 S\n/\tGMT DIFF.:\t{shift}\n/\tTide Correction: {tide}\n"
    return f"\n/\tCG-5 SURVEY\n{settings}Line\t 7.000N\n/---{first}{CG5_REST}"


def cg5_row(first=" 2.0000000 12.0000000", height=0.0, value=4000.125, rejected=3, time="01:30:00"):
    rest = f"0.080 0.5 -0.5 -1.25 0.011 64 {rejected} {time} 44000.06250 0.0000 2021/03/04"
    return f"{first} {height:.4f} {value} {rest}\n"


CG5 = cg5_head() + cg5_row() + cg5_row(" 2.0000000 13.5000000", value=4001.5, time="01:40:00")


def test_cg5_with_several_surveys(read):
    table = read(CG5 + cg5_head("STATION", shift=-7.0) + cg5_row("100.000E"))
    assert table.names == ("line", "station", "meter_reading (mGal)", "sigma (mGal)", "date", "time")
    assert table.text("line").tolist() == ["2", "2", "7N"]
    assert table.text("station").tolist() == ["12", "13.5", "100E"]
    assert table.numbers("meter_reading", "mGal").tolist() == [4000.125, 4001.5, 4000.125]
    assert_allclose(table.numbers("sigma"), 0.01)
    assert_times(table, "2021-03-04T01:30", "2021-03-04T01:40", "2021-03-03T18:30")
    assert table.rows.tolist() == [9, 10, 19]


def test_cg5_with_positions(read):
    table = read(cg5_head("LAT--LONG") + cg5_row("-9.5000000 120.2500000", 35.5))
    assert [table.numbers(name)[0] for name in ("latitude", "longitude", "upward")] == [-9.5, 120.25, 35.5]
    assert "station" not in table.names


def test_cg5_rows_that_are_left_out(read):
    with pytest.warns(JaxinvWarning, match="1 row.s. commented out .first: row 11"):
        assert read(CG5 + "#" + cg5_row()).dropped == {"commented out": 1}
    with pytest.warns(JaxinvWarning, match="rejected every sample"):
        assert np.isnan(read(CG5 + cg5_row(rejected=384)).numbers("meter_reading")[2])
    for cut in (2, 30):
        with pytest.warns(JaxinvWarning, match="row 11: the last row is cut off"):
            assert len(read((CG5 + cg5_row())[:-cut])) == 2
    with pytest.warns(JaxinvWarning, match="tide correction is off"):
        read(cg5_head(tide="NO") + cg5_row())
    with pytest.raises(InputError, match="row 11: 16 cell"):
        read(CG5 + cg5_row("1 2 3"))


def cg6(typed, received, mark="\t", flags="11011"):
    names = "/Station Date Time CorrGrav Line StdDev StdErr RawGrav X Y InstrHeight LatUser LonUser ElevUser"
    lines = [names + " LatGPS LonGPS ElevGPS Corrections[drift-temp-na-tide-tilt]"]
    for n, places in enumerate(zip(typed, received)):
        lines.append(
            f"P{n} 2022-06-07 10:0{n}:00 300{n}.5 1 0.04 0.005 2990.5 1.5 2.5 0.{n} {' '.join(places)} {flags}"
        )
    return "/\t\tCG-6 Survey\n/\n" + "\n".join(lines).replace(" ", mark) + "\n"


TYPED, RECEIVED = ["45.1 7.1 300.25", "45.2 7.2 310.25"], ["45.1001 7.1001 305", "45.2001 7.2001 307"]
CG6 = cg6(TYPED, RECEIVED)


@pytest.mark.parametrize("mark", "\t, ;")
def test_cg6(read, mark):
    table = read(cg6(TYPED, RECEIVED, mark))
    assert_allclose(table.numbers("meter_reading"), [3000.5, 3001.5 + 0.03086], rtol=1e-12)
    assert table.numbers("sigma").tolist() == [0.005] * 2 and table.text("station").tolist() == ["P0", "P1"]
    assert [table.numbers(name)[1] for name in ("latitude", "longitude", "upward")] == [45.2, 7.2, 310.25]
    assert_times(table, "2022-06-07T10:00", "2022-06-07T10:01")


def test_cg6_with_a_total_added_by_hand(read):
    with pytest.warns(JaxinvWarning, match="of units or totals .first: row 6"):
        assert len(read(CG6 + "Total" + "\t1" * 17 + "\n")) == 2


def test_cg6_with_columns_added_by_hand(read):
    table = read(CG6.replace("tilt]", "tilt]\tEasting\tNorthing").replace("11011", "11011\t10.5\t20.5"))
    assert table.numbers("northing").tolist() == [20.5] * 2 and "latitude" not in table.names


def test_cg6_positions_that_were_not_kept_up(read):
    with pytest.warns(JaxinvWarning, match="typed positions do not follow"):
        table = read(cg6(TYPED[:1] * 2, RECEIVED))
    assert [table.numbers(name)[1] for name in ("latitude", "upward")] == [45.2001, 307]
    with pytest.warns(JaxinvWarning, match="typed heights do not follow"):
        table = read(cg6(["45.1 7.1 0", "45.2 7.2 0"], RECEIVED))
    assert [table.numbers(name)[1] for name in ("latitude", "upward")] == [45.2, 307]
    assert "latitude" not in read(cg6(TYPED[:1] * 2, ["-- -- --"] * 2)).names
    assert read(cg6(TYPED, ["-- -- --"] * 2)).numbers("latitude").tolist() == [45.1, 45.2]
    with pytest.warns(JaxinvWarning, match="tide correction is off"):
        read(cg6(TYPED, RECEIVED, flags="01001"))


# Positions from a second file


def test_join_by_station_and_line(read):
    meter = read(
        cg5_head() + "".join(cg5_row(f"{key}.0000000", 5.0) for key in ("2 12", "3 12", "2 14", "2 12"))
    )
    content = "# EPSG:32735\n# NULL = -1\nLine;Station;East;North;Elev;Date\n;;m;m;ft;\n"
    content += (
        "3;012;30,5;31,5;-1;2020-01-01\n2;12;20,5;21,5;1000;2020-01-01\n2;12,0;20,5;21,5;1000;2020-01-02\n"
    )
    with pytest.warns(JaxinvWarning, match=r"1 station\(s\) of .*: 14 on line 2 \(first: row 11\)"):
        joined = join_positions(meter, parse_table(content, "gps"))
    assert joined.names == (*(name for name in meter.names if "upward" not in name), "East", "North", "Elev")
    assert_array_equal(joined.numbers("East", "m"), [20.5, 30.5, NAN, 20.5])
    assert_allclose(joined.numbers("Elev", "m"), [304.8, NAN, NAN, 304.8])
    assert joined.rows.tolist() == [9, 10, 11, 12] and "# EPSG:32735" in joined.comments
    assert_times(joined, *["2021-03-04T01:30"] * 4)


def test_join_of_plain_tables():
    meter = parse_table("station,reading (uGal),x,y\na1,1500,0,0\nB2,2500,0,0\n", "meter")
    positions = "station,lon,lat,h\nb2,25:30:00,26:15:00S,2.5\nA1,25:45:00,26:30:00S,1.5\n"
    joined = join_positions(meter, parse_table(positions, "gps"))
    assert joined.numbers("reading", "mGal").tolist() == [1.5, 2.5]
    assert joined.numbers("lat", "deg").tolist() == [-26.5, -26.25] and "x" not in joined.names
    for content, message in (
        (positions + "A1,25:45:00,26:30:00S,1.6\n", "rows 3 and 4: station a1 has two positions"),
        ("station,lon,lat,h\n7,1.5,2.5,3.5\n", "none of the stations"),
        ("lon,lat,h\n1.5,2.5,3.5\n", "no column is recognised as the station"),
    ):
        with pytest.raises(InputError, match=message):
            join_positions(meter, parse_table(content, "gps"))


# MGD77T

M77_NAMES = (
    "SURVEY_ID TIMEZONE DATE TIME LAT LON POS_TYPE NAV_QUALCO BAT_TTIME CORR_DEPTH BAT_CPCO BAT_TYPCO BAT_QUALCO "
    "MAG_TOT MAG_TOT2 MAG_RES MAG_RESSEN MAG_DICORR MAG_SDEPTH MAG_QUALCO GRA_OBS EOTVOS FREEAIR GRA_QUALCO "
    "LINEID POINTID"
)


def m77_row(**fields):
    fields = {
        "SURVEY_ID": "AB12",
        "TIMEZONE": 0,
        "DATE": 19991231,
        "TIME": 5,
        "LAT": -5.5,
        "LON": 170.5,
    } | fields
    return "\t".join(str(fields.get(name, "")) for name in M77_NAMES.split()).rstrip("\t") + "\n"


M77_HEADING = M77_NAMES.replace(" ", "\t") + "\n"
M77 = m77_row(CORR_DEPTH=4000.5, FREEAIR=-12.5) + m77_row(TIME=2230.5, TIMEZONE=2.5, FREEAIR=3) + m77_row()


@pytest.mark.parametrize(
    ("head", "name"),
    [
        ("", "a.M77T"),
        (M77_HEADING, "a.txt"),
        ("SURVEY_ID\tFORMAT_77\tCENTER_ID\nAB12\tMGD77T\t123\n" + M77_HEADING, "a.m77t"),
        ("SURVEY_ID\tFORMAT_77\tCENTER_ID\nAB12\tMGD77T\t123\n", "a.m77t"),
    ],
)
def test_mgd77t(read, head, name):
    table = read(head + M77, name)
    assert table.names[3:] == ("longitude", "latitude", "water_depth (m)", "free_air (mGal)", "upward (m)")
    assert_array_equal(table.numbers("free_air"), [-12.5, 3, NAN])
    assert_array_equal(table.numbers("water_depth"), [4000.5, NAN, NAN])
    assert table.numbers("upward").tolist() == [0] * 3 and table.numbers("longitude")[0] == 170.5
    assert_times(table, "1999-12-31T00:05", "2000-01-01T01:00:30", "1999-12-31T00:05")


def test_mgd77t_codes_and_faults(read):
    with pytest.warns(JaxinvWarning, match="GRA_QUALCO marks 1 row"):
        table = read(M77 + m77_row(FREEAIR=900, GRA_QUALCO=4, MAG_RES=7), "a.m77t")
    assert np.isnan(table.numbers("free_air")[3]) and table.numbers("magnetic_anomaly")[3] == 7
    assert read(m77_row(MAG_RES=7, MAG_SDEPTH=-300), "a.m77t").numbers("upward").tolist() == [300]
    for content, message in (
        (M77 + m77_row(POINTID="1\t2"), "row 4: 27 cell"),
        (m77_row(TIME=1275), "row 1: TIME must"),
        ("SURVEY_ID\tFORMAT_77\nAB12\tMGD77T\n", "no data records"),
    ):
        with pytest.raises(InputError, match=message):
            read(content, "a.m77t")


# IAGA-2002


def iaga(elements, *rows):
    lines = [f"{' Format                 IAGA-2002':69}|", f"{' # 12 remarks':69}|"]
    lines.append("DATE       TIME         DOY     " + "".join(f"ABC{key:7}" for key in elements)[:-3] + "|")
    for n, row in enumerate(rows):
        lines.append(f"2020-02-03 00:0{n}:00.000 034   " + "".join(f"{value:10.2f}" for value in row))
    return "\n".join(lines) + "\n"


IAGA = iaga("XYZF", (18e3, 24e3, 4e4, 50005), (99999, 99999, 99999, 50006), (18e3, 24e3, 4e4, 99999))


def test_iaga_takes_f_and_never_mixes_instruments(read):
    table = read(IAGA)
    assert table.names == ("date", "time", "total_field (nT)")
    assert_array_equal(table.numbers("total_field", "nT"), [50005, 50006, NAN])
    assert_times(table, "2020-02-03T00:00", "2020-02-03T00:01", "2020-02-03T00:02")
    assert len(read(gzip.compress((IAGA * 2).encode()))) == 6


@pytest.mark.parametrize(
    ("elements", "row"),
    [("XYZF", (18e3, -24e3, -4e4, 88888)), ("HDZF", (3e4, 600, 4e4, 99999)), ("HEZG", (24e3, 18e3, 4e4, 1))],
)
def test_iaga_components(read, elements, row):
    assert read(iaga(elements, row)).numbers("total_field").tolist() == [50000]


def test_iaga_faults(read):
    with pytest.raises(InputError, match="neither the total field"):
        read(iaga("HDZF", (12, 3, -8, 88888)))
    with pytest.raises(InputError, match="row 9: the observatory or its elements change"):
        read(IAGA + IAGA.replace("ABC", "DEF"))
    with pytest.warns(JaxinvWarning, match="cut off"):
        assert len(read(IAGA[:-5])) == 2


def test_only_plain_tables_are_read_in_pieces(tmp_path):
    special = (CG5, CG6, M77_HEADING + M77, IAGA, "datacomp=zz\n1\n1 2 3 4\n", "CDF\x01", "PAR1\x15")
    assert not any(is_plain_table(tmp_path / "a", each.replace("\n", "\r\n").encode()) for each in special)
    assert not is_plain_table(tmp_path / "a.m77t.gz", M77.encode())
    assert is_plain_table(tmp_path / "a", b"date,time,doy,x,y,z,f,g\n1,2,3,4,5,6,7,8\n")
    assert is_plain_table(tmp_path / "a", b"date,time,doy,x,y,z,mag\n1,2,3,4,5,6,7\n")


# netCDF


def netcdf(path, sizes, variables, form="NETCDF4", **attributes):
    """`variables` gives for each name its dimensions, its stored values and its attributes."""
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        dataset.setncatts(attributes)
        for name, size in sizes.items():
            dataset.createDimension(name, size)
        for name, (dimensions, values, stated) in variables.items():
            values, stated = np.asarray(values), dict(stated)
            kind = str if values.dtype.kind == "U" else "i4" if values.dtype == np.int64 else values.dtype
            made = dataset.createVariable(
                name, kind, dimensions.split(), fill_value=stated.pop("_FillValue", None)
            )
            made.setncatts(stated)
            made.set_auto_maskandscale(False)
            made[...] = values
    return read_stations(path)[0]


PLACES = {
    "a": ("obs", [130.5, 130.6, 130.7, 130.8], {"units": "degrees_east"}),
    "b": ("obs", [-20.5, -20.6, -20.7, -20.8], {"standard_name": "latitude", "units": "degree_N"}),
}


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_attributes(tmp_path, form):
    packed = {"scale_factor": 0.5, "add_offset": 100.0, "units": "uT", "_FillValue": 7}
    table = netcdf(
        tmp_path / "a.nc",
        {"obs": 4},
        PLACES
        | {
            "depth": ("obs", [1.0, 2, 3, 4], {"positive": "down", "units": "km"}),
            "floor": ("obs", [1.0, 2, 3, 4], {"positive": "down", "standard_name": "sea_floor_depth"}),
            "mag": ("obs", np.int16([2, 7, 50, -4]), packed | {"valid_range": np.int16([-10, 10])}),
            "wide": ("obs", np.int16([2, 7, 50, -4]), packed | {"valid_range": [99.0, 130.0]}),
            "gz": ("obs", np.float32([1, 0.1, 9.96921e36, 2]), {"positive": "down", "missing_value": 0.1}),
            "t": ("obs", [0, 1.5, NAN, 24], {"units": "hours since 2019-05-21 02:00:00 +02:00"}),
        },
        form,
    )
    assert table.names == ("longitude", "latitude", "upward", "water_depth", "mag", "wide", "gz", "time")
    assert table.numbers("upward", "m").tolist() == [-1000, -2000, -3000, -4000]
    assert table.numbers("water_depth").tolist() == [1, 2, 3, 4]
    assert_array_equal(table.numbers("mag", "nT"), [101e3, NAN, NAN, 98e3])
    assert_array_equal(table.numbers("wide"), [101, NAN, 125, NAN])
    assert_array_equal(table.numbers("gz"), [1, NAN, NAN, 2])
    assert_times(table, "2019-05-21T00", "2019-05-21T01:30", "NaT", "2019-05-22T00")


LINES = {"line": ("line", [110, 120], {}), "date": ("line", [20190521, 20190522], {})}


@pytest.mark.parametrize(
    "link",
    [
        {"line_index": ("obs", np.int8([0, 1, 1, 1]), {"lookup": "line", "_FillValue": -1})},
        {"line_index": ("obs", [0, 1, 1, 1], {})},
        {"index_count": ("line", [1, 3], {}), "index_line": ("line", [0, 1], {})},
        {"size": ("line", [1, 3], {"sample_dimension": "obs"})},
        {"parent": ("obs", [0, 1, 1, 1], {"instance_dimension": "line"})},
    ],
)
def test_netcdf_lines(tmp_path, link):
    more = {
        "longitude_first": ("line", [130.5, 130.6], {"units": "degrees_east"}),
        "height": ("obs", [80.0, 81, 82, 83], {"units": "m"}),
        "tmi": ("obs", [1.5, 2.5, 3.5, 4.5], {"units": "nT", "grid_mapping": "crs"}),
        "crs": ("", 0, {"spatial_ref": pyproj.CRS(4283).to_wkt("WKT1_GDAL")}),
    }
    table = netcdf(tmp_path / "a.nc", {"obs": 4, "line": 2}, PLACES | LINES | link | more)
    assert table.names == ("longitude", "latitude", "line", "date", "height", "tmi")
    assert table.comments == ("EPSG:4283",)
    assert_times(table, "2019-05-21", *["2019-05-22"] * 3)
    survey = read_survey(tmp_path / "a.nc")
    assert survey.lines.tolist() == [110, 120, 120, 120] and survey.values.tolist() == [1.5, 2.5, 3.5, 4.5]


@pytest.mark.parametrize(
    "names", [("track", ["A", "BC"]), ("track letter", np.array([[b"A", b""], [b"B", b"C"]]))]
)
def test_netcdf_trajectories_of_unequal_length(tmp_path, names):
    values = [[1.0, 2, NAN], [3, 4, 5]]
    mapping = pyproj.CRS(32735).to_cf()
    del mapping["crs_wkt"]
    table = netcdf(
        tmp_path / "a.nc",
        {"track": 2, "obs": 3, "letter": 2},
        {
            "name": (*names, {"cf_role": "trajectory_id"}),
            "u": ("track obs", values, {"standard_name": "projection_x_coordinate", "units": "km"}),
            "v": ("track obs", values, {"standard_name": "projection_y_coordinate", "units": "km"}),
            "level": ("", 120.0, {"standard_name": "altitude"}),
            "g": ("track obs", values, {"coordinates": "u v level", "ancillary_variables": "w"}),
            "w": ("track obs", values, {"standard_name": "gravity standard_error"}),
            "map": ("", 0, mapping),
        },
        time_coverage_start="2019-05-21T10:00Z",
    )
    assert table.names == ("line", "easting", "northing", "upward", "g", "sigma_g", "date")
    assert table.text("line").tolist() == ["A", "A", "BC", "BC", "BC"]
    assert table.numbers("easting", "m").tolist() == [1000, 2000, 3000, 4000, 5000]
    assert table.numbers("upward").tolist() == [120] * 5
    assert pyproj.Proj(table.comments[0].removeprefix("CRS: "))(27, 0) == pytest.approx((5e5, 1e7))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_that_is_no_survey(tmp_path, read, form):
    grid = {"x": ("x", [1.0, 2], {}), "y": ("y", [1.0, 2], {}), "g": ("y x", np.eye(2), {})}
    with pytest.raises(InputError, match="no points or lines"):
        netcdf(tmp_path / "a.nc", {"x": 2, "y": 2}, grid, form)
    netcdf(tmp_path / "a.nc", {"obs": 900}, {name: ("obs", np.arange(900.0), {}) for name in "xyg"}, form)
    for size in (10, 500, -1000, -8):
        with pytest.raises(InputError, match="damaged or cut-off netCDF"):
            read((tmp_path / "a.nc").read_bytes()[:size])


def test_netcdf_with_a_damaged_heap(tmp_path, read):
    netcdf(tmp_path / "a.nc", {"obs": 4}, PLACES)
    data = bytearray((tmp_path / "a.nc").read_bytes())
    start = data.index(b"GCOL") + 16
    data[start : start + 16] = bytes(16)
    with pytest.raises(InputError, match="damaged or cut-off netCDF"):
        read(bytes(data))


# Parquet


@pytest.fixture
def arrow():
    pytest.importorskip("pyarrow.parquet")
    return pytest.importorskip("pyarrow")


def test_parquet(tmp_path, arrow, read):
    moment = datetime.datetime(2019, 5, 21, 12, tzinfo=datetime.timezone(datetime.timedelta(hours=2)))
    table = arrow.table(
        {
            "x_km": [1.234, None, -9999.0],
            "count": [1, None, 3],
            "exact": [decimal.Decimal("1.25"), None, decimal.Decimal(2)],
            "line": arrow.array(["L1", None, "L2"]).dictionary_encode(),
            "spelled": ["1,5", "2,25", None],
            "time": [moment, None, moment],
            "date": [moment.date()] * 3,
            "clock": [datetime.time(1, 2, 3), None, None],
            "lists": [[1], [2], [3]],
        }
    ).append_column(arrow.field("z", "float32", metadata={"units": "ft"}), [np.float32([10, 20, 30])])
    arrow.parquet.write_table(table, tmp_path / "a.parquet", row_group_size=2)
    for found in (read_table(tmp_path / "a.parquet"), read_stations(tmp_path / "a.parquet")[0]):
        assert_array_equal(found.numbers("x", "m"), [1234, NAN, NAN])
        assert_array_equal(found.numbers("count"), [1, NAN, 3])
        assert_array_equal(found.numbers("exact"), [1.25, NAN, 2])
        assert_array_equal(found.numbers("spelled"), [1.5, 2.25, NAN])
        assert_allclose(found.numbers("z", "m"), [3.048, 6.096, 9.144])
        assert found.text("line").tolist() == ["L1", "", "L2"] and "lists" not in found.names
        assert found.frame().loc[0, ["count", "date"]].tolist() == ["1", "2019-05-21"]
        assert_times(found, "2019-05-21T10", "NaT", "2019-05-21T10")
        assert read_times(found, found.index("date"), found.index("clock"))[0] == np.datetime64(
            "2019-05-21T01:02:03"
        )
    with text.reading(units={"z": "km"}, dummies=[20]):
        assert_array_equal(read_table(tmp_path / "a.parquet").numbers("z", "m"), [1e4, NAN, 3e4])
    with pytest.raises(InputError, match="damaged or cut-off Parquet"):
        read((tmp_path / "a.parquet").read_bytes()[:-20])
    assert read("PAR1,PAR2\n1.5,2\n").names == ("PAR1", "PAR2")


def test_parquet_serves_other_readers(tmp_path, arrow):
    arrow.parquet.write_table(arrow.table({"a": [1.5, 2.5], "b": [4, 3]}), tmp_path / "a.parquet")
    assert read_array(tmp_path / "a.parquet", ["b"]).series().tolist() == [4, 3]


def test_geoparquet_points(tmp_path, arrow):
    column = {"encoding": "WKB", "crs": pyproj.CRS(32735).to_json_dict()}
    table = arrow.table({"shape": [struct.pack("<BIdd", 1, 1, 5e5, 7e6), None], "g": [1.5, 2.5]})
    stated = {"geo": json.dumps({"primary_column": "shape", "columns": {"shape": column}})}
    arrow.parquet.write_table(table.replace_schema_metadata(stated), tmp_path / "a.parquet")
    found = read_table(tmp_path / "a.parquet")
    assert found.names == ("g", "easting", "northing") and found.comments == ("EPSG:32735",)
    assert_array_equal(found.numbers("northing"), [7e6, NAN])
