"""A total field is built from a known anomaly, and `reduce` must give that anomaly back."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from jaxinv import InputError, JaxinvWarning, bodies, fields, io
from tests.fields.readings import (
    ANOMALY,
    EAST,
    GROUND,
    NORTH,
    PLACE,
    level,
    read,
)

LONGITUDE, LATITUDE = 135 + EAST / 5e3, -25 + NORTH / 5e3  # 80 km across, so that the main field varies
FLOWN = {"lon": LONGITUDE, "lat": LATITUDE, "height": 300.0}
MAIN = fields.igrf(LONGITUDE, LATITUDE, 300.0, "2010-06-01")
CRUST = 100 * ANOMALY


@pytest.mark.parametrize(("columns", "options"), [({"date": "2010-06-01"}, {}), ({}, {"date": "2010-06-01"})])
def test_the_igrf_is_removed_and_gives_the_direction(tmp_path, columns, options):
    survey = fields.reduce(read(tmp_path, FLOWN | columns | {"tmi": MAIN.intensity + CRUST}, **options))
    np.testing.assert_allclose(survey.values, CRUST, atol=0.05)
    assert np.ptp(MAIN.intensity) > 200 and survey.reduction == "igrf" and "main field" in survey.notes[-2]
    true = np.mean(MAIN.inclination), np.mean(MAIN.declination) - survey.convergence
    assert fields.fit(survey).describe()["direction"] == pytest.approx(true, abs=0.05)
    with pytest.warns(JaxinvWarning, match="was not subtracted"):
        np.testing.assert_array_equal(fields.reduce(survey, "igrf").values, survey.values)


def test_without_a_date_a_level_is_removed_and_none_keeps_it(tmp_path):
    survey = read(tmp_path, FLOWN | {"tmi": 50_000 + CRUST})
    with pytest.warns(JaxinvWarning, match="main field.*needs the survey's date"):
        np.testing.assert_allclose(fields.reduce(survey).values, level(CRUST), atol=1e-6)
    kept = fields.reduce(survey, "none")
    assert kept.field_name == "total field" and np.array_equal(fields.reduce(kept).values, survey.values)
    with pytest.raises(InputError, match="needs the survey's date"):
        fields.reduce(survey, "igrf")
    assert np.array_equal(
        fields.reduce(read(tmp_path, FLOWN | {"tmi": CRUST})).values.round(6), CRUST.round(6)
    )


def test_bodies_take_the_main_field_and_the_inducing_field_from_the_igrf(cli, tmp_path):
    longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(
        *np.full((2, 300), [[137.9], [-25]]), np.degrees(np.arctan2(EAST, NORTH)), np.hypot(EAST, NORTH)
    )
    main = fields.igrf(137.9, -25, 100, 1995.5)
    moment = bodies.magnetize(1e7, inducing=main)
    anomaly = bodies.magnetic(
        (EAST, NORTH, 100), "dipole", [[0, 0, -500]], moment, field="total", direction=main[1:]
    )
    total = fields.igrf(longitude, latitude, 100, 1995.5).intensity + anomaly
    read(tmp_path, {"lon": longitude, "lat": latitude, "height": 100, "mag": total})
    words = [
        "bodies",
        "fit",
        tmp_path / "survey.csv",
        "--shape",
        "dipole",
        "-o",
        tmp_path / "out",
        "--no-report",
    ]
    assert "--date" in cli(*words).err and cli(*words, "--date", 1995.5).code == 0
    body = json.loads((tmp_path / "out" / "summary.json").read_text())["bodies"][0]
    assert (body["upward"], body["susceptibility"]) == pytest.approx((-500, 1e7), rel=3e-3)


def test_transform_removes_the_igrf_of_a_grid(tmp_path):
    axis = 500.0 * np.arange(64)
    east, north = np.meshgrid(4e5 + axis, 7e6 + axis)
    main = fields.igrf(
        *pyproj.Transformer.from_crs(32753, 4326, always_xy=True).transform(east, north), 0, 2015.0
    )
    grid = xr.DataArray(
        main.intensity + 7, {"northing": north[:, 0], "easting": east[0]}, attrs={"units": "nT"}
    )
    io.write_grid(tmp_path / "g.nc", grid, crs="EPSG:32753")
    with pytest.warns(JaxinvWarning, match="IGRF"):
        result = fields.transform_grid(io.read_grid(tmp_path / "g.nc"), ["field", "b_u"], date=2015.0)
    np.testing.assert_allclose(result.grid.field, 7, atol=0.05)
    np.testing.assert_allclose(result.grid.b_u, -7 * np.sin(np.radians(main.inclination.mean())), atol=0.1)


def test_a_base_station_takes_out_the_daily_variation(tmp_path):
    def variation(seconds):
        return 30 * np.sin(seconds / 3000)

    def clock(seconds):
        return (pd.Timestamp("2010-06-01 22:00") + pd.to_timedelta(seconds, "s")).strftime(
            "%Y-%m-%dT%H:%M:%S"
        )

    walked, logged = 600 + 50 * np.arange(300), np.arange(0, 18_850, 30)
    record = 53_000 + variation(logged)
    record[100], record[200:208] = 53_300, 0  # a passing car, and a lost lock
    pd.DataFrame({"time": clock(logged), "base_nT": record}).to_csv(tmp_path / "base.csv", index=False)
    columns = FLOWN | {"time": clock(walked), "mag": MAIN.intensity + CRUST + variation(walked)}
    with pytest.warns(JaxinvWarning):
        survey = fields.reduce(read(tmp_path, columns), base=tmp_path / "base.csv")
    assert "dropped 8 row" in survey.warnings[0] and "1 spike" in survey.warnings[1]
    np.testing.assert_allclose(survey.values, CRUST + np.median(record[record > 0]) - 53_000, atol=0.2)
    with pytest.raises(InputError, match="already"):
        fields.reduce(survey, base=tmp_path / "base.csv")
    with pytest.raises(InputError, match="no record at the time.*time zone"):
        fields.reduce(read(tmp_path, columns | {"time": clock(walked + 7200)}), base=tmp_path / "base.csv")
    with pytest.raises(InputError, match="time of every reading"):
        fields.reduce(read(tmp_path, FLOWN | {"mag": MAIN.intensity}), base=tmp_path / "base.csv")


def test_days_without_dates_a_base_in_the_surveys_file_and_one_that_was_moved(tmp_path):
    minutes = 540 + np.tile(np.arange(100), 3)
    variation = np.repeat([-20, 0, 15], 100) + minutes / 50
    columns = FLOWN | {
        "time": [f"{at // 60}:{at % 60:02}" for at in minutes],
        "mag": 53_000 + CRUST + variation,
    }
    survey = read(tmp_path, columns | {"base_mag": 52_000 + variation})
    with pytest.warns(JaxinvWarning):
        assert "'base_mag' looks like" in fields.reduce(survey).warnings[0]
    np.testing.assert_allclose(
        fields.reduce(survey, "level", base=tmp_path / "survey.csv").values, level(CRUST), atol=1e-6
    )
    (tmp_path / "survey.csv").rename(tmp_path / "base.csv")
    with pytest.raises(InputError, match="cannot be matched"):
        fields.reduce(read(tmp_path, pd.DataFrame(columns)[:100]), base=tmp_path / "base.csv")
    survey = read(tmp_path, columns | {"base_mag": 52_000 + variation + 80 * (np.arange(300) > 150)})
    with pytest.warns(JaxinvWarning, match="steps by 80 nT"):
        fields.reduce(survey, "level", base=tmp_path / "survey.csv")


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("tmi", {"method": "bouguer"}, "applies to gravity"),
        ("tmi", {"stage": "meter"}, "stage applies to gravity"),
        ("bouguer", {"method": "igrf"}, "applies to magnetic"),
        ("bouguer", {"latitude": 40}, "latitude applies"),
        ("free_air", {"on_ground": True}, "needs one"),
        ("free_air", {"method": "none", "drift": "A"}, "cannot go with"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(tmp_path, column, options, message):
    with pytest.raises(InputError, match=message):
        fields.reduce(read(tmp_path, PLACE | {"z": GROUND, column: ANOMALY}), **options)
