"""Traced surveys in JAX's default precision, against the float64 fit."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv import JaxinvWarning, Status, fields
from jaxinv.fields import Parameters
from jaxinv.fields.covariance import _sums
from jaxinv.fields.traced import _solve
from tests.fields.surveys import flown, gravity, interior, magnetic, stations


def on_utm(points):
    return points[0] + 5.1e5, points[1] + 7.2e6, points[2] + 1000


POINTS = on_utm(interior(250))


def survey(ratio, count=800, unit=1.0):
    """Its stations, values and parameters, with a signal of `ratio` times the noise."""
    field = unit * gravity(at := stations(count))
    noise = field.std() / ratio
    weights = field.std() * np.array([[0.05, 0.004], [0.3, 0.1], [0.7, 0.9]])
    values = field + np.random.default_rng(1).normal(0, noise, count)
    return on_utm(at), values, Parameters(np.array([800.0, 2000, 1900]), weights, noise)


def exact(at, values, parameters, **options):
    return fields.fit(at, values, parameters=parameters, keep_suspects=True, solver="dense", **options)


def both_precisions(function, *arguments):
    found = []
    for wide in (False, True):
        with jax.enable_x64(wide):
            result = jax.jit(function)(*jax.tree.map(np.array, arguments))
            found.append(jax.tree.map(np.asarray, result))
    return found


@pytest.mark.slow
@pytest.mark.main
def test_the_parameters_that_a_clean_survey_gets_work_in_float32():
    at, values, given = survey(1000)
    model = fields.fit(at, values, keep_suspects=True)

    @jax.jit
    def predicted(values):
        found = fields.fit(at, values, parameters=model.parameters)
        return found.predict(POINTS), found.status

    found, status = predicted(values.astype(np.float32))
    assert status == Status.OK and found.dtype == np.float32
    assert np.abs(np.asarray(found) - model.predict(POINTS)).max() < 0.05 * given.noise
    assert "f64" not in predicted.lower(values.astype(np.float32)).as_text()


@jax.jit
def fit_and_predict(at, values, parameters):
    model = fields.fit(at, values, parameters=parameters)
    return model.predict(POINTS), model.standard_error(POINTS), model.log_likelihood(), model.status


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-5, 1e-9, 1e6])
@pytest.mark.parametrize("ratio", [10, 300, 1000, 5000, 1e5])
def test_float32_is_right_or_says_so_in_any_unit(ratio, unit):
    at, values, parameters = survey(ratio, 500, unit)
    at = [axis.astype(np.float32) for axis in at]
    predicted, error, likelihood, status = map(np.asarray, fit_and_predict(at, values, parameters))
    assert status == Status.OK or ratio > 1000
    if status == Status.OK:
        model = exact(at, values.astype(np.float32), parameters)
        assert (
            np.abs(predicted - model.predict(POINTS)).max()
            < (0.1 if ratio <= 1000 else 0.25) * parameters.noise
        )
        np.testing.assert_allclose(error, model.standard_error(POINTS), rtol=0.02)
        assert likelihood == pytest.approx(model.log_likelihood(), abs=0.3 if ratio <= 1000 else 1)
    else:
        assert status == Status.SINGULAR and np.isnan(predicted).all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "fast"])
def test_derivatives_keep_their_digits(solver, monkeypatch):
    monkeypatch.setattr(_sums, "beats_others", lambda *_, **__: True)  # as it does on a large survey
    at, values, parameters = survey(1000, 400)
    at, like = [np.float32(axis).astype(float) for axis in at], exact(at, values, parameters)

    def total(at, values, parameters):
        return fields.fit(at, values, parameters=parameters, solver=solver, like=like).predict(POINTS).sum()

    single, double = both_precisions(
        jax.grad(total, (0, 1, 2)), at, np.float32(values).astype(float), parameters
    )
    for found, true in zip(jax.tree.leaves(single), jax.tree.leaves(double)):
        assert np.abs(found - true).max() <= 0.02 * np.abs(true).max()


@pytest.mark.slow
def test_the_likelihood_has_a_second_derivative():
    at, values, parameters = survey(1000, 300)
    model = exact(at, values, parameters)

    def curvature(x):
        def likelihood(x):
            return model.log_likelihood(dataclasses.replace(parameters, depths=x * parameters.depths.copy()))

        return jax.jvp(jax.grad(likelihood), (x,), (jnp.ones_like(x),))

    single, double = both_precisions(curvature, np.ones(3))
    np.testing.assert_allclose(single, double, atol=0.01 * np.abs(double).max())


@pytest.mark.slow
def test_a_float64_model_predicts_in_float32_however_it_gets_there(tmp_path):
    at, values, parameters = survey(1000)
    model = exact(at, values, parameters)
    model.save(tmp_path / "m.nc")
    points = [axis.astype(np.float32) for axis in POINTS]
    made = jax.jit(lambda values: fields.fit(at, values, parameters=parameters))(values)
    made.save(tmp_path / "single.nc")
    ways = {
        "closed over": (jax.jit(model.predict)(points), points),
        "an argument": (jax.jit(lambda model: model.predict(POINTS))(fields.load(tmp_path / "m.nc")), POINTS),
        "from float32": (made.predict(POINTS), POINTS),
        "from its file": (fields.load(tmp_path / "single.nc").predict(POINTS), POINTS),
    }
    for name, (found, where) in ways.items():
        assert np.abs(np.asarray(found) - model.predict(where)).max() < 0.02 * parameters.noise, name


@pytest.mark.slow
def test_lines_with_their_errors_and_reduction_to_the_pole():
    at, line = flown(12, 50)
    field, rng = magnetic(at, (60, 20)), np.random.default_rng(0)
    noise = field.std() / 1000
    values = field + rng.normal(0, noise, field.size) + rng.normal(0, 30 * noise, 12)[line]
    sigma = np.where(np.arange(field.size) % 50, noise, 1e6 * noise)
    weights = field.std() * np.array([[0.1, 0], [1, 1]])
    parameters = Parameters(np.array([800.0, 2000]), weights, 0.0, 30 * noise, 0.0, 3 * noise, 2000.0)

    def predicted(values):
        model = fields.fit(
            on_utm(at), values, sigma=sigma, lines=line, parameters=parameters, direction=(60, 20)
        )
        return model.predict(POINTS), model.predict(POINTS, "rtp")

    single, double = both_precisions(predicted, values)
    assert np.abs(np.subtract(single, double)).max() < 0.1 * noise


@pytest.mark.slow
def test_a_joint_fit_of_several_columns():
    at, values, parameters = survey(1000, 300)
    slope = gravity(stations(300), "g_zz")
    parameters = dataclasses.replace(parameters, noise=np.array([parameters.noise, slope.std() / 1000]))

    def predicted(values, slope):
        return fields.fit(at, values, gradients={"g_zz": slope}, parameters=parameters).predict(POINTS)

    single, double = both_precisions(predicted, np.c_[values, -values], np.c_[slope, -slope])
    assert np.abs(single - double).max() < 0.1 * parameters.noise[0]


def test_a_large_survey_is_told_what_float32_costs(monkeypatch):
    monkeypatch.setattr(_solve, "_MANY", 100)
    for ratio, message in ((1000, "sums all pairs"), (60, "one digit")):
        at, values, parameters = survey(ratio, 300)
        with pytest.warns(JaxinvWarning, match=message):
            jax.eval_shape(functools.partial(fields.fit, at, parameters=parameters, solver="fast"), values)


@pytest.mark.slow
def test_a_regional_trend_with_its_large_weights_and_a_noise_that_is_set_too_low():
    at, values, parameters = survey(1000, 500)
    at, noise = [axis.astype(np.float32) for axis in at], parameters.noise
    values = (values + 1000 * noise * (at[0] - at[0].mean()) / at[0].std()).astype(np.float32)
    weights = np.r_[parameters.weights[1:], [[4000 * noise, 2000 * noise]]]
    trend = Parameters(np.array([1500.0, 1900, 3e4]), weights, noise)
    predicted, *_, status = fit_and_predict(at, values, trend)
    assert (
        status == Status.OK and np.abs(predicted - exact(at, values, trend).predict(POINTS)).max() < noise / 4
    )
    for share in (0.3, 0.1, 0.03):
        quiet = dataclasses.replace(trend, noise=share * noise)
        true = exact(at, values, quiet).log_likelihood()
        assert not abs(fit_and_predict(at, values, quiet)[2] - true) > 1 + 3e-3 * abs(true)
    assert np.isnan(fit_and_predict(at, values, dataclasses.replace(trend, depths=-trend.depths))[1]).all()


@pytest.mark.slow
def test_a_traced_key_draws_what_a_plain_one_does():
    at, values, parameters = survey(10, 100)
    model = fields.fit(at, values, depths=[1500.0])
    found = jax.jit(lambda key: model.sample(key, POINTS, 2))(jax.random.key(3))
    assert np.abs(np.asarray(found) - model.sample(3, POINTS, 2)).max() < 0.05 * parameters.noise
