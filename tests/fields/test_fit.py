import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxinv import InputError, JaxinvWarning, SolveError, Status
from jaxinv.fields import Model, Parameters, fit
from tests.fields.surveys import gravity, interior, noisy, rms, stations

AT = stations(500)
VALUES, NOISE = noisy(gravity(AT))
FIXED = Parameters(np.array([700.0, 2500]), np.array([[0.2, 0.1], [0.3, 0.05]]), NOISE)
POINTS = interior(250)


@pytest.fixture(scope="module")
def model():
    return fit(AT, VALUES)


def covariance(a, b):
    """FIXED's covariance, from the formulas for the two layers."""
    rho2 = (a[0][:, None] - b[0]) ** 2 + (a[1][:, None] - b[1]) ** 2
    total = (FIXED.weights**2).sum()
    for depth, (simple, double) in zip(FIXED.depths, FIXED.weights):
        level = AT[2].min() - depth
        w, width = a[2][:, None] + b[2] - 2 * level, 2 * (AT[2].mean() - level)
        total = total + (simple * width) ** 2 * w / (rho2 + w**2) ** 1.5
        total = total + (double * width**2) ** 2 / 6 * w * (6 * w**2 - 9 * rho2) / (rho2 + w**2) ** 3.5
    return total


def test_fixed_parameters_give_the_gaussian_posterior_and_leave_one_out():
    sigma = np.full(500, 0.004)
    model = fit(AT, VALUES, sigma=sigma, parameters=FIXED)
    inverse, cross = np.linalg.inv(covariance(AT, AT) + np.diag(NOISE**2 + sigma**2)), covariance(POINTS, AT)
    coefficients = inverse @ (VALUES - VALUES.mean())
    np.testing.assert_allclose(model.predict(POINTS), VALUES.mean() + cross @ coefficients, atol=1e-9)
    variance = np.diag(covariance(POINTS, POINTS) - cross @ inverse @ cross.T)
    np.testing.assert_allclose(model.standard_error(POINTS), variance**0.5, rtol=1e-6)
    np.testing.assert_allclose(model.residuals().leave_one_out, coefficients / np.diag(inverse), atol=1e-9)


@pytest.mark.main
def test_the_noise_is_found_and_the_standard_errors_hold(model):
    assert model.parameters.noise == pytest.approx(NOISE, rel=0.15)
    new = stations(500, seed=5)
    misses = model.predict(new) - noisy(gravity(new), seed=6)[0]
    assert 0.9 <= np.mean(np.abs(misses) < 2 * model.standard_error(new, noise=True)) <= 0.98


@settings(max_examples=4)
@given(shift=st.sampled_from([0, 7e6]), scale=st.sampled_from([1e-3, 1, 1e3]), gain=st.sampled_from([1, 1e4]))
@pytest.mark.filterwarnings("ignore:The survey is")
def test_neither_origin_nor_units_matter(model, shift, scale, gain):
    def moved(points):
        return points[0] * scale + shift, points[1] * scale - shift, points[2] * scale

    other = fit(moved(AT), gain * VALUES)
    np.testing.assert_allclose(other.predict(moved(POINTS)) / gain, model.predict(POINTS), atol=1e-3 * NOISE)


def test_what_is_set_by_hand_stays():
    chosen = fit(AT, VALUES, depths=[900, 3000, 5000], noise=0.02).parameters
    assert chosen.depths.tolist() == [900, 3000, 5000] and chosen.noise == 0.02


def test_stations_with_a_large_sigma_count_for_little(model):
    bad = np.arange(500) % 10 == 0
    found = fit(AT, VALUES + 5 * bad, sigma=np.where(bad, 100, 0.5 * NOISE)).predict(POINTS)
    assert rms(found - gravity(POINTS)) < 1.5 * rms(model.predict(POINTS) - gravity(POINTS))


@pytest.mark.parametrize("disagreement", [0.0, 2 * NOISE])
def test_repeated_stations(disagreement):
    index = np.r_[np.arange(450), np.arange(50)]
    values = VALUES[index] + disagreement * (np.arange(500) >= 450)
    assert rms(fit([axis[index] for axis in AT], values).predict(POINTS) - gravity(POINTS)) < 2 * NOISE


def test_a_constant_field_stays_constant():
    np.testing.assert_allclose(fit(AT, np.full(500, 7.0)).predict(POINTS), 7.0)


def test_a_blunder_is_flagged():
    values = VALUES.copy()
    values[[17, 230]] += 30 * NOISE
    suspects = np.flatnonzero(fit(AT, values).residuals().suspect)
    assert {17, 230} <= set(suspects) and suspects.size < 8


@pytest.mark.parametrize("regularizer", ["lavrentiev", "cholesky"])
def test_averaged_trials_land_in_the_range(model, regularizer):
    limits = (1.3 * NOISE, 1.5 * NOISE)
    other = fit(AT, VALUES, parameters=model.parameters, misfit=limits, regularizer=regularizer)
    assert limits[0] <= rms(other.predict(AT) - VALUES) <= limits[1]
    assert other.summary["trials_averaged"] > 1
    with pytest.raises(SolveError, match="No solution has an RMS misfit between 50 and 60"):
        fit(AT, VALUES, parameters=model.parameters, misfit=(50, 60), regularizer=regularizer)


def test_regularized_cholesky_is_the_published_system():
    matrix = covariance(AT, AT)
    own = np.diag(matrix)
    ratio = np.median(NOISE**2 / own)
    beta = ratio / (2 + ratio)
    coefficients = np.linalg.solve((1 - beta) * matrix + 2 * beta * np.diag(own), VALUES - VALUES.mean())
    found = fit(AT, VALUES, parameters=FIXED, regularizer="cholesky").predict(POINTS)
    np.testing.assert_allclose(found, VALUES.mean() + covariance(POINTS, AT) @ coefficients, atol=1e-9)


def test_control_points():
    facts = fit(AT, VALUES, parameters=FIXED, control=True).summary
    assert (facts["control_I_points"], facts["control_II_points"]) == (100, 10)
    withheld, kept = np.split(np.argsort(np.abs(VALUES)), [100])
    a, b = ([axis[index] for axis in AT] for index in (kept, withheld))
    coefficients = np.linalg.solve(covariance(a, a) + NOISE**2 * np.eye(400), VALUES[kept] - VALUES.mean())
    misses = VALUES.mean() + covariance(b, a) @ coefficients - VALUES[withheld]
    assert facts["control_I_rms_withheld"] == pytest.approx(rms(misses))
    assert facts["control_II_rms_withheld"] > facts["control_I_rms_withheld"]


@pytest.mark.parametrize(("noise", "used"), [(NOISE, "mixed"), (1e-5, "double")])
def test_mixed_precision_refines_or_falls_back(noise, used):
    parameters = dataclasses.replace(FIXED, noise=noise, depths=3 * FIXED.depths)
    mixed, double = (fit(AT, VALUES, parameters=parameters, precision=p) for p in ("mixed", "double"))
    assert mixed.summary["precision"] == used
    np.testing.assert_allclose(mixed.predict(POINTS), double.predict(POINTS), atol=1e-9)


def test_columns_are_fitted_together():
    both = fit(AT, np.c_[VALUES, 3 - 2 * VALUES], parameters=FIXED).predict(POINTS)
    one = fit(AT, VALUES, parameters=FIXED).predict(POINTS)
    np.testing.assert_allclose(both, np.c_[one, 3 - 2 * one], atol=1e-9)


def test_a_bad_member_of_a_batch_spoils_no_other(x64):
    def total(values):
        model = fit([axis[:40] for axis in AT], values, parameters=FIXED)
        return model.predict(POINTS).sum(), model.status

    batch = np.stack([VALUES[:40], np.r_[np.nan, VALUES[1:40]]])
    (totals, status), gradients = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))(batch)
    assert status[0] == Status.OK != status[1] and np.isnan(totals[1])
    assert gradients[0] @ batch[0] == pytest.approx(totals[0])  # the fit is linear in the values


def test_the_grid_is_masked_far_from_stations():
    kept = np.hypot(AT[0] - 12e3, AT[1] - 12e3) > 6e3
    model = fit([axis[kept] for axis in AT], VALUES[kept], parameters=FIXED)
    grid = model.grid(["field", "tilt"], spacing=500, height=300)
    assert np.isnan(grid.field.sel(easting=11500, northing=11500))
    assert grid.field.sel(easting=5000, northing=4000) == pytest.approx(model.predict((5000, 4000, 300)))
    assert (np.isnan(grid["std"]) == np.isnan(grid.field)).all() and grid.tilt.units == "degree"


def test_a_model_survives_xarray(model):
    again = Model.from_xarray(model.to_xarray())
    np.testing.assert_array_equal(again.predict(POINTS, "g_zz"), model.predict(POINTS, "g_zz"))


def test_pandas_input_with_any_index():
    table = pd.DataFrame(dict(zip("enuv", (*AT, VALUES))), index=np.arange(500)[::-1])
    found = fit((table.e, table.n, table.u), table.v, parameters=FIXED).predict(POINTS)
    np.testing.assert_array_equal(found, fit(AT, VALUES, parameters=FIXED).predict(POINTS))


def test_a_wide_survey_is_warned_of():
    with pytest.warns(JaxinvWarning, match="Earth is flat"):
        fit((100 * AT[0], 100 * AT[1], AT[2]), VALUES, parameters=FIXED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": np.r_[VALUES[:9], np.nan, VALUES[10:]]}, "index 9"),
        ({"values": VALUES[:9]}, "shape of values"),
        ({"coordinates": AT[:2]}, "three arrays"),
        ({"coordinates": [a[:5] for a in AT], "values": VALUES[:5]}, "Too few stations"),
        ({"sigma": -1.0}, "negative"),
        ({"depths": [0]}, "positive"),
        ({"depths": [1, 2], "weights": [1, 2]}, "two numbers for each plane"),
        ({"solver": "quick"}, "must be one of"),
        ({"misfit": (2, 1)}, "MIN < MAX"),
        ({"gradients": {"gzz": VALUES}}, "gradients takes"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        fit(**{"coordinates": AT, "values": VALUES} | change)


def test_refusals(model, monkeypatch):
    with pytest.raises(InputError, match="Point 1 lies at height -50000"):
        model.predict(([0, 0], [0, 0], [0, -5e4]))
    with pytest.raises(InputError, match=r"pass direction=\(inclination"):
        model.predict(POINTS, "rtp")
    with pytest.raises(InputError, match="needs all its parameters"):
        jax.jit(lambda values: fit(AT, values))(VALUES)
    monkeypatch.setenv("JAXINV_MEMORY_GB", "0.001")
    with pytest.raises(InputError, match="GB of memory"):
        fit(AT, VALUES)
