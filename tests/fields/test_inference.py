"""The likelihood, draws from the posterior and the layers' densities, against formulas written out here."""

import dataclasses

import harmonica
import jax
import numpy as np
import pytest
from scipy import stats

from jaxinv import InputError, JaxinvWarning, fields
from jaxinv.fields import Parameters
from tests.fields.surveys import flown, gravity, interior, magnetic, noisy, rms, stations

AT = stations(300)
VALUES, NOISE = noisy(gravity(AT), 0.01)
FIXED = Parameters(np.array([700.0, 1500]), np.array([[0.03, 0.02], [0.1, 0.1]]), NOISE)
POINTS = tuple(axis[:40] for axis in interior(250))


@pytest.fixture(scope="module")
def model():
    return fields.fit(AT, VALUES, parameters=FIXED, kind="gravity", keep_suspects=True)


def covariance(first, second, parameters=FIXED, at=AT):
    """The book's simple and double layers, each scaled to its weight at the stations' mean height, and a constant."""
    square, total = (
        sum((a[:, None] - b) ** 2 for a, b in zip(first[:2], second[:2])),
        (parameters.weights**2).sum(),
    )
    for depth, (simple, double) in zip(parameters.depths, parameters.weights):
        level = at[2].min() - depth
        w, width = first[2][:, None] + second[2] - 2 * level, 2 * (at[2].mean() - level)
        total = total + simple**2 * width**2 * w / (square + w**2) ** 1.5
        total += double**2 * width**4 / 6 * w * (6 * w**2 - 9 * square) / (square + w**2) ** 3.5
    return total


def density(parameters, values=VALUES):
    matrix = covariance(AT, AT, parameters) + parameters.noise**2 * np.eye(values.size)
    return stats.multivariate_normal(np.full(values.size, values.mean()), matrix).logpdf(values)


def test_the_likelihood_is_the_density_of_the_values(model):
    other = Parameters(np.array([900.0]), np.array([[0.2, 0.0]]), 2 * NOISE)
    assert model.log_likelihood() == pytest.approx(density(FIXED), abs=1e-6)
    assert model.log_likelihood(other) == pytest.approx(density(other), abs=1e-6)
    columns = fields.fit(AT, np.c_[VALUES, 2 * VALUES], parameters=FIXED, keep_suspects=True).log_likelihood()
    np.testing.assert_allclose(columns, [density(FIXED), density(FIXED, 2 * VALUES)], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "fast"])
def test_the_likelihood_of_columns_over_draped_layers_has_its_gradient(solver, x64):
    at, draped = stations(600), dataclasses.replace(FIXED, drape=(450.0, 0.0))
    values = np.stack([noisy(gravity(at), 0.01, seed)[0] for seed in (1, 2)], axis=1)
    fitted = fields.fit(at, values, parameters=draped, solver=solver)

    def likelihood(x):
        return fitted.log_likelihood(jax.tree.map(lambda leaf: x * leaf, draped))

    slope = (likelihood(1 + 1e-5) - likelihood(1 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacrev(likelihood))(1.0), slope, rtol=1e-5)


@pytest.mark.slow
def test_the_likelihood_of_a_fast_model_is_close_and_peaks_in_the_same_place():
    at = stations(2500)
    values, noise = noisy(gravity(at), 0.01)
    trials = [dataclasses.replace(FIXED, noise=share * noise) for share in (0.9, 1.0, 1.1)]
    models = (fields.fit(at, values, parameters=trials[1], solver=solver) for solver in ("fast", "dense"))
    close, exact = (np.array([model.log_likelihood(trial) for trial in trials]) for model in models)
    assert 0 < np.abs(close - exact).max() < 0.01 * values.size
    np.testing.assert_allclose(np.diff(close), np.diff(exact), atol=1)


def test_draws_have_the_mean_and_covariance_of_the_posterior(model):
    draws = model.sample(jax.random.key(0), POINTS, 3000)
    cross = covariance(POINTS, AT)
    weights = np.linalg.solve(covariance(AT, AT) + NOISE**2 * np.eye(VALUES.size), cross.T)
    true = covariance(POINTS, POINTS) - cross @ weights
    deviation = np.diag(true) ** 0.5
    assert (
        draws.shape == (3000, 40)
        and np.abs((draws.mean(axis=0) - model.predict(POINTS)) / deviation).max() < 0.1
    )
    assert np.abs((np.cov(draws.T) - true) / np.outer(deviation, deviation)).max() < 0.12
    assert draws.mean(axis=1).std() == pytest.approx(true.mean() ** 0.5, rel=0.06)


def test_one_key_gives_the_same_fields_everywhere_and_for_every_quantity(model):
    east, north, up = POINTS
    above, below = (model.sample(7, (east, north, up + step), 3) for step in (0.05, -0.05))
    np.testing.assert_allclose(model.sample(7, POINTS, 3, "g_zz"), 1e5 * (below - above), atol=1e-4)
    np.testing.assert_allclose(model.sample(7, (east[5], north[5], 250.05), 3), above[:, 5], atol=1e-10)
    assert np.abs(model.sample(jax.random.PRNGKey(8), (east, north, up + 0.05), 3) - above).max() > NOISE / 3
    assert model.sample(7, ([], [], []), 3).shape == (3, 0)


def rough_survey():
    at = (*stations(500)[:2], np.full(500, 100.0))
    return fields.fit(at, noisy(magnetic(at, (60, 20)))[0], direction=(60, 20))


def levelled_lines():
    at, line = flown(10, 40)
    errors = {"noise": np.array([NOISE, 0.5]), "level_error": np.array([3 * NOISE, 1.0])}
    parameters = dataclasses.replace(FIXED, **errors, drift=3 * NOISE, drift_length=1500.0)
    return fields.fit(
        at, gravity(at), lines=line, gradients={"g_ez": gravity(at, "g_ez")}, parameters=parameters
    )


def draped():
    return fields.fit(AT, VALUES, parameters=dataclasses.replace(FIXED, drape=(300.0, 0.0)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "quantity"),
    [(rough_survey, "field"), (rough_survey, "rtp"), (levelled_lines, "field"), (draped, "g_ez")],
)
def test_the_spread_of_the_draws_is_the_standard_error(make, quantity):
    model = make()
    for points in (POINTS, (*POINTS[:2], 1500.0)):
        ratio = model.sample(0, points, 1500, quantity).std(axis=0) / model.standard_error(points, quantity)
        assert np.abs(ratio - 1).max() < 0.12


@pytest.mark.slow
def test_a_fast_model_and_columns_draw_what_a_dense_one_draws(model):
    fast = fields.fit(AT, VALUES, parameters=FIXED, solver="fast", keep_suspects=True)
    assert np.abs(fast.sample(1, POINTS, 4) - model.sample(1, POINTS, 4)).max() < 0.1 * NOISE
    both = fields.fit(AT, np.c_[VALUES, -VALUES], parameters=FIXED).sample(
        1, (POINTS[0][:, None], [1, 2], 250), 200
    )
    assert both.shape == (200, 40, 2, 2) and abs(np.corrcoef(both[:, 0, 0].T)[0, 1]) < 0.25


@pytest.mark.parametrize("drape", [(), (250.0, 0.0)])
def test_the_densities_attract_as_the_model_predicts(drape):
    model = fields.fit(AT, VALUES, parameters=dataclasses.replace(FIXED, drape=drape), kind="gravity")
    maps = model.densities(spacing=300, margin=25e3)
    east, north, up = (
        maps[axis].broadcast_like(maps.simple).values.ravel() for axis in ("easting", "northing", "upward")
    )
    simple, double = (300**2 * maps[name].values.ravel() for name in ("simple", "double"))
    field = maps.attrs["constant"] + sum(
        harmonica.point_gravity(POINTS, (east, north, up + shift), mass, "g_z")
        for shift, mass in ((0, simple), (0.5, double), (-0.5, -double))
    )
    assert maps.simple.attrs["units"] == "kg/m²" and (np.ptp(maps.upward[0].values) > 50) == bool(drape)
    assert rms(field - model.predict(POINTS)) < 0.002 * np.ptp(VALUES)


def test_bad_arguments_are_named(model):
    for call, message in [
        (lambda: model.sample(0.5, POINTS), "key must be"),
        (lambda: model.sample(jax.random.split(jax.random.key(0)), POINTS), "key must be"),
        (lambda: model.sample(0, POINTS, 0), "count must be"),
        (lambda: model.sample(0, POINTS, 10**9), "Draw fewer"),
        (lambda: model.log_likelihood({"noise": 1}), "parameters must be"),
        (lambda: model.log_likelihood(dataclasses.replace(FIXED, noise=-1)), "noise must not"),
        (lambda: model.densities(spacing=0), "spacing must be"),
        (lambda: jax.jit(lambda model: model.grid())(model), "Model.grid does not work under jit.*predict"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(JaxinvWarning, match="NaN"):
        model.log_likelihood(Parameters(np.array([1e5]), np.array([[1.0, 0]]), 0.0))
