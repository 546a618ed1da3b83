"""Raw gravity is built from a known anomaly, and `reduce` must give that anomaly back."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from jaxinv import JaxinvWarning, bodies, fields, io
from tests.fields.readings import (
    ANOMALY,
    EAST,
    GROUND,
    NORTH,
    PLACE,
    SLAB,
    elevations,
    hills,
    level,
    normal_gravity,
    read,
)


@given(st.floats(-80, 80), st.floats(1500, 6000))
def test_relative_readings_get_free_air_and_latitude_corrections(tmp_path_factory, latitude, dial):
    gravity = normal_gravity(latitude + NORTH / 111_132, GROUND) + SLAB * GROUND + ANOMALY
    survey = read(tmp_path_factory.mktemp("meter"), PLACE | {"z": GROUND, "gravity": level(gravity) + dial})
    with pytest.warns(JaxinvWarning, match="falls by 0.20 mGal for each metre"):
        reduced = fields.reduce(
            survey, "bouguer", latitude=latitude + np.median(NORTH) / 111_132, drift="none"
        )
    np.testing.assert_allclose(reduced.values, level(ANOMALY), atol=0.005)


def loops():
    """Two days of three loops each. The meter creeps at a rate that changes, and jumps in the night."""
    rows = []
    for day, stations in enumerate(np.split(np.arange(1, 61), 2)):
        visits = [0, *stations[:10], 0, *stations[10:20], 0, *stations[20:], 0]
        hours = 8 + np.arange(len(visits)) / 5
        drift = np.interp(hours, hours[np.array(visits) == 0], [0, 0.05, 0.02, 0.11]) + 0.7 * day
        for at, hour, error in zip(visits, hours, drift):
            moment = pd.Timestamp("2021-03-04") + pd.Timedelta(days=day, hours=hour)
            gravity = normal_gravity(45 + NORTH[at] / 111_132, GROUND[at]) + SLAB * GROUND[at] + ANOMALY[at]
            rows.append((f"S{at}", at, moment.date(), moment.strftime("%H:%M:%S"), gravity - 977_000 + error))
    return pd.DataFrame(rows, columns=["station", "index", "date", "time", "meter_reading"])


def test_drift_comes_from_the_base_and_positions_from_a_second_file(cli, tmp_path):
    readings = loops()
    at = readings.pop("index")
    readings.to_csv(tmp_path / "meter.csv", index=False)
    names = [f"S{index}" for index in range(EAST.size)]
    pd.DataFrame({"station": names, **PLACE, "elevation": GROUND}).to_csv(tmp_path / "gps.csv", index=False)
    flags = [
        "--stations",
        tmp_path / "gps.csv",
        "--reduce",
        "bouguer",
        "--latitude",
        45,
        "--no-grid",
        "--no-report",
    ]
    result = cli("fit", tmp_path / "meter.csv", "-o", tmp_path / "out", *flags)
    assert result.code == 0 and "8 visits to the base station 'S0'" in result.err
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out" / "residuals.csv").observed, level(ANOMALY[at]), atol=0.003
    )
    assert (
        "visited only once"
        in cli("fit", tmp_path / "meter.csv", "-o", tmp_path / "b", *flags, "--drift", "S7").err
    )


def test_an_open_loop_and_a_tare_are_named(tmp_path):
    readings = loops()[:-1]
    at = readings.pop("index")
    readings.loc[5:, "meter_reading"] += 2
    survey = read(tmp_path, readings.assign(easting=EAST[at], northing=NORTH[at], elevation=GROUND[at]))
    with pytest.warns(JaxinvWarning):
        said = " ".join(fields.reduce(survey, latitude=45).warnings)
    assert "10 visit(s) lie in no closed loop" in said and "before row 13, too fast" in said


def test_a_base_that_moves_and_has_no_position_and_readings_that_repeat(tmp_path):
    visits = np.repeat([0, *range(2, 12), 1, 0, *range(12, 22), 1, *range(22, 32), 1], 3)
    minutes = 4 * np.arange(visits.size)
    gravity = normal_gravity(45 + NORTH / 111_132, GROUND) + SLAB * GROUND + ANOMALY
    columns = {
        name: np.where(visits == 0, np.nan, axis[visits]) for name, axis in (PLACE | {"z": GROUND}).items()
    }
    columns |= {"station": visits, "date": ["2021-03-04"] + [""] * (visits.size - 1)}
    columns |= {"time": [f"{8 + at // 60}:{at % 60:02}" for at in minutes]}
    columns["Dial"] = (gravity[visits] - 977_000 + 0.001 * minutes) / 1.0563
    with pytest.warns(JaxinvWarning, match="dropped 6"), io.reading(units={"Dial": "1.0563*mGal"}):
        survey = read(tmp_path, columns, kind="gravity")
    reduced = fields.reduce(survey, "bouguer", latitude=45)
    assert reduced.warnings == survey.warnings and reduced.values.size == 33
    np.testing.assert_allclose(reduced.values, level(ANOMALY[reduced.stations.astype(int)]), atol=0.003)
    with pytest.warns(JaxinvWarning):
        assert "dial units" in fields.reduce(read(tmp_path, columns), "bouguer", latitude=45).warnings[-1]


@pytest.mark.parametrize("ashore", [0, np.nan])
def test_land_and_sea_in_one_file(tmp_path, ashore):
    ground = GROUND - 600
    columns = {"z": np.where(ground > 0, ground + 3, 0), "water_depth": np.where(ground > 0, ashore, -ground)}
    attraction = np.where(ground > 0, SLAB * (ground + 3), 0.04193586 * 1.64 * ground)
    survey = read(tmp_path, PLACE | columns | {"free_air": ANOMALY + attraction})
    np.testing.assert_allclose(fields.reduce(survey, "bouguer").values, ANOMALY, atol=1e-3)


def test_a_ship_in_shallow_water_and_on_a_grid_without_a_sea_floor(tmp_path):
    columns = PLACE | {"depth": 12.0, "free_air": ANOMALY - 0.04193586 * 1.64 * 12}
    survey = read(tmp_path, columns, up="0m")
    for options in ({"method": "bouguer"}, {"terrain": elevations(lambda x, y: -12 + 0 * x)}):
        np.testing.assert_allclose(fields.reduce(survey, **options).values, ANOMALY, atol=2e-3)
    with pytest.warns(JaxinvWarning, match="no sea floor"):
        fields.reduce(
            read(tmp_path, columns | {"depth": 200}, up="0m"), terrain=elevations(lambda x, y: 0 * x)
        )


def test_a_slab_or_a_grid_that_cannot_be_right_is_warned_of(tmp_path):
    flown = PLACE | {"line": np.arange(300) // 30, "height": 1250, "free_air": ANOMALY}
    with pytest.warns(JaxinvWarning, match="looks airborne"):
        fields.reduce(read(tmp_path, flown), "bouguer")
    void = elevations(lambda x, y: np.where(np.hypot(x, y) < 400, 0, hills(x, y)))
    with pytest.warns(JaxinvWarning, match="voids"):
        fields.reduce(read(tmp_path, PLACE | {"z": GROUND, "free_air": ANOMALY}), terrain=void)


@pytest.mark.parametrize("ground", [{"dem": GROUND}, {"radar_altitude": 1500 - GROUND}])
def test_the_slab_under_an_aircraft_ends_at_the_ground(tmp_path, ground):
    survey = read(tmp_path, PLACE | {"gps_alt": 1500, **ground, "free_air": SLAB * GROUND + ANOMALY})
    np.testing.assert_allclose(fields.reduce(survey, "bouguer").values, ANOMALY, atol=1e-3)


def test_at_sea_rock_takes_the_place_of_the_water(tmp_path):
    survey = read(
        tmp_path, PLACE | {"z": 0, "water_depth": GROUND, "free_air": ANOMALY - 0.04193586 * 1.64 * GROUND}
    )
    np.testing.assert_allclose(fields.reduce(survey, "bouguer").values, ANOMALY, atol=1e-3)


def test_a_ground_survey_keeps_its_own_heights_beside_a_coarse_dem_column(tmp_path):
    rng = np.random.default_rng(1)
    columns = {
        "elevation": GROUND,
        "srtm": GROUND + rng.normal(0, 8, 300),
        "free_air": SLAB * GROUND + ANOMALY,
    }
    np.testing.assert_allclose(
        fields.reduce(read(tmp_path, PLACE | columns), "bouguer").values, ANOMALY, atol=1e-3
    )


def test_nothing_is_reduced_twice(tmp_path):
    grid = elevations()
    free_air = read(tmp_path, PLACE | {"z": GROUND, "free_air": SLAB * GROUND + ANOMALY})
    complete = fields.reduce(free_air, terrain=grid).values
    simple = read(tmp_path, PLACE | {"z": GROUND, "bouguer_anomaly": ANOMALY})
    with pytest.warns(JaxinvWarning, match="nothing was subtracted"):
        np.testing.assert_allclose(fields.reduce(simple, "bouguer").values, ANOMALY)
    with pytest.warns(JaxinvWarning, match="only the terrain correction"):
        np.testing.assert_allclose(fields.reduce(simple, terrain=grid).values, complete, atol=1e-4)
    with pytest.warns(JaxinvWarning, match="nothing was subtracted"):
        again = fields.reduce(
            read(tmp_path, PLACE | {"z": GROUND, "complete_bouguer": complete}), terrain=grid
        )
    np.testing.assert_allclose(again.values, complete)
    with pytest.warns(JaxinvWarning, match="does not follow the relief"):
        fields.reduce(read(tmp_path, PLACE | {"z": GROUND, "gravity": ANOMALY}), "bouguer")
    assert not fields.reduce(read(tmp_path, PLACE | {"z": GROUND, "g": free_air.values}), "bouguer").warnings


def test_a_small_grid_of_a_plateau_gives_the_slab(tmp_path):
    survey = read(tmp_path, PLACE | {"z": 1500, "free_air": SLAB * 1500 + ANOMALY})
    reduced = fields.reduce(survey, terrain=elevations(lambda x, y: 1500 + 0 * x, 2000, 100.0))
    np.testing.assert_allclose(reduced.values, ANOMALY, atol=0.04)


def test_another_height_datum_and_a_grid_in_feet(cli, tmp_path):
    grid, columns = elevations(), PLACE | {"free_air": SLAB * GROUND + ANOMALY}
    true = fields.reduce(read(tmp_path, columns | {"z": GROUND}), terrain=grid).values
    with pytest.warns(JaxinvWarning, match="27 m under.*height datums"):
        lower = fields.reduce(read(tmp_path, columns | {"z": GROUND - 27}), terrain=grid)
    higher = read(tmp_path, columns | {"z": GROUND + 45})
    with pytest.warns(JaxinvWarning, match="in the air.*on_ground=True"):
        fields.reduce(higher, terrain=grid)
    for reduced in (lower, fields.reduce(higher, terrain=grid, on_ground=True)):
        np.testing.assert_allclose(reduced.values, true, atol=0.02)
    read(tmp_path, columns | {"z": GROUND})
    io.write_grid(tmp_path / "dem.asc", grid / 0.3048)
    words = ["fit", tmp_path / "survey.csv", "--terrain", tmp_path / "dem.asc", "--no-grid", "--no-report"]
    refusal = cli(*words, "-o", tmp_path / "out")
    assert refusal.code == 2 and "may be in feet" in refusal.err and "--unit dem.asc=ft" in refusal.err
    result = cli(*words, "-o", tmp_path / "out", "--unit", "dem.asc=ft")
    assert result.code == 0 and "does not apply" not in result.err
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "residuals.csv").observed, true, atol=1e-3)


def free_air(east, north, up):
    """The anomaly and the hills, the latter as exact prisms on a slab."""
    grid = elevations()
    x, y = (axis.ravel() for axis in np.meshgrid(grid.easting, grid.northing))
    top = grid.values.ravel()
    prisms = np.c_[x - 25, x + 25, y - 25, y + 25, np.minimum(top, 600), np.maximum(top, 600)]
    relief = bodies.gravity((east, north, up), "prism", prisms, 2670 * np.sign(top - 600))
    slab = SLAB * (600 - 2 * np.maximum(600 - up, 0))  # a valley lies inside it
    return slab + relief + 2 * 900**2 * (up + 300) / (east**2 + north**2 + (up + 300) ** 2) ** 1.5


def test_a_free_air_map_restores_the_terrain_between_the_stations(cli, tmp_path):
    east, north = np.round(EAST / 50) * 50, np.round(NORTH / 50) * 50
    up = hills(east, north)
    values = free_air(east, north, up)
    read(tmp_path, {"x": east[:200], "y": north[:200], "z": up[:200], "free_air": values[:200]})
    io.write_grid(tmp_path / "dem.nc", elevations())
    out, flags = (
        tmp_path / "out",
        ["--reduce", "disturbance", "--terrain", tmp_path / "dem.nc", "--spacing", 200],
    )
    assert cli("fit", tmp_path / "survey.csv", "-o", out, *flags, "--height", 700).code == 0
    rows = pd.read_csv(out / "residuals.csv")
    np.testing.assert_allclose(rows.observed, values[:200], atol=1e-3)
    np.testing.assert_allclose(rows.predicted, values[:200], atol=0.05)
    with xr.open_dataset(out / "grid.nc") as grid:
        inner = grid.field.sel(easting=slice(-1400, 1400), northing=slice(-1400, 1400))
        np.testing.assert_allclose(
            inner, free_air(*np.meshgrid(inner.easting, inner.northing), 700.0), atol=0.15
        )
    withheld, model = (east[200:], north[200:], up[200:]), fields.load(out)
    plain = fields.fit((east[:200], north[:200], up[:200]), values[:200]).predict(withheld)
    assert np.std(model.predict(withheld) - values[200:]) < min(0.03, np.std(plain - values[200:]) / 5)
    assert (
        "complete Bouguer"
        in cli("fit", tmp_path / "survey.csv", "-o", tmp_path / "b", *flags, "-q", "g_zz").err
    )


def test_a_mountain_on_a_small_grid_is_restored_alike_on_the_ground_and_above_it(tmp_path):
    rng = np.random.default_rng(1)

    def mountain(east, north):
        return 500 * np.exp(-(east**2 + north**2) / 1200**2)

    grid = elevations(mountain)
    east, north = np.round(EAST / 50) * 50, np.round(NORTH / 50) * 50

    def true(up):
        x, y = (axis.ravel() for axis in np.meshgrid(grid.easting, grid.northing))
        prisms = np.c_[x - 25, x + 25, y - 25, y + 25, 0 * x, grid.values.ravel()]
        return bodies.gravity((east, north, up), "prism", prisms, 2670.0)

    up = mountain(east, north)
    survey = read(tmp_path, {"x": east, "y": north, "z": up, "free_air": true(up) + rng.normal(0, 0.01, 300)})
    model = fields.fit(fields.reduce(survey, "disturbance", terrain=grid))
    np.testing.assert_allclose(model.predict((east, north, 900.0)), true(900.0), atol=0.05)


def test_a_stored_model_with_a_terrain_and_a_scale_predicts_as_it_did():
    folder = Path(__file__).parent / "stored"
    model, expected = (
        fields.load(folder / "version2-terrain.nc"),
        pd.read_csv(folder / "version2-terrain.csv"),
    )
    assert model.frame.scale == pytest.approx((2, 2), abs=0.01)
    np.testing.assert_allclose(model.predict(expected.to_numpy().T[:3]), expected.predicted, atol=0.02)


@pytest.mark.slow
def test_bushveld_with_its_elevations(data, tmp_path):
    table = pd.read_csv(data / "gravity" / "bushveld-gravity-2021.csv")
    held = np.arange(len(table)) % 5 == 0
    withheld = fields.reduce(read(tmp_path, table[held]))
    with pytest.warns(JaxinvWarning):
        survey = fields.reduce(
            read(tmp_path, table[~held]), "disturbance", terrain=data / "gravity" / "bushveld_topography.nc"
        )
        model = fields.fit(survey)
    predicted = model.predict(
        (withheld.longitude, withheld.latitude, withheld.coordinates[2]), crs="EPSG:4326"
    )
    assert np.sqrt(np.mean((predicted - withheld.values) ** 2)) < 7
