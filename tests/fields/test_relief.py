"""Layers that follow the ground, and grids that do."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import griddata

from jaxinv import InputError, JaxinvWarning, fields, io
from jaxinv.fields.covariance import _drape
from tests.fields.surveys import flown, gravity, noisy, pegged, rms, stations, targets


def hill(east, north):
    return 100 + 0.3 * (east - 5000) + 4 * np.sin((north - 7000) / 15)


PLACES = [5000, 7000] + np.array([[20, 25], [50, 60], [78, 30], [70, 75], [25, 72]])
AT = pegged(25, 4, hill)
VALUES = targets(AT, PLACES, 9, hill) + np.random.default_rng(1).normal(0, 0.5, 625)
EAST, NORTH = np.array([[5010], [7010]]) + np.random.default_rng(2).uniform(0, 76, (2, 200))
BETWEEN = EAST, NORTH, hill(EAST, NORTH)


@pytest.fixture(scope="module")
def model():
    return fields.fit(AT, VALUES)


@pytest.mark.main
def test_a_hillside_is_draped_and_beats_cubic_interpolation(model):
    assert model.parameters.drape and model.describe()["draped"][0] and not model.warnings
    truth = targets(BETWEEN, PLACES, 9, hill)
    assert rms(model.predict(BETWEEN) - truth) < 0.7 * rms(
        griddata(AT[:2], VALUES, BETWEEN[:2], "cubic") - truth
    )
    assert np.mean(np.abs(model.predict(BETWEEN) - truth) < 2 * model.standard_error(BETWEEN)) > 0.85
    above = EAST, NORTH, BETWEEN[2] + 6
    assert rms(model.predict(above) - targets(above, PLACES, 9, hill)) < 0.1 * rms(
        targets(above, PLACES, 9, hill)
    )


def test_deep_sources_under_hills_stay_flat():
    at = stations(500)
    assert not fields.fit(at, noisy(gravity(at))[0]).parameters.drape


def test_the_draped_model_is_harmonic_and_its_derivatives_are_its_own(model):
    points, step = np.array(BETWEEN), 0.01
    shifts = step * np.eye(3)[:, :, None]
    bends = [
        model.predict(points + h) - 2 * model.predict(points) + model.predict(points - h) for h in shifts
    ]
    assert rms(sum(bends)) < 1e-4 * rms(bends[2])
    for name, h in zip(("d_east", "d_north", "d_up"), shifts):
        slope = (model.predict(points + h) - model.predict(points - h)) / (2 * step)
        np.testing.assert_allclose(model.predict(points, name), slope, atol=1e-4 * np.abs(slope).max())


@pytest.mark.parametrize("trees", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_fast_solver_drapes_too(model, monkeypatch, trees):
    monkeypatch.setattr(_drape, "_DIRECT", 0 if trees else np.inf)
    fast = fields.fit(AT, VALUES, parameters=model.parameters, solver="fast")
    assert fast.summary["iterations"] < 40
    assert rms(fast.predict(BETWEEN) - model.predict(BETWEEN)) < 0.1 * model.parameters.noise


def test_draped_parameters_can_be_traced(model, x64):
    def total(parameters, values):
        return fields.fit(AT, values, parameters=parameters).predict(BETWEEN).sum()

    chosen = model.parameters
    value, (slopes, weights) = jax.jit(jax.value_and_grad(total, (0, 1)))(chosen, VALUES)
    assert value == pytest.approx(model.predict(BETWEEN).sum()) and weights @ VALUES == pytest.approx(value)
    step = 1e-2 * np.eye(3)[np.argmin(chosen.depths)]
    ends = [total(dataclasses.replace(chosen, depths=chosen.depths + h), VALUES) for h in (step, -step)]
    assert slopes.depths @ step == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-3)
    traced = jax.jit(lambda points: (model.predict(points), model.standard_error(points)))(BETWEEN)
    np.testing.assert_allclose(traced, [model.predict(BETWEEN), model.standard_error(BETWEEN)], rtol=1e-5)
    with pytest.warns(JaxinvWarning, match="cannot be draped under traced coordinates"):
        jax.eval_shape(lambda at: fields.fit(at, VALUES, parameters=chosen).predict(BETWEEN), AT)


def test_points_underground_are_blank(model):
    with pytest.warns(JaxinvWarning, match="1 of 2 points lie underground"):
        found = model.predict(([5002, 5095], 7050, 103))
    assert np.isfinite(found[0]) and np.isnan(found[1])
    with pytest.warns(JaxinvWarning, match="cells lie under the model's highest sources"):
        field = model.grid(height=105).field
    assert field.sel(easting=5004).notnull().any() and field.sel(easting=5090).isnull().all()


def test_a_reduction_to_the_pole_is_refused_where_its_series_diverges(model):
    with pytest.raises(InputError, match="too steep"):
        model.predict(BETWEEN, "rtp", direction=(15, 0))
    assert np.isfinite(model.predict((EAST, NORTH, 140), "rtp", direction=(15, 0))).all()


def test_a_draped_model_is_stored_as_version_2(model, tmp_path):
    model.save(tmp_path / "model.nc")
    stored, again = xr.load_dataset(tmp_path / "model.nc"), fields.load(tmp_path / "model.nc")
    assert stored.format_version == 2 and again.parameters.drape == model.parameters.drape
    for method in ("predict", "standard_error"):
        np.testing.assert_allclose(
            getattr(again, method)(BETWEEN), getattr(model, method)(BETWEEN), rtol=1e-9
        )
    with pytest.raises(InputError, match="damaged"):
        fields.Model.from_xarray(stored.drop_vars("ground"))
    flat = fields.fit(AT, VALUES, depths=[10], weights=[30, 0], noise=1)
    assert flat.to_xarray().format_version == 1


def test_the_stored_file_of_version_2_predicts_as_it_did():
    folder = Path(__file__).parent / "stored"
    model, expected = fields.load(folder / "version2.nc"), pd.read_csv(folder / "version2.csv")
    assert model.parameters.drape and model.parameters.drift
    points = expected.to_numpy().T[:3]
    np.testing.assert_allclose(model.predict(points), expected.predicted, rtol=1e-6)
    np.testing.assert_allclose(model.standard_error(points, noise=True), expected["std"], rtol=1e-4)


@pytest.mark.parametrize(("drape", "clearance"), [("survey", None), ("survey", 5), ("ground", 2)])
def test_a_grid_can_follow_a_surface(model, drape, clearance):
    east, north = np.arange(4980.0, 5120, 2), np.arange(6980.0, 7120, 2)
    ground = xr.DataArray(hill(east, north[:, None]), {"northing": north, "easting": east})
    grid = model.grid(drape=ground if drape == "ground" else drape, clearance=clearance)
    inner = grid.sel(easting=slice(5008, 5088), northing=slice(7008, 7088))
    x, y = np.meshgrid(inner.easting, inner.northing)
    np.testing.assert_allclose(inner.upward, hill(x, y) + (clearance or 0), atol=0.15)
    truth = targets((x, y, inner.upward.values), PLACES, 9, hill)
    assert rms(inner.field.values - truth) < 0.1 * rms(truth)


def test_the_command_drapes_its_grid(cli, tmp_path):
    columns = dict(zip(("easting", "northing", "height", "tmi_nT"), (*AT, VALUES)))
    pd.DataFrame(columns).to_csv(path := tmp_path / "hill.csv", index=False)
    east, north = np.arange(4980.0, 5061, 2), np.arange(6980.0, 7120, 2)
    io.write_grid(
        dem := tmp_path / "dem.nc",
        xr.DataArray(hill(east, north[:, None]), {"northing": north, "easting": east}),
    )
    run = cli("fit", path, "-o", tmp_path / "out", "--drape", dem, "--clearance", 1)
    assert run.code == 0 and "has no height for" in " ".join(run.err.split())
    grid = io.read_grid(tmp_path / "out" / "grid.nc")
    assert grid.upward.sel(easting=5040, northing=7040) == pytest.approx(hill(5040, 7040) + 1)
    with pytest.warns(JaxinvWarning) as caught:
        fields.transform_grid(grid, "d_up")
    assert any("takes it to be level" in str(warning.message) for warning in caught)
    for flags in (
        ["--clearance", 1],
        ["--drape", "survey", "--height", 200],
        ["--drape", "survey", "--no-grid"],
    ):
        assert cli("fit", path, "-o", tmp_path / "bad", *flags).code == 2


@pytest.mark.parametrize("scale", [1e-3, 1, 50])
def test_the_default_grid_suits_any_scale_and_no_one_station_decides_it(scale):
    east, north, _ = stations(300)
    up = np.where(np.arange(300) == 5, 450.0, 200.0)
    at = 5e5 + scale * east, 6e6 + scale * north, scale * up
    grid = fields.fit(at, noisy(gravity((east, north, up)))[0], keep_suspects=True).grid()
    assert grid.height == pytest.approx(200 * scale) and 200 < grid.spacing / scale < 700


@pytest.mark.slow
def test_a_large_flown_survey_in_mountains_is_draped():
    def mountains(east, north):
        return 960 * np.sin(east / 2900) * np.cos(north / 3700) + 400 * np.sin((east + north) / 1700)

    (east, north, _), line = flown(40, 130)
    places, between = np.random.default_rng(1).uniform(0, 12e3, (60, 2)), stations(1000)[:2]
    at, between = ((*xy, mountains(*xy) + 150) for xy in ((east, north), between))
    values, noise = noisy(targets(at, places, 1400, mountains), 0.002)
    model = fields.fit(at, values, lines=line)
    assert model.fitted_points > 5000 and model.parameters.drape
    assert rms(model.predict(between) - targets(between, places, 1400, mountains)) < 0.6 * noise
