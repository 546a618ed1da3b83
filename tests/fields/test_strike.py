"""Following the strike between lines, over dykes whose field is known in closed form."""

import dataclasses
import functools
import json

import numpy as np
import pytest

from jaxinv import InputError, fields, io
from tests.fields.surveys import rms

GAP, SIDE, HEIGHT = 400.0, 9600.0, 80.0


def dykes(points, azimuth):
    """Three long, thin dykes with their tops 60 m down."""
    east, north, up = points
    across = (east - SIDE / 2) * np.cos(np.radians(azimuth)) - (north - SIDE / 2) * np.sin(
        np.radians(azimuth)
    )
    return sum(
        np.real(2e4 * np.exp(1j * turn) / (up + 60 + 1j * (across - at)))
        for at, turn in ((-2300, 0.4), (0, -0.7), (1900, 1.1))
    )


def flight():
    east, north = np.meshgrid(np.arange(0, SIDE + 1, GAP), np.arange(0, SIDE, 40.0), indexing="ij")
    return (east.ravel(), north.ravel(), np.full(east.size, HEIGHT)), (east.ravel() // GAP).astype(int)


AT, LINES = flight()
NOISE = np.random.default_rng(0).normal(0, 1, LINES.size)
INNER = (np.abs(AT[0] + GAP / 2 - SIDE / 2) < 0.4 * SIDE) & (np.abs(AT[1] - SIDE / 2) < 0.4 * SIDE)
BETWEEN = AT[0][INNER] + GAP / 2, AT[1][INNER], AT[2][INNER]


@functools.cache
def fitted(azimuth, strike="auto"):
    return fields.fit(AT, dykes(AT, azimuth) + NOISE, lines=LINES, strike=strike)


@pytest.mark.main
@pytest.mark.parametrize("azimuth", [45, pytest.param(120, marks=pytest.mark.slow)])
def test_dykes_that_cross_the_lines_do_not_break_into_beads(azimuth):
    followed, plain = fitted(azimuth), fitted(azimuth, "off")
    assert followed.summary["strike"]["followed"] and "strike" not in plain.summary
    errors = [rms(model.predict(BETWEEN) - dykes(BETWEEN, azimuth)) for model in (followed, plain)]
    assert errors[0] < 0.6 * errors[1]
    assert rms(followed.residuals().residual) < 1.2 * max(rms(plain.residuals().residual), 1)
    stored = followed.to_xarray()
    clear = stored.strike_clarity > 0.7
    assert clear.mean() > 0.2 and abs(np.median(stored.strike_azimuth[clear]) - azimuth) < 10


def test_the_model_stays_harmonic_and_its_derivatives_agree_with_it():
    model, step = fitted(45), 1.0
    points = np.array(BETWEEN)[:, ::40]
    ahead, behind = (
        [model.predict(points + sign * step * axis[:, None]) for axis in np.eye(3)] for sign in (1, -1)
    )
    second = (np.array(ahead) + behind - 2 * model.predict(points)) / step**2
    assert rms(second.sum(axis=0)) < 1e-3 * rms(second[2])
    slope = (ahead[2] - behind[2]) / (2 * step)
    assert rms(model.predict(points, "d_up") - slope) < 1e-3 * rms(slope)
    high = points + [[0], [0], [100]]
    assert rms(model.predict(high) - dykes(high, 45)) < rms(fitted(45, "off").predict(high) - dykes(high, 45))


def test_a_field_with_no_grain_keeps_the_isotropic_map():
    rng = np.random.default_rng(1)
    east, north = rng.uniform(-1000, SIDE + 1000, (2, 3000))
    square = (AT[0][:, None] - east) ** 2 + (AT[1][:, None] - north) ** 2
    values = (1 + square / 350**2) ** -1.5 @ rng.normal(0, 30, east.size) + NOISE
    model = fields.fit(AT, values, lines=LINES)
    assert not model.parameters.strike and model.summary["strike"]["gain"] < 0.03


def test_the_strike_is_stored_and_its_parameters_give_it_again(tmp_path):
    model = fitted(45)
    model.save(tmp_path / "model.nc")
    loaded = fields.load(tmp_path / "model.nc")
    np.testing.assert_allclose(loaded.predict(BETWEEN), expected := model.predict(BETWEEN), atol=1e-8)
    assert loaded.summary["strike"] == model.summary["strike"]
    refit = functools.partial(fields.fit, AT, dykes(AT, 45) + NOISE, lines=LINES)
    assert rms(refit(parameters=loaded.parameters).predict(BETWEEN) - expected) < 1
    assert not refit(parameters=loaded.parameters, strike="off").parameters.strike
    assert not refit(parameters=dataclasses.replace(loaded.parameters, strike=False)).parameters.strike


@pytest.mark.parametrize("flags", [(), ("--strike", "off")])
def test_the_command_reports_the_strike(cli, tmp_path, flags):
    columns = dict(zip(("easting", "northing", "height"), AT)) | {"tmi": dykes(AT, 45) + NOISE, "line": LINES}
    io.write_csv(tmp_path / "a.csv", columns)
    assert cli("fit", tmp_path / "a.csv", "-o", tmp_path / "out", "--no-errors", *flags).code == 0
    assert ("strike" in json.loads((tmp_path / "out" / "summary.json").read_text())) != bool(flags)
    assert ("follows the local strike" in (tmp_path / "out" / "report.html").read_text()) != bool(flags)


@pytest.mark.slow
def test_two_blocks_at_different_headings_keep_the_strike():
    at = np.r_[AT[0], AT[1] + SIDE + GAP], np.r_[AT[1], AT[0]], np.r_[AT[2], AT[2]]
    values, lines = dykes(at, 60) + np.r_[NOISE, NOISE[::-1]], np.r_[LINES, LINES + 100]
    errors = [
        rms(fields.fit(at, values, lines=lines, strike=strike).predict(BETWEEN) - dykes(BETWEEN, 60))
        for strike in ("auto", "off")
    ]
    assert errors[0] < 0.7 * errors[1]


def test_a_strike_that_would_not_fit_in_memory_names_its_remedy(monkeypatch):
    monkeypatch.setenv("JAXINV_MEMORY_GB", "0.21")
    with pytest.raises(InputError, match="Following the strike needs .* strike=.off."):
        fields.fit(AT, dykes(AT, 50) + NOISE, lines=LINES)


@pytest.mark.slow
def test_level_errors_beside_a_dyke_are_taken_off_in_full():
    """The dyke sets the error on withheld lines, in which the levels then hardly show."""
    rng, (along, across) = (
        np.random.default_rng(0),
        np.meshgrid(np.arange(0, SIDE, 20.0), np.arange(49) * 200.0),
    )
    east, north = np.r_[across, along[2::5]].ravel(), np.r_[along, across[2::5] + 100].ravel()
    line = np.arange(east.size) // along.shape[1]
    at, levels = (east, north, 120 + 20 * np.sin(north / 500 + line)), rng.normal(0, 3, line.max() + 1)
    model = fields.fit(
        at, dykes(at, 40) + levels[line] + rng.normal(0, 0.5, line.size), lines=line, strike="off"
    )
    found = model.tables(residuals=False)["lines"]["level_error"]
    assert np.polyfit(levels, found, 1)[0] > 0.95
    assert 2 < model.parameters.level_error < 6
