"""Tracks that are not a tidy block of flight lines."""

import numpy as np
import pytest

from bench import _generator, generated
from jaxinv import fields
from jaxinv.fields import _arguments
from jaxinv.fields.covariance._prior import Parameters, place, signal
from jaxinv.fields.lines import _detection, _errors, _geometry
from tests.fields.surveys import flown, gravity, magnetic, noisy, rms, targets

QUIET = {"slope": 0, "drift": 0, "level": 0, "blunders": 0, "noise": 0.01, "scale": 2e4, "depth": 2}


def fitted(survey, **options):
    *at, values = survey.table.to_numpy().T[:4]
    return fields.fit(at, values, lines=survey.table.get("line"), **options)


def rows(table):
    *at, values = table.to_numpy().T[:4]
    return _arguments.survey(at, values, None, table.get("line"), None)[1].stations


@pytest.mark.parametrize("labels", [False, True])
def test_a_track_with_gaps_keeps_its_signal(labels):
    along = np.delete(np.arange(0, 60e3, 100), np.r_[180:220, 290:310, 400:430])
    at = 0.6 * along, 0.8 * along, 0 * along
    values, noise = noisy(targets(at, [(0.6 * s, 0.8 * s) for s in range(3000, 60_000, 5000)], 900))
    model = fields.fit(at, values, lines=np.digitize(along, [20e3, 30e3, 41e3]) if labels else None)
    assert model.fitted_points == along.size and model.parameters.level_error == 0
    assert rms(model.predict(at) - values) < 1.1 * noise
    curves = model.plot().axes
    assert curves[-1].get_xlabel() == "Distance (km)" and np.nanmax(curves[0].lines[0].get_xdata()) > 59


def test_averages_keep_what_the_readings_resolve():
    """The lines are ten times farther apart than the sources are deep."""
    at, line = flown(5, 500)
    places = [(east, north) for east in range(700, 12_000, 1300) for north in range(0, 12_001, 3000)]
    values, noise = noisy(targets(at, places, 200))
    model = fields.fit(at, values, lines=line)
    assert rms(model.residuals().residual) < max(1.5 * noise, 0.05 * values.std())


def test_two_spacings_get_their_own_averages():
    (wide, wide_line), (close, close_line) = flown(9, 240), flown(9, 240)
    at = np.r_[wide[0], 4500 + close[0] / 9], np.r_[wide[1], 4600 + close[1] / 9], np.full(4320, 100.0)
    model = fields.fit(at, noisy(gravity(at))[0], lines=np.r_[wide_line, 9 + close_line])
    sizes = np.bincount(model._readings.row)[model._readings.row]
    assert 5 <= np.median(sizes[:2160]) <= 12 and 5 <= np.median(sizes[2160:]) <= 12


@pytest.mark.parametrize("labelled", [False, True])
def test_repeats_of_a_line_with_smooth_noise_do_not_blow_up(labelled):
    survey = _generator.draw(5, **QUIET | {"drift": 0.15, "labelled": labelled})
    model, spread = fitted(survey), survey.table.iloc[:, 3].std()
    assert model.parameters.drift == pytest.approx(0.15 * spread, rel=0.5)
    assert _generator.error_ratios(survey, model, model.grid())[0].max() < 1
    residuals = model.residuals()
    np.testing.assert_allclose(
        residuals.observed - residuals.predicted - residuals.level_error, residuals.residual, atol=1e-9
    )
    assert rms(residuals.residual) < 0.012 * spread


def test_the_product_with_the_errors_of_lines_is_that_of_their_matrix(x64):
    stations = _geometry.measured(
        rows(_generator.draw(6, **QUIET, labelled=True).table.sample(300, random_state=0))
    )
    prior = place(Parameters(np.ones(1), np.zeros((1, 2)), 0.0, 2.0, 0.0, 3.0, 900.0), stations, ("field",))
    weights = np.random.default_rng(0).normal(size=300)
    np.testing.assert_allclose(
        _errors.line_errors(prior, stations, weights), signal(prior, stations) @ weights
    )


@pytest.mark.parametrize("sigma", [None, 60.0])
def test_an_uncertainty_for_each_cruise_does_not_defeat_the_levelling(sigma):
    (east, north, up), line = flown(5, 80)
    at, line = (np.r_[east, 500 + 0.9 * north], np.r_[north, east], np.r_[up, up]), np.r_[line, 5 + line]
    levels = np.random.default_rng(0).normal(0, 20, 10)
    model = fields.fit(at, noisy(magnetic(at, (60, 20)))[0] + levels[line], lines=line, sigma=sigma)
    assert np.std(list(model.residuals().lines.values()) - levels) < 1


@pytest.mark.parametrize("layout", ["lines", "repeats", "cruises"])
@pytest.mark.parametrize("seed", range(4))
def test_lines_are_found_without_a_column(layout, seed):
    table = _generator.draw(seed, **QUIET, layout=layout, labelled=True).table
    found = _detection.detect(rows(table.drop(columns="line")))
    agree = table.line.groupby(found).agg(lambda labels: labels.value_counts().max())
    assert found.max() + 1 == table.line.nunique() and agree.sum() > 0.98 * len(table)


def test_a_wandering_walk_is_measured_along_its_path():
    table = _generator.draw(7, **QUIET, labelled=True).table
    stations = _geometry.measured(rows(table))
    np.testing.assert_allclose(np.diff(stations.along), np.hypot(*np.diff(stations[:2])))
    along, across = _geometry.usual_distances(stations)
    assert along < across < np.inf


@pytest.mark.parametrize(
    "seed", [2, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 4, 5, 6, 8, 10, 16))]
)
def test_generated_surveys_through_the_command(seed, tmp_path):
    ratios, warned, (found, planted, *_), _ = generated.trial(seed, tmp_path)
    assert ratios[0] <= 1.1 and not warned and found == planted


def test_the_parameters_of_a_model_give_it_again_where_its_lines_were_found():
    at, line = flown(13, 200)
    values, noise = noisy(magnetic(at, (60, 20)))
    values += np.random.default_rng(0).normal(0, 20 * noise, 13)[line]
    model = fields.fit(at, values)
    again = fields.fit(at, values, parameters=model.parameters)
    assert len(again.residuals().lines) == 13
    np.testing.assert_allclose(again.predict(at), model.predict(at), atol=0.01 * noise)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1098, 1224, 1242, 1370, 4106])
def test_hard_draws_with_misplaced_stations_and_levels(seed):
    survey = _generator.draw(seed)
    *at, values = survey.table.to_numpy().T[:4]
    model = fields.fit(at, values, lines=survey.table.get("line"))
    assert _generator.error_ratios(survey, model, model.grid())[0].max() < 1.1


def test_an_anomaly_of_a_few_readings_is_not_averaged_away():
    at, line = flown(13, 150)
    sharp = targets(at, [(6000, 6000)], 110, lambda east, north: 100)
    values, noise = noisy(magnetic(at, (60, 20)) + 3 * sharp, 0.001)
    model, peak = fields.fit(at, values, lines=line), np.argmax(sharp)
    assert not model.residuals().suspect.any() and model.fitted_points == values.size
    # One covariance serves the whole survey, so the lone peak is still rounded a little.
    assert model.predict(np.array(at)[:, peak]) == pytest.approx(values[peak], rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_clean_lines_without_ties_get_no_level_errors(seed):
    at, line = flown(14, 110)
    places = np.random.default_rng(seed).uniform(0, 12e3, (12, 2))
    values, noise = noisy(targets(at, places, 1500), 0.002)
    residuals = fields.fit(at, values, lines=line).residuals()
    assert rms(residuals.level_error) < noise


@pytest.mark.parametrize("tied", [False, True])
def test_large_levels_that_no_tie_line_shows_are_warned_of(tied, recwarn):
    (east, north, up), line = flown(14, 110)
    if tied:
        east, north = np.r_[east, np.full(110, 5000)], np.r_[north, east[:110]]
        up, line = np.r_[up, up[:110]], np.r_[line, np.full(110, 14)]
    values = noisy(gravity((east, north, up)))[0]
    model = fields.fit((east, north, up), values + values.std() * (line == 5), lines=line)
    assert any("on line 5" in warning and "lines=False" in warning for warning in model.warnings) != tied


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2087, 2126, 2186])
def test_lines_on_hills_do_not_keep_the_layers_flat_or_gain_levels(seed):
    survey = _generator.draw(seed)
    model = fitted(survey)
    assert model.parameters.drape and _generator.error_ratios(survey, model, model.grid())[0].max() < 1
