import re

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinv import InputError, JaxinvWarning
from jaxinv.io import read_points, read_survey
from jaxinv.io.geo import projection
from jaxinv.io.output import job
from jaxinv.io.surveys.observations import Field

pytestmark = pytest.mark.filterwarnings("error::jaxinv.JaxinvWarning")
GEOD = pyproj.Geod(ellps="WGS84")
ROWS = [(500_000, 7_000_000, 100, 5, 0.5, 7), (501_000, 7_002_000, 110, 6, 0.25, 8)]


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("surveys") / "survey.csv"

    def write(header, rows=ROWS):
        lines = [";".join(map(str, row[: header.count(";") + 1])) for row in rows]
        path.write_text("\n".join([header, *lines, ""]), encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    ("header", "kind", "roles"),
    [
        ("easting;northing;upward;gravity", "gravity", ""),
        ("X;Y;Z;TMI;TMI_err;Line", "magnetic", "sigma line"),
        ("east_m;north_m;height_m;g_z;sigma;station", "gravity", "sigma station"),
        ("UTM_E;UTM_N;Elev;Bouguer Anomaly (mGal);Std Dev;terrain correction", "gravity", "sigma"),
        ("x;y;GPS_Alt;mag;radar_alt;dem", "magnetic", ""),
        ("x;y;z;value;height_error;time", None, ""),
        ("E;N;H;FreeAir;uncertainty_mgal;flight_line", "gravity", "sigma line"),
        ("Х;У;Высота, м;Аномалия Буге, мГал;Погрешность;Профиль", "gravity", "sigma line"),
        ("x;y;z;total_field_anomaly_nt;igrf_nt;diurnal", "magnetic", ""),
        ("x;y;z;gravity_anomaly_mgal;sigma_mgal;base_station", "gravity", "sigma"),
        ("x;y;z;<script>alert(1)</script> (mGal);=1+1", "gravity", ""),
    ],
)
def test_columns_are_recognised(write, header, kind, roles):
    survey = read_survey(write(header))
    assert np.column_stack([*survey.coordinates, survey.values]).tolist() == [list(row[:4]) for row in ROWS]
    assert survey.kind == kind
    assert set(survey.columns) == {"east", "north", "up", "value", *roles.split()}


@pytest.mark.parametrize(
    ("header", "rows", "message", "flags"),
    [
        ("x;y;z;bouguer;free_air", ROWS, "'bouguer', 'free_air'.*--value", {"value": "BOUGUER"}),
        ("x;y;z;gravity;tmi", ROWS, "--value", {"kind": "gravity"}),
        ("x;y;z;g;height", ROWS, "'z', 'height'.*--up", {"up": "z"}),
        ("x;y;radar;g", ROWS, "--up 120m", {"up": "100m"}),
        ("x;y;z;station", ROWS, "--value", {"value": "4"}),
        (
            "1;2;3;5",
            ROWS,
            "no header",
            {"east": "1", "north": "2", "up": "3", "value": "4", "crs": "local"},
        ),
        ("x;y;z;g", [(25.1, -26, 1, 5), (25.2, -27, 1, 6)], "degrees or metres", {"crs": "EPSG:4326"}),
        (
            "easting;northing;z;g",
            [(25.1, -26, 1, 5), (25.2, -27, 1, 6)],
            "degrees or metres",
            {"crs": "local"},
        ),
        ("lon;lat;z;g", ROWS, "row 2.*beyond 90", {"crs": "local"}),
        ("x;y;z;g;sigma", [ROWS[0], (9, 900, 1, 6, 0)], "row 3.*positive", {"sigma": "none"}),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(write, tmp_path, header, rows, message, flags):
    with pytest.raises(InputError, match=re.sub(r"--(\w+) ?", r"\1='?", message)) as raised:
        read_survey(write(header, rows))
    assert "--" not in str(raised.value)
    with pytest.raises(InputError, match=message), job(tmp_path / "out", "fit", [], force=False):
        read_survey(write(header, rows))
    assert read_survey(write(header, rows), **flags).values[0] == 5


def test_units_are_converted(write):
    survey = read_survey(write("x_km;y_km;Height (ft);g [µm/s²];sigma", [(1, 2, 100, 50, 2)]))
    assert np.ravel([*survey.coordinates, survey.values, survey.sigma]) == pytest.approx(
        [1000, 2000, 30.48, 5, 0.2]
    )
    survey = read_survey(write("x;y;z;g (Gal);sigma (uGal)", [(1000, 2000, 100, 0.5, 20)]))
    assert (survey.values[0], survey.sigma[0]) == pytest.approx((500, 0.02))
    with pytest.warns(JaxinvWarning, match="absolute gravity in m/s²"):
        assert read_survey(write("x;y;z;g", [(1000, 2000, 100, 9.7868)])).values[0] == pytest.approx(978_680)
    with pytest.raises(InputError, match="kind='"):
        read_survey(write("x;y;z;g (nT)"), kind="gravity")


def test_dropped_rows_are_counted_by_cause(write):
    rows = [(25 + n / 10, -26, 100, n) for n in range(5)] + [
        (0, 0, 100, 1),
        (25, -26, "", 1),
        (25, -26, 100, 99999),
    ]
    with pytest.warns(JaxinvWarning):
        survey = read_survey(write("lon;lat;h;g", rows))
    assert survey.dropped == {"missing lon": 1, "missing h": 1, "missing g": 1}
    assert survey.rows.tolist() == [2, 3, 4, 5, 6]


def test_gradients(write):
    survey = read_survey(write("x;y;z;gz;Gdd;T_ne (mGal/km)"))
    assert {name: values[0] for name, values in survey.gradients.items()} == {"g_zz": 0.5, "g_en": 70}
    alone = read_survey(write("x;y;z;g_zz"))
    assert (alone.component, alone.unit, alone.kind, alone.gradients) == ("g_zz", "Eötvös", "gravity", {})
    with pytest.warns(JaxinvWarning, match="east or north"):
        assert list(read_survey(write("x;y;z;gz;gzz;gxz")).gradients) == ["g_zz"]


def test_degrees_minutes_and_seconds(write):
    survey = read_survey(
        write("lat;lon;h;g", [("26°15'36\"S", "25 30 E", 1, 1), ("26.5S", "25:45:00", 1, 2)])
    )
    assert (*survey.latitude, *survey.longitude) == pytest.approx((-26.26, -26.5, 25.5, 25.75))


def test_hemispheres_and_minutes_in_other_places(write):
    survey = read_survey(
        write("lat_deg;lat_min;ns;lon_deg;lon_min;ew;h;g", [(26, 30, "S", 70, 15, "W", 1, 1)])
    )
    assert (survey.latitude[0], survey.longitude[0]) == (-26.5, -70.25)
    with pytest.warns(JaxinvWarning, match="degrees west"):
        assert read_survey(write("lat (°N);lon (°W);h;g", [(26, 70, 1, 1)])).longitude[0] == -70


def test_a_crs_named_above_the_table(write):
    assert read_survey(write("# CRS: EPSG:32735, heights EPSG:5773\nx;y;z;g")).crs.to_epsg() == 32735


@given(
    st.sampled_from([0.0, 25.0, 179.9, -180.0, 359.0]),
    st.sampled_from([0.0, -26.0, 60.0, 85.0, 90.0, -89.5]),
    st.sampled_from([1e3, 1e5, 1e6]),
    st.booleans(),
)
def test_the_automatic_projection_keeps_distances(write, lon, lat, radius, to_360):
    azimuth = np.arange(0, 360, 30.0)
    lons, lats, _ = GEOD.fwd(np.full(12, lon), np.full(12, lat), azimuth, np.full(12, radius))
    near = GEOD.fwd(lons, lats, azimuth * 2, np.full(12, 100.0))
    lons, lats = np.append(lons, near[0]), np.append(lats, near[1])
    rows = [(x % 360 if to_360 else x, y, 1, 1) for x, y in zip(lons, lats)]
    survey = read_survey(write("longitude;latitude;height;gravity", rows))
    points = survey.coordinates[0] + 1j * survey.coordinates[1]
    np.testing.assert_allclose(abs(points[12:] - points[:12]), 100, rtol=0.004)
    np.testing.assert_allclose(abs(points[:6] - points[6:12]), 2 * radius, rtol=0.004)
    assert (
        np.angle((points[1] - points.mean()) / (points[0] - points.mean()))
    ) < 0  # clockwise: not mirrored
    again = read_points(write("longitude;latitude;height", rows), target=survey.crs.to_wkt())
    np.testing.assert_allclose(again.coordinates, survey.coordinates, atol=1e-6)


def test_a_file_with_both_kinds_of_coordinates(write):
    lon, lat = np.array([25.0, 25.1, 25.3]), np.array([-26.0, -26.2, -26.1])
    east, north = pyproj.Proj("EPSG:32735")(lon, lat)
    survey = read_survey(write("x;y;lon;lat;z;g", list(zip(east, north, lon, lat, lon, lat))))
    assert survey.crs.to_epsg() == 32735 and (survey.coordinates[0] == east).all()
    assert survey.convergence == pytest.approx((25.15 - 27) * np.sin(np.radians(-26.1)), abs=0.01)
    with pytest.warns(JaxinvWarning, match="no map"):  # x to the north, as on Gauss-Krüger maps
        survey = read_survey(write("x;y;lon;lat;z;g", list(zip(north, east, lon, lat, lon, lat))))
    np.testing.assert_allclose(survey.coordinates[0], east)


def test_a_crs_in_feet_or_pointing_west(write):
    survey = read_survey(write("x;y;z_m;g", [(6_000_000, 2_100_000, 1, 1)]), crs="EPSG:2227")
    assert survey.coordinates[0][0] == pytest.approx(6_000_000 * 1200 / 3937)
    expected = pyproj.Proj("EPSG:2227")(6_000_000, 2_100_000, inverse=True)
    assert (survey.longitude[0], survey.latitude[0]) == pytest.approx(expected)
    assert projection.metres_per_unit(survey.crs) == 1
    lo = read_survey(
        write("y;x;z;g", [(1000, 2_900_000, 1, 1), (2000, 2_900_000, 1, 1)]),
        crs="EPSG:2053",
        east="y",
        north="x",
    )
    assert np.diff(lo.coordinates[0]) == pytest.approx(-1000, rel=0.002)


def test_points_keep_the_users_columns(write):
    path = write("name;x;y;z;std", [("007", 500_000, 7_000_000, 5, "1,50"), ("b", "*", 1, 2, 3)])
    with pytest.warns(JaxinvWarning, match="dropped 1"):
        points = read_points(path, target="EPSG:32734", crs="EPSG:32735")
    expected = pyproj.Transformer.from_crs(32735, 32734).transform(500_000, 7_000_000)
    assert np.ravel(points.coordinates) == pytest.approx([*expected, 5])
    joined = points.joined(std=np.array([2.0]))
    assert joined.iloc[0].to_dict() == {
        "name": "007",
        "x": "500000",
        "y": "7000000",
        "z": "5",
        "std_input": "1,50",
        "std": 2,
    }
    assert np.isnan(joined["std"][1])
    with pytest.raises(InputError, match="no CRS"):
        read_points(write("lon;lat;z", [(1, 2, 3)]), target=None)
    assert read_points(write("x;y;z", [(1, 2, 3)]), target=None).coordinates[1] == 2


def test_ubc(tmp_path):
    path = tmp_path / "obs.txt"
    path.write_text(
        "! survey\n65 25 50000 ! field\n65 25 1\n2 ! count\n\n1 2 3 4.0D1 0.5\n5 6 7 80 0.5 ! last\n"
    )
    survey = read_survey(path)
    assert (survey.kind, survey.field, survey.rows.tolist()) == ("magnetic", Field(65, 25, 50000), [6, 7])
    assert survey.values.tolist() == [40, 80]
    path.write_text("3\n1 2 3 4\n5 6 7 8\n")
    with pytest.warns(JaxinvWarning, match="declares 3 stations, but 2"):
        assert read_survey(path).kind == "gravity"


@pytest.mark.parametrize(
    ("name", "flags", "count", "first", "kind"),
    [
        ("gravity/bushveld-gravity-2021.csv", {}, 3877, (1230.16, 978681.38), "gravity"),
        ("gravity/southern-africa-gravity.csv.xz", {}, 14359, (32.2, 979656.12), "gravity"),
        ("gravity/LdM_grav_obs.grv", {}, 191, (2185.513, -11.5534), "gravity"),
        ("gravity/L1033700_94.xyz", {}, 16077, (290.462, 172.3465), "gravity"),
        (
            "gravity/Example_Gravity_NeverNeverLand_1904.dat",
            {"value": "BA_TC"},
            265,
            (50.996, -16.901),
            "gravity",
        ),
        ("magnetic/raglan_obs.mag", {}, 1638, (40, 42.9), "magnetic"),
        ("magnetic/osborne-magnetic.csv.xz", {}, 990_987, (367, -124), "magnetic"),
    ],
)
def test_real_surveys(data, name, flags, count, first, kind):
    survey = read_survey(data / name, **flags)
    assert (survey.values.size, survey.kind, survey.dropped) == (count, kind, {})
    assert (survey.coordinates[2][0], survey.values[0]) == pytest.approx(first)


@pytest.mark.parametrize("role", ["east", "north", "up", "value", "sigma", "line"])
def test_a_missing_column_is_named_as_the_caller_typed_it(write, tmp_path, role):
    path = write("easting;northing;height;gravity")
    with pytest.raises(InputError, match=f"no column for {role}='absent'\\."):
        read_survey(path, **{role: "absent"})
    with pytest.raises(InputError, match=f"no column for --{role} absent\\."), job(tmp_path / "out", "fit"):
        read_survey(path, **{role: "absent"})


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["10", "007", "-3"], [10, -3]),
        (["10.0", "7", "3,0"], [10, 3]),
        (["10", "L7", "3"], [10, 3]),
        (["10.1", "7", "10.10"], ["10.1", "10.10"]),
        (["10", "7", "T3"], ["10", "T3"]),
    ],
)
def test_line_labels_are_integers_where_all_that_are_kept_are(write, labels, expected):
    rows = [(500_000 + at, 7_000_000, 100, value, labels[at]) for at, value in enumerate([5, "", 6])]
    with pytest.warns(JaxinvWarning, match="dropped 1 row"):
        survey = read_survey(write("easting;northing;height;gravity;line", rows))
    assert survey.lines.tolist() == expected
    assert survey.lines.dtype.kind == np.array(expected).dtype.kind
