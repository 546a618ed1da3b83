"""One physical scene, written in many CRSs, gives one physical answer from every command.

The truth never passes through a map: it is computed in metres east, north and up of the scene's centre.
"""

import json
import shlex
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from jaxinv import InputError, JaxinvWarning, fields, io, volume

DEPTH, MASS, MOMENT = 400.0, 2e11, 1e8  # of a buried point: m, kg and A m²
FIELD = (50_000, 55, 12)
FOOT = 1200 / 3937


class Writing(NamedTuple):
    """A way to write coordinates: the place, the CRS, the columns' names, and the metres in their units."""

    centre: tuple[float, float]
    crs: str
    names: tuple[str, str, str] = ("x", "y", "z")
    across: float = 1.0  # beyond the CRS's own unit
    up: float = 1.0
    flags: tuple[str, ...] = ()


WRITINGS = {
    "utm": Writing((29.5, -26), "EPSG:32735"),
    "kilometres": Writing((29.5, -26), "EPSG:32735", ("x_km", "y_km", "z"), across=1e3),
    "degrees": Writing((11.8, 61), "EPSG:4326", ("lon", "lat", "z")),
    "feet": Writing((-121.9, 37.3), "EPSG:2227", up=FOOT),
    "feet and metres": Writing((-121.9, 37.3), "EPSG:2227", ("x", "y", "z (m)")),
    "compound": Writing((-103, 40), "EPSG:26913+6360", up=FOOT),
    "x is northing": Writing((23, 52), "EPSG:2180", ("Y", "X", "z"), flags=("--east", "Y", "--north", "X")),
    "westing and southing": Writing((29.9, -26), "EPSG:2053", ("westing", "southing", "z")),
    "krovak": Writing((15, 50), "EPSG:5513", ("westing", "southing", "z")),
    "web mercator": Writing((10, 60), "EPSG:3857"),
    "polar": Writing((120, -86), "EPSG:3031"),
    "lambert": Writing((-125, 55), "EPSG:3978"),
    "equal area": Writing((-96, 38), "EPSG:5070"),
}
QUICK = ("feet", "web mercator", "westing and southing", "polar")
EACH = [
    pytest.param(way, id=name, marks=() if name in QUICK else pytest.mark.slow)
    for name, way in WRITINGS.items()
]


def local(way):
    """A map in true metres about the centre, on the writing's own datum."""
    datum = pyproj.CRS(way.crs).geodetic_crs.to_2d()
    conversion = pyproj.crs.coordinate_operation.AzimuthalEquidistantConversion(*way.centre[::-1])
    return pyproj.crs.ProjectedCRS(conversion, geodetic_crs=datum)


def convert(source, target, x, y):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def written(way, east, north, up):
    x, y = convert(local(way), pyproj.CRS(way.crs).to_2d(), east, north)
    x, y = (y, x) if way.crs == "EPSG:5513" else (x, y)  # its southing comes first
    return dict(zip(way.names, (x / way.across, y / way.across, up / way.up)))


def unit(inclination, declination):
    dip, turn = np.radians([inclination, declination])
    return np.array([np.cos(dip) * np.sin(turn), np.cos(dip) * np.cos(turn), -np.sin(dip)])


def gravity(east, north, up):
    return 6.6743e-6 * MASS * (up + DEPTH) / (east**2 + north**2 + (up + DEPTH) ** 2) ** 1.5


def total_field(east, north, up, direction=FIELD[1:]):
    offset = np.array(np.broadcast_arrays(east, north, up + DEPTH))
    distance = np.linalg.norm(offset, axis=0)
    return 100 * MOMENT * (3 * (np.tensordot(unit(*direction), offset, 1) / distance) ** 2 - 1) / distance**3


def scattered(count, reach, seed):
    rng = np.random.default_rng(seed)
    east, north = rng.uniform(-reach, reach, (2, count))
    return east, north, 100 + 20 * np.sin(east / 700)


STATIONS, POINTS = scattered(400, 1800, 0), scattered(30, 500, 1)


def table(path, way, points, **values):
    pd.DataFrame(written(way, *points) | values).to_csv(path, index=False)
    return path


def succeed(cli, *words):
    result = cli(*words)
    assert result.code == 0, result.err
    return result


def close(found, true, share):
    assert np.abs(np.asarray(found) - true).max() < share * np.abs(true).max()


@pytest.mark.parametrize("way", EACH)
def test_fit_and_predict(cli, tmp_path, way):
    survey = table(tmp_path / "s.csv", way, STATIONS, tmi=total_field(*STATIONS))
    out, flags = tmp_path / "out", ("--crs", way.crs, *way.flags, "--direction", *FIELD[1:], "--no-report")
    succeed(cli, "fit", survey, "-o", out, *flags, "-q", "rtp,d_up", "--height", 150, "--no-errors")
    with xr.open_dataset(out / "grid.nc") as grid:
        nodes = convert(grid.crs.crs_wkt, local(way), *np.meshgrid(grid.easting, grid.northing))
        inner = np.hypot(*nodes) < 900
        at = nodes[0][inner], nodes[1][inner]
        close(grid.d_up.values[inner], total_field(*at, 150.5) - total_field(*at, 149.5), 0.02)
        close(grid.rtp.values[inner], total_field(*at, 150, (90, 0)), 0.03)
    # The second file states no CRS.
    points = table(tmp_path / "p.csv", way, (*POINTS[:2], POINTS[2] + 200))
    succeed(cli, "predict", out / "model.nc", "--at", points, *way.flags, "-o", tmp_path / "at.csv")
    close(pd.read_csv(tmp_path / "at.csv").predicted, total_field(*POINTS[:2], POINTS[2] + 200), 0.012)


@pytest.mark.parametrize("way", EACH)
def test_bodies_fit_and_forward(cli, tmp_path, way):
    survey = table(tmp_path / "s.csv", way, STATIONS, tmi=total_field(*STATIONS))
    flags = ("--crs", way.crs, *way.flags, "--inducing", *FIELD, "--no-report")
    succeed(cli, "bodies", "fit", survey, "-o", tmp_path / "fit", "--shape", "dipole", *flags)
    body = json.loads((tmp_path / "fit" / "summary.json").read_text())["bodies"][0]
    assert body["upward"] == pytest.approx(-DEPTH, abs=3)
    assert body["susceptibility"] * FIELD[0] * 1e-9 / (4e-7 * np.pi) == pytest.approx(MOMENT, rel=0.015)
    points = table(tmp_path / "p.csv", way, POINTS)
    if way.crs == "EPSG:4326":  # which does not tell the map of the bodies
        flags = ("--crs", "EPSG:32632", *flags[2:])
    succeed(
        cli,
        "bodies",
        "forward",
        tmp_path / "fit" / "bodies.csv",
        "--at",
        points,
        "-o",
        tmp_path / "f",
        *flags,
    )
    close(pd.read_csv(tmp_path / "f" / "predicted.csv").total, total_field(*POINTS), 0.01)


@pytest.mark.parametrize("way", EACH)
def test_volume_with_a_file_of_topography(cli, tmp_path, way):
    survey = table(tmp_path / "s.csv", way, STATIONS, bouguer=gravity(*STATIONS))
    east, north, up = scattered(300, 2500, 2)
    ground = table(tmp_path / "t.csv", way, (east, north, 0 * up + 50))
    flags = ("--crs", way.crs, *way.flags, "--error", 0.02, "--cell", 300, "--no-report")
    succeed(cli, "volume", survey, "--topography", ground, "-o", tmp_path / "out", *flags)
    result = volume.load(tmp_path / "out")
    cells = [np.broadcast_to(axis, result.model.shape)[result.active] for axis in result.mesh.centres]
    assert -150 < cells[2].max() < 50
    # From afar the cells are points, so their field and their mass can be summed without any map.
    masses = (result.model * result.mesh.volumes)[result.active]
    masses *= result.total / masses.sum()
    x, y = convert(result.data.crs, local(way), *cells[:2])
    above = np.sum(6.6743e-6 * masses * (600 - cells[2]) / (x**2 + y**2 + (600 - cells[2]) ** 2) ** 1.5)
    assert above == pytest.approx(gravity(0, 0, 600), rel=0.06)


@pytest.mark.parametrize(
    "name", ["utm", "degrees", "feet", "westing and southing", "web mercator", "polar", "equal area"]
)
def test_transform(cli, tmp_path, name):
    way = WRITINGS[name]
    centre = np.array(convert(local(way), way.crs, 0, 0))
    step = np.abs(np.array(convert(local(way), way.crs, [0, 80], [80, 0])).T - centre).max(axis=0)
    step = step if name == "degrees" else np.full(2, step.max())
    x, y = (middle + size * np.arange(-63.5, 64) for middle, size in zip(centre, step))
    east, north = convert(way.crs, local(way), *np.meshgrid(x, y[::-1]))
    corner = rasterio.Affine(step[0], 0, x[0] - step[0] / 2, 0, -step[1], y[-1] + step[1] / 2)
    with rasterio.open(tmp_path / "g.tif", "w", "GTiff", 128, 128, 1, way.crs, corner, "float64") as file:
        file.write(total_field(east, north, 0), 1)
    flags = ("-q", "rtp", "--upward", 100, "--direction", *FIELD[1:], "--format", "tif", "--no-report")
    succeed(cli, "transform", tmp_path / "g.tif", "-o", tmp_path / "out", *flags)
    with rasterio.open(tmp_path / "out" / "rtp.tif") as file:
        nodes = convert(
            file.crs.to_wkt(), local(way), *file.transform * np.meshgrid(*[np.arange(128) + 0.5] * 2)
        )
        close(file.read(1), total_field(*nodes, 100, (90, 0)), 0.01)


@given(st.floats(-179, 179), st.floats(-75, 75))
def test_web_mercator_has_the_scale_and_north_of_its_formulas(tmp_path_factory, longitude, latitude):
    way = Writing((longitude, latitude), "EPSG:3857", ("x (m)", "y (m)", "z"))
    path = table(tmp_path_factory.mktemp("scale") / "s.csv", way, POINTS, g=gravity(*POINTS))
    frame, sine = io.read_survey(path, crs=way.crs).frame, np.sin(np.radians(latitude))
    squeeze = 1 - 0.00669438 * sine**2
    true = np.array([squeeze**0.5, squeeze**1.5 / (1 - 0.00669438)]) / np.sqrt(1 - sine**2)
    assert frame.scale == pytest.approx(true, rel=1e-3) and frame.convergence == pytest.approx(0, abs=1e-3)


def test_a_ubc_declination_is_from_the_files_own_north(tmp_path):
    way = WRITINGS["lambert"]
    rows = pd.DataFrame(written(way, *STATIONS) | {"t": total_field(*STATIONS)}).to_csv(
        sep=" ", header=False, index=False
    )
    (tmp_path / "a.mag").write_text(f"55 39 50000\n55 39 1\n400\n{rows}")
    survey = io.read_survey(tmp_path / "a.mag", crs=way.crs)
    assert survey.convergence == pytest.approx(-27.02, abs=0.02)
    assert fields.fit(survey).describe()["direction"] == (55, 39)


def test_gradients_beside_degrees_are_turned_to_the_map(tmp_path):
    way = Writing((-125, 55), "EPSG:4326", ("lon", "lat", "z"))
    tensor = np.array([[3.0, 2, -1], [2, 4, 5], [-1, 5, -7]])  # east, north, down
    pairs = {f"g_{a}{b}": ("enz".index(a), "enz".index(b)) for a, b in ("zz", "ee", "nn", "en", "ez", "nz")}
    path = table(
        tmp_path / "s.csv", way, POINTS, **{name: tensor[at] for name, at in pairs.items()}, g_uv=0.5
    )
    survey = io.read_survey(path, crs="EPSG:3978", datum="EPSG:4326")
    turn = np.radians(survey.convergence)
    axes = np.array([[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
    true = axes @ tensor @ axes.T
    assert {name: values[0] for name, values in survey.gradients.items()} == pytest.approx(
        {name: true[at] for name, at in list(pairs.items())[1:]} | {"g_uv": (true[1, 1] - true[0, 0]) / 2}
    )


def test_x_as_northing_is_asked_with_a_command_that_works(cli, tmp_path):
    way = WRITINGS["x is northing"]
    survey = table(tmp_path / "my survey.csv", way, STATIONS, bouguer=gravity(*STATIONS), free_air=0.0)
    result = cli("fit", survey, "--crs", way.crs, "-o", tmp_path / "out", "--no-grid", "--no-report")
    assert result.code == 2 and "two ways" in result.err and "'bouguer', 'free_air'" in result.err
    succeed(cli, *shlex.split(result.err.splitlines()[-1])[1:])
    rows = pd.read_csv(tmp_path / "out" / "residuals.csv")
    assert (rows.longitude.mean(), rows.latitude.mean()) == pytest.approx(way.centre, abs=0.01)


def test_x_as_easting_needs_no_flag_where_only_that_lies_in_the_area(tmp_path):
    way = Writing((9, 50), "EPSG:31467")
    survey = io.read_survey(table(tmp_path / "s.csv", way, POINTS, g=1.0), crs=way.crs)
    assert survey.latitude.mean() == pytest.approx(50, abs=0.01)


def test_degrees_keep_the_datum_that_is_stated(tmp_path):
    body = "lon,lat,z,g\n-1,52,10,1\n-1.01,52.01,12,2\n"
    true = convert(4326, 27700, -1, 52)
    for content, datum in (
        (f"# EPSG:4326\n{body}", None),
        (body.replace("lon", "gps_lon"), None),
        (body, "EPSG:4326"),
    ):
        (tmp_path / "s.csv").write_text(content)
        survey = io.read_survey(tmp_path / "s.csv", crs="EPSG:27700", datum=datum)
        assert (survey.coordinates[0][0], survey.coordinates[1][0]) == pytest.approx(true, abs=0.01)
    with pytest.warns(JaxinvWarning, match="OSGB36.*116 m"):
        io.read_survey(tmp_path / "s.csv", crs="EPSG:27700")


@pytest.mark.parametrize("metres", [1.0, FOOT])
def test_absolute_gravity_tells_the_unit_of_heights_beside_a_map_in_feet(tmp_path, metres):
    way = Writing((-105, 39), "EPSG:2232", up=metres)
    path = table(tmp_path / "s.csv", way, (*POINTS[:2], np.full(30, 1700.0)), gravity=980_081 - 0.3086 * 1700)
    with pytest.warns(JaxinvWarning, match="size of gravity"):
        assert io.read_survey(path, crs=way.crs).coordinates[2] == pytest.approx(1700)


def test_what_no_survey_can_be_is_refused_or_warned_of(tmp_path):
    way, path = WRITINGS["utm"], tmp_path / "s.csv"
    with pytest.raises(InputError, match="6,371 km.*radius"):
        io.read_survey(table(path, way, (*POINTS[:2], POINTS[2] + 6.371e6), g=1.0))
    with pytest.warns(JaxinvWarning, match="outside its area of use"):
        io.read_survey(table(path, way, POINTS, g=1.0), crs="EPSG:27700")
    with pytest.warns(JaxinvWarning, match="x is the northing"):
        io.read_survey(table(path, way._replace(names=("y", "x", "z")), POINTS, g=1.0))
    both = written(way._replace(crs="EPSG:4326", names=("lon", "lat", "z")), *POINTS)
    with pytest.raises(InputError, match="km from its longitudes"):
        io.read_survey(table(path, way, POINTS, g=1.0, lon=both["lon"], lat=both["lat"]), crs="EPSG:32736")
    frame = io.read_survey(table(path, way, POINTS, g=1.0), crs=way.crs).frame
    with pytest.raises(InputError, match="do not overlap"):
        io.read_points(table(path, way._replace(crs="EPSG:32736"), POINTS), target=frame)


def test_points_may_be_in_the_maps_metres_though_the_survey_was_in_feet(tmp_path):
    way = WRITINGS["feet"]
    with pytest.warns(JaxinvWarning, match="feet"):
        survey = io.read_survey(table(tmp_path / "s.csv", way, POINTS, g=1.0), crs=way.crs)
    pd.DataFrame(dict(zip("xyz", survey.coordinates))).to_csv(tmp_path / "p.csv", index=False)
    np.testing.assert_allclose(
        io.read_points(tmp_path / "p.csv", target=survey.frame).coordinates, survey.coordinates
    )


def test_one_coordinate_is_a_profile_and_the_report_shows_what_was_read(cli, tmp_path):
    distance = np.arange(-20.0, 21)
    columns = {"Distance (ft)": distance / 0.3048, "Elevation": 0, "Bouguer (µGal)": -270 / (distance**2 + 9)}
    pd.DataFrame(columns).to_csv(tmp_path / "p.csv", index=False)
    result = succeed(
        cli, "bodies", "fit", tmp_path / "p.csv", "--shape", "infinite_rod", "-o", tmp_path / "out"
    )
    body = pd.read_csv(tmp_path / "out" / "bodies.csv").iloc[0]
    assert (body.easting, body.upward) == pytest.approx((0, -3), abs=1e-3)
    for shown in (result.err, (tmp_path / "out" / "report.html").read_text().replace("&#x27;", "'")):
        assert (
            "easting 'Distance (ft)' in ft, height 'Elevation' in m, value 'Bouguer (µGal)' in µGal" in shown
        )


@pytest.mark.parametrize("unit", ["ft", "km"])
def test_second_files_follow_the_units_and_the_axes_of_a_local_grid(tmp_path, unit):
    size, (east, north, up) = {"ft": 0.3048, "km": 1e3}[unit], POINTS
    east, north = east + 20_000, north + 30_000
    pd.DataFrame({"x": north, "y": east, "z": up, "g": 1}).div(size).to_csv(tmp_path / "s.csv", index=False)
    with io.reading(units=dict.fromkeys("xyz", unit)):
        frame = io.read_survey(tmp_path / "s.csv", east="y", north="x").frame
    with pytest.warns(JaxinvWarning, match=f"in {unit}, like the survey's heights"):
        np.testing.assert_allclose(
            io.read_points(tmp_path / "s.csv", target=frame).coordinates, [east, north, up]
        )
    axis = np.arange(-600.0, 601, 100)
    grid = xr.DataArray(
        np.full((13, 13), 90 / size), {"northing": (axis + 30e3) / size, "easting": (axis + 20e3) / size}
    )
    io.write_grid(tmp_path / "d.asc", grid)
    with pytest.warns(JaxinvWarning, match=f"heights are taken to be in {unit}"):
        found = np.array(io.read_topography(tmp_path / "d.asc", target=frame))
    np.testing.assert_allclose(
        [found.mean(axis=1), np.ptp(found, axis=1)], [[20e3, 30e3, 90], [1200, 1200, 0]], atol=1e-6
    )


def test_second_files_in_degrees_keep_their_metres(tmp_path):
    way = WRITINGS["compound"]
    survey = io.read_survey(table(tmp_path / "s.csv", way, POINTS, g=1.0), crs=way.crs)
    degrees = Writing(way.centre, "EPSG:4269", ("lon", "lat", "elevation"))
    with pytest.warns(JaxinvWarning, match="in metres. If it is in ftUS"):
        points = io.read_points(table(tmp_path / "p.csv", degrees, POINTS), target=survey.frame)
    np.testing.assert_allclose(points.coordinates, survey.coordinates, atol=1e-3)
    axis = np.linspace(-0.01, 0.01, 5)
    io.write_grid(
        tmp_path / "d.asc",
        xr.DataArray(np.full((5, 5), 90.0), {"northing": 40 + axis, "easting": axis - 103}),
    )
    with pytest.warns(JaxinvWarning, match="taken to be in m"):
        east, north, up = io.read_topography(tmp_path / "d.asc", target=survey.frame)
    assert (east[12], north[12], up[12]) == pytest.approx((*convert(4269, 26913, -103, 40), 90))


def test_westings_however_they_are_written(tmp_path):
    way = WRITINGS["westing and southing"]
    west, south, up = written(way, *POINTS).values()
    true = io.read_survey(table(tmp_path / "s.csv", way, POINTS, g=1.0), crs=way.crs).coordinates
    with pytest.warns(JaxinvWarning, match="negated"):
        np.testing.assert_allclose(io.read_survey(tmp_path / "s.csv").coordinates[:2], [-west, -south])
    pd.DataFrame({"X": -west, "Y": -south, "Z": up, "g": 1}).to_csv(tmp_path / "gis.csv", index=False)
    with pytest.warns(JaxinvWarning, match="only when negated"):
        np.testing.assert_allclose(io.read_survey(tmp_path / "gis.csv", crs=way.crs).coordinates, true)


def test_a_ubc_file_in_feet_is_refused_with_flags_that_work(cli, tmp_path):
    way = WRITINGS["feet"]
    rows = pd.DataFrame(written(way, *STATIONS) | {"g": gravity(*STATIONS)}).to_csv(
        sep=" ", header=False, index=False
    )
    (tmp_path / "a.grv").write_text(f"400\n{rows}")
    words = [
        "bodies",
        "fit",
        tmp_path / "a.grv",
        "--crs",
        way.crs,
        "--shape",
        "point",
        "-o",
        tmp_path / "out",
    ]
    assert "--unit 1=ft --unit 2=ft" in cli(*words).err
    succeed(cli, *words, "--no-report", *(word for at in "123" for word in ("--unit", f"{at}=ft")))
    assert pd.read_csv(tmp_path / "out" / "bodies.csv").upward[0] == pytest.approx(-DEPTH, abs=1)


def test_a_netcdf_grid_has_only_attributes_that_gmt_reads(tmp_path):
    """GMT fails on netCDF-4's own string type, which a degree sign in the CRS's area of use would get."""
    axis = np.arange(4.0)
    grid = xr.DataArray(np.outer(axis, axis), {"northing": 7e6 + axis, "easting": 5e5 + axis})
    io.write_grid(tmp_path / "g.nc", grid, crs="EPSG:32735")
    with xr.open_dataset(tmp_path / "g.nc") as stored:
        assert pyproj.CRS(stored.crs.crs_wkt).to_epsg() == 32735 and stored.field.actual_range.tolist() == [
            0,
            9,
        ]
    if shutil.which("gmt"):
        shown = subprocess.run(["gmt", "grdinfo", "-C", "g.nc"], cwd=tmp_path, capture_output=True, text=True)
        assert shown.stdout.split()[5:7] == ["0", "9"]
