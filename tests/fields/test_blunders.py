"""Blunders are named and do not shape the map. Sharp anomalies are not blunders."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxinv import JaxinvWarning, fields
from jaxinv.fields.checks import _gross
from jaxinv.fields.lines import _geometry
from tests.fields.surveys import flown, gravity, interior, magnetic, noisy, pegged, rms, stations, targets

pytestmark = pytest.mark.filterwarnings("ignore:.*set aside")
AT = stations(500)
VALUES, NOISE = noisy(gravity(AT))
POINTS = interior(250)


@pytest.fixture(scope="module")
def clean():
    return fields.fit(AT, VALUES)


def suspects(model):
    residuals = model.residuals()
    return dict(zip(np.flatnonzero(residuals.suspect).tolist(), residuals.cause[residuals.suspect]))


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), count=st.sampled_from([1, 5, 20]), size=st.sampled_from([40, 1e3, 1e6]))
def test_wrong_values_shape_neither_the_map_nor_the_parameters(clean, seed, count, size):
    rng, values = np.random.default_rng(seed), VALUES.copy()
    wrong = rng.choice(500, count, replace=False)
    values[wrong] += size * NOISE * rng.choice([-1, 1], count) * rng.uniform(1, 3, count)
    model = fields.fit(AT, values)
    assert set(suspects(model)) == set(wrong)
    assert model.parameters.noise == pytest.approx(clean.parameters.noise, rel=0.1)
    assert rms(model.predict(POINTS) - clean.predict(POINTS)) < 0.5 * NOISE
    assert model.describe()["rms_misfit"] < NOISE


@pytest.mark.parametrize(
    ("axis", "change", "cause"),
    [(2, -3000, "height"), (2, 5000, "height"), (0, 9e4, "position"), (1, -6e6, "position")],
)
def test_wrong_coordinates_shape_neither_the_map_nor_the_grid(clean, axis, change, cause):
    at = np.array(AT)
    at[axis, 77] += change
    with pytest.warns(JaxinvWarning, match=f"1 of 500 stations .* the {cause} at index 77"):
        model = fields.fit(at, VALUES)
    assert suspects(model) == {77: cause} and np.isfinite(model.residuals().residual).all()
    grid, expected = model.grid(), clean.grid()
    assert grid.attrs == expected.attrs and np.nanmax(np.abs(grid.field - expected.field)) < 2 * NOISE


def test_blunders_side_by_side_do_not_hide_each_other():
    at = pegged(22, 500)
    values, noise = noisy(gravity((at[0] - 5000, at[1] - 7000, at[2])))
    values[[200, 201, 223]] += 300 * noise
    assert set(suspects(fields.fit(at, values))) == {200, 201, 223}


def test_keep_suspects_gives_the_plain_fit_and_still_names_them(clean):
    values = VALUES + 1000 * NOISE * (np.arange(500) == 9)
    plain = fields.fit(AT, values, keep_suspects=True)
    assert plain.fitted_points == 500 and 9 in suspects(plain)
    assert rms(plain.predict(AT) - clean.predict(AT)) > 3 * NOISE
    fixed = fields.fit(AT, values, parameters=clean.parameters)
    assert fixed.fitted_points == 499 and rms(fixed.predict(POINTS) - clean.predict(POINTS)) < 0.2 * NOISE


@pytest.mark.parametrize("depth", [4, 7])
def test_sharp_targets_are_no_blunders_but_a_zero_among_them_is(depth):
    at, rng = pegged(25, 4), np.random.default_rng(depth)
    places = [5000, 7000] + rng.uniform(10, 90, (5, 2))
    values = 50_000 + targets(at, places, depth) + rng.normal(0, 0.5, 625)
    assert not suspects(fields.fit(at, values))
    values[300] = 0
    model = fields.fit(at, values)
    assert set(suspects(model)) == {300} and model.predict(at).max() > 50_000 + 0.9 * (values.max() - 50_000)


def test_spikes_dropouts_and_strays_on_flight_lines():
    at, line = flown(13, 300)
    values, noise = noisy(magnetic(at, (60, 20)))
    at, wrong = np.array(at), [300, 1010, *range(2000, 2030)]
    values[wrong] -= 200 * noise
    at[1, 2500] += 2500
    at[2, 3100:3110] = -999
    found = suspects(fields.fit(at, values, lines=line))
    assert found == dict.fromkeys(wrong, "value") | {2500: "position"} | dict.fromkeys(
        range(3100, 3110), "height"
    )


def test_a_second_survey_at_another_height_is_no_blunder():
    air, ground = flown(13, 300)[0], stations(12)
    at = [np.r_[a, b] for a, b in zip(air, (*ground[:2], ground[2] - 700))]
    assert not _gross.misplaced(fields._arguments.survey(at, at[2], None, None, None)[1].stations).any()


def test_the_command_names_the_rows(cli, tmp_path):
    table = pd.DataFrame(dict(zip(("easting", "northing", "height", "gravity_mGal"), (*AT, VALUES))))
    table.loc[40, "gravity_mGal"] += 10
    table.to_csv(path := tmp_path / "survey.csv", index=False)
    run = cli("fit", path, "-o", tmp_path / "robust")
    assert run.code == 0 and "the value in row 42" in " ".join(run.err.split())
    written = pd.read_csv(tmp_path / "robust" / "residuals.csv")
    assert written[written.suspect][["row", "cause"]].values.tolist() == [[42, "value"]]
    assert "they were set aside" in (tmp_path / "robust" / "report.html").read_text()
    assert cli("fit", path, "-o", tmp_path / "plain", "--keep-suspects", "--no-grid", "--no-report").code == 0
    robust, plain = (
        json.loads((tmp_path / name / "summary.json").read_text()) for name in ("robust", "plain")
    )
    assert (robust["suspect_stations"], robust["suspects_set_aside"], plain["suspects_set_aside"]) == (
        1,
        True,
        False,
    )
    assert plain["rms_leave_one_out"] > 10 * robust["rms_leave_one_out"]


@pytest.mark.parametrize("level", [0, 50_000])
@pytest.mark.parametrize("wrong", [range(290, 310), range(593, 600), range(597, 600), range(640, 720)])
def test_dropouts_at_turns_and_ends_and_long_ones(level, wrong):
    at, line = flown(13, 300)
    values = level + noisy(magnetic(at, (60, 20)))[0]
    values[wrong] = 0 if level else 60
    data = fields._arguments.survey(at, values, None, line, None)[1]
    dropouts, spikes = _gross.jumped(data._replace(stations=_geometry.measured(data.stations)))
    assert np.flatnonzero(dropouts).tolist() == list(wrong) and not spikes.any()


def test_scattered_rows_beside_tracks_have_no_jumps():
    at = [np.r_[a, b] for a, b in zip(flown(13, 100)[0], stations(400))]
    data = fields._arguments.survey(at, noisy(magnetic(at, (60, 20)))[0], None, None, None)[1]
    assert not np.any(_gross.jumped(data))


def test_heights_of_zero_in_a_row_are_blunders():
    at = np.array(stations(400))[:, np.argsort(stations(400)[0])] + [[0], [0], [1000]]
    at[2, 200:206] = 0
    cause = _gross.misplaced(fields._arguments.survey(at, at[2], None, None, None)[1].stations)
    assert np.flatnonzero(cause).tolist() == list(range(200, 206))


@given(depth=st.floats(2, 12), place=st.floats(0, 300), sign=st.sampled_from([-1, 1]))
@settings(max_examples=200)
def test_a_smooth_anomaly_anywhere_on_a_quiet_track_is_no_jump(depth, place, sign):
    at = np.full(300, 5000.0), 7000.0 + np.arange(300), np.zeros(300)
    values = sign * targets(at, [(5000, 7000 + place)], depth) + np.random.default_rng(0).normal(0, 0.05, 300)
    assert not np.any(_gross.jumped(fields._arguments.survey(at, values, None, None, None)[1]))


@pytest.mark.parametrize("missing", [1, 3])
def test_missing_readings_on_a_steep_flank_are_no_jump(missing):
    north = np.delete(7000.0 + np.arange(300), range(20, 20 + missing))
    at = 0 * north + 5000, north, 0 * north
    values = 100 * np.sin(north / 40) + np.random.default_rng(0).normal(0, 0.01, north.size)
    assert not np.any(_gross.jumped(fields._arguments.survey(at, values, None, None, None)[1]))


@pytest.mark.parametrize("wrong", [[598, 599], [1000, 1001]])
def test_two_wrong_readings_in_a_row(wrong):
    at, line = flown(13, 300)
    values = noisy(magnetic(at, (60, 20)))[0]
    values[wrong] = 300
    assert list(suspects(fields.fit(at, values, lines=line))) == wrong


def test_a_target_midway_between_two_stations_is_no_dropout():
    at = pegged(25, 4)
    values = targets(at, [(5042, 7041)], 2.5) + np.random.default_rng(0).normal(0, 0.5, 625)
    assert not suspects(fields.fit(at, values))


def test_huge_blunders_in_a_valley_do_not_pass_for_a_shallow_source():
    at = stations(500)[:2]
    at = (*at, 0.15 * np.hypot(at[0] - 3000, at[1] - 9000))
    values, noise = noisy(gravity(at), 0.02)
    wrong = np.argsort(at[2])[[0, 2, 3]]
    values[wrong] += np.array([130, -110, -35]) * values.std()
    assert set(suspects(fields.fit(at, values))) == set(wrong)


@pytest.mark.parametrize("seed", range(4))
def test_a_station_that_stands_clear_of_a_slope_is_found(seed):
    east, north = stations(400, seed)[:2]
    up = 0.15 * east
    up[7] += 250
    rows = fields._arguments.survey((east, north, up), up, None, None, None)[1].stations
    assert np.flatnonzero(_gross.off_ground(rows)).tolist() == [7]
    assert not _gross.off_ground(rows._replace(up=stations(400, seed)[2])).any()


@pytest.mark.parametrize("repeated", [slice(11, 12), slice(1, None, 2)])
def test_a_wrong_station_that_is_entered_twice(repeated):
    at = np.array(AT)
    at[:, repeated] = at[:, np.arange(500)[repeated] - 1]
    values, noise = noisy(gravity(at))
    assert not suspects(fields.fit(at, values))
    values[[10, 11]] += 100 * noise
    assert set(suspects(fields.fit(at, values))) == {10, 11}


@pytest.mark.parametrize("count", [5, 8])
def test_a_cluster_of_blunders(count):
    wrong = np.argsort(np.hypot(AT[0] - 3000, AT[1] - 8000))[:count]
    values = VALUES.copy()
    values[wrong] += 12 * VALUES.std() * np.linspace(0.6, 1.4, count) * (-1) ** np.arange(count)
    assert set(suspects(fields.fit(AT, values))) == set(wrong)


def test_a_few_heights_in_feet():
    at = np.array(AT) + [[0], [0], [400]]
    at[2, 100:106] *= 3.281
    assert suspects(fields.fit(at, VALUES)) == dict.fromkeys(range(100, 106), "height")


def test_stuck_readings_on_a_flank_that_runs_to_their_value():
    places, rng = np.arange(300.0) + 0j, np.random.default_rng(0)
    values = 60 * np.sin(places.real / 11) + rng.normal(0, 0.5, 300)
    values[60:68] = 0
    assert np.flatnonzero(_gross.jumps(places, values, np.zeros(300))).tolist() == list(range(60, 68))


def test_ground_stations_under_flight_lines_are_not_wrong_heights():
    at = np.hstack([AT, np.array(flown(11, 110)[0]) + [[0], [0], [1100]]])
    at[2, 40] += 3000
    cause = _gross.misplaced(fields._arguments.survey(at, at[2], None, None, None)[1].stations)
    assert np.flatnonzero(cause).tolist() == [40]
